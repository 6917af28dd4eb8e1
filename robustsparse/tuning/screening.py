"""Ranking groups by their marginal strength: an F statistic, given the unpenalized groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, fdtri

from ..solver.basis import Basis
from ..solver.kernels.records import Floats, Ints
from ..solver.layout import INTERCEPT
from ..solver.problem import Problem
from ..solver.quadratic_forms import log_chance_above_zero
from ..solver.spread import mid_ranks
from .forward import residual_basis
from .scale_ratio import fligner_killeen_scores, mean_residuals

_DEPENDENT = 1e-9  # a direction with less residual variance lies in the forced groups' span


class Ranking(NamedTuple):
    """The groups from the strongest down, each with its F statistic, numerator df and p-value."""

    groups: Ints
    statistic: Floats
    df: Ints | Floats
    pvalue: Floats


def rank_groups(basis: Basis, response: Floats, forced: Ints, candidates: Ints) -> Ranking:
    """Rank the candidates by their F tests, adjusted for an intercept and the ``forced`` groups.

    The basis must be standardized. Groups differ in their degrees of freedom, so p-values decide
    the order. A group with a ridged norm gets the global test, on fractional df.
    """
    sample = basis.sample
    widths = np.diff(basis.first)[candidates]
    root = np.sqrt(sample.weights)
    span = np.vstack([root, residual_basis(root[None], basis.weighted_columns_of(forced))])
    residuals = root * response
    response_squares = residuals @ residuals
    residuals -= span.T @ (span @ residuals)
    residual_squares = residuals @ residuals
    explained = np.zeros(len(candidates))
    df = np.zeros_like(widths)
    is_ridged = basis.ridge[candidates] > 0
    for width in np.unique(widths[(widths > 0) & ~is_ridged]):
        same_width = np.flatnonzero((widths == width) & ~is_ridged)
        for chunk in sample.chunks(len(same_width), width):
            block = basis.weighted_columns_of(candidates[same_width[chunk]])
            neg_gradient = (block @ residuals).reshape(-1, 1, width)
            overlap = (block @ span.T).reshape(-1, width, len(span))
            tolerances, axes = np.linalg.eigh(np.eye(width) - overlap @ overlap.transpose(0, 2, 1))
            tolerances[tolerances <= _DEPENDENT] = np.inf
            explained[same_width[chunk]] = np.sum(
                (neg_gradient @ axes)[:, 0] ** 2 / tolerances, axis=1
            )
            df[same_width[chunk]] = np.sum(tolerances < np.inf, axis=1)
    residual_df = len(sample) - len(span) - df
    testable = (df > 0) & (residual_df > 0) & (residual_squares > 1e-24 * response_squares)
    with np.errstate(divide="ignore", invalid="ignore"):
        f_statistic = explained / df * residual_df / np.maximum(residual_squares - explained, 0.0)
    statistic = np.where(testable, f_statistic, np.nan)
    pvalue = fdtrc(df, residual_df, statistic)
    if is_ridged.any() and residual_squares > 1e-24 * response_squares:
        df = df.astype(float)
        for k in np.flatnonzero(is_ridged & (widths > 0)):
            columns = basis.weighted_columns_of(candidates[[k]])
            statistic[k], df[k], pvalue[k] = _as_if_f_test(columns, span, residuals)
    order = np.lexsort((-statistic, pvalue))
    return Ranking(candidates[order], statistic[order], df[order], pvalue[order])


def _as_if_f_test(columns: Floats, span: Floats, residuals: Floats) -> tuple[float, float, float]:
    """Return the F statistic, df and p-value of a ridged group, given the columns in ``span``.

    The p-value is that of r′Kr / r′r under normal errors, where K is the Gram matrix of the rows
    (Goeman et al., 2004). The df are Satterthwaite's, (tr K)² / tr K², and F is the value that has
    that p-value. If K is a projection, as for an orthonormal group, this is the F test.
    """
    columns = columns - columns @ span.T @ span
    dimension = columns.shape[1] - len(span)
    eigenvalues = np.linalg.svd(columns, compute_uv=False)[:dimension] ** 2
    eigenvalues = np.pad(eigenvalues, (0, dimension - len(eigenvalues)))
    if not dimension or np.ptp(eigenvalues) <= _DEPENDENT:
        return np.nan, 0.0, np.nan
    ratio = np.sum((columns @ residuals) ** 2) / (residuals @ residuals)
    pvalue = float(np.exp(log_chance_above_zero(eigenvalues - ratio, np.ones(dimension))))
    df = eigenvalues.sum() ** 2 / np.sum(eigenvalues**2)
    return 1.0 / fdtri(max(dimension - df, 1.0), df, pvalue), df, pvalue


def rank_block(problem: Problem, factors: Floats, block: int, robust: bool) -> Ranking:
    """Rank one block's penalized groups by their marginal F tests.

    The mean's groups are tested on the response, or on its ranks if ``robust``. The scale's are
    tested on the normal scores of the absolute residuals.
    """
    layout, weights = problem.layout, problem.sample.weights
    basis = problem.standardized
    response = mid_ranks(problem.sample.y, weights) if robust else problem.response
    if block:
        residuals = mean_residuals(problem, factors)
        response = fligner_killeen_scores(residuals, weights) if residuals.any() else residuals
    in_block = (layout.block == block) & (layout.group != INTERCEPT)
    candidates = layout.group[in_block & (factors > 0) & np.isfinite(factors)]
    return rank_groups(basis, response, layout.group[in_block & (factors == 0)], candidates)


def screened(problem: Problem, factors: Floats, keep: int | None) -> Floats:
    """Return the factors, infinite for all but the ``keep`` strongest groups of each block."""
    layout = problem.layout
    screened_factors = factors.copy()
    if not keep:
        return screened_factors
    for block in np.unique(layout.block[layout.group != INTERCEPT]):
        weak = rank_block(problem, factors, block, problem.loss.is_robust).groups[keep:]
        screened_factors[(layout.block == block) & np.isin(layout.group, weak)] = np.inf
    return screened_factors
