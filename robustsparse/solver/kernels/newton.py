"""A Newton step on the non-zero members, for the problems on which descent crawls."""

from __future__ import annotations

import numpy as np

from .jit import inner, leaf
from .linalg import add, clear, dot, factorize, norm, solve
from .penalties import LASSO, concavity, slope
from .records import LEVEL, RIDGE, Floats, Ints, Shape, Working

_MOST_PINNED = 64


@leaf
def _system(
    work: Working,
    shape: Shape,
    gram: Floats,
    theta: Floats,
    neg_gradient: Floats,
    place: Ints,
    support: Ints,
    concave: bool,
    damping: float,
    matrix: Floats,
    step: Floats,
) -> None:
    """Fill in the upper triangle of the objective's Hessian, and minus its gradient."""
    for a in range(len(matrix)):
        source, target, rest = gram[support[a]], matrix[a, a:], support[a:]
        for b in range(len(target)):
            target[b] = source[np.uint64(rest[b])]
        target[0] *= 1.0 + damping
    for u in range(len(place)):
        if place[u] < 0:
            continue
        start, stop = work.first[u], work.first[u + 1]
        size, level = norm(theta, start, stop), work.terms[u, LEVEL]
        across = along = 0.0  # the penalty's curvature across and along the group's direction
        if size > 0.0:
            across = slope(shape, level, size) / size
            along = -concavity(shape, level, size) if concave else 0.0
        shift = place[u] - start
        for j in range(start, stop):
            step[shift + j] = neg_gradient[j] - (across + work.terms[u, RIDGE]) * theta[j]
            matrix[shift + j, shift + j] += work.terms[u, RIDGE]
            for k in range(j, stop if size > 0.0 else j):
                radial = (theta[j] / size) * (theta[k] / size)
                matrix[shift + j, shift + k] += along * radial + across * ((j == k) - radial)


@leaf
def _radial(work: Working, place: Ints, u: int, theta: Floats, packed: Floats) -> float:
    """Return the product of member u's coefficients with its part of a packed vector."""
    return dot(theta[work.first[u] : work.first[u + 1]], packed[place[u] :])


@inner
def newton_point(
    work: Working, shape: Shape, gram: Floats, theta: Floats, neg_gradient: Floats, out: Floats
) -> bool:
    """Put into ``out`` the Newton point, with members that would pass through zero held there.

    Each such member is pinned by a rank-one correction, so one factorization serves them all.
    """
    members = len(work.terms)
    place, support = np.empty(members, np.int64), np.empty(len(theta), np.int64)
    room = np.empty(members)  # the squared norm of a member that may be pinned, else 0
    count = 0
    for u in range(members):
        size, level = norm(theta, work.first[u], work.first[u + 1]), work.terms[u, LEVEL]
        room[u] = size * size if slope(shape, level, size) > 0.0 else 0.0
        place[u] = count if size > 0.0 or level == 0.0 else -1
        for j in range(work.first[u], work.first[u + 1] if place[u] >= 0 else 0):
            support[count] = j
            count += 1
    if count == 0:
        return False

    matrix, vectors = np.empty((count, count)), np.empty((_MOST_PINNED + 2, count))
    step, moved, pins = vectors[0], vectors[1], vectors[2:]
    concave, damping = shape.kind != LASSO, 1e-13
    while True:
        _system(
            work, shape, gram, theta, neg_gradient, place, support, concave, damping, matrix, step
        )
        if factorize(matrix):
            break
        if damping > 1e-4:
            return False
        damping, concave = damping * (1.0 if concave else 1e3), False
    solve(matrix, step)

    clear(moved)
    clear(out)
    for pinned in range(_MOST_PINNED):
        reach, blocker = 1.0, -1
        for u in range(members):
            if room[u] > 0.0:
                speed = -_radial(work, place, u, theta, step)
                left = max(room[u] + _radial(work, place, u, theta, moved), 0.0)
                if left < reach * speed:
                    reach, blocker = left / speed, u
        add(moved, reach, step)
        if blocker < 0:
            break
        room[blocker] = -1.0
        pin, start, stop = pins[pinned], work.first[blocker], work.first[blocker + 1]
        clear(pin)
        add(pin[place[blocker] : place[blocker] + stop - start], 1.0, theta[start:])
        solve(matrix, pin)
        for earlier in range(pinned):
            add(pin, -_radial(work, place, blocker, theta, pins[earlier]), pins[earlier])
        stiffness = _radial(work, place, blocker, theta, pin)
        if not stiffness > 0.0:
            break
        along = _radial(work, place, blocker, theta, step) / stiffness
        for a in range(count):
            step[a] = (1.0 - reach) * (step[a] - along * pin[a])
            pin[a] /= np.sqrt(stiffness)

    for u in range(members):
        if place[u] >= 0 and room[u] >= 0.0:
            for j in range(work.first[u], work.first[u + 1]):
                out[j] = theta[j] + moved[place[u] + j - work.first[u]]
    return True
