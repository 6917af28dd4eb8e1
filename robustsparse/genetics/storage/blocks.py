"""A block of variants, centred among the people who are studied; a missing call is then zero."""

from __future__ import annotations

import numpy as np

from ...jit import entry
from ...storage.matrix import Floats, Ints, chunks
from .calls import Calls
from .genotype_files import MISSING

_CLASSES = 9  # of dosages, a quarter wide


@entry
def _classes(counts: np.ndarray, values: Floats, sizes: Floats, squares: Floats) -> None:
    for v in range(len(counts)):
        for x in counts[v]:
            if x != MISSING:
                k = min(int(x * (_CLASSES - 1) / 2 + 0.5), _CLASSES - 1)
                values[v, k] += x
                sizes[v, k] += 1.0
                squares[v] += np.float64(x) ** 2


@entry
def _centre(counts: np.ndarray, mean: Floats, out: np.ndarray) -> None:
    for v in range(len(counts)):
        for i in range(counts.shape[1]):
            out[v, i] = counts[v, i] - mean[v] if counts[v, i] != MISSING else 0.0


class Block:
    """Some ``columns`` of genotypes, counted as the file counts them.

    Attributes
    ----------
    called, mean, squares
        Each variant's number of calls, their mean, and their sum of squares about it.
    values, sizes
        Its centred genotypes, or classes of dosages, and how many people have each.
    """

    def __init__(self, calls: Calls, columns: Ints) -> None:
        self._calls, self._columns = calls, columns
        self._packed = calls.packed(columns) if calls.is_packed else None
        if self._packed:
            values, self.sizes = np.arange(3.0), self._packed.sizes
            squares = self.sizes @ values**2
        else:
            (values, self.sizes), squares = (
                np.zeros((2, len(columns), _CLASSES)),
                np.zeros(len(columns)),
            )
            for some in chunks(len(columns), len(calls)):
                _classes(self._counts(some), values[some], self.sizes[some], squares[some])
            values /= np.maximum(self.sizes, 1.0)
        self.called = self.sizes.sum(axis=1)
        self.mean = np.sum(self.sizes * values, axis=1) / np.maximum(self.called, 1.0)
        self.squares = np.maximum(squares - self.called * self.mean**2, 0.0)
        self.values = values - self.mean[:, None]

    def __len__(self) -> int:
        return len(self._columns)

    def _counts(self, some: Ints | slice) -> np.ndarray:
        return np.ascontiguousarray(self._calls.counts(self._columns[some]))

    def centred(self, some: Ints | slice, dtype: type = np.float64) -> np.ndarray:
        """Return some of the variants, as rows."""
        counts = self._counts(some)
        out: np.ndarray = np.empty(counts.shape, dtype)
        _centre(counts, self.mean[some], out)
        return out

    def products(self, vectors: Floats) -> Floats:
        """Return those with each row of ``vectors``, by variant and vector."""
        if self._packed:
            sums = self._packed.products(vectors, self.mean)
            return sums - np.outer(self.mean, vectors.sum(axis=1))
        pieces = chunks(len(self), len(self._calls))
        return np.vstack([self.centred(some) @ vectors.T for some in pieces])

    def combined(self, weights: Floats) -> Floats:
        """Return the sum of the variants for each column of ``weights``, as rows."""
        if self._packed:
            sums = self._packed.combined(weights, self.mean)
            return np.asarray(sums - (self.mean @ weights)[:, None])
        pieces = chunks(len(self), len(self._calls))
        return np.asarray(sum(weights[some].T @ self.centred(some) for some in pieces))
