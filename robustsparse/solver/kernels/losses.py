"""Losses, row by row. This is the only kernel that knows their formulas."""

from __future__ import annotations

from .jit import entry, leaf
from .records import Floats


@leaf
def evaluate(
    parameters: Floats, residual: Floats, weights: Floats, psi: Floats, curvature: Floats
) -> float:
    """Return one channel's weighted loss, and fill in its weighted first and second derivatives.

    The loss is r² times ``parameters[0]`` below zero and ``parameters[1]`` above.
    """
    below, above = 2.0 * parameters[0], 2.0 * parameters[1]
    total = 0.0
    for i in range(len(residual)):
        r = residual[i]
        curvature[i] = weights[i] * (below if r < 0.0 else above)
        psi[i] = curvature[i] * r
        total += psi[i] * r
    return 0.5 * total


@entry
def evaluate_rows(parameters: Floats, residual: Floats, weights: Floats, out: Floats) -> None:
    """Fill the three rows of ``out`` with each residual's weighted loss and derivatives."""
    for i in range(len(residual)):
        out[0, i] = evaluate(parameters, residual[i : i + 1], weights[i:], out[1, i:], out[2, i:])
