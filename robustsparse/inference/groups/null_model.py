"""The model under which a group is tested: fixed covariates, and other groups as random effects.

A group with many columns cannot be adjusted for by least squares, which would use up the rows. As
a random effect with columns Z, it adds ZZ′ to the rows' covariance V, in units of the residual
variance. Multiplying by V^(-½) then leaves independent rows. Every vector here has been multiplied
by the roots of the weights.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...solver.kernels.records import Floats
from ...tuning.forward import orthonormal, residual_basis
from ..core.saddlepoint import tabulate_cgf
from ..core.sampling import Sampling
from .units import Clusters, Rows

_NULL_EIGENVALUE = 1e-10  # for columns of unit length
_CGF_POINTS = 256
_POWERS = np.linspace(0.0, 1.0, 101)  # of the weights, to which a variance may be proportional


class Spectrum(NamedTuple):
    """The principal components of each group in a batch.

    Attributes
    ----------
    eigenvalues
        The eigenvalues of ZZ′, (groups, components); exactly 0 beyond the rank.
    axes
        Its eigenvectors, (groups, components, n); zero beyond the rank.
    """

    eigenvalues: Floats
    axes: Floats

    @classmethod
    def of(cls, columns: Floats) -> Spectrum:
        """Return the components of some groups' columns, (groups, k, n), of up to unit length."""
        transposed = columns.swapaxes(1, 2)
        is_wide = columns.shape[1] > columns.shape[2]
        gram = transposed @ columns if is_wide else columns @ transposed
        eigenvalues, vectors = np.linalg.eigh(gram)
        is_nonzero = eigenvalues > _NULL_EIGENVALUE * np.maximum(eigenvalues[:, -1:], 1.0)
        eigenvalues = eigenvalues * is_nonzero
        if is_wide:
            return cls(eigenvalues, vectors.swapaxes(1, 2) * is_nonzero[:, :, None])
        vectors /= np.sqrt(np.where(is_nonzero, eigenvalues, np.inf))[:, None]
        return cls(eigenvalues, vectors.swapaxes(1, 2) @ columns)


class NullModel:
    """A response, and the map that removes from any vector what the model explains.

    Attributes
    ----------
    span
        An orthonormal basis of the fixed columns, as rows.
    residuals
        The adjusted response. Under the model it is spherical in the complement of ``span``.
    """

    def __init__(self, response: Floats, span: Floats, weights: Floats, sampling: Sampling) -> None:
        self.sampling = sampling
        clusters = sampling.clusters
        self.units = Rows(len(weights)) if clusters is None else Clusters(clusters)
        self._root_weights = np.sqrt(weights)
        self.span = span
        self._axes = span[:0]  # the eigenvectors of V whose eigenvalues are not 1
        self._eigenvalues = np.zeros(0)
        self.residuals = self._response = self.adjusted(response)

    @property
    def df(self) -> int:
        """The number of rows less that of the fixed columns."""
        return self.span.shape[1] - len(self.span)

    @cached_property
    def cgf_table(self) -> Floats:
        """The cumulant generating function of the standardized ``residuals``, tabulated."""
        return tabulate_cgf(self.residuals, _CGF_POINTS)

    def adjusted(self, rows: Floats) -> Floats:
        """Return ``rows``, (..., n), whitened and less their fit on the fixed columns."""
        flat = rows.reshape(-1, rows.shape[-1])
        if len(self._axes):
            flat = flat - (flat @ self._axes.T * (1.0 - self._eigenvalues**-0.5)) @ self._axes
        return np.asarray(flat - flat @ self.span.T @ self.span).reshape(rows.shape)

    @cached_property
    def with_equal_variances(self) -> NullModel:
        """The model in which tests are made: rescaled, if the residuals' size follows the weights.

        Weighted residuals have one variance under precision weights, and a variance proportional to
        the weight under sampling weights. The power between the two is chosen by the likelihood of
        the absolute residuals.
        """
        if not np.ptp(self._root_weights):
            return self
        log_sds = _POWERS[:, None] * np.log(self._root_weights)
        sds = np.exp(log_sds - log_sds.mean(axis=1, keepdims=True))
        return _Rescaled(self, sds[np.argmin(np.sum(np.abs(self.residuals) / sds, axis=1))])

    def _copy(self) -> NullModel:
        other = copy.copy(self)
        for cached in "cgf_table", "with_equal_variances":
            vars(other).pop(cached, None)
        return other

    def with_fixed_effects(self, columns: Floats, most: int) -> NullModel:
        """Return this model of fixed columns with the principal components of ``columns``, (k, n).

        The leading ones are added, up to ``most`` fixed columns in all.
        """
        other = self._copy()
        (eigenvalues,), (axes,) = Spectrum.of(self.adjusted(columns)[None])
        leading = axes[eigenvalues > 0][::-1][: max(most - len(self.span), 0)]
        other.span = np.vstack([self.span, leading])
        other.residuals = other._response = other.adjusted(self._response)
        return other

    def with_random_effects(self, columns: Floats) -> NullModel:
        """Return this model of fixed columns with independent effects of ``columns``, (k, n).

        Each effect has the residual variance.
        """
        other = self._copy()
        (eigenvalues,), (axes,) = Spectrum.of(self.adjusted(columns)[None])
        other._axes = axes[eigenvalues > 0]
        other._eigenvalues = 1.0 + eigenvalues[eigenvalues > 0]
        other.residuals = other.adjusted(self._response)
        return other

    def _predicted_effects(self) -> Floats:
        """Return the best linear unbiased prediction of the random effects' sum, (I - V⁻¹) y."""
        shrunken = self._axes @ self._response * (1.0 - 1.0 / self._eigenvalues)
        return np.asarray(shrunken @ self._axes)

    def left_out_predictions(self) -> Floats:
        """Return the random effects' sum in each row, as the other rows predict it; unweighted."""
        hat_diagonal = (1.0 - 1.0 / self._eigenvalues) @ self._axes**2
        hat_diagonal += np.sum(self.span**2, axis=0)
        residuals = (self._response - self._predicted_effects()) / (1.0 - hat_diagonal).clip(1e-9)
        return np.asarray((self._response - residuals) / self._root_weights)

    def with_reset_terms(self) -> NullModel:
        """Return the model that also has the square and cube of its predicted random effects.

        The scores of a tail or of the spread, and a response of 0 and 1, are not linear in a strong
        signal. Another group could stand in for that curvature, as RESET (Ramsey, 1969) detects.
        """
        predicted = self._predicted_effects() / self._root_weights
        if not predicted.any():
            return self
        powers = (predicted / np.abs(predicted).max()) ** np.arange(1, 4)[:, None]
        powers = self.adjusted(powers * self._root_weights)
        powers /= np.linalg.norm(powers, axis=1, keepdims=True).clip(1e-9)
        other = self._copy()
        other.span = np.vstack([self.span, residual_basis(powers[:1], powers[1:])])
        other.residuals = other.adjusted(self._response)
        return other


class _Rescaled(NullModel):
    """A model whose residuals are divided by ``sds``, and whose columns are multiplied by them.

    That leaves each column's score as it was, so the weights still count in full.
    """

    def __init__(self, model: NullModel, sds: Floats) -> None:
        self._model = model
        self._sds = sds
        self.sampling = model.sampling
        self.units = model.units
        self.span = orthonormal(model.span * sds)
        self.residuals = model.residuals / sds

    def adjusted(self, rows: Floats) -> Floats:
        rows = self._model.adjusted(rows) * self._sds
        return np.asarray(rows - rows @ self.span.T @ self.span)
