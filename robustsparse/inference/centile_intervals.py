"""Confidence intervals for conditional centiles, from an additive quantile regression at each.

The regression starts from a fit's own centiles and takes a few scoring steps. It assumes no common
shape of the errors, so its intervals hold where the skew changes. See "Centiles" in
docs/methods.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..solver.curvature import normal_density
from ..solver.kernels.records import Bools, Floats
from ..solver.spread import effective_sample_size, quantile
from ..tuning.additive import Additive
from .core.sampling import Sampling
from .core.wald import TTests

_STEPS = 3  # of Fisher scoring
_WINSORIZED_AT = np.array([0.02, 0.98])
_LEAST_SLOPE = 0.05  # of the mean slope, for a row whose fitted quantiles all but coincide


class CentileRows(NamedTuple):
    """The rows of a sample, with what a fit says about one centile of each.

    Attributes
    ----------
    fitted, slopes
        The fitted centile, and the slope there of the quantile function against the normal score.
    weights
        The rows' weights; 0 for a row that is not to count.
    """

    y: Floats
    fitted: Floats
    slopes: Floats
    weights: Floats


def centile_tests(
    model: Additive, points: Floats, rows: CentileRows, tau: float, sampling: Sampling
) -> TTests:
    """Return the tau-quantile at some ``points``, with its standard error and degrees of freedom.

    ``points`` has their values of the ``model``'s columns, (columns, points).
    """
    weights = rows.weights / rows.weights.sum()
    slopes = np.maximum(rows.slopes, _LEAST_SLOPE * (weights @ rows.slopes))
    slopes *= _slope_correction((rows.y - rows.fitted) / slopes, weights, tau)
    sparsity = slopes / normal_density(np.array(ndtri(tau)))  # one over the response's density
    variances = tau * (1.0 - tau) * sparsity**2
    precision = effective_sample_size(weights) * weights / variances

    # The centile is the mean plus a distance. The mean shows bends that a tail's few rows cannot.
    mean, mean_loadings = _fit_mean(model.copy(), rows, slopes)
    fitted = rows.fitted
    for _ in range(_STEPS):
        # A row that the fit passes through, but for rounding, counts half on either side.
        residuals = sparsity * (tau - ndtr((fitted - rows.y) / (1e-6 * slopes)))
        response = fitted + residuals
        fitted = mean + model.learn(response - mean, precision)

    loadings, is_penalized = model.factor_map()
    loadings = np.hstack([mean_loadings, loadings])
    is_penalized = np.append(np.ones(mean_loadings.shape[1], dtype=bool), is_penalized)
    influence, smoothing_variance = _ridge_influence(
        loadings.T @ model.columns, loadings.T @ points, is_penalized, precision
    )
    by_row = influence**2 * variances
    variance = by_row.sum(axis=1) + smoothing_variance
    design_effect, design_df = _design_effect(influence * residuals, by_row, sampling)

    # Few rows lie beyond an outer centile, and then the estimate is far from normal.
    rows_in_tail = by_row.sum(axis=1) ** 2 / np.sum(by_row**2, axis=1) * min(tau, 1.0 - tau)
    df = 1.0 / (1.0 / design_df + 1.0 / (2.0 + 2.0 * rows_in_tail))
    return TTests.of(influence @ response, np.sqrt(variance * design_effect), df)


def _ridge_influence(
    columns: Floats, points: Floats, is_penalized: Bools, precision: Floats
) -> tuple[Floats, Floats]:
    """Return the weights aᵢ of a ridge regression's prediction Σ aᵢyᵢ at each point, (points, n).

    Also returns the variance of its bias, if the penalized coefficients are standard normal.
    """
    information = columns * precision @ columns.T + np.diag(is_penalized)
    units = np.sqrt(information.diagonal()).clip(1e-150)
    covariance = np.linalg.pinv(information / np.outer(units, units), 1e-10, hermitian=True)
    by_coefficient = points.T @ (covariance / np.outer(units, units))
    bias_variance = np.sum(by_coefficient[:, is_penalized] ** 2, axis=1)
    return by_coefficient @ columns * precision, bias_variance


def _fit_mean(model: Additive, rows: CentileRows, slopes: Floats) -> tuple[Floats, Floats]:
    """Return the fitted mean of the winsorized response, and the loadings of its curves' prior."""
    weights = rows.weights / rows.weights.sum()
    standardized = (rows.y - rows.fitted) / slopes
    standardized = standardized.clip(*quantile(standardized, weights, _WINSORIZED_AT))
    variance = weights @ (standardized - weights @ standardized) ** 2 or 1.0
    precision = effective_sample_size(weights) * weights / (variance * slopes**2)
    mean = model.learn(rows.fitted + slopes * standardized, precision)
    loadings, is_penalized = model.factor_map()
    return mean, loadings[:, is_penalized]


def _slope_correction(standardized: Floats, weights: Floats, tau: float) -> float:
    """Return the slope at tau of some residuals' quantile function, against the normal score.

    It is a difference quotient over the bandwidth that has the least mean squared error for normal
    residuals; or 1 if the residuals tie there.
    """
    z = ndtri(tau)
    density = float(normal_density(np.array(z)))
    width = (4.5 * density**4 / (2 * z * z + 1) ** 2 / effective_sample_size(weights)) ** 0.2
    half_width = min(width / density, 1.0)
    low, high = quantile(standardized, weights, ndtr([z - half_width, z + half_width]))
    return float((high - low) / (2.0 * half_width)) or 1.0


def _design_effect(terms: Floats, variances: Floats, sampling: Sampling) -> tuple[Floats, Floats]:
    """Return the factor by which clusters and strata multiply the variance of sums, and its df.

    ``terms`` has each row's part of each sum, and ``variances`` the variance of that part.
    """
    if sampling.clusters is None:
        return np.ones(len(terms)), np.full(len(terms), np.inf)
    by_cluster = sampling.totals(variances)
    n_clusters = by_cluster.sum(axis=1) ** 2 / np.sum(by_cluster**2, axis=1)  # Satterthwaite's
    df = np.minimum(np.maximum(n_clusters - 1.0, 1.0), sampling.design_df)
    ratio = np.sum(sampling.deviations(terms) ** 2, axis=1) / np.sum(terms**2, axis=1)
    return ratio if sampling.strata is not None else ratio * (df + 1.0) / df, df
