"""The simplex method for check losses under a lasso of single columns.

At a vertex the fit passes through as many rows as it has columns: the *elbow*. A pivot frees one
of those rows or brings in a column, and goes downhill until another row or a coefficient reaches
zero (Barrodale and Roberts, 1973). Neighbouring lambdas are a few pivots apart.

Rows are numbered component after component.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...jit import entry, leaf
from .components import EVERY_ROW, subtract_fits, sum_scores
from .linalg import add, clear, copy, dot
from .records import Bools, Data, Floats, Ints, PenaltyGroups

OPTIMAL, AMBIGUOUS, UNFINISHED, FULL = range(4)
_TIE = 1e-9  # relatively: a dual value this near its bound is on it
_NEAR = 0.8  # a column is priced at every pivot from this fraction of its level


class Vertex(NamedTuple):
    """The first ``size[0]`` places of ``active`` to ``inverse`` are in use."""

    size: Ints
    active: Ints  # groups
    elbow: Ints  # rows
    theta: Floats
    sign: Floats
    inverse: Floats  # row e: the change in theta that adds 1 to the fit at elbow[e] alone
    psi: Floats  # by row, weighted; outside the elbow, one of its two ends
    ends: Floats  # the lower and the upper end of each row's psi
    is_active: Bools
    is_elbow: Bools


@leaf
def _entry(data: Data, penalty_groups: PenaltyGroups, u: int, row: int) -> float:
    component, i = divmod(row, len(data.response))
    return (
        data.loadings[penalty_groups.block[u], component] * data.columns[penalty_groups.row[u], i]
    )


@leaf
def _subtract(
    data: Data, penalty_groups: PenaltyGroups, at: Vertex, theta: Floats, fits: Floats, out: Floats
) -> None:
    """Take from each row of ``out`` the fit of the active columns with these coefficients."""
    n = len(data.response)
    for block in range(len(fits)):
        clear(fits[block])
    for a in range(at.size[0]):
        add(
            fits[penalty_groups.block[at.active[a]]],
            theta[a],
            data.columns[penalty_groups.row[at.active[a]]],
        )
    for component in range(len(data.losses)):
        subtract_fits(data, fits, component, out[component * n : (component + 1) * n])


@leaf
def _obstacles(
    at: Vertex, levels: Floats, residual: Floats, change: Floats, step: Floats, found: Floats
) -> int:
    """List where each row or coefficient crosses zero, the slope that it adds, and its number."""
    count = 0
    for row in range(len(residual)):
        if change[row] * at.psi[row] < 0.0 and not at.is_elbow[row]:
            found[count, 0] = max(-residual[row] / change[row], 0.0)
            found[count, 1] = abs(change[row]) * (at.ends[1, row] - at.ends[0, row])
            found[count, 2] = row
            count += 1
    for a in range(at.size[0]):
        if step[a] * at.sign[a] < 0.0 and levels[at.active[a]] > 0.0:
            found[count, 0] = max(-at.theta[a] / step[a], 0.0)
            found[count, 1] = 2.0 * abs(step[a]) * levels[at.active[a]]
            found[count, 2] = -1 - a
            count += 1
    return count


@leaf
def _swap(found: Floats, a: int, b: int) -> None:
    for c in range(3):
        found[a, c], found[b, c] = found[b, c], found[a, c]


@leaf
def _stop(found: Floats, count: int, descent: float) -> int:
    """Return the obstacle at which the slope turns upwards, and put those passed before it."""
    low, high = 0, count
    while high - low > 1:  # a weighted quickselect
        middle, left, passed = found[(low + high) // 2, 0], low, 0.0
        for k in range(low, high):
            if found[k, 0] < middle:
                passed += found[k, 1]
                _swap(found, left, k)
                left += 1
        if left == low:  # the middle one is the nearest
            _swap(found, low, (low + high) // 2)
            left, passed = low + 1, found[low, 1]
        if passed >= descent:
            high = left
        else:
            low, descent = left, descent - passed
    return low


@leaf
def _exchange(at: Vertex, e: int, values: Floats) -> None:
    """Put in the elbow's place e a row with these values in the active columns."""
    pivot_row = at.inverse[e, : at.size[0]]
    factor = 1.0 / dot(pivot_row, values)
    for a in range(len(pivot_row)):
        pivot_row[a] *= factor
    for k in range(len(pivot_row)):
        if k != e:
            other = at.inverse[k, : len(pivot_row)]
            add(other, -dot(other, values), pivot_row)


@leaf
def _drop(at: Vertex, e: int, a: int) -> None:
    last = at.size[0] = at.size[0] - 1
    at.is_active[at.active[a]] = False
    at.active[a], at.theta[a], at.sign[a] = at.active[last], at.theta[last], at.sign[last]
    at.elbow[e] = at.elbow[last]
    copy(at.inverse[e, : last + 1], at.inverse[last])
    for k in range(last):
        at.inverse[k, a] = at.inverse[k, last]


@leaf
def _enter(data: Data, penalty_groups: PenaltyGroups, at: Vertex, u: int, sign: float) -> None:
    """Add a column at zero. A new place in the elbow holds it there."""
    m = at.size[0]
    new_row = at.inverse[m, :m]
    clear(new_row)
    for e in range(m):
        add(new_row, -_entry(data, penalty_groups, u, at.elbow[e]), at.inverse[e])
        at.inverse[e, m] = 0.0
    at.inverse[m, m], at.active[m], at.theta[m], at.sign[m] = 1.0, u, 0.0, sign
    at.size[0], at.is_active[u] = m + 1, True


