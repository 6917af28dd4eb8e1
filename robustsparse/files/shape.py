"""Where the table lies among a file's rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..errors import DataError, DataWarning, listing, warn
from .cells import is_missing, marks, tidy

Row = Sequence[Any]
_DASHES = ["-", "--", "–", "—"]
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


def filled(row: Row) -> list[Any]:
    """Return the cells that are not empty."""
    return [cell for cell in map(tidy, row) if not pd.isna(cell) and cell != ""]


def find_header(rows: Sequence[Row]) -> int:
    """Return which of a file's first rows holds the names: the fullest one before the numbers."""
    cells = [filled(row) for row in rows]
    counts = [len(row_cells) for row_cells in cells]
    if not any(counts):
        raise DataError("it is empty")
    wide = Counter(count for count in counts if count > 1 or max(counts) == 1)
    usual = max(wide, key=lambda count: (wide[count], count))
    full = [k for k, count in enumerate(counts) if count >= max(usual - 1, min(usual, 2))]
    first = next((k for k in full if any(map(marks, cells[k]))), full[-1] + 1)
    above = [k for k in full if k < first and not str(cells[k][0]).startswith("# ")]
    header = max(above or [k for k in full if k < first] or [first], key=lambda k: (counts[k], -k))
    return full[0] if first > full[-1] else header  # without numbers, nothing tells them apart


def may_be_data(rows: Sequence[Row]) -> bool:
    """Whether the first of these rows could just as well be one of the others."""
    names, cells = rows[0], filled(rows[0])
    below = [row for row in rows[1:] if filled(row) not in ([], cells)]
    if any(marks(cell) and not str(cell).isdigit() and cell != _whole(cell) for cell in cells):
        return True  # a name can be a year or an ID, but hardly a fraction
    if any(_heads(names, row) for row in below):
        return False
    recurs = (
        tidy(name) == tidy(cell) and bool(filled([name]))
        for row in below
        for name, cell in zip(names, row, strict=False)
    )
    return (
        any(map(marks, cells)) or any(marks(tidy(x)) for row in below for x in row) or any(recurs)
    )


def _whole(cell: Any) -> Any:
    return None if isinstance(cell, str) else cell // 1


def announce_header(number: int) -> None:
    """Warn that a row which may be data was taken for the names."""
    warn(
        f"Row {number} looks like data, and was taken for the columns' names. If it is data, give "
        f"header=False; if not, give header={number}.",
        DataWarning,
    )


def numbered_names(count: int) -> list[str]:
    """Return R's names for columns that have none."""
    return [f"V{k + 1}" for k in range(count)]


def _heads(names: Row, row: Row) -> bool:
    """Whether a word stands above a number, as it would not in a row of data."""
    pairs = ((tidy(name), tidy(cell)) for name, cell in zip(names, row, strict=False))
    return any(
        isinstance(name, str) and not is_missing(name) and not marks(name) and marks(cell)
        for name, cell in pairs
    )


def trim(frame: pd.DataFrame, header: Row, source: str, every_row: bool) -> pd.DataFrame:
    """Name the columns, and drop what is not data: repeated names, rules, notes, totals."""
    names = [" ".join(str(*filled([cell])).split()) for cell in header]
    names += [""] * (frame.shape[1] - len(names))
    frame = _without_oxford_types(frame.set_axis(names, axis=1), source)
    text = [k for k, kind in enumerate(frame.dtypes) if kind.kind == "O"]
    named = [k for k, name in enumerate(names) if name]
    if named and set(named) <= set(text):
        again = [frame.iloc[:, k].map(tidy).eq(names[k]).to_numpy() for k in named[:3]]
        frame = frame[~pd.DataFrame(again).all().to_numpy()] if len(named) > 1 else frame
    if len(text) > 1 and not every_row:
        dashes = frame.iloc[:, text].isin(_DASHES).sum(axis=1).to_numpy()
        frame = frame[(dashes < 2) | (dashes < frame.notna().sum(axis=1).to_numpy())]
    while len(frame) > 1 and len(named) > 2:
        last = filled(frame.iloc[-1].tolist())
        words = bool(last) and isinstance(last[0], str) and not marks(last[0])
        words = words and not is_missing(last[0])
        if not (words and (len(last) == 1 or _TOTAL.fullmatch(last[0]))):
            break
        warn(f"The row {last[0][:40]!r} at the end of {source} was left out.", DataWarning)
        frame = frame.iloc[:-1]
    return frame.reset_index(drop=True)


def _without_oxford_types(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    types = [str(x).removesuffix(".0") for x in frame.iloc[:1].to_numpy().ravel()]
    if frame.columns[0] not in ("ID", "ID_1") or not re.fullmatch("0+[DCPB]*", "".join(types)):
        return frame
    if len(types) != len("".join(types)) or (frame.columns[0] == "ID" and set(types) == {"0"}):
        return frame
    factors = listing(frame.columns[[x == "D" for x in types]]) or "none"
    warn(
        f"{source} is an Oxford .sample file, and its row of types was left out. Its factors, "
        f"which need C() in a formula: {factors}. If -9 stands for missing, give na_values=-9.",
        DataWarning,
    )
    return frame.iloc[1:]


def label_rows(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    """Drop the columns without a name; one before the others is R's or pandas' row names."""
    nameless = [k for k, name in enumerate(frame.columns) if not name]
    used = [k for k in nameless if frame.iloc[:, k].notna().any()]
    if used and not any(frame.columns[: used[0]]):
        frame = frame.set_axis(pd.Index(frame.iloc[:, used.pop(0)]).rename(None))
    if used:
        warn(f"Column {used[0] + 1} of {source} has no name, and was left out.", DataWarning)
    return frame.drop(columns="") if nameless else frame
