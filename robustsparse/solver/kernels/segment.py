"""A stretch of the path, solved on a set of candidate groups."""

from __future__ import annotations

import numpy as np

from ...jit import entry, leaf, tiny, variable
from .linalg import copy, dot, norm
from .penalties import LASSO, dual_norm
from .proximal import minimize
from .records import (
    KKT_SCALE,
    LEVEL,
    RIDGE,
    ROUNDING,
    Bools,
    Data,
    Floats,
    Ints,
    PenaltyGroups,
    Shape,
)
from .working_set import REQUIRED, admit, extend, pack, prune

LOSS, VIOLATION, SWEEPS = range(3)
_LARGE, _ROUGH = 200, 0.01  # so many members are first solved to this, to see who else must enter
ROUNDING_ERROR = 1e-14  # of a gradient, relative to its magnitude
UNPENALIZED_LEVEL = 1e-6  # at lambda = 0, violations are measured against this times the magnitude


@leaf
def _advance(
    penalty_groups: PenaltyGroups, candidates: Ints, theta: Floats, before: Floats, ratio: float
) -> None:
    """Continue the line from ``before`` through ``theta``, stopping any group at zero."""
    for u in candidates:
        start, stop = penalty_groups.first[u], penalty_groups.first[u + 1]
        agreement = 0.0
        for j in range(start, stop):
            now = theta[j]
            theta[j] += ratio * (now - before[j])
            before[j] = now
            agreement += now * theta[j]
        for j in range(start, stop if agreement <= 0.0 else start):
            theta[j] = 0.0


@tiny
def _gradient_norm(
    data: Data, groups: PenaltyGroups, shape: Shape, u: int, scores: Floats, scratch: Floats
) -> float:
    """Return the norm of group u's gradient that is compared with its level."""
    width = groups.first[u + 1] - groups.first[u]
    for j in range(width):
        scratch[j] = dot(data.columns[groups.row[u] + j], scores[groups.block[u]])
    if shape.sparse_group > 0.0:
        return dual_norm(shape.sparse_group, scratch[:width])
    return norm(scratch, variable(0), width)


@entry
def solve_segment(
    data: Data,
    penalty_groups: PenaltyGroups,
    shape: Shape,
    candidates: Ints,
    lambdas: Floats,
    ratios: Floats,
    factors: Floats,
    tangents: Floats,
    theta: Floats,
    before: Floats,
    anchored: bool,
    gradient_norms: Floats,
    members: Ints,
    count: int,
    inside: Bools,
    gram: Floats,
    modelled: Floats,
    rows: Floats,
    gram_limit: int,
    tol: float,
    max_iter: int,
    persist: bool,
    damping: float,
    solutions: Floats,
    scores: Floats,
    reports: Floats,
) -> tuple[Floats, int, float]:
    """Solve each of ``lambdas`` in turn; return the Gram matrix, its members and the damping.

    ``theta`` and ``before`` are the last two solutions, ``gradient_norms`` the norms of their
    gradients by group, and ``ratios`` each step in lambda over the one before it. ``tangents``
    scales the candidates' levels at each lambda. Row k of ``solutions`` receives the candidates'
    coefficients, of ``scores`` what the other groups need for their gradients, and of
    ``reports`` the LOSS, the candidates' largest VIOLATION and the SWEEPS used. Every member and
    every non-zero group must be a candidate. If ``anchored``, every lambda starts from ``before``.
    Unless told to ``persist``, it ends at the first lambda that misses ``tol``. ``rows`` is for
    `minimize`.
    """
    table = np.empty((5, len(factors)))
    urgency = table[4]
    integers, scratch = np.empty(len(theta) + 1, np.int64), np.empty(len(theta))

    for k in range(len(lambdas)):
        lam, budget = lambdas[k], max_iter
        if anchored:
            copy(theta, before)
        else:
            _advance(
                penalty_groups, candidates, theta, before, ratios[k] if shape.kind == LASSO else 0.0
            )
        for c in range(len(candidates)):
            u = candidates[c]
            table[LEVEL, u] = lam * factors[u] * shape.l1_ratio * tangents[k, c]
            table[RIDGE, u] = lam * factors[u] * shape.ridge
            table[ROUNDING, u] = ROUNDING_ERROR * penalty_groups.magnitude[u]
            table[KKT_SCALE, u] = lam * penalty_groups.kkt_scale[u]
            if lam == 0.0:
                table[KKT_SCALE, u] = UNPENALIZED_LEVEL * penalty_groups.magnitude[u]
            now = gradient_norms[0, u]
            gradient_norms[0, u] += ratios[k] * (now - gradient_norms[1, u])
            gradient_norms[1, u] = now

        solved = False
        loss = worst = 0.0
        while True:
            outside = 0.0
            for u in candidates:
                size = norm(theta, penalty_groups.first[u], penalty_groups.first[u + 1])
                if size > 0.0 or factors[u] == 0.0:
                    urgency[u] = REQUIRED * (1.0 + size)
                    gradient_norms[0, u] = table[LEVEL, u]
                    continue
                if solved:
                    gradient_norms[0, u] = _gradient_norm(
                        data, penalty_groups, shape, u, scores[k], scratch
                    )
                gap = gradient_norms[0, u] - table[LEVEL, u] - table[ROUNDING, u]
                gap /= table[KKT_SCALE, u]
                urgency[u] = 1.0 + gap - 0.5 * tol
                if not inside[u]:
                    outside = max(outside, gap)
            if solved and (max(worst, outside) <= tol or budget <= 0):
                reports[k, LOSS], reports[k, VIOLATION] = loss, max(worst, outside)
                reports[k, SWEEPS] = max_iter - budget
                break

            if not solved:
                count = prune(penalty_groups, members, count, inside, urgency, gram, integers)
            old = count
            count = admit(candidates, members, count, inside, urgency, integers)
            work = pack(penalty_groups, members[:count])
            gram = extend(data, work, gram, modelled, work.first[old], gram_limit)
            packed = np.empty(len(work.row))
            for m in range(count):
                copy(
                    packed[work.first[m] : work.first[m + 1]],
                    theta[penalty_groups.first[members[m]] :],
                )
                for term in range(4):
                    work.terms[m, term] = table[term, members[m]]
            goal = tol if solved or count < _LARGE else max(tol, _ROUGH)
            loss, worst, budget, damping = minimize(
                data, work, shape, gram, modelled, packed, scores[k], rows, goal, budget, damping
            )
            for m in range(count):
                u = members[m]
                copy(
                    theta[penalty_groups.first[u] : penalty_groups.first[u + 1]],
                    packed[work.first[m] :],
                )
            solved = True

        column = 0
        for u in candidates:
            for j in range(penalty_groups.first[u], penalty_groups.first[u + 1]):
                solutions[k, column] = theta[j]
                column += 1
        if data.halt[0] or not (persist or reports[k, VIOLATION] <= tol):
            break
    return gram, count, damping
