"""What is tested against each variant: the response, and scores for its spread and quantiles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...inference.core.saddlepoint import binned
from ...inference.findings.scores import error_scale, geman_mcclure_residuals
from ...jit import entry_kernel, leaf_kernel
from ...solver.curvature import hall_sheather_bandwidth
from ...solver.kernels.records import Floats

_POINTS = 601  # effects at which the mean score is tabulated; odd, so that zero is one of them
_LARGEST_LOG_SPREAD = 3.0  # the largest tabulated effect on the logarithm of the spread
_LARGEST_SHIFT = 6.0  # the largest tabulated shift of a quantile, in robust standard deviations


class Trait(NamedTuple):
    """Scores, one for each person, whose slope on a variant measures one of its effects.

    Attributes
    ----------
    reach, mean_scores
        The mean score under each of `_POINTS` evenly spaced effects from -reach to reach.
        ``mean_scores`` is None if the slope is itself the effect.
    scaled_residuals
        For the spread only: the u whose scores are u² / (1 + u²).
    """

    scores: Floats
    reach: float = 0.0
    mean_scores: Floats | None = None
    scaled_residuals: Floats | None = None

    def effects(self, slopes: Floats, values: Floats, sizes: Floats) -> Floats:
        """Return for each variant the effect under which its slope of the scores is expected.

        ``values`` has the centred genotypes and ``sizes`` their counts, by variant and class.
        """
        if self.mean_scores is None:
            return slopes
        effects = slopes.copy()
        _slopes_to_effects(self.mean_scores, self.reach, values, sizes, effects)
        return effects


def _equal_weights(residuals: Floats) -> Floats:
    return np.full(len(residuals), 1.0 / len(residuals))


def spread_trait(residuals: Floats) -> Trait:
    """Return the trait for effects on the logarithm of the residuals' scale.

    Its scores are Geman and McClure's loss, u² / (1 + u²). A residual that is NaN gets u = 0.
    """
    is_finite = np.isfinite(residuals)
    u = np.zeros(len(residuals))
    u[is_finite] = geman_mcclure_residuals(
        residuals[is_finite], _equal_weights(residuals[is_finite])
    )
    values, shares = binned(u[is_finite])
    log_spreads = np.linspace(-_LARGEST_LOG_SPREAD, _LARGEST_LOG_SPREAD, _POINTS)
    squares = np.outer(np.exp(2.0 * log_spreads), values**2)
    mean_scores = squares / (1.0 + squares) @ shares
    return Trait(u * u / (1.0 + u * u), _LARGEST_LOG_SPREAD, mean_scores, u)


def quantile_trait(residuals: Floats, tau: float) -> Trait:
    """Return the trait for shifts of the tau-quantile, from the residuals r of a quantile fit.

    Its scores are the smoothed signs Φ(r / b), where b is the bandwidth of the density estimate.
    """
    scale = error_scale(residuals, _equal_weights(residuals))
    width = hall_sheather_bandwidth(tau, scale, len(residuals))
    values, shares = binned(residuals)
    shifts = np.linspace(-_LARGEST_SHIFT, _LARGEST_SHIFT, _POINTS) * scale
    mean_scores = ndtr(np.add.outer(shifts, values) / width) @ shares
    return Trait(ndtr(residuals / width), _LARGEST_SHIFT * scale, mean_scores)


@leaf_kernel
def _mean_score(table: Floats, reach: float, effect: float) -> float:
    """Interpolate the mean score under an effect linearly; it is constant beyond ±reach."""
    place = min(max((effect / reach + 1.0) * 0.5, 0.0), 1.0) * (_POINTS - 1)
    k = min(int(place), _POINTS - 2)
    return float(table[k] + (place - k) * (table[k + 1] - table[k]))


@entry_kernel
def _slopes_to_effects(
    table: Floats, reach: float, values: Floats, sizes: Floats, slopes: Floats
) -> None:
    """Overwrite each slope with the effect under which it is expected, from a table of mean scores.

    The scores are bounded, so no effect may give a large slope. One carrier's worth of the table's
    tangent at zero is therefore mixed in, which keeps the effect finite.
    """
    middle = _POINTS // 2
    tangent = (table[middle + 1] - table[middle - 1]) * middle / (2.0 * reach)
    for v in range(len(slopes)):
        squares = fourths = 0.0
        for c in range(values.shape[1]):
            squares += sizes[v, c] * values[v, c] ** 2
            fourths += sizes[v, c] * values[v, c] ** 4
        linear_weight = fourths / squares**2  # for a rare allele, about 1 / carriers
        ratio = 1.0  # of the effect to its linear approximation
        step = 16.0
        for _ in range(16):  # bisection on the ratio's logarithm
            effect = ratio * slopes[v] / tangent
            total = 0.0
            for c in range(values.shape[1]):
                total += (
                    sizes[v, c] * values[v, c] * _mean_score(table, reach, effect * values[v, c])
                )
            expected = (total / squares + linear_weight * tangent * effect) / (1.0 + linear_weight)
            ratio = ratio * step if abs(expected) < abs(slopes[v]) else ratio / step
            step = np.sqrt(step)
        slopes[v] *= ratio / tangent
