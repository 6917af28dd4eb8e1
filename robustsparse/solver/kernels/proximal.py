"""Proximal Newton on the working set: minimize a quadratic model, check the step, repeat."""

from __future__ import annotations

import math

import numpy as np

from .descent import MEMORY
from .hessian import accumulate, refresh
from .jit import inner, leaf, variable
from .linalg import add, clear, copy, dot
from .losses import evaluate
from .model import minimize_model
from .penalties import total, violation
from .records import Data, Floats, Shape, Working

_FORCING = 0.01  # a model is solved to this fraction of the violation that it starts from
_MOST_SWEEPS = 2 * MEMORY + 1  # on one model, which is only good near the point it was built at
_HALVINGS = 5


@leaf
def _loss_at(
    data: Data, work: Working, theta: Floats, fits: Floats, psi: Floats, curvature: Floats
) -> float:
    """Return the loss and fill in its derivatives. ``fits`` has a row a block and one to spare."""
    blocks, n = len(data.loadings), len(data.response)
    for block in range(blocks):
        clear(fits[block])
    for j in range(len(work.row)):
        if theta[j] != 0.0:
            add(fits[work.block[j]], theta[j], data.columns[work.row[j]])
    value, residual = 0.0, fits[blocks]
    for channel in range(len(data.losses)):
        copy(residual, data.response)
        for block in range(blocks):
            if data.loadings[block, channel] != 0.0:
                add(residual, -data.loadings[block, channel], fits[block])
        value += evaluate(
            data.losses[channel], residual, data.weights, psi[channel * n :], curvature[channel]
        )
    return value


@leaf
def _scores(data: Data, psi: Floats, out: Floats) -> None:
    """Sum the channels' psi for each block; minus a gradient is a column times such a score."""
    for block in range(len(out)):
        clear(out[block])
        for channel in range(len(data.losses)):
            if data.loadings[block, channel] != 0.0:
                add(out[block], data.loadings[block, channel], psi[channel * out.shape[1] :])


@inner
def minimize(
    data: Data,
    work: Working,
    shape: Shape,
    gram: Floats,
    modelled: Floats,
    theta: Floats,
    scores: Floats,
    rows: Floats,
    tol: float,
    budget: int,
) -> tuple[float, float, int]:
    """Solve on the working set, in place; return the loss, the violation and the budget left.

    ``rows`` is scratch space: three rows for each channel, one for each block, and one more.
    """
    width, channels, n = len(theta), len(modelled), len(data.response)
    psi = rows[:channels].reshape(channels * n)
    curvature, change = rows[channels : 2 * channels], rows[2 * channels : 3 * channels]
    fits = rows[3 * channels :]
    point = np.empty(width + (width if len(gram) else len(psi)))
    pull = np.empty(width)
    loss = _loss_at(data, work, theta, fits, psi, curvature)
    magnitude = 0.0
    for i in range(n):
        magnitude += data.weights[i] * data.response[i] * data.response[i]
    rejected, crawled = False, variable(0)
    while True:
        _scores(data, psi, scores)
        for j in range(width):
            pull[j] = dot(data.columns[work.row[j]], scores[work.block[j]])
        worst = 0.0
        for u in range(len(work.terms)):
            worst = max(worst, violation(shape, work, u, theta, pull))
        if worst <= tol or budget <= 0:
            return loss, worst, budget

        if refresh(modelled, curvature, change):
            if len(gram):
                accumulate(data, work, gram, variable(0), change)
        elif rejected:  # a stiffer model is not to be had: rounding has the last word
            return loss, worst, 0
        copy(point[:width], theta)
        copy(point[width:], pull if len(gram) else psi)
        goal = max(0.5 * tol, _FORCING * min(worst, 1.0))
        most = min(budget, _MOST_SWEEPS)
        used, crawled = minimize_model(
            data, work, shape, gram, modelled, point, goal, most, crawled
        )
        budget -= used

        ceiling = loss + total(shape, work, theta)
        ceiling += 1e-14 * (ceiling + math.sqrt(ceiling * magnitude))
        rejected = True
        for halving in range(_HALVINGS):
            loss = _loss_at(data, work, point, fits, psi, curvature if halving else change)
            if loss + total(shape, work, point) <= ceiling:
                rejected = False
                copy(theta, point)
                for channel in range(0 if halving else channels):
                    copy(curvature[channel], change[channel])
                break
            for j in range(width):
                point[j] = 0.5 * (point[j] + theta[j])
        if rejected:
            # The step crossed into rows that the model took for flat. With the larger of the two
            # curvatures in each row, the model lies above the loss along that step.
            loss = _loss_at(data, work, theta, fits, psi, curvature)
            for channel in range(channels):
                for i in range(n):
                    curvature[channel, i] = max(modelled[channel, i], change[channel, i])
