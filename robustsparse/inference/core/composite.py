"""Variances, and the one-step update, for errors that do not depend on the terms."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...solver.kernels.records import Bools, Floats
from .equations import Equations
from .sampling import Sampling
from .sandwich import Covariance, Sandwich


def constant_variance(
    columns: Floats,
    is_intercept: Bools,
    weights: Floats,
    factor: float,
    level: float | None = None,
    reduction: sparse.csr_array | None = None,
) -> Covariance:
    """Return Bradic et al.'s equation (12), ``factor`` times the inverse of S'S.

    With ``level``, the fit at the columns' means is a separate estimate with that factor.
    ``columns`` holds one column of the design in each row, and is overwritten.
    """
    ones, block = np.ones((1, len(weights))), np.zeros(len(columns), dtype=np.int64)
    means, slopes = columns @ weights, ~is_intercept
    squares = Equations(np.ones((1, 1)), ones, ones, np.full(1, np.inf))
    unit = Sandwich(
        columns, block, is_intercept, weights, squares, Sampling("HC0"), reduction
    ).covariance()
    matrix = factor * unit.matrix
    if level is not None:
        across = -matrix[np.ix_(slopes, slopes)] @ means[slopes]
        matrix[is_intercept, slopes] = matrix[slopes, is_intercept] = across
        matrix[is_intercept, is_intercept] = level * np.sum(weights**2) - across @ means[slopes]
    return Covariance(matrix, unit.leverage)


def newton_step(columns: Floats, weights: Floats, psi: Floats, curvature: float) -> Floats:
    """Return the change in the slopes of ``columns``: their equation (14), with its sign mended."""
    root = np.sqrt(weights)
    centred = (columns - (columns @ weights)[:, None]) * root
    scale = np.linalg.norm(centred, axis=1)
    scale[scale == 0] = 1.0
    return np.asarray(np.linalg.lstsq(centred.T / scale, root * psi, 1e-9)[0] / scale / curvature)
