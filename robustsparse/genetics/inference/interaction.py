"""Each variant's interaction with one exposure, with a robust standard error.

The model has the covariates, which include the exposure E, the variant d and the product dE. A
variance locus is where such a test is made, so no test here may assume one spread.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri_exp

from ...inference.core.saddlepoint import log_pvalues
from ...solver.kernels.records import Floats
from ...storage.matrix import chunks
from .variants import Variants

_LEAST_RESIDUAL_SHARE = 0.01  # of a person's variance, however high their leverage
_COLLINEAR = 1e-8  # the product is not tested if the other terms leave less of it than this
_TAIL = 1.0, 5.0  # the range of χ² over which the larger of two variances takes over


def _dots(a: Floats, b: Floats) -> Floats:
    """Return the inner product of each row of ``a`` with that of ``b``."""
    return np.asarray(np.einsum("vi,vi->v", a, b))


def _score_variance(score: Floats, sandwich: Floats, predicted: Floats) -> Floats:
    """Return a score's variance, from its sandwich and from the spread that the covariates predict.

    Under skew, the sandwich is too small in one tail and the prediction in the other. So the tails
    take the larger. In the centre, the sandwich errs twice as much as the prediction does, and in
    the opposite direction.
    """
    central = np.cbrt(sandwich * predicted**2)
    in_tail = np.interp(score**2 / central, _TAIL, [0.0, 1.0])
    return np.asarray(central * (np.maximum(sandwich, predicted) / central) ** in_tail)


class _AmongCalled:
    """The projection off the covariates, among the people who have a call of each of some variants.

    ``called`` is (variants, people), and is 1 for a call and else 0.
    """

    def __init__(self, span: Floats, called: Floats) -> None:
        self._span = span
        self._called = called
        self._inverses = np.tile(np.eye(len(span)), (len(called), 1, 1))
        incomplete = np.flatnonzero(~called.all(axis=1))
        for v in incomplete:
            of_missing = span[:, called[v] == 0]
            self._inverses[v] -= of_missing @ of_missing.T
        values, vectors = np.linalg.eigh(self._inverses[incomplete])
        scaled = vectors / np.where(values > _COLLINEAR, values, np.inf)[:, None]
        self._inverses[incomplete] = scaled @ vectors.swapaxes(1, 2)

    def residuals(self, rows: Floats) -> Floats:
        """Return each variant's row less its fit, with zero for a missing call."""
        products = rows * self._called @ self._span.T
        coefficients = np.einsum("vjk,vk->vj", self._inverses, products)
        return np.asarray((rows - coefficients @ self._span) * self._called)


def _tests_of_chunk(
    variants: Variants, chunk: slice, exposure: Floats, scores: Floats, variances: Floats
) -> Floats:
    """Return four rows: the interaction, its standard error, t, and t's correlation with d's."""
    span = variants.cohort.span
    called = variants.block.is_called(variants.rows[chunk]).astype(float)
    among_called = _AmongCalled(span, called)
    d = variants.weighted(chunk)
    product = d * exposure
    whole_squares = _dots(product, product)
    d = among_called.residuals(d)
    d /= np.sqrt(_dots(d, d))[:, None]
    product = among_called.residuals(product)
    product -= _dots(product, d)[:, None] * d
    squares = _dots(product, product)
    squares[squares <= _COLLINEAR * whole_squares] = np.nan
    weights = product * product

    score = product @ scores
    residuals = among_called.residuals(scores[None])
    residuals -= (d @ scores)[:, None] * d + (score / squares)[:, None] * product
    # The covariates' leverages are taken to grow in proportion as people are left out.
    called_share = variants.called[chunk] / len(scores)
    leverages = np.einsum("ki,ki->i", span, span) / called_share[:, None]
    one_minus_h = 1.0 - leverages - d * d - weights / squares[:, None]
    hc2 = _dots(weights, residuals**2 / one_minus_h.clip(_LEAST_RESIDUAL_SHARE))
    mean_variance = called @ variances / variants.called[chunk]
    residual_variance = _dots(residuals, residuals) / (variants.df[chunk] - 1.0)
    predicted = weights @ variances / mean_variance * residual_variance
    # With Satterthwaite's df, t has about the squared deviate df log(1 + t²/df) (Wallace, 1959).
    ratio = np.maximum(score**2 / hc2 * _dots(weights, weights) / squares**2, 1e-12)  # t²/df
    sandwich = hc2 * ratio / np.log1p(ratio)

    t = score / np.sqrt(_score_variance(score, sandwich, predicted))
    correlation = d * product @ variances / np.sqrt(weights @ variances * (d * d @ variances))
    t[np.isnan(squares)] = np.nan
    return np.array([score / squares, np.sqrt(hc2) / squares, t, correlation])


def interaction_tests(
    variants: Variants,
    exposure: Floats,
    scores: Floats,
    variances: Floats,
    signed_log_p: Floats,
) -> Floats:
    """Return by variant the interaction, its standard error, its log p, and the joint log p.

    ``scores`` are the response's residuals, and ``variances`` their predicted relative variances.
    ``signed_log_p`` has each variant's own -log p, with the sign of its effect. The joint test
    of the two refers their normal deviates to χ² with 2 df.
    """
    exposure = exposure - exposure.mean()
    results = np.empty((4, len(variants.rows)))
    with np.errstate(divide="ignore", invalid="ignore"):  # for a product that is not tested
        for chunk in chunks(len(variants.rows), 16 * len(scores)):
            results[:, chunk] = _tests_of_chunk(variants, chunk, exposure, scores, variances)
    effects, errors, t, correlation = results
    log_p = log_pvalues(t, variants.df - 1.0)
    z = -np.sign(t) * ndtri_exp(log_p - np.log(2.0))
    main_z = -np.sign(signed_log_p) * ndtri_exp(-np.abs(signed_log_p) - np.log(2.0))
    joint = main_z**2 + (z - correlation * main_z) ** 2 / (1.0 - correlation**2).clip(1e-6)
    return np.column_stack([effects, errors, log_p, -0.5 * joint])
