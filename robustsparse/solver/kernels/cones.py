"""The penalty in the interior-point method: a second-order cone for each penalized member.

A member's coefficients theta lie in the cone ``|theta| <= t``, and the neg_gradient v that the
penalty balances in ``|v| <= level``. Steps use the scaling of Nesterov and Todd (1997).

``cone`` has a column for each member, and ``part`` one for each coefficient.
"""

from __future__ import annotations

import math

from ...jit import leaf
from .linalg import clear, norm
from .records import LEVEL, Floats, Working

T, T_STEP, T_AIM, W0, ETA = range(5)  # rows of ``cone``
THETA, V, THETA_STEP, V_STEP, AIM, W1, SPARE = range(7)  # rows of ``part``


@leaf
def _inner(part: Floats, a: int, b: int, start: int, stop: int) -> float:
    total = 0.0
    while start < stop:
        total += part[a, start] * part[b, start]
        start += 1
    return total


@leaf
def _determinant(head: float, tail: Floats, start: int, stop: int) -> float:
    size = norm(tail, start, stop)
    return (head - size) * (head + size)


@leaf
def place(work: Working, cone: Floats, part: Floats, room: float) -> int:
    """Pull each v to within ``1 - room`` of its level; return the number of cones."""
    count = 0
    for u in range(len(work.terms)):
        start, stop, level = work.first[u], work.first[u + 1], work.terms[u, LEVEL]
        size = norm(part[V], start, stop)
        for j in range(start, stop if size > (1.0 - room) * level else start):
            part[V, j] *= (1.0 - room) * level / size
        cone[T, u] = norm(part[THETA], start, stop)
        count += level > 0.0
    return count


@leaf
def pad(work: Working, cone: Floats, part: Floats, mu: float) -> None:
    """Raise each t until its member is ``mu`` away from the edge in complementarity."""
    for u in range(len(work.terms)):
        start, stop, level = work.first[u], work.first[u + 1], work.terms[u, LEVEL]
        if level > 0.0:
            size, neg_gradient = cone[T, u], norm(part[V], start, stop)
            least = max(
                size * (1.0 + 1e-10) + mu / (level + neg_gradient),
                mu / (level - neg_gradient) - size,
            )
            cone[T, u] = least


@leaf
def conclude(work: Working, cone: Floats, part: Floats, theta: Floats) -> None:
    """Put the end of the step in ``theta``, with exact zeros.

    Near the solution a step takes either a member's size or its room below its level almost to
    zero, and hardly changes the other.
    """
    for u in range(len(work.terms)):
        start, stop, level = work.first[u], work.first[u + 1], work.terms[u, LEVEL]
        for j in range(start, stop):
            theta[j] = part[THETA, j] + part[THETA_STEP, j]
            part[SPARE, j] = part[V, j] + part[V_STEP, j]
        room = (level - norm(part[SPARE], start, stop)) / (level - norm(part[V], start, stop))
        if level > 0.0 and norm(theta, start, stop) < room * cone[T, u]:
            clear(theta[start:stop])


@leaf
def complementarity(work: Working, cone: Floats, part: Floats, length: float) -> float:
    """Return the sum of ``t level - theta'v`` after a step of that length."""
    total = 0.0
    for u in range(len(work.terms)):
        term = (cone[T, u] + length * cone[T_STEP, u]) * work.terms[u, LEVEL]
        for j in range(work.first[u], work.first[u + 1]):
            theta = part[THETA, j] + length * part[THETA_STEP, j]
            term -= theta * (part[V, j] + length * part[V_STEP, j])
        total += term
    return total


@leaf
def scale(work: Working, cone: Floats, part: Floats) -> bool:
    """Find each cone's scaling; False if rounding has put a point on its cone's edge."""
    for u in range(len(work.terms)):
        start, stop, level = work.first[u], work.first[u + 1], work.terms[u, LEVEL]
        if level == 0.0:
            continue
        x = math.sqrt(_determinant(cone[T, u], part[THETA], start, stop))
        z = math.sqrt(_determinant(level, part[V], start, stop))
        if not x * z > 0.0:
            return False
        cosine = (cone[T, u] * level - _inner(part, THETA, V, start, stop)) / (x * z)
        gamma = math.sqrt(2.0 + 2.0 * max(cosine, 1.0))
        for j in range(start, stop):
            part[W1, j] = (part[THETA, j] / x + part[V, j] / z) / gamma
        cone[W0, u] = math.sqrt(1.0 + _inner(part, W1, W1, start, stop))
        cone[ETA, u] = math.sqrt(x / z)
    return True


