"""The duality gap, which certifies a fit under a kinked loss."""

from __future__ import annotations

import math

import numpy as np

from ...jit import entry
from .boxes import form
from .components import EVERY_ROW, fit_blocks, subtract_fits, sum_scores
from .linalg import copy, dot, norm
from .losses import ABOVE, BELOW, evaluate
from .records import LEVEL, RIDGE, Data, Floats, Working

_FEASIBLE = 1e-11  # of a gradient's terms in sum: an excess below this is rounding error
_ROUNDING = 1e-13  # of a row's loss; an outlying row's would hide all the others' gaps


@entry
def measure(
    data: Data, work: Working, theta: Floats, psi: Floats, scale: float
) -> tuple[float, float, float]:
    """Return the loss, the objective and the duality gap on the working set.

    psi is shrunk, in place, until it is feasible. That cannot zero an unpenalized gradient, which
    is charged for a move of ``scale``. The gap is summed from terms that are each at least zero.
    """
    n, width = len(data.weights), len(theta)
    rows, neg_gradient = np.empty((len(data.loadings) + 5, n)), np.empty(width)
    scores, shrink = rows[5:], 1.0
    sum_scores(data, psi, scores, EVERY_ROW)
    for u in range(len(work.terms)):
        start, stop, level = work.first[u], work.first[u + 1], work.terms[u, LEVEL]
        bound = 0.0
        for j in range(start, stop):
            column, score = data.columns[work.row[j]], scores[work.block[j]]
            neg_gradient[j] = dot(column, score)
            for i in range(n):
                bound += abs(column[i] * score[i])
        gradient_norm = norm(neg_gradient, start, stop)
        if level > 0.0 and work.terms[u, RIDGE] == 0.0:
            shrink = min(shrink, (level + _FEASIBLE * bound) / gradient_norm)

    penalty = gap = loss = 0.0
    for u in range(len(work.terms)):
        start, stop = work.first[u], work.first[u + 1]
        level, ridge, size = work.terms[u, LEVEL], work.terms[u, RIDGE], norm(theta, start, stop)
        term = size * (level + 0.5 * ridge * size)
        excess = max(shrink * norm(neg_gradient, start, stop) - level, 0.0)
        conjugate = 0.5 * excess * excess / ridge if ridge > 0.0 else excess * size
        if level == ridge == 0.0:
            column, squares = data.columns[work.row[start]], 0.0
            for i in range(n):
                squares += data.weights[i] * column[i] * column[i]
            conjugate += excess * scale / math.sqrt(squares)
        penalty += term
        gap += abs(term + conjugate - shrink * dot(theta[start:stop], neg_gradient[start:]))
    fit_blocks(data, work, theta, rows[5:], EVERY_ROW)
    residual, value = rows[0], rows[1]
    for m in range(len(psi)):
        copy(residual, data.response)
        subtract_fits(data, rows[5:], m, residual)
        copy(value, residual)
        loss += evaluate(data.losses[m], data.cuts, value, data.weights, rows[2], rows[3], rows[4])
        softness = form(data.losses[m])[2]
        for i in range(n):
            dual = psi[m, i] = shrink * psi[m, i]
            factor = data.weights[i] * data.losses[m, BELOW if dual < 0.0 else ABOVE]
            term = abs(value[i] + dual * (0.5 * softness * dual / factor - residual[i]))
            gap += 0.0 if term <= _ROUNDING * value[i] else term
    return loss, loss + penalty, gap
