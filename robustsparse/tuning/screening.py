"""Ranking groups by their marginal strength: an F statistic, given the unpenalized groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ..solver.basis import Basis
from ..solver.kernels.records import Floats, Ints
from ..solver.layout import INTERCEPT
from ..solver.problem import Problem
from ..solver.spread import ranks
from .forward import residual_basis
from .scale_ratio import mean_residuals, spread_scores

_DEPENDENT = 1e-9  # what is left of a direction that the unpenalized groups hold


class Ranking(NamedTuple):
    """The groups from the strongest down, with their statistics."""

    groups: Ints
    statistic: Floats
    df: Ints
    pvalue: Floats


def rank_groups(basis: Basis, response: Floats, forced: Ints, candidates: Ints) -> Ranking:
    """Test each candidate beside an intercept and the ``forced`` groups, in a standardized basis.

    Groups differ in their degrees of freedom, so p-values decide the order.
    """
    sample, widths = basis.sample, np.diff(basis.first)[candidates]
    root = np.sqrt(sample.weights)
    span = np.vstack([root, residual_basis(root[None], basis.weighted(forced))])
    residual = root * response
    size = residual @ residual
    residual -= span.T @ (span @ residual)
    total, explained, df = residual @ residual, np.zeros(len(candidates)), np.zeros_like(widths)
    for width in np.unique(widths[widths > 0]):
        same_width = np.flatnonzero(widths == width)
        for chunk in sample.chunks(len(same_width), width):
            block = basis.weighted(candidates[same_width[chunk]])
            neg_gradient = (block @ residual).reshape(-1, 1, width)
            shared = (block @ span.T).reshape(-1, width, len(span))
            left, axes = np.linalg.eigh(np.eye(width) - shared @ shared.transpose(0, 2, 1))
            left[left <= _DEPENDENT] = np.inf
            explained[same_width[chunk]] = np.sum((neg_gradient @ axes)[:, 0] ** 2 / left, axis=1)
            df[same_width[chunk]] = np.sum(left < np.inf, axis=1)
    spare = len(sample) - len(span) - df
    testable = (df > 0) & (spare > 0) & (total > 1e-24 * size)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = explained / df * spare / np.maximum(total - explained, 0.0)
    statistic = np.where(testable, ratio, np.nan)
    pvalue = fdtrc(df, spare, statistic)
    order = np.lexsort((-statistic, pvalue))
    return Ranking(candidates[order], statistic[order], df[order], pvalue[order])


def rank_block(problem: Problem, factors: Floats, block: int, robust: bool) -> Ranking:
    """Rank one block's penalized groups; the scale's by their effect on the residuals' size."""
    layout, weights, basis = problem.layout, problem.sample.weights, problem.standardized
    response = ranks(problem.sample.y, weights) if robust else problem.response
    if block:
        errors = mean_residuals(problem, factors)
        response = spread_scores(errors, weights) if errors.any() else errors
    in_block = (layout.block == block) & (layout.group != INTERCEPT)
    candidates = layout.group[in_block & (factors > 0) & np.isfinite(factors)]
    return rank_groups(basis, response, layout.group[in_block & (factors == 0)], candidates)


def screened(problem: Problem, factors: Floats, keep: int | None) -> Floats:
    """Return the factors, infinite for all but the ``keep`` strongest groups of each block."""
    layout, out = problem.layout, factors.copy()
    for block in np.unique(layout.block[layout.group != INTERCEPT]) if keep else ():
        weak = rank_block(problem, factors, block, problem.loss.is_robust).groups[keep:]
        out[(layout.block == block) & np.isin(layout.group, weak)] = np.inf
    return out
