"""A response that piles up at a floor or a ceiling, as costs do at zero.

Its distribution is a two-part model: logistic regressions give the chance of each heap, and the
centiles of the other values fill the rest. See "Centiles" in docs/methods.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr, ndtri

from ..solver.kernels.records import Bools, Floats
from ..solver.spread import effective_sample_size

_LEAST_SHARE = 0.03  # of the rows; a smaller heap hardly biases a fit
_LEAST_ROWS = 5  # fewer can tie by chance
_FEATURE_BOUND = 3.0  # in standard deviations, so that a far row's regression levels off
_PRIOR_PRECISION = np.array([1e-6, 0.1, 1.0, 1.0])  # of the coefficient of each feature
_NEWTON_STEPS = 20
_ROUNDING = 1e-9  # of the quantiles' range: a solver's value this near to a bound lies at it


class Bounds(NamedTuple):
    """The least and the greatest value that a response can take; infinite if it has no heap."""

    floor: float = -np.inf
    ceiling: float = np.inf


def is_heap(count: int, n: int) -> bool:
    """Whether so many tied values among n are a heap."""
    return count >= max(_LEAST_SHARE * n, _LEAST_ROWS)


def bounds_of(y: Floats) -> Bounds:
    """Return the ends of a response's range at which its values pile up."""
    floor = y.min() if is_heap(np.sum(y == y.min()), len(y)) else -np.inf
    ceiling = y.max() if is_heap(np.sum(y == y.max()), len(y)) else np.inf
    return Bounds(float(floor), float(ceiling))


def within_bounds(quantiles: Floats, bounds: Bounds) -> Floats:
    """Return each row's quantiles, with any beyond a bound, or all but at it, put at that bound."""
    tolerance = _ROUNDING * np.ptp(quantiles, axis=1, keepdims=True)
    quantiles = np.where(quantiles <= bounds.floor + tolerance, bounds.floor, quantiles)
    return np.where(quantiles >= bounds.ceiling - tolerance, bounds.ceiling, quantiles)


class Heaps(NamedTuple):
    """The chance of a heap, as a function of a fit's centre and scale.

    Attributes
    ----------
    means, sds
        The mean and the standard deviation of the fitted centre, and of the fitted scale.
    coefficients
        On the `_features`, (3, 4): the shift of the centre among the values between the heaps; the
        log odds of the floor; and the log odds of the ceiling among the values above the floor.
        None if the centiles are only kept within the bounds.
    """

    floor: float
    ceiling: float
    means: Floats
    sds: Floats
    coefficients: Floats | None

    @classmethod
    def only_bounds(cls, bounds: Bounds) -> Heaps | None:
        """Return heaps without a model of their chances; None if there are no bounds."""
        return None if bounds == Bounds() else cls(*bounds, np.zeros(2), np.ones(2), None)

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.floor, self.ceiling)

    def _features(self, centre: Floats, scale: Floats) -> Floats:
        """Return (1, c, c², s) by row, for the standardized and bounded centre c and scale s."""
        standardized = (np.array([centre, scale]) - self.means[:, None]) / self.sds[:, None]
        c, s = _FEATURE_BOUND * np.tanh(standardized / _FEATURE_BOUND)
        return np.array([np.ones(len(c)), c, c * c, s])

    def predict(self, centre: Floats, scale: Floats) -> Floats:
        """Return each row's shift of the centre, and its chances of the floor and the ceiling."""
        assert self.coefficients is not None
        shift, *log_odds = self.coefficients @ self._features(centre, scale)
        at_floor, at_ceiling = expit(log_odds) * np.isfinite(self.bounds)[:, None]
        return np.array([shift, at_floor, (1.0 - at_floor) * at_ceiling])

    def mixed_in(
        self, scores: Floats, between: Floats, at_floor: Floats, at_ceiling: Floats
    ) -> Floats:
        """Return each row's quantiles at evenly spaced normal ``scores``, (rows, scores).

        ``between`` has those of the values between the heaps, and the last two arguments each row's
        chance of a heap.
        """
        inner_share = np.maximum(1.0 - at_floor - at_ceiling, 1e-12)
        levels = (ndtr(scores) - at_floor[:, None]) / inner_share[:, None]
        inner = levels.clip(0.0, 1.0)
        # What the model puts beyond a bound lies just within it, and does not add to the heap:
        # with a share p below the floor, the level u becomes max(u, p + u/2).
        below = _share_below(self.floor, scores, between)
        above = _share_below(-self.ceiling, scores, -between[:, ::-1])
        inner = np.maximum(inner, below + inner * np.minimum(0.5, 1.0 - below))
        inner = np.minimum(inner, 1.0 - above - (1.0 - inner) * np.minimum(0.5, 1.0 - above))
        places = np.interp(ndtri(inner.clip(0.0, 1.0)), scores, np.arange(len(scores)))
        left = np.nan_to_num(places).astype(int).clip(max=len(scores) - 2)
        low, high = (np.take_along_axis(between, k, axis=1) for k in (left, left + 1))
        quantiles = low + (places - left) * (high - low)
        quantiles = np.select([levels <= 0, levels >= 1], list(self.bounds), quantiles)
        return quantiles.clip(*self.bounds)


