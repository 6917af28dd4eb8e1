"""Whether the tests of many variants are inflated, as they are among relatives."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from ...inference.core.refit import Refit, Refitter
from ...solver.kernels.records import Bools
from ...tuning.forward import orthonormal, squared_correlations

_FLIPS = 19  # responses without any signal, which show how much linkage lets the median wander
_CLEAR, _MATTERS = 4.0, 1.1  # standard deviations of their medians; a ratio to their mean
_FEWEST = 100  # variants
_LINKED = 0.2  # the squared correlation with a lead, beyond which a variant may carry its signal


def inflation(refitter: Refitter, leads: Refit, variants: Bools) -> float | None:
    """Return λ_GC (Devlin and Roeder, 1999) of the variants that are no lead's, if clearly above 1.

    It is the median statistic over what that is when the residuals' units get random signs.
    """
    problem, sampling, kept = refitter.problem, refitter.sampling, refitter.task.factors == 0
    group, ranks = problem.layout.group, np.diff(problem.first)
    variants = variants & ~kept & (ranks > 0)
    if variants.sum() >= _FEWEST and len(found := np.flatnonzero(variants & leads.model)):
        refitter.correlations.learn(columns := refitter.cache.weighted(found))
        for some in np.split(columns, range(16, len(columns), 16)):
            for x in refitter.correlations.of(some):
                variants &= (
                    np.bincount(problem.basis.owner, x * x, group.max() + 1)[group] <= _LINKED
                )
    if variants.sum() < _FEWEST:
        return None
    span = orthonormal(refitter.cache.weighted(np.flatnonzero(kept)))
    units = np.arange(len(problem.sample)) if sampling.clusters is None else sampling.clusters
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1 + _FLIPS, units.max() + 1))
    signs[0] = 1.0
    rows = refitter.working_residuals(refitter.fit(kept)) * signs[:, units]
    rows -= rows @ span.T @ span
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    each = squared_correlations(problem.basis, rows)[:, group[variants]]
    medians = np.median(each / chdtri(ranks[variants], 0.5), axis=1)
    seen, *chance = np.log(np.maximum(medians, 1e-300))
    excess = seen - np.mean(chance)
    is_clear = excess > max(np.log(_MATTERS), _CLEAR * np.std(chance, ddof=1))
    return float(np.exp(excess)) if is_clear else None
