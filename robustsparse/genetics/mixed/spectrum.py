"""Functions of a kinship K by quadrature over its eigenvalues, and the REML estimate from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...solver.kernels.records import Floats

_LOG_RATIO_BOUNDS = -10.0, 5.0  # for log h: heritabilities from about 0 to 0.99
_LEAST_VARIANCE = 0.2  # h is bounded so that no eigenvalue of I + hK falls below this
LANCZOS_STEPS = 20


def unit_rows(rows: Floats) -> Floats:
    """Return the rows scaled to length 1. A row of zeros stays zero."""
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300))


class Spectrum(NamedTuple):
    """A quadrature rule for one vector v: v'f(K)v = Σ ``weights`` · f(``values``), for any f.

    The ``values`` are eigenvalues of K, or Lanczos approximations to them.
    """

    values: Floats
    weights: Floats

    @classmethod
    def pooled(cls, spectra: list[Spectrum], dimension: int, mean: float) -> Spectrum:
        """Return the rule for the trace of f(K), from those of random probes (Hutchinson, 1989).

        The ``mean`` eigenvalue is known. As a control variate it removes most of the probes' error.
        """
        values, weights = np.hstack(spectra)
        weights = weights * dimension / weights.sum()
        estimated_mean = weights @ values / dimension
        excess = values - estimated_mean
        tilt = (mean - estimated_mean) * dimension / max(weights @ excess**2, 1e-12 * dimension)
        return cls(values, weights * np.maximum(1.0 + tilt * excess, 0.0))


def lanczos_spectra(
    times: Callable[[Floats], Floats], rows: Floats, least: float
) -> list[Spectrum]:
    """Return the `Spectrum` of each row, by Lanczos iteration.

    ``times`` multiplies rows by K, and ``least`` is a lower bound on K's eigenvalues.
    """
    norms = np.linalg.norm(rows, axis=1)
    # The diagonal and the subdiagonal of each row's tridiagonal matrix.
    alphas, betas = np.zeros((2, LANCZOS_STEPS, len(rows)))
    current = rows / norms[:, None]
    previous = np.zeros(rows.shape)
    for k in range(LANCZOS_STEPS):
        following = times(current) - betas[k - 1, :, None] * previous
        alphas[k] = np.sum(following * current, axis=1)
        following -= alphas[k, :, None] * current
        betas[k] = np.linalg.norm(following, axis=1)
        previous = current
        current = following / np.maximum(betas[k], 1e-300)[:, None]
    spectra = []
    for norm, alpha, beta in zip(norms, alphas.T, betas.T, strict=True):
        values, vectors = np.linalg.eigh(np.diag(alpha) + np.diag(beta[:-1], -1))
        spectra.append(Spectrum(np.maximum(values, least), (norm * vectors[0]) ** 2))
    return spectra


def reml_ratio(trace: Spectrum, scores: Spectrum, df: int, least: float = 0.0) -> float:
    """Return the h that minimizes the profiled REML deviance, log|I + hK| + df · log(s'Ps).

    ``trace`` and ``scores`` are the spectra of the trace and of s, with the covariates projected
    out of K and s. If K's ``least`` eigenvalue is negative, h is bounded so that I + hK stays
    positive definite.
    """
    from scipy.optimize import minimize_scalar

    def deviance(log_ratio: float) -> float:
        h = np.exp(log_ratio)
        squares = np.sum(scores.weights / (1.0 + h * scores.values))
        return float(trace.weights @ np.log1p(h * trace.values) + df * np.log(squares))

    lower, upper = _LOG_RATIO_BOUNDS
    if least < 0.0:
        upper = min(upper, np.log((1.0 - _LEAST_VARIANCE) / -least))
    return float(np.exp(minimize_scalar(deviance, bounds=(lower, upper), method="bounded").x))
