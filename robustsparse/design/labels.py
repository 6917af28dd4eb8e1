"""Matching rows by their labels. Nothing that has labels is paired by position unannounced."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning, listing, warn
from .values import Bools, Ints, tidy


def is_default(index: pd.Index) -> bool:
    """Whether an index only numbers its rows, as pandas does when it is given no labels."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def index_of(holder: Any) -> pd.Index | None:
    """Return the labels of something's rows, if it has any."""
    index = getattr(holder, "index", None)
    return index if isinstance(index, pd.Index) else None


def as_series(values: Any) -> Any:
    """Return a dict from label to value as a Series, and anything else as it is."""
    return pd.Series(dict(values)) if isinstance(values, Mapping) else values


def as_text(index: Any) -> list[str]:
    """Return labels as text."""
    return list(map(str, index.tolist() if hasattr(index, "tolist") else index))


def row_labels(index: pd.Index, rows: Bools) -> str:
    """Name some rows for a message."""
    return f"row{'s' * int(rows.sum() > 1)} {listing(index[rows].tolist())}"


class RowIndex(NamedTuple):
    """The rows to which everything else is matched. Those of an array are not ``labelled``."""

    index: pd.Index
    labelled: bool = True

    @classmethod
    def of(cls, count: int, *holders: Any) -> RowIndex:
        """Take the labels of the first holder that has one for each of ``count`` rows."""
        for index in map(index_of, holders):
            if index is not None and len(index) == count:
                return cls(index)
        return cls(pd.RangeIndex(count), labelled=False)

    def positions(self, theirs: pd.Index, name: str) -> Ints | None:
        """Return where each of our rows stands among ``theirs``; None if they go by position."""
        ours, same_length = self.index, len(theirs) == len(self.index)
        if theirs.equals(ours) or (is_default(ours) and is_default(theirs)):
            return None
        if theirs.nlevels > 1 and None not in ours.names and set(theirs.names) == set(ours.names):
            theirs = theirs.reorder_levels(ours.names)
        present = ours.isin(theirs) if ours.nlevels == theirs.nlevels else np.zeros(len(ours), bool)
        if same_length and is_default(theirs) and not (present.all() and ours.is_unique):
            if present.any():
                warn(
                    f"{name} has the default index and the data have other labels, some of them "
                    "the same numbers in other places. They were paired by position. If that is "
                    "right, pass its .to_numpy(); if not, give both the same labels.",
                    DataWarning,
                )
            return None
        if not self.labelled:
            cause = "the data's rows have no labels"
        elif not theirs.is_unique:
            cause = f"{name} repeats {listing(theirs[theirs.duplicated()].unique())}"
        elif not present.all():
            cause = f"{name} lacks {listing(ours[~present])}"
        elif is_default(ours) and not same_length:
            cause = "it has more rows, and the data's are only numbered"
        else:
            return np.asarray(theirs.get_indexer(ours), dtype=np.int64)
        raise DataError(
            f"The index of {name} does not match the data's row labels: {cause}. If the rows are "
            "in the same order, pass its .to_numpy()."
        )

    def align(self, values: Any, name: str) -> Any:
        """Return a vector or matrix with a row for each of ours, numbered from zero."""
        values = as_series(values)
        if isinstance(values, pd.Series | pd.DataFrame):
            order = self.positions(values.index, name)
            values = values if order is None else values.iloc[order]
        if np.ndim(values) == 0 or len(values) != len(self.index):
            size = f"has {len(values):,} values" if np.ndim(values) else f"is {values!r}"
            raise DataError(f"{name} {size}, but the data have {len(self.index):,} rows.")
        return tidy(values, name)
