"""Building a design from ``X=`` and ``y=``."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import ArgumentError, DataError, DataWarning, listing, warn
from ..storage.dense import Dense
from ..storage.matrix import Matrix
from .by_person import MatrixByPerson, NeededColumns
from .design import Design, NewRows, Recipe, Side
from .formula import Atom, Part
from .from_formula import build
from .given import Given, column_names, is_described, is_frame, matched, stored
from .labels import RowIndex, as_series, index_of, is_default
from .selection import RowSelection, read_vector
from .table import Table, rows_to_predict
from .values import Bools, Floats, Ints, response_numbers

# Shares of a score's variants that a person has calls for.
_LOW_CALL_RATE = 0.5  # below this, a prediction warns
_LEAST_CALL_RATE = 0.2  # and below this it is NaN


def as_frame(X: Any) -> Any:
    """Return a dict of columns or a Series as a frame, and any other X unchanged."""
    if isinstance(X, pd.Series):
        return X.to_frame("x0" if X.name is None else X.name)
    if not isinstance(X, Mapping) or sparse.issparse(X):
        return X
    table = Table(X, "X")
    if table.matrices:
        raise DataError(f"X must hold single columns, unlike {listing(table.matrices)}.")
    return table.frame


def _response(y: Any, rows: RowIndex) -> Floats:
    """Return ``y=`` as numbers, aligned with ``rows``."""
    y = getattr(y, "__wrapped__", y)
    return response_numbers(read_vector(y, None, rows, "y"), "y")


def _held_out(recipe: Recipe, validation: Any) -> tuple[NewRows, Floats, None]:
    """Return the columns and the response of a validation pair (X, y), and None for its table."""
    if not (isinstance(validation, tuple | list) and len(validation) == 2):
        raise ArgumentError("With X= and y=, validation must be a pair (X, y).")
    X = validation[0]
    y = as_series(validation[1])
    rows = recipe.rows(X)
    if index_of(y) is not None and isinstance(X, MatrixByPerson):
        matrix, absent = matched(rows.X, X, RowIndex(y.index), y, "y")
        rows = NewRows(matrix, np.where(absent, np.nan, 0.0), RowIndex(y.index))
    elif not rows.labels.labelled:
        rows = rows._replace(labels=RowIndex.of(len(rows.X), y))
    return rows, _response(y, rows.labels), None


@dataclass(frozen=True)
class MatrixRecipe:
    """The recipe of a fit to ``X=``: which columns to take from a new matrix.

    Attributes
    ----------
    names
        The names of the design's columns.
    width
        The number of columns of the original X, with any intercept.
    used
        The positions in X of the design's columns; None if all were used.
    named
        Whether the names are the caller's, rather than x0, x1, ...
    variants
        The variants and the alleles that were counted, if X came from a PLINK file.
    """

    names: list[str]
    width: int
    used: Ints | None
    named: bool
    variants: pd.DataFrame | None

    @classmethod
    def of(cls, supplied: Given) -> MatrixRecipe:
        """Return the recipe for new matrices with the same columns as ``supplied``."""
        return cls(supplied.names, supplied.width, supplied.used, supplied.named, supplied.variants)

    def rows(self, data: Any, needed: NeededColumns | None = None) -> NewRows:
        """Return the columns of a new matrix, matched by name if both matrices have names."""
        if isinstance(data, pd.Series) and self._is_one_row(data):
            named = not is_default(data.index)
            data = Table(data).frame if named else data.to_numpy()
        elif isinstance(data, Mapping | str | os.PathLike) and not sparse.issparse(data):
            table = rows_to_predict(data)
            return NewRows(Dense(table.block(self.names)), np.zeros(len(table)), table.rows)
        X = self.columns_from(data, needed)
        labels = RowIndex.of(len(X), data)
        unscored = self.unscored(data, needed, np.arange(len(X)))
        return NewRows(X, np.where(unscored, np.nan, 0.0), labels)

    def unscored(self, X: Any, needed: NeededColumns | None, rows: Ints) -> Bools:
        """Mark those ``rows`` of new genotypes that get no prediction, and warn of them.

        A missing call counts as the mean, so a failed sample would pass for an average person.
        """
        unscored = np.zeros(len(rows), dtype=bool)
        if not isinstance(X, MatrixByPerson) or self.variants is None or needed is None:
            return unscored
        used = self.variants[self.variants.index.isin(needed.names)]
        is_doubtful = X._lacks_calls(used, _LOW_CALL_RATE)[rows] & (rows >= 0)
        if not is_doubtful.any():
            return unscored
        people = X.index[rows[is_doubtful]].unique()
        message = (
            f"{len(people):,} sample(s) have no call for most of the variants that the fit uses: "
            f"{listing(people)}. That pulls their predictions towards an average person's."
        )
        if not needed.imputes:
            unscored = is_doubtful & X._lacks_calls(used, _LEAST_CALL_RATE)[rows]
        if unscored.any():
            message += (
                f" The {len(np.unique(rows[unscored])):,} with under {_LEAST_CALL_RATE:.0%} of the "
                "calls get NaN, unless you give predict(absent='mean')."
            )
        warn(message, DataWarning)
        return unscored

    def _is_one_row(self, data: pd.Series) -> bool:
        """Whether a Series is one row of X, rather than the only column of X."""
        return self.width > 1 or (data.index.dtype.kind == "O" and self.names[0] in data.index)

    def columns_from(self, data: Any, needed: NeededColumns | None) -> Matrix:
        """Return the fit's columns from a new array, frame, sparse matrix or set of genotypes."""
        if isinstance(data, MatrixByPerson) and self.named:
            return data._aligned(self.names, self.variants, needed)
        names = column_names(data)
        if names == self.names:
            return stored(data)
        if names is not None and (self.named or set(names) >= set(self.names)):
            if is_frame(data):
                return Dense(Table(getattr(data, "__wrapped__", data)).block(self.names))
            absent = [name for name in self.names if name not in names]
            if absent:
                raise DataError(f"The new X has no column {listing(absent)}.")
            return stored(data, np.array([names.index(name) for name in self.names]))
        if names is None and np.ndim(data) == 1 and self.width > 1:
            data = np.reshape(data, (1, -1))
        X = stored(data)
        if X.shape[1] != self.width:
            raise DataError(f"X has {X.shape[1]:,} columns, but the fit had {self.width:,}.")
        return X if self.used is None else stored(data, self.used)

    def held_out(self, validation: Any) -> tuple[NewRows, Floats, None]:
        """Return the columns and the response of an (X, y) pair."""
        return _held_out(self, validation)


