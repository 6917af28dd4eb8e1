"""The Gram matrix of the working set, weighted by the loss's curvature.

It lives in the top left corner of a larger buffer. ``modelled`` holds the curvature, by component
and row, that it was built with. Only the quadratic model uses it, so rounding that builds up
over many updates can slow a step but cannot move the answer.
"""

from __future__ import annotations

import math

import numpy as np

from ...jit import inner, leaf, variable
from .components import EVERY_ROW, add_products
from .linalg import add_dots, add_product, clear
from .records import Data, Floats, Working

_CHUNK = 256  # rows of data for each matrix product
_STALE = 0.1  # a row's curvature is brought up to date when it is off by this fraction


@inner
def accumulate(data: Data, work: Working, gram: Floats, start: int, change: Floats) -> None:
    """Add the rows of data, weighted by ``change``, to gram[start:] for the working set."""
    width, n = len(work.row), len(data.response)
    rows = np.empty(_CHUNK, np.uint64)
    for component in range(len(change)):
        i = 0
        while i < n and not data.halt[0]:
            depth = 0
            while i < n and depth < _CHUNK:
                if change[component, i] != 0.0:
                    rows[depth] = i
                    depth += 1
                i += 1
            if depth == 0:
                break
            plain, weighted = np.empty((width, depth)), np.empty((width - start, depth))
            for j in range(width):
                column, loading = data.columns[work.row[j]], data.loadings[work.block[j], component]
                for k in range(depth):
                    plain[j, k] = loading * column[rows[k]]
            for j in range(width - start):
                for k in range(depth):
                    weighted[j, k] = plain[start + j, k] * change[component, rows[k]]
            add_product(gram[start:], weighted, plain, depth)


@leaf
def _weigh(data: Data, work: Working, modelled: Floats, j: int, block: int, out: Floats) -> None:
    """Find the vector whose product with a column of ``block`` is their entry in gram[j]."""
    column = data.columns[work.row[j]]
    clear(out)
    for component in range(len(modelled)):
        both = data.loadings[block, component] * data.loadings[work.block[j], component]
        for i in range(len(column) if both != 0.0 else 0):
            out[i] += both * modelled[component, i] * column[i]


@inner
def add_column(data: Data, work: Working, gram: Floats, j: int, modelled: Floats) -> None:
    """Add to gram[j]. For a few columns that beats `accumulate`, which copies all the others."""
    weighted = np.empty((len(data.loadings), modelled.shape[1]))
    for block in range(len(weighted)):
        _weigh(data, work, modelled, j, block, weighted[block])
    add_products(data, work, weighted, EVERY_ROW, gram[j])


@leaf
def refresh(
    modelled: Floats, curvature: Floats, stiffest: Floats, damping: float, change: Floats
) -> bool:
    """Bring the stale rows of ``modelled`` up to date, note the change, and say if any.

    No row is flatter than ``damping`` times its stiffest curvature.
    """
    count = 0
    for component in range(len(modelled)):
        for i in range(modelled.shape[1]):
            wanted = max(curvature[component, i], damping * stiffest[component, i])
            difference = wanted - modelled[component, i]
            stale = abs(difference) > _STALE * wanted
            change[component, i] = difference if stale else 0.0
            modelled[component, i] = wanted if stale else modelled[component, i]
            count += stale
    return count > 0


@leaf
def bound_blocks(
    data: Data, work: Working, gram: Floats, modelled: Floats, scratch: Floats, out: Floats
) -> None:
    """Bound the largest eigenvalue of each member's diagonal block.

    The bound comes from the mean and variance of the eigenvalues (Wolkowicz and Styan, 1980), so
    it does not depend on the group's basis, and neither does the course of the descent.
    """
    for u in range(len(out)):
        start, stop = work.first[u], work.first[u + 1]
        trace = squares = 0.0
        for j in range(start, stop):
            if len(gram) == 0:
                weighted = scratch[len(work.row) :]
                _weigh(data, work, modelled, j, work.block[j], weighted)
                clear(scratch[start:stop])
                add_dots(
                    scratch[start:], data.columns, work.row[start : j + 1], variable(0), weighted
                )
            for k in range(start, j + 1):
                value = gram[j, k] if len(gram) else scratch[k]
                squares += value * value * (1.0 if j == k else 2.0)
                trace += value if j == k else 0.0
        mean = trace / (stop - start)
        out[u] = mean + math.sqrt(
            max(squares / (stop - start) - mean * mean, 0.0) * (stop - start - 1)
        )
