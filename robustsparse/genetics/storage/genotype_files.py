"""Reading some variants of a PLINK .bed or .pgen file, as counts of one allele."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from io import FileIO
from typing import Any

import numpy as np

from ...errors import DataError, optional
from ...storage.matrix import Ints

MISSING = -127  # as bed-reader writes it
_WORTH_A_SEEK = 1 << 13  # bytes between two variants that are wanted
_MAGIC = bytes([0x6C, 0x1B, 0x01])
_CODES = (np.arange(256)[:, None] >> np.array([0, 2, 4, 6])) & 3
BYTE_COUNTS = np.array([2, MISSING, 1, 0], np.int8)[_CODES]  # of the four samples in each byte
_TABLE = BYTE_COUNTS.view(np.uint32).ravel()


class _File:
    def __init__(self, path: str, samples: int, variants: int) -> None:
        self.path, self.samples, self.variants = path, samples, variants
        self._size = os.path.getsize(path)

    def stamp(self) -> tuple[int, ...]:
        """Return what any writing or replacing of the file changes."""
        with self._unchanged():
            found = os.stat(self.path)
        return found.st_ino, found.st_mtime_ns, found.st_ctime_ns

    @contextmanager
    def _unchanged(self) -> Iterator[None]:
        try:
            if os.path.getsize(self.path) != self._size:
                raise OSError("its size has changed since it was opened")
            yield
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise DataError(f"Cannot read {self.path}: {cause}.") from error


class BedFile(_File):
    """It is read, not mapped: a map that shrinks would kill the process."""

    def __init__(self, path: str, samples: int, variants: int) -> None:
        super().__init__(path, samples, variants)
        self._width = -(-samples // 4)
        with open(path, "rb") as file:
            if file.read(3) != _MAGIC:
                raise ValueError("it does not start as a .bed file in the order of variants does")
        if self._size != 3 + variants * self._width:
            raise ValueError(
                f"its size is not that of {samples:,} samples and {variants:,} variants"
            )

    def packed(self, variants: Ints) -> np.ndarray:
        """Return the bytes of some variants, read in one piece if they lie close together."""
        width, first = self._width, int(variants.min(initial=self.variants))
        span = max(int(variants.max(initial=-1)) + 1 - first, 0)
        is_close = (span - len(variants)) * width <= _WORTH_A_SEEK * len(variants)
        out = np.empty((span if is_close else len(variants), width), np.uint8)
        with self._unchanged(), FileIO(self.path) as file:
            for start, piece in [(first, out)] if is_close else zip(variants, out, strict=True):
                file.seek(3 + int(start) * width)
                left = piece.reshape(-1).data
                while len(left):
                    if not (count := file.readinto(left)):
                        raise OSError("it has shrunk since it was opened")
                    left = left[count:]
        is_run = not is_close or np.array_equal(variants, np.arange(first, first + span))
        return out if is_run else out[variants - first]

    def counts(self, variants: Ints) -> np.ndarray:
        """Return them by variant and sample. A table of bytes is faster than a general reader."""
        return _TABLE.take(self.packed(variants), mode="wrap").view(np.int8)[:, : self.samples]


class PgenFile(_File):
    """Dosages of the alternate allele, through pgenlib. Each thread has a reader of its own."""

    def __init__(self, path: str, samples: int, variants: int) -> None:
        super().__init__(path, samples, variants)
        self._local = threading.local()
        try:
            self._reader()
        except RuntimeError as error:
            raise ValueError(str(error).strip()) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _unopened, (self.path, self.samples, self.variants, self._size)

    def _reader(self) -> Any:
        if not hasattr(self._local, "reader"):
            reader = optional("pgenlib", "pgen").PgenReader
            self._local.reader = reader(os.fsencode(self.path), self.samples, self.variants)
        return self._local.reader

    def counts(self, variants: Ints) -> np.ndarray:
        """Return them by variant and sample. Single precision holds PLINK's dosages exactly."""
        out = np.empty((len(variants), self.samples), np.float32)
        with self._unchanged():
            if len(variants):
                self._reader().read_dosages_list(variants.astype(np.uint32), out)
        out[out < 0] = MISSING
        return out


def _unopened(path: str, samples: int, variants: int, size: int) -> PgenFile:
    file = PgenFile.__new__(PgenFile)
    vars(file).update(
        path=path, samples=samples, variants=variants, _size=size, _local=threading.local()
    )
    return file


GenotypeFile = BedFile | PgenFile
