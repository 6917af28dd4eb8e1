"""Several losses on one sample of errors: where each is least, and how best to weight them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .curvature import derivatives, on_kink
from .kernels.losses import ABOVE, BELOW
from .kernels.records import Floats
from .losses import Loss
from .spread import quantile

_RIDGE = 1e-8  # on the correlations of psi, which ties can make singular
# Weights follow differences of densities, which need more smoothing than one density does.
_WIDER = 1.6
_NEGLIGIBLE = 1e-9  # a loss's share of the curvature


@dataclass(frozen=True)
class Mixture:
    """The losses that were offered, by name; their weights, zeros included; the final step."""

    parts: dict[str, Loss]
    weights: Floats | None
    one_step: bool


class Scores(NamedTuple):
    """For each loss: its intercept, and there psi and the curvature of each row."""

    intercepts: Floats
    psi: Floats
    curvature: Floats
    row_weights: Floats

    @property
    def M(self) -> Floats:
        """The covariance of the losses' psi."""
        return np.asarray((self.psi * self.row_weights) @ self.psi.T)

    @property
    def a(self) -> Floats:
        """The mean curvature of each loss; for a check loss, the errors' density."""
        return np.asarray(self.curvature @ self.row_weights)


def intercept(loss: Loss, errors: Floats, weights: Floats) -> float:
    """Return the constant that minimizes a loss of one component."""
    from scipy.optimize import brentq

    below, above = loss.components[0, [BELOW, ABOVE]]
    if loss.is_kinked or np.ptp(errors) == 0:
        return float(quantile(errors, weights, above / (below + above)))

    def neg_gradient(at: float) -> float:
        return float(loss.rows(errors[None] - at)[1, 0] @ weights)

    return float(
        brentq(neg_gradient, errors.min(), errors.max(), xtol=1e-300, maxiter=500, disp=False)
    )


def scores(parts: Sequence[Loss], errors: Floats, weights: Floats, size: float) -> Scores:
    """Evaluate each loss at its own intercept; ``size`` is the response's scale."""
    intercepts = np.array([intercept(part, errors, weights) for part in parts])
    psi, curvature = np.empty((2, len(parts), len(errors)))
    for k, part in enumerate(parts):
        centred = errors - intercepts[k]
        psi[k : k + 1], curvature[k : k + 1] = derivatives(
            part, centred[None], weights, size, wider=_WIDER
        )
        tied = on_kink(centred, size)
        if part.is_kinked and tied.any():  # the subgradient that makes the intercept a minimum
            psi[k, tied] = -(weights[~tied] @ psi[k, ~tied]) / weights[tied].sum()
    return Scores(intercepts, psi, curvature, weights)


def variance(M: Floats, a: Floats, weights: Floats) -> float:
    """Return the variance factor of a weighted sum of losses: Bradic et al.'s equation (11)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(weights @ M @ weights / (a @ weights) ** 2)


def best_weights(M: Floats, a: Floats, signed: bool = False) -> Floats:
    """Return the weights of least variance, with sizes that sum to 1.

    They are at least zero unless ``signed``. Errors that show nothing give equal weights.
    """
    from scipy.optimize import nnls

    weights, noise = np.zeros(len(a)), np.sqrt(np.diag(M))
    usable = (noise > 0) & (a > 0)
    if not usable.any():
        return np.full(len(a), 1 / len(a))
    noise = noise[usable]
    gain = a[usable] / noise
    correlation = M[np.ix_(usable, usable)] / np.outer(noise, noise) + _RIDGE * np.eye(len(noise))
    root = np.linalg.cholesky(correlation)
    # The least w'Mw for a given a'w is in proportion to the minimizer of w'Mw / 2 - a'w.
    target = np.linalg.solve(root, gain / gain.max())
    found = np.linalg.solve(root.T, target) if signed else nnls(root.T, target)[0]
    weights[usable] = np.where(np.abs(found) > _NEGLIGIBLE, found, 0.0) / noise
    return np.asarray(weights / np.abs(weights).sum())
