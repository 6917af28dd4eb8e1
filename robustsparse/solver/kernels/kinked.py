"""One lambda by the interior-point method: on a working set that grows until it suffices."""

from __future__ import annotations

import math

import numpy as np

from ...jit import entry, leaf
from .components import EVERY_ROW, sum_scores
from .duality import measure
from .interior import minimize
from .linalg import clear, copy, dot
from .records import LEVEL, RIDGE, Bools, Data, Floats, Ints, PenaltyGroups
from .working_set import pack

_NEAR = 0.9  # a group joins the working set from this fraction of its level
_MANY, _NEARER = 100, 0.95  # in a large model gradients move less, and spare members cost more


@leaf
def _admit(terms: Floats, gradient_norms: Floats, inside: Bools) -> None:
    """Add those that are near their level, the nearest first, but at most double the set."""
    count = 0
    for c in range(len(inside)):
        count += inside[c]
    for _ in range(count + 20):
        best, most = -1, _NEAR if count < _MANY else _NEARER
        for c in range(len(inside)):
            if not inside[c] and gradient_norms[c] > most * terms[c, LEVEL]:
                best, most = c, gradient_norms[c] / terms[c, LEVEL]
        if best < 0:
            break
        inside[best] = True


@entry
def solve_one(
    data: Data,
    penalty_groups: PenaltyGroups,
    candidates: Ints,
    terms: Floats,
    inside: Bools,
    theta: Floats,
    psi: Floats,
    blend: float,
    scale: float,
    goal: float,
    slack: float,
    most: int,
    scores: Floats,
    gradient_norms: Floats,
) -> tuple[float, float, float]:
    """Solve on the candidates, in place; return the loss, the objective and the gap.

    ``terms`` (LEVEL and RIDGE), ``inside`` (the first working set) and ``gradient_norms`` (the
    norms of the gradients) go by candidate. One left outside exceeds its level by at most ``slack``
    of it.
    """
    members = np.empty(len(candidates), np.int64)
    while True:
        _admit(terms, gradient_norms, inside)
        count = 0
        for c in range(len(candidates)):
            members[count] = candidates[c]
            count += inside[c]
        work = pack(penalty_groups, members[:count])
        packed, count = np.empty(len(work.row)), 0
        for c in range(len(candidates)):
            if inside[c]:
                target = packed[work.first[count] : work.first[count + 1]]
                copy(target, theta[penalty_groups.first[candidates[c]] :])
                work.terms[count, LEVEL] = terms[c, LEVEL]
                work.terms[count, RIDGE] = terms[c, RIDGE]
                count += 1
        minimize(data, work, packed, psi, blend, scale, goal, most)
        clear(theta)
        for m in range(count):
            u = members[m]
            copy(
                theta[penalty_groups.first[u] : penalty_groups.first[u + 1]],
                packed[work.first[m] :],
            )

        measures = measure(data, work, packed, psi, scale)
        sum_scores(data, psi, scores, EVERY_ROW)
        missed = False
        for c in range(len(candidates)):
            u, squares = candidates[c], 0.0
            for j in range(penalty_groups.first[u + 1] - penalty_groups.first[u]):
                squares += (
                    dot(data.columns[penalty_groups.row[u] + j], scores[penalty_groups.block[u]])
                    ** 2
                )
            gradient_norms[c] = math.sqrt(squares)
            missed |= not inside[c] and gradient_norms[c] > terms[c, LEVEL] * (1.0 + slack)
        if data.halt[0] or not missed:
            return measures
