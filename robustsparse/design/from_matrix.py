"""Building a design from ``X=`` and ``y=``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError, DataError
from ..storage.dense import Dense
from .design import Completeness, Design, Recipe, Rows, Side, read_vector, read_weights
from .formula import Atom, Part
from .from_formula import build
from .given import Given, is_described, is_frame, labels, matched, stored
from .plink import Genotypes
from .table import Table
from .values import Floats, Ints, response_numbers


def _index(*holders: Any) -> pd.Index | None:
    indexes = (getattr(holder, "index", None) for holder in holders)
    return next((index for index in indexes if isinstance(index, pd.Index)), None)


def _response(y: Any, index: pd.Index) -> Floats:
    y = getattr(y, "__wrapped__", y)
    return response_numbers(read_vector(y, None, index, "y"), "y")


def _held_out(recipe: Recipe, validation: Any) -> tuple[Rows, Floats, None]:
    if not (isinstance(validation, tuple | list) and len(validation) == 2):
        raise ArgumentError("With X= and y=, validation must be a pair (X, y).")
    X, y = validation
    rows = recipe.rows(X)
    if isinstance(X, Genotypes) and (own := _index(y)) is not None:
        rows = Rows(matched(rows.X, X, own, "y"), np.zeros(len(own)), own)
    return rows, _response(y if _index(X) is not None else np.asarray(y), rows.index), None


@dataclass(frozen=True)
class MatrixRecipe:
    """New data are a matrix of ``width`` columns, of which those ``used`` have these ``names``."""

    names: list[str]
    width: int
    used: Ints | None
    named: bool

    @classmethod
    def of(cls, given: Given) -> MatrixRecipe:
        """Return the recipe for matrices like this one."""
        return cls(given.names, given.width, given.used, given.named)

    def rows(self, data: Any) -> Rows:
        """Return the columns of a new matrix; a frame's are matched by name if X had names."""
        index = _index(data) if hasattr(data, "columns") or self.width == 1 else None
        same = hasattr(data, "columns") and labels(data.columns) == self.names
        if same or not (self.named and hasattr(data, "columns")):
            if not hasattr(data, "columns") and np.ndim(data) == 1 and self.width > 1:
                data = np.reshape(data, (1, -1))
            X = stored(data)
            if not same and X.shape[1] != self.width:
                raise DataError(f"X has {X.shape[1]:,} columns, but the fit had {self.width:,}.")
            X = X if same or self.used is None else stored(data, self.used)
        elif isinstance(data, Genotypes):
            raise DataError("These genotypes must hold the fit's variants, in the same order.")
        else:
            X = Dense(Table(getattr(data, "__wrapped__", data)).block(self.names))
        return Rows(X, np.zeros(len(X)), pd.RangeIndex(len(X)) if index is None else index)

    def held_out(self, validation: Any) -> tuple[Rows, Floats, None]:
        """Return the columns and the response of an (X, y) pair."""
        return _held_out(self, validation)


@dataclass(frozen=True)
class FrameRecipe:
    """X was a frame with factors among its columns."""

    inner: Recipe

    def rows(self, data: Any) -> Rows:
        """Code a new frame."""
        return self.inner.rows(data)

    def held_out(self, validation: Any) -> tuple[Rows, Floats, None]:
        """Return the columns and the response of an (X, y) pair."""
        return _held_out(self, validation)


def from_matrix(X: Any, y: Any, weights: Any, on_missing: str, intercept: bool) -> Design:
    """Return the design of a matrix of any kind, or of a frame that may hold factors."""
    response = str(getattr(y, "name", None) or "y")
    if isinstance(X, pd.Series):
        X = X.to_frame("x0" if X.name is None else X.name)
    if is_frame(X) and not is_described(X):
        table = Table(X, "X")
        if not all(
            name in table.plain or table.column(name).dtype.kind == "b" for name in table.names
        ):
            atoms = [Atom(name, name) for name in table.names]
            parts = [Part([(k,) for k in range(len(atoms))], [], intercept)]
            target = _response(y, table.index)
            design = build(None, None, response, target, atoms, parts, table, weights, on_missing)
            return replace(design, recipe=FrameRecipe(design.recipe), from_matrix=len(design.names))
    given = Given.read(X)
    matrix, index = given.matrix, _index(X, y)
    if isinstance(X, Genotypes) and (own := _index(y)) is not None:
        matrix, index = matched(matrix, X, own, "y"), own
    if index is None or len(index) != len(matrix):
        index = pd.RangeIndex(len(matrix))

    complete, target = Completeness(index), _response(y, index)
    complete.check(target, [response])
    complete.check(matrix, given.names)
    row_weights = read_weights(weights, None, index)
    kept = complete.kept(on_missing, row_weights)
    columns = np.arange(len(given.names))
    side = Side(given.terms, given.sizes, columns, intercept or given.used is not None)
    return Design(
        matrix if kept.all() else matrix.take(np.flatnonzero(kept)), target[kept],
        np.zeros(kept.sum()), row_weights[kept], index, kept, given.names, response, [side],
        MatrixRecipe.of(given), None, len(columns),
    )  # fmt: skip
