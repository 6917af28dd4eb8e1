"""Which groups may move. ``members`` lists them in the order of the Gram matrix's columns.

A group's *urgency* is its expected gradient over its level: above 1 it wants to leave zero.
"""

from __future__ import annotations

import numpy as np

from ...jit import inner, leaf
from .hessian import accumulate, add_column
from .linalg import clear, copy
from .records import Bools, Data, Floats, Ints, PenaltyGroups, Working

KEEP = 0.9  # a member at zero stays while its gradient is above this fraction of its level
_FEW = 8  # new columns
REQUIRED = 1e100  # the least urgency of a group that is non-zero or unpenalized


@leaf
def prune(
    penalty_groups: PenaltyGroups,
    members: Ints,
    count: int,
    inside: Bools,
    urgency: Floats,
    gram: Floats,
    kept: Ints,
) -> int:
    """Drop the idle members, if there are enough to pay for closing the gaps; return the count."""
    idle = 0
    for u in members[:count]:
        idle += urgency[u] < KEEP
    if 10 * idle <= count:
        return count
    staying = column = width = 0
    for u in members[:count]:
        inside[u] = urgency[u] >= KEEP
        members[staying] = u
        staying += inside[u]
        for _ in range(penalty_groups.first[u], penalty_groups.first[u + 1]):
            kept[width] = column
            width += inside[u]
            column += 1
    for a in range(width if len(gram) else 0):
        source, target = gram[kept[a]], gram[a]
        for b in range(width):
            target[b] = source[np.uint64(kept[b])]
    return staying


@leaf
def admit(
    candidates: Ints, members: Ints, count: int, inside: Bools, urgency: Floats, waiting: Ints
) -> int:
    """Append the most urgent candidates, those that must enter included; return the count.

    Entering by urgency, never by position, keeps the fit independent of the order of terms.
    """
    left = 0
    for u in candidates:
        if urgency[u] > 1.0 and not inside[u]:
            waiting[left] = u
            left += 1
    limit = 2 * count + 20
    while left:
        best = 0
        for k in range(left):
            if urgency[waiting[k]] > urgency[waiting[best]]:
                best = k
        u = waiting[best]
        if count >= limit and urgency[u] < REQUIRED:
            break
        members[count], inside[u] = u, True
        count, left = count + 1, left - 1
        waiting[best] = waiting[left]
    return count


@inner
def pack(penalty_groups: PenaltyGroups, members: Ints) -> Working:
    """Lay the members' columns side by side. The caller fills in ``terms``."""
    first = np.empty(len(members) + 1, np.int64)
    first[0] = 0
    for k in range(len(members)):
        first[k + 1] = (
            first[k] + penalty_groups.first[members[k] + 1] - penalty_groups.first[members[k]]
        )
    row, block = np.empty(first[-1], np.int64), np.empty(first[-1], np.int64)
    for k in range(len(members)):
        for j in range(first[k], first[k + 1]):
            row[j], block[j] = (
                penalty_groups.row[members[k]] + j - first[k],
                penalty_groups.block[members[k]],
            )
    return Working(first, row, block, np.empty((len(members), 4)))


@inner
def extend(
    data: Data, work: Working, gram: Floats, modelled: Floats, known: int, most: int
) -> Floats:
    """Return a Gram matrix for ``work``, given one for its first ``known`` columns.

    Above ``most`` columns there is none, and descent works on the residuals.
    """
    width = len(work.row)
    if len(gram) == 0:
        known = 0
        most -= most // 8  # so that a set near the limit is not rebuilt again and again
    if width > most:
        return np.empty((0, 0))
    if width > len(gram):
        capacity = (min(width + width // 2 + 32, most) + 7) // 16 * 16 + 8
        old, gram = gram, np.empty((capacity, capacity))
        for j in range(known):
            copy(gram[j, :known], old[j])
    if known < width:
        for j in range(known, width):
            clear(gram[j, :width])
            if width - known <= _FEW:
                add_column(data, work, gram, j, modelled)
        if width - known > _FEW:
            accumulate(data, work, gram, known, modelled)
        for j in range(known):
            for k in range(known, width):
                gram[j, k] = gram[k, j]
    return gram
