"""Unpenalized expectiles of many responses on one small design, solved and tested together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..solver.kernels.records import Bools, Floats
from .core.influence import t_tests_of_each
from .core.wald import TTests

_MOST_STEPS = 50


class _Component(NamedTuple):
    """By response: the coefficients, and what an `InfluenceExpansion` has for one component."""

    values: Floats
    weights: Floats
    psi: Floats
    leverage: Floats
    tail: Floats
    settled: Bools


def _expectile(span: Floats, Y: Floats, tau: float) -> _Component:
    """Newton's method is exact once no residual changes its sign."""
    values, outer = Y @ span.T, (span[:, None] * span).reshape(-1, span.shape[1])
    errors = Y - values @ span
    for _ in range(_MOST_STEPS):
        curvature = np.where(errors > 0, tau, 1.0 - tau)
        inverse = np.linalg.inv((curvature @ outer.T).reshape(len(Y), len(span), -1))
        values = (inverse @ ((curvature * Y) @ span.T)[:, :, None])[:, :, 0]
        errors = Y - values @ span
        if (settled := np.all(curvature == np.where(errors > 0, tau, 1.0 - tau), axis=1)).all():
            break
    weights, level = inverse @ span, min(tau, 1.0 - tau)
    beyond = np.maximum(np.mean(errors * (tau - 0.5) > 0, axis=1), level)
    leverage = curvature * np.sum(weights * span, axis=1)
    tail = beyond / max(1.0 - 2.0 * level, 1e-12)
    # A residual that is zero but for rounding has no one curvature.
    settled &= np.abs(errors).min(axis=1) > 1e-9 * Y.std(axis=1)
    return _Component(values, weights, curvature * errors, leverage, tail, settled)


def fit_together(X: Floats, Y: Floats, tau: float, is_coupled: bool) -> tuple[TTests, Bools]:
    """Return the tests by response and coefficient, and which responses were solved.

    X and Y have a column and a response in each row. A scale is the expectile less the mean.
    """
    axes, triangle = np.linalg.qr(X.T)
    back = np.linalg.inv(triangle)
    parts = [_expectile(axes.T, Y, x) for x in ([0.5, tau] if is_coupled else [tau])]
    values, weights, psi, leverage, tail, settled = map(np.array, zip(*parts, strict=True))
    loadings = np.array([[1.0, 0.0], [-1.0, 1.0]] if is_coupled else [[1.0]])  # block by component
    estimates = np.einsum("bm,mrj->rbj", loadings, values @ back.T).reshape(len(Y), -1)
    weights = np.einsum("bm,mrjn->rmbjn", loadings, back @ weights)
    weights = weights.reshape(len(Y), len(parts), -1, X.shape[1])
    by_response = (x.swapaxes(0, 1) for x in (psi, leverage, tail))
    return t_tests_of_each(estimates, weights, *by_response), np.asarray(settled.all(axis=0))
