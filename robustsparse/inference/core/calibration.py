"""Tests that know how few rows they rest on.

A sandwich error is itself an estimate. Where a few units carry it, it is noisy, which t's degrees
of freedom allow for (after Bell and McCaffrey, 2002). A smooth model of the spread gives a second
error, which rests on all the rows and counts for a few more degrees of freedom, as in Smyth's
(2004) moderated t. It can only raise the sandwich's.

Under skewed errors the sandwich is too small exactly when the estimate errs towards the short tail,
since the rare large values that would show the spread are then absent. So it is raised further, by
as much as that skewness can explain. All these corrections vanish as the rows become many.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri, stdtr

from ...solver.kernels.records import Floats, Ints
from .sandwich import InfluenceExpansion, Sampling, Sandwich
from .wald import Test, interval, two_sided, wald

_FAR = 4.0  # standard errors: out to here, the skewness is made up for
_PRIOR_DF = 4.0  # for which the modelled error counts
_MOST_LEVERAGE = 0.9
_LEAST_DF = 0.5  # of a direction that counts in a joint test
_AT_ONCE = 1 << 20  # estimates times rows
UNTESTED: Test = (np.nan, 0, np.nan)


class Calibrated(NamedTuple):
    """By estimate: its calibrated error, its degrees of freedom, and the ``cov_type``'s error."""

    error: Floats
    df: Floats
    reported: Floats


class Estimate(NamedTuple):
    """One fit's coefficients, their groups and sandwich, and their factor in a sum of fits."""

    values: Floats
    owners: Ints
    sandwich: Sandwich
    factor: float = 1.0


class _Noise(NamedTuple):
    """By estimate: each unit's influence and share of the variance, what is added, and the df.

    ``own_df`` is that of the sandwich, without the model of the spread.
    """

    influence: Floats
    shares: Floats
    added: Floats
    df: Floats
    own_df: Floats


def _linear(parts: Sequence[Estimate], contrasts: Floats) -> tuple[Floats, InfluenceExpansion]:
    """Return some combinations of the sum of the parts, and their errors."""
    values = sum(part.factor * np.nan_to_num(part.values) for part in parts)
    each = [part.sandwich.linear(part.factor * contrasts) for part in parts]
    stacked = (np.concatenate([x[k] for x in each]) for k in range(5))
    leverage, df = np.max([x.leverage for x in each], axis=0), min(x.df for x in each)
    return contrasts @ values, each[0] if len(each) == 1 else InfluenceExpansion._make(
        [*stacked, leverage, df]
    )


def _influence(linear: InfluenceExpansion, psi: Floats, sampling: Sampling) -> Floats:
    return sampling.deviations(np.einsum("mkn,mn->kn", linear.weights, psi))


def _single(linear: InfluenceExpansion) -> tuple[Floats, Floats]:
    """Return for each estimate the one score, of mean square 1, that carries most of its error."""
    psi = linear.psi / linear.spread
    sizes = np.sqrt(np.mean(psi**2, axis=1, keepdims=True))
    psi /= np.maximum(sizes, 1e-300)
    weights = linear.weights.transpose(1, 0, 2) * (sizes * linear.spread)
    if len(psi) == 1:
        return weights[:, 0], psi
    mix = np.linalg.eigh(weights @ weights.transpose(0, 2, 1))[1][:, :, -1]
    psi = mix @ psi
    sizes = np.sqrt(np.mean(psi**2, axis=1, keepdims=True))
    return (mix[:, None] @ weights)[:, 0] * sizes, psi / np.maximum(sizes, 1e-300)


