"""Degrees of freedom and information criteria."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..solver.basis import RANK_TOLERANCE
from ..solver.curvature import derivatives
from ..solver.kernels.records import Floats
from ..solver.path import Path
from ..solver.spread import winsorize
from .scores import residuals
from .task import Prepared


class Information(NamedTuple):
    """By lambda. ``df`` has a column for each block and counts intercepts."""

    df: Floats
    aic: Floats
    bic: Floats
    ebic: Floats


def information(prepared: Prepared, path: Path) -> Information:
    """Return the criteria, which at tau = 0.5 are those of least squares."""
    task, problem, sample = prepared.task, prepared.problem, prepared.problem.sample
    n, loadings, block = len(sample), task.loss.loadings, task.layout.block
    factors, pool = prepared.follower.factors, prepared.pool
    ridge = task.penalty.shape(problem).ridge

    # The unpenalized columns may be collinear, so they count by their joint rank.
    free = [
        _span(pool.weighted(np.flatnonzero(prepared.follower.free & (block == b))))
        for b in range(len(loadings))
    ]
    df, deviance, effective, chosen = np.zeros((len(path.lambdas), len(loadings))), [], [], []
    for k, own_residuals in enumerate(residuals(task, sample, path.coefficients)):
        units = path.norms.indices[path.norms.indptr[k] : path.norms.indptr[k + 1]]
        units = units[factors[units] > 0]
        used = np.diff(problem.first)[units].sum() / n
        misfit, stiffness, cost, extra = _misfit(prepared, own_residuals, used)
        for b, span in enumerate(free):
            own = units[block[units] == b]
            ranks = np.diff(problem.first)[own]
            df[k, b] = len(span) + min(ranks.sum(), n - len(span))
            if ridge * path.lambdas[k] > 0 and len(own):
                level = np.repeat(factors[own], ranks) * ridge * path.lambdas[k] / stiffness[b]
                shrunk = pool.weighted(own) / np.sqrt(level)[:, None]
                squares = np.linalg.svd(shrunk - shrunk @ span.T @ span, compute_uv=False) ** 2
                df[k, b] = len(span) + np.sum(squares / (1.0 + squares))
        effective.append(df[k] @ cost + extra)
        deviance.append(misfit)
        chosen.append(len(units))

    fit = np.array(deviance) - (0.0 if task.shifts else np.sum(np.log(n * sample.weights)))
    size, total = np.array(chosen), np.sum(factors > 0)
    if task.screen or task.shifts:  # the terms were chosen from all the candidates
        total = np.sum((task.factors > 0) & np.isfinite(task.factors))
    models = gammaln(total + 1) - gammaln(size + 1) - gammaln(total - size + 1)
    # Katayama and Fujisawa's BIC charges twice the usual.
    bic = fit + np.log(n) * np.array(effective) * (2.0 if task.shifts else 1.0)
    return Information(df, fit + 2.0 * np.array(effective), bic, bic + 2.0 * models)


def _misfit(prepared: Prepared, errors: Floats, used: float) -> tuple[float, Floats, Floats, int]:
    """Return the deviance; by block the curvature and the cost of a coefficient; the shifts.

    A loss that is not a true log-likelihood falls by more, or less, for a useless coefficient than
    the criteria allow for. So a coefficient costs E psi² / (2 E loss E curvature), as in Takeuchi's
    criterion; for least squares that is 1. Under a robust loss, wild residuals are pulled in first:
    they would hide every change in the logarithm.
    """
    task, problem, loss = prepared.task, prepared.problem, prepared.problem.loss
    weights, loadings, ones = problem.sample.weights, loss.loadings, np.ones(len(loss.loadings))
    if task.shifts:
        _, psi, curvature = loss.rows(errors)
        deviance = len(weights) * weights @ (psi[0] / task.shifts.sigma) ** 2
        shifted = int(np.sum(np.abs(errors) > loss.cuts))
        return deviance, np.maximum(curvature @ weights, 1e-12), ones, shifted
    score = task.score or loss
    errors = np.array([winsorize(own, weights, score.reach, used) for own in errors])
    psi, curvature = derivatives(loss, errors, weights, problem.response_scale)
    values, judged, _ = score.rows(errors)
    mean_loss = float(values.sum(axis=0) @ weights)
    stiffness = np.maximum(loadings**2 @ curvature @ weights, 1e-100)
    noise = ((loadings @ psi) * (loadings @ judged)) @ weights
    cost = ones if loss.is_kinked or not mean_loss else noise / (2.0 * mean_loss * stiffness)
    return -2.0 * score.log_likelihood(mean_loss, len(weights)), stiffness, cost, 0


def _span(rows: Floats) -> Floats:
    """Return an orthonormal basis of the span of some rows."""
    if not len(rows):
        return rows
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    _, singular, basis = np.linalg.svd(unit, full_matrices=False)
    return np.asarray(basis[singular > RANK_TOLERANCE])
