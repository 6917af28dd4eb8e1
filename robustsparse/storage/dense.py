"""Arrays of any real type, in memory or mapped from a file."""

from __future__ import annotations

import mmap
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import DataError
from .matrix import Floats, Ints, Matrix, chunks

CACHED = 1 << 16  # elements in a tile that should stay in the processor's cache
_RUN = 1 << 11  # of them side by side in memory, for the prefetcher
_FEW = 6  # vectors go one by one, since a matrix product would first repack the tile

Tile = tuple[slice, slice, np.ndarray]


def readable(values: np.ndarray) -> np.ndarray:
    """Return a plain array. To read a map whose file has shrunk would kill the process."""
    if isinstance(values, np.memmap) and (mapped := getattr(values, "_mmap", None)) is not None:
        start = values.offset - values.offset % mmap.ALLOCATIONGRANULARITY
        if mapped.size() < start + len(mapped):
            raise DataError(f"Cannot read {values.filename}: it has shrunk since it was mapped.")
    return np.asarray(values)


class Tiled(Matrix):
    """A matrix that is converted to float64 one tile at a time."""

    @abstractmethod
    def _tiles(self) -> Iterator[Tile]:
        """Yield each tile's rows, its columns, and its values, which must not be written to."""

    def products(self, vectors: Floats) -> Floats:
        out = np.zeros((len(vectors), self.shape[1]))
        for down, across, tile in self._tiles():
            tile = tile.astype(np.float64, copy=False)
            for some in range(len(vectors)) if len(vectors) <= _FEW else [slice(None)]:
                out[some, across] += vectors[some, down] @ tile
        return out

    def _powers(self, weights: Floats) -> Floats:
        """Return the weighted sums of the columns, and of their squares."""
        sums = np.zeros((2, self.shape[1]))
        for down, across, tile in self._tiles():
            tile = tile.astype(np.float64, copy=False)
            sums[0, across] += weights[down] @ tile
            sums[1, across] += weights[down] @ np.square(tile)
        return sums

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        # One pass serves the columns that are near zero. The others would lose digits by it.
        mean, squares = self._powers(weights)
        variance = squares - mean**2
        far = np.flatnonzero(variance < 1e-3 * squares)
        for columns_far in (far[chunk] for chunk in chunks(len(far), len(self))):
            columns = self.columns(columns_far)
            columns -= mean[columns_far, None]
            rest = columns @ weights
            mean[columns_far] += rest
            variance[columns_far] = np.maximum(np.square(columns) @ weights - rest**2, 0.0)
        return mean, variance


class Dense(Tiled):
    """An array, or only the rows ``kept`` of one."""

    def __init__(self, values: np.ndarray, kept: Ints | None = None) -> None:
        self._values, self._kept = values, kept
        self.shape = len(values if kept is None else kept), values.shape[1]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Dask delivers arrays at odd addresses, where products are slower and round differently.
        vars(self).update(state, _values=np.require(state["_values"], requirements="A"))

    @property
    def nbytes(self) -> int:
        return self._values.nbytes

    @property
    def _by_column(self) -> bool:
        return abs(self._values.strides[0]) < abs(self._values.strides[1])

    @property
    def _is_native(self) -> bool:
        values = self._values
        usable = values.flags.forc and values.flags.aligned  # else NumPy copies it for each product
        return self._kept is None and values.dtype == np.float64 and usable

    def _tiles(self) -> Iterator[Tile]:
        values, (n, p) = readable(self._values), self.shape
        run = max(min(n if self._by_column else p, _RUN), 1)
        height, width = (run, CACHED // run) if self._by_column else (CACHED // run, run)
        for left in range(0, p, width):
            across = slice(left, left + width)
            for top in range(0, n, height):
                down = slice(top, top + height)
                yield down, across, values[down if self._kept is None else self._kept[down], across]

    def products(self, vectors: Floats) -> Floats:
        if self._is_native and not 1 < len(vectors) <= _FEW:
            return vectors @ readable(self._values)
        return super().products(vectors)

    def columns(self, columns: Ints, rows: Ints | None = None) -> Floats:
        values = readable(self._values)
        if self._kept is not None:
            rows = self._kept if rows is None else self._kept[rows]
        n = len(values if rows is None else rows)
        if self._by_column and rows is None:
            return values.T[columns].astype(np.float64, copy=False)
        out = np.empty((len(columns), n))
        if self._by_column and rows is not None:
            step = CACHED // len(values) + 1
            for left in range(0, len(columns), step):
                out[left : left + step] = values.T[columns[left : left + step]].take(rows, axis=1)
            return out
        height, whole = CACHED // max(len(columns), 1) + 8, values.flags.c_contiguous
        for top in range(0, n, height):
            down = slice(top, top + height)
            taken = np.arange(top, min(top + height, n)) if rows is None else rows[down]
            low, high = taken.min(), taken.max() + 1
            if whole and high - low <= 4 * height:  # far faster than indexing in two dimensions
                piece = values[low:high].take(columns, axis=1)
                out[:, down] = (piece if rows is None else piece[taken - low]).T
            else:
                out[:, down] = values[taken, columns[:, None]]
        return out

    def take(self, rows: Ints) -> Matrix:
        if self._is_native and not isinstance(self._values, np.memmap):
            return Dense(self._values[rows])
        return Dense(self._values, rows if self._kept is None else self._kept[rows])
