"""Kernels that multiply two-bit genotypes by vectors, without decoding them.

A byte holds four people. The 256 sums that it can stand for are tabulated once for all variants,
for 4 or 16 vectors side by side, so a byte costs one addition (the method of four Russians).
A missing call counts as zero.

A *word* is eight bytes, or 32 people. A *panel* holds the vectors side by side, with a row for each
person, variant or table entry. The two-bit codes 0, 1, 2 and 3 stand for two copies, a missing
call, one copy and no copy.
"""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...jit import entry_kernel, leaf_kernel
from ...storage.matrix import Floats, Ints

# Vectors in a wide and in a narrow panel. A wide one has a third axis, so its type tells its width.
_WIDE = 16
_NARROW = 4
BLOCK_SIZE = 2048  # variants that are read at once, and share the cost of building the tables
_TABLE = 261  # rows; at 256, the common codes of a word's eight tables would share a cache set
_LINE = 8  # words in a cache line
_LOW_BITS = 0x5555555555555555  # the low bit of each two-bit code


def _row_pointer(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Return an LLVM pointer to a panel's rows, each typed as one vector of doubles."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(
        data, ir.VectorType(ir.DoubleType(), _NARROW ** (kind.ndim - 1)).as_pointer()
    )


@intrinsic
def _add(_: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any) -> Any:
    """out[i] = a[j] + b[k], for rows of panels. numba would not vectorize so short a loop."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, first, second = (
            builder.gep(
                _row_pointer(context, builder, signature.args[arg], values[arg]), [values[arg + 1]]
            )
            for arg in (0, 2, 4)
        )
        total = builder.fadd(builder.load(first, align=8), builder.load(second, align=8))
        builder.store(total, target, align=8)

    return types.void(out, types.int64, a, types.int64, b, types.int64), generate


@intrinsic
def _add_word(_: Any, out: Any, i: Any, tables: Any, word: Any) -> Any:
    """Add to out[i] the entries for a word's eight bytes, keeping the sum in registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows, entries = (
            _row_pointer(context, builder, signature.args[arg], values[arg]) for arg in (0, 2)
        )
        target = builder.gep(rows, [values[1]])
        number = values[3].type  # makes integer constants
        sums = [builder.load(target, align=8)]
        for byte in range(8):
            code = builder.and_(builder.lshr(values[3], number(8 * byte)), number(255))
            entry = builder.gep(entries, [builder.add(code, number(_TABLE * byte))])
            sums.append(builder.load(entry, align=8))
        while len(sums) > 1:  # in pairs, so that the additions do not wait for each other
            sums = [*sums[2:], builder.fadd(*sums[:2])]
        builder.store(sums[0], target, align=8)

    return types.void(out, types.int64, tables, types.int64), generate


def _panel(rows: int, width: int) -> Floats:
    """Return a panel of zeros with room for ``width`` vectors, aligned to a cache line."""
    shape = (_NARROW,) * (1 if width <= _NARROW else 2)
    size = rows * _NARROW ** len(shape)
    raw = np.zeros(size + 8)
    aligned_start = -raw.ctypes.data % 64 // 8
    return raw[aligned_start:][:size].reshape(rows, *shape)


def _as_matrix(panel: Floats) -> Floats:
    """Return a two-dimensional view of a panel, with a column for each vector."""
    return panel.reshape(len(panel), _NARROW ** (panel.ndim - 1))


