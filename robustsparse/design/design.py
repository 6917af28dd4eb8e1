"""A design: the matrix, the response, their names, and how to build both for new data."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..errors import ArgumentError, DataError, DataWarning, caller, listing, pandas_lock, warn
from ..storage.dense import Dense
from ..storage.matrix import Matrix, chunks
from .labels import RowIndex, row_labels
from .table import Table
from .values import Bools, Floats, Ints, numbers

INTERCEPT = "Intercept"


class Rows(NamedTuple):
    """New data as a matrix. ``X`` and ``offset`` are NaN where an input is missing."""

    X: Matrix
    offset: Floats
    labels: RowIndex


class Needed(NamedTuple):
    """The columns that a prediction uses, and whether absent variants get their mean."""

    names: Collection[str]
    imputes: bool = False


class Recipe(Protocol):
    """Replays the construction of a design."""

    def rows(self, data: Any, needed: Needed | None = None) -> Rows:
        """Build the columns for new data. Genotypes may lack those that are not ``needed``."""

    def held_out(self, validation: Any) -> tuple[Rows, Floats, Table | None]:
        """Build the columns and the response of a validation set; also return its frame."""


@dataclass(frozen=True)
class Side:
    """The terms of one right-hand side; term t has the next ``sizes[t]`` of ``columns``."""

    terms: list[str]
    sizes: Ints
    columns: Ints
    intercept: bool


@dataclass(frozen=True)
class Design:
    """The complete rows of the data.

    Attributes
    ----------
    given, kept
        The index of all rows that were given, and which of them are here.
    sides
        The terms of the mean and, if the formula has a bar, of the scale.
    from_matrix
        How many of each side's columns, the last ones, were given as ``X=``.
    variables
        The columns of the data that a formula's terms read, if they are few.
    """

    X: Matrix
    y: Floats
    offset: Floats
    weights: Floats
    given: RowIndex
    kept: Bools
    names: list[str]
    response: str
    sides: list[Side]
    recipe: Recipe
    formula: str | None = None
    from_matrix: int = 0
    variables: pd.DataFrame | None = None

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that are here."""
        return self.given.index[self.kept]

    @property
    def variants(self) -> pd.DataFrame | None:
        """The table of X's variants, if it came from a PLINK file."""
        return getattr(getattr(self.recipe, "matrix", self.recipe), "variants", None)

    def rows(self, data: Any, X: Any, needed: Needed) -> Rows:
        """Return the columns for new data; for none, those that are here."""
        if data is None and X is None:
            return Rows(self.X, self.offset, RowIndex(self.index))
        if X is not None and not self.from_matrix:
            raise ArgumentError("The fit had no X=; give only the new data.")
        if X is not None and data is not None and self.formula is None:
            raise ArgumentError("The fit had no formula; give only the new X.")
        with pandas_lock:
            return self.recipe.rows(X if data is None else data if X is None else (data, X), needed)


def calling_scope() -> Mapping[str, Any]:
    """Return the variables of the code that called the package."""
    frame = caller()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def read_weights(weights: Any, table: Table | None, rows: RowIndex) -> Floats:
    """Return a weight for each row, from a column's name or a vector; NaN where missing."""
    if weights is None:
        return np.ones(len(rows.index))
    values = numbers(read_vector(weights, table, rows, "weights"), "weights")
    bad = (values < 0) | np.isinf(values)
    if bad.any():
        where = row_labels(rows.index, bad)
        raise DataError(f"weights must be finite and not negative; see {where}.")
    return values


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


_MANY_DROPPED = 0.1  # of the rows


class Completeness:
    """Collects the rows that lack a value, and refuses infinite ones."""

    def __init__(self, index: pd.Index) -> None:
        self._index = index
        self._lacking: dict[str, int] = {}
        self.absent = np.zeros(len(index), dtype=bool)

    def note(self, name: str, absent: Bools) -> None:
        """Record the missing rows of one variable."""
        if absent.any():
            self._lacking[name] = int(absent.sum())
            self.absent |= absent

    def check(self, values: Floats | Matrix, names: Sequence[str]) -> None:
        """Inspect the columns of a matrix, or a vector; one pass finds those worth a look."""
        n = len(self._index)
        X = values if isinstance(values, Matrix) else Dense(values.reshape(n, len(names)))
        suspects = np.flatnonzero(~np.isfinite(X.first_probe))
        for columns in (suspects[chunk] for chunk in chunks(len(suspects), n)):
            for k, column in zip(columns.tolist(), X.columns(columns), strict=True):
                if (infinite := np.isinf(column)).any():
                    rows = row_labels(self._index, infinite)
                    raise DataError(f"{names[k]} is infinite in {rows}.")
                self.note(names[k], np.isnan(column))

    def kept(self, missing: str, weights: Floats) -> Bools:
        """Return the rows to fit."""
        self.note("weights", np.isnan(weights))
        if missing == "raise" and self._lacking:
            raise DataError(
                f"Values are missing in {listing(self._lacking)}, in "
                f"{row_labels(self._index, self.absent)}. Use missing='drop' to leave them out."
            )
        usable = np.sum(~self.absent & (weights > 0))
        if usable < 2:
            cause = f" Values are missing in {listing(self._lacking)}." if self._lacking else ""
            cause += " Some weights are zero." * bool(np.any(weights == 0))
            raise DataError(f"{usable} of {len(weights):,} rows can be used; a fit needs 2.{cause}")
        if (count := int(self.absent.sum())) > _MANY_DROPPED * len(weights):
            worst = sorted(self._lacking.items(), key=lambda item: -item[1])
            warn(
                f"{count:,} of {len(weights):,} rows were dropped for missing values, in "
                f"{listing(f'{name} ({k:,})' for name, k in worst)}. The rest may not be typical.",
                DataWarning,
            )
        return ~self.absent
