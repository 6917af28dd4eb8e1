"""Reading some variants of a PLINK .bed or .pgen file, as counts of one allele."""

from __future__ import annotations

import os
import struct
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from io import FileIO
from types import MappingProxyType
from typing import Any

import numpy as np

from ...errors import DataError, import_optional
from ...storage.matrix import Ints

MISSING = -127  # the count that marks a missing call, as in the package bed-reader
_WORTH_A_SEEK = 1 << 13  # bytes; a smaller mean gap between wanted variants is read, not skipped
_MAGIC = bytes([0x6C, 0x1B, 0x01])  # the start of a variant-major .bed file
# For each of the 256 bytes: its four two-bit codes, and the allele counts that they stand for.
_CODES = (np.arange(256)[:, None] >> np.array([0, 2, 4, 6])) & 3
BYTE_COUNTS = np.array([2, MISSING, 1, 0], np.int8)[_CODES]
_DECODING_TABLE = BYTE_COUNTS.view(np.uint32).ravel()  # four counts in each entry
# A .pgen file starts with two magic bytes, its mode, and its numbers of variants and of samples.
_PGEN_HEADER = struct.Struct("<2sBII")

# Replaced after every fork. An open reader then shares its file offset with the other process,
# and even closing it there can move that offset, so both processes open new readers.
_fork_token = object()


def _note_fork() -> None:
    """Make every open .pgen reader of this process stale."""
    global _fork_token
    _fork_token = object()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_parent=_note_fork, after_in_child=_note_fork)


class _File:
    """A genotype file at ``path``, with its numbers of ``samples`` and ``variants``.

    ``shared_ids`` maps the name of each variant that shares its ID with another to that ID.
    """

    shared_ids: Mapping[str, str] = MappingProxyType({})

    def __init__(self, path: str, samples: int, variants: int) -> None:
        self.path = path
        self.samples = samples
        self.variants = variants
        self._size = os.path.getsize(path)

    def stamp(self) -> tuple[int, ...]:
        """Return the file's inode and times, which change when it is written or replaced."""
        with self._unchanged():
            status = os.stat(self.path)
        return status.st_ino, status.st_mtime_ns, status.st_ctime_ns

    @contextmanager
    def _unchanged(self) -> Iterator[None]:
        """Raise a `DataError` if the file's size has changed, or if reading it fails."""
        try:
            if os.path.getsize(self.path) != self._size:
                raise OSError("its size has changed since it was opened")
            yield
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise DataError(f"Cannot read {self.path}: {cause}.") from error


class BedFile(_File):
    """A .bed file. It is not memory-mapped, since a mapped file that shrinks kills the process."""

    def __init__(self, path: str, samples: int, variants: int) -> None:
        super().__init__(path, samples, variants)
        self._width = -(-samples // 4)  # bytes for each variant
        with open(path, "rb") as file:
            if file.read(3) != _MAGIC:
                raise ValueError("it does not start as a .bed file in the order of variants does")
        if self._size != 3 + variants * self._width:
            raise ValueError(
                f"its size is not that of {samples:,} samples and {variants:,} variants"
            )

    def packed(self, variants: Ints) -> np.ndarray:
        """Return the file's bytes for these variants, a row for each.

        Variants that lie close together are read in one piece.
        """
        width = self._width
        first = int(variants.min(initial=self.variants))
        span = max(int(variants.max(initial=-1)) + 1 - first, 0)
        is_close = (span - len(variants)) * width <= _WORTH_A_SEEK * len(variants)
        out = np.empty((span if is_close else len(variants), width), np.uint8)
        pieces = [(first, out)] if is_close else zip(variants, out, strict=True)
        with self._unchanged(), FileIO(self.path) as file:
            for start, piece in pieces:
                file.seek(len(_MAGIC) + int(start) * width)
                unfilled = piece.reshape(-1).data
                while len(unfilled):
                    n_read = file.readinto(unfilled)
                    if not n_read:
                        raise OSError("it has shrunk since it was opened")
                    unfilled = unfilled[n_read:]
        is_as_asked = not is_close or np.array_equal(variants, np.arange(first, first + span))
        return out if is_as_asked else out[variants - first]

    def counts(self, variants: Ints) -> np.ndarray:
        """Return allele counts by variant and sample, as int8 with `MISSING` for no call."""
        decoded = _DECODING_TABLE.take(self.packed(variants), mode="wrap")
        return decoded.view(np.int8)[:, : self.samples]


class PgenFile(_File):
    """A .pgen file of alternate-allele dosages. Each thread and process has its own reader.

    ``allele_counts`` has each variant's number of alleles, if any has more than two. Such variants
    can be skipped, but not read.
    """

    _allele_offsets: np.ndarray | None = None

    def __init__(
        self, path: str, samples: int, variants: int, allele_counts: Ints | None = None
    ) -> None:
        super().__init__(path, samples, variants)
        if allele_counts is not None:
            self._allele_offsets = np.append(0, np.cumsum(allele_counts)).astype(np.uintp)
        self._local = threading.local()
        self._check_header()
        self.counts(np.array([variants - 1]))  # fails if the file was cut short

    def _check_header(self) -> None:
        """Raise a ValueError unless the file starts as a .pgen file of this shape does."""
        with open(self.path, "rb") as file:
            header = file.read(_PGEN_HEADER.size)
        if header.startswith(_MAGIC):  # a .bed file is a valid .pgen file, and has no such numbers
            return
        if len(header) < _PGEN_HEADER.size or not header.startswith(_MAGIC[:2]):
            raise ValueError("it does not start as a .pgen file does")
        *_, variants, samples = _PGEN_HEADER.unpack(header)
        if (samples, variants) != (self.samples, self.variants):
            raise ValueError(
                f"it holds {samples:,} samples and {variants:,} variants, but they list "
                f"{self.samples:,} and {self.variants:,}"
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def _reader(self) -> Any:
        """Return this thread's reader, which is opened on first use and again after a fork."""
        if getattr(self._local, "token", None) is not _fork_token:
            self._local.reader = import_optional("pgenlib", "pgen").PgenReader(
                os.fsencode(self.path),
                self.samples,
                self.variants,
                allele_idx_offsets=self._allele_offsets,
            )
            self._local.token = _fork_token
        return self._local.reader

    def counts(self, variants: Ints) -> np.ndarray:
        """Return dosages by variant and sample, in single precision, which holds them exactly."""
        out = np.empty((len(variants), self.samples), np.float32)
        with self._unchanged():
            try:
                if len(variants):
                    self._reader().read_dosages_list(variants.astype(np.uint32), out)
            except RuntimeError as error:
                self._local.token = None  # the reader's state is now unknown
                raise OSError(
                    "it is damaged or cut short, or is not the file that its .pvar describes. "
                    "Copy it again, or check it with plink2 --validate"
                ) from error
        out[out < 0] = MISSING
        return out


def _unopened(path: str, samples: int, variants: int, size: int) -> PgenFile:
    """Rebuild a `PgenFile` from the pickle of an earlier version, which names this function."""
    file = PgenFile.__new__(PgenFile)
    file.__setstate__({"path": path, "samples": samples, "variants": variants, "_size": size})
    return file


GenotypeFile = BedFile | PgenFile


def shared_ids(files: Iterable[GenotypeFile]) -> dict[str, str]:
    """Return the ID in its file of each variant that was renamed because another has that ID."""
    return {name: in_file for file in files for name, in_file in file.shared_ids.items()}
