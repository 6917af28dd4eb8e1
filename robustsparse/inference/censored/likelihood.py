"""The likelihood of censored values with sinh-arcsinh errors (Jones and Pewsey, 2009).

A value is y = μ + σu. With a standard normal z, a skew a and a tail weight t,

    u = [sinh(t asinh(z) + a) − sinh(a)] / (t cosh(a)).

So a = 0 and t = 1 give the normal distribution. The shift and the divisor make μ the median and σ
the slope of the quantile function there, which keeps both nearly independent of the shape.

A row has four *predictors*: μ, log σ, a and log t. Its *side* is 0 if its value was observed, −1 if
it is only known to lie below y, and +1 if above.
"""

from __future__ import annotations

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from ...solver.kernels.records import Floats, Ints

N_PREDICTORS = 4
_LARGEST_EXPONENT = 40.0  # keeps a wild step of the optimizer from overflowing
_DIFFERENCE_STEP = 1e-6  # in each predictor; for μ, in units of σ


class _Standardized:
    """The steps from each row's value y to its normal score z = sinh(w)."""

    def __init__(self, predictors: Floats, y: Floats) -> None:
        log_sigma, self.skew, log_tail = predictors[1:].clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        self.log_sigma = log_sigma
        self.sigma = np.exp(log_sigma)
        self.tail = np.exp(log_tail)
        self.divisor = self.tail * np.cosh(self.skew)
        self.u = (y - predictors[0]) / self.sigma
        self.v = np.sinh(self.skew) + self.divisor * self.u
        w = (np.arcsinh(self.v) - self.skew) / self.tail
        self.w = w.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        self.z = np.sinh(self.w)


def log_likelihood(predictors: Floats, y: Floats, side: Ints) -> Floats:
    """Return each row's log-likelihood up to a constant. ``predictors`` is (4, n)."""
    row = _Standardized(predictors, y)
    slope = np.cosh(row.w) * np.cosh(row.skew) / np.hypot(1.0, row.v)  # dz/du
    log_density = np.log(slope) - row.log_sigma - 0.5 * row.z**2
    return np.where(side == 0, log_density, log_ndtr(-side * row.z))


def scores(predictors: Floats, y: Floats, side: Ints) -> Floats:
    """Return the derivatives of each row's log-likelihood by its predictors, (4, n)."""
    row = _Standardized(predictors, y)
    is_observed = side == 0
    inverse_mills = np.sqrt(2.0 / np.pi) / erfcx(side * row.z / np.sqrt(2.0))
    by_z = -np.where(is_observed, row.z, side * inverse_mills)
    by_w = by_z * np.cosh(row.w) + is_observed * np.tanh(row.w)
    root = np.hypot(1.0, row.v)
    by_v = by_w / (row.tail * root) - is_observed * row.v / root**2
    by_u = by_v * row.divisor

    v_by_skew = np.cosh(row.skew) + row.tail * np.sinh(row.skew) * row.u
    by_location = -by_u / row.sigma
    by_log_sigma = -by_u * row.u - is_observed
    by_skew = by_v * v_by_skew - by_w / row.tail + is_observed * np.tanh(row.skew)
    by_log_tail = by_u * row.u - by_w * row.w
    return np.array([by_location, by_log_sigma, by_skew, by_log_tail])


def information(predictors: Floats, y: Floats, side: Ints) -> Floats:
    """Return minus each row's second derivatives, (4, 4, n), by differences of the `scores`."""
    at_centre = scores(predictors, y, side)
    steps = np.full(predictors.shape, _DIFFERENCE_STEP)
    steps[0] *= _Standardized(predictors, y).sigma
    differences = []
    for k in range(N_PREDICTORS):
        moved = predictors.copy()
        moved[k] += steps[k]
        differences.append((at_centre - scores(moved, y, side)) / steps[k])
    return np.asarray((differences + np.swapaxes(differences, 0, 1)) / 2)


def draw_beyond(predictors: Floats, limit: Floats, side: Ints, rng: np.random.Generator) -> Floats:
    """Return a random value for each censored row, given that it lies beyond its ``limit``."""
    row = _Standardized(predictors, limit)
    log_share = log_ndtr(-side * row.z) - rng.exponential(size=len(limit))  # of a uniform number
    z = -side * ndtri_exp(log_share)
    u = (np.sinh(row.tail * np.arcsinh(z) + row.skew) - np.sinh(row.skew)) / row.divisor
    return np.asarray(predictors[0] + row.sigma * u)
