"""Degrees of freedom and information criteria."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..solver.basis import RANK_TOLERANCE
from ..solver.kernels.records import Floats, Ints
from ..solver.layout import spans
from ..solver.path import Path
from ..solver.pool import Pool
from .scores import row_losses
from .task import Prepared


class Information(NamedTuple):
    """By lambda. ``df`` has a column for each block and counts intercepts."""

    df: Floats
    aic: Floats
    bic: Floats
    ebic: Floats


def information(prepared: Prepared, path: Path) -> Information:
    """Return the criteria, which at tau = 0.5 are those of least squares.

    An asymmetric loss is not a true log-likelihood: a useless coefficient lowers it by more, or
    less, than the criteria allow for. Each block's degrees of freedom are therefore weighted by
    E psi² / (2 E loss E curvature), as in Takeuchi's criterion; for least squares that is 1.
    """
    task, problem, sample = prepared.task, prepared.problem, prepared.problem.sample
    n, loadings, block = len(sample), task.loss.loadings, task.layout.block
    factors, pool = prepared.follower.factors, Pool(problem)
    ridge = task.penalty.shape(problem).ridge

    def columns(units: Ints) -> Floats:
        start, ranks = pool.require(units)[units], np.diff(problem.first)[units]
        rows = spans(problem.first, units) + np.repeat(start - problem.first[units], ranks)
        return np.asarray(pool.columns[rows] * np.sqrt(sample.weights))

    # The unpenalized columns may be collinear, so they count by their joint rank.
    free = [
        _span(columns(np.flatnonzero(prepared.follower.free & (block == b))))
        for b in range(len(loadings))
    ]
    df, deviance, effective, chosen = np.zeros((len(path.lambdas), len(loadings))), [], [], []
    for k, (loss, psi, curvature) in enumerate(row_losses(task, sample, path.coefficients)):
        units = path.norms[[k]].indices
        units = units[factors[units] > 0]
        stiffness = loadings**2 @ curvature @ sample.weights
        for b, span in enumerate(free):
            own = units[block[units] == b]
            ranks = np.diff(problem.first)[own]
            df[k, b] = len(span) + min(ranks.sum(), n - len(span))
            if ridge * path.lambdas[k] > 0 and len(own):
                level = np.repeat(factors[own], ranks) * ridge * path.lambdas[k] / stiffness[b]
                shrunk = columns(own) / np.sqrt(level)[:, None]
                squares = np.linalg.svd(shrunk - shrunk @ span.T @ span, compute_uv=False) ** 2
                df[k, b] = len(span) + np.sum(squares / (1.0 + squares))
        mean_loss = float(loss.sum(axis=0) @ sample.weights)
        noise = (loadings @ psi) ** 2 @ sample.weights
        effective.append(
            df[k] @ (noise / (2.0 * mean_loss * stiffness)) if mean_loss else df[k].sum()
        )
        deviance.append(-2.0 * task.loss.log_likelihood(mean_loss, n))
        chosen.append(len(units))

    fit = np.array(deviance) - np.sum(np.log(n * sample.weights))
    size, total = np.array(chosen), np.sum(factors > 0)
    models = gammaln(total + 1) - gammaln(size + 1) - gammaln(total - size + 1)
    bic = fit + np.log(n) * np.array(effective)
    return Information(df, fit + 2.0 * np.array(effective), bic, bic + 2.0 * models)


def _span(rows: Floats) -> Floats:
    """Return an orthonormal basis of the span of some rows."""
    if not len(rows):
        return rows
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    _, singular, basis = np.linalg.svd(unit, full_matrices=False)
    return np.asarray(basis[singular > RANK_TOLERANCE])
