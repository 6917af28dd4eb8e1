"""From coefficients to each component's residuals, and from each component's psi back to blocks."""

from __future__ import annotations

from ...jit import leaf
from .linalg import add, add_dots, add_four, clear
from .records import Data, Floats, Working

EVERY_ROW = slice(0, None)


@leaf
def fit_blocks(data: Data, work: Working, theta: Floats, fits: Floats, rows: slice) -> None:
    """Put each block's linear predictor for ``rows`` at the start of a row of ``fits``."""
    count = len(data.response[rows])
    for block in range(len(data.loadings)):
        fit, a, b, c, waiting = fits[block][:count], 0, 0, 0, 0
        clear(fit)
        for d in range(len(work.row)):
            if theta[d] != 0.0 and work.block[d] == block:
                waiting = (waiting + 1) % 4
                if waiting == 0:
                    four = work.row[a], work.row[b], work.row[c], work.row[d]
                    factors = theta[a], theta[b], theta[c], theta[d]
                    add_four(fit, factors, data.columns, four, rows.start)
                a, b, c = b, c, d
        while waiting:
            add(fit, theta[c], data.columns[work.row[c], rows.start :])
            b, c, waiting = a, b, waiting - 1


@leaf
def add_products(
    data: Data, work: Working, scores: Floats, rows: slice, neg_gradient: Floats
) -> None:
    """Add each column's product with its block's scores, over ``rows``."""
    start = 0
    for stop in range(1, len(work.row) + 1):
        if stop == len(work.row) or work.block[stop] != work.block[start]:
            score = scores[work.block[start]][rows]
            add_dots(neg_gradient[start:], data.columns, work.row[start:stop], rows.start, score)
            start = stop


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