def _share_below(value: float, scores: Floats, curves: Floats) -> Floats:
    """Return the level at which each row's quantile curve passes a value, as a column."""
    if np.isinf(value):
        return np.zeros((len(curves), 1))
    count = np.sum(curves <= value, axis=1, keepdims=True)
    right = count.clip(1, len(scores) - 1)
    low, high = (np.take_along_axis(curves, k, axis=1) for k in (right - 1, right))
    fraction = ((value - low) / np.maximum(high - low, 1e-100)).clip(0.0, 1.0)
    return np.asarray(ndtr(scores[right - 1] + fraction * (scores[1] - scores[0])) * (count > 0))


def fit_heaps(y: Floats, bounds: Bounds, centre: Floats, scale: Floats, weights: Floats) -> Heaps:
    """Return the model of the heaps, from each row's out-of-fold centre and scale."""
    fits = np.array([centre, scale])
    means = fits @ weights
    sds = np.sqrt((fits - means[:, None]) ** 2 @ weights)
    heaps = Heaps(*bounds, means, np.where(sds > 1e-9 * np.std(y), sds, np.inf), None)
    features = heaps._features(centre, scale)
    row_counts = weights * effective_sample_size(weights)
    above_floor = y > bounds.floor
    is_between = above_floor & (y < bounds.ceiling)
    # The difference between two regressions, so that the shift vanishes with the heaps.
    shift = _linear(features, y - centre, row_counts * is_between)
    shift -= _linear(features, y - centre, row_counts)
    of_floor = _logistic(features, ~above_floor, row_counts)
    of_ceiling = _logistic(features, y >= bounds.ceiling, row_counts * above_floor)
    return heaps._replace(coefficients=np.array([shift, of_floor, of_ceiling]))


def _linear(features: Floats, values: Floats, weights: Floats) -> Floats:
    """Return the coefficients of a slightly ridged least-squares regression."""
    weighted = features * weights
    return np.linalg.solve(weighted @ features.T + np.diag(_PRIOR_PRECISION), weighted @ values)


def _logistic(features: Floats, events: Bools, weights: Floats) -> Floats:
    """Return the coefficients of a slightly ridged logistic regression; zeros without events."""
    coefficients = np.zeros(len(features))
    for _ in range(_NEWTON_STEPS if events.any() else 0):
        log_odds = coefficients @ features
        chances = expit(log_odds)
        variances = np.maximum(chances * (1.0 - chances), 1e-6)
        working = log_odds + (events - chances) / variances
        coefficients = _linear(features, working, weights * variances)
    return coefficients
