"""Reading ``X=``: the stored matrix, the names of its columns, and the matching of its rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import DataError
from ..storage.dense import Dense, readable
from ..storage.matrix import Matrix
from ..storage.sparse import Sparse
from .by_person import MatrixByPerson
from .design import INTERCEPT
from .labels import RowIndex, as_text, index_of
from .people import find_people
from .selection import Completeness
from .table import Table
from .values import Bools, Ints, numbers, tidy

_WORTH_COPYING = 1 << 24  # bytes; a private copy is safe from later changes by the caller
_BED_READER_MISSING = -127


def is_frame(X: Any) -> bool:
    """Whether X is a frame of any library."""
    return hasattr(X, "columns") and hasattr(X, "shape") and not isinstance(X, MatrixByPerson)


def is_described(X: Any) -> bool:
    """Whether X is a patsy or formulaic model matrix, which records its own terms."""
    return hasattr(X, "design_info") or hasattr(X, "model_spec")


def column_names(X: Any) -> list[str] | None:
    """Return the names of X's columns, if it has any."""
    if hasattr(X, "columns"):
        return as_text(X.columns)
    described = getattr(X, "design_info", None) or getattr(X, "model_spec", None)
    return None if described is None else list(described.column_names)


def _array(X: Any) -> np.ndarray:
    """Return X as a 2-D numeric array, without copying if possible. A vector is one column."""
    try:
        values = tidy(X) if np.ma.isMaskedArray(X) else X
        values = values if isinstance(values, np.memmap) else np.asarray(values)
        values = values if values.dtype.kind in "iubf" else numbers(values, "X")
    except ValueError as error:
        if isinstance(error, DataError):
            raise error from None
        raise DataError(f"X is not a matrix: {error}") from None
    if values.ndim not in (1, 2):
        raise DataError(f"X must be a matrix, but has the shape {values.shape}.")
    if values.dtype == np.int8 and values.size and readable(values).min() == _BED_READER_MISSING:
        raise DataError(
            f"X holds {_BED_READER_MISSING}, which is bed-reader's code for a missing genotype. "
            "Impute those, or open the file with read_plink."
        )
    return np.asanyarray(values[:, None] if values.ndim == 1 else values)


def stored(X: Any, used: Ints | None = None) -> Matrix:
    """Return X, or its columns ``used``, as a `Matrix`. A large dense array is not copied whole."""
    X = getattr(X, "__wrapped__", X)
    if isinstance(X, MatrixByPerson):
        return X._matrix
    if isinstance(X, pd.DataFrame):
        dtypes = set(X.dtypes.tolist())
        if dtypes and all(
            isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in dtypes
        ):
            X = X.sparse.to_coo()
        elif len(dtypes) == 1:
            dtype = dtypes.pop()
            if isinstance(dtype, np.dtype) and dtype.kind in "iubf":
                X = X.to_numpy()
    if is_frame(X):
        table = Table(X, "X")
        return Dense(table.block(table.names if used is None else [table.names[k] for k in used]))
    if sparse.issparse(X):
        if X.ndim != 2 or X.dtype.kind not in "iubf":
            raise DataError(f"X must be a matrix of real numbers, not {X.ndim}-D of {X.dtype}.")
        return Sparse(X if used is None else sparse.csc_array(X)[:, used])
    values = _array(X) if used is None else readable(_array(X))[:, used]
    is_small = 8 * values.size <= _WORTH_COPYING
    return Dense(np.array(readable(values), dtype=np.float64, order="F") if is_small else values)


