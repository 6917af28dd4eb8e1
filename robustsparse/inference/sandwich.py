"""Heteroscedasticity-consistent covariances for a loss made of channels."""

from __future__ import annotations

import numpy as np

from ..solver.basis import CONSTANT, rank_tolerance
from ..solver.kernels.records import Bools, Floats, Ints

COV_TYPES = ("sandwich", "HC0", "HC1", "HC2", "HC3")
_NEGLIGIBLE = 1e-6  # a coefficient's share in a direction that the data cannot speak for


def sandwich(
    columns: Floats,
    block: Ints,
    is_intercept: Bools,
    loadings: Floats,
    weights: Floats,
    psi: Floats,
    curvature: Floats,
    cov_type: str,
) -> Floats:
    """Return the joint covariance of some coefficients, with NaN for those not estimable.

    Parameters
    ----------
    columns, block, is_intercept
        For each coefficient: its column of the design, as a row, and its role.
    loadings
        Blocks by channels.
    weights, psi, curvature
        The rows' weights, summing to 1, and the loss's derivatives by channel and row.
    cov_type
        HC2 and HC3 treat a row's channels together: its leverage is a small matrix.
    """
    standard, back, tolerance = _standardize(columns, block, is_intercept, weights)
    design = standard.T[None, :, :] * loadings[block].T[:, None, :]  # channel, row, coefficient
    root = np.sqrt(weights * curvature)
    stacked = (design * root[:, :, None]).reshape(-1, len(block))
    triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    _, singular, directions = np.linalg.svd(triangle, full_matrices=False)
    known = singular > tolerance * singular.max(initial=0.0)
    directions, singular = directions[known], singular[known]
    lengths = np.sum(back**2, axis=1)
    estimable = np.sum((back @ directions.T) ** 2, axis=1) > (1.0 - _NEGLIGIBLE) * lengths

    whitened = (design @ (directions.T / singular)).transpose(1, 0, 2)  # row, channel, direction
    to_user = back @ directions.T / singular
    scores, root = (weights * psi).T, root.T
    reach = whitened @ whitened.transpose(0, 2, 1)
    leverage, axes = np.linalg.eigh(reach * root[:, :, None] * root[:, None, :])
    # A row with leverage 1 has no residual: the noise in whatever depends on it is unknown.
    exact = leverage > 1.0 - 1e-9
    rows, which = np.nonzero(exact)
    blind = np.einsum("rc,rcd->rd", axes[rows, :, which] * root[rows], whitened[rows]) @ to_user.T
    estimable &= np.sum(blind**2, axis=0) <= _NEGLIGIBLE**2 * np.sum(to_user**2, axis=1)

    if cov_type in ("sandwich", "HC2", "HC3"):
        # (1 - h)^-power = 1 + h * gain, in a form that never divides by a curvature.
        left = np.where(exact, 1.0, 1.0 - leverage)
        gain = 1.0 / (left + np.sqrt(left)) if cov_type == "HC2" else 1.0 / left
        moved = root * np.einsum("rcd,rd->rc", reach, scores)
        scores = scores + root * np.einsum("rca,ra,rda,rd->rc", axes, gain, axes, moved)
    influence = np.einsum("rc,rcd->rd", scores, whitened) @ to_user.T
    covariance = influence.T @ influence
    if cov_type == "HC1":
        n = len(weights)
        covariance *= n / max(n - len(singular) / len(loadings), 1.0)
    return np.where(np.outer(estimable, estimable), covariance, np.nan)


def _standardize(
    columns: Floats, block: Ints, is_intercept: Bools, weights: Floats
) -> tuple[Floats, Floats, float]:
    """Return well-scaled columns, the map back to the user's coefficients, and a tolerance."""
    centred = np.isin(block, block[is_intercept]) & ~is_intercept
    center = np.where(centred, columns @ weights, 0.0)
    standard = columns - center[:, None]
    scale = np.sqrt(standard**2 @ weights)
    constant = scale <= CONSTANT * np.abs(center)
    scale[constant], center[constant], standard[constant] = 1.0, 0.0, 0.0
    back = np.diag(1.0 / scale)
    for intercept in np.flatnonzero(is_intercept):
        back[intercept] -= np.where(block == block[intercept], center / scale, 0.0)
    return standard / scale[:, None], back, rank_tolerance(center / scale)
