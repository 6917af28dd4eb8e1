"""Vector loops, and SciPy's BLAS and LAPACK for the kernels.

numba's ``np.dot`` cannot update part of a matrix in place, and its Cholesky raises where we need
a status. The routines are bound by symbol name, because an address would defeat the disk cache.
"""

from __future__ import annotations

import math

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from ...jit import inner, leaf, variable
from .records import Floats, Ints

_POINTERS = {"c": types.uint8, "i": types.int32, "d": types.float64}


def _bind(library: str, name: str, arguments: str) -> types.ExternalFunction:
    symbol = f"robustsparse_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    pointers = [types.CPointer(_POINTERS[code]) for code in arguments]
    return types.ExternalFunction(symbol, types.void(*pointers))


_dgemm = _bind("blas", "dgemm", "cciiiddididdi")
_dsyrk = _bind("blas", "dsyrk", "cciiddiddi")
_dtrsv = _bind("blas", "dtrsv", "cccididi")
_dpotrf = _bind("lapack", "dpotrf", "cidii")
_N, _T, _L = (np.frombuffer(letter, np.uint8) for letter in (b"N", b"T", b"L"))
_ONE = np.ones(1)


@leaf
def dot(x: Floats, y: Floats) -> float:
    """Return x'y over the length of x."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@leaf
def add(y: Floats, factor: float, x: Floats) -> None:
    """Add factor * x to y, over the length of y."""
    for i in range(len(y)):
        y[i] += factor * x[i]


@leaf
def add_four(
    y: Floats, factors: tuple[float, ...], matrix: Floats, rows: tuple[int, ...], start: int
) -> None:
    """Add four rows of a matrix, from ``start`` on. Memory delivers them faster side by side."""
    a, b = matrix[rows[0], start:], matrix[rows[1], start:]
    c, d = matrix[rows[2], start:], matrix[rows[3], start:]
    for i in range(len(y)):
        y[i] += factors[0] * a[i] + factors[1] * b[i] + factors[2] * c[i] + factors[3] * d[i]


@leaf
def add_rows(y: Floats, factors: Floats, matrix: Floats, first: int) -> None:
    """Add to y the rows of a matrix from ``first`` on, each times its factor."""
    k = 0
    while k + 3 < len(factors):
        some, j = (factors[k], factors[k + 1], factors[k + 2], factors[k + 3]), first + k
        add_four(y, some, matrix, (j, j + 1, j + 2, j + 3), variable(0))
        k += 4
    while k < len(factors):
        add(y, factors[k], matrix[first + k])
        k += 1


@leaf
def add_dots(out: Floats, matrix: Floats, rows: Ints, start: int, y: Floats) -> None:
    """Add to ``out`` the products of y with some rows of a matrix, from ``start`` on."""
    k = 0
    while k + 3 < len(rows):
        a, b = matrix[rows[k], start:], matrix[rows[k + 1], start:]
        c, d = matrix[rows[k + 2], start:], matrix[rows[k + 3], start:]
        ay = by = cy = dy = 0.0
        for i in range(len(y)):
            ay, by, cy, dy = ay + a[i] * y[i], by + b[i] * y[i], cy + c[i] * y[i], dy + d[i] * y[i]
        out[k], out[k + 1] = out[k] + ay, out[k + 1] + by
        out[k + 2], out[k + 3] = out[k + 2] + cy, out[k + 3] + dy
        k += 4
    while k < len(rows):
        out[k] += dot(y, matrix[rows[k], start:])
        k += 1


@leaf
def copy(y: Floats, x: Floats) -> None:
    """Copy x into y, over the length of y. Slice assignment takes seconds to compile."""
    for i in range(len(y)):
        y[i] = x[i]


@leaf
def clear(y: Floats) -> None:
    """Set y to zero."""
    for i in range(len(y)):
        y[i] = 0.0


@leaf
def norm(x: Floats, start: int, stop: int) -> float:
    """Return the Euclidean norm of x[start:stop]."""
    if stop == start + 1:
        return abs(x[start])
    total = 0.0
    while start < stop:  # groups are short: a vectorized loop would cost more than it saves
        total += x[start] * x[start]
        start += 1
    return math.sqrt(total)


@inner
def add_product(out: Floats, left: Floats, right: Floats, depth: int) -> None:
    """Add left[:, :depth] @ right[:, :depth].T to the top left corner of ``out``."""
    sizes = np.empty((5, 1), np.int32)
    sizes[0, 0], sizes[1, 0], sizes[2, 0] = len(right), len(left), depth
    sizes[3, 0], sizes[4, 0] = right.shape[1], out.shape[1]
    _dgemm(
        _T.ctypes, _N.ctypes, sizes[0].ctypes, sizes[1].ctypes, sizes[2].ctypes,
        _ONE.ctypes, right.ctypes, sizes[3].ctypes, left.ctypes, sizes[3].ctypes,
        _ONE.ctypes, out.ctypes, sizes[4].ctypes,
    )  # fmt: skip


@inner
def add_square(out: Floats, rows: Floats) -> None:
    """Add rows @ rows.T to the upper triangle of the top left corner of ``out``."""
    sizes = np.empty((3, 1), np.int32)
    sizes[0, 0], sizes[1, 0], sizes[2, 0] = len(rows), rows.shape[1], out.shape[1]
    _dsyrk(
        _L.ctypes, _T.ctypes, sizes[0].ctypes, sizes[1].ctypes, _ONE.ctypes,
        rows.ctypes, sizes[1].ctypes, _ONE.ctypes, out.ctypes, sizes[2].ctypes,
    )  # fmt: skip


@inner
def factorize(matrix: Floats) -> bool:
    """Overwrite the upper triangle with its Cholesky factor; False if not positive definite."""
    if len(matrix) == 0:
        return True
    sizes = np.empty((2, 1), np.int32)
    sizes[0, 0] = len(matrix)
    _dpotrf(_L.ctypes, sizes[0].ctypes, matrix.ctypes, sizes[0].ctypes, sizes[1].ctypes)
    return sizes[1, 0] == 0


@inner
def solve(factor: Floats, x: Floats) -> None:
    """Overwrite x with the solution of the system that ``factorize`` prepared."""
    if len(factor) == 0:
        return
    sizes = np.empty((2, 1), np.int32)
    sizes[0, 0], sizes[1, 0] = len(factor), 1
    size, step = sizes[0].ctypes, sizes[1].ctypes
    _dtrsv(_L.ctypes, _N.ctypes, _N.ctypes, size, factor.ctypes, size, x.ctypes, step)
    _dtrsv(_L.ctypes, _T.ctypes, _N.ctypes, size, factor.ctypes, size, x.ctypes, step)
