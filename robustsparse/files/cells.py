"""From cells of text to numbers, truth values and missing values."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning, listing, warn

# "None" is not among them, because it is an ordinary level, or stands for zero.
MISSING = ["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N"]
# These mean missing only among numbers.
_NO_NUMBER = {"-", "--", "–", "—", "?", "na", "n.a.", "missing", "nan", "null", "n/a"}
_NO_NUMBER |= {"#div/0!", "#value!", "#num!", "#null!", "#ref!", "#name?"}
_TRUTH = {"true": True, "false": False}
_ZERO_PADDED = re.compile(r"0\d+(\.\d*)?")
_PADDING = " \t\n\u00a0\u202f\u200b"


def _pattern(point: str, comma: str) -> re.Pattern[str]:
    whole = rf"(\d*|[1-9]\d{{0,2}}([{comma} '’\u00a0\u202f]\d{{3}})+)"
    return re.compile(rf"[-+−]?((?=[{point}]?\d){whole}([{point}]\d*)?([eE][-+]?\d+)?|[iI]nf)")


_WITH = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def tidy(cell: Any) -> Any:
    """Return a cell without its padding."""
    return cell.strip(_PADDING) if isinstance(cell, str) else cell


def marks(cell: Any) -> set[str]:
    """Return the decimal marks under which a cell is a number."""
    if isinstance(cell, str):
        return {mark for mark, pattern in _WITH.items() if pattern.fullmatch(cell)}
    return set(_WITH) if isinstance(cell, int | float) and cell == cell else set()


def _number(cell: Any, mark: str) -> float:
    if not isinstance(cell, str):
        return float(cell)
    return float(re.sub(rf"[^-+\w{mark}]", "", cell.replace("−", "-")).replace(",", "."))


def narrowed(values: Any) -> Any:
    """Return a column of floats as integers if all are whole, and any other as it is."""
    whole = values.dtype.kind == "f" and np.all((values == np.rint(values)) & (abs(values) < 2**53))
    return values.astype(np.int64) if whole else values


def true_zeros(values: Any, name: object) -> Any:
    """Undo pandas' reading of a zero in a SAS transport file, which lives on in public exports."""
    if values.dtype.kind != "f" or not (found := np.abs(values - 16.0**-65) < 1e-83).any():
        return values
    warn(
        f"{name} holds {16.0**-65:.4g}, which is how pandas misreads a 0 in a SAS transport file. "
        "It was taken for 0. read_table reads such files correctly.",
        DataWarning,
    )
    values = values.copy()
    values[found] = 0.0
    return values


def spelt(values: Any, missing: Collection[str]) -> Any:
    """Return a column as text. A whole number has no decimals."""
    cells = (int(x) if isinstance(x, float) and x.is_integer() else tidy(x) for x in values)
    return np.array([None if pd.isna(x) or x in missing else str(x) for x in cells], dtype=object)


def is_missing(cell: Any) -> bool:
    """Whether a cell would be missing in a column of numbers."""
    return cell in MISSING or str(cell).lower() in _NO_NUMBER


def numeric_codes(spellings: Collection[str], mark: str) -> list[float]:
    """Return the numbers among the spellings of missing. A code such as 007 is only text."""
    plain = (x for x in spellings if marks(x) and not _ZERO_PADDED.fullmatch(x))
    return [_number(x, mark if "," in x and mark in marks(x) else max(marks(x))) for x in plain]


