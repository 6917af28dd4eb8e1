"""Empirical Bayes moderation: the variance estimates of many responses borrow from each other.

References
----------
Smyth (2004), Linear models and empirical Bayes methods for assessing differential expression in
microarray experiments, Statistical Applications in Genetics and Molecular Biology 3, article 3.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from ..solver.kernels.records import Floats

_MOST_PRIOR_DF = 1e8  # stands for infinity, where the variances differ by no more than chance


def _inverse_trigamma(value: float) -> float:
    """Return the x at which the trigamma function ψ′(x) equals ``value``, up to a large bound."""
    from scipy.optimize import brentq

    bound = _MOST_PRIOR_DF / 2
    if value <= polygamma(1, bound):
        return bound
    return float(brentq(lambda x: polygamma(1, x) - value, 1e-8, bound))


class VariancePrior(NamedTuple):
    """The prior s₀² d₀ / χ²(d₀) of the responses' true variances.

    Attributes
    ----------
    variance, df
        s₀² and d₀.
    pooled_df
        The degrees of freedom of all the estimates from which the prior was learnt.
    """

    variance: float
    df: float
    pooled_df: float

    @classmethod
    def of(cls, variances: Floats, df: Floats) -> VariancePrior:
        """Estimate the prior from variance estimates with these ``df``. A NaN does not count.

        An estimate with d degrees of freedom is s₀² times an F(d, d₀) variable. The mean and the
        variance of its logarithm give s₀² and d₀ (Smyth, section 6.2).
        """
        is_known = np.isfinite(variances)
        if is_known.sum() < 2:
            return cls(1.0, 0.0, 0.0)
        half_df = df[is_known] / 2
        unbiased_logs = np.log(variances[is_known]) - digamma(half_df) + np.log(half_df)
        excess_variance = unbiased_logs.var(ddof=1) - polygamma(1, half_df).mean()
        half_prior_df = _inverse_trigamma(excess_variance)
        variance = np.exp(unbiased_logs.mean() + digamma(half_prior_df) - np.log(half_prior_df))
        return cls(float(variance), 2.0 * half_prior_df, float(2.0 * half_df.sum()))

    def moderate(self, variances: Floats, df: Floats) -> tuple[Floats, Floats]:
        """Return the posterior variances (d₀s₀² + d s²) / (d₀ + d), and their degrees of freedom.

        A response borrows no more degrees of freedom than the others have.
        """
        borrowed_df = np.clip(self.pooled_df - df, 0.0, self.df)
        total_df = borrowed_df + df
        return (borrowed_df * self.variance + df * variances) / total_df, total_df
