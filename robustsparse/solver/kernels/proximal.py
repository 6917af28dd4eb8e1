"""Proximal Newton on the working set: minimize a quadratic model, check the step, repeat."""

from __future__ import annotations

import math

import numpy as np

from ...jit import leaf, once, variable
from .components import add_products, fit_blocks, subtract_fits, sum_scores
from .descent import MEMORY
from .hessian import accumulate, refresh
from .linalg import clear, copy
from .losses import evaluate
from .model import minimize_model
from .penalties import total, violation
from .records import Data, Floats, Shape, Working

_FORCING = 0.01  # a model is solved to this fraction of the violation that it starts from
_MOST_SWEEPS = 2 * MEMORY + 1  # on one model, which is only good near the point it was built at
_HALVINGS = 5
_CACHED = 1024  # rows, which stay in the processor's cache from their fit to their gradient
_RELAX, _STIFFEN = 3.0, 3.0
_SLIGHT, _LEAST = 0.02, 1e-3


@leaf
def _loss_at(
    data: Data,
    work: Working,
    theta: Floats,
    rows: Floats,
    curvature: Floats,
    scores: Floats,
    neg_gradient: Floats,
) -> float:
    """Return the loss and fill in its derivatives, with one pass over the columns."""
    value, components, n = 0.0, len(data.losses), len(data.response)
    psi, stiffest, fits = rows, rows[3 * components :], rows[4 * components :]
    clear(neg_gradient)
    for start in range(0, n, _CACHED):
        part = slice(start, start + _CACHED)
        fit_blocks(data, work, theta, fits, part)
        residual = fits[len(data.loadings)][: min(n - start, _CACHED)]
        for component in range(components):
            copy(residual, data.response[part])
            subtract_fits(data, fits, component, residual)
            value += evaluate(
                data.losses[component], data.cuts[part], residual, data.weights[part],
                psi[component][part], curvature[component][part], stiffest[component][part],
            )  # fmt: skip
        sum_scores(data, psi, scores, part)
        add_products(data, work, scores, part, neg_gradient)
    return value


@leaf
def _rounding_error(data: Data, stiffest: Floats, objective: float) -> float:
    """Return by how much two values of the objective can differ through rounding alone."""
    magnitude = 0.0
    for i in range(len(stiffest)):
        magnitude += stiffest[i] * data.response[i] * data.response[i]
    return (1e-14 + 1e-17 * len(stiffest)) * (objective + math.sqrt(objective * magnitude))


@leaf
def _relax(damping: float, curvature: Floats, width: int) -> float:
    """Return the damping after a full step. With none, the flat rows need no more updates."""
    if damping > _SLIGHT:
        return damping / _RELAX
    curved = 0
    for component in range(len(curvature)):
        for i in range(curvature.shape[1]):
            curved += curvature[component, i] > 0.0
    return 0.0 if curved > 2 * width * len(curvature) else damping / _RELAX


@once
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
    damping: float,
) -> tuple[float, float, int, float]:
    """Solve on the working set, in place; return the loss, violation, budget left and damping.

    ``rows`` is scratch space: four rows for each component, one for each block, and one more.

    Robust losses are flat in some rows, and a Newton step can be far too long. ``damping`` moves
    the model from Newton's, at 0, to one that lies above the loss, at 1. The outlier model stays
    at 1, where a step is the lasso on the response less its shifts.
    """
    width, components, n = len(theta), len(modelled), len(data.response)
    psi = rows[:components].reshape(components * n)
    curvature, change = rows[components : 2 * components], rows[2 * components : 3 * components]
    stiffest = rows[3 * components : 4 * components]
    point = np.empty(width + (width if len(gram) else len(psi)))
    neg_gradient = np.empty(width)
    loss = _loss_at(data, work, theta, rows, curvature, scores, neg_gradient)
    rejected, crawled = False, variable(0)
    while True:
        worst = 0.0
        for u in range(len(work.terms)):
            worst = max(worst, violation(shape, work, u, theta, neg_gradient))
        budget = 0 if data.halt[0] else budget
        if worst <= tol or budget <= 0:
            return loss, worst, budget, damping

        damping = 1.0 if len(data.cuts) else damping
        if refresh(modelled, curvature, stiffest, damping, change):
            if len(gram):
                accumulate(data, work, gram, variable(0), change)
        elif rejected and damping == 1.0:  # no stiffer model: rounding has the last word
            return loss, worst, 0, damping
        copy(point[:width], theta)
        copy(point[width:], neg_gradient if len(gram) else psi)
        goal = max(0.5 * tol, _FORCING * min(worst, 1.0))
        most = min(budget, _MOST_SWEEPS)
        used, crawled = minimize_model(
            data, work, shape, gram, modelled, point, goal, most, crawled
        )
        budget -= used

        before, rejected = loss + total(shape, work, theta), True
        for halving in range(_HALVINGS):
            trial = curvature if halving else change
            loss = _loss_at(data, work, point, rows, trial, scores, neg_gradient)
            rise = loss + total(shape, work, point) - before
            if rise <= 0.0 or rise <= _rounding_error(data, stiffest[0], before):
                rejected = False
                copy(theta, point)
                if not halving:
                    curvature, change = change, curvature
                damping = damping if halving else _relax(damping, curvature, width)
                break
            damping = min(max(_STIFFEN * damping, _LEAST), 1.0)
            for j in range(width):
                point[j] = 0.5 * (point[j] + theta[j])
        if rejected:
            # The step crossed into rows that the model took for flat. With the larger of the two
            # curvatures in each row, the model lies above the loss along that step.
            loss = _loss_at(data, work, theta, rows, curvature, scores, neg_gradient)
            for component in range(components):
                for i in range(n):
                    curvature[component, i] = max(modelled[component, i], change[component, i])
