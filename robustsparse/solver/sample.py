"""Some rows of a design matrix. This is the only place where the solver reads X."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .kernels.records import Floats, Ints

_CACHED = 1 << 15  # elements in a piece that should stay in the processor's cache
_CHUNK = 1 << 19  # elements in a temporary copy


class Sample:
    """The rows with positive weight, which is how folds share one X without copying it.

    Attributes
    ----------
    rows
        Their positions in X.
    y, weights
        Their responses, and their weights scaled to sum to 1.
    """

    def __init__(self, X: Floats, y: Floats, weights: Floats) -> None:
        self._X = X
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
        spread = np.zeros((len(values), len(self._X)))
        for target, source in zip(spread, values, strict=True):
            target[self.rows] = source
        return spread

    def products(self, vectors: Floats) -> Floats:
        """Return X'v for each row v of ``vectors``, as rows, in one pass over X."""
        return self._spread(vectors) @ self._X

    def moments(self) -> tuple[Floats, Floats]:
        """Return the weighted mean and variance of every column."""
        X, weights = self._X, self._spread(self.weights[None])[0]
        mean, variance = weights @ X, np.zeros(X.shape[1])
        n, p = X.shape
        if X.flags.f_contiguous:
            height, width = n, _CACHED // n + 1
        else:
            width = min(p, _CACHED // 8)
            height = _CACHED // width + 1
        for left in range(0, p, width):
            across = slice(left, left + width)
            for top in range(0, n, height):
                piece = X[top : top + height, across] - mean[across]
                piece *= piece
                variance[across] += weights[top : top + height] @ piece
        return mean, variance

    def columns(self, columns: Ints) -> Floats:
        """Return a copy of some columns, one in each row."""
        X = self._X
        if not X.flags.c_contiguous and (self._whole or len(X) < _CACHED):
            return X.T[columns] if self._whole else X.T[columns].take(self.rows, axis=1)
        out = np.empty((len(columns), len(self)))
        if not X.flags.c_contiguous:
            for column, target in zip(columns, out, strict=True):
                X[:, column].take(self.rows, out=target, mode="clip")  # "raise" would buffer
            return out
        height = _CACHED // max(len(columns), 1) + 8
        for top in range(0, len(self), height):
            down = slice(top, top + height)
            rows = self.rows[down]
            piece = X[rows[0] : rows[-1] + 1].take(columns, axis=1)
            out[:, down] = (piece if self._whole else piece[rows - rows[0]]).T
        return out

    def chunks(self, count: int, width: int = 1) -> Iterator[slice]:
        """Split ``count`` runs of ``width`` columns into slices that are cheap to copy."""
        step = max(_CHUNK // (len(self) * width), 16 // width, 1)
        return (slice(start, start + step) for start in range(0, count, step))
