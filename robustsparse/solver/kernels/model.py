"""Minimizing the quadratic model plus the penalty.

A *point* is the packed coefficients followed by the model's state (see ``descent``). The state
is affine in the coefficients, so points on a line cost no sweep to evaluate.
"""

from __future__ import annotations

import numpy as np

from ...jit import leaf, once, variable
from .descent import MEMORY, extrapolate, neg_gradient_of, sweep
from .hessian import bound_blocks
from .linalg import add, add_rows, copy
from .newton import newton_point
from .penalties import LASSO, total
from .records import Data, Floats, Shape, Working

_SLIGHT = 0.25  # of the goal
_HALVINGS = 5
_DOUBLINGS = 12


@leaf
def _search(
    data: Data,
    work: Working,
    shape: Shape,
    has_gram: bool,
    point: Floats,
    direction: Floats,
    trial: Floats,
    doublings: int,
) -> bool:
    """Move ``point`` along ``direction`` if that lowers the objective; say whether it did."""
    width = len(work.row)
    linear = quadratic = 0.0
    for j in range(width):
        neg_gradient = (
            point[width + j] if has_gram else neg_gradient_of(data, work, point[width:], j)
        )
        turn = (
            direction[width + j] if has_gram else neg_gradient_of(data, work, direction[width:], j)
        )
        linear -= neg_gradient * direction[j]
        quadratic -= 0.5 * turn * direction[j]
    before = total(shape, work, point)
    length, best, least = 1.0, 0.0, 1e-15 * before
    while 0.5**_HALVINGS < length <= 2.0**doublings:
        copy(trial[:width], point)
        add(trial[:width], length, direction)
        change = length * (linear + length * quadratic) + (total(shape, work, trial) - before)
        if change < least:
            best, least = length, change
            if length < 1.0:
                break
        elif best > 0.0:
            break
        length *= 2.0 if best > 0.0 else 0.5
    add(point, best, direction)
    return best > 0.0


@once
def minimize_model(
    data: Data,
    work: Working,
    shape: Shape,
    gram: Floats,
    modelled: Floats,
    point: Floats,
    goal: float,
    most: int,
    crawled: int,
) -> tuple[int, int]:
    """Improve ``point`` until its violation is below ``goal``, in at most ``most`` sweeps.

    ``crawled`` counts the sweeps since the last Newton step. Returns the sweeps used and the
    new count.
    """
    width, has_gram = len(work.row), len(gram) > 0
    history, direction = np.empty((MEMORY + 1, len(point))), np.empty(len(point))
    bounds = np.empty(len(work.terms))
    scratch = np.empty(width if has_gram else width + len(data.response))
    theta, state = point[:width], point[width:]
    bound_blocks(data, work, gram, modelled, scratch, bounds)
    copy(history[0], point)
    for sweeps in range(1, most + 1):
        worst = sweep(
            data, work, shape, gram, modelled, bounds, theta, state, scratch, _SLIGHT * goal
        )
        if worst <= goal or data.halt[0]:
            return sweeps, crawled
        crawled += 1
        copy(history[(sweeps - 1) % MEMORY + 1], point)
        if sweeps % MEMORY:
            continue
        # After so many sweeps, a factorization is likely to cost less than those still to come.
        if has_gram and crawled > min(width // 8, 8 + width // 500):
            crawled = 0
            found = newton_point(work, shape, gram, theta, state, direction[:width])
            copy(direction[width:], state)
            copy(scratch, theta)
            add(scratch, -1.0, direction)
            add_rows(direction[width:], scratch[: width * found], gram, variable(0))
        else:
            found = extrapolate(history, width, direction)
        add(direction, -1.0, point)
        reach = variable(0 if shape.kind == LASSO else _DOUBLINGS)
        if not (found and _search(data, work, shape, has_gram, point, direction, scratch, reach)):
            # Extrapolation aims at a stationary point, and so points backwards when the descent
            # is leaving a saddle. Hurry it along instead.
            copy(direction, point)
            add(direction, -1.0, history[MEMORY - 2])
            _search(data, work, shape, has_gram, point, direction, scratch, variable(_DOUBLINGS))
        copy(history[0], point)
    return most, crawled
