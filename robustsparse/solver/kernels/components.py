"""From coefficients to each component's residuals, and from each component's psi back to blocks."""

from __future__ import annotations

from .jit import leaf
from .linalg import add, clear
from .records import Data, Floats, Working

EVERY_ROW = slice(None)


@leaf
def fit_blocks(data: Data, work: Working, theta: Floats, fits: Floats, rows: slice) -> None:
    """Put each block's linear predictor for ``rows`` at the start of a row of ``fits``."""
    count = len(data.response[rows])
    for block in range(len(data.loadings)):
        clear(fits[block][:count])
    for j in range(len(work.row)):
        if theta[j] != 0.0:
            add(fits[work.block[j]][:count], theta[j], data.columns[work.row[j]][rows])


@leaf
def subtract_fits(data: Data, fits: Floats, component: int, residual: Floats) -> None:
    """Take a component's share of each block's fit from ``residual``."""
    for block in range(len(data.loadings)):
        if data.loadings[block, component] != 0.0:
            add(residual, -data.loadings[block, component], fits[block])


@leaf
def sum_scores(data: Data, psi: Floats, out: Floats, rows: slice) -> None:
    """Sum the components' psi for each block; minus a gradient is a column times such a score."""
    for block in range(len(out)):
        clear(out[block][rows])
        for component in range(len(data.losses)):
            if data.loadings[block, component] != 0.0:
                add(out[block][rows], data.loadings[block, component], psi[component][rows])
