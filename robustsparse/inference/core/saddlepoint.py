"""Saddlepoint p-values, from the scores' empirical distribution (Bi et al., 2020).

Under the null hypothesis the statistic is Σ dᵢSᵢ, where the scores S are drawn at random and the
multipliers d, such as genotypes, are fixed. If K₀ is the scores' cumulant generating function, the
statistic's is K(t) = Σ K₀(t dᵢ), a sum over the few distinct values of d. Unlike the normal
approximation, the p-values hold far into the tail.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, stdtr

from ...jit import entry_kernel, leaf_kernel
from ...solver.kernels.records import Bools, Floats

# K₀ is tabulated at _GRID_UNIT · sinh(u), for u evenly spaced between ±_GRID_REACH.
_POINTS = 1024
_GRID_UNIT = 0.01
_GRID_REACH = 10.6
_FEW_POINTS = 128  # for a table that serves one test
_UNBINNED = 64  # the most extreme scores at each end, which decide the tail and are kept singly
_BINS = 256  # for the scores between
_CENTRAL = 0.3  # below this normal deviate, the formula for r* is nearly 0 / 0
_NEGLIGIBLE_CHANGE = 0.05  # in the logarithm of a p-value


def binned(scores: Floats) -> tuple[Floats, Floats]:
    """Return the means of a few hundred bins of the scores, and each bin's share of them.

    The bins narrow to single scores in the tails.
    """
    n = len(scores)
    tail = np.append(
        np.arange(_UNBINNED), np.geomspace(_UNBINNED, max(n / 8, _UNBINNED), _BINS // 2)
    )
    edges = np.concatenate([tail, np.linspace(0, n, _BINS), n - tail])
    edges = np.unique(edges.astype(np.int64).clip(0, n))
    return np.add.reduceat(np.sort(scores), edges[:-1]) / np.diff(edges), np.diff(edges) / n


def tabulate_cgf(scores: Floats, points: int = _POINTS) -> Floats:
    """Tabulate the empirical cumulant generating function K₀ of the standardized scores.

    Returns (points, 3): K₀(s) / s², K₀′(s) / s and K₀″(s), which are smooth enough to interpolate.
    """
    values, shares = binned(scores)
    values = values - shares @ values
    values /= np.sqrt(shares @ values**2) or 1.0
    s = _GRID_UNIT * np.sinh(np.linspace(-_GRID_REACH, _GRID_REACH, points))
    max_exponent = s * np.where(s > 0, values[-1], values[0])
    tilted = np.exp(np.maximum(np.outer(s, values) - max_exponent[:, None], -300.0))
    total, first_moment, second_moment = (shares * values ** np.arange(3)[:, None]) @ tilted.T
    mean = first_moment / total
    curvature = np.maximum(second_moment / total - mean**2, 0.0)
    return np.column_stack([(max_exponent + np.log(total)) / s**2, mean / s, curvature])


@leaf_kernel
def _statistic_cgf(
    table: Floats, multipliers: Floats, counts: Floats, normal_variance: float, t: float
) -> tuple[float, float, float]:
    """Return K(t), K′(t) and K″(t), for K(t) = Σ count · K₀(t · multiplier) + variance · t² / 2.

    K₀ is interpolated in the ``table`` from `tabulate_cgf`, and continued linearly beyond it.
    ``normal_variance`` is that of the part of the statistic that is taken as normal.
    """
    K = 0.5 * normal_variance * t * t
    slope = normal_variance * t
    curvature = normal_variance
    largest = _GRID_UNIT * math.sinh(_GRID_REACH)
    for c in range(len(multipliers)):
        if counts[c] > 0:
            s = min(max(t * multipliers[c], -largest), largest)
            position = (math.asinh(s / _GRID_UNIT) / _GRID_REACH + 1.0) * 0.5 * (len(table) - 1)
            k = min(max(int(position), 0), len(table) - 2)
            fraction = position - k
            K0_slope = s * (table[k, 1] + fraction * (table[k + 1, 1] - table[k, 1]))
            K0 = s * s * (table[k, 0] + fraction * (table[k + 1, 0] - table[k, 0]))
            K += counts[c] * (K0 + K0_slope * (t * multipliers[c] - s))
            slope += counts[c] * multipliers[c] * K0_slope
            K0_curvature = table[k, 2] + fraction * (table[k + 1, 2] - table[k, 2])
            curvature += counts[c] * multipliers[c] ** 2 * K0_curvature
    return K, slope, curvature


@entry_kernel
def _saddlepoint_deviates(
    table: Floats,
    multipliers: Floats,
    counts: Floats,
    normal_variance: Floats,
    z: Floats,
    out: Floats,
) -> None:
    """Write into ``out`` Barndorff-Nielsen's (1986) r* for each statistic z > 0.

    The upper tail is Φ(-r*). The saddlepoint t solves K′(t) = z, by safeguarded Newton steps on log
    K′. ``multipliers`` and ``counts`` have a row for each statistic.
    """
    for v in range(len(z)):
        t = z[v]
        low = 0.0
        high = np.inf
        for _ in range(100):
            K, slope, curvature = _statistic_cgf(
                table, multipliers[v], counts[v], normal_variance[v], t
            )
            if abs(slope - z[v]) < 1e-6 * z[v]:
                break
            if slope < z[v]:
                low = t
            else:
                high = t
            proposal = t - math.log(slope / z[v]) * slope / curvature
            t = (
                proposal
                if low < proposal < min(high, 4.0 * t)
                else min(0.5 * (low + high), 4.0 * t)
            )
        signed_root = math.sqrt(max(2.0 * (t * slope - K), 1e-12))
        out[v] = signed_root + math.log(t * math.sqrt(curvature) / signed_root) / signed_root


def short_tail_test(multipliers: Floats, scores: Floats) -> float:
    """Return twice the saddlepoint tail probability of Σ multiplier × score, on the observed side.

    The result is never above the normal approximation, which is too small on the side of the
    scores' long tail. So this test must be combined with a t test, which errs the other way.
    """
    scores = scores - scores.mean()
    length = np.linalg.norm(multipliers)
    if not length * scores.std() > 0:
        return 1.0
    z = multipliers @ scores / (length * scores.std())
    if abs(z) <= _CENTRAL:
        return 1.0
    values, shares = binned(np.sign(z) * multipliers / length)
    counts = shares * len(scores)
    deviate = np.empty(1)
    within_bins = np.array([max(1.0 - counts @ values**2, 1e-6)])  # counts as normal
    table = tabulate_cgf(scores, _FEW_POINTS)
    _saddlepoint_deviates(
        table, values[None], counts[None], within_bins, np.array([abs(z)]), deviate
    )
    return float(min(2.0 * np.exp(log_ndtr(-np.fmax(deviate[0], abs(z)))), 1.0))


def skewness_factors(table: Floats, multipliers: Floats, z: Floats) -> Floats:
    """Return by how much the normal approximation overstates the square of each z > 0; at least 1.

    A z is Σ multiplier × standardized score, for a row of ``multipliers`` of unit length. ``table``
    is the scores' `tabulate_cgf`.
    """
    z = np.maximum(z, 1.0)  # nearer the centre, r* is mostly a shift and not a factor
    deviates = np.empty(len(z))
    counts = np.ones(multipliers.shape)
    _saddlepoint_deviates(table, multipliers, counts, np.full(len(z), 1e-6), z, deviates)
    return np.asarray(np.fmax((z / deviates.clip(_CENTRAL)) ** 2, 1.0))


def log_pvalues(t: Floats, df: Floats | float) -> Floats:
    """Return the natural logarithms of the two-sided p-values of t statistics.

    Where a p-value would underflow, Wallace's (1959) normal approximation is used.
    """
    pvalues = 2.0 * stdtr(df, -np.abs(t))
    log_p = np.log(np.maximum(pvalues, 1e-300))
    if np.all(pvalues > 1e-300):
        return np.asarray(log_p)
    approximate = np.log(2.0) + log_ndtr(-np.sqrt((df - 0.5) * np.log1p(t * t / df)))
    return np.where(pvalues > 1e-300, log_p, approximate)


def saddlepoint_log_pvalues(
    t_log_pvalues: Floats, table: Floats, values: Floats, counts: Floats, residual_share: Floats
) -> tuple[Floats, Bools]:
    """Return saddlepoint log p-values, and a mask of those that differ from the t tests'.

    A p-value that the saddlepoint would move by under 5% stays the t test's, and from 10% it is the
    saddlepoint's, with no jump between.

    Parameters
    ----------
    t_log_pvalues
        The log p-value of each variant's t test.
    table
        The scores' `tabulate_cgf`.
    values, counts
        Each variant's centred genotype values, and how many people have each: (variants, classes).
    residual_share
        The share of each variant's variance that the covariates leave. The remainder is spread over
        many people, and counts as normal.
    """
    z = -ndtri_exp(t_log_pvalues - np.log(2.0))
    bounded_z = np.maximum(z, _CENTRAL)
    share = np.minimum(residual_share, 1.0 - 1e-6)
    values = values * np.sqrt(share / np.sum(counts * values**2, axis=1))[:, None]
    deviates = np.empty((2, len(z)))
    for sign, out in zip((1.0, -1.0), deviates, strict=True):
        _saddlepoint_deviates(table, sign * values, counts, 1.0 - share, bounded_z, out)
    change = np.logaddexp(*log_ndtr(-deviates)) - np.log(2.0) - log_ndtr(-bounded_z)
    change *= (
        z / bounded_z * np.clip(np.abs(change * z / bounded_z) / _NEGLIGIBLE_CHANGE - 1.0, 0.0, 1.0)
    )
    return np.minimum(t_log_pvalues + change, 0.0), change != 0
