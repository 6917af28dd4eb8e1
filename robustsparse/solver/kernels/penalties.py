"""The lasso, SCAD, MCP and the sparse-group lasso, and the test of stationarity."""

from __future__ import annotations

import math

from ...jit import entry, leaf, tiny
from .linalg import norm
from .records import KKT_SCALE, LEVEL, RIDGE, ROUNDING, Floats, Ints, Shape, Working

LASSO, SCAD, MCP = range(3)


@leaf
def _bend(shape: Shape, level: float) -> tuple[float, float]:
    """Return the norm at which the slope starts to fall, and the rate at which it falls."""
    if shape.kind == SCAD:
        return level, 1.0 / (shape.concavity - 1.0)
    if shape.kind == MCP:
        return 0.0, 1.0 / shape.concavity
    return math.inf, 0.0


@leaf
def slope(shape: Shape, level: float, size: float) -> float:
    """Return P'(size)."""
    knee, rate = _bend(shape, level)
    return level if size <= knee else max(level - rate * (size - knee), 0.0)


@leaf
def concavity(shape: Shape, level: float, size: float) -> float:
    """Return -P''(size)."""
    knee, rate = _bend(shape, level)
    return rate if knee < size < shape.concavity * level else 0.0


@tiny
def levels(shape: Shape, work: Working, u: int) -> tuple[float, float]:
    """Return member u's level for its norm, and that for each of its coefficients."""
    level, share = work.terms[u, LEVEL], shape.sparse_group
    if share == 0.0:
        return level, 0.0
    return level * (1.0 - share), level * share / math.sqrt(work.first[u + 1] - work.first[u])


@tiny
def _soft(value: float, threshold: float) -> float:
    return math.copysign(max(abs(value) - threshold, 0.0), value)


@leaf
def dual_norm(share: float, neg_gradient: Floats) -> float:
    """Return the least level at which a sparse group with this gradient stays at zero."""
    rate, level = share / math.sqrt(len(neg_gradient)), 0.0
    for _ in range(100):  # Newton's method, which approaches from below
        total = squares = 0.0
        for value in neg_gradient:
            excess = max(abs(value) - rate * level, 0.0)
            total, squares = total + excess, squares + excess * excess
        size = math.sqrt(squares)
        step = (size - (1.0 - share) * level) / (rate * total / size + 1.0 - share)
        if not step > 1e-15 * level:
            break
        level += step
    return level


@leaf
def total(shape: Shape, work: Working, theta: Floats) -> float:
    """Return the penalty of the working set, ridge part included."""
    value = 0.0
    for u in range(len(work.terms)):
        size, (level, each) = norm(theta, work.first[u], work.first[u + 1]), levels(shape, work, u)
        for j in range(work.first[u], work.first[u + 1] if each > 0.0 else 0):
            value += each * abs(theta[j])
        value += 0.5 * work.terms[u, RIDGE] * size * size
        knee, rate = _bend(shape, level)
        if size > knee:
            size = min(size, shape.concavity * level)
            value -= 0.5 * rate * (size - knee) * (size - knee)
        value += level * size
    return value


@tiny
def _shrunk_norm(
    shape: Shape, level: float, size: float, neg_gradient: float, curvature: float
) -> float:
    """Return a t >= 0 that lowers curvature t²/2 - neg_gradient t + P(t) from that at ``size``.

    That is the minimizer with P replaced by its tangent at ``size``. The direct algorithm keeps
    P itself, but only where the curvature beats the concavity: elsewhere the closed form would
    be a maximum.
    """
    knee, rate = _bend(shape, level)
    if not shape.direct or curvature <= 1.001 * rate:
        return max(neg_gradient - slope(shape, level, size), 0.0) / curvature
    if neg_gradient <= level + curvature * knee:
        return max(neg_gradient - level, 0.0) / curvature
    return min((neg_gradient - level - rate * knee) / (curvature - rate), neg_gradient / curvature)


@tiny
def prox(shape: Shape, work: Working, u: int, theta: Floats, target: Floats, bound: float) -> None:
    """Overwrite member u's ``target`` with a b that lowers ``bound |b|²/2 - target'b + P(b)``.

    Descent knows a penalty only by this, `total` and `violation`, which see whole coefficients.
    """
    start, stop = work.first[u], work.first[u + 1]
    level, each = levels(shape, work, u)
    j = start
    while each > 0.0 and j < stop:
        target[j] = _soft(target[j], each)
        j += 1
    length, curvature = norm(target, start, stop), bound + work.terms[u, RIDGE]
    size = _shrunk_norm(shape, level, norm(theta, start, stop), length, curvature)
    shrink = size / length if size > 0.0 else 0.0
    while start < stop:
        target[start] *= shrink
        start += 1


@tiny
def violation(shape: Shape, work: Working, u: int, theta: Floats, neg_gradient: Floats) -> float:
    """Return how far member u is from stationarity, given minus the loss's gradient."""
    start, stop = work.first[u], work.first[u + 1]
    size, (level, each) = norm(theta, start, stop), levels(shape, work, u)
    if size == 0.0 and each == 0.0:
        gap = norm(neg_gradient, start, stop) - level
    else:
        shrink = slope(shape, level, size) / size + work.terms[u, RIDGE] if size > 0.0 else 0.0
        gap = 0.0
        while start < stop:
            difference = neg_gradient[start] - shrink * theta[start]
            if theta[start] == 0.0:
                difference = _soft(difference, each)
            else:
                difference -= math.copysign(each, theta[start])
            gap += difference * difference
            start += 1
        gap = math.sqrt(gap) - (level if size == 0.0 else 0.0)
    return max(gap - work.terms[u, ROUNDING], 0.0) / work.terms[u, KKT_SCALE]


@entry
def slopes(shape: Shape, levels: Floats, sizes: Floats, out: Floats) -> None:
    """Fill ``out`` with P' at each level and size."""
    for u in range(len(out)):
        out[u] = slope(shape, levels[u], sizes[u])


@entry
def dual_norms(share: float, first: Ints, neg_gradient: Floats, out: Floats) -> None:
    """Fill ``out`` with the `dual_norm` of each group."""
    for u in range(len(out)):
        out[u] = dual_norm(share, neg_gradient[first[u] : first[u + 1]])
