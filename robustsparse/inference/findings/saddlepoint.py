"""A score test for rows that share one distribution, which may be far from normal."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp, ndtri

from ...solver.kernels.records import Floats

_BIN = 0.02  # of the scores, by their normal equivalents: the extremes stay apart
_TILTS = np.geomspace(0.05, 4.0, 60)  # over that which is best for normal scores
_GRID = np.sinh(np.linspace(-5.0, 5.0, 200))


def likelihood_ratio(row_weights: Floats, scores: Floats) -> float:
    """Return a statistic that is near chi-squared, also far out and where few rows carry it.

    ``row_weights`` has unit length, and ``scores`` mean 0 and variance 1. The statistic is twice
    the large-deviation rate of their product, under the scores' own distribution (Robinson,
    Ronchetti and Young, 2003). For normal scores it is that product's square.
    """
    normal = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    _, bins, sizes = np.unique(np.round(normal / _BIN), return_inverse=True, return_counts=True)
    values = np.bincount(bins, np.sort(scores)) / sizes
    values /= np.sqrt(sizes @ values**2 / len(scores))
    curve = logsumexp(np.outer(_GRID, values), axis=1, b=sizes / len(scores)) / _GRID**2
    total = float(row_weights @ scores)

    def rate(tilt: float) -> float:
        x = tilt * row_weights
        return tilt * total - float(x * x @ np.interp(x, _GRID, curve))

    return max(2.0 * max(map(rate, total * _TILTS)), 0.0)
