"""Restricted maximum likelihood, with the residual variance profiled out (Bates et al., 2015).

V is the rows' covariance over the residual variance, T a whitening matrix with T'T = V⁻¹, and
P = V⁻¹ - V⁻¹X(X'V⁻¹X)⁻¹X'V⁻¹ the REML projection. ``root`` is the square root of each row's weight.
A *sketch* is a low-rank approximation of a kinship that is too large to form.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..errors import DataError
from ..progress import advance_progress
from ..solver.kernels.records import Floats
from ..solver.svd import svd
from ..tuning.forward import orthonormal
from .covariance import RandomEffectsDesign, Ratios, RowCovariance

_STEP = 1e-4  # of a central difference, in the optimizer's parameters
_ZERO = 1e-7  # a ratio of variances below this is zero
_LEAST_PRIOR = 1e-7  # a penalized direction with less prior variance than this is left out
_ABSORBED = 1e-7  # a set of effects is absorbed if the fixed terms leave less than this share
_MOST_SKETCHES = 12  # times that a kinship's sketch is rebuilt at a new ratio
_SETTLED = 0.003  # the change in the log total variance at which that ends
# The bound on a variance over the residual variance: in general, and for a sketched kinship.
LARGEST_RATIO = 1e9
_LARGEST_SKETCHED = 150.0


class AbsorbedError(DataError):
    """The fixed terms span one set of random effects, whose index is ``which``."""

    def __init__(self, which: int) -> None:
        super().__init__("The fixed terms leave nothing to a random effect.")
        self.which = which


def fixed_span(columns: Floats, root: Floats) -> Floats:
    """Return an orthonormal basis, as rows, of ``columns`` times the weights' ``root``."""
    columns = columns * root
    return orthonormal(columns / np.linalg.norm(columns, axis=1, keepdims=True).clip(1e-300))


def with_penalized(span: Floats, penalized: Floats | None, root: Floats) -> tuple[Floats, Floats]:
    """Return an orthonormal basis extended by penalized columns, and each basis row's ridge."""
    if penalized is None or not len(penalized):
        return span, np.zeros(len(span))
    beyond_span = penalized * root
    beyond_span -= beyond_span @ span.T @ span
    _, singular_values, axes = svd(beyond_span)
    is_nonzero = singular_values**2 > _LEAST_PRIOR
    ridges = np.append(np.zeros(len(span)), singular_values[is_nonzero] ** -2.0)
    return np.vstack([span, axes[is_nonzero]]), ridges


def absorbed(structure: RandomEffectsDesign, span: Floats) -> int | None:
    """Return the index of the first set of effects that lies within a span, or None."""
    for k, effects in enumerate(structure.effects):
        if (
            np.sum(effects.gather(span) ** 2)
            > (1.0 - _ABSORBED) * np.trace(effects.grams, 0, 1, 2).sum()
        ):
            return k
    return None


class VarianceParts(NamedTuple):
    """The model-based variance of linear estimates, over the residual variance.

    Attributes
    ----------
    parts
        Each set of effects' part of it and, last, the residuals', as (sets + 1, estimates).
    df
        Satterthwaite's degrees of freedom for each estimate.
    """

    parts: Floats
    df: Floats


