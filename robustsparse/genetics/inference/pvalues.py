"""A variant's p-value from its t statistic, allowing for unequal spreads and for skewed scores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...inference.core.saddlepoint import log_pvalues, saddlepoint_log_pvalues, tabulate_cgf
from ...solver.kernels.records import Bools, Floats, Ints
from ...storage.matrix import chunks
from .predicted_spread import relative_variances
from .variants import Cohort, Variants

_SAME_VARIANCE = 0.01  # a design effect within 1% of 1 counts as 1, and from 2% it counts in full
_MOSTLY_EXPLAINED = 0.5  # of a variant, by the covariates; its residual is then computed in full
_NO_CORRECTION = 0.03  # a bound on the change in log p, below which no saddlepoint is needed
_LARGEST_FALL = 0.1  # the saddlepoint lowers log p by at most 1 and this share of it


@dataclass(frozen=True)
class ScoreDistribution:
    """What the p-values need to know of one test's scores.

    Attributes
    ----------
    cumulant_table, skewness, kurtosis
        Their empirical cumulant generating function, and their standardized moments.
    excess
        Each person's predicted variance over the average, less 1; None if it is 0 for everyone.
    excess_in_span
        Q diag(excess) Q′, for the covariates' orthonormal basis Q.
    """

    cumulant_table: Floats
    skewness: float
    kurtosis: float
    excess: Floats | None
    excess_in_span: Floats | None

    @classmethod
    def of(cls, scores: Floats, diagonal: Floats | None, cohort: Cohort) -> ScoreDistribution:
        """Describe residuals on the covariates. A kinship gives them the variances ``diagonal``."""
        span = cohort.span
        z = (scores - scores.mean()) / (scores.std() or 1.0)
        squares = z * z
        moments = tabulate_cgf(scores), float(squares @ z / len(z)), float(np.mean(squares**2))
        standardized = scores if diagonal is None else scores / np.sqrt(diagonal)
        excess = relative_variances(cohort.unweighted_span, standardized) - 1.0
        if not excess.any():
            return cls(*moments, None, None)
        return cls(*moments, excess, span * excess @ span.T)

    def design_effects(self, variants: Variants, of_squares: Floats, of_missing: Floats) -> Floats:
        """Return the variance of each variant's score, over what equal spreads would give it.

        That is the mean predicted variance with the weights d̃², for the variant's residual d̃ on the
        covariates, over its mean among the called. ``of_squares`` is Σ d² · excess, and
        ``of_missing`` is the sum of the excess over the missing calls. With the covariates' fit f,
        Σ d̃² · excess is close to Σ (d² - f²) · excess, unless f is most of d.
        """
        assert self.excess is not None and self.excess_in_span is not None
        a = variants.on_span
        among_fit = np.sum(a @ self.excess_in_span * a, axis=1) / np.sum(a * a, axis=1).clip(1e-300)
        explained = variants.squares - variants.residual_squares
        weighted_excess = (of_squares - among_fit * explained) / variants.residual_squares
        in_full = np.flatnonzero(variants.residual_share < 1.0 - _MOSTLY_EXPLAINED)
        for chunk in chunks(len(in_full), len(self.excess)):
            squares = variants.residuals(in_full[chunk]) ** 2
            weighted_excess[in_full[chunk]] = squares @ self.excess / squares.sum(axis=1)
        weighted_excess = weighted_excess.clip(self.excess.min(), self.excess.max())
        log_effects = np.log1p(weighted_excess) - np.log1p(-of_missing / variants.called)
        counted_share = np.clip(np.abs(log_effects) / _SAME_VARIANCE - 1.0, 0.0, 1.0)
        return np.asarray(np.exp(log_effects * counted_share))

    def log_pvalues(
        self, t: Floats, variants: Variants, subset: Ints | slice
    ) -> tuple[Floats, Bools]:
        """Return log p for a subset's t statistics, and a mask of where the saddlepoint gave it."""
        log_p = log_pvalues(t, variants.df[subset])
        z_squared = t * t  # at least the square of the normal deviate
        # The first terms of Edgeworth's series, in absolute value.
        bound = self.kurtosis * variants.kurtosis[subset] * (3.0 + z_squared * z_squared) / 24.0
        bound += (
            (self.skewness * variants.skewness[subset]) ** 2
            * (15.0 + z_squared * t**2 * t**2)
            / 72.0
        )
        needed = np.flatnonzero(bound > _NO_CORRECTION)
        corrected, is_changed = saddlepoint_log_pvalues(
            log_p[needed],
            self.cumulant_table,
            variants.values[subset][needed],
            variants.sizes[subset][needed],
            variants.residual_share[subset][needed],
        )
        # A very strong variant shapes the scores, whose short tail is then no null distribution.
        log_p[needed] = np.maximum(corrected, (1.0 + _LARGEST_FALL) * log_p[needed] - 1.0)
        is_corrected = np.zeros(len(t), dtype=bool)
        is_corrected[needed] = is_changed
        # The saddlepoint fails at the edge of what is possible: each carrier has the extreme score.
        floor = -variants.carriers[subset] * np.log(variants.called[subset])
        return np.maximum(log_p, floor), is_corrected | (floor > log_p)