def _noise(linear: InfluenceExpansion, sampling: Sampling) -> _Noise:
    influence, (weights, psi) = _influence(linear, linear.unbiased, sampling), _single(linear)
    pooled = weights * weights
    third = np.einsum("kn,kn->k", pooled, weights)
    if sampling.clusters is not None:  # as if each cluster had a random effect
        sizes, sums = np.bincount(sampling.clusters), sampling.totals(weights)
        pairs = np.sum(sampling.totals(psi) ** 2, axis=1) - psi.shape[1]
        shared = np.clip(pairs / max(sizes @ (sizes - 1), 1), 0.0, 1.0)
        pooled = (1.0 - shared[:, None]) * sampling.totals(pooled) + shared[:, None] * sums**2
        third = (1.0 - shared) ** 1.5 * third + shared**1.5 * np.sum(sums * sums * sums, axis=1)
    total = np.maximum(pooled.sum(axis=1), 1e-300)
    skewness = np.abs(third / total / np.sqrt(total) * np.mean(psi * psi * psi, axis=1))
    shares, seen = pooled / total[:, None], np.sum(influence**2, axis=1)
    inverse = shares**2 @ (1.0 / (1.0 - np.minimum(linear.leverage, _MOST_LEVERAGE)))
    df = 1.0 / np.clip(inverse, 1e-12, 1.0)
    # The model has no say over one or two units, a density or a survey, and less if it is belied.
    prior = np.minimum(df - 1.0, _PRIOR_DF) * total / np.maximum(seen, total) * np.isinf(linear.df)
    lacking = np.maximum(total - seen, 0.0)
    added = np.minimum(lacking * prior / (prior + df) + _for_skew(skewness) * total, lacking)
    both = np.maximum(1.0 / (1.0 / np.array([df + prior, df]) + 1.0 / linear.df), 1.0)
    return _Noise(influence, shares, added, *both)


def _for_skew(skewness: Floats) -> Floats:
    """Return the share by which a variance must grow for a two-sided test to hold out to `_FAR`.

    Skewness k makes |t| exceed z too often, by the factor cosh(k z³ / 3) (Shao, 1999).
    """
    power = skewness * _FAR**3 / 3.0
    return np.asarray(2.0 * (np.logaddexp(power, -power) - np.log(2.0)) / _FAR**2)


