"""Which of the given rows are studied, with what weights, and which of those are complete."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning, FormulaError, listing, warn
from ..storage.dense import Dense
from ..storage.matrix import Matrix, chunks
from .expression import Expression, calling_scope
from .formula import atom_of
from .labels import RowIndex, row_labels
from .table import Table
from .tokens import tokenize
from .values import Bools, Floats, numbers, tidy

_MANY_DROPPED = 0.1  # of the rows


def read_vector(given: Any, table: Table | None, rows: RowIndex, name: str) -> pd.Series:
    """Return an argument that is a column's name or has a value for each row."""
    if isinstance(given, str):
        if table is None:
            raise DataError(f"{name}={given!r} names a column, which needs a formula and data=.")
        values = table.column(given)
    else:
        values = rows.align(given, name)
    if np.ndim(values) == 2 and values.shape[1] == 1:
        return pd.Series(np.asarray(values)[:, 0])
    if not isinstance(values, pd.Series):
        raise DataError(f"{name} must have one value for each row, not the shape {values.shape}.")
    return values


def _read_subset(subset: Any, table: Table | None, rows: RowIndex) -> Floats:
    """Return 1 for a row that is in it, 0 for one that is not, and NaN where that is unknown."""
    wanted = "subset must be true or false in each row"
    if isinstance(subset, str) and table is not None and subset not in table:
        if not (tokens := tokenize(subset)):
            raise FormulaError(f"{wanted}, but is an empty expression.")
        scope = calling_scope()
        values = Expression(atom_of(tokens), table, scope).evaluate(table, scope)[0]
    elif np.ndim(subset) == 1 and len(subset) != len(rows.index) and tidy(subset).dtype.kind != "b":
        raise DataError(f"{wanted}. For some rows' labels, give data.index.isin(labels).")
    else:
        values = read_vector(subset, table, rows, "subset")
    is_vector = isinstance(values, pd.Series) and values.dtype.kind in "bf"
    if not is_vector or not values.dropna().isin([0, 1]).all():
        shown = listing(pd.unique(np.asarray(getattr(values, "values", values)).ravel()), 3)
        raise DataError(f"{wanted}, but holds {shown}. Write a comparison, such as 'age >= 20'.")
    if not values.any():
        raise DataError("subset is true in no row.")
    return numbers(values)


@dataclass(frozen=True)
class Selection:
    """What ``weights=`` and ``subset=`` say of each given row.

    Attributes
    ----------
    studied
        In the subset, and not of weight 0. Only these rows are learnt from, counted or drawn.
    idle
        In the subset, with weight 0. They get a fitted value if they can, and nothing else.
    unknown
        Those that would be studied, but for which the subset is missing.
    """

    index: pd.Index
    weights: Floats
    studied: Bools
    idle: Bools
    unknown: Bools

    @classmethod
    def read(cls, weights: Any, subset: Any, table: Table | None, rows: RowIndex) -> Selection:
        """Read the two options, each of which may refer to the columns of ``table``."""
        values = inside = np.ones(len(rows.index))
        if subset is not None:
            inside = _read_subset(subset, table, rows)
        if weights is not None:
            values = numbers(read_vector(weights, table, rows, "weights"), "weights")
        chosen, zero = inside == 1, values == 0
        if (bad := chosen & ((values < 0) | np.isinf(values))).any():
            where = row_labels(rows.index, bad)
            raise DataError(f"weights must be finite and not negative; see {where}.")
        found = cls(rows.index, values, chosen & ~zero, chosen & zero, np.isnan(inside) & ~zero)
        if len(zero) and not found.studied.any():
            raise DataError("0 rows can be used; a fit needs 2. All the weights are zero.")
        return found

    def lifted(self, values: np.ndarray) -> np.ndarray:
        """Return the values of the studied rows among zeros for the others."""
        if self.studied.all():
            return values
        whole = np.zeros((len(self.studied), *values.shape[1:]), values.dtype)
        whole[self.studied] = values
        return whole

    def completeness(self) -> Completeness:
        """Start to look for missing values."""
        complete = Completeness(self.index, self.studied | self.unknown)
        complete.note("subset", self.unknown)
        complete.note("weights", np.isnan(self.weights))
        return complete

    def kept(self, complete: Completeness, missing: str) -> Bools:
        """Return the rows that are complete, and studied or idle."""
        lacking, absent = complete.lacking, complete.absent & complete.counted
        if missing == "raise" and lacking:
            raise DataError(
                f"Values are missing in {listing(lacking)}, in "
                f"{row_labels(self.index, absent)}. Use missing='drop' to leave them out."
            )
        total, count = int(complete.counted.sum()), int(absent.sum())
        if total - count < 2:
            cause = f" Values are missing in {listing(lacking)}." if lacking else ""
            if self.idle.any():
                cause += " Some weights are zero."
            if self.outside:
                cause += f" {self.outside:,} are outside the subset."
            raise DataError(
                f"{total - count} of {len(absent):,} rows can be used; a fit needs 2.{cause}"
            )
        if count > _MANY_DROPPED * total:
            worst = sorted(lacking.items(), key=lambda item: -item[1])
            warn(
                f"{count:,} of {total:,} rows were dropped for missing values, in "
                f"{listing(f'{name} ({k:,})' for name, k in worst)}. The rest may not be typical.",
                DataWarning,
            )
        return ~complete.absent & (self.studied | self.idle)

    @property
    def outside(self) -> int:
        """The number of rows that the subset leaves out."""
        return int(np.sum(~(self.studied | self.idle | self.unknown)))

    def dropped(self, kept: Bools) -> int:
        """Return how many rows were lost to missing values."""
        return int(np.sum((self.studied | self.unknown) & ~kept))


class Completeness:
    """Collects the rows that lack a value. Among those ``counted``, an infinite one is refused."""

    def __init__(self, index: pd.Index, counted: Bools | None = None) -> None:
        self._index = index
        self.counted = np.ones(len(index), dtype=bool) if counted is None else counted
        self.lacking: dict[str, int] = {}
        self.absent = np.zeros(len(index), dtype=bool)

    def note(self, name: str, absent: Bools) -> None:
        """Record the missing rows of one variable."""
        self.absent |= absent
        if count := int(np.sum(absent & self.counted)):
            self.lacking[name] = count

    def check(self, values: Floats | Matrix, names: Sequence[str]) -> None:
        """Inspect the columns of a matrix, or a vector; one pass finds those worth a look."""
        n = len(self._index)
        X = values if isinstance(values, Matrix) else Dense(values.reshape(n, len(names)))
        suspects = np.flatnonzero(~np.isfinite(X.first_probe))
        for columns in (suspects[chunk] for chunk in chunks(len(suspects), n)):
            for k, column in zip(columns.tolist(), X.columns(columns), strict=True):
                if (infinite := np.isinf(column) & self.counted).any():
                    rows = row_labels(self._index, infinite)
                    raise DataError(f"{names[k]} is infinite in {rows}.")
                self.note(names[k], ~np.isfinite(column))
