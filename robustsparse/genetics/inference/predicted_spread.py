"""The spread of residuals that a scan's covariates predict.

An allele that is commoner where the spread is wider has a noisier score than one variance for
everyone implies. Ancestry as a covariate of the mean does not mend that.

The logarithm of the spread is linear in the covariates, of which the rows of ``span`` are an
orthonormal basis. Its slopes are shrunken by James and Stein's (1961) positive-part rule, so a
trait of one spread is left nearly or exactly as it is.
"""

from __future__ import annotations

import numpy as np

from ...solver.kernels.records import Floats

_STEPS = 50  # at most, of Fisher scoring
_TOLERANCE = 1e-3  # for the change in any logarithm of a spread
_LEAST_SIZE = 0.01  # of the average; keeps a group of equal responses from a spread of 0
_NEGLIGIBLE = 0.01, 0.02  # coefficients of variation of the spread: ignored, and counted in full
_POWERS = 0.0, 3.0  # the range of γ, where a variance is proportional to (E|r|)^γ


def _sizes(span: Floats, residuals: Floats) -> Floats:
    """Return |r| / √(1 - h) over its average. A row of leverage 1 gets the average, 1."""
    one_minus_h = 1.0 - np.einsum("ki,ki->i", span, span)
    is_informative = one_minus_h > 1e-6
    sizes = np.abs(residuals) / np.sqrt(one_minus_h.clip(1e-6))
    sizes /= sizes[is_informative].mean() or 1.0
    return np.where(is_informative, np.hypot(sizes, _LEAST_SIZE), 1.0)


def _kept_share(span: Floats, sizes: Floats) -> float:
    """Return (1 - df / χ²)₊, for the score test that the sizes do not follow the covariates.

    The share fades to 0 as the spreads that it leaves come to differ too little to matter.
    """
    explained = np.sum((span @ (sizes - sizes.mean())) ** 2)
    chi_squared = explained / max(sizes.var(), 1e-12)
    df = len(span) - 1
    if not chi_squared > df > 0:
        return 0.0
    share = 1.0 - df / chi_squared
    variation = share * np.sqrt(explained / len(sizes))
    return float(share * np.interp(variation, _NEGLIGIBLE, [0.0, 1.0]))


def _log_linear_fit(span: Floats, sizes: Floats) -> Floats:
    """Return the centred fit of log E(size) by a gamma regression."""
    fitted = np.zeros(len(sizes))
    for _ in range(_STEPS):
        step = span @ (sizes * np.exp(-fitted) - 1.0) @ span
        longest = np.abs(step).max()
        fitted += step / max(longest, 1.0)
        if longest < _TOLERANCE:
            break
    return np.asarray(fitted - fitted.mean())


def relative_sds(span: Floats, residuals: Floats) -> Floats:
    """Return each person's predicted spread, with a geometric mean of 1."""
    sizes = _sizes(span, residuals)
    share = _kept_share(span, sizes)
    return np.exp(share * _log_linear_fit(span, sizes)) if share else np.ones(len(sizes))


def relative_variances(span: Floats, residuals: Floats) -> Floats:
    """Return each person's predicted variance, with a mean of 1.

    The absolute residuals show who varies more, and do so under heavy tails too. The variance is a
    power γ of their fit: 2 if the errors have one shape, 1 for a rare outcome, and 0 if only the
    shapes differ. γ is chosen so that the variances and the squared residuals give that fit the
    same weighted mean.
    """
    from scipy.optimize import brentq

    sizes = _sizes(span, residuals)
    share = _kept_share(span, sizes)
    if not share:
        return np.ones(len(sizes))
    fitted = _log_linear_fit(span, sizes)
    target = np.average(fitted, weights=sizes**2)

    def mean_gap(power: float) -> float:
        return float(np.average(fitted, weights=np.exp(power * fitted)) - target)

    low, high = _POWERS
    if mean_gap(low) >= 0 or mean_gap(high) <= 0:
        power = low if mean_gap(low) >= 0 else high
    else:
        power = brentq(mean_gap, low, high, xtol=1e-6)
    variances = np.exp(share * power * fitted)
    return np.asarray(variances / variances.mean())