class Reml:
    """The REML fit of a linear mixed model (Patterson and Thompson, 1971).

    The fixed ``columns``, as rows, and the response ``y`` are not yet weighted. ``start`` has
    initial ratios, and ``max_ratio`` bounds them. ``penalized`` are further columns, whose
    coefficients are independent random effects with the residual variance: a curve's, scaled to its
    prior. They cross every grouping, so they are eliminated last, with the fixed columns.

    Attributes
    ----------
    ratios
        For each set of effects, G: the covariance of a level's effects over the residual variance.
    variance
        The residual variance.
    deviance
        Minus twice the restricted log-likelihood, up to a constant.
    marginal_residuals
        The marginal residuals: y less its generalized least squares fit, times the weights' roots.
    covariance
        V at the estimated ratios.
    """

    def __init__(
        self,
        structure: RandomEffectsDesign,
        columns: Floats,
        y: Floats,
        start: Ratios | None = None,
        max_ratio: float = LARGEST_RATIO,
        penalized: Floats | None = None,
    ) -> None:
        self.structure = structure
        self.response = y
        root = structure.sqrt_weights
        span = fixed_span(columns, root)
        residuals = y * root - span @ (y * root) @ span
        residual_norm = float(np.linalg.norm(residuals))
        self.residual_df = len(y) - len(span)
        if self.residual_df < 2 or residual_norm <= 1e-10 * np.linalg.norm(y * root):
            raise DataError("The fixed terms fit the response exactly, so no variance is left.")
        which = absorbed(structure, span)
        if which is not None:
            raise AbsorbedError(which)
        self._span, self._ridge = with_penalized(span, penalized, root)
        self._reducer = structure.reducer(np.vstack([self._span, residuals / residual_norm]))
        self._entries = [np.nonzero(np.tril(effects.free)) for effects in structure.effects]
        self.ratios, self.converged = self._optimum(start, max_ratio)
        products = self._reduced(self.ratios)[0]
        self.deviance = self._deviance(self.ratios)
        step = np.linalg.solve(products[:-1, :-1], products[:-1, -1])
        self.marginal_residuals = residuals - residual_norm * step @ self._span
        self.variance = float(
            residual_norm**2 * (products[-1, -1] - step @ products[:-1, -1]) / self.residual_df
        )
        self.covariance = RowCovariance(structure, self.ratios)

    def _reduced(self, ratios: Ratios) -> tuple[Floats, float]:
        """Return F V⁻¹ F' plus the ridge, and log |V|. F has the columns and the residuals."""
        advance_progress("REML")
        products, log_determinant = self._reducer(ratios)
        return products + np.diag(np.append(self._ridge, 0.0)), log_determinant

    def _log_terms(self, ratios: Ratios) -> tuple[float, float]:
        """Return log |V| + log |X'V⁻¹X|, and the logarithm of the residuals' sum of squares."""
        try:
            with np.errstate(invalid="ignore", divide="ignore"):
                products, log_determinant = self._reduced(ratios)
                logs = 2.0 * np.log(np.diag(np.linalg.cholesky(products)))
        except np.linalg.LinAlgError:
            return np.nan, np.nan
        return log_determinant + float(logs[:-1].sum()), float(logs[-1])

    def _deviance(self, ratios: Ratios) -> float:
        """Return the profiled REML deviance, log |V| + log |X'V⁻¹X| + (n - k) log y'Py."""
        log_determinants, log_squares = self._log_terms(ratios)
        return log_determinants + self.residual_df * log_squares

    def _lower_triangles(self, values: Floats) -> list[Floats]:
        """Return a lower triangular matrix for each set, from the vector of all free entries."""
        matrices = []
        start = 0
        for effects, places in zip(self.structure.effects, self._entries, strict=True):
            stop = start + len(places[0])
            matrix = np.zeros(effects.free.shape)
            matrix[places] = values[start:stop]
            matrices.append(matrix)
            start = stop
        return matrices

    def _free_entries(self, matrices: Ratios) -> Floats:
        """Return the free entries of each set's matrix, as one vector."""
        return np.concatenate(
            [G[places] for G, places in zip(matrices, self._entries, strict=True)]
        )

    def _symmetric(self, values: Floats) -> list[Floats]:
        """Return a symmetric matrix for each set, from the vector of all free entries."""
        return [lower + np.tril(lower, -1).T for lower in self._lower_triangles(values)]

    def _optimum(self, start: Ratios | None, max_ratio: float) -> tuple[list[Floats], bool]:
        """Return the ratios that minimize the deviance, and whether the search converged.

        The parameters are the arcsinh of the entries of Cholesky factors. They may have any sign,
        so that a variance of zero is no boundary.
        """
        from scipy.optimize import minimize

        def ratios(x: Floats) -> list[Floats]:
            return [L @ L.T for L in self._lower_triangles(np.sinh(x))]

        def objective(x: Floats) -> float:
            return float(
                np.nan_to_num(
                    (self._deviance(ratios(x)) - start_deviance) / fewest_levels, nan=1e10
                )
            )

        def gradient(x: Floats) -> Floats:
            steps = _STEP * np.eye(len(x))
            return np.array([objective(x + h) - objective(x - h) for h in steps]) / (2.0 * _STEP)

        effect_sets = self.structure.effects
        start = start or [np.asarray(0.5 * np.eye(effects.width)) for effects in effect_sets]
        start_entries = self._free_entries(
            [np.asarray(np.linalg.cholesky(G + 0.01 * np.eye(len(G)))) for G in start]
        )
        # The objective is centred and scaled, so that the optimizer's tolerances suit any n.
        start_deviance = self._deviance(start)
        fewest_levels = min(effects.count for effects in effect_sets)
        limit = float(np.arcsinh(np.sqrt(max_ratio)))
        optimum = minimize(
            objective,
            np.arcsinh(start_entries).clip(-limit, limit),
            jac=gradient,
            method="L-BFGS-B",
            bounds=[(-limit, limit)] * len(start_entries),
            options={"ftol": 1e-13, "gtol": 1e-7},
        )
        best = ratios(optimum.x)
        for G in best:
            is_positive = np.diag(G) > _ZERO
            G *= np.outer(is_positive, is_positive)
        is_interior = np.abs(optimum.x) < limit
        return best, bool(np.abs(optimum.jac[is_interior]).max(initial=0.0) < 1e-3)

    @cached_property
    def _inverse_information(self) -> Floats:
        """The inverse information of each G's entries and, last, of the residual variance.

        V is linear in them. So the expected information, tr(P V_j P V_k) / 2, is minus half the
        second derivative of the log determinants; and PVP = P gives the residual's row.
        """
        estimate = self._free_entries(self.ratios)
        # How far each G can fall before V turns singular sets the finite differences' steps.
        reach = [
            np.linalg.eigvalsh(G)[0] + 1.0 / np.trace(effects.grams, 0, 1, 2).max()
            for effects, G in zip(self.structure.effects, self.ratios, strict=True)
        ]
        step_sizes = 0.02 * np.repeat(reach, [len(places[0]) for places in self._entries])
        steps = np.diag(step_sizes)
        at_estimate = self._log_terms(self.ratios)[0]

        def rises(step: Floats) -> list[float]:
            return [
                self._log_terms(self._symmetric(estimate + signed_step))[0] - at_estimate
                for signed_step in (step, -step)
            ]

        up, down = np.array(list(map(rises, steps))).T
        curvature = np.diag(up + down)
        for j, k in combinations(range(len(estimate)), 2):
            both = sum(rises(steps[j] + steps[k])) - curvature[j, j] - curvature[k, k]
            curvature[j, k] = curvature[k, j] = both / 2
        of_ratios = -0.5 * curvature / np.outer(step_sizes, step_sizes)
        with_residual = 0.25 * (up - down) / step_sizes - of_ratios @ estimate
        of_residual = (
            0.5 * self.residual_df
            - 2.0 * estimate @ with_residual
            - estimate @ of_ratios @ estimate
        )
        information = np.block([[of_ratios, with_residual[:, None]], [with_residual, of_residual]])
        inverse_scales = np.maximum(np.diag(information), 1e-300) ** -0.5
        unit = np.outer(inverse_scales, inverse_scales)
        values, axes = np.linalg.eigh(information * unit)
        return np.asarray(axes / np.maximum(values, 1e-8) @ axes.T * unit)

    def variance_parts(self, weights: Floats) -> VarianceParts:
        """Split the variance of linear estimates among the sets of effects and the residual.

        ``weights`` has the estimates' weights on the rows, as (scores, estimates, rows). The
        degrees of freedom are Satterthwaite's (1946), from the uncertainty of the estimated
        variances.
        """
        scores, count, n = weights.shape
        slopes, parts = [], []
        for effects, G, places in zip(
            self.structure.effects, self.ratios, self._entries, strict=True
        ):
            sums = effects.gather(weights.reshape(-1, n)).reshape(
                effects.count, effects.width, scores, count
            )
            products = np.einsum("lask,lbsk->abk", sums, sums)
            slopes.append(products[places] * (1 + (places[0] != places[1]))[:, None])
            parts.append(np.tensordot(G, products))
        residual_part = np.maximum(np.einsum("skn,skn->k", weights, weights), 1e-300)
        total = sum(parts) + residual_part
        gradient = np.vstack([*slopes, residual_part]) / total
        relative_variance = np.einsum("jk,jl,lk->k", gradient, self._inverse_information, gradient)
        return VarianceParts(
            np.vstack([*parts, residual_part]),
            np.maximum(2.0 / np.maximum(relative_variance, 1e-12), 1.0),
        )

    def kenward_roger_factor(self, weights: Floats) -> Floats:
        """Return Kenward and Roger's (1997) factor on the variance of generalized least squares.

        Each row s of ``weights`` gives an estimate s'y. Estimated variances move that estimate, and
        also make its variance seem too small. Each of the two adds the sum of (V_j s)' P (V_k s)
        times the covariance of the j-th and k-th variances.
        """
        whiten = self.covariance.whitened
        effect_sets = self.structure.effects
        derivatives = []  # T V_j s for each variance j
        white_weights = np.zeros(weights.shape)
        for effects, G, places in zip(effect_sets, self.ratios, self._entries, strict=True):
            sums = effects.gather(weights).reshape(effects.count, effects.width, -1)
            for j, k in zip(*places, strict=True):
                unit = np.zeros(G.shape)
                unit[j, k] = unit[k, j] = 1.0
                derivatives.append(whiten(effects.scatter((unit @ sums).reshape(-1, len(weights)))))
                white_weights += G[j, k] * derivatives[-1]
        derivatives.append(whiten(weights))
        white_weights += derivatives[
            -1
        ]  # TVs, which lies among the whitened columns of the estimate's model
        variance = np.maximum(np.sum(white_weights**2, axis=1), 1e-300)
        rows = np.array(derivatives)
        rows -= (np.einsum("jkn,kn->jk", rows, white_weights) / variance)[
            :, :, None
        ] * white_weights
        fitted = rows @ self.whitened_hat_factor.T
        inverse_information = self._inverse_information
        added = np.einsum("jkn,jkn->k", rows, np.tensordot(inverse_information, rows, 1))
        added -= np.einsum("jkp,jkp->k", fitted, np.tensordot(inverse_information, fitted, 1))
        return np.asarray(1.0 + 2.0 * added / variance)

    @cached_property
    def whitened_hat_factor(self) -> Floats:
        """R such that R'R is the hat matrix of the fixed and penalized columns, once whitened."""
        rows = self.covariance.whitened(self._span)
        augmented = np.hstack([rows, np.diag(np.sqrt(self._ridge))])
        augmented /= np.linalg.norm(augmented, axis=1, keepdims=True)
        return orthonormal(augmented)[:, : rows.shape[1]]

    def _contributions(self, ratios: Ratios) -> Floats:
        """Return what each set adds to the variance of a row, on average."""
        return np.array(
            [
                np.sum(effects.size * G)
                for effects, G in zip(self.structure.effects, ratios, strict=True)
            ]
        )

    @property
    def total(self) -> float:
        """The total variance of an average row over the residual variance: V's mean diagonal."""
        return 1.0 + float(self._contributions(self.ratios).sum())

    def shares(self, alpha: float) -> Floats:
        """Return each set's share of the variance and its 1 - alpha interval, as (sets, 3).

        An end of the interval is where the deviance has risen by chi-squared's quantile. With one
        variance that is the profile-likelihood interval. Several variances move together, along the
        line in their logarithms on which the share changes most for a given rise.
        """
        contributions = self._contributions(self.ratios)
        shapes = [
            G / contribution if contribution else np.eye(len(G)) / len(G)
            for G, contribution in zip(self.ratios, contributions, strict=True)
        ]
        # Each variance is offset by the residuals' part in a level's mean, so log(0) cannot occur.
        n = len(self.marginal_residuals)
        floor = np.array([effects.count * effects.width / n for effects in self.structure.effects])
        unit_vectors = np.eye(len(self._free_entries(shapes)))
        slopes = [self._contributions(self._symmetric(unit)) for unit in unit_vectors]
        log_jacobian = np.vstack([*slopes, -contributions]) / (contributions + floor)
        log_covariance = log_jacobian.T @ self._inverse_information @ log_jacobian
        critical_deviance = self.deviance + chdtri(1, alpha)

        def moved(step: Floats) -> Floats:
            return np.clip(
                (contributions + floor) * np.exp(step.clip(-50, 50)) - floor, 0.0, LARGEST_RATIO
            )

        def excess(length: float, step: Floats) -> float:
            ratios = [
                contribution * G
                for contribution, G in zip(moved(length * step), shapes, strict=True)
            ]
            return float(np.nan_to_num(self._deviance(ratios) - critical_deviance, nan=1.0))

        def end(k: int, sign: float) -> float:
            point = contributions
            for _ in range(1 if len(contributions) == 1 else 2):  # aim again, from the first end
                gradient = (point + floor) * (
                    (np.arange(len(point)) == k) * (1.0 + point.sum()) - point[k]
                )
                step = (
                    sign * log_covariance @ gradient / np.sqrt(gradient @ log_covariance @ gradient)
                )
                point = moved(step * _crossing(partial(excess, step=step)))
            return float(point[k] / (1.0 + point.sum()))

        return np.array(
            [
                [contribution / self.total, end(k, -1.0), end(k, 1.0)]
                for k, contribution in enumerate(contributions)
            ]
        )


