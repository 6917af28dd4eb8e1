"""Unpenalized expectiles of many responses on one small design, solved and tested together.

The design's columns are (designs, k, n): one design for all the responses, or one for each, as when
they lack different rows. A *span* is an orthonormal basis of such columns, in the same shape.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..solver.kernels.records import Bools, Floats
from ..solver.losses import expectile
from .core.influence import LEAST_TAIL, t_tests_of_each
from .simex import corrected_scores, faded
from .tails import predicted_sizes

_MOST_STEPS = 50


class _Component(NamedTuple):
    """One expectile of many responses. Each array has the responses on its first axis.

    Attributes
    ----------
    values, corrected
        The coefficients of the orthonormal columns: the fit's own, and the SIMEX-corrected ones
        that `tidy` reports.
    influence
        J⁻¹x, by coefficient and row, where J is the Hessian.
    psi, leverage
        Each row's score and leverage.
    tail
        The share of the rows beyond the fit, as in `tail_shares`.
    settled
        Whether Newton's method reached the exact solution, with enough rows beyond it for a test.
    """

    values: Floats
    corrected: Floats
    influence: Floats
    psi: Floats
    leverage: Floats
    tail: Floats
    settled: Bools


def _coordinates(span: Floats, Y: Floats) -> Floats:
    """Return the products of each response with its span, (responses, k)."""
    return np.asarray((span @ Y[:, :, None])[:, :, 0])


def _fitted(span: Floats, values: Floats) -> Floats:
    """Return the fitted values, (responses, n), of each response's coefficients in its span."""
    return np.asarray((values[:, None] @ span)[:, 0])


def _fit_expectile(span: Floats, Y: Floats, tau: float) -> _Component:
    """Fit each response's expectile. Newton's method is exact once no residual changes sign."""
    residuals = Y - _fitted(span, _coordinates(span, Y))
    for _ in range(_MOST_STEPS):
        curvature = np.where(residuals > 0, tau, 1.0 - tau)
        inverse_hessian = np.linalg.inv(span * curvature[:, None] @ span.swapaxes(1, 2))
        values = (inverse_hessian @ (span @ (curvature * Y)[:, :, None]))[:, :, 0]
        residuals = Y - _fitted(span, values)
        settled = np.all(curvature == np.where(residuals > 0, tau, 1.0 - tau), axis=1)
        if settled.all():
            break
    influence = inverse_hessian @ span
    nominal_share = min(tau, 1.0 - tau)
    beyond = np.maximum(np.mean(residuals * (tau - 0.5) > 0, axis=1), nominal_share)
    leverage = curvature * np.sum(influence * span, axis=1)
    tail = beyond / max(1.0 - 2.0 * nominal_share, 1e-12)
    settled &= Y.shape[1] * tail >= LEAST_TAIL
    # A residual that is zero but for rounding has no one curvature.
    settled &= np.abs(residuals).min(axis=1) > 1e-9 * Y.std(axis=1)
    psi = curvature * residuals
    step = np.zeros(values.shape)
    if tau != 0.5:
        psi = _corrected_scores(span, Y, residuals, influence, tau)
        step = np.einsum("rkn,rn->rk", influence, psi)
        psi -= curvature * _fitted(span, step)
    return _Component(values, values + step, influence, psi, leverage, tail, settled)


def _corrected_scores(
    span: Floats, Y: Floats, residuals: Floats, influence: Floats, tau: float
) -> Floats:
    """Return the corrected scores of `TailEstimator`, with each expectile fit as its own start.

    ``residuals`` are those fits', (responses, n), and ``influence`` is J⁻¹x, (responses, k, n).
    """
    curvature = np.where(residuals > 0, tau, 1.0 - tau)
    one_minus_h = 1.0 - np.sum(span**2, axis=1)
    loo_residuals = (Y - _fitted(span, _coordinates(span, Y))) / one_minus_h
    self_influence = np.sum(influence * span, axis=1)
    loo_psi = curvature * residuals / (1.0 - curvature * self_influence)
    dfbeta = influence * loo_psi[:, None]
    shift = self_influence * loo_psi
    covariance = dfbeta * one_minus_h[:, None] @ dfbeta.swapaxes(1, 2)
    with_row = np.sum(covariance @ span * span, axis=1)
    variance = np.maximum(with_row - one_minus_h * shift**2, 0.0) / one_minus_h**2
    component = expectile(tau).components[0]
    mean_curvature = curvature.mean(axis=1, keepdims=True)
    # The loss's psi is twice the one here.
    scores = corrected_scores(
        component,
        loo_residuals,
        loo_residuals - residuals - shift,
        variance,
        one_minus_h,
        2 * mean_curvature,
    )
    return faded(scores / 2 - mean_curvature * shift, curvature * residuals, one_minus_h)


class ExpectileBatch(NamedTuple):
    """The fits of many responses. A coupled fit has the mean's coefficients, then the scale's.

    Attributes
    ----------
    coefficients
        (responses, coefficients). The scale's are the expectile's less the mean's.
    tests
        The estimate, standard error, df and p-value of `tidy`, (responses, coefficients, 4).
    is_thin
        Whether a coefficient has no test, because too few of its rows lie beyond the fit.
    is_solved
        Whether a response's numbers can be used.
    """

    coefficients: Floats
    tests: Floats
    is_thin: Bools
    is_solved: Bools


def fit_expectile_batch(X: Floats, Y: Floats, tau: float, is_coupled: bool) -> ExpectileBatch:
    """Fit and test each row of Y, (responses, n), on the columns X, (1 or responses, k, n)."""
    Q, R = np.linalg.qr(X.swapaxes(1, 2))
    span = np.ascontiguousarray(Q.swapaxes(1, 2))
    r_inverse = np.linalg.inv(R)
    levels = [0.5, tau] if is_coupled else [tau]
    components = [_fit_expectile(span, Y, level) for level in levels]
    values, corrected, influence, psi, leverage, tail, settled = (
        np.stack(field, axis=1) for field in zip(*components, strict=True)
    )
    residuals = Y - _fitted(span, _coordinates(span, Y))
    standardized = residuals / np.sqrt(1.0 - np.sum(span**2, axis=1))
    equal_weights = np.full(Y.shape[1], 1.0 / Y.shape[1])
    by_design = zip(span, standardized.reshape(len(span), -1, Y.shape[1]), strict=True)
    tail_sizes = np.vstack([predicted_sizes(*pair, equal_weights) for pair in by_design])
    influence = r_inverse[:, None] @ influence
    coefficients = []
    tables = []
    thin_masks = []
    for loadings in np.array([[1.0, 0.0], [-1.0, 1.0]] if is_coupled else [[1.0]]):
        sizes = tail_sizes[:, None] if loadings[-1] and tau != 0.5 else np.ones((1, 1, 1))
        weights = loadings[:, None, None] * influence * sizes[:, None]
        estimates = _coordinates(r_inverse, loadings @ corrected)
        tests = t_tests_of_each(estimates, weights, psi / sizes, leverage, tail)
        columns = tests.estimate, tests.std_error, tests.df, tests.p_value
        tables.append(np.column_stack(columns).reshape(*estimates.shape, -1))
        thin_masks.append((tests.note != "").reshape(estimates.shape))
        coefficients.append(_coordinates(r_inverse, loadings @ values))
    table = np.hstack(tables)
    is_thin = np.hstack(thin_masks)
    is_solved = settled.all(axis=1) & (is_thin | np.isfinite(table).all(axis=2)).all(axis=1)
    return ExpectileBatch(np.hstack(coefficients), table, is_thin, is_solved)
