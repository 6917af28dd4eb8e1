"""`read_table`: recognizing a file's format, and passing it to the reader of that format."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..checks import checked_integer, checked_number
from ..errors import (
    ArgumentError,
    DataError,
    DataWarning,
    OptionError,
    RobustSparseError,
    check_choice,
    listing,
    pandas_lock,
    suggestion,
    warn,
)
from ..memory import MAX_BYTES, check_expansion
from . import statistical
from .cells import as_strings, numeric_na_values
from .column_types import convert_columns
from .decoding import decode
from .geo import is_geo, select_geo_table
from .options import ReadOptions
from .packing import ZIP_MAGIC, unpack
from .r_data import read_r
from .text import read_text
from .trimming import drop_unnamed_columns, trim_rows
from .workbooks import read_workbook

# A magic number is the first bytes of a file.
_FORMAT_BY_MAGIC = {
    ZIP_MAGIC: "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"$FL": "spss",
    b"<stata_dta>": "stata",
    b"HEADER RECORD*": "xport",
    b"\0" * 12 + b"\xc2\xea": "sas7bdat",
    b"X\n\0\0\0": "R",
    b"RDX2\n": "R",
    b"RDX3\n": "R",
    b"RDA2\n": "R",
    b"RDA3\n": "R",
}
_ASCII_RDS_START = re.compile(rb"A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n")
# These options apply to some formats only, and are refused for the others.
_FORMAT_SPECIFIC_OPTIONS = ("sep", "decimal", "encoding", "header", "sheet")
_OPTIONS_BY_FORMAT: dict[str, Sequence[str]] = {
    "text": ("sep", "decimal", "encoding", "header", "sheet"),  # sheet is for GEO's files only
    "xlsx": ("sheet", "decimal", "header"),
    "xls": ("sheet", "decimal", "header"),
    "xport": ("encoding", "sheet"),
    "R": ("encoding", "sheet"),
    "sas7bdat": ("encoding",),
    "stata": ("encoding",),
    "spss": ("encoding",),
    "parquet": (),
}
# The memory that parsing text needs: copies of the text, and pandas' overhead for each cell.
_TEXT_COPIES = 4.0
_BYTES_PER_CELL = 32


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
    """Read delimited text, Excel, Parquet, Stata, SAS, SPSS, R or GEO data, as people save them.

    The result is a DataFrame. The options are detected from the file; where the file is ambiguous,
    a message names the option to give.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed.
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
        The sheet of a workbook, the member of a SAS transport file, the object in an R file, or the
        accession of a table in a GEO SOFT file.
    text : str or list of str, optional
        Columns to keep as text, such as codes that look like numbers.
    max_bytes : float
        The most that a compressed file may expand to.
    """
    return read_table_with_blank_rows(
        path,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        header=header,
        na_values=na_values,
        sheet=sheet,
        text=text,
        max_bytes=max_bytes,
        keep_blank_rows=False,
    )


def read_table_with_blank_rows(
    path: str | os.PathLike[str],
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    na_values: Any = None,
    sheet: str | None = None,
    text: str | Sequence[str] = (),
    max_bytes: float = MAX_BYTES,
    keep_blank_rows: bool = True,
) -> pd.DataFrame:
    """Return a file's table as `read_table` does, but by default with its rows of empty cells.

    Prediction keeps such rows, so that its output lines up with the file.
    """
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be a file's name, not {type(path).__name__}.")
    check_choice("decimal", decimal, (None, ".", ","))
    if isinstance(sep, str) and sep in ("\\t", "tab"):
        sep = "\t"
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1):
        raise OptionError(f"sep must be one character, not {sep!r}.")
    if header is not None and header is not False:
        checked_integer("header", header, 1)
    if isinstance(na_values, Mapping):
        raise ArgumentError("na_values must be a list of codes, which apply to every column.")
    max_bytes = checked_number("max_bytes", max_bytes, lambda size: size > 0, "a positive number")
    with _reading(path) as file:
        options = ReadOptions(
            sep=sep,
            decimal=decimal,
            encoding=encoding,
            header=header,
            sheet=sheet,
            na_values=_string_list(na_values),
            text_columns=_string_list(text),
            max_bytes=max_bytes,
            keep_blank_rows=keep_blank_rows,
        )
        return _read_any_format(file, options)


def read_file_text(path: str | os.PathLike[str]) -> str:
    """Return a file's decompressed and decoded text, or "" if the file is not text."""
    with _reading(path) as file:
        content = unpack(file, MAX_BYTES)
        return decode(content, None, file.name) if _detect_format(content, file) == "text" else ""


def parse_space_delimited(text: str, path: str | os.PathLike[str]) -> pd.DataFrame:
    """Return the table in ``text``: a line of names, and rows whose cells are split by spaces.

    ``path`` is the file from which the text came, and is named in any error.
    """
    options = ReadOptions(sep=" ", header=1)
    with _reading(path):
        frame, names, _ = read_text(text, options, suffix="")
        return convert_columns(frame.set_axis(names, axis=1), options, default_mark=".")


def uncompressed_suffix(file: Path) -> str:
    """Return a file's suffix in lower case, ignoring any compression: ".csv" for a.CSV.gz."""
    uncompressed = file.with_suffix("") if file.suffix in (".gz", ".bz2", ".xz", ".zip") else file
    return uncompressed.suffix.lower()


@contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield the path of an existing file, and turn a failure to read it into a `DataError`.

    The new message starts with "Cannot read <path>: ", which is why the readers' own messages
    start in lower case and call the file "it".
    """
    file = Path(path).expanduser()
    if not file.exists():  # pandas would fetch a URL
        sibling_names = os.listdir(file.parent) if file.parent.is_dir() else ()
        raise DataError(f"There is no file {path}.{suggestion(file.name, sibling_names)}")
    try:
        with pandas_lock:
            yield file
    except Exception as error:  # each format's library has errors of its own
        if isinstance(error, RobustSparseError | Warning) and not isinstance(error, DataError):
            raise
        cause = getattr(error, "strerror", None) or " ".join(str(error).split()) or repr(error)
        raise DataError(f"Cannot read {path}: {cause.rstrip('.')}.") from error


def _string_list(option: Any) -> list[str]:
    """Return an option that is None, one value or several as a list of strings."""
    if option is None:
        return []
    values = option if pd.api.types.is_list_like(option) else [option]
    return list(map(str, values))


def _detect_format(content: bytes, file: Path) -> str:
    """Return the name of a file's format, which is "text" if no other is recognized."""
    if file.suffix.lower() == ".dta":  # Stata's older formats have no magic number
        return "stata"
    if _ASCII_RDS_START.match(content):
        return "R"
    for magic, file_format in _FORMAT_BY_MAGIC.items():
        if content.startswith(magic):
            return file_format
    return "text"


def _read_any_format(file: Path, options: ReadOptions) -> pd.DataFrame:
    """Return the table in a file, after checking that the options apply to its format."""
    content = unpack(file, options.max_bytes)
    file_format = _detect_format(content, file)
    if content[30:38] == b"mimetype":  # the name of a zip archive's first member
        raise DataError("it is an OpenDocument file; save it as CSV")
    for name in _FORMAT_SPECIFIC_OPTIONS:
        if getattr(options, name) is not None and name not in _OPTIONS_BY_FORMAT[file_format]:
            raise OptionError(
                f"{name} has no effect on {file.name}, which is a {file_format} file."
            )
    if file_format in ("text", "xlsx", "xls"):
        return _read_untyped_format(content, file_format, file, options)
    return _read_typed_format(content, file_format, options)


def _read_untyped_format(
    content: bytes, file_format: str, file: Path, options: ReadOptions
) -> pd.DataFrame:
    """Return the table in text or in a workbook, whose layout and types must be inferred."""
    is_workbook = file_format != "text"
    default_mark: str | None = "."
    if is_workbook:
        frame, header = read_workbook(content, file_format, options)
        if not options.keep_blank_rows:
            frame = frame.dropna(how="all")
    else:
        _check_memory_for_text(content)
        text = decode(content, options.encoding, file.name)
        if is_geo(text):
            text, options = select_geo_table(text, options, file.name)
        elif options.sheet is not None:
            raise OptionError(f"sheet has no effect on {file.name}, which is a text file.")
        frame, header, default_mark = read_text(text, options, uncompressed_suffix(file))
    frame = trim_rows(frame, header, file.name, options.keep_blank_rows)
    _check_text_columns(options.text_columns, frame)
    frame = convert_columns(frame, options, default_mark, is_workbook)
    frame = drop_unnamed_columns(frame, file.name)
    repeated_names = [name for name, count in Counter(frame.columns).items() if count > 1]
    if repeated_names:
        warn(
            f"{file.name} has more than one column named {listing(map(repr, repeated_names))}.",
            DataWarning,
        )
    return frame


def _read_typed_format(content: bytes, file_format: str, options: ReadOptions) -> pd.DataFrame:
    """Return the table in a Parquet, R, Stata, SPSS or SAS file, whose columns have types."""
    value_labels: Mapping[str, Any] = {}
    if file_format == "parquet":
        frame = statistical.read_parquet(content, options.max_bytes)
    elif file_format == "R":
        frame = read_r(content, options.encoding, options.sheet)
    else:
        frame, value_labels = statistical.read_labelled(
            content, file_format, options.encoding, options.sheet, options.max_bytes
        )
    _check_text_columns(options.text_columns, frame)
    if options.na_values:
        na_values = [*options.na_values, *numeric_na_values(options.na_values, ".")]
        for name in frame.columns:
            is_na = frame[name].astype(object).isin(na_values)
            if frame[name].dtype.kind != "b" and is_na.any():  # False and True equal 0 and 1
                frame[name] = frame[name].mask(is_na)
    for name in options.text_columns:
        frame[name] = as_strings(frame[name], missing=())
    for name in set(value_labels).difference(options.text_columns).intersection(frame.columns):
        frame[name] = statistical.with_labels(
            frame[name], value_labels[name], ordered=file_format == "stata"
        )
    return frame


def _check_memory_for_text(content: bytes) -> None:
    """Raise `DataError` if parsing the text would need more memory than is free."""
    max_cell_count = sum(map(content.count, (b",", b";", b"\t", b" ", b"|", b"\n")))
    copies = _TEXT_COPIES + _BYTES_PER_CELL * max_cell_count / max(len(content), 1)
    check_expansion(len(content), np.inf, copies)


def _check_text_columns(text_columns: Sequence[str], frame: pd.DataFrame) -> None:
    """Raise `OptionError` if the option ``text`` names a column that the table lacks."""
    for name in text_columns:
        if name not in frame.columns:
            hint = suggestion(name, frame.columns)
            raise OptionError(f"text names {name!r}, which is not a column of the file.{hint}")
