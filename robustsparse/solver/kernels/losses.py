"""Losses, row by row. This is the only kernel that knows their formulas."""

from __future__ import annotations

from .jit import entry
from .records import Floats


@entry
def evaluate(
    parameters: Floats, residual: Floats, weights: Floats, psi: Floats, curvature: Floats
) -> float:
    """Return one channel's weighted loss, and fill in its weighted first and second derivatives.

    Each residual is overwritten with its weighted loss, which is r² times ``parameters[0]`` below
    zero and ``parameters[1]`` above.
    """
    below, above = 2.0 * parameters[0], 2.0 * parameters[1]
    total = 0.0
    for i in range(len(residual)):
        r = residual[i]
        second = weights[i] * (below if r < 0.0 else above)
        value = 0.5 * second * r * r
        residual[i], psi[i], curvature[i] = value, second * r, second
        total += value
    return total
