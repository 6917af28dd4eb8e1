"""A loss's derivatives as variances and criteria need them: with a density for each sharp bend."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from .kernels.losses import ABOVE, BELOW, CHECK, DELTA, KIND
from .kernels.records import Bools, Floats
from .losses import Loss
from .spread import effective_sample_size, median, robust_scale

_ZERO = 1e-7  # of the residuals' size; the solver puts a row on a kink more exactly than this


def normal_density(z: Floats | float) -> Floats:
    """Return the standard normal density."""
    return np.asarray(np.exp(-0.5 * np.square(z)) / math.sqrt(2.0 * math.pi))


def bandwidth(tau: float, scale: float, n: float) -> float:
    """Return the width of a normal kernel for the density at a quantile.

    It has the variance of an Epanechnikov kernel of Hall and Sheather's (1988) bandwidth.
    """
    z = ndtri(tau)
    half = (1.5 * ndtri(0.975) ** 2 * normal_density(z) ** 2 / (2.0 * z * z + 1.0) / n) ** (1 / 3)
    half = min(half, 0.95 * min(tau, 1.0 - tau))
    return float(scale * (ndtri(tau + half) - ndtri(tau - half)) / math.sqrt(5.0))


def on_kink(residuals: Floats, size: float) -> Bools:
    """Mark the residuals that are zero but for rounding; ``size`` is the response's scale."""
    return np.abs(residuals) <= _ZERO * size


def derivatives(
    loss: Loss, residuals: Floats, weights: Floats, size: float, placed: float = 1, wider: float = 1
) -> tuple[Floats, Floats]:
    """Return psi and the curvature, by component and row.

    Where psi rises within a range too narrow to hold many residuals, as at a kink, its rise is
    spread over a kernel (Powell, 1991). On a kink psi is given its root mean square. ``size``
    is the response's scale, and ``wider`` multiplies the kernel's width.

    A fit puts a row on the kink for each of its ``placed`` coefficients. Those rows say nothing
    about the density, and in a thin tail they would outweigh the rows that do. So they get the
    others' average. Any further rows on the kink are ties, and count.
    """
    _, psi, curvature = loss.rows(residuals)
    if len(loss.cuts):
        return psi, curvature
    n = effective_sample_size(weights)
    for m, component in enumerate(loss.components):
        if component[DELTA] == np.inf:
            continue
        below, above, zero = component[BELOW], component[ABOVE], on_kink(residuals[m], size)
        if component[KIND] == CHECK:
            psi[m, zero] = math.sqrt(below * above)
        if zero.all():
            continue
        scale = robust_scale(residuals[m, ~zero], weights[~zero]) or size
        width = bandwidth(above / (below + above), scale, n)
        if component[DELTA] < width:
            far = component[DELTA] + 1.0
            rise = np.ptp(Loss(component[None]).rows(np.array([[-far, far]]))[1, 0])
            # A kernel adds to the variance. Drawing the residuals together first undoes that.
            stretch = math.hypot(1.0, width / scale)
            moved = residuals[m] + (stretch - 1.0) * median(residuals[m], weights)
            curvature[m] = (
                rise * normal_density(moved / (wider * width)) * stretch / (wider * width)
            )
            usual = np.average(curvature[m, ~zero], weights=weights[~zero])
            curvature[m, zero] += (usual - curvature[m, zero]) * min(placed / (zero.sum() or 1), 1)
    return psi, curvature
