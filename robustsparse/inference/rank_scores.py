"""A second test of a quantile's terms, which only counts the rows on each side of a fit.

Wald's test takes the errors' density to be the same all the way from zero to the estimate. In a
long tail it is not, and the estimate strays too easily. The rank scores of the fit without the term
(Gutenbrunner et al., 1993) need no density. The two tests' normal equivalents are averaged: an
average varies no more than its parts do, and much of their noise is not shared.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from ..solver.kernels.records import Bools, Floats, Ints
from .base import Refitter
from .calibration import Estimate
from .saddlepoint import score_test

_NOTABLE = 0.1  # Wald's p-value, above which a term is not worth a refit
_MOST_REFITS = 20
_LINE = 3.0  # about the z at which a finding is decided; the terms nearest to it come first


def _z(pvalue: Floats | float) -> Floats:
    return np.asarray(-ndtri(np.maximum(0.5 * pvalue, 1e-308)))


def with_rank_scores(
    refitter: Refitter, model: Bools, estimate: Estimate, groups: Ints, wald: Floats
) -> Floats:
    """Return the p-values of some of a model's groups, given those of ``wald``."""
    pvalues, notable = wald.copy(), np.flatnonzero(wald < _NOTABLE)
    for k in notable[np.argsort(np.abs(_z(wald[notable]) - _LINE))][:_MOST_REFITS]:
        rows = estimate.sandwich.row_weights(refitter.contrasts(estimate, groups[k]))[0]
        scores = refitter.fit(model & (np.arange(len(model)) != groups[k])).scores[0]
        pvalues[k] = 2.0 * ndtr(-0.5 * (_z(wald[k]) + _z(score_test([rows], scores)[1])))
    return pvalues
