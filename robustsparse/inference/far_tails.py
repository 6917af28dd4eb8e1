"""P-values of slopes that hold far into the tail, as a scan of many responses needs them.

A small group that happens to lack large scores has an extreme estimate and a small standard error
at once. So under skewed scores, such as any expectile's, the t test rejects too often on the side
of their short tail. A small p-value must therefore also pass a score test, whose distribution is
that of the scores themselves, by a saddlepoint. That test alone would assume a constant spread.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..mixed.reml import fixed_span
from ..solver.kernels.records import Floats
from ..solver.losses import ComponentLoss
from .core.saddlepoint import short_tail_test
from .findings.scores import geman_mcclure_scores, resistant_residuals

# The score test's weight rises from 0 to 1 between these p-values of the t test.
_FIRST_LEVEL = 0.05
_FULL_LEVEL = 0.01


def _partial_residuals(columns: Floats, weights: Floats) -> Floats:
    """Return each column less its least-squares fit by the others."""
    weighted = columns * np.sqrt(weights)
    lengths = np.linalg.norm(weighted, axis=1, keepdims=True).clip(1e-300)
    inverse = np.linalg.pinv(weighted / lengths).T / lengths
    squares = np.sum(inverse**2, axis=1, keepdims=True).clip(1e-300)
    return np.asarray(inverse / squares / np.sqrt(weights))


def _blended_pvalue(t_pvalue: float, score_pvalue: float) -> float:
    """Return p_t^(1 - w) · p_score^w if that is larger than p_t. w rises as p_t falls."""
    depth = np.log(_FIRST_LEVEL / max(t_pvalue, 1e-300))
    weight = min(depth / np.log(_FIRST_LEVEL / _FULL_LEVEL), 1.0)
    if score_pvalue <= t_pvalue:
        return t_pvalue
    return float(t_pvalue ** (1.0 - weight) * score_pvalue**weight)


class FarTails:
    """Corrects the p-values of unpenalized fits to independent rows, on one design.

    Parameters
    ----------
    blocks
        The columns, as rows: those of a location, or those of a mean and those of a scale.
    weights
        The rows' weights, summing to 1.
    """

    def __init__(self, blocks: Sequence[Floats], weights: Floats) -> None:
        self._blocks = blocks
        self._location = blocks[0]
        self._weights = weights
        self._is_slope = np.ptp(np.vstack(blocks), axis=1) > 0

    # Most fits have no small p-value, so what only the score test needs waits until one does.
    @cached_property
    def _span(self) -> Floats:
        return fixed_span(self._location, np.sqrt(self._weights))

    @cached_property
    def _partial_residuals(self) -> Floats:
        return np.vstack([_partial_residuals(block, self._weights) for block in self._blocks])

    def pvalues(
        self, loss: ComponentLoss, y: Floats, coefficients: Floats, t_pvalues: Floats
    ) -> Floats:
        """Return one fit's p-values, each at least its t test's. ``loss`` is its location's.

        A location's scores are the loss's own, at the residuals without the slope in question. A
        scale's scores are those of the test of spread.
        """
        pvalues = t_pvalues.copy()
        n_location = len(self._location)
        residuals = y - coefficients[:n_location] @ self._location
        scale_scores = None
        for k in np.flatnonzero(self._is_slope & (t_pvalues < _FIRST_LEVEL)):
            if k < n_location:
                without_slope = residuals[None] + coefficients[k] * self._partial_residuals[k]
                scores = loss.value_and_derivatives(without_slope)[1][0]
            else:
                if scale_scores is None:
                    resistant = resistant_residuals(self._span, residuals, self._weights)
                    scale_scores = geman_mcclure_scores(resistant, self._weights)
                scores = scale_scores
            score_pvalue = short_tail_test(self._weights * self._partial_residuals[k], scores)
            pvalues[k] = _blended_pvalue(t_pvalues[k], score_pvalue)
        return pvalues
