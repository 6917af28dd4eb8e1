"""Some rows of a design matrix. This is the only place where the solver reads X."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..storage.matrix import Matrix, chunks
from . import passes
from .kernels.records import Floats, Ints


class Sample:
    """The rows with positive weight, which is how folds share one X without copying it.

    Attributes
    ----------
    rows
        Their positions in X.
    y, weights
        Their responses, and their weights scaled to sum to 1.
    """

    def __init__(self, X: Matrix, y: Floats, weights: Floats) -> None:
        self.X = X
        self.rows: Ints = np.flatnonzero(weights > 0)
        self.y = y[self.rows]
        self.weights: Floats = weights[self.rows] / weights.sum()
        self._whole = len(self.rows) == len(X)

    def __len__(self) -> int:
        return len(self.rows)

    def _spread(self, values: Floats) -> Floats:
        """Lengthen each vector with zeros for the rows of X that are not in the sample."""
        if self._whole:
            return values
        spread = np.zeros((len(values), len(self.X)))
        for target, source in zip(spread, values, strict=True):
            target[self.rows] = source
        return spread

    @property
    def weights_of_all(self) -> Floats:
        """The weights of all the rows of X."""
        return np.asarray(self._spread(self.weights[None])[0])

    def products(self, vectors: Floats) -> Floats:
        """Return X'v for each row v of ``vectors``, as rows, in one pass over X."""
        return passes.products(self.X, self._spread(vectors))

    def moments(self) -> tuple[Floats, Floats]:
        """Return the weighted mean and variance of every column."""
        return self.X.moments(self.weights_of_all)

    def columns(self, columns: Ints) -> Floats:
        """Return a copy of some columns, one in each row."""
        return self.X.columns(columns, None if self._whole else self.rows)

    def design(self, columns: Ints) -> Floats:
        """Return `columns`, with ones where a negative number stands for an intercept."""
        out, slopes = np.ones((len(columns), len(self))), np.flatnonzero(columns >= 0)
        for chunk in self.chunks(len(slopes)):
            out[slopes[chunk]] = self.columns(columns[slopes[chunk]])
        return out

    def chunks(self, count: int, width: int = 1) -> Iterator[slice]:
        """Split ``count`` runs of ``width`` columns into slices that are cheap to copy."""
        return chunks(count, len(self), width)
