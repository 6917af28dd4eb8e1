"""What ``X=`` holds: a matrix as it is stored, the names of its columns, the labels of its rows."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import DataError, listing
from ..storage.bed import MISSING
from ..storage.dense import Dense
from ..storage.matrix import Matrix
from ..storage.sparse import Sparse
from .design import INTERCEPT
from .plink import Genotypes
from .table import Table
from .values import Ints, numbers, tidy

_WORTH_COPYING = 1 << 24  # bytes; a private copy is safe from later changes by the caller


def is_frame(X: Any) -> bool:
    """Whether X is a frame of any library."""
    return hasattr(X, "columns") and hasattr(X, "shape") and not isinstance(X, Genotypes)


def is_described(X: Any) -> bool:
    """Whether X is a patsy or formulaic matrix, which knows its terms."""
    return hasattr(X, "design_info") or hasattr(X, "model_spec")


def _array(X: Any) -> np.ndarray:
    try:
        values = tidy(X) if np.ma.isMaskedArray(X) else X
        values = values if isinstance(values, np.memmap) else np.asarray(values)
        values = values if values.dtype.kind in "iubf" else numbers(values, "X")
    except ValueError as error:
        raise (
            error if isinstance(error, DataError) else DataError(f"X is not a matrix: {error}")
        ) from None
    if values.ndim not in (1, 2):
        raise DataError(f"X must be a matrix, but has the shape {values.shape}.")
    if values.dtype == np.int8 and values.size and values.min() == MISSING:
        raise DataError(
            f"X holds {MISSING}, which is bed-reader's code for a missing genotype. Impute those, "
            "or open the file with read_plink."
        )
    return np.asanyarray(values[:, None] if values.ndim == 1 else values)


def stored(X: Any, used: Ints | None = None) -> Matrix:
    """Return the matrix of X, or of its columns ``used``. Only a small or sparse one is copied."""
    X = getattr(X, "__wrapped__", X)
    if isinstance(X, Genotypes):
        return X._matrix
    if isinstance(X, pd.DataFrame):
        kinds = set(X.dtypes.tolist())
        if kinds and all(isinstance(x, pd.SparseDtype) and x.fill_value == 0 for x in kinds):
            X = X.sparse.to_coo()
        elif len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in "iubf":
            X = X.to_numpy()
    if is_frame(X):
        table = Table(X, "X")
        return Dense(table.block(table.names if used is None else [table.names[k] for k in used]))
    if sparse.issparse(X):
        if X.ndim != 2 or X.dtype.kind not in "iubf":
            raise DataError(f"X must be a matrix of real numbers, not {X.ndim}-D of {X.dtype}.")
        return Sparse(X if used is None else sparse.csc_array(X)[:, used])
    values = _array(X) if used is None else _array(X)[:, used]
    small = 8 * values.size <= _WORTH_COPYING
    return Dense(np.array(values, dtype=np.float64, order="F") if small else values)


@dataclass(frozen=True)
class Given:
    """X without any column of ones that is named as the intercept.

    Attributes
    ----------
    names, terms, sizes
        The matrix's columns; term t has the next ``sizes[t]`` of them.
    width, used
        How many columns were given, and which are in the matrix if not all.
    named
        Whether the names are the caller's.
    """

    matrix: Matrix
    names: list[str]
    terms: list[str]
    sizes: Ints
    width: int
    used: Ints | None
    named: bool

    @classmethod
    def read(cls, X: Any) -> Given:
        """Read an array, a sparse matrix, a frame, genotypes, or a patsy or formulaic matrix."""
        matrix, named = stored(X), is_described(X) or hasattr(X, "columns")
        width = matrix.shape[1]
        if hasattr(X, "design_info"):
            names, slices = X.design_info.column_names, X.design_info.term_name_slices
            terms = {term: len(range(width)[own]) for term, own in slices.items()}
        elif hasattr(X, "model_spec"):
            names = list(X.model_spec.column_names)
            terms = {str(term): len(own) for term, own in X.model_spec.term_indices.items()}
        else:
            names = labels(X.columns) if named else [f"x{k}" for k in range(width)]
            terms = {}
        if named and len(set(names)) < width:
            repeated = Counter(names).most_common(1)[0][0]
            raise DataError(f"X has more than one column named {repeated!r}; rename them.")
        sizes = np.array([size for size in terms.values() if size] or np.ones(width), np.int64)
        found = cls(
            matrix, names, [t for t in terms if terms[t]] or names, sizes, width, None, named
        )
        return found._without_intercept(X) if named and INTERCEPT in names else found

    def _without_intercept(self, X: Any) -> Given:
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


def labels(index: Any) -> list[str]:
    """Return labels as text."""
    return list(map(str, index.tolist() if hasattr(index, "tolist") else index))


def matched(matrix: Matrix, X: Any, index: pd.Index, name: str) -> Matrix:
    """Return X's rows for the labels of ``name``: by label if X has any, else by position."""
    own, by_id = getattr(X, "index", None), isinstance(X, Genotypes)
    if isinstance(own, pd.Index):
        wanted = pd.Index(labels(index)) if by_id else index
        if by_id and isinstance(index, pd.RangeIndex) and index.name is None:
            raise DataError(
                f"Index {name} by sample ID, as with .set_index('IID'), so that its rows can be "
                "matched to the genotypes."
            )
        if own.equals(wanted):
            return matrix
        if own.is_unique and wanted.isin(own).all():
            # Default labels that the other side has more or fewer of are no labels at all.
            if by_id or len(own) == len(index) or not index.equals(pd.RangeIndex(len(index))):
                return matrix.take(own.get_indexer(wanted).astype(np.int64))
        elif by_id or not own.equals(pd.RangeIndex(len(own))):
            cause = (
                f"X lacks {listing(wanted[~wanted.isin(own)])}"
                if own.is_unique
                else "X repeats some"
            )
            raise DataError(f"The row labels of X do not match those of {name}: {cause}.")
    if len(matrix) != len(index):
        raise DataError(f"X has {len(matrix):,} rows, but {name} has {len(index):,}.")
    return matrix