class Column:
    """The distinct cells of a column that a reader left as text."""

    def __init__(self, name: str, values: pd.Series, missing: Collection[str]) -> None:
        self.name, (self._codes, distinct) = name, pd.factorize(values.astype(object))
        self._cells = [None if cell in missing else cell for cell in map(tidy, distinct)]
        present = [x for x in self._cells if x is not None and str(x).lower() not in _NO_NUMBER]
        self._is_truth = bool(present) and all(str(x).lower() in _TRUTH for x in present)
        self._marks = {cell: marks(cell) for cell in present}
        self.is_numeric = not self._is_truth and all(self._marks.values())
        self.is_numeric &= bool(present) or not any(self._cells)

    def example(self, mark: str) -> str | None:
        """Return a cell that is a number under this decimal mark only."""
        return next((cell for cell, marks in self._marks.items() if marks == {mark}), None)

    def doubtful(self) -> list[str]:
        """Return the cells such as 1,234, which are different numbers under the two marks."""
        both = (x for x, marks in self._marks.items() if len(marks) == 2 and isinstance(x, str))
        return [cell for cell in both if "." in cell or "," in cell]

    def _holds_codes(self) -> bool:
        """As numbers, long identifiers would merge, and so would 042 and 0042."""
        texts = [x for x in self._marks if isinstance(x, str)]
        padded = any(map(_ZERO_PADDED.fullmatch, texts)) and not any("," in x for x in texts)
        return padded or any(re.fullmatch(r"\d{16,}", str(x)) for x in self._marks)

    def _is_absent(self, cell: Any, mark: str, codes: Collection[float]) -> bool:
        if cell not in self._marks:
            return self.is_numeric
        comparable = mark in self._marks[cell] and not _ZERO_PADDED.fullmatch(str(cell))
        return comparable and _number(cell, mark) in codes

    def values(self, mark: str, codes: Collection[float]) -> Any:
        """Return numbers, truth values or text. Cells of text that equal ``codes`` are missing."""
        cells: list[Any] = self._cells
        if self._is_truth:
            return pd.array([*(_TRUTH.get(str(x).lower()) for x in cells), None])[self._codes]
        if not self.is_numeric or self._holds_codes():
            cells = [None if self._is_absent(x, mark, codes) else x for x in cells]
            return pd.Series([*cells, None], dtype=object).to_numpy()[self._codes]
        if wrong := self.example("," if mark == "." else "."):
            raise DataError(f"{self.name} holds {wrong!r}, though the decimal mark is {mark!r}")
        found = np.array(
            [*(_number(x, mark) if x in self._marks else np.nan for x in cells), np.nan]
        )
        return found[self._codes]


def decimal_marks(
    columns: Mapping[int, Column], given: str | None, usual: str | None, is_guess: bool
) -> tuple[str, dict[int, str]]:
    """Return the file's decimal mark; and, if its columns differ, that of each which shows one.

    Forms keep the commas that were typed, beside the points of what they calculated.
    """
    numeric = {k: column for k, column in columns.items() if column.is_numeric}
    own = {k: mark for mark in ",." for k, column in numeric.items() if column.example(mark)}
    if len(set(own.values())) < 2:
        return given or next(iter(own.values()), "") or _usual(
            numeric.values(), usual, is_guess
        ), {}
    commas = listing(numeric[k].name for k, mark in own.items() if mark == ",")
    if given is None:
        if usual is None:
            raise DataError(
                f"the decimal mark is a comma in {commas}, and elsewhere a point; if that is so, "
                "give decimal=','"
            )
        given = _usual([x for k, x in numeric.items() if k not in own], None, is_guess)
        warn(
            f"{commas} were read with a decimal comma, and other columns with a point. If those "
            "commas part codes, name the columns in text=.",
            DataWarning,
        )
    return given, own


def _usual(columns: Iterable[Column], usual: str | None, is_guess: bool) -> str:
    """Return the ``usual`` mark for columns that show none, if it is harmless.

    In a workbook's text that one ``is_guess``, since 2.523 may well mean 2523.
    """
    for column in columns:
        for cell in (cells := column.doubtful()):
            if usual is None or usual not in cell:
                raise DataError(
                    f"{cell!r} in {column.name} could be {_number(cell, '.'):g} or "
                    f"{_number(cell, ','):g}; give decimal='.' or decimal=','"
                )
        if cells and is_guess:
            warn(
                f"The text {cells[0]!r} in {column.name} was read with a decimal point. If the "
                "point marks thousands, give decimal=','.",
                DataWarning,
            )
    return "."