@leaf
def stiffness(work: Working, cone: Floats, part: Floats, u: int, j: int, k: int) -> float:
    """Return the change in v[j] for a unit change in theta[k], both of member u."""
    share = 1.0 / (2.0 * cone[W0, u] * cone[W0, u] - 1.0)
    if work.first[u + 1] > work.first[u] + 1:
        share = (j == k) - 2.0 * part[W1, j] * part[W1, k] * share
    return share / (cone[ETA, u] * cone[ETA, u])


@leaf
def _scaled(
    cone: Floats, part: Floats, u: int, start: int, stop: int, head: float, tail: int, sign: float
) -> float:
    """Multiply (head, sign * part[tail]) by the scaling; its tail goes to part[SPARE]."""
    product = sign * _inner(part, W1, tail, start, stop)
    along = head + product / (1.0 + cone[W0, u])
    for j in range(start, stop):
        part[SPARE, j] = cone[ETA, u] * (sign * part[tail, j] + along * part[W1, j])
    return cone[ETA, u] * (cone[W0, u] * head + product)


@leaf
def aim(work: Working, cone: Floats, part: Floats, mu: float) -> None:
    """Set the step in (t, theta) that reaches complementarity ``mu`` if v stays as it is.

    A positive ``mu`` comes with Mehrotra's correction, from the step that ``part`` holds.
    """
    for u in range(len(work.terms)):
        start, stop, level = work.first[u], work.first[u + 1], work.terms[u, LEVEL]
        if level == 0.0:
            continue
        head, z = 0.0, _determinant(level, part[V], start, stop)
        if mu > 0.0:
            # The scaled point (l0, AIM) and the scaled dual step (d0, SPARE) give the correction
            # d + (d o d) / l, in the cone's own product and quotient.
            l0 = _scaled(cone, part, u, start, stop, level, V, -1.0)
            for j in range(start, stop):
                part[AIM, j] = part[SPARE, j]
            d0 = _scaled(cone, part, u, start, stop, 0.0, V_STEP, -1.0)
            square = d0 * d0 + _inner(part, SPARE, SPARE, start, stop)
            head = l0 * square - 2.0 * d0 * _inner(part, AIM, SPARE, start, stop)
            head /= z * cone[ETA, u] * cone[ETA, u]
            for j in range(start, stop):
                part[SPARE, j] += (2.0 * d0 * part[SPARE, j] - head * part[AIM, j]) / l0
            head = _scaled(cone, part, u, start, stop, head + d0, SPARE, 1.0)
        cone[T_AIM, u] = head - cone[T, u] + mu * level / z
        for j in range(start, stop):
            part[AIM, j] = (part[SPARE, j] if mu > 0.0 else 0.0) - part[THETA, j]
            part[AIM, j] += mu * part[V, j] / z


@leaf
def _closeness(
    head: float, step: float, part: Floats, tail: int, tail_step: int, start: int, stop: int
) -> float:
    """Return 1 over the length of step at which a point leaves its cone."""
    c = _determinant(head, part[tail], start, stop)
    b = head * step - _inner(part, tail, tail_step, start, stop)
    a = _determinant(step, part[tail_step], start, stop)
    return (math.sqrt(max(b * b - a * c, 0.0)) - b) / c


@leaf
def complete(work: Working, cone: Floats, part: Floats) -> float:
    """Find the steps in v and t from that in theta; return 1 over the longest length allowed."""
    closest = 0.0
    for u in range(len(work.terms)):
        start, stop, level = work.first[u], work.first[u + 1], work.terms[u, LEVEL]
        if level == 0.0:
            continue
        for j in range(start, stop):
            part[SPARE, j] = part[THETA_STEP, j] - part[AIM, j]
        for j in range(start, stop):
            change = 0.0
            for k in range(start, stop):
                change += stiffness(work, cone, part, u, j, k) * part[SPARE, k]
            part[V_STEP, j] = change
        # Not from the step in v, whose rounding error the scaling would magnify.
        turn = _inner(part, W1, SPARE, start, stop) / (cone[W0, u] - 0.5 / cone[W0, u])
        cone[T_STEP, u] = cone[T_AIM, u] + turn
        primal = _closeness(cone[T, u], cone[T_STEP, u], part, THETA, THETA_STEP, start, stop)
        closest = max(closest, primal, _closeness(level, 0.0, part, V, V_STEP, start, stop))
    return closest
