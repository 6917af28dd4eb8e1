"""The rank-based inverse normal transform, ``rint()``."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri

from ..errors import ExtrapolationWarning, warn
from .splines import State
from .values import Floats, Unusable, is_categorical, numbers

_BLOM_OFFSET = 3 / 8


def _normal_scores(values: Floats) -> tuple[Floats, Floats]:
    """Return the distinct finite values in ascending order, and the normal score of each."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    average_ranks = np.cumsum(counts) - (counts - 1) / 2
    return distinct, ndtri((average_ranks - _BLOM_OFFSET) / (counts.sum() + 1 - 2 * _BLOM_OFFSET))


def is_ranking(state: Any) -> bool:
    """Whether a transform's state is that of `rint`, which holds the ranked ``values``."""
    return isinstance(state, dict) and "scores" in state


def rint(x: Any, *, state: State) -> Floats:
    """Return Blom's normal scores, Φ⁻¹((rank − 3/8) / (n + 1/4)), with average ranks for ties.

    Missing and infinite values are not ranked, and stay as they are. New data are not ranked among
    themselves: a value is interpolated between the scores of its neighbours in the fit's data, and
    one beyond their range gets the nearest score.
    """
    if is_categorical(x):
        raise Unusable("rint ranks numbers, not a factor")
    values = numbers(x)
    if values.ndim != 1:
        raise Unusable("rint ranks one column at a time")
    if not state:
        state["values"], state["scores"] = _normal_scores(values)
    known = state["values"]
    if not len(known):
        return np.where(np.isinf(values), values, np.nan)
    is_finite = np.isfinite(values)
    n_outside = np.sum(is_finite & ((values < known[0]) | (values > known[-1])))
    if n_outside:
        warn(
            f"{n_outside:,} value(s) lie outside the range that rint() ranked, {known[0]:g} to "
            f"{known[-1]:g}, and got the score of its nearer end.",
            ExtrapolationWarning,
        )
    return np.where(is_finite, np.interp(values, known, state["scores"]), values)
