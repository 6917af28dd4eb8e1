"""A start that resists many outliers on one side: a lasso on the rows that agree best.

A Huber loss still feels every outlier. With many columns, a fifth of the rows on one side then hide
the terms, and the terms hide the outliers. Trimming (as in Alfons, Croux and Gelper, 2013) lets
each come out in turn.

Trimming can also lock on to the wrong rows, so it is done in two ways. Trimming more and more rows
recovers from a poor start, but forgets a good one; trimming them all at once keeps a good one.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtr, ndtri

from ..solver.column_cache import ColumnCache
from ..solver.kernels.records import Bools, Floats
from ..solver.losses import robust
from ..solver.path_solver import PathSolver
from ..solver.penalties import Penalty
from ..solver.problem import Problem
from ..solver.solution import Solution
from ..solver.spread import OUTLYING, quantile, robust_scale, shortest_half

_CLEAN = 2.5  # residuals within this many sigmas estimate it
_KEPT = 0.65  # of the rows, in the end
SCHEDULES = np.maximum(_KEPT, 0.95 - 0.03 * np.arange(30)), np.full(3, _KEPT)  # kept at each step
_RELAX = 0.5
_LEVEL = 0.5  # of the lambda that would keep all noise out
_OUTLYING = 3.5  # sigmas
_ROUGH = 0.01  # a tolerance


def needs_trimming(n: int, width: int) -> bool:
    """With ten rows for each column, Huber's loss resists as well as the median does."""
    return bool(10 * width > n >= 30)


def set_aside(
    problem: Problem,
    cache: ColumnCache,
    factors: Floats,
    last: Solution,
    schedule: Floats,
    max_iter: int,
) -> Bools:
    """Mark the rows that lie far from a trimmed fit, from the start ``last``.

    Large coefficients are penalized less.
    """
    weights, n, lasso = problem.sample.weights, len(problem.sample), Penalty()
    # Squares, but for wild rows, which may be more than the first steps trim.
    squares = problem.with_loss(robust("huber", OUTLYING * problem.response_scale))
    errors = problem.response - cache.fits(last)[0]
    noise, sizes = np.sqrt(2.0 * np.log(max(len(factors), 3)) / n), problem.sizes(last)
    for share in schedule:
        distance = np.abs(errors - shortest_half(errors, weights)[0])
        trimmed = distance > quantile(distance, weights, share)
        spread = np.sqrt(np.average(distance[~trimmed] ** 2, weights=weights[~trimmed]))
        lam = _LEVEL * noise * spread
        if not lam > 1e-8 * problem.response_scale:
            break
        relaxed = factors / (1.0 + _RELAX * sizes * problem.spread / problem.root_size**2 / lam)
        solver = PathSolver(squares.without(trimmed), relaxed, lasso, _ROUGH, max_iter, cache=cache)
        last = next(solver.solutions(lasso, np.array([2.0 * lam]), last))
        errors, sizes = problem.response - cache.fits(last)[0], problem.sizes(last)
    scale = clean_scale(errors, weights, len(last.values) / n, 0.0)
    return np.asarray(np.abs(errors - shortest_half(errors, weights)[0]) > _OUTLYING * scale)


def clean_scale(errors: Floats, weights: Floats, used: float, skipped: float) -> float:
    """Return the standard deviation of the residuals' normal core; a fit took the share ``used``.

    The median distance alone is a third too large when a fifth of the rows are outliers.
    """
    if skipped:
        return robust_scale(errors, weights, skipped)
    centre, radius = shortest_half(errors, weights)
    errors, scale, share = errors - centre, radius / ndtri(0.75), 1.0
    for _ in range(20):
        clean = np.abs(errors) <= _CLEAN * scale
        share = float(weights @ clean)
        mean = np.average(errors[clean], weights=weights[clean])
        errors = errors - mean
        squares = np.average(errors[clean] ** 2, weights=weights[clean])
        scale = float(np.sqrt(squares * chdtr(1, _CLEAN**2) / chdtr(3, _CLEAN**2)))
        if scale == 0.0:
            break
    return scale / np.sqrt(max(1.0 - used / share, 0.1))
