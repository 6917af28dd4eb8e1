"""The files of Stata, SPSS and SAS, and Parquet: formats that know their columns' types."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning, check_choice, listing, optional, warn
from ..memory import check_expansion
from .cells import narrowed

_READERS = {"stata": "read_dta", "spss": "read_sav", "xport": "read_xport"}
_READERS["sas7bdat"] = "read_sas7bdat"
_RECORD = 80  # bytes, of which a transport file is made
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_COPIES = 3.0  # of a table, while a library builds its frame


def choose(tables: Sequence[str], sheet: str | None, what: str) -> str:
    """Return the name of the one table in a file, or of the one that was asked for."""
    if sheet is None and len(tables) > 1:
        raise DataError(f"the {what} {listing(map(repr, tables))} hold tables; give sheet=")
    check_choice("sheet", sheet or tables[0], tuple(tables))
    return sheet or tables[0]


def read_parquet(content: bytes, max_bytes: float) -> pd.DataFrame:
    """Parquet keeps factors of text; those of numbers are only noted in pandas' own metadata."""
    optional("pyarrow", "parquet")
    file = optional("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
    facts = file.metadata
    stored = sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
    check_expansion(max(stored, 8 * facts.num_rows * facts.num_columns), max_bytes, _COPIES)
    frame = pd.read_parquet(io.BytesIO(content))
    for column in (file.schema_arrow.pandas_metadata or {}).get("columns", ()):
        name = column["name"]
        if (
            column["pandas_type"] == "categorical"
            and name in frame
            and frame[name].dtype != "category"
        ):
            levels = narrowed(np.sort(frame[name].dropna().unique()))
            frame[name] = pd.Categorical(frame[name], levels, column["metadata"]["ordered"])
    return frame


def read_labelled(
    content: bytes, kind: str, encoding: str | None, sheet: str | None, max_bytes: float
) -> tuple[pd.DataFrame, Mapping[str, Mapping[Any, str]]]:
    """Return the codes in a Stata, SPSS or SAS file, and their labels by column."""
    import pyreadstat

    options: dict[str, Any] = {"encoding": encoding, "dates_as_pandas_datetime": True}
    if kind == "xport":
        content = _member(content, sheet)
        options = {"encoding": encoding or "latin1", "disable_datetime_conversion": True}
    read = getattr(pyreadstat, _READERS[kind])
    facts = read(io.BytesIO(content), metadataonly=True, **options)[1]
    check_expansion(8 * (facts.number_rows or 0) * facts.number_columns, max_bytes, _COPIES)
    frame, facts = read(io.BytesIO(content), **options)
    for name in frame.columns[[dtype.kind == "O" for dtype in frame.dtypes]]:
        # Missing text is stored as empty; whole numbers with gaps come as objects.
        frame[name] = frame[name].mask(frame[name].eq("") | frame[name].isna()).infer_objects()
    return frame, facts.variable_value_labels


def _member(content: bytes, sheet: str | None) -> bytes:
    """Return a transport file of one data set. The library would read the next one as rows."""
    starts = [x.start() for x in _MEMBER.finditer(content) if x.start() % _RECORD == 0]
    if not starts:
        raise DataError("it is a SAS file that holds no data set, or one from PROC CPORT")
    members = {}
    for start, stop in zip(starts, [*starts[1:], len(content)], strict=True):
        place = start + 2 * _RECORD + 8
        length = 32 if content[start + 24 : start + 26] == b"V8" else 8
        members[content[place : place + length].decode("latin-1").strip()] = slice(start, stop)
    return content[: starts[0]] + content[members[choose(list(members), sheet, "members")]]


def with_labels(values: pd.Series, labels: Mapping[Any, str], ordered: bool) -> Any:
    """Return a factor if every value has a label, with its levels in the order of their codes."""
    present = values.dropna().unique()
    plain = [code for code in present if code not in labels]
    if not plain and len(present):
        levels = dict.fromkeys(labels[code] for code in sorted(present))
        return pd.Categorical(values.map(labels), list(levels), ordered)
    if plain and values.dtype.kind in "iuf":
        beyond = [x for x in present if x in labels and not min(0, *plain) <= x <= max(plain)]
        if beyond:
            codes = listing(f"{code:g} ({labels[code]})" for code in sorted(beyond))
            warn(
                f"{values.name} was read as numbers, and holds the labelled {codes}. If that "
                "stands for no answer, give it in na_values=.",
                DataWarning,
            )
    return values
