"""What a mean leaves, and each row's influence on the spread and the skew of that."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import DataError
from ...solver.curvature import on_kink
from ...solver.kernels.records import Floats
from ...solver.losses import Loss, expectile
from ...solver.mixture import intercept
from ...solver.spread import median, robust_scale, tied_share
from ...tuning.forward import orthonormal
from ..core.refit import Refit, Refitter

TAU = 0.85
_LEAST_ROWS = 20
_HUBER, _STEPS = 1.345, 8
_BOUND = 1.2  # robust scales, on the scores of the skew
# Robust scales at which the score of the spread levels off, each with the efficacy that it must
# have, over the first's, to be preferred.
_KNEES = {4.0: 1.0, 2.0: 1.1, 1.0: 1.2}


class Residuals(NamedTuple):
    """The coupled refitter of the rows that have a residual; those, and their `spread_scores`."""

    coupled: Refitter
    errors: Floats
    scores: Floats


def residuals_of(coupled: Refitter, mean: Refitter, fit: Refit) -> Residuals:
    """Return those of a fit of the mean, enlarged to undo their leverage.

    A row with a coefficient of its own has none.
    """
    span, errors = orthonormal(mean.cache.weighted(np.flatnonzero(fit.model))), fit.residuals[0]
    if len(errors) - len(span) < _LEAST_ROWS or len(span) > len(errors) / 2:
        raise DataError(
            f"The mean takes {len(span):,} coefficients from {len(errors):,} rows. A test of the "
            f"spread needs at least half of the rows, and {_LEAST_ROWS}, to be left."
        )
    if on_kink(errors, mean.size).all():
        raise DataError("The mean fits the response exactly, so there is no spread to test.")
    left, sample = 1.0 - np.sum(span**2, axis=0), coupled.problem.sample
    kept, resistant = left > 1e-6, _resistant(span, errors, sample.weights)
    if not kept.all():
        weights = coupled.task.weights.copy()
        weights[sample.rows[~kept]] = 0.0
        question = replace(coupled.question, task=replace(coupled.task, weights=weights))
        coupled = Refitter(question, coupled.certificates)
    errors, resistant = (x[kept] / np.sqrt(left[kept]) for x in (errors, resistant))
    return Residuals(coupled, errors, spread_scores(resistant, coupled.problem.sample.weights))


def _scale(errors: Floats, weights: Floats) -> float:
    return robust_scale(errors, weights, tied_share(errors, weights))


def _resistant(span: Floats, errors: Floats, weights: Floats) -> Floats:
    """Move the mean towards Huber's fit.

    Least squares shares one large error out among the rows of a rare level, which then all seem to
    have a wide spread.
    """
    root, delta = np.sqrt(weights), _HUBER * _scale(errors, weights)
    for _ in range(_STEPS if delta > 0 else 0):
        share = np.sqrt(delta / np.clip(np.abs(errors), delta, 1e6 * delta))
        rows = span * share
        errors = (
            errors - np.linalg.solve(rows @ rows.T, rows @ (root * share * errors)) @ span / root
        )
    return errors


def spread_scores(errors: Floats, weights: Floats) -> Floats:
    """Return squared errors that level off, as Geman and McClure's loss does.

    They are taken about the loss's own centre, so that a small error in the mean cancels, also
    under skewed errors. Under heavy tails they level off sooner, since that gives more power. The
    choice does not depend on which row has which error.
    """
    scale, start, found = _scale(errors, weights) or 1.0, median(errors, weights), []
    for knee, needed in _KNEES.items():
        u = (errors - start) / (knee * scale)
        for _ in range(_STEPS):
            near = weights / (1.0 + u * u) ** 2
            u -= near @ u / near.sum()
        scores = u * u / (1.0 + u * u)
        noise = np.sqrt(weights @ (scores - weights @ scores) ** 2) or 1.0
        found.append((weights @ (scores * (1.0 - scores)) / noise / needed, scores))
    return max(found, key=lambda x: x[0])[1]


def tail_losses(reach: float) -> list[Loss]:
    """Return those of the upper expectile, the mean and the lower expectile."""
    return [expectile(x).with_delta(reach) for x in (TAU, 0.5, 1.0 - TAU)]


def skew_scores(reach: float, errors: Floats, weights: Floats) -> Floats:
    """Return each row's influence on the skew, if no term moves it.

    Each psi is divided by its mean curvature. A small error in the mean then moves all alike and
    cancels. They are bounded, as Huber's is: else a heavy tail would decide every comparison.
    """
    places, scores = [], []
    for loss in tail_losses(min(reach, _BOUND * _scale(errors, weights) or np.inf)):
        places.append(intercept(loss, errors, weights))
        _, psi, curvature = loss.rows(errors[None] - places[-1])[:, 0]
        scores.append(psi / (curvature @ weights or 1.0))
    upper, middle, lower = scores
    kappa = (places[2] - places[1]) / (places[0] - places[1] or 1.0)
    return np.asarray(lower - middle - kappa * (upper - middle))
