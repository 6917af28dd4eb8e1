"""The genotypes of a PLINK .bed file, which stay on disk.

Every pass over X decodes the file again. A table from each byte to its four genotypes does that
several times faster than a general reader.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import FileIO
from typing import Any

import numpy as np

from ..errors import DataError
from .dense import CACHED, Tile, Tiled
from .matrix import Bools, Floats, Ints, chunks

MISSING = -127  # as bed-reader writes it
_WORTH_A_SEEK = 1 << 13  # bytes between two variants that are wanted
_MAGIC = bytes([0x6C, 0x1B, 0x01])
_CODES = (np.arange(256)[:, None] >> np.array([0, 2, 4, 6])) & 3
_TABLE = np.array([2, MISSING, 1, 0], np.int8)[_CODES].view(np.uint32).ravel()


class Bed(Tiled):
    """Allele counts. A missing one is its variant's mean over all the samples in the file."""

    def __init__(self, path: str, samples: int, variants: int, chosen: Ints) -> None:
        self._path, self._stored, self._samples = path, (variants, -(-samples // 4)), samples
        with open(path, "rb") as file:
            if file.read(3) != _MAGIC:
                raise ValueError("it does not start as a .bed file in the order of variants does")
        if os.path.getsize(path) != 3 + variants * self._stored[1]:
            raise ValueError(
                f"its size is not that of {samples:,} samples and {variants:,} variants"
            )
        self._kept: Ints | None = None
        self._variants, self._flipped = chosen, np.zeros(len(chosen), dtype=bool)
        self.shape = samples, len(chosen)
        self._fill, self._missing = self.tally()

    @property
    def nbytes(self) -> int:
        return 3 * self._fill.nbytes

    @contextmanager
    def _opened(self) -> Iterator[FileIO]:
        """The file is read, not mapped: a map that shrinks would kill the process."""
        try:
            with FileIO(self._path) as file:
                if os.fstat(file.fileno()).st_size != 3 + self._stored[0] * self._stored[1]:
                    raise OSError("its size has changed since it was opened")
                yield file
        except OSError as error:
            raise DataError(f"Cannot read {self._path}: {error.strerror or error}.") from error

    def _packed(self, file: FileIO, variants: Ints) -> np.ndarray:
        """Return the bytes of some variants, read in one piece if they lie close together."""
        width, first = self._stored[1], int(variants.min(initial=self._stored[0]))
        span = max(int(variants.max(initial=-1)) + 1 - first, 0)
        is_close = (span - len(variants)) * width <= _WORTH_A_SEEK * len(variants)
        out = np.empty((span if is_close else len(variants), width), np.uint8)
        for start, piece in [(first, out)] if is_close else zip(variants, out, strict=True):
            file.seek(3 + int(start) * width)
            left = piece.reshape(-1).data
            while len(left):
                if not (count := file.readinto(left)):
                    raise OSError("it has shrunk since it was opened")
                left = left[count:]
        return out[variants - first] if is_close else out

    def _counts(self, file: FileIO, columns: Ints | slice, rows: Ints | None) -> np.ndarray:
        """By variant and sample, as the file has them. A variant that it lacks is all missing."""
        variants = self._variants[columns]
        packed = self._packed(file, np.maximum(variants, 0))
        counts = _TABLE.take(packed, mode="wrap").view(np.int8)
        counts[variants < 0] = MISSING
        return counts[:, : self._samples] if rows is None else counts.take(rows, axis=1)

    def _imputed(self, file: FileIO, columns: Ints | slice, rows: Ints | None) -> Floats:
        counts = self._counts(file, columns, rows)
        out = counts.astype(np.float64)
        if (flipped := self._flipped[columns]).any():
            out[flipped] = 2.0 - out[flipped]
        if self._missing[columns].any():
            places = np.flatnonzero(counts == MISSING)
            out.ravel()[places] = self._fill[columns][places // out.shape[1]]
        return out

    def tally(self) -> tuple[Floats, Floats]:
        """Return each variant's mean over the calls of these samples, and its share of no calls."""
        means, missing = np.zeros((2, self.shape[1]))
        with self._opened() as file:
            for across in chunks(self.shape[1], self._samples):
                counts = self._counts(file, across, self._kept)
                absent = np.count_nonzero(counts == MISSING, axis=1)
                total = counts.sum(axis=1, dtype=np.int64) - MISSING * absent
                means[across] = total / np.maximum(len(self) - absent, 1)
                missing[across] = absent / max(len(self), 1)
        return np.where(self._flipped, 2.0 - means, means), missing

    def _tiles(self) -> Iterator[Tile]:
        width = 2 * CACHED // max(len(self), 1) + 1
        with self._opened() as file:
            for left in range(0, self.shape[1], width):
                across = slice(left, left + width)
                yield slice(None), across, self._imputed(file, across, self._kept).T

    def columns(self, columns: Ints, rows: Ints | None = None) -> Floats:
        if self._kept is not None:
            rows = self._kept if rows is None else self._kept[rows]
        with self._opened() as file:
            return self._imputed(file, columns, rows)

    def _changed(self, **attributes: Any) -> Bed:
        other = copy.copy(self)
        vars(other).pop("first_probe", None)
        vars(other).update(attributes)
        return other

    def take(self, rows: Ints) -> Bed:
        kept = rows if self._kept is None else self._kept[rows]
        return self._changed(_kept=kept, shape=(len(rows), self.shape[1]))

    def select(self, columns: Ints, flipped: Bools) -> Bed:
        """Return these variants, counting the other allele of those that are ``flipped``."""
        return self._changed(
            _variants=self._variants[columns],
            _flipped=self._flipped[columns] ^ flipped,
            _fill=np.where(flipped, 2.0 - self._fill[columns], self._fill[columns]),
            _missing=self._missing[columns],
            shape=(len(self), len(columns)),
        )

    def filled(self, fill: Floats, constants: Floats) -> Bed:
        """Return it with other values for missing calls; and for all, the ``constants`` not NaN."""
        known = np.isnan(constants)
        return self._changed(
            _variants=np.where(known, self._variants, -1),
            _fill=np.where(known, fill, constants),
            _missing=np.where(known, self._missing, 1.0),
        )

    @property
    def of_file(self) -> tuple[Floats, Floats]:
        """The `tally` of all the samples in the file."""
        return self._fill, self._missing