@entry
def pivot(
    data: Data,
    penalty_groups: PenaltyGroups,
    candidates: Ints,
    levels: Floats,
    at: Vertex,
    most: int,
    theta: Floats,
    scores: Floats,
    neg_gradients: Floats,
) -> int:
    """Move ``at`` to the optimum in at most ``most`` pivots, and return how that went.

    ``levels`` and ``neg_gradients``, minus the gradients, go by group; ``theta`` by the vertex's
    places. The optimum is AMBIGUOUS unless it is the only one, or only an intercept has a range:
    that gets the middle of its range. FULL asks for a vertex with more places.
    """
    n, rows, places = len(data.response), len(at.psi), len(at.active)
    residual, change, fits = np.empty(rows), np.empty(rows), np.empty(scores.shape)
    step, found = np.empty(places), np.empty((rows + places, 3))
    psi = at.psi.reshape((len(data.losses), n))
    for component in range(len(psi)):
        copy(residual[component * n : (component + 1) * n], data.response)
    _subtract(data, penalty_groups, at, at.theta, fits, residual)

    for _ in range(most):
        # The elbow's psi balances the penalty. As a correction, that also removes rounding error.
        m = at.size[0]
        sum_scores(data, psi, scores, EVERY_ROW)
        for a in range(m):
            u = at.active[a]
            step[a] = levels[u] * at.sign[a] - dot(
                data.columns[penalty_groups.row[u]], scores[penalty_groups.block[u]]
            )
        best, e, entering, descent, squares = 0.0, -1, -1, 0.0, 1.0
        for k in range(m):
            row, inverse_row = at.elbow[k], at.inverse[k, :m]
            at.psi[row] += dot(inverse_row, step)
            low, high, length = at.ends[0, row], at.ends[1, row], dot(inverse_row, inverse_row)
            excess, squares = max(at.psi[row] - high, low - at.psi[row]), squares + length
            if excess > _TIE * (high - low) and excess * excess > best * length:
                best, e, descent = excess * excess / length, k, excess
        sum_scores(data, psi, scores, EVERY_ROW)
        for share in (_NEAR, -1.0):
            for u in candidates[: len(candidates) * (share > 0.0 or best == 0.0)]:
                if not at.is_active[u] and abs(neg_gradients[u]) >= share * levels[u]:
                    neg_gradients[u] = dot(
                        data.columns[penalty_groups.row[u]], scores[penalty_groups.block[u]]
                    )
                    excess = abs(neg_gradients[u]) - levels[u]
                    slack = _TIE * (levels[u] + 1e-3 * penalty_groups.magnitude[u])
                    if excess > slack and excess * excess > best * squares:
                        best, entering, descent = excess * excess / squares, u, excess
        if best == 0.0:
            break
        if data.halt[0] or (entering >= 0 and m == places):
            return FULL if m == places else UNFINISHED

        if entering >= 0:
            way, e, m = math.copysign(1.0, neg_gradients[entering]), m, m + 1
            _enter(data, penalty_groups, at, entering, way)
        else:
            row = at.elbow[e]
            way = -math.copysign(1.0, at.psi[row])
            at.psi[row], at.is_elbow[row] = at.ends[int(way < 0.0), row], False
        for a in range(m):
            step[a] = way * at.inverse[e, a]
        clear(change)
        _subtract(data, penalty_groups, at, step, fits, change)
        count = _obstacles(at, levels, residual, change, step, found)
        if count == 0:
            return AMBIGUOUS
        last = _stop(found, count, descent)
        add(residual, found[last, 0], change)
        add(at.theta[:m], found[last, 0], step)
        for k in range(last):
            row = int(found[k, 2])
            if row < 0:
                at.sign[-1 - row] *= -1.0
            else:
                at.psi[row] = at.ends[int(at.psi[row] < 0.0), row]
        row = int(found[last, 2])
        for a in range(m):
            step[a] = _entry(data, penalty_groups, at.active[a], row) if row >= 0 else a == -1 - row
        _exchange(at, e, step)
        if row >= 0:
            at.elbow[e], at.is_elbow[row] = row, True
        else:
            neg_gradients[at.active[-1 - row]] = levels[at.active[-1 - row]]
            _drop(at, e, -1 - row)
    else:
        return UNFINISHED

    for e in range(m):  # removes the rounding error of earlier pivots
        add(at.theta[:m], residual[at.elbow[e]], at.inverse[e])
    copy(theta[:m], at.theta)
    for u in candidates:
        slack = _TIE * (levels[u] + 1e-3 * penalty_groups.magnitude[u])
        if not at.is_active[u] and abs(neg_gradients[u]) >= levels[u] - slack:
            return AMBIGUOUS
    for e in range(m):
        row = at.elbow[e]
        low, high = at.ends[0, row], at.ends[1, row]
        if min(high - at.psi[row], at.psi[row] - low) > _TIE * (high - low):
            continue
        for a in range(m):
            step[a] = -math.copysign(1.0, at.psi[row]) * at.inverse[e, a]
            if penalty_groups.row[at.active[a]] > 0:  # not an intercept
                if (
                    abs(step[a]) * penalty_groups.magnitude[at.active[a]]
                    > _TIE * penalty_groups.magnitude[0]
                ):
                    return AMBIGUOUS
                step[a] = 0.0
        clear(change)
        _subtract(data, penalty_groups, at, step, fits, change)
        nearest = math.inf
        for k in range(_obstacles(at, levels, residual, change, step, found)):
            if found[k, 1] > _TIE * (high - low):
                nearest = min(nearest, found[k, 0])
        add(theta[:m], 0.5 * nearest, step)
    return OPTIMAL
