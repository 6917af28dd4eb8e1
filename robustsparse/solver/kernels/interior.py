"""A primal-dual interior-point method on the working set, with Mehrotra's corrector.

Descent stalls on a kink, and a simplex method knows no groups and cycles on ties. This method
minds neither, and among equally good solutions it takes one from the middle.
"""

from __future__ import annotations

import math

import numpy as np

from ...jit import inner, once
from . import boxes, cones
from .boxes import PSI, PSI_STEP, RESIDUAL, SLOPE
from .components import EVERY_ROW, fit_blocks, subtract_fits, sum_scores
from .cones import AIM, T_STEP, THETA, THETA_STEP, V_STEP, T, V
from .duality import measure
from .linalg import add, add_square, clear, copy, dot, factorize, solve
from .records import LEVEL, RIDGE, Data, Floats, Working

_CHUNK = 256  # rows of data for each matrix product
_MOST_STEPS = 200
_TO_EDGE = 0.99
_REFINED = 1e3  # times the goal: from this complementarity on, steps are refined
_NEARLY = 1e2  # times the goal: from this complementarity on, the true gap is worth measuring


@inner
def _hessian(data: Data, work: Working, slope: Floats, matrix: Floats) -> None:
    """Fill in the loss's upper triangle. The members are in the order of their blocks."""
    width, n = len(work.row), len(data.weights)
    weight, lead = np.empty(n), 0
    for j in range(width):
        clear(matrix[j])
        lead += work.block[j] == 0
    for j in range(lead, width):
        for k in range(j + 1):
            if k == 0 or work.block[k] != work.block[k - 1]:
                clear(weight)
                for m in range(len(slope)):
                    both = data.loadings[work.block[j], m] * data.loadings[work.block[k], m]
                    add(weight[: n if both != 0.0 else 0], both, slope[m])
                for i in range(n):
                    weight[i] *= data.columns[work.row[j], i]
            matrix[k, j] = dot(weight, data.columns[work.row[k]])
    clear(weight)
    for m in range(len(slope)):
        add(weight, 1.0, slope[m])
    for i in range(n):
        weight[i] = math.sqrt(weight[i])
    for start in range(0, n if lead else 0, _CHUNK):
        root = weight[start : start + _CHUNK]
        piece = np.empty((lead, len(root)))
        for j in range(lead):
            source, target = data.columns[work.row[j], start:], piece[j]
            for i in range(len(root)):
                target[i] = root[i] * source[i]
        add_square(matrix, piece)


@inner
def _factorize(
    data: Data, work: Working, box: Floats, cone: Floats, part: Floats, matrix: Floats
) -> bool:
    damping = 1e-15
    while damping < 1e-6:
        _hessian(data, work, box[SLOPE], matrix)
        for u in range(len(work.terms)):
            for j in range(work.first[u], work.first[u + 1]):
                for k in range(j, work.first[u + 1] if work.terms[u, LEVEL] > 0.0 else j):
                    matrix[j, k] += cones.stiffness(work, cone, part, u, j, k)
                matrix[j, j] = (matrix[j, j] + work.terms[u, RIDGE]) * (1.0 + damping)
        if factorize(matrix):
            return True
        damping *= 100.0
    return False


@inner
def _direction(
    data: Data,
    work: Working,
    box: Floats,
    cone: Floats,
    part: Floats,
    matrix: Floats,
    change: Floats,
    passes: int,
) -> float:
    """Find the step to where the boxes and cones aim; return 1 over the longest length allowed.

    Each pass after the first removes most of the rounding error that is left in the gradient.
    """
    n, width = len(data.weights), len(matrix)
    fits, psi, neg_gradient = (
        np.empty((len(data.loadings), n)),
        np.empty(change.shape),
        np.empty(width),
    )
    clear(change.reshape(change.size))
    clear(part[THETA_STEP])
    for _ in range(passes):
        for m in range(len(change)):
            for i in range(n):
                psi[m, i] = box[PSI, m, i] + box[PSI_STEP, m, i] + box[SLOPE, m, i] * change[m, i]
        sum_scores(data, psi, fits, EVERY_ROW)
        for u in range(len(work.terms)):
            start, stop = work.first[u], work.first[u + 1]
            for j in range(start, stop):
                neg_gradient[j] = dot(data.columns[work.row[j]], fits[work.block[j]]) - part[V, j]
                neg_gradient[j] -= work.terms[u, RIDGE] * (part[THETA, j] + part[THETA_STEP, j])
                for k in range(start, stop if work.terms[u, LEVEL] > 0.0 else start):
                    wanted = part[THETA_STEP, k] - part[AIM, k]
                    neg_gradient[j] -= cones.stiffness(work, cone, part, u, j, k) * wanted
        solve(matrix, neg_gradient)
        add(part[THETA_STEP], 1.0, neg_gradient)
        fit_blocks(data, work, neg_gradient, fits, EVERY_ROW)
        for m in range(len(change)):
            subtract_fits(data, fits, m, change[m])
    return max(boxes.complete(data, box, change), cones.complete(work, cone, part))


