"""Signs that the outlier model does not describe the data."""

from __future__ import annotations

import numpy as np
from scipy.special import bdtrc, ndtr

from ..solver.kernels.records import Bools, Floats
from ..solver.layout import INTERCEPT
from ..solver.problem import Problem
from ..tuning.forward import orthonormal, squared_correlations

_BAND = 2.5, 4.0  # sigmas: where clean errors end, and before gross ones begin
_FEWEST, _LEAST_SHARE = 3, 0.01  # flagged rows
# From so many sigmas on, the standard deviations by which a heap leans towards its far end.
_HEAPS = {4.0: 2.0, 6.0: 3.0, 9.0: 3.0, 15.0: 3.0}
_LEAST_HEAP = 4  # rows
_CLEAR = 36.0  # chi-squared, for a term that no noise could imitate
_NOTABLE, _MOST = 2.5, 6.0  # the same: from where a term counts, and for how much
_SHUFFLES = 60
_ALONE, _BESIDE_SKEW, _TOGETHER, _LEFT_OUT = 2.2, 1.0, 2.8, 1.5  # standard deviations
_UNEXPLAINED = 0.25  # of the variance; if the clear terms leave less, sigma cannot be far off


def tail_rows(standardized: Floats, flagged: Bools) -> Bools:
    """Mark the flagged rows that are only a tail: no gap parts them from the rest."""
    sizes, n = np.abs(standardized), len(standardized)
    flagged = flagged & (sizes < _start_of_heap(sizes))
    between, outside = np.sum((sizes > _BAND[0]) & (sizes <= _BAND[1])), np.sum(sizes > _BAND[1])
    by_chance = bdtrc(between - 1, n, 2.0 * (ndtr(-_BAND[0]) - ndtr(-_BAND[1])))
    is_many = flagged.sum() >= max(_FEWEST, _LEAST_SHARE * n)
    return flagged & bool(is_many and by_chance < 0.01 and between >= 0.3 * outside)


def _start_of_heap(sizes: Floats) -> float:
    """Return from where the far residuals grow denser again, which a tail's never do."""
    for start, needed in _HEAPS.items():
        ordered = np.sort(sizes[sizes > start])
        far, before = ordered - start, np.arange(1, len(ordered))
        lean = (np.cumsum(far)[:-1] / far[1:] / before - 0.5) * np.sqrt(12 * before)
        lean[: max(_LEAST_HEAP, len(far) // 2)] = 0.0  # a heap holds most of the far rows
        if lean.max(initial=0.0) > needed:
            far = far[: np.argmax(lean) + 2]
            return float(ordered[np.argmax(far / far[-1] - np.arange(len(far)) / len(far))])
    return np.inf


def misses_terms(problem: Problem, selected: Bools) -> bool:
    """Whether many weak terms predict what the clear ones leave; the problem has the clean rows.

    That is how a breakdown shows: hidden outliers swell sigma, and the terms then seem weak.
    """
    basis, group, root = problem.standardized, problem.layout.group, np.sqrt(problem.sample.weights)
    n, slopes = len(root), group != INTERCEPT

    def left(model: Bools) -> tuple[Floats, int]:
        columns = basis.weighted(group[model | ~slopes])
        span, response = orthonormal(columns), root * problem.response
        return response - span @ response @ span, len(span)

    errors, width = left(selected)
    if not np.linalg.norm(errors) > 1e-8 * problem.response_scale or width > n / 2:
        return width > n / 2
    variance, clear = errors @ errors / (n - width), np.zeros(len(group), dtype=bool)
    for k in np.flatnonzero(selected & slopes):
        without = left(selected & (np.arange(len(group)) != k))[0]
        clear[k] = without @ without - errors @ errors > _CLEAR * variance
    rest = left(clear)[0]
    if rest @ rest < _UNEXPLAINED * problem.response_scale**2:
        return False
    evidence = _excess(problem, rest, slopes & ~clear)
    skew = abs(np.mean(errors**3)) / np.mean(errors**2) ** 1.5 * np.sqrt(n / 6)
    if not (evidence > _ALONE or (evidence > _BESIDE_SKEW and evidence + skew > _TOGETHER)):
        return False
    # Clean data can have modest terms too. With more rows than terms, the fit then holds them.
    return len(group) > n or bool(_excess(problem, errors, slopes & ~selected) + skew > _LEFT_OUT)


def _excess(problem: Problem, errors: Floats, terms: Bools) -> float:
    """Return by how many standard deviations the terms predict weighted errors beyond chance."""
    basis, root = problem.standardized, np.sqrt(problem.sample.weights)
    rng, plain, groups = np.random.default_rng(0), errors / root, problem.layout.group[terms]
    rows = np.array([plain, *(rng.permutation(np.sort(plain)) for _ in range(_SHUFFLES))]) * root
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    each = (
        len(root) * squared_correlations(basis, rows)[:, groups] / np.maximum(basis.size[groups], 1)
    )
    totals = np.clip(each - _NOTABLE, 0.0, _MOST).sum(axis=1)
    return float((totals[0] - totals[1:].mean()) / max(totals[1:].std(), _MOST / 2))
