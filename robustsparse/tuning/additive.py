"""An additive model with normal errors: the smoothness of its curves, and their joint posterior."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ..solver.kernels.records import Bools, Floats, Ints
from ..solver.layout import concatenated_ranges, offsets_from_sizes
from .smoothness import TINY, Smoother, column_scales, smoother


class CurveMaps(NamedTuple):
    """Linear maps on the unpenalized estimates of some curves' coefficients, concatenated.

    Attributes
    ----------
    mean
        The map to the coefficients' posterior mean.
    root
        The map to estimates whose sampling covariance is the posterior covariance.
    tested
        The projection on the directions in which each curve is tested.
    """

    mean: Floats
    root: Floats
    tested: Floats


class _Posterior:
    """The posterior covariance R'R of coefficients whose information matrix is ``gram``.

    Each curve's coefficients are its matrix in ``priors`` times independent standard normal
    factors. The last ``flat_count`` coefficients have a flat prior.
    """

    def __init__(self, gram: Floats, priors: Sequence[Floats], flat_count: int) -> None:
        self._blocks = [*priors, np.eye(flat_count)]
        inner = self._of_factors(self._of_factors(gram).T)
        has_prior = np.arange(len(inner)) < len(inner) - flat_count
        inner.flat[:: len(inner) + 1] += np.where(has_prior, 1.0, 1e-300) + 1e-10 * inner.diagonal()
        self._lower = np.linalg.cholesky(inner)

    def _of_factors(self, scores: Floats) -> Floats:
        """Turn scores of the coefficients, along the first axis, into those of the factors."""
        ends = list(accumulate(map(len, self._blocks), initial=0))
        parts = zip(self._blocks, pairwise(ends), strict=True)
        return np.concatenate([block.T @ scores[start:stop] for block, (start, stop) in parts])

    def root_times(self, scores: Floats) -> Floats:
        """Return R times a vector or a matrix."""
        factor_scores = self._of_factors(scores)
        if not len(factor_scores):
            return factor_scores
        return np.asarray(
            solve_triangular(self._lower, factor_scores, lower=True, check_finite=False)
        )

    def mean(self, score: Floats) -> Floats:
        """Return the coefficients' posterior mean, R'R times their ``score``."""
        factors = self.root_times(score)
        if len(factors):
            factors = solve_triangular(self._lower, factors, lower=True, trans="T")
        parts = np.split(
            factors, np.cumsum([block.shape[1] for block in self._blocks[:-1]], dtype=int)
        )
        return np.concatenate(
            [block @ part for block, part in zip(self._blocks, parts, strict=True)]
        )


def _schur_complement(
    moments: Floats, others: Ints | slice, priors: Sequence[Floats], flat_count: int = 0
) -> Floats:
    """Return the cross-products of the remaining columns, with the ``others`` integrated out."""
    remaining = np.delete(np.arange(len(moments)), others)
    rows = moments[others]
    explained = _Posterior(rows[:, others], priors, flat_count).root_times(
        rows.take(remaining, axis=1)
    )
    return np.asarray(
        moments.take(remaining, axis=0).take(remaining, axis=1) - explained.T @ explained
    )


def _symmetric_root(matrix: Floats) -> Floats:
    """Return the symmetric square root of a matrix, with negative eigenvalues set to zero."""
    values, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.sqrt(values.clip(0.0)) @ axes.T)


class Additive:
    """A Gaussian additive model, fitted by penalized least squares.

    Attributes
    ----------
    columns
        The design, of shape (columns, rows). The curves' columns come first, then the unpenalized.
    smoothers
        The `Smoother` of each curve, as of the last `learn`. The constructor's ``axes`` has each
        curve's candidate axes, from `axes_of`.
    """

    def __init__(self, columns: Floats, axes: Sequence[Floats]) -> None:
        self.columns = columns
        self._axes = axes
        self._first = offsets_from_sizes(
            np.array([curve_axes.shape[1] for curve_axes in axes], dtype=np.int64)
        )
        self._unpenalized = np.arange(self._first[-1], len(columns))
        self._priors = [np.zeros((curve_axes.shape[1], 0)) for curve_axes in axes]
        self._gram = np.zeros((0, 0))
        self.smoothers: list[Smoother] = []

    def copy(self) -> Additive:
        """Return a copy that starts from the current priors, and can learn independently."""
        other = copy.copy(self)
        other._priors = self._priors.copy()
        return other

    def learn(self, response: Floats, precision: Floats) -> Floats:
        """Update each curve's smoother in turn, given the others, and return the fitted values.

        ``precision`` is the inverse variance of each row's ``response``.
        """
        weighted = np.vstack([self.columns, response])
        weighted *= np.sqrt(precision)
        moments = weighted @ weighted.T
        self._gram = moments[:-1, :-1]
        self.smoothers = []
        if self._axes:
            of_curves = _schur_complement(moments, self._unpenalized, [], len(self._unpenalized))
            self._update_smoothers(of_curves, 0, len(self._axes))
        return np.asarray(self._posterior(self._gram).mean(moments[-1, :-1]) @ self.columns)

    def _posterior(self, gram: Floats) -> _Posterior:
        return _Posterior(gram, self._priors, len(self._unpenalized))

    def _update_smoothers(self, moments: Floats, start: int, stop: int) -> None:
        """Update the smoothers of the curves from ``start`` up to ``stop``.

        ``moments`` has the cross-products of those curves' columns and, last, the response, with
        all other columns integrated out. Halving the range of curves recursively makes a whole
        sweep cost about as much as one fit.
        """
        first = self._first
        if stop - start == 1:
            column_information = self._gram.diagonal()[first[start] : first[stop]]
            updated = smoother(
                self._axes[start], moments[:-1, :-1], moments[-1, :-1], column_information
            )
            self.smoothers.append(updated)
            self._priors[start] = updated.prior()
            return
        middle = (start + stop) // 2
        split = first[middle] - first[start]
        lower, upper = slice(split), slice(split, -1)
        self._update_smoothers(
            _schur_complement(moments, upper, self._priors[middle:stop]), start, middle
        )
        self._update_smoothers(
            _schur_complement(moments, lower, self._priors[start:middle]), middle, stop
        )

    @property
    def has_curves(self) -> bool:
        """Whether there is any smoothness to learn."""
        return bool(self._axes)

    @property
    def df(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return len(self._unpenalized) + sum(curve.df for curve in self.smoothers)

    def unpenalized_columns(self) -> Floats:
        """Return the columns that no smoothing shrinks: each curve's line, and the other terms."""
        of_curves = np.split(self.columns, self._first[1:])[:-1]
        lines = [axes[0] @ curve for axes, curve in zip(self._axes, of_curves, strict=True)]
        return np.vstack([*lines, self.columns[self._unpenalized]])

    def factor_map(self) -> tuple[Floats, Bools]:
        """Return the model of the last `learn` as a mixed model, whose coefficients are Lu.

        The first result is L. The second marks the factors u that have a standard normal prior;
        the others are the unpenalized coefficients.
        """
        loadings = block_diag(*self._priors, np.eye(len(self._unpenalized)))
        n_factors = loadings.shape[1]
        return loadings, np.arange(n_factors) < n_factors - len(self._unpenalized)

    def curves(self, response: Floats, precision: Floats) -> list[Floats]:
        """Return each curve's coefficients, at the smoothness of the last `learn`."""
        weighted = self.columns * np.sqrt(precision)
        score = self.columns @ (precision * response)
        coefficients = self._posterior(weighted @ weighted.T).mean(score)
        return np.split(coefficients, self._first[1:])[:-1]

    def leverages(self, precision: Floats) -> Floats:
        """Return the diagonal of the hat matrix, at the ``precision`` of the last `learn`."""
        rows = self._posterior(self._gram).root_times(self.columns)
        return np.asarray(precision * np.sum(rows**2, axis=0))

    def maps(self, curves: Sequence[int]) -> CurveMaps:
        """Return the joint smoothing of some of the curves, given in ascending order.

        With information J and prior covariance LL', the posterior covariance is
        C = L (L'JL + I)⁻¹ L', and the posterior mean is CJ times the unpenalized estimate. It must
        be joint, because the estimates of curves in related variables are correlated.
        """
        other_curves = np.setdiff1d(np.arange(len(self._axes)), curves)
        others = np.append(concatenated_ranges(self._first, other_curves), self._unpenalized)
        information = _schur_complement(
            self._gram, others, [self._priors[k] for k in other_curves], len(self._unpenalized)
        )
        L = block_diag(*(self._priors[k] for k in curves))
        inner = L.T @ information @ L
        factor_covariance = np.linalg.inv(inner + np.diag(1.0 + 1e-10 * inner.diagonal()))
        smoothness_covariance = self._smoothness_covariance(curves, factor_covariance)

        column_information = np.split(self._gram.diagonal(), self._first[1:])
        scale = np.concatenate([column_scales(column_information[k]) for k in curves])
        values, axes = np.linalg.eigh(information / np.outer(scale, scale))
        sds = np.sqrt(np.maximum(values, TINY))[:, None]
        whiten = sds * axes.T * scale
        restore = (axes.T / sds / scale).T
        white_L = whiten @ L
        # The estimates say nothing in the directions that have no information.
        whiten_identified = whiten * (values > TINY)[:, None]
        white_covariance = white_L @ (factor_covariance + smoothness_covariance) @ white_L.T
        return CurveMaps(
            mean=L @ factor_covariance @ white_L.T @ whiten_identified,
            root=restore @ _symmetric_root(white_covariance) @ whiten_identified,
            tested=block_diag(*(self.smoothers[k].projection() for k in curves)),
        )

    def _smoothness_covariance(self, curves: Sequence[int], factor_covariance: Floats) -> Floats:
        """Return what the curves' unknown smoothness adds to the covariance of their factors.

        The uncertainty in one curve moves the others by their regression on it.
        """
        added = np.zeros(factor_covariance.shape)
        ends = offsets_from_sizes(np.array([self._priors[k].shape[1] for k in curves]))
        for k, (start, stop) in zip(curves, pairwise(ends), strict=True):
            rows = factor_covariance[start:stop]
            slopes = np.linalg.solve(rows[:, start:stop], rows)
            added += slopes.T @ self.smoothers[k].unknown_smoothness() @ slopes
        return added
