"""Forward selection of groups by least squares: a quick pilot that needs no tuning."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..solver.basis import Basis
from ..solver.kernels.records import Floats, Ints

_MOST_STEPS = 50


class Selection(NamedTuple):
    """The groups that were added, the residuals scaled to undo their leverage, and the fit."""

    groups: list[int]
    residuals: Floats
    fitted: Floats


def select_forward(
    basis: Basis, response: Floats, forced: Ints, candidates: Ints, false_alarms: float
) -> Selection:
    """Add the most significant group until none passes a Bonferroni threshold.

    ``basis`` must be standardized. About ``false_alarms`` groups pass by chance.
    """
    weights = basis.sample.weights
    root, n = np.sqrt(weights), 1.0 / np.sum(weights**2)
    ranks = np.diff(basis.first)
    candidates = candidates[ranks[candidates] > 0]
    distinct, which = np.unique(ranks[candidates], return_inverse=True)
    critical = chdtri(distinct, false_alarms / max(len(candidates), 5))[which]

    span = extend(root[None, :], basis, forced)
    residual, chosen = root * response, list[int]()
    floor = 1e-20 * residual @ residual
    while True:
        residual = residual - span.T @ (span @ residual)
        squares = residual @ residual
        if squares <= floor:
            return Selection(chosen, np.zeros(len(root)), response)
        if not len(candidates) or len(chosen) == _MOST_STEPS or len(span) > n / 3:
            break
        strengths = basis.strengths((root * residual)[None, :])[0, candidates]
        evidence = (n - len(span)) * strengths**2 / squares / critical
        if evidence.max() <= 1.0:
            break
        chosen.append(int(candidates[np.argmax(evidence)]))
        span = extend(span, basis, np.array(chosen[-1:]))
    left = np.maximum(1.0 - np.sum(span**2, axis=0), 0.01)
    return Selection(chosen, residual / root / np.sqrt(left), response - residual / root)


def extend(span: Floats, basis: Basis, groups: Ints) -> Floats:
    """Add to orthonormal rows what some groups' weighted columns hold beyond them."""
    new = np.empty((np.diff(basis.first)[groups].sum(), span.shape[1]))
    if not len(new):
        return span
    basis.fetch(groups, new)
    new *= np.sqrt(basis.sample.weights)
    _, singular, directions = np.linalg.svd(new - new @ span.T @ span, full_matrices=False)
    return np.vstack([span, directions[singular > 1e-7]])