@intrinsic
def _popcount(_: Any, word: Any) -> Any:
    """Count the bits that are set in a word."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


@leaf_kernel
def _transpose(words: np.ndarray, j: int, tile: np.ndarray) -> None:
    """Put every variant's j-th word in row j % `_LINE` of ``tile``; j must ascend from 0.

    `_LINE` rows are filled at once, so that each cache line is read only once.
    """
    if not j % _LINE:
        for v in range(len(words)):
            for k in range(min(_LINE, words.shape[1] - j)):
                tile[k, v] = words[v, j + k]


@entry_kernel
def _gather(
    words: np.ndarray, people: Floats, second: Floats, tables: Floats, variants: Floats
) -> None:
    """Add G times the panel ``people`` to the panel ``variants``, for the counts G in ``words``.

    A person's first copy adds their row of ``people``, and a second copy their row of ``second``.
    """
    zero = np.zeros_like(tables[:1])
    tile = np.empty((_LINE, len(words)), np.int64)
    for j in range(words.shape[1]):
        for byte in range(8):
            first = _TABLE * byte
            person = 32 * j + 4 * byte
            _add(tables, first, zero, 0, zero, 0)
            for place in range(4):
                size = 1 << 2 * place
                for k in range(first, first + size):  # the codes stand for 2, missing, 1 and 0
                    _add(tables, k + size, tables, k, zero, 0)
                    _add(tables, k + 3 * size, tables, k, zero, 0)
                    _add(tables, k + 2 * size, tables, k, people, person + place)
                    _add(tables, k, tables, k + 2 * size, second, person + place)
        _transpose(words, j, tile)
        for v in range(len(words)):
            _add_word(variants, v, tables, tile[j % _LINE, v])


@entry_kernel
def _scatter(words: np.ndarray, people: Floats, tables: Floats, variants: Floats) -> None:
    """Add G' times the panel ``variants`` to the panel ``people``; ``words`` holds G's counts."""
    tile = np.empty((_LINE, len(words)), np.int64)
    for j in range(words.shape[1]):
        tables[:] = 0.0
        _transpose(words, j, tile)
        for v in range(len(words)):
            word = tile[j % _LINE, v]
            for byte in range(8):
                k = _TABLE * byte + (word >> 8 * byte & 255)
                _add(tables, k, tables, k, variants, v)
        for byte in range(8):
            for place in range(3, -1, -1):
                size = 1 << 2 * place
                person = 32 * j + 4 * byte + place
                for k in range(_TABLE * byte, _TABLE * byte + size):
                    _add(people, person, people, person, tables, k)
                    _add(tables, k, tables, k, tables, k + 2 * size)
                    _add(people, person, people, person, tables, k)
                    _add(tables, k, tables, k, tables, k + size)
                    _add(tables, k, tables, k, tables, k + 3 * size)


@entry_kernel
def _missing_calls(
    words: np.ndarray, mask: np.ndarray, people: Floats, variants: Floats, gathers: bool
) -> None:
    """Multiply by the indicators of missing calls: as `_gather` if ``gathers``, else `_scatter`."""
    for v in range(len(words)):
        for j in range(words.shape[1]):
            missing = words[v, j] & ~(words[v, j] >> 1) & mask[j]
            while missing:
                person = 32 * j + _popcount(((missing & -missing) - 1) & _LOW_BITS)
                missing &= missing - 1
                if gathers:
                    _add(variants, v, variants, v, people, person)
                else:
                    _add(people, person, people, person, variants, v)


@entry_kernel
def _list_missing(words: np.ndarray, mask: np.ndarray, samples: Ints) -> None:
    """Fill ``samples`` with those who lack a call, variant after variant."""
    k = 0
    for v in range(len(words)):
        for j in range(words.shape[1]):
            missing = words[v, j] & ~(words[v, j] >> 1) & mask[j]
            while missing:
                samples[k] = 32 * j + _popcount(((missing & -missing) - 1) & _LOW_BITS)
                missing &= missing - 1
                k += 1


@entry_kernel
def _count_genotypes(words: np.ndarray, mask: np.ndarray, counts: Floats) -> None:
    """Count the people with 0, 1 and 2 copies of each variant."""
    for v in range(len(words)):
        none = one = two = 0
        for j in range(words.shape[1]):
            low, high = words[v, j], words[v, j] >> 1
            none += _popcount(low & high & mask[j])
            one += _popcount(~low & high & mask[j])
            two += _popcount(~(low | high) & mask[j])
        counts[v, 0], counts[v, 1], counts[v, 2] = none, one, two


class PackedVariants:
    """A block of variants in a .bed file's two-bit codes, for the samples in ``rows``.

    ``words`` holds the codes of all the file's samples, a row for each variant. ``mask`` has the
    low bit of a code set for each sample in ``rows``. In every product, a missing call counts as
    its variant's entry of ``fill``.

    Attributes
    ----------
    genotype_counts
        The numbers of people with 0, 1 and 2 copies, of shape (variants, 3).
    """

    def __init__(self, words: np.ndarray, mask: np.ndarray, rows: Ints) -> None:
        self._words = words.view(np.int64)
        self._mask = mask.view(np.int64)
        self._rows = rows
        self.genotype_counts = np.empty((len(self._words), 3))
        _count_genotypes(self._words, self._mask, self.genotype_counts)
        self._has_missing = bool(self.genotype_counts.sum() < len(self._words) * len(rows))

    def _gathered(self, vectors: Floats, fill: Floats, second: Floats | None = None) -> Floats:
        """Return the products with one panel's worth of ``vectors``, by variant and vector.

        ``fill`` is by variant and vector. A second copy counts ``second`` times the first.
        """
        width = len(vectors)
        n_padded = 32 * len(self._mask)
        people = _panel(n_padded, width)
        sums = _panel(len(self._words), width)
        _as_matrix(people)[self._rows, :width] = vectors.T
        if self._has_missing:
            _missing_calls(self._words, self._mask, people, sums, True)
            _as_matrix(sums)[:, :width] *= fill
        second_copies = people
        if second is not None:
            second_copies = _panel(n_padded, width)
            _as_matrix(second_copies)[self._rows, :width] = vectors.T * second
        _gather(self._words, people, second_copies, _panel(8 * _TABLE, width), sums)
        return _as_matrix(sums)[:, :width]

    def products(self, vectors: Floats, fill: Floats, squared: int = 0) -> Floats:
        """Return each variant's inner product with each row of ``vectors``: (variants, vectors).

        The last ``squared`` rows are multiplied by the squares of the counts.
        """
        is_squared = np.arange(len(vectors)) >= len(vectors) - squared
        sums = []
        for first in range(0, max(len(vectors), 1), _WIDE):
            marked = is_squared[first : first + _WIDE]
            # A second copy adds 1 to the count, and 4 - 1 = 3 to its square.
            second = 1.0 + 2.0 * marked if marked.any() else None
            fills = np.where(marked, fill[:, None] ** 2, fill[:, None])
            sums.append(self._gathered(vectors[first : first + _WIDE], fills, second))
        return np.hstack(sums)

    def powers(self, weights: Floats, fill: Floats) -> Floats:
        """Return the weighted sums of the counts and of their squares, of shape (variants, 2)."""
        return self.products(np.array([weights, weights]), fill, squared=1)

    def missing(self, variants: slice) -> Ints:
        """Return the positions in ``rows`` of the people who lack a call, variant after variant."""
        count = np.sum(len(self._rows) - self.genotype_counts[variants].sum(axis=1))
        samples = np.empty(int(count), np.int64)
        _list_missing(self._words[variants], self._mask, samples)
        places = np.empty(32 * len(self._mask), np.int64)
        places[self._rows] = np.arange(len(self._rows))
        return places[samples]

    def checksum(self) -> int:
        """Return a checksum of the codes of all the file's samples."""
        return zlib.crc32(np.ascontiguousarray(self._words).data)

    def combined(self, weights: Floats, fill: Floats) -> Floats:
        """Return a weighted sum of the variants for each column of ``weights``: (sums, people)."""
        sums = []
        for batch in np.split(weights, range(_WIDE, weights.shape[1], _WIDE), axis=1):
            width = batch.shape[1]
            people = _panel(32 * len(self._mask), width)
            variants = _panel(len(batch), width)
            _as_matrix(variants)[:, :width] = batch
            _scatter(self._words, people, _panel(8 * _TABLE, width), variants)
            if self._has_missing:
                _as_matrix(variants)[:] *= fill[:, None]
                _missing_calls(self._words, self._mask, people, variants, False)
            sums.append(_as_matrix(people)[self._rows].T[:width])
        return np.vstack(sums)
