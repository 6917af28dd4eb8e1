"""Wald's test of linear constraints."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri, stdtrit

from ...errors import OptionError
from ...solver.kernels.records import Floats

Test = tuple[float, int, float]  # a statistic, its degrees of freedom and its p-value
_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix


def combine(constraints: Floats, covariance: Floats) -> Floats:
    """Return the covariance of linear combinations; NaN for those with an unknown coefficient."""
    unknown = (constraints[:, np.isnan(np.diag(covariance))] != 0).any(axis=1)
    combined = constraints @ np.nan_to_num(covariance) @ constraints.T
    return np.where(unknown[:, None] | unknown, np.nan, combined)


def errors(rows: Floats, covariance: Floats) -> Floats:
    """Return the root of the diagonal of `combine`, without forming the rest."""
    unknown = (rows[:, np.isnan(np.diag(covariance))] != 0).any(axis=1)
    variances = np.einsum("ij,ij->i", rows @ np.nan_to_num(covariance), rows)
    return np.where(unknown, np.nan, np.sqrt(np.maximum(variances, 0.0)))


def wald(effect: Floats, covariance: Floats) -> Test:
    """Return the statistic, its degrees of freedom and the p-value for "all effects are zero".

    They are NaN if the covariance is unknown or singular, as with fewer clusters than effects.
    """
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    if not len(effect) or not np.all(scale > 0):
        return np.nan, len(effect), np.nan
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    if values[0] <= _SINGULAR:
        return np.nan, len(effect), np.nan
    statistic = float(np.sum((effect / scale @ vectors) ** 2 / values))
    return statistic, len(effect), float(chdtrc(len(effect), statistic))


def two_sided(statistic: Any) -> Any:
    """Return the p-values of normal statistics."""
    return 2.0 * ndtr(-np.abs(statistic))


def interval(centre: Any, error: Any, alpha: float, df: Any = None) -> tuple[Any, Any]:
    """Return the ends of normal intervals of level ``1 - alpha``, or with ``df`` of t's."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise OptionError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    half = ndtri(1.0 - alpha / 2.0)
    half = error * (
        half if df is None else np.where(df == np.inf, half, stdtrit(df, 1.0 - alpha / 2.0))
    )
    return centre - half, centre + half
