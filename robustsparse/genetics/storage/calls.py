"""Genotypes that stay on disk, in one file or several. Every pass over X reads them again."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ...storage.dense import TILE_ELEMENTS, Tile, Tiled
from ...storage.matrix import Bools, Floats, Ints, chunks
from .genotype_files import MISSING, BedFile, GenotypeFile
from .packed import BLOCK_SIZE, PackedVariants


class Calls(Tiled):
    """The matrix of allele counts, with a row for each sample and a column for each variant.

    A missing call counts as its variant's mean over all the samples in the file. The variants are
    numbered through all the ``files``, which hold the same samples; ``chosen`` has the numbers of
    the columns.
    """

    def __init__(self, files: Sequence[GenotypeFile], chosen: Ints) -> None:
        self._files = files
        self._first_variant = np.cumsum([0, *(file.variants for file in files)])
        self._sample_subset: Ints | None = None  # None stands for all the file's samples
        self._probed: tuple[list[tuple[int, ...]], Floats] | None = None
        self._variants = chosen  # -1 for a variant that the files lack
        self._flipped = np.zeros(len(chosen), dtype=bool)  # where the other allele is counted
        self.shape = files[0].samples, len(chosen)
        self._fill, self._missing = self.means_and_missing_rates()

    @property
    def nbytes(self) -> int:
        return 3 * self._fill.nbytes

    @property
    def rows(self) -> Ints:
        """The place of each row among the file's samples."""
        return np.arange(len(self)) if self._sample_subset is None else self._sample_subset

    @property
    def is_packed(self) -> bool:
        """Whether the packed kernels apply: .bed files, and nothing flipped, absent or repeated."""
        is_plain = not self._flipped.any() and self._variants.min(initial=0) >= 0
        is_once = (
            self._sample_subset is None or np.bincount(self._sample_subset).max(initial=0) <= 1
        )
        is_bed = all(isinstance(file, BedFile) for file in self._files)
        return bool(is_plain and is_once and is_bed)

    def _read(self, variants: Ints, read: Callable[[Any, Ints], np.ndarray]) -> np.ndarray:
        """Call ``read`` on each file for its variants; return the rows in the order asked for."""
        if len(self._files) == 1 or not len(variants):
            return read(self._files[0], variants)
        owner = np.searchsorted(self._first_variant, variants, side="right") - 1
        parts = [
            read(self._files[k], variants[owner == k] - self._first_variant[k])
            for k in np.unique(owner)
        ]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts)[np.argsort(np.argsort(owner, kind="stable"))]

    def packed(self, columns: Ints | slice) -> PackedVariants:
        """Return these columns in the file's two-bit codes. `is_packed` must be true."""
        bits = np.zeros((self._files[0].samples, 2), np.uint8)
        bits[self.rows, 0] = 1
        mask = _as_words(np.packbits(bits, bitorder="little")[None])[0]
        words = _as_words(self._read(self._variants[columns], BedFile.packed))
        return PackedVariants(words, mask, self.rows)

    def _blocks(self) -> Iterator[tuple[PackedVariants, slice]]:
        """Yield each block of packed variants, with its slice of the columns."""
        for first in range(0, max(self.shape[1], 1), BLOCK_SIZE):
            columns = slice(first, first + BLOCK_SIZE)
            yield self.packed(columns), columns

    def products(self, vectors: Floats) -> Floats:
        if not self.is_packed or not len(vectors):
            return super().products(vectors)
        return np.hstack([block.products(vectors, self._fill[k]).T for block, k in self._blocks()])

    def centred_sum(self, weights: Floats, center: Floats) -> Floats:
        if not self.is_packed:
            return super().centred_sum(weights, center)
        sums = (block.combined(weights[k, None], self._fill[k])[0] for block, k in self._blocks())
        return np.asarray(sum(sums)) - float(weights @ center)

    def column_checksums(self) -> Floats:
        """Return a checksum for each column, reading the files again only if they changed."""
        stamps = [file.stamp() for file in self._files]
        if self._probed is None or self._probed[0] != stamps:
            self._probed = stamps, super().column_checksums()
        return self._probed[1]

    def checksum(self, columns: Ints) -> int:
        """Return an exact checksum of a block's genotypes, and of which samples the rows are."""
        if self.is_packed:
            of_genotypes = self.packed(columns).checksum()
        else:
            of_genotypes = 0
            for chunk in chunks(len(columns), len(self)):
                of_genotypes = zlib.crc32(self.counts(columns[chunk]).tobytes(), of_genotypes)
        return zlib.crc32(self.rows.astype("<i8").tobytes(), of_genotypes)

    def _power_sums(self, weights: Floats) -> Floats:
        if not self.is_packed:
            return super()._power_sums(weights)
        return np.hstack([block.powers(weights, self._fill[k]).T for block, k in self._blocks()])

    def counts(self, columns: Ints | slice, rows: Ints | None = None) -> np.ndarray:
        """Return the raw counts by variant and row, neither flipped nor imputed.

        A variant that the files lack is all `MISSING`.
        """
        variants = self._variants[columns]
        counts = self._read(np.maximum(variants, 0), lambda file, chosen: file.counts(chosen))
        counts[variants < 0] = MISSING
        if self._sample_subset is not None:
            rows = self._sample_subset if rows is None else self._sample_subset[rows]
        return counts if rows is None else counts.take(rows, axis=1)

    def columns(self, columns: Ints | slice, rows: Ints | None = None) -> Floats:
        counts = self.counts(columns, rows)
        out = counts.astype(np.float64, order="C")
        flipped = self._flipped[columns]
        if flipped.any():
            out[flipped] = 2.0 - out[flipped]
        if self._missing[columns].any():
            places = np.flatnonzero(counts == MISSING)
            out.ravel()[places] = self._fill[columns][places // out.shape[1]]
        return out

    def means_and_missing_rates(self) -> tuple[Floats, Floats]:
        """Return each variant's mean count and its missing rate, among these samples."""
        total, n_missing = np.zeros((2, self.shape[1]))
        if self.is_packed:
            for across in chunks(self.shape[1], self._files[0].samples // 16):
                genotype_counts = self.packed(across).genotype_counts
                n_missing[across] = len(self) - genotype_counts.sum(axis=1)
                total[across] = genotype_counts @ [0, 1, 2]
        else:
            for across in chunks(self.shape[1], self._files[0].samples):
                counts = self.counts(across)
                n_missing[across] = np.count_nonzero(counts == MISSING, axis=1)
                total[across] = counts.sum(axis=1, dtype=np.float64) - MISSING * n_missing[across]
        means = total / np.maximum(len(self) - n_missing, 1)
        return np.where(self._flipped, 2.0 - means, means), n_missing / max(len(self), 1)

    def _tiles(self) -> Iterator[Tile]:
        width = 2 * TILE_ELEMENTS // max(len(self), 1) + 1
        for left in range(0, self.shape[1], width):
            across = slice(left, left + width)
            yield slice(None), across, self.columns(across).T

    def _changed(self, **attributes: Any) -> Calls:
        """Return a shallow copy with these attributes replaced, and no cached probe."""
        other = copy.copy(self)
        vars(other).pop("first_checksums", None)
        vars(other).update(attributes, _probed=None)
        return other

    def take(self, rows: Ints) -> Calls:
        subset = rows if self._sample_subset is None else self._sample_subset[rows]
        return self._changed(_sample_subset=subset, shape=(len(rows), self.shape[1]))

    def select(self, columns: Ints, flipped: Bools) -> Calls:
        """Return these variants, counting the other allele of those that are ``flipped``."""
        return self._changed(
            _variants=self._variants[columns],
            _flipped=self._flipped[columns] ^ flipped,
            _fill=np.where(flipped, 2.0 - self._fill[columns], self._fill[columns]),
            _missing=self._missing[columns],
            shape=(len(self), len(columns)),
        )

    def filled(self, fill: Floats, constants: Floats) -> Calls:
        """Return a copy in which each variant's missing calls count as its entry of ``fill``.

        A variant whose entry of ``constants`` is not NaN has that value for every sample.
        """
        is_read = np.isnan(constants)
        return self._changed(
            _variants=np.where(is_read, self._variants, -1),
            _fill=np.where(is_read, fill, constants),
            _missing=np.where(is_read, self._missing, 1.0),
        )

    @property
    def file_tally(self) -> tuple[Floats, Floats]:
        """The `means_and_missing_rates` of all the samples in the file."""
        return self._fill, self._missing


def _as_words(packed: np.ndarray) -> np.ndarray:
    """Return rows of bytes as 64-bit words, padded with zeros."""
    padding = -packed.shape[1] % 8
    if padding:
        packed = np.hstack([packed, np.zeros((len(packed), padding), np.uint8)])
    return packed.view("<u8")
