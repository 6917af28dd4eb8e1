"""`read_table`."""

from __future__ import annotations

import io
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..checks import whole
from ..errors import (
    ArgumentError,
    DataError,
    DataWarning,
    OptionError,
    RobustSparseError,
    check_choice,
    listing,
    optional,
    suggestion,
    warn,
)
from .cells import MISSING, Column, decimal_mark, narrowed
from .decoding import decode, unpack
from .shape import find_header, label_rows, trim
from .text import read_text

# Formats by their first bytes, and the extra and the library that pandas needs for each.
_FORMATS = {
    **{b"PK\x03\x04": "xlsx", b"\xd0\xcf\x11\xe0": "xls", b"PAR1": "parquet", b"$FL": "spss"},
    **{b"<stata_dta>": "stata", b"HEADER RECORD*": "xport", b"\0" * 12 + b"\xc2\xea": "sas7bdat"},
    **dict.fromkeys([b"X\n\0\0\0", b"RDX"], "R"),
}
_NEEDS = {"xlsx": ("openpyxl", "excel"), "xls": ("xlrd", "excel")}
_NEEDS |= {"parquet": ("pyarrow", "parquet"), "spss": ("pyreadstat", "spss")}
_APPLIES: dict[str, Sequence[str]] = {"text": ("sep", "decimal", "encoding", "header", "na_values")}
_APPLIES |= dict.fromkeys(["xlsx", "xls"], ("sheet", "decimal", "header", "na_values"))
_APPLIES |= dict.fromkeys(["xport", "sas7bdat"], ("encoding",))


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    na_values: str | Sequence[str] | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, Excel, Parquet, Stata, SAS or SPSS, as people save them.

    The options are found from the file. Where it is ambiguous, a message names the one to give.

    Parameters
    ----------
    sep : str, optional
        One character; a space stands for any run of them.
    decimal : {".", ","}, optional
        The other one may then separate thousands.
    encoding : str, optional
    header : int, optional
        The row that holds the columns' names, counted from 1.
    na_values : str or list of str, optional
        Further spellings of missing, such as "-999".
    sheet : str, optional
        Of a workbook.
    """
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be a file's name, not {type(path).__name__}.")
    check_choice("decimal", decimal, (None, ".", ","))
    sep = {"\\t": "\t", "tab": "\t"}.get(sep, sep) if isinstance(sep, str) else sep
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1):
        raise OptionError(f"sep must be one character, not {sep!r}.")
    header = None if header is None else whole("header", header, 1)
    given: dict[str, Any] = {"sep": sep, "decimal": decimal, "encoding": encoding, "header": header}
    given |= {"na_values": na_values, "sheet": sheet}
    file = Path(path).expanduser()
    if not file.exists():  # pandas would fetch a URL
        near = os.listdir(file.parent) if file.parent.is_dir() else ()
        raise DataError(f"There is no file {path}.{suggestion(file.name, near)}")
    try:
        return _read(file, given)
    except Exception as error:  # each format's library has errors of its own
        if isinstance(error, RobustSparseError) and not isinstance(error, DataError):
            raise
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise DataError(f"Cannot read {path}: {cause.rstrip('.')}.") from error


def _read(file: Path, given: dict[str, Any]) -> pd.DataFrame:
    content = unpack(file.read_bytes())
    kind = next((own for magic, own in _FORMATS.items() if content.startswith(magic)), "text")
    kind = "stata" if file.suffix.lower() == ".dta" else kind
    if kind == "R" or content[30:38] == b"mimetype":
        raise DataError("it is an R or OpenDocument file; save it as CSV")
    for name, value in given.items():
        if value is not None and name not in _APPLIES.get(kind, ()):
            raise OptionError(f"{name} has no effect on {file.name}, which is a {kind} file.")
    if kind in _NEEDS:
        optional(*_NEEDS[kind])
    if kind not in ("text", "xlsx", "xls"):
        return _typed(file, content, kind, given["encoding"])

    more = [] if given["na_values"] is None else given["na_values"]
    more = [str(x) for x in (more if pd.api.types.is_list_like(more) else [more])]
    if kind == "text":
        text = decode(content, given["encoding"], file.name)
        frame, names, usual = read_text(
            text, given["sep"], given["header"], given["decimal"], MISSING + more
        )
    else:
        frame, names, usual = *_sheet(content, given["sheet"], given["header"], more), "."
    frame = _converted(trim(frame, names, file.name), {*MISSING, *more}, given["decimal"], usual)
    frame = label_rows(frame, file.name)
    if repeated := [name for name, count in Counter(frame.columns).items() if count > 1]:
        warn(
            f"{file.name} has more than one column named {listing(map(repr, repeated))}.",
            DataWarning,
        )
    return frame


def _converted(
    frame: pd.DataFrame, missing: set[str], decimal: str | None, usual: str | None
) -> pd.DataFrame:
    """Give each column the type that its cells show, and drop the rows that hold nothing."""
    values = dict(enumerate(own.to_numpy() for _, own in frame.items()))
    texts = {
        k: Column(frame.columns[k] or "the row names", frame.iloc[:, k], missing)
        for k, own in values.items()
        if own.dtype.kind == "O"
    }
    mark = decimal or decimal_mark(list(texts.values()), usual)
    values |= {k: own.values(mark) for k, own in texts.items()}
    used = np.any([pd.notna(own) for own in values.values()], axis=0)
    values = {k: narrowed(own[used]) for k, own in values.items()}
    return pd.DataFrame(values).infer_objects().set_axis(frame.columns, axis=1)


def _sheet(
    content: bytes, sheet: str | None, header: int | None, missing: list[str]
) -> tuple[pd.DataFrame, list[Any]]:
    """Return the rows below the names, and the names."""
    options = {"header": None, "dtype": object, "keep_default_na": False}
    sheets = pd.read_excel(io.BytesIO(content), None, na_values=["", *missing], **options)
    if sheet is None:
        tables = [x for x, own in sheets.items() if (own.notna().sum(axis=1) > 1).sum() > 1]
        if len(tables) > 1:
            raise DataError(f"the sheets {listing(map(repr, tables))} hold tables; give sheet=")
        sheet = (tables or list(sheets))[0]
    check_choice("sheet", sheet, tuple(sheets))
    rows = sheets[sheet]
    top = find_header(rows.head(60).to_numpy().tolist()) if header is None else header - 1
    if top + 1 >= len(rows):
        raise DataError("it has no rows below the columns' names")
    return rows.iloc[top + 1 :], rows.iloc[top].tolist()


def _typed(file: Path, content: bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    """Read a format that knows its columns' types."""
    if kind == "parquet":
        return pd.read_parquet(io.BytesIO(content))
    if kind in ("xport", "sas7bdat"):
        usual = "latin-1" if kind == "xport" else "infer"
        frame = pd.read_sas(io.BytesIO(content), format=kind, encoding=encoding or usual)
        # pandas reads a transport file's zero as this number.
        frame = frame.replace(16.0**-65, 0.0) if kind == "xport" else frame
    else:
        frame = pd.read_spss(file) if kind == "spss" else pd.read_stata(io.BytesIO(content))
    for name in frame.select_dtypes("category"):
        # A number with a few labelled values, such as 999 for "refused", is not a factor.
        if any(not isinstance(level, str) for level in frame[name].cat.categories):
            frame[name] = frame[name].astype(object).infer_objects()
    return frame.replace("", None)  # how these formats store missing text
