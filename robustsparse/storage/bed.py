"""The genotypes of a PLINK .bed file, which stay on disk."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from .dense import CACHED, Tile, Tiled
from .matrix import Bools, Floats, Ints

MISSING = -127  # bed-reader's code
_AT_ONCE = 1 << 23  # genotypes in one read


class Bed(Tiled):
    """Allele counts. A missing one is its variant's mean over all the samples in the file.

    Attributes
    ----------
    means, missing
        By variant: that mean, and the share of the samples that it stands in for.
    """

    def __init__(self, reader: Any) -> None:
        self._reader, self._kept, self.shape = reader, np.arange(reader.iid_count), reader.shape
        self._variants, self._flipped = np.arange(self.shape[1]), np.zeros(self.shape[1], bool)
        self.means, self.missing = np.zeros((2, self.shape[1]))
        for across, counts in self._reads():
            absent = np.count_nonzero(counts == MISSING, axis=0)
            total = counts.sum(axis=0, dtype=np.int64) - MISSING * absent
            self.means[across] = total / np.maximum(len(self) - absent, 1)
            self.missing[across] = absent / len(self)

    @property
    def nbytes(self) -> int:
        return 2 * self.means.nbytes

    def _read(self, rows: Ints, columns: Ints) -> np.ndarray:
        counts = np.asarray(
            self._reader.read((rows, self._variants[columns]), "int8", num_threads=1)
        )
        if (flipped := self._flipped[columns]).any():
            np.subtract(2, counts, out=counts, where=flipped & (counts != MISSING))
        return counts

    def _reads(self) -> Iterator[tuple[slice, np.ndarray]]:
        step = _AT_ONCE // max(len(self), 1) + 1
        for left in range(0, self.shape[1], step):
            stop = min(left + step, self.shape[1])
            yield slice(left, stop), self._read(self._kept, np.arange(left, stop))

    def _imputed(self, counts: np.ndarray, columns: Ints | slice) -> Floats:
        out = counts.astype(np.float64)
        if self.missing[columns].any():
            np.copyto(out, self.means[columns], where=counts == MISSING)
        return out

    def _tiles(self) -> Iterator[Tile]:
        width = CACHED // max(len(self), 1) + 1
        for whole, counts in self._reads():
            for left in range(0, counts.shape[1], width):
                across = slice(whole.start + left, min(whole.start + left + width, whole.stop))
                yield slice(None), across, self._imputed(counts[:, left : left + width], across)

    def columns(self, columns: Ints, rows: Ints | None = None) -> Floats:
        counts = self._read(self._kept if rows is None else self._kept[rows], columns)
        return np.ascontiguousarray(self._imputed(counts, columns).T)

    def take(self, rows: Ints) -> Bed:
        other = copy.copy(self)
        vars(other).pop("first_probe", None)
        other._kept, other.shape = self._kept[rows], (len(rows), self.shape[1])
        return other

    def select(self, columns: Ints, flipped: Bools) -> Bed:
        """Return these variants, counting the other allele of those that are ``flipped``."""
        other = copy.copy(self)
        vars(other).pop("first_probe", None)
        other._variants, other._flipped = self._variants[columns], self._flipped[columns] ^ flipped
        other.means = np.where(flipped, 2.0 - self.means[columns], self.means[columns])
        other.missing, other.shape = self.missing[columns], (len(self), len(columns))
        return other
