"""The upper tail of a weighted sum of χ² variables, by a saddlepoint (Kuonen, 1999)."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from .kernels.records import Floats

_MOST_STEPS = 100
_TOLERANCE = 1e-9  # for K′ over √K″
_CENTRAL = 1e-3  # below this normal deviate, the formula for r* is nearly 0 / 0
_LEAST_WEIGHT = 1e-6  # of either sign, beside the largest, so that a saddlepoint exists


def log_chance_above_zero(weights: Floats, df: Floats) -> Floats:
    """Return log P(Σⱼ aⱼ χ²ⱼ > 0) for independent χ² variables, with the sum along the last axis.

    ``weights`` are the aⱼ, and ``df`` their degrees of freedom. The cumulant generating function is
    K(t) = -½ Σ df log(1 - 2ta). At the t where K′ = 0, let r = sign(t) √(-2K) and v = t √K″. The
    tail is then Φ(-r - log(v/r) / r) (Barndorff-Nielsen, 1986).
    """
    weights = weights * (df > 0)
    weights = weights / np.abs(weights).max(axis=-1, keepdims=True).clip(1e-300)
    low = 0.5 / weights.min(axis=-1).clip(max=-_LEAST_WEIGHT)
    high = 0.5 / weights.max(axis=-1).clip(min=_LEAST_WEIGHT)
    t = np.zeros(low.shape)
    for steps_left in range(_MOST_STEPS)[::-1]:  # Newton's method, within a bracket
        tilted = weights / (1.0 - 2.0 * t[..., None] * weights)
        slope = (df * tilted).sum(axis=-1)
        curvature = 2.0 * (df * tilted**2).sum(axis=-1) + 1e-200
        is_open = slope**2 > _TOLERANCE**2 * curvature
        if not (steps_left and is_open.any()):
            break
        low = np.where(slope > 0, low, t)
        high = np.where(slope > 0, t, high)
        step = t - slope / curvature
        step = np.where((low < step) & (step < high), step, 0.5 * (low + high))
        t = np.where(is_open, step, t)
    twice_rate = np.sum(df * np.log1p(-2.0 * t[..., None] * weights), axis=-1)
    r = np.sign(t) * np.sqrt(twice_rate.clip(0.0))
    sd = np.sqrt(curvature)
    skewness = 8.0 * np.sum(df * tilted**3, axis=-1) / sd**3
    with np.errstate(divide="ignore", invalid="ignore"):
        correction = np.where(np.abs(r) > _CENTRAL, np.log(t * sd / r) / r, skewness / 6.0)
    return np.asarray(log_ndtr(-r - correction))
