"""The test of differential variability: whether a column changes the spread of each response.

Like Brown and Forsythe's (1974) test, it models the sizes of the residuals from a median:

1. The centre is a smoothed median regression.
2. The logarithm of the residuals' scale is linear in the columns. It is fitted by the likelihood of
   Student's t (Lange, Little and Taylor, 1989), whose scores are bounded.
3. A column's deviance is divided by a *dispersion*, the variance of the scores over their slope, so
   the errors need not follow t. That is a quasi-likelihood F test.
4. The dispersions are moderated across the responses (Smyth, 2004; Lund et al., 2012). A dispersion
   describes the shape of the errors and has no units, so responses may differ in theirs.

`permutation_null` then corrects the p-values where the responses are too irregular for F.

Arrays have the responses on their first axis and the observations on their last. A missing value
has weight 0. See "Differential variability in a scan" in docs/methods.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ..solver.kernels.records import Bools, Floats
from .batched_spans import NEGLIGIBLE, average, projection, span_of
from .moderation import VariancePrior

# The degrees of freedom of the working t distribution. With more, a few outliers in a small group
# pass for a wider spread; with fewer, the test loses power under normal errors.
T_DF = 8.0
# Residuals r have the size √(r² + δ²), where δ is this share of their mean absolute value. So the
# median is unique, and a group of tied values has a small scale and not a scale of zero.
SMOOTHING = 0.25
_CENTRE_STEPS = 25  # of iteratively reweighted least squares
# The loss's curvature is at most (ν + 1) / 2, so any step below 4 / (ν + 1) descends.
_STEP = 3.6 / (T_DF + 1.0)
_MOST_SCALE_STEPS = 500
_TOLERANCE = 1e-6  # in the logarithm of a scale


class SpreadDeviances(NamedTuple):
    """What each response contributes to the test, before any strength is borrowed.

    Attributes
    ----------
    deviance
        Twice the loss that each column of the scale saves, (responses, columns). It is NaN for a
        column whose effect the response's observations cannot identify.
    dispersion, df
        The factor by which chance exceeds χ² in those deviances, and the degrees of freedom of
        that estimate. Both are NaN for a response that cannot be tested.
    """

    deviance: Floats
    dispersion: Floats
    df: Floats


def _median_residuals(basis: Floats, residuals: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the residuals r that minimize Σ w √(r² + δ²), and δ, from those of any other fit."""
    lost_dimensions = np.eye(basis.shape[1]) * np.all(basis == 0, axis=2, keepdims=True)
    for _ in range(_CENTRE_STEPS):
        delta = SMOOTHING * average(np.abs(residuals), weights)
        weighted = basis * (weights / np.sqrt(residuals**2 + delta**2))[:, None]
        gram = weighted @ basis.swapaxes(1, 2) + lost_dimensions
        step = np.linalg.solve(gram, weighted @ residuals[:, :, None])
        residuals = residuals - (step.swapaxes(1, 2) @ basis)[:, 0]
    return residuals, delta


def _saturation(squares: Floats, log_scale: Floats) -> Floats:
    """Return u = z² / (νσ² + z²) for squared sizes z². The score of log σ is (ν + 1) u - 1."""
    return np.asarray(squares / (T_DF * np.exp(2.0 * log_scale) + squares))


def _loss(squares: Floats, log_scale: Floats, weights: Floats) -> Floats:
    """Return each response's negative log-likelihood under Student's t, up to a constant."""
    by_row = log_scale + (T_DF + 1.0) / 2 * np.log1p(squares * np.exp(-2.0 * log_scale) / T_DF)
    return np.asarray(np.einsum("rn,rn->r", by_row, weights))


def _fit_log_scale(
    squares: Floats, weights: Floats, basis: Floats, start: Floats, excluded: Floats
) -> Floats:
    """Return the log σ that minimizes the convex `_loss`, by gradient descent from ``start``.

    The steps lie in the span of ``basis``, less the unit direction ``excluded``. Each response
    stops on its own, so that its fit does not depend on the others.
    """
    log_scale = start.copy()
    active = np.arange(len(squares))
    for _ in range(_MOST_SCALE_STEPS):
        scores = weights * ((T_DF + 1.0) * _saturation(squares, log_scale[active]) - 1.0)
        step = projection(basis, scores) - projection(excluded[:, None], scores)
        log_scale[active] += _STEP * step
        is_moving = np.abs(step).max(axis=1) > _TOLERANCE
        if not is_moving.all():
            active, squares, weights, basis, excluded = (
                array[is_moving] for array in (active, squares, weights, basis, excluded)
            )
        if not len(active):
            break
    return log_scale


