"""`read_table`."""

from __future__ import annotations

import io
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..checks import number, whole
from ..errors import (
    ArgumentError,
    DataError,
    DataWarning,
    OptionError,
    RobustSparseError,
    check_choice,
    listing,
    optional,
    pandas_lock,
    suggestion,
    warn,
)
from ..memory import MAX_BYTES, check_expansion
from . import statistical
from .cells import MISSING, Column, decimal_marks, narrowed, numeric_codes, spelt, true_zeros
from .decoding import decode
from .packing import ZIP, declared_size, unpack
from .r_data import read_r
from .shape import announce_header, find_header, label_rows, may_be_data, numbered_names, trim
from .text import Layout, read_text

_FORMATS = {  # by their first bytes
    **{ZIP: "xlsx", b"\xd0\xcf\x11\xe0": "xls", b"PAR1": "parquet", b"$FL": "spss"},
    **{b"<stata_dta>": "stata", b"HEADER RECORD*": "xport", b"\0" * 12 + b"\xc2\xea": "sas7bdat"},
    **dict.fromkeys([b"X\n\0\0\0", b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"], "R"),
}
_APPLIES: dict[str, Sequence[str]] = {
    "text": ("sep", "decimal", "encoding", "header"),
    **dict.fromkeys(["xlsx", "xls"], ("sheet", "decimal", "header")),
    **dict.fromkeys(["xport", "R"], ("encoding", "sheet")),
    **dict.fromkeys(["sas7bdat", "stata", "spss"], ("encoding",)),
}
_BYTES_A_CELL = 32  # while pandas parses text
_TEXT_COPIES = 4.0


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | Literal[False] | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
    sheet: str | None = None,
    text: str | Sequence[str] = (),
    max_bytes: float = MAX_BYTES,
) -> pd.DataFrame:
    """Read delimited text, Excel, Parquet, Stata, SAS, SPSS or R data, as people save them.

    The options are found from the file. Where it is ambiguous, a message names the one to give.

    Parameters
    ----------
    path : str or path
    sep : str, optional
        The character between cells; a space stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other one may then separate thousands.
    encoding : str, optional
        Such as "utf-8" or "cp1252".
    header : int or False, optional
        The row that holds the columns' names, counted from 1. With False there is none, and the
        columns are called V1, V2 and so on.
    na_values : str, number or list of them, optional
        Further spellings of missing. A number, such as -999, matches however it is written.
    sheet : str, optional
        The sheet of a workbook, the member of a SAS transport file, or the object in an R file.
    text : str or list of str, optional
        Columns to keep as text, such as codes that look like numbers.
    max_bytes : float
        The most that a compressed file may expand to.
    """
    return read_rows(path, sep, decimal, encoding, header, na_values, sheet, text, max_bytes, False)


def read_rows(
    path: str | os.PathLike[str],
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    na_values: Any = None,
    sheet: str | None = None,
    text: str | Sequence[str] = (),
    max_bytes: float = MAX_BYTES,
    every_row: bool = True,
) -> pd.DataFrame:
    """`read_table`; but with ``every_row``, a row of empty cells keeps its place too."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be a file's name, not {type(path).__name__}.")
    check_choice("decimal", decimal, (None, ".", ","))
    sep = {"\\t": "\t", "tab": "\t"}.get(sep, sep) if isinstance(sep, str) else sep
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1):
        raise OptionError(f"sep must be one character, not {sep!r}.")
    if header is not None and header is not False:
        whole("header", header, 1)
    if isinstance(na_values, Mapping):
        raise ArgumentError("na_values must be a list of codes, which apply to every column.")
    max_bytes = number("max_bytes", max_bytes, lambda x: x > 0, "a positive number")
    given: dict[str, Any] = {"sep": sep, "decimal": decimal, "encoding": encoding, "header": header}
    given["sheet"] = sheet
    with _opened(path) as file:
        return _read(file, given, _texts(na_values), _texts(text), max_bytes, every_row)


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Name the file in whatever goes wrong while it is read."""
    file = Path(path).expanduser()
    if not file.exists():  # pandas would fetch a URL
        near = os.listdir(file.parent) if file.parent.is_dir() else ()
        raise DataError(f"There is no file {path}.{suggestion(file.name, near)}")
    try:
        with pandas_lock:
            yield file
    except Exception as error:  # each format's library has errors of its own
        if isinstance(error, RobustSparseError | Warning) and not isinstance(error, DataError):
            raise
        cause = getattr(error, "strerror", None) or " ".join(str(error).split()) or repr(error)
        raise DataError(f"Cannot read {path}: {cause.rstrip('.')}.") from error


def text_of(path: str | os.PathLike[str]) -> str:
    """Return a file's text; none if it is of another format."""
    with _opened(path) as file:
        content = unpack(file, MAX_BYTES)
        return decode(content, None, file.name) if _kind(content, file) == "text" else ""


def table_of_text(text: str, path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a line of names, and rows whose cells are split by spaces."""
    with _opened(path):
        frame, names, _ = read_text(text, Layout(" ", 1, None, (), True), MISSING, "")
        return _converted(frame.set_axis(names, axis=1), [], [], None, ".")


def _kind(content: bytes, file: Path) -> str:
    if file.suffix.lower() == ".dta":
        return "stata"
    if re.match(rb"A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n", content):  # saved as ASCII
        return "R"
    return next((name for magic, name in _FORMATS.items() if content.startswith(magic)), "text")


def _texts(given: Any) -> list[str]:
    several = () if given is None else given if pd.api.types.is_list_like(given) else [given]
    return list(map(str, several))


def _read(
    file: Path,
    given: dict[str, Any],
    codes: list[str],
    as_text: list[str],
    max_bytes: float,
    every_row: bool,
) -> pd.DataFrame:
    content = unpack(file, max_bytes)
    kind = _kind(content, file)
    if content[30:38] == b"mimetype":
        raise DataError("it is an OpenDocument file; save it as CSV")
    for name, value in given.items():
        if value is not None and name not in _APPLIES.get(kind, ()):
            raise OptionError(f"{name} has no effect on {file.name}, which is a {kind} file.")
    if kind not in ("text", "xlsx", "xls"):
        return _typed(content, kind, given, codes, as_text, max_bytes)

    if kind == "text":
        cells = sum(map(content.count, (b",", b";", b"\t", b" ", b"|", b"\n")))
        copies = _TEXT_COPIES + _BYTES_A_CELL * cells / max(len(content), 1)
        check_expansion(len(content), np.inf, copies)
        layout = Layout(given["sep"], given["header"], given["decimal"], as_text, every_row)
        text, suffix = decode(content, given["encoding"], file.name), plain_suffix(file)
        frame, names, usual = read_text(text, layout, MISSING + codes, suffix)
    else:
        frame, names, usual = *_sheet(content, kind, given, max_bytes), "."
        frame = frame if every_row else frame.dropna(how="all")
    frame = trim(frame, names, file.name, every_row)
    _check_columns(as_text, frame)
    frame = _converted(frame, codes, as_text, given["decimal"], usual, kind != "text")
    frame = label_rows(frame, file.name)
    if repeated := [name for name, count in Counter(frame.columns).items() if count > 1]:
        warn(
            f"{file.name} has more than one column named {listing(map(repr, repeated))}.",
            DataWarning,
        )
    return frame


def plain_suffix(file: Path) -> str:
    """Return the ending of a file's name, without that of its compression."""
    plain = file.with_suffix("") if file.suffix in (".gz", ".bz2", ".xz", ".zip") else file
    return plain.suffix.lower()


def _check_columns(as_text: list[str], frame: pd.DataFrame) -> None:
    for name in as_text:
        if name not in frame.columns:
            hint = suggestion(name, frame.columns)
            raise OptionError(f"text names {name!r}, which is not a column of the file.{hint}")


def _without_codes(values: Any, codes: list[float]) -> Any:
    if codes and values.dtype.kind in "iuf" and (found := np.isin(values, codes)).any():
        return np.where(found, np.nan, values)
    return values


def _converted(
    frame: pd.DataFrame,
    codes: list[str],
    as_text: list[str],
    decimal: str | None,
    usual: str | None,
    is_guess: bool = False,
) -> pd.DataFrame:
    """Give each column the type that its cells show."""
    values, missing = dict(enumerate(x.to_numpy() for _, x in frame.items())), {*MISSING, *codes}
    kept = {k: spelt(values[k], missing) for k, name in enumerate(frame) if name in as_text}
    texts = {
        k: Column(frame.columns[k] or "the row names", frame.iloc[:, k], missing)
        for k, column in values.items()
        if column.dtype.kind == "O" and k not in kept
    }
    mark, own = decimal_marks(texts, decimal, usual, is_guess)
    numbers = numeric_codes(codes, mark)
    values |= kept | {k: column.values(own.get(k, mark), numbers) for k, column in texts.items()}
    for k, column in values.items():
        values[k] = narrowed(true_zeros(_without_codes(column, numbers), frame.columns[k]))
    return pd.DataFrame(values).infer_objects().set_axis(frame.columns, axis=1)


def _sheet(
    content: bytes, kind: str, given: dict[str, Any], max_bytes: float
) -> tuple[pd.DataFrame, list[Any]]:
    """Return the rows below the names, and the names."""
    optional("openpyxl" if kind == "xlsx" else "xlrd", "excel")
    if kind == "xlsx":
        check_expansion(declared_size(zipfile.ZipFile(io.BytesIO(content))), max_bytes, 3.0)
    options = {"header": None, "dtype": object, "keep_default_na": False}
    sheets = pd.read_excel(io.BytesIO(content), None, na_values=[""], **options)
    tables = [name for name, x in sheets.items() if (x.notna().sum(axis=1) > 1).sum() > 1]
    names = list(sheets) if given["sheet"] else tables or list(sheets)[:1]
    rows, header = sheets[statistical.choose(names, given["sheet"], "sheets")], given["header"]
    if header is False:
        rows = rows.dropna(axis=1, how="all")
        return rows, numbered_names(rows.shape[1])
    if header is None:
        header = find_header(first := rows.head(60).to_numpy().tolist()) + 1
        if may_be_data(first[header - 1 :]):
            announce_header(header)
    if header >= len(rows):
        raise DataError("it has no rows below the columns' names")
    return rows.iloc[header:], rows.iloc[header - 1].tolist()


def _typed(
    content: bytes,
    kind: str,
    given: dict[str, Any],
    codes: list[str],
    as_text: list[str],
    max_bytes: float,
) -> pd.DataFrame:
    """Read a format that knows its columns' types."""
    labels: Mapping[str, Any] = {}
    choices = given["encoding"], given["sheet"]
    if kind == "parquet":
        frame = statistical.read_parquet(content, max_bytes)
    elif kind == "R":
        frame = read_r(content, *choices)
    else:
        frame, labels = statistical.read_labelled(content, kind, *choices, max_bytes)
    _check_columns(as_text, frame)
    absent = [*codes, *numeric_codes(codes, ".")]
    for name in frame.columns if codes else ():
        found = frame[name].astype(object).isin(absent)
        if frame[name].dtype.kind != "b" and found.any():
            frame[name] = frame[name].mask(found)
    for name in as_text:
        frame[name] = spelt(frame[name], ())
    for name in set(labels).difference(as_text).intersection(frame.columns):
        frame[name] = statistical.with_labels(frame[name], labels[name], kind == "stata")
    return frame
