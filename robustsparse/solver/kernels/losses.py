"""Losses, row by row. This is the only kernel that knows their formulas."""

from __future__ import annotations

import math

from ...jit import entry, leaf
from .records import Floats

# A component's parameters. The loss is multiplied by BELOW or ABOVE, by the residual's sign.
BELOW, ABOVE, DELTA, KIND = range(4)
# From SOFT on, the loss is what is left of r² once the row's best shift has been fitted.
HUBER, CATONI, CHECK, SOFT, HARD, SCAD, MCP, GARROTE = range(8)
SCAD_CONCAVITY, MCP_CONCAVITY = 3.7, 3.0


@leaf
def _catoni(size: float, delta: float) -> tuple[float, float, float]:
    u = min(size / delta, 1.0)
    slope = -math.log1p(u * (0.5 * u - 1.0))
    if u < 0.05:  # the closed form cancels
        tail = 1 / 24 + u * (1 / 40 + u * (1 / 120 - u * u * (1 / 448 + u / 576)))
        value = u * u * (0.5 - u * u * tail)
    else:
        value = 2.0 * (u - math.atan(u / (2.0 - u))) - (1.0 - u) * slope
    value = delta * (delta * value + slope * max(size - delta, 0.0))
    return value, delta * slope, (1.0 - u) / (1.0 + u * (0.5 * u - 1.0))


@leaf
def _shifted(kind: float, size: float, cut: float) -> tuple[float, float, float]:
    """The slope is the residual less its threshold; a negative curvature is reported as 0."""
    if size <= cut:
        return 0.5 * size * size, size, 1.0
    if kind == HARD:
        return 0.5 * cut * cut, 0.0, 0.0
    if kind == GARROTE:
        return cut * cut * (0.5 + math.log(size / cut)), cut * cut / size, 0.0
    knee, end = cut, MCP_CONCAVITY * cut
    if kind == SCAD:
        knee, end = 2.0 * cut, SCAD_CONCAVITY * cut
    if kind == SOFT or size <= knee:
        return cut * (size - 0.5 * cut), cut, 0.0
    size = min(size, end)
    slope = cut * (end - size) / (end - knee)
    return cut * (knee - 0.5 * cut) + 0.5 * (size - knee) * (cut + slope), slope, 0.0


@entry
def evaluate(
    parameters: Floats,
    cuts: Floats,
    residual: Floats,
    weights: Floats,
    psi: Floats,
    curvature: Floats,
    stiffest: Floats,
) -> float:
    """Return one component's weighted loss, and fill in its weighted first and second derivatives.

    Each residual is overwritten with its weighted loss. ``stiffest`` receives a curvature with
    which a parabola stays above the loss on that side of zero. ``cuts`` holds each row's threshold
    for the shifted kinds. The helpers give half the loss and of its derivatives, at ``abs(r)``.
    """
    below, above = 2.0 * parameters[BELOW], 2.0 * parameters[ABOVE]
    delta, kind = parameters[DELTA], parameters[KIND]
    total = 0.0
    for i in range(len(residual) if kind == HUBER else 0):  # on its own, so that it vectorizes
        r = residual[i]
        factor, inside = weights[i] * (below if r < 0.0 else above), min(abs(r), delta)
        residual[i] = factor * inside * (abs(r) - 0.5 * inside)
        psi[i] = math.copysign(factor * inside, r)
        curvature[i] = factor if abs(r) <= delta else 0.0
        stiffest[i] = factor if abs(r) <= delta else factor * delta / abs(r)
        total += residual[i]
    for i in range(0 if kind == HUBER else len(residual)):
        r = residual[i]
        factor = stiffest[i] = weights[i] * (below if r < 0.0 else above)
        if kind == CATONI:
            value, slope, second = _catoni(abs(r), delta)
            stiffest[i] *= slope / abs(r) if r != 0.0 else 1.0
        elif kind == CHECK:
            value, slope, second = 0.5 * abs(r), 0.5 * (r != 0.0), 0.0
        else:
            value, slope, second = _shifted(kind, abs(r), cuts[i])
        residual[i], curvature[i] = factor * value, factor * second
        psi[i] = math.copysign(factor * slope, r)
        total += residual[i]
    return total
