"""The loss in the interior-point method: each row's weighted psi lies in a box.

A residual is ``psi / curvature + OVER - UNDER``. OVER can be positive only if psi is at the top
of its box, and UNDER at the bottom. A check loss has no curved part, and squares have no box.

``box`` holds each quantity by component and row. ROOM_UP and ROOM_DOWN are psi's distances from the
ends, kept apart from psi because they become smaller than its rounding error.
"""

from __future__ import annotations

import math

from ...jit import leaf
from .losses import ABOVE, BELOW, CATONI, CHECK, DELTA, KIND
from .records import Data, Floats

PSI, ROOM_UP, ROOM_DOWN, OVER, UNDER, RESIDUAL, SLOPE = range(7)
PSI_STEP, OVER_STEP, UNDER_STEP = range(7, 10)
BOX_ROWS = 10
_FAR = 3.0


@leaf
def form(parameters: Floats) -> tuple[float, float, float]:
    """Return psi's bound over the component's factor, where it is reached, and their ratio.

    Catoni's loss is replaced by the Huber loss with the same bound.
    """
    if parameters[KIND] == CHECK:
        return 1.0, 0.0, 0.0
    delta = parameters[DELTA] * (math.log(2.0) if parameters[KIND] == CATONI else 1.0)
    return 2.0 * delta, delta, 0.5


@leaf
def place(data: Data, box: Floats, psi: Floats, blend: float, scale: float) -> tuple[int, float]:
    """Start from ``psi`` shrunk by ``blend``; return the number of ends and the boxes' width.

    A residual far beyond ``scale`` gets less room, so that it does not dominate the gap.
    """
    pairs, widths = 0, 0.0
    for m in range(len(data.losses)):
        bound, delta, softness = form(data.losses[m])
        below, above = data.losses[m, BELOW], data.losses[m, ABOVE]
        for i in range(len(data.weights)):
            r, weight = box[RESIDUAL, m, i], data.weights[i]
            if bound == math.inf:
                box[PSI, m, i] = weight * (below if r < 0.0 else above) * r / softness
                continue
            top, bottom = weight * bound * above, -weight * bound * below
            start = (1.0 - blend) * min(max(psi[m, i], bottom), top)
            over, under = max(r - delta, 0.0), max(-r - delta, 0.0)
            up, down = top - start, start - bottom
            if over > _FAR * scale:
                up *= _FAR * scale / over
                down = top - bottom - up
            if under > _FAR * scale:
                down *= _FAR * scale / under
                up = top - bottom - down
            box[OVER, m, i], box[UNDER, m, i] = over, under
            box[ROOM_UP, m, i], box[ROOM_DOWN, m, i], box[PSI, m, i] = up, down, top - up
            pairs, widths = pairs + 2, widths + top - bottom
    return pairs, widths


@leaf
def pad(box: Floats, mu: float) -> None:
    """Raise both excesses of each row alike, until their complementarity is at least ``mu``."""
    for m in range(box.shape[1]):
        for i in range(box.shape[2] if box[ROOM_UP, m, 0] > 0.0 else 0):
            over, under = box[OVER, m, i], box[UNDER, m, i]
            extra = max(mu / box[ROOM_UP, m, i] - over, mu / box[ROOM_DOWN, m, i] - under)
            box[OVER, m, i], box[UNDER, m, i] = over + extra, under + extra


@leaf
def complementarity(box: Floats, length: float) -> float:
    """Return the sum of each excess times its room, after a step of that length."""
    total = 0.0
    for m in range(box.shape[1]):
        for i in range(box.shape[2]):
            step = length * box[PSI_STEP, m, i]
            over = box[OVER, m, i] + length * box[OVER_STEP, m, i]
            under = box[UNDER, m, i] + length * box[UNDER_STEP, m, i]
            total += over * (box[ROOM_UP, m, i] - step) + under * (box[ROOM_DOWN, m, i] + step)
    return total


@leaf
def aim(data: Data, box: Floats, mu: float) -> None:
    """Set the steps that reach complementarity ``mu`` if the residuals stay as they are.

    SLOPE receives the change in psi for a unit change in the residual. A positive ``mu`` comes
    with Mehrotra's correction, from the step that ``box`` holds.
    """
    correct = 1.0 if mu > 0.0 else 0.0
    for m in range(len(data.losses)):
        bound, _, softness = form(data.losses[m])
        below, above = softness / data.losses[m, BELOW], softness / data.losses[m, ABOVE]
        for i in range(len(data.weights)):
            give = (below if box[PSI, m, i] < 0.0 else above) / data.weights[i]
            miss = box[RESIDUAL, m, i] - give * box[PSI, m, i]
            if bound < math.inf:
                up, down = 1.0 / box[ROOM_UP, m, i], 1.0 / box[ROOM_DOWN, m, i]
                step = correct * box[PSI_STEP, m, i]
                over = (mu + step * box[OVER_STEP, m, i]) * up
                under = (mu - step * box[UNDER_STEP, m, i]) * down
                box[OVER_STEP, m, i] = over - box[OVER, m, i]
                box[UNDER_STEP, m, i] = under - box[UNDER, m, i]
                give += box[OVER, m, i] * up + box[UNDER, m, i] * down
                miss += under - over
            box[SLOPE, m, i] = 1.0 / give
            box[PSI_STEP, m, i] = miss * box[SLOPE, m, i]


@leaf
def complete(data: Data, box: Floats, change: Floats) -> float:
    """Add the effect of the residuals' ``change``; return 1 over the longest length allowed."""
    closest = 0.0
    for m in range(len(data.losses)):
        for i in range(len(data.weights)):
            box[PSI_STEP, m, i] += box[SLOPE, m, i] * change[m, i]
        for i in range(len(data.weights) if form(data.losses[m])[0] < math.inf else 0):
            up = box[PSI_STEP, m, i] / box[ROOM_UP, m, i]
            down = -box[PSI_STEP, m, i] / box[ROOM_DOWN, m, i]
            box[OVER_STEP, m, i] += up * box[OVER, m, i]
            box[UNDER_STEP, m, i] += down * box[UNDER, m, i]
            over = -box[OVER_STEP, m, i] / box[OVER, m, i]
            under = -box[UNDER_STEP, m, i] / box[UNDER, m, i]
            closest = max(closest, max(max(up, down), max(over, under)))
    return closest


@leaf
def advance(box: Floats, change: Floats, length: float) -> None:
    """Take a step."""
    for m in range(box.shape[1]):
        for i in range(box.shape[2]):
            step = length * box[PSI_STEP, m, i]
            box[PSI, m, i] += step
            box[ROOM_UP, m, i] -= step
            box[ROOM_DOWN, m, i] += step
            box[OVER, m, i] += length * box[OVER_STEP, m, i]
            box[UNDER, m, i] += length * box[UNDER_STEP, m, i]
            box[RESIDUAL, m, i] += length * change[m, i]