@dataclass(frozen=True)
class Given:
    """The matrix that was passed as ``X=``, without any column of ones named as the intercept.

    Attributes
    ----------
    names
        The names of the matrix's columns.
    terms, sizes
        The label of each term, and its number of consecutive columns.
    width
        The number of columns of X, with any intercept.
    used
        The positions in X of the matrix's columns; None if none of X's was removed.
    named
        Whether the names are the caller's, rather than x0, x1, ...
    variants
        The table of the variants, if X holds genotypes.
    absent
        For each row, whether its person has no genotypes.
    """

    matrix: Matrix
    names: list[str]
    terms: list[str]
    sizes: Ints
    width: int
    used: Ints | None
    named: bool
    variants: pd.DataFrame | None
    absent: Bools

    @classmethod
    def read(cls, X: Any) -> Given:
        """Read an array, a sparse matrix, a frame, genotypes, or a patsy or formulaic matrix."""
        matrix = stored(X)
        named = is_described(X) or hasattr(X, "columns")
        width = matrix.shape[1]
        if hasattr(X, "design_info"):
            names = X.design_info.column_names
            slices = X.design_info.term_name_slices
            term_sizes = {term: len(range(width)[places]) for term, places in slices.items()}
        elif hasattr(X, "model_spec"):
            names = list(X.model_spec.column_names)
            term_sizes = {
                str(term): len(places) for term, places in X.model_spec.term_indices.items()
            }
        else:
            names = as_text(X.columns) if named else [f"x{k}" for k in range(width)]
            term_sizes = {}
        if named and len(set(names)) < width:
            repeated = Counter(names).most_common(1)[0][0]
            raise DataError(f"X has more than one column named {repeated!r}; rename them.")
        sizes = np.array([size for size in term_sizes.values() if size] or np.ones(width), np.int64)
        variants = X._described() if isinstance(X, MatrixByPerson) else None
        supplied = cls(
            matrix=matrix,
            names=names,
            terms=[term for term, size in term_sizes.items() if size] or names,
            sizes=sizes,
            width=width,
            used=None,
            named=named,
            variants=variants,
            absent=np.zeros(len(matrix), bool),
        )
        return supplied._without_intercept(X) if named and INTERCEPT in names else supplied

    def matched(self, X: Any, rows: RowIndex, frame: Any, name: str, counted: Bools) -> Given:
        """Return a copy whose rows follow the data's; the arguments are as in the function."""
        matrix, absent = matched(self.matrix, X, rows, frame, name, counted)
        return replace(self, matrix=matrix, absent=absent)

    def without_variants(self, X: MatrixByPerson, names: Collection[str], rows: Ints) -> Given:
        """Return a copy without the variants ``names`` of X; ``rows`` are its rows' places in X."""
        remaining = Given.read(X._without(names))
        is_everyone = np.array_equal(rows, np.arange(len(remaining.matrix)))
        return replace(
            remaining,
            matrix=remaining.matrix if is_everyone else remaining.matrix.take(np.maximum(rows, 0)),
            width=self.width,
            used=np.flatnonzero(~pd.Index(self.names).isin(names)),
            absent=self.absent,
        )

    def check(self, completeness: Completeness) -> None:
        """Record in ``completeness`` the rows of the matrix that have a missing value."""
        completeness.note("the genotypes", self.absent)
        completeness.check(self.matrix, self.names)

    def _without_intercept(self, X: Any) -> Given:
        """Return a copy without the column named as the intercept, if that column is all ones."""
        k = self.names.index(INTERCEPT)
        if not np.all(self.matrix.columns(np.array([k])) == 1):
            return self
        term = int(np.searchsorted(np.cumsum(self.sizes), k, side="right"))
        used = np.delete(np.arange(self.width), k)
        return replace(
            self,
            matrix=stored(X, used),
            names=self.names[:k] + self.names[k + 1 :],
            terms=self.terms[:term] + self.terms[term + 1 :],
            sizes=np.delete(self.sizes, term),
            used=used,
        )


def matched(
    matrix: Matrix, X: Any, rows: RowIndex, frame: Any, name: str, counted: Bools | None = None
) -> tuple[Matrix, Bools]:
    """Return ``matrix`` in the order of the data's ``rows``, and a mask of rows without genotypes.

    ``matrix`` holds the values of ``X``, whose index or sample IDs decide the order. ``frame`` is
    the data, a frame or Series that messages call ``name``; its columns may hold the IDs. The
    warning about people without genotypes covers only the rows in the mask ``counted``.
    """
    order = None
    x_index = index_of(X)
    if isinstance(X, MatrixByPerson):
        order = find_people(X._samples, frame, name, counted)
    elif x_index is not None:
        order = rows.positions(x_index, "X")
    if order is not None and not np.array_equal(order, np.arange(len(matrix))):
        return matrix.take(np.maximum(order, 0)), order < 0
    if len(matrix) != len(rows.index):
        raise DataError(f"X has {len(matrix):,} rows, but {name} has {len(rows.index):,}.")
    return matrix, np.zeros(len(matrix), dtype=bool)