def calibrate(parts: Sequence[Estimate], contrasts: Floats) -> tuple[Floats, Calibrated]:
    """Return some combinations of the coefficients, and their errors."""
    sandwich, out = parts[0].sandwich, np.empty((4, len(contrasts)))
    step = max(_AT_ONCE // len(sandwich.leverage) // len(parts), 4)
    for chunk in (slice(k, k + step) for k in range(0, len(contrasts), step)):
        effect, linear = _linear(parts, contrasts[chunk])
        noise = _noise(linear, sandwich.sampling)
        error = np.sqrt(np.sum(noise.influence**2, axis=1) + noise.added)
        reported = np.linalg.norm(_influence(linear, linear.reported, sandwich.sampling), axis=1)
        out[:, chunk] = effect, error, noise.df, reported
    return out[0], Calibrated(*out[1:])


def sandwich_df(sandwich: Sandwich, places: Ints) -> Floats:
    """Return the degrees of freedom on which some coefficients' errors rest."""
    each = np.eye(len(sandwich.estimable))[places, None]
    return np.array([_noise(sandwich.linear(x), sandwich.sampling).own_df[0] for x in each])


def pvalues(effect: Floats, errors: Calibrated) -> Floats:
    """Return two-sided p-values, which are never below those of the reported errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        calibrated = 2.0 * stdtr(errors.df, -np.abs(effect / errors.error))
        return np.asarray(np.maximum(calibrated, two_sided(effect / errors.reported)))


def intervals(effect: Floats, errors: Calibrated, alpha: float) -> tuple[Floats, Floats]:
    """Return the ends of the intervals that agree with `pvalues`."""
    plain, wider = (
        interval(effect, errors.reported, alpha),
        interval(effect, errors.error, alpha, errors.df),
    )
    return np.minimum(plain[0], wider[0]), np.maximum(plain[1], wider[1])


def calibrated_wald(test: Test, errors: Calibrated) -> Test:
    """Return Wald's test with the p-value of Hotelling's, at the least sure constraint's df."""
    statistic, count, pvalue = test
    if np.isinf(df := errors.df.min()) or np.isnan(statistic):
        return test
    spare, inflation = max(df - count + 1.0, _LEAST_DF), np.max(errors.error / errors.reported) ** 2
    return (
        statistic,
        count,
        max(pvalue, float(fdtrc(count, spare, statistic / inflation / count * spare / df))),
    )


def _squared_z(pvalue: Floats | float) -> Floats:
    return np.asarray(ndtri(np.maximum(0.5 * pvalue, 1e-308)) ** 2)


def term_tests(parts: Sequence[Estimate], terms: Sequence[Floats]) -> list[Test]:
    """Test for each term, given as rows of contrasts, that they are all zero."""
    tests = [_joint(parts, contrasts) if len(contrasts) > 1 else UNTESTED for contrasts in terms]
    if single := [k for k, contrasts in enumerate(terms) if len(contrasts) == 1]:
        found = pvalues(*calibrate(parts, np.vstack([terms[k] for k in single])))
        for k, statistic, pvalue in zip(single, _squared_z(found), found, strict=True):
            tests[k] = float(statistic), 1, float(pvalue)
    return tests


def _joint(parts: Sequence[Estimate], contrasts: Floats) -> Test:
    """Sum the normal equivalents of t tests, each of one direction given those before it.

    The directions part those that rest on many rows from those that rest on few, such as a rare
    level, and the former come first. So a rare level neither decides the test nor hides the rest.
    """
    sampling, (effect, linear) = parts[0].sandwich.sampling, _linear(parts, contrasts)
    reported = _influence(linear, linear.reported, sampling)
    plain = wald(effect, reported @ reported.T)
    turn = _directions(linear, reported)
    if not len(turn):
        return UNTESTED
    noise = _noise(linear._replace(weights=turn @ linear.weights), sampling)
    effect, covariance = turn @ effect, noise.influence @ noise.influence.T + np.diag(noise.added)
    overlap, first = noise.shares @ noise.shares.T, np.diag(covariance).copy()
    squares, used, statistic = np.zeros(len(turn)), np.zeros(len(turn)), 0.0
    for j in np.argsort(-noise.df):
        left = 1.0 - overlap[j] @ used  # conditioning on the same rows uses them up (Roy, 1958)
        if noise.df[j] * left < _LEAST_DF or covariance[j, j] <= 1e-10 * first[j]:
            continue
        square = effect[j] ** 2 / covariance[j, j]
        t = np.sqrt(square * left / (1.0 + overlap[j] @ squares))
        statistic += float(_squared_z(2.0 * stdtr(noise.df[j] * left, -t)))
        squares[j], used[j], slopes = square, 1.0, covariance[j] / covariance[j, j]
        effect, covariance = (
            effect - slopes * effect[j],
            covariance - np.outer(slopes, covariance[j]),
        )
    count = int(used.sum())
    test = (statistic, count, float(chdtrc(count, statistic))) if count else UNTESTED
    return plain if plain[2] > test[2] and count == len(contrasts) else test


def _directions(linear: InfluenceExpansion, influence: Floats) -> Floats:
    """Return uncorrelated combinations that differ as much as can be in the rows they rest on."""
    weights = linear.weights * np.sqrt(np.mean(linear.psi**2, axis=1))[:, None, None]
    gram = np.sum(weights @ weights.transpose(0, 2, 1), axis=0)
    size = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, axes = np.linalg.eigh(gram / np.outer(size, size))
    whiten = (axes[:, values > 1e-13] / np.sqrt(values[values > 1e-13])).T / size
    weights, influence = whiten @ weights, whiten @ influence
    fourth = np.sum(
        (weights * np.sum(weights**2, axis=(0, 1))) @ weights.transpose(0, 2, 1), axis=0
    )
    # Levels of equal size tie. The residuals then decide, so that the factor's coding does not.
    spread = influence @ influence.T
    fourth += 1e-3 * np.trace(fourth) / max(np.trace(spread), 1e-300) * spread
    return np.asarray(np.linalg.eigh(fourth)[1].T @ whiten)
