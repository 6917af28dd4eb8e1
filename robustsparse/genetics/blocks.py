"""A block of variants, centred among the people who are studied; a missing call is then zero."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..solver.kernels.jit import entry
from ..solver.kernels.records import Floats, Ints
from ..storage.calls import Calls
from ..storage.genotype_files import MISSING
from ..storage.matrix import chunks
from . import packed

SIZE = 2048  # variants, which share the kernel's tables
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
        self._calls, self._columns, self._is_packed = calls, columns, calls.is_packed
        if self._is_packed:
            self._words, self._mask = (
                x.view(np.int64) for x in (calls.words(columns), calls.mask())
            )
            values, self.sizes = np.arange(3.0), np.empty((len(columns), 3))
            packed.count_genotypes(self._words, self._mask, self.sizes)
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
        _centre(counts, self.mean[some], out := np.empty(counts.shape, dtype))
        return out

    @cached_property
    def _tables(self) -> Floats:
        return packed.panel(8 * 256)

    @cached_property
    def _has_gaps(self) -> bool:
        return bool(self.called.min() < len(self._calls))

    def products(self, vectors: Floats) -> Floats:
        """Return those with each row of ``vectors``, by variant and vector."""
        if not self._is_packed:
            pieces = chunks(len(self), len(self._calls))
            return np.vstack([self.centred(some) @ vectors.T for some in pieces])
        found = []
        for some in np.split(vectors, range(packed.PANEL, len(vectors), packed.PANEL)):
            people, sums, gaps = map(packed.panel, (32 * len(self._mask), len(self), len(self)))
            people[self._calls.rows, : len(some)] = some.T
            packed.gather(self._words, people, self._tables, sums)
            if self._has_gaps:
                packed.missing_calls(self._words, self._mask, people, gaps, True)
            over_calls = some.sum(axis=1) - gaps[:, : len(some)]
            found.append(sums[:, : len(some)] - self.mean[:, None] * over_calls)
        return np.hstack(found)

    def combined(self, weights: Floats) -> Floats:
        """Return the sum of the variants for each column of ``weights``, as rows."""
        if not self._is_packed:
            pieces = chunks(len(self), len(self._calls))
            return np.asarray(sum(weights[some].T @ self.centred(some) for some in pieces))
        found = []
        for some in np.split(weights, range(packed.PANEL, weights.shape[1], packed.PANEL), axis=1):
            people, variants = packed.panel(32 * len(self._mask)), packed.panel(len(self))
            variants[:, : some.shape[1]] = some
            packed.scatter(self._words, people, self._tables, variants)
            variants *= self.mean[:, None]
            if self._has_gaps:
                packed.missing_calls(self._words, self._mask, people, variants, False)
            found.append((people[self._calls.rows] - variants.sum(axis=0)).T[: some.shape[1]])
        return np.vstack(found)
