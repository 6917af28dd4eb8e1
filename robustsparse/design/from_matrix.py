"""Building a design from ``X=`` and ``y=``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import ArgumentError, DataError
from .design import INTERCEPT, Completeness, Design, Recipe, Rows, Side, read_vector, read_weights
from .formula import Atom, Part
from .from_formula import build
from .table import Table
from .values import Floats, numbers, response_numbers, tidy

_WORTH_COPYING = 1 << 24  # bytes; a private copy is safe from later changes by the caller


def _is_frame(X: Any) -> bool:
    return hasattr(X, "columns") and hasattr(X, "shape")


def _matrix(X: Any) -> Floats:
    if sparse.issparse(getattr(X, "__wrapped__", X)):
        raise ArgumentError("Sparse matrices are not supported; pass X.toarray().")
    if np.ma.isMaskedArray(X):
        X = tidy(X)
    try:
        matrix = numbers(getattr(X, "__wrapped__", X), "X")
    except ValueError as error:
        raise (
            error if isinstance(error, DataError) else DataError(f"X is not a matrix: {error}")
        ) from None
    if matrix.ndim not in (1, 2):
        raise DataError(f"X must be a matrix, but has the shape {matrix.shape}.")
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    return matrix if matrix.flags.forc else np.asfortranarray(matrix)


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
    return rows, _response(y if _index(X) is not None else np.asarray(y), rows.index), None


@dataclass(frozen=True)
class MatrixRecipe:
    """New data are a matrix with the columns ``given``, of which ``used`` are in the design."""

    given: list[str]
    used: list[int]
    named: bool

    def rows(self, data: Any) -> Rows:
        """Return the columns of a new matrix; a frame's are matched by name if X had names."""
        if _is_frame(data) and self.named:
            table = Table(getattr(data, "__wrapped__", data))
            X = table.block([self.given[k] for k in self.used])
        else:
            X = _matrix(data)
            if np.ndim(data) == 1 and len(self.given) > 1:
                X = X.T
            if X.shape[1] != len(self.given):
                raise DataError(
                    f"X has {X.shape[1]:,} columns, but the fit had {len(self.given):,}."
                )
            X = X if len(self.used) == len(self.given) else X[:, self.used]
        index = _index(data) if _is_frame(data) or len(self.given) == 1 else None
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


def _terms(X: Any, width: int) -> tuple[list[str], dict[str, list[int]]]:
    """Return the names of the columns, and the columns of each term."""
    if hasattr(X, "design_info"):
        slices = X.design_info.term_name_slices
        return X.design_info.column_names, {t: list(range(width)[s]) for t, s in slices.items()}
    if hasattr(X, "model_spec"):
        indices = X.model_spec.term_indices
        return list(X.model_spec.column_names), {str(t): list(k) for t, k in indices.items()}
    names = list(map(str, X.columns)) if _is_frame(X) else [f"x{k}" for k in range(width)]
    return names, {name: [k] for k, name in enumerate(names)}


def from_matrix(X: Any, y: Any, weights: Any, on_missing: str, intercept: bool) -> Design:
    """Return the design of an array, a frame, or a patsy or formulaic matrix."""
    response = str(getattr(y, "name", None) or "y")
    described = hasattr(X, "design_info") or hasattr(X, "model_spec")
    if isinstance(X, pd.Series):
        X = X.to_frame("x0" if X.name is None else X.name)
    if _is_frame(X) and not described:
        table = Table(X, "X")
        if not all(
            name in table.plain or table.column(name).dtype.kind == "b" for name in table.names
        ):
            atoms = [Atom(name, name) for name in table.names]
            parts = [Part([(k,) for k in range(len(atoms))], [], intercept)]
            target = _response(y, table.index)
            design = build(None, None, response, target, atoms, parts, table, weights, on_missing)
            return replace(design, recipe=FrameRecipe(design.recipe))
        matrix, index = table.block(table.names), table.index
    else:
        matrix, found = _matrix(X), _index(X, y)
        index = (
            found if found is not None and len(found) == len(matrix) else pd.RangeIndex(len(matrix))
        )
        matrix = matrix.copy(order="K") if matrix.nbytes <= _WORTH_COPYING else matrix

    given, terms = _terms(X, matrix.shape[1])
    ones = [k for k, name in enumerate(given) if name == INTERCEPT and np.all(matrix[:, k] == 1)]
    terms = {term: columns for term, columns in terms.items() if columns and columns != ones}
    used = [k for columns in terms.values() for k in columns]
    names = [given[k] for k in used]
    matrix = matrix if len(used) == len(given) else matrix[:, used]

    complete, target = Completeness(index), _response(y, index)
    complete.check(target, [response])
    complete.check(matrix, names)
    row_weights = read_weights(weights, None, index)
    kept = complete.kept(on_missing, row_weights)
    sizes = np.array([len(columns) for columns in terms.values()], dtype=np.int64)
    side = Side(list(terms), sizes, np.arange(len(used)), intercept or bool(ones))
    recipe = MatrixRecipe(given, used, described or _is_frame(X))
    return Design(
        matrix if kept.all() else matrix[kept], target[kept], np.zeros(kept.sum()),
        row_weights[kept], index, kept, names, response, [side], recipe,
    )  # fmt: skip
