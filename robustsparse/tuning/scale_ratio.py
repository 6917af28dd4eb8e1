"""``scale_ratio="auto"``: the level of each scale group, relative to the mean's.

The scale block's gradient is less noisy than the mean's, so levels start in proportion to that
noise. But the gradient is also a weak witness: most of its variance is the residual's own
location, which says nothing of spread. The ranks of the absolute residuals carry the same news
with far less noise. So they decide which groups get a low level, and which a high one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..solver.kernels.records import Floats
from ..solver.layout import INTERCEPT
from ..solver.losses import Loss
from ..solver.problem import Problem
from ..solver.spread import effective_sample_size, ranks, robust_scale, winsorize
from .forward import Forward, Rule, finish

FALSE_ALARMS = 0.1  # groups that are expected to pass a forward selection by chance
WITH_EVIDENCE = 0.25  # times the noise ratio
WITHOUT_EVIDENCE = 2.0
_ROUNDS = 4
_MOST_STEPS = 50
_LEAST_SPREAD = 0.05  # of the average
_WINSOR = 3.0  # robust scales: pulling in smaller residuals would hide their spread


class Selection(NamedTuple):
    """The groups that were added, the residuals scaled to undo their leverage, and the fit."""

    groups: list[int]
    residuals: Floats
    fitted: Floats


def automatic(problem: Problem, factors: Floats) -> Floats:
    """Return a multiplier for each group: 1 in the mean block, the scale ratio in the other."""
    layout, weights = problem.layout, problem.sample.weights

    # A mean effect too weak for the pilot also moves residuals away from the median. So evidence
    # counts only if it is still there with that group in the pilot's mean.
    suspects: list[int] = []
    response = _winsorized(problem, factors)
    for _ in range(_ROUNDS):
        in_mean, residuals, _ = _select(problem, factors, 0, response, suspects)
        if not residuals.any():
            return np.ones(len(factors))
        found = _select(problem, factors, 1, spread_scores(residuals, weights)).groups
        evident = [group for group in found if group in in_mean or group in suspects]
        if len(evident) == len(found):
            break
        suspects += [group for group in found if group not in evident]
    # One tail's gradient is mostly location, which a term in the mean absorbs. That of two is not.
    high = WITHOUT_EVIDENCE * (len(problem.loss.components) - 1)
    ratios = np.where(np.isin(layout.group, evident), WITH_EVIDENCE, high)
    return np.where(layout.block == 0, 1.0, ratios * noise_ratio(problem.loss, residuals, weights))


def _select(
    problem: Problem,
    factors: Floats,
    block: int,
    response: Floats,
    also: Sequence[int] = (),
) -> Selection:
    layout = problem.layout
    in_block = (layout.block == block) & (layout.group != INTERCEPT)
    forced = np.append(layout.group[in_block & (factors == 0)], np.array(also, dtype=np.int64))
    candidates = layout.group[in_block & (factors > 0) & np.isfinite(factors)]
    basis, root = problem.standardized, np.sqrt(problem.sample.weights)
    rule = Rule(
        FALSE_ALARMS, effective_sample_size(problem.sample.weights) / 3 + 1, 5, False, _MOST_STEPS
    )
    left = root * (response - root**2 @ response)
    target = left[None] / (np.linalg.norm(left) or 1.0)
    (found,) = finish(
        basis, [Forward(basis, target, np.append(INTERCEPT, forced), candidates, rule)]
    )
    left -= found.span.T @ (found.span @ left)
    if np.linalg.norm(left) <= 1e-10 * np.linalg.norm(root * response):
        return Selection(found.chosen, np.zeros(len(root)), response)
    free = np.maximum(1.0 - np.sum(found.span**2, axis=0), 0.01)
    return Selection(found.chosen, left / root / np.sqrt(free), response - left / root)


def mean_residuals(problem: Problem, factors: Floats) -> Floats:
    """Return the residuals of a quick pilot fit of the mean."""
    return _select(problem, factors, 0, _winsorized(problem, factors)).residuals


def pilot_spread(problem: Problem, factors: Floats, residuals: Floats) -> Floats:
    """Return a quick, positive fit of the residuals' size, in any units."""
    weights = problem.sample.weights
    if not residuals.any():
        return np.ones(len(weights))
    found = _select(problem, factors, 1, spread_scores(residuals, weights)).groups
    sizes = np.abs(winsorize(residuals, weights, problem.loss.max_delta))
    fitted = _select(problem, np.where(factors, np.inf, 0.0), 1, sizes, found).fitted
    return np.maximum(fitted / (weights @ sizes), _LEAST_SPREAD)


def _winsorized(problem: Problem, factors: Floats) -> Floats:
    """Return a response on which least squares acts as a Huber loss would."""
    y, weights, delta = problem.response, problem.sample.weights, problem.loss.max_delta
    response = winsorize(y, weights, delta)
    for _ in range(_ROUNDS if delta < np.inf else 0):
        fitted = _select(problem, factors, 0, response).fitted
        bound = max(delta, _WINSOR * robust_scale(y - fitted, weights))
        response = fitted + np.clip(y - fitted, -bound, bound)
    return response


def spread_scores(residuals: Floats, weights: Floats) -> Floats:
    """Return half-normal scores of the distance from the median (Fligner and Killeen)."""
    order = np.argsort(residuals)
    below = np.cumsum(weights[order]) - weights[order] / 2
    distance = np.abs(residuals - np.interp(0.5, below, residuals[order]))
    # Rounded, so that ties stay ties in any units.
    share = ranks(np.round(distance / (weights @ distance), 8), weights)
    return np.asarray(ndtri(0.5 + np.minimum(share, 1 - 1e-12) / 2))


def noise_ratio(loss: Loss, residuals: Floats, weights: Floats) -> float:
    """Return sd(psi of the scale) / sd(psi of the mean) when only intercepts are fitted."""
    intercepts = np.zeros(len(loss.loadings))
    for _ in range(50):
        fits = np.broadcast_to(intercepts[:, None], (len(intercepts), len(weights)))
        errors = loss.residuals(residuals, fits)
        _, psi, curvature = loss.rows(errors)
        # Where the loss is linear, a parabola that lies above it takes Newton's place.
        np.divide(psi, errors, out=curvature, where=curvature == 0)
        scores = loss.loadings @ psi
        hessian = loss.loadings * (curvature @ weights) @ loss.loadings.T
        step = np.linalg.solve(hessian, scores @ weights)
        intercepts += step
        if np.abs(step).max() <= 1e-12 * np.abs(residuals).max():
            break
    noise = np.sqrt(scores**2 @ weights)
    return float(noise[1] / noise[0])
