"""A censored location-scale regression: its fit, and random draws of the censored values.

The median and the logarithm of the scale are additive in their terms, and all rows share one
sinh-arcsinh shape. See "Detection limits" in docs/methods.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from ...errors import DataError
from ...mixed.reml import fixed_span, with_penalized
from ...solver.kernels.records import Floats, Ints
from ...solver.spread import effective_sample_size
from ...tuning.additive import Additive
from ..core.sampling import Sampling
from . import likelihood

# The standard deviations of the normal priors on the skew and on the logarithm of the tail weight.
# They keep the shape finite where the errors have a bound, or their censored side is hardly seen.
_SHAPE_PRIOR_SDS = (1.0, 0.5)
_SMOOTHING_PASSES = 4  # of learning the curves' smoothness and fitting again
_FAR = 1e15  # standard deviations: a limit that stands for infinity
_MOST_STEPS = 200
_SETTLED = 1e-3  # twice the log-likelihood that a further Newton step may promise
_NOT_CONVERGED = (
    "The model for the censored values did not converge. The observed values may have many ties, "
    "or be too few for the terms. Use fewer terms, above all for the scale, as in 'y ~ x + z | x'."
)


class _Block(NamedTuple):
    """One predictor's columns, (k, n), and the precision matrix of their coefficients' prior."""

    columns: Floats
    prior: Floats


class CensoredModel:
    """The posterior mode of the model, and the normal approximation about it.

    Parameters
    ----------
    y, side
        Each row's value or limit, and 0 if it was observed, −1 if below, or +1 if above the limit.
        A missing value counts as lying below infinity.
    limits
        For each censored row, the limit that its draws must not pass.
    terms
        The additive models of the median and of the log scale. The latter has an intercept.
    """

    def __init__(
        self,
        y: Floats,
        limits: Floats,
        side: Ints,
        weights: Floats,
        terms: Sequence[Additive],
        sampling: Sampling,
    ) -> None:
        self._side = side
        self._sampling = sampling
        self._weights = weights / weights.sum() * effective_sample_size(weights / weights.sum())
        known = y[np.isfinite(y)]
        self._unit = float(np.std(known))
        self._y = np.minimum(y / self._unit, _FAR)
        self._limits = np.minimum(limits / self._unit, _FAR)
        predictors = np.zeros((likelihood.N_PREDICTORS, len(y)))
        predictors[0] = np.mean(known) / self._unit
        has_curves = any(model.has_curves for model in terms)
        for _ in range(_SMOOTHING_PASSES if has_curves else 1):
            self._blocks = self._blocks_at(predictors, terms)
            self._prior = block_diag(*(block.prior for block in self._blocks))
            self._mode = self._posterior_mode(self._nearest_coefficients(predictors))
            predictors = self._predictors(self._mode)
        self._root = self._covariance_root()

    def _blocks_at(self, predictors: Floats, terms: Sequence[Additive]) -> list[_Block]:
        """Return the blocks of the four predictors, with the curves' smoothness learnt here."""
        scores = likelihood.scores(predictors, self._y, self._side)
        blocks = []
        for model, fitted, score in zip(terms, predictors, scores, strict=False):
            # A scoring step whose information is the squared score, which cannot be negative.
            score = np.copysign(np.maximum(np.abs(score), 1e-6), score)
            model.learn(fitted + 1.0 / score, self._weights * score**2)
            blocks.append(_ridge_form(model, self._weights))
        blocks[1] = _with_prior_on_slopes(blocks[1], self._weights)
        ones = np.ones((1, len(self._y)))
        return blocks + [_Block(ones, np.array([[sd**-2]])) for sd in _SHAPE_PRIOR_SDS]

    def _nearest_coefficients(self, predictors: Floats) -> Floats:
        """Return the coefficients that come nearest to some predictors, to start from."""
        parts = []
        for (columns, prior), values in zip(self._blocks, predictors, strict=True):
            weighted = columns * self._weights
            parts.append(np.linalg.solve(weighted @ columns.T + prior, weighted @ values))
        return np.concatenate(parts)

    def _predictors(self, coefficients: Floats) -> Floats:
        """Return each row's four predictors, (4, n)."""
        ends = np.cumsum([len(block.columns) for block in self._blocks])
        parts = zip(np.split(coefficients, ends[:-1]), self._blocks, strict=True)
        return np.array([part @ block.columns for part, block in parts])

    def _row_scores(self, coefficients: Floats) -> Floats:
        """Return each row's weighted score for each coefficient, (coefficients, n)."""
        scores = likelihood.scores(self._predictors(coefficients), self._y, self._side)
        parts = zip(self._blocks, self._weights * scores, strict=True)
        return np.vstack([block.columns * score for block, score in parts])

    def _objective(self, coefficients: Floats) -> float:
        """Return minus the log posterior."""
        by_row = likelihood.log_likelihood(self._predictors(coefficients), self._y, self._side)
        return float(0.5 * coefficients @ self._prior @ coefficients - self._weights @ by_row)

    def _gradient(self, coefficients: Floats) -> Floats:
        return np.asarray(self._prior @ coefficients - self._row_scores(coefficients).sum(axis=1))

    def _hessian(self, coefficients: Floats) -> Floats:
        by_row = likelihood.information(self._predictors(coefficients), self._y, self._side)
        columns = [block.columns for block in self._blocks]
        parts = [
            [left * (self._weights * by_row[j, k]) @ right.T for k, right in enumerate(columns)]
            for j, left in enumerate(columns)
        ]
        return np.asarray(np.block(parts) + self._prior)

    def _posterior_mode(self, start: Floats) -> Floats:
        """Return the posterior mode, by Newton's method in a trust region."""
        options = {"maxiter": _MOST_STEPS, "gtol": 1e-2, "initial_trust_radius": 0.5}
        solution = minimize(
            self._objective,
            start,
            jac=self._gradient,
            hess=self._hessian,
            method="trust-exact",
            options=options,
        )
        curvatures, axes = np.linalg.eigh(solution.hess)
        if curvatures[0] <= 0 or np.sum((solution.jac @ axes) ** 2 / curvatures) > _SETTLED:
            raise DataError(_NOT_CONVERGED)
        return np.asarray(solution.x)

    def _covariance_root(self) -> Floats:
        """Return R with RR′ = H⁻¹(B + P)H⁻¹: the sandwich, with the prior's precision P added.

        B is the covariance of the total score under the sampling design. As in HC2, each score is
        divided by √(1 − h), lest the few rows of a rare level seem to fit too well.
        """
        leverages = _leverages(self._blocks[0], self._weights * (self._side == 0))
        scores = self._row_scores(self._mode) / np.sqrt(np.maximum(1.0 - leverages, 0.1))
        deviations = self._sampling.deviations(scores)
        variances, axes = np.linalg.eigh(deviations @ deviations.T + self._prior)
        return np.linalg.solve(
            self._hessian(self._mode), axes * np.sqrt(variances.clip(0.0)) @ axes.T
        )

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return a value for each censored row, under newly drawn coefficients."""
        # Each block's columns are orthonormal, so these are independent standard normal numbers.
        # Drawn by row, they give the same values whatever the order and the units of the terms.
        root_weights = np.sqrt(self._weights / self._weights.sum())
        by_row = root_weights * rng.standard_normal((len(self._blocks), len(root_weights)))
        noise = [block.columns @ row for block, row in zip(self._blocks, by_row, strict=True)]
        coefficients = self._mode + self._root @ np.concatenate(noise)
        censored = self._side != 0
        predictors = self._predictors(coefficients)
        # A log-linear scale explodes where it is extrapolated.
        of_observed = predictors[1, ~censored]
        predictors[1] = predictors[1].clip(of_observed.min(), of_observed.max())
        values = likelihood.draw_beyond(
            predictors[:, censored], self._limits, self._side[censored], rng
        )
        return self._unit * values


def _ridge_form(model: Additive, weights: Floats) -> _Block:
    """Return an additive model, at the smoothness that it last learnt, as orthogonal columns."""
    loadings, is_penalized = model.factor_map()
    factors = loadings.T @ model.columns
    root = np.sqrt(weights / weights.sum())
    span = fixed_span(factors[~is_penalized], root)
    span, ridges = with_penalized(span, factors[is_penalized], root)
    return _Block(span / root, np.diag(ridges))


def _leverages(block: _Block, weights: Floats) -> Floats:
    """Return each row's leverage in a weighted ridge regression on a block's columns."""
    weighted = block.columns * weights
    gram = weighted @ block.columns.T + block.prior
    return np.asarray(np.sum(weighted * (np.linalg.pinv(gram, hermitian=True) @ block.columns), 0))


def _with_prior_on_slopes(block: _Block, weights: Floats) -> _Block:
    """Return the scale's block with the penalty ½ Σ hᵢ (log σᵢ − their mean)², for leverages h.

    The leverages of a factor's level sum to 1, so its log scale gets a prior of variance 1 under
    any coding. Without that, the scale of a level with one observed value would fall to zero.
    """
    centred = block.columns - (block.columns @ weights / weights.sum())[:, None]
    return block._replace(prior=block.prior + centred * _leverages(block, weights) @ centred.T)