def fit_reml(
    structure: RandomEffectsDesign,
    columns: Floats,
    y: Floats,
    start: Ratios | None = None,
    max_ratio: float = LARGEST_RATIO,
    penalized: Floats | None = None,
) -> Reml:
    """Return the REML fit of a mixed model; the arguments are those of `Reml`.

    A sketch of a kinship is accurate near one ratio, so it is rebuilt until the ratio has settled.
    """
    if structure.directions is None:
        return Reml(structure, columns, y, start, max_ratio, penalized)
    span = with_penalized(
        fixed_span(columns, structure.sqrt_weights), penalized, structure.sqrt_weights
    )[0]
    ratios = start or [np.full((1, 1), 0.5)]
    residuals = y * structure.sqrt_weights - span @ (y * structure.sqrt_weights) @ span
    for _ in range(_MOST_SKETCHES):
        # Far above its own ratio, a sketch has no small eigenvalues to hold the variance back.
        ratio = ratios[0].item()
        ratio_bound = min(3.0 * ratio + 0.3, max_ratio, _LARGEST_SKETCHED)
        structure = structure.about(np.vstack([span, residuals]), ratios)
        reml = Reml(structure, columns, y, ratios, ratio_bound, penalized)
        if abs(np.log(reml.total / (1.0 + ratio))) < _SETTLED:
            return reml
        residuals, ratios = reml.marginal_residuals, reml.ratios
    reml.converged = False
    return reml


def _crossing(excess: Callable[[float], float]) -> float:
    """Return after how many standard errors a function that starts negative turns positive."""
    from scipy.optimize import brentq

    for far in 3.0, 10.0, 100.0:
        if excess(far) > 0:
            return float(brentq(excess, 0.0, far, xtol=1e-3))
    return far
