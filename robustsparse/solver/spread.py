"""Weighted medians and scales that a few outlying values cannot move."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from .kernels.records import Floats

OUTLYING = 5.0  # robust standard deviations from the median
_MANY = 0.2 + 1e-9
_SLACK = 1e-9  # in a sum of weights, so that rounding cannot choose between two neighbours


def effective_sample_size(weights: Floats) -> float:
    """Return Kish's: the unweighted rows whose mean is as precise. The weights sum to 1."""
    return float(1.0 / np.sum(weights**2))


def quantile(values: Floats, weights: Floats, tau: float | Floats) -> Floats:
    """Return a quantile, or the middle of a range of them. Weights act as repeated values."""
    levels, n = np.array([np.subtract(tau, _SLACK), np.add(tau, _SLACK)]), len(values)
    if np.all(weights == weights[0]):
        places = np.clip(np.ceil(n * levels).astype(np.int64) - 1, 0, n - 1)
        return np.asarray(np.sort(values)[places].mean(axis=0))
    order = np.argsort(values)
    places = np.searchsorted(np.cumsum(weights[order]) / weights.sum(), levels)
    return np.asarray(values[order[np.minimum(places, n - 1)]].mean(axis=0))


def median(values: Floats, weights: Floats) -> float:
    """Return the weighted median."""
    return float(quantile(values, weights, 0.5))


def ranks(values: Floats, weights: Floats) -> Floats:
    """Return the share of the weight that lies below each value, with half of that tied with it."""
    _, tie = np.unique(values, return_inverse=True)
    share = np.bincount(tie, weights)
    return np.asarray((np.cumsum(share) - share / 2)[tie])


def robust_scale(values: Floats, weights: Floats, skipped: float = 0.0) -> float:
    """Return the median distance from the median, scaled to be a normal's standard deviation.

    The nearest values, up to the share ``skipped``, are left out: a fit has used them up. So are
    values tied at the median, if they would make the scale zero.
    """
    distance = np.abs(values - median(values, weights))
    tied = weights @ (distance == 0) / weights.sum()
    skipped = max(skipped, tied) if tied >= 0.5 - _SLACK else skipped
    return float(quantile(distance, weights, 0.5 + 0.5 * min(skipped, 1.0)) / ndtri(0.75))


def shortest_half(values: Floats, weights: Floats) -> tuple[float, float]:
    """Return the centre and the radius of the shortest interval that holds half the weight."""
    order = np.argsort(values)
    values, below = values[order], np.cumsum(weights[order]) / weights.sum()
    ends = np.searchsorted(below, np.append(0.0, below[:-1]) + 0.5 + _SLACK)
    lengths = values[ends[ends < len(values)]] - values[ends < len(values)]
    first = np.argmax(lengths <= lengths.min() * (1.0 + _SLACK))
    return float(values[first] + lengths[first] / 2), float(lengths[first] / 2)


def tied_share(values: Floats, weights: Floats) -> float:
    """Return the share of the commonest value, if it is large enough to distort a robust scale."""
    shares = np.bincount(np.unique(values, return_inverse=True)[1], weights) / weights.sum()
    return float(shares.max()) if shares.max() >= _MANY and len(shares) < len(values) else 0.0


def winsorize(values: Floats, weights: Floats, reach: float, skipped: float = 0.0) -> Floats:
    """Pull in the outlying values, but none that lie within ``reach`` of the median."""
    if reach == np.inf:
        return values
    centre, bound = median(values, weights), OUTLYING * robust_scale(values, weights, skipped)
    return np.clip(values, centre - max(bound, reach), centre + max(bound, reach))
