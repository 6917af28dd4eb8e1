"""Least squares among the people who have a call, for each variant, without a fit of its own.

Let the rows of Q be an orthonormal basis of the covariates, s a residual on them, and d a centred
variant that is zero for the people M who lack a call. Without those people the covariates have the
Gram matrix G = I - Q_M Q_M′. With a = Qd and b = Q_M s_M, the new residuals have the products

    d·d - a′G⁻¹a,    d·s + a′G⁻¹b,    s·s - s_M·s_M - b′G⁻¹b.

So the work grows with the missing calls, and not with the people.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...jit import entry_kernel
from ...solver.kernels.records import Floats, Ints
from ...storage.matrix import chunks
from ..storage.blocks import VariantBlock

_LEAST_PIVOT = 1e-9  # of G; a smaller one belongs to a covariate that only the missing people have


class CompleteCases(NamedTuple):
    """What changes when the people without a call are left out. Each array has a row by variant.

    Attributes
    ----------
    rank
        The rank of the covariates among the others.
    explained
        a′G⁻¹a, the part of the variant's sum of squares that the covariates explain.
    added_products, lost_squares
        For each vector s: a′G⁻¹b, and s_M·s_M + b′G⁻¹b.
    lost_sums
        For each vector s, the sum of s_M.
    """

    rank: Floats
    explained: Floats
    added_products: Floats
    lost_squares: Floats
    lost_sums: Floats


@entry_kernel
def _leave_out(
    by_person: Floats, first: Ints, missing: Ints, on_span: Floats, out: CompleteCases
) -> None:
    """Fill ``out``. A row of ``by_person`` has Q and then each s, and one of ``on_span`` has a.

    Variant v lacks the people ``missing[first[v] : first[v + 1]]``. G is reduced by Gaussian
    elimination, beside the columns -b and a.
    """
    k = on_span.shape[1]
    width = by_person.shape[1]
    system = np.empty((k, width + 1))
    for v in range(len(on_span)):
        count = first[v + 1] - first[v]
        if not count:
            continue
        rows = np.empty((count, width))
        Q_M = np.empty((count, k))
        for i in range(count):
            person = missing[first[v] + i]
            for j in range(k):
                Q_M[i, j] = rows[i, j] = by_person[person, j]
            for j in range(k, width):
                rows[i, j] = by_person[person, j]
                out.lost_sums[v, j - k] += rows[i, j]
                out.lost_squares[v, j - k] += rows[i, j] ** 2
        products = np.dot(Q_M.T, rows)
        for i in range(k):
            for j in range(width):
                system[i, j] = (i == j) - products[i, j]
            system[i, width] = on_span[v, i]
        out.explained[v] = 0.0
        for i in range(k):
            pivot = system[i, i]
            if pivot < _LEAST_PIVOT:
                out.rank[v] -= 1.0
                continue
            for below in range(i + 1, k):
                factor = system[i, below] / pivot
                for j in range(below, width + 1):
                    system[below, j] -= factor * system[i, j]
            out.explained[v] += system[i, width] ** 2 / pivot
            for j in range(k, width):
                out.added_products[v, j - k] -= system[i, width] * system[i, j] / pivot
                out.lost_squares[v, j - k] += system[i, j] ** 2 / pivot


def complete_cases(
    block: VariantBlock, span: Floats, vectors: Floats, on_span: Floats
) -> CompleteCases:
    """Return the changes for a block's variants. ``on_span`` has their products with ``span``.

    Any row of ``vectors`` gets its ``lost_sums``. The rest needs it to be a residual on ``span``.
    """
    out = CompleteCases(
        np.full(len(block), float(len(span))),
        np.sum(on_span**2, axis=1),
        *np.zeros((3, len(block), len(vectors))),
    )
    most_missing = int(span.shape[1] - block.called.min())
    if most_missing:
        by_person = np.ascontiguousarray(np.vstack([span, vectors]).T)
        for chunk in chunks(len(block), most_missing):
            part = CompleteCases(*(array[chunk] for array in out))
            _leave_out(by_person, *block.missing(chunk), on_span[chunk].copy(), part)
    return out