@dataclass(frozen=True)
class FrameRecipe:
    """The recipe of an ``X=`` that is a frame with factors; ``inner`` codes it as ``y ~ .``."""

    inner: Recipe

    def rows(self, data: Any, needed: NeededColumns | None = None) -> NewRows:
        """Return the columns of a new frame, with factors coded as in the fit."""
        return self.inner.rows(data)

    def held_out(self, validation: Any) -> tuple[NewRows, Floats, None]:
        """Return the columns and the response of an (X, y) pair."""
        return _held_out(self, validation)


def from_matrix(
    X: Any, y: Any, weights: Any, subset: Any, on_missing: str, intercept: bool
) -> Design:
    """Return the design of a matrix of any kind, or of a frame that may hold factors."""
    response_name = str(getattr(y, "name", None) or "y")
    X = as_frame(X)
    y = as_series(y)
    table = None
    if is_frame(X) and not is_described(X):
        table = Table(X, "X")
        is_numeric = all(
            name in table.plain or table.column(name).dtype.kind == "b" for name in table.names
        )
        if not is_numeric:  # code the factors as the formula y ~ . would
            atoms = [Atom(name, name) for name in table.names]
            parts = [Part(terms=[(k,) for k in range(len(atoms))], intercept=intercept)]
            table.rows = RowIndex.of(len(table), X, y)
            response = pd.Series(_response(y, table.rows), name=response_name)
            selection = RowSelection.read(weights, subset, table, table.rows)
            design = build(None, response, atoms, parts, table, selection, on_missing)
            return replace(
                design, recipe=FrameRecipe(design.recipe), n_matrix_columns=len(design.names)
            )
    supplied = Given.read(X)
    rows = RowIndex.of(len(supplied.matrix), X, y)
    by_id = isinstance(X, MatrixByPerson) and index_of(y) is not None
    rows = RowIndex(y.index) if by_id else rows
    selection = RowSelection.read(weights, subset, table if isinstance(subset, str) else None, rows)
    if by_id:
        supplied = supplied.matched(X, rows, y, "y", selection.studied)

    completeness = selection.completeness()
    y_values = _response(y, rows)
    completeness.check(y_values, [response_name])
    supplied.check(completeness)
    kept = selection.kept(completeness, on_missing)
    columns = np.arange(len(supplied.names))
    has_intercept = intercept or supplied.used is not None  # X had a column of ones, "Intercept"
    return Design(
        X=supplied.matrix if kept.all() else supplied.matrix.take(np.flatnonzero(kept)),
        y=y_values[kept],
        offset=np.zeros(kept.sum()),
        weights=selection.weights[kept],
        input_rows=rows,
        kept=kept,
        names=supplied.names,
        response=response_name,
        sides=[Side(supplied.terms, supplied.sizes, columns, has_intercept)],
        recipe=MatrixRecipe.of(supplied),
        n_matrix_columns=len(columns),
        dropped=selection.dropped(kept),
        n_outside_subset=selection.outside,
    )
