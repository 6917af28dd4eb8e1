"""A block of variants, centred among the people who are studied; a missing call is then zero."""

from __future__ import annotations

import numpy as np

from ...jit import entry_kernel
from ...storage.matrix import Floats, Ints, chunks
from .calls import Calls
from .genotype_files import MISSING
from .packed import BLOCK_SIZE

_CLASSES = 9  # dosages from 0 to 2 are rounded to the nearest quarter


def in_blocks(columns: Ints) -> list[Ints]:
    """Split variants into runs that are read at once."""
    return np.split(columns, range(BLOCK_SIZE, len(columns), BLOCK_SIZE))


@entry_kernel
def _tabulate_dosages(counts: np.ndarray, totals: Floats, sizes: Floats, squares: Floats) -> None:
    """Add up each dosage class's ``totals`` and ``sizes``, and each variant's ``squares``."""
    for v in range(len(counts)):
        for dosage in counts[v]:
            if dosage != MISSING:
                k = min(int(dosage * (_CLASSES - 1) / 2 + 0.5), _CLASSES - 1)
                totals[v, k] += dosage
                sizes[v, k] += 1.0
                squares[v] += np.float64(dosage) ** 2


@entry_kernel
def _centre(counts: np.ndarray, mean: Floats, out: np.ndarray) -> None:
    """Write the counts less their variant's mean to ``out``, with zero for a missing call."""
    for v in range(len(counts)):
        for i in range(counts.shape[1]):
            out[v, i] = counts[v, i] - mean[v] if counts[v, i] != MISSING else 0.0


class VariantBlock:
    """The centred genotypes of the variants in ``columns``, for the allele that the file counts.

    Attributes
    ----------
    called, mean, squares
        Each variant's number of calls, their mean, and their sum of squares about the mean.
    values, sizes
        By variant and genotype class: the centred genotype, and the number of people who have it.
        Hard calls have three classes. Dosages have nine, each represented by its mean.
    """

    def __init__(self, calls: Calls, columns: Ints) -> None:
        self._calls = calls
        self._columns = columns
        self._packed = calls.packed(columns) if calls.is_packed else None
        if self._packed:
            values = np.arange(3.0)
            self.sizes = self._packed.genotype_counts
            squares = self.sizes @ values**2
        else:
            values, self.sizes = np.zeros((2, len(columns), _CLASSES))
            squares = np.zeros(len(columns))
            for chunk in chunks(len(columns), len(calls)):
                _tabulate_dosages(
                    self._counts(chunk), values[chunk], self.sizes[chunk], squares[chunk]
                )
            values /= np.maximum(self.sizes, 1.0)
        self.called = self.sizes.sum(axis=1)
        self.mean = np.sum(self.sizes * values, axis=1) / np.maximum(self.called, 1.0)
        self.squares = np.maximum(squares - self.called * self.mean**2, 0.0)
        self.values = values - self.mean[:, None]

    def __len__(self) -> int:
        return len(self._columns)

    def _counts(self, variants: Ints | slice) -> np.ndarray:
        return np.ascontiguousarray(self._calls.counts(self._columns[variants]))

    def centred(self, variants: Ints | slice, dtype: type = np.float64) -> np.ndarray:
        """Return the centred genotypes of these variants of the block: (variants, people)."""
        counts = self._counts(variants)
        out: np.ndarray = np.empty(counts.shape, dtype)
        _centre(counts, self.mean[variants], out)
        return out

    def products(self, vectors: Floats) -> Floats:
        """Return each variant's inner product with each row of ``vectors``: (variants, vectors)."""
        if self._packed:
            sums = self._packed.products(vectors, self.mean)
            return sums - np.outer(self.mean, vectors.sum(axis=1))
        pieces = chunks(len(self), len(self._calls))
        return np.vstack([self.centred(chunk) @ vectors.T for chunk in pieces])

    def products_and_squares(self, linear: Floats, squared: Floats) -> tuple[Floats, Floats]:
        """Return the `products` with ``linear``, and the squared variants' with ``squared``."""
        if not self._packed:
            pieces = (self.centred(chunk) for chunk in chunks(len(self), len(self._calls)))
            sums = np.vstack([np.hstack([d @ linear.T, (d * d) @ squared.T]) for d in pieces])
            return sums[:, : len(linear)], sums[:, len(linear) :]
        mean = self.mean[:, None]
        sums = self._packed.products(np.vstack([linear, squared, squared]), self.mean, len(squared))
        of_linear, of_counts, of_squares = np.hsplit(
            sums, [len(linear), len(linear) + len(squared)]
        )
        return (
            of_linear - mean * linear.sum(axis=1),
            of_squares - 2.0 * mean * of_counts + mean**2 * squared.sum(axis=1),
        )

    def missing(self, variants: slice) -> tuple[Ints, Ints]:
        """Return where each variant's run begins, and the runs of the people who lack its call."""
        first = np.append(0, np.cumsum(len(self._calls) - self.called[variants])).astype(np.int64)
        if self._packed:
            return first, self._packed.missing(variants)
        indices = np.arange(len(self))[variants]
        pieces = (self._counts(indices[chunk]) for chunk in chunks(len(indices), len(self._calls)))
        return first, np.concatenate([np.nonzero(counts == MISSING)[1] for counts in pieces])

    def is_called(self, variants: Ints) -> np.ndarray:
        """Return a mask of the calls of some variants: (variants, people)."""
        return np.asarray(self._counts(variants) != MISSING)

    def rarer_homozygotes(self, variants: Ints) -> tuple[np.ndarray, np.ndarray]:
        """Return indicators of two copies of the rarer allele, and of a call, in single precision.

        A dosage counts as a homozygote as far as it exceeds one copy.
        """
        counts = self._counts(variants)
        is_called = counts != MISSING
        signs = np.where(self.mean[variants, None] > 1.0, -1, 1).astype(counts.dtype)
        homozygotes = np.maximum(signs * (counts - 1), 0) * is_called
        return homozygotes.astype(np.float32), is_called.astype(np.float32)

    def combined(self, weights: Floats) -> Floats:
        """Return a weighted sum of the variants for each column of ``weights``: (sums, people)."""
        if self._packed:
            sums = self._packed.combined(weights, self.mean)
            return np.asarray(sums - (self.mean @ weights)[:, None])
        pieces = chunks(len(self), len(self._calls))
        return np.asarray(sum(weights[chunk].T @ self.centred(chunk) for chunk in pieces))