@inner
def _start(
    data: Data,
    work: Working,
    theta: Floats,
    psi: Floats,
    blend: float,
    scale: float,
    box: Floats,
    cone: Floats,
    part: Floats,
) -> tuple[float, float, float]:
    """Return among how many the gap is shared, a cone's share, and the boxes' total width."""
    fits = np.empty((len(data.loadings), len(data.weights)))
    clear(box.reshape(box.size))
    clear(cone.reshape(cone.size))
    clear(part.reshape(part.size))
    copy(part[THETA], theta)
    fit_blocks(data, work, theta, fits, EVERY_ROW)
    for m in range(len(psi)):
        copy(box[RESIDUAL, m], data.response)
        subtract_fits(data, fits, m, box[RESIDUAL, m])
    # Shrinking the last lambda's psi makes it nearly feasible for this one.
    pairs, widths = boxes.place(data, box, psi, blend, scale)
    sum_scores(data, box[PSI], fits, EVERY_ROW)
    for u in range(len(work.terms)):
        for j in range(work.first[u], work.first[u + 1]):
            neg_gradient = dot(data.columns[work.row[j]], fits[work.block[j]])
            part[V, j] = neg_gradient - work.terms[u, RIDGE] * theta[j]
    count = cones.place(work, cone, part, 0.5 * blend)
    # The cones aim at a larger share of the gap than the many rows, or rounding would end them.
    share = max(1.0, 0.05 * pairs / max(count, 1))
    gap = boxes.complementarity(box, 0.0) + cones.complementarity(work, cone, part, 0.0)
    mu = 0.25 * max(gap, 1e-4 * blend * scale * widths) / (pairs + share * count)
    boxes.pad(box, mu)
    cones.pad(work, cone, part, share * mu)
    return pairs + share * count, share, widths


@once
def minimize(
    data: Data,
    work: Working,
    theta: Floats,
    psi: Floats,
    blend: float,
    scale: float,
    goal: float,
    most: int,
) -> None:
    """Solve in place, from near ``theta`` and the weighted ``psi``.

    ``blend``, up to 1, is how little the start is trusted, and ``scale`` the size of a residual.
    The duality gap is driven to ``goal`` times the objective, or times a loss of that size if it is
    less: an outlying row must not make the rest look solved.
    """
    width, (components, n) = len(theta), psi.shape
    box, change = np.empty((boxes.BOX_ROWS, components, n)), np.empty((components, n))
    cone, part = np.empty((5, len(work.terms))), np.empty((7, width))
    matrix, trial, dual = np.empty((width, width)), np.empty(width), np.empty((components, n))
    pairs, share, widths = _start(data, work, theta, psi, blend, scale, box, cone, part)
    # A fit through every row stays the solution at all smaller lambdas.
    _, objective, best = measure(data, work, theta, psi, scale)
    if best <= goal * min(objective, scale * widths):
        return

    target = goal * scale * widths
    for _ in range(min(most, _MOST_STEPS)):
        if data.halt[0] or not cones.scale(work, cone, part):
            break
        gap = boxes.complementarity(box, 0.0) + cones.complementarity(work, cone, part, 0.0)
        passes = 3 if gap <= _REFINED * target else 1
        boxes.aim(data, box, 0.0)
        cones.aim(work, cone, part, 0.0)
        if not _factorize(data, work, box, cone, part, matrix):
            break
        length = 1.0 / max(_direction(data, work, box, cone, part, matrix, change, passes), 1.0)
        if not math.isfinite(dot(part[THETA_STEP], part[THETA_STEP]) + length):
            break
        left = boxes.complementarity(box, length) + cones.complementarity(work, cone, part, length)
        # The predictor's full step lands far nearer the solution than the next iterate will.
        cones.conclude(work, cone, part, trial)
        for m in range(components):
            copy(dual[m], box[PSI, m])
            add(dual[m], length, box[PSI_STEP, m])
        found = math.inf
        if left <= _NEARLY * target:
            _, objective, found = measure(data, work, trial, dual, scale)
            target = goal * min(max(objective, 1e-4 * scale * widths), scale * widths)
        if found <= 2.0 * best or not best < math.inf:
            best = min(best, found)
            copy(theta, trial)
            copy(psi.reshape(psi.size), dual.reshape(psi.size))
        if found <= target or gap <= 1e-3 * target:
            break

        mu = max(min(left / gap, 1.0) ** 3, 1e-4) * gap / pairs
        boxes.aim(data, box, mu)
        cones.aim(work, cone, part, share * mu)
        length = 1.0 / max(
            _direction(data, work, box, cone, part, matrix, change, passes) / _TO_EDGE, 1.0
        )
        if not (length > 1e-8 and math.isfinite(dot(part[THETA_STEP], part[THETA_STEP]))):
            break
        boxes.advance(box, change, length)
        add(cone[T], length, cone[T_STEP])
        add(part[THETA], length, part[THETA_STEP])
        add(part[V], length, part[V_STEP])
