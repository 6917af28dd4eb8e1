"""Kernels that multiply two-bit genotypes by vectors, without decoding them.

A byte holds four people. The 256 sums that it can stand for are tabulated once for all variants,
for `PANEL` vectors side by side, so a byte costs one addition (the method of four Russians).
A missing call counts as zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...jit import entry, tiny
from ...storage.matrix import Floats, Ints, Joined, Matrix
from .calls import Calls

PANEL = 16
BLOCK = 2048  # variants, which share the tables
_LOW_BITS = 0x5555555555555555


def _rows(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(data, ir.VectorType(ir.DoubleType(), PANEL).as_pointer())


@intrinsic
def _add(_: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any) -> Any:
    """out[i] = a[j] + b[k], for rows of `PANEL`. numba would not vectorize so short a loop."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, first, second = (
            builder.gep(_rows(context, builder, signature.args[x], values[x]), [values[x + 1]])
            for x in (0, 2, 4)
        )
        total = builder.fadd(builder.load(first, align=8), builder.load(second, align=8))
        builder.store(total, target, align=8)

    return types.void(out, types.int64, a, types.int64, b, types.int64), generate


@intrinsic
def _add_word(_: Any, out: Any, i: Any, tables: Any, word: Any) -> Any:
    """Add to out[i] the entries for a word's eight bytes, keeping the sum in registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows, entries = (_rows(context, builder, signature.args[x], values[x]) for x in (0, 2))
        target, number = builder.gep(rows, [values[1]]), values[3].type
        total = builder.load(target, align=8)
        for byte in range(8):
            code = builder.and_(builder.lshr(values[3], number(8 * byte)), number(255))
            entry = builder.gep(entries, [builder.add(code, number(256 * byte))])
            total = builder.fadd(total, builder.load(entry, align=8))
        builder.store(total, target, align=8)

    return types.void(out, types.int64, tables, types.int64), generate


def _panel(rows: int) -> Floats:
    """Return zeros whose rows start at cache lines."""
    raw = np.zeros(rows * PANEL + 8)
    return raw[-raw.ctypes.data % 64 // 8 :][: rows * PANEL].reshape(rows, PANEL)


@tiny
def _bits(word: int) -> int:
    """Count the low bits of the codes."""
    word = (word & 0x3333333333333333) + (word >> 2 & 0x3333333333333333)
    return ((word + (word >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101 >> 56


@entry
def _gather(words: np.ndarray, people: Floats, tables: Floats, variants: Floats) -> None:
    """Add to each row of ``variants`` the sum of the ``people``, times their counts."""
    zero = np.zeros((1, PANEL))
    for j in range(words.shape[1]):
        for byte in range(8):
            first, person = 256 * byte, 32 * j + 4 * byte
            _add(tables, first, zero, 0, zero, 0)
            for place in range(4):
                size = 1 << 2 * place
                for k in range(first, first + size):  # the codes stand for 2, none, 1 and 0
                    _add(tables, k + size, tables, k, zero, 0)
                    _add(tables, k + 3 * size, tables, k, zero, 0)
                    _add(tables, k + 2 * size, tables, k, people, person + place)
                    _add(tables, k, tables, k + 2 * size, people, person + place)
        for v in range(len(words)):
            _add_word(variants, v, tables, words[v, j])


@entry
def _scatter(words: np.ndarray, people: Floats, tables: Floats, variants: Floats) -> None:
    """Add to each row of ``people`` the sum of the ``variants``, times its counts."""
    for j in range(words.shape[1]):
        tables[:] = 0.0
        for v in range(len(words)):
            word = words[v, j]
            for byte in range(8):
                k = 256 * byte + (word >> 8 * byte & 255)
                _add(tables, k, tables, k, variants, v)
        for byte in range(8):
            for place in range(3, -1, -1):
                size, person = 1 << 2 * place, 32 * j + 4 * byte + place
                for k in range(256 * byte, 256 * byte + size):
                    _add(people, person, people, person, tables, k)
                    _add(tables, k, tables, k, tables, k + 2 * size)
                    _add(people, person, people, person, tables, k)
                    _add(tables, k, tables, k, tables, k + size)
                    _add(tables, k, tables, k, tables, k + 3 * size)


@entry
def _missing_calls(
    words: np.ndarray, mask: np.ndarray, people: Floats, variants: Floats, gathers: bool
) -> None:
    """Do what `_gather` or `_scatter` does, with a count of one for each missing call alone."""
    for v in range(len(words)):
        for j in range(words.shape[1]):
            left = words[v, j] & ~(words[v, j] >> 1) & mask[j]
            while left:
                person = 32 * j + _bits(((left & -left) - 1) & _LOW_BITS)
                left &= left - 1
                if gathers:
                    _add(variants, v, variants, v, people, person)
                else:
                    _add(people, person, people, person, variants, v)


@entry
def _count_genotypes(words: np.ndarray, mask: np.ndarray, counts: Floats) -> None:
    """Count the people with 0, 1 and 2 copies of each variant."""
    for v in range(len(words)):
        none = one = two = 0
        for j in range(words.shape[1]):
            low, high = words[v, j], words[v, j] >> 1
            none += _bits(low & high & mask[j])
            one += _bits(~low & high & mask[j])
            two += _bits(~(low | high) & mask[j])
        counts[v, 0], counts[v, 1], counts[v, 2] = none, one, two


class Packed:
    """Some ``columns`` of calls that are packed. A missing one counts as its variant's ``fill``.

    Attributes
    ----------
    sizes
        By variant, the numbers of people with 0, 1 and 2 copies.
    """

    def __init__(self, calls: Calls, columns: Ints | slice) -> None:
        self._rows, self._tables = calls.rows, _panel(8 * 256)
        self._words, self._mask = (x.view(np.int64) for x in (calls.words(columns), calls.mask()))
        self.sizes = np.empty((len(self._words), 3))
        _count_genotypes(self._words, self._mask, self.sizes)
        self._has_gaps = bool(self.sizes.sum() < len(self._words) * len(calls))

    def products(self, vectors: Floats, fill: Floats) -> Floats:
        """Return those with each row of ``vectors``, by variant and vector."""
        found, count = [], len(self._words)
        for some in np.split(vectors, range(PANEL, len(vectors), PANEL)):
            people, sums = _panel(32 * len(self._mask)), _panel(count)
            people[self._rows, : len(some)] = some.T
            if self._has_gaps:
                _missing_calls(self._words, self._mask, people, sums, True)
                sums *= fill[:, None]
            _gather(self._words, people, self._tables, sums)
            found.append(sums[:, : len(some)])
        return np.hstack(found)

    def combined(self, weights: Floats, fill: Floats) -> Floats:
        """Return the sum of the variants for each column of ``weights``, as rows."""
        found = []
        for some in np.split(weights, range(PANEL, weights.shape[1], PANEL), axis=1):
            people, variants = _panel(32 * len(self._mask)), _panel(len(self._words))
            variants[:, : some.shape[1]] = some
            _scatter(self._words, people, self._tables, variants)
            if self._has_gaps:
                variants *= fill[:, None]
                _missing_calls(self._words, self._mask, people, variants, False)
            found.append(people[self._rows].T[: some.shape[1]])
        return np.vstack(found)


def products(X: Matrix, vectors: Floats) -> Floats:
    """Return ``X.products(vectors)``, by these kernels wherever X is packed."""
    if isinstance(X, Joined):
        return np.hstack([products(part, vectors) for part in X.parts])
    if not (isinstance(X, Calls) and X.is_packed and X.shape[1]):
        return X.products(vectors)
    blocks = (slice(first, first + BLOCK) for first in range(0, X.shape[1], BLOCK))
    return np.hstack([Packed(X, x).products(vectors, X.of_file[0][x]).T for x in blocks])