def _residual_variances(basis: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return 1 - h, and the variance of each least-squares residual over that of the errors.

    The two are the same if the weights are equal.
    """
    one_minus_h = 1.0 - weights * np.sum(basis**2, axis=1)
    coefficient_covariance = basis * weights[:, None] ** 2 @ basis.swapaxes(1, 2)
    fit_variance = np.sum(coefficient_covariance @ basis * basis, axis=1)
    variances = np.maximum(2.0 * one_minus_h - 1.0 + fit_variance, NEGLIGIBLE)
    return np.where(one_minus_h > NEGLIGIBLE, one_minus_h, 0.0), variances


def _dispersion_df(weights: Floats, scale_basis: Floats) -> tuple[Floats, Floats]:
    """Return the share of the scores' variance that the scale's fit leaves, and the df left.

    With equal weights those are (n - k) / n and n - k. Otherwise n is Kish's effective number: of
    the weights for the share, and of their squares for the df, which belong to a mean of squares.
    """

    def effective_rows(weights: Floats) -> Floats:
        return np.asarray(weights.sum(axis=1) ** 2 / np.sum(weights**2, axis=1).clip(1e-300))

    rank = scale_basis.any(axis=2).sum(axis=1)
    share = 1.0 - rank / effective_rows(weights).clip(1.0)
    share = np.where(share > NEGLIGIBLE, share, np.nan)
    return share, share * effective_rows(weights**2)


def is_contrast(columns: Floats) -> Bools:
    """Mark the columns, (k, n), without which the others can still fit a constant spread.

    That is every column but the intercept. Where the levels of a factor stand in for the intercept,
    they are not contrasts either.
    """
    unit_columns = columns / np.linalg.norm(columns, axis=1, keepdims=True).clip(1e-300)
    constant = np.full(columns.shape[1], columns.shape[1] ** -0.5)
    is_intercept = (np.ptp(columns, axis=1) == 0) & columns.any(axis=1)
    if is_intercept.any():
        return np.asarray(~is_intercept)
    coefficients = np.linalg.lstsq(unit_columns.T, constant)[0]
    has_constant = np.linalg.norm(coefficients @ unit_columns - constant) < 1e-6
    return np.asarray(has_constant & (np.abs(coefficients) < 1e-6))


def spread_deviances(
    mean_columns: Floats, scale_columns: Floats, Y: Floats, weights: Floats
) -> SpreadDeviances:
    """Fit the centre and the scale of each response, and the scale without each column in turn.

    The columns are (k, n). ``Y`` and ``weights`` are (responses, n), and Y is finite.
    """
    weights = weights / average(weights, weights).clip(1e-300)
    mean_basis = span_of(mean_columns, weights).basis
    residuals = (Y - projection(mean_basis, weights * Y)) * (weights > 0)
    unit = average(np.abs(residuals), weights)
    is_testable = (unit > 1e-12 * average(np.abs(Y), weights))[:, 0]

    deviance = np.full((len(Y), len(scale_columns)), np.nan)
    dispersion, df = np.full((2, len(Y)), np.nan)
    deviance[is_testable], dispersion[is_testable], df[is_testable] = _deviances_of_residuals(
        mean_basis[is_testable],
        scale_columns,
        residuals[is_testable] / unit[is_testable],
        weights[is_testable],
    )
    return SpreadDeviances(deviance, dispersion, df)


def _deviances_of_residuals(
    mean_basis: Floats, scale_columns: Floats, residuals: Floats, weights: Floats
) -> SpreadDeviances:
    """Return the `spread_deviances` of least-squares residuals whose average size is 1."""
    residuals, delta = _median_residuals(mean_basis, residuals, weights)
    # As in REML, a residual is standardized and counts as 1 - h observations (Verbyla, 1993).
    one_minus_h, variances = _residual_variances(mean_basis, weights)
    squares = residuals**2 / variances + delta**2
    counts = weights * one_minus_h
    basis, partial = span_of(scale_columns, counts)
    zeros = np.zeros(squares.shape)
    log_scale = _fit_log_scale(squares, counts, basis, zeros, excluded=zeros)
    full_loss = _loss(squares, log_scale, counts)

    deviance = np.full((len(squares), len(scale_columns)), np.nan)
    for k in np.flatnonzero(is_contrast(scale_columns)):
        column = partial[:, k]
        start = log_scale - projection(column[:, None], counts * log_scale)
        null_fit = _fit_log_scale(squares, counts, basis, start, excluded=column)
        saved = np.maximum(_loss(squares, null_fit, counts) - full_loss, 0.0)
        # Rao and Scott's (1984) design effect, Σ w²d² / Σ wd², is 1 if the weights are equal.
        design_effect = np.sum(weights * counts * column**2, axis=1)
        deviance[:, k] = 2.0 * saved / np.where(column.any(axis=1), design_effect, np.nan)

    u = _saturation(squares, log_scale)
    curvature = 2.0 * (T_DF + 1.0) * u * (1.0 - u)
    # Under skewed errors, an error in the centre moves the scores. Its influence is subtracted from
    # them, as in Im (2000): the centre's own score, times the ratio of the two scores' slopes.
    sizes = np.sqrt(residuals**2 + delta**2)
    score_slope = average(curvature * residuals / (variances * squares), counts)
    centre_slope = average(delta**2 / (sizes * sizes * sizes), weights)
    scores = (T_DF + 1.0) * u - 1.0 - score_slope / centre_slope * residuals / sizes
    share, df = _dispersion_df(weights, basis)
    score_variance = average(scores**2, weights * counts)[:, 0] / share
    dispersion = score_variance / average(curvature, counts)[:, 0]
    is_known = dispersion > NEGLIGIBLE  # not so if all of a group's residuals have one size
    return SpreadDeviances(deviance, *np.where(is_known, [dispersion, df], np.nan))


def moderated_pvalues(deviances: SpreadDeviances, prior: VariancePrior) -> Floats:
    """Return the F test's p-value of each deviance, with the dispersions moderated by a prior.

    A dispersion is never lowered. A large one means heavy tails, which are a response's own, and
    shrinking it would make such responses the false discoveries.
    """
    posterior, df = prior.moderate(deviances.dispersion, deviances.df)
    dispersion = np.maximum(deviances.dispersion, posterior)
    return np.asarray(fdtrc(1.0, df[:, None], deviances.deviance / dispersion[:, None]))
