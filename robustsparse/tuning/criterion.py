"""How fits are compared: the loss on held-out rows, and the terms of AIC and BIC."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..solver.curvature import derivatives
from ..solver.kernels.records import Floats
from ..solver.losses import Loss
from ..solver.problem import Problem
from ..solver.spread import winsorize


class Misfit(NamedTuple):
    """The deviance; by block the curvature and the cost of a coefficient; further parameters."""

    deviance: float
    curvature: Floats
    cost: Floats
    extra: int = 0


@dataclass(frozen=True)
class Criterion:
    """Judges a fit by the loss ``score``, or else by the one that it minimized."""

    score: Loss | None = None
    bic_charge: ClassVar[float] = 1.0

    def misfit(self, problem: Problem, errors: Floats, used: float) -> Misfit:
        """Judge the residuals of a fit that has the share ``used`` of the rows in coefficients.

        A loss that is not a true log-likelihood falls by more, or less, for a useless coefficient
        than the criteria allow for. So a coefficient costs E psi² / (2 E loss E curvature), as in
        Takeuchi's criterion; for least squares that is 1. Under a robust loss, outlying residuals
        are pulled in first: they would hide every change in the logarithm.
        """
        loss, weights = problem.loss, problem.sample.weights
        score, loadings, n = self.score or loss, loss.loadings, len(weights)
        errors = np.array([winsorize(row, weights, score.max_delta, used) for row in errors])
        psi, curvature = derivatives(loss, errors, weights, problem.response_scale)
        values, judged, _ = score.rows(errors)
        mean_loss, cost = float(values.sum(axis=0) @ weights), np.ones(len(loadings))
        stiffness = np.maximum(loadings**2 @ curvature @ weights, 1e-100)
        if mean_loss and not loss.is_kinked:
            noise = ((loadings @ psi) * (loadings @ judged)) @ weights
            cost = noise / (2.0 * mean_loss * stiffness)
        deviance = -2.0 * score.log_likelihood(mean_loss, n) - np.sum(np.log(n * weights))
        return Misfit(deviance, stiffness, cost)
