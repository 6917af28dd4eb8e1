"""A Newton step on the non-zero coefficients, for the problems on which descent crawls.

A *piece* is what the penalty can hold at zero: a group, or one coefficient of a sparse group.
``pieces`` has a row for each: where its coefficients START and STOP, and their PLACE in the system.
"""

from __future__ import annotations

import math

import numpy as np

from ...jit import inner, leaf
from .linalg import add, clear, dot, factorize, norm, solve
from .penalties import LASSO, concavity, levels, slope
from .records import RIDGE, Floats, Ints, Shape, Working

_MOST_PINNED = 64
_DAMPING = 1e-11  # enough for exact copies among the penalized columns
_LEAST_DAMPING = 1e-13  # without any, where nearly collinear columns need every digit
START, STOP, PLACE = range(3)


@leaf
def _support(
    work: Working, shape: Shape, gram: Floats, theta: Floats, support: Ints, pieces: Ints
) -> tuple[int, int]:
    """List the coefficients that move and the pieces that may stop at zero; count both."""
    count = found = 0
    for u in range(len(work.terms)):
        start, stop = work.first[u], work.first[u + 1]
        size, (level, each) = norm(theta, start, stop), levels(shape, work, u)
        if size > 0.0 and each == 0.0 and slope(shape, level, size) > 0.0:
            pieces[found, START], pieces[found, STOP], pieces[found, PLACE] = start, stop, count
            found += 1
        for j in range(start, stop if size > 0.0 or level + each == 0.0 else start):
            if each > 0.0 and theta[j] != 0.0:
                pieces[found, START], pieces[found, STOP], pieces[found, PLACE] = j, j + 1, count
                found += 1
            elif each > 0.0 or (shape.sparse_group > 0.0 and gram[j, j] == 0.0):
                continue
            support[count] = j
            count += 1
    return count, found


@leaf
def _system(
    work: Working,
    shape: Shape,
    gram: Floats,
    theta: Floats,
    neg_gradient: Floats,
    support: Ints,
    concave: bool,
    damping: float,
    matrix: Floats,
    step: Floats,
) -> None:
    """Fill in the upper triangle of the objective's Hessian, and minus its gradient."""
    u = 0
    for a in range(len(support)):
        j = support[a]
        source, target, rest = gram[j], matrix[a, a:], support[a:]
        for b in range(len(target)):
            target[b] = source[np.uint64(rest[b])]
        while work.first[u + 1] <= j:
            u += 1
        size, (level, each) = norm(theta, work.first[u], work.first[u + 1]), levels(shape, work, u)
        across = along = 0.0  # the penalty's curvature across and along the group's direction
        if size > 0.0:
            across = slope(shape, level, size) / size
            along = -concavity(shape, level, size) if concave else 0.0
        step[a] = neg_gradient[j] - (across + work.terms[u, RIDGE]) * theta[j]
        step[a] -= math.copysign(each, theta[j])
        target[0] = target[0] * (1.0 + damping) + work.terms[u, RIDGE]
        b = 0
        while size > 0.0 and b < len(rest) and rest[b] < work.first[u + 1]:
            radial = (theta[j] / size) * (theta[rest[b]] / size)
            target[b] += along * radial + across * ((b == 0) - radial)
            b += 1


@leaf
def _radial(pieces: Ints, k: int, theta: Floats, packed: Floats) -> float:
    """Return the product of a piece's coefficients with its part of a packed vector."""
    return dot(theta[pieces[k, START] : pieces[k, STOP]], packed[pieces[k, PLACE] :])


@inner
def newton_point(
    work: Working, shape: Shape, gram: Floats, theta: Floats, neg_gradient: Floats, out: Floats
) -> bool:
    """Put into ``out`` the Newton point, with pieces that would pass through zero held there.

    Each such piece is pinned by a rank-one correction, so one factorization serves them all.
    """
    support, pieces = np.empty(len(theta), np.int64), np.empty((len(theta), 3), np.int64)
    count, found = _support(work, shape, gram, theta, support, pieces)
    if count == 0:
        return False
    matrix, vectors = np.empty((count, count)), np.empty((_MOST_PINNED + 3, count))
    step, moved, room, pins = vectors[0], vectors[1], vectors[2], vectors[3:]
    concave, support = shape.kind != LASSO, support[:count]
    damping = _DAMPING if found else _LEAST_DAMPING
    while True:
        _system(work, shape, gram, theta, neg_gradient, support, concave, damping, matrix, step)
        if factorize(matrix):
            break
        if damping > 1e-4:
            return False
        damping, concave = damping * (1.0 if concave else 1e3), False
    solve(matrix, step)
    clear(moved)
    for k in range(found):
        room[k] = norm(theta, pieces[k, START], pieces[k, STOP]) ** 2  # 0 once it is pinned
    for pinned in range(_MOST_PINNED):
        reach, blocker = 1.0, -1
        for k in range(found):
            if room[k] > 0.0:
                speed = -_radial(pieces, k, theta, step)
                left = max(room[k] + _radial(pieces, k, theta, moved), 0.0)
                if left < reach * speed:
                    reach, blocker = left / speed, k
        add(moved, reach, step)
        if blocker < 0:
            break
        room[blocker] = 0.0
        pin, start, place = pins[pinned], pieces[blocker, START], pieces[blocker, PLACE]
        clear(pin)
        add(pin[place : place + pieces[blocker, STOP] - start], 1.0, theta[start:])
        solve(matrix, pin)
        for earlier in range(pinned):
            add(pin, -_radial(pieces, blocker, theta, pins[earlier]), pins[earlier])
        stiffness = _radial(pieces, blocker, theta, pin)
        if not stiffness > 0.0:
            break
        along = _radial(pieces, blocker, theta, step) / stiffness
        for a in range(count):
            step[a] = (1.0 - reach) * (step[a] - along * pin[a])
            pin[a] /= np.sqrt(stiffness)
    clear(out)
    for a in range(count):
        out[support[a]] = theta[support[a]] + moved[a]
    for k in range(found):
        if room[k] == 0.0:
            clear(out[pieces[k, START] : pieces[k, STOP]])
    return True
