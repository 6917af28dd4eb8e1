"""Whether the tests of many variants are inflated, as they are among relatives."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from ...solver.kernels.records import Bools
from ...tuning.forward import orthonormal, squared_correlations
from ..core.refit import Refit, Refitter

_FLIPS = 19  # responses without any signal, which show how much linkage lets the median wander
_CLEAR, _MATTERS = 4.0, 1.1  # standard deviations of their medians; a ratio to their mean
_FEWEST = 100  # variants


def _ratio(refitter: Refitter, fit: Refit, variants: Bools) -> tuple[float, float]:
    """Return the median statistic beside a fit, over its mean and in errors under random signs."""
    problem, sampling = refitter.problem, refitter.sampling
    span = orthonormal(refitter.cache.weighted(np.flatnonzero(fit.model)))
    units = np.arange(len(problem.sample)) if sampling.clusters is None else sampling.clusters
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1 + _FLIPS, units.max() + 1))
    signs[0] = 1.0
    rows = refitter.working_residuals(fit) * signs[:, units]
    rows -= rows @ span.T @ span
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    ranks = np.diff(problem.first)[variants]
    each = squared_correlations(problem.basis, rows)[:, problem.layout.group[variants]]
    seen, *chance = np.log(np.maximum(np.median(each / chdtri(ranks, 0.5), axis=1), 1e-300))
    excess = seen - np.mean(chance)
    return float(np.exp(excess)), float(excess / max(np.std(chance, ddof=1), 1e-300))


def inflation(refitter: Refitter, leads: Refit, variants: Bools) -> float | None:
    """Return λ_GC (Devlin and Roeder, 1999), if it is clearly above 1 also beside the leads."""
    variants = variants & (refitter.task.factors > 0) & (np.diff(refitter.problem.first) > 0)
    if np.sum(variants & ~leads.model) < _FEWEST:
        return None
    ratio, errors = _ratio(refitter, leads, variants & ~leads.model)
    if ratio < _MATTERS or errors < _CLEAR:
        return None
    return _ratio(refitter, refitter.fit(refitter.task.factors == 0), variants)[0]
