"""Whether the errors' spread depends on a term: a permutation test of scores for the spread."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from ...errors import DataError
from ...solver.kernels.records import Floats, Ints
from ...solver.layout import INTERCEPT, starts
from ...solver.losses import expectile
from ...tuning.forward import residual_basis, squared_correlations
from ..core.calibration import term_tests
from ..core.refit import Refitter
from .leads import signals
from .residuals import residuals_of
from .support import mean_of

ALPHA = 0.05  # at which a term is taken into account in the tests of the others
_AT_ONCE = 1 << 21  # resamples times groups, or times rows
_MOST_CALIBRATED = 50  # of the terms, in clustered data
_LEAST_CLUSTERS = 4


class Outcome(NamedTuple):
    """The scale's groups in order of evidence, counted within their block, and their tests."""

    groups: Ints
    statistic: Floats
    df: Ints
    pvalue: Floats


def permutation_test(coupled: Refitter, resamples: int, seed: int) -> Outcome:
    """Compare each term with the strongest of a permuted sample (Westfall and Young, 1993).

    A term that is significant is then regressed out and the rest are tested again, so that its
    neighbours are not found merely for being correlated with it.

    Clustered rows cannot be exchanged. There each term has a calibrated cluster-robust p-value,
    and permuted normal scores only show how small the least of so many would be by chance.
    """
    mean = mean_of(coupled)
    factors = mean.task.factors
    fit = (
        mean.fit(factors >= 0)
        if mean.question.can_fit_full_model
        else signals(mean, factors == 0).fit
    )
    coupled, _, response = residuals_of(coupled, mean, fit)
    weights, clusters = coupled.problem.sample.weights, coupled.sampling.clusters
    if clusters is not None and clusters.max() + 1 < _LEAST_CLUSTERS:
        raise DataError(f"scale_test() needs at least {_LEAST_CLUSTERS} clusters.")
    scale = coupled.of_block(1, expectile(0.5), response)
    if clusters is not None:
        response = ndtri((np.arange(len(weights)) + 0.5) / len(weights))
    group, root = scale.task.layout.group, np.sqrt(weights)
    candidates = np.flatnonzero(group != INTERCEPT)
    df = np.diff(scale.problem.first)[candidates]
    statistic, pvalue, raw = np.full((3, len(df)), np.nan)
    span, order, floor = root[None], list[int](), 0.0
    while True:
        left = 1.0 - squared_correlations(scale.problem.basis, span).sum(axis=0)[
            group[candidates]
        ] / np.maximum(df, 1)
        rest = np.setdiff1d(np.arange(len(df)), order)
        open_ = rest[(df[rest] > 0) & (left[rest] > 1e-9)]
        statistic[rest] = pvalue[rest] = raw[rest] = np.nan
        if not len(open_):
            break
        null = _Null(scale, span, candidates[open_], left[open_])
        statistic[open_] = null.statistics(null.without_model(scale.problem.response)[None])[0]
        raw[open_] = chdtrc(df[open_], statistic[open_])
        if clusters is not None:
            statistic[open_], raw[open_] = _clustered(
                scale, candidates[order], candidates[open_], raw[open_]
            )
        least = np.sort(null.least_pvalues(response, resamples, seed))
        beaten = np.searchsorted(least, raw[open_] * (1.0 + 1e-9), side="right")
        pvalue[open_] = np.maximum((1 + beaten) / (1 + resamples), floor)
        best = open_[np.lexsort((-statistic[open_], raw[open_]))[0]]
        if pvalue[best] > ALPHA or len(span) + df[best] > len(root) / 4:
            break
        order, floor = [*order, int(best)], pvalue[best]
        span = np.vstack([span, residual_basis(span, scale.cache.weighted(candidates[[best]]))])
    order += rest[np.lexsort((-statistic[rest], raw[rest]))].tolist()
    return Outcome(candidates[order], statistic[order], df[order], pvalue[order])


def _clustered(scale: Refitter, given: Ints, groups: Ints, naive: Floats) -> Floats:
    """Return the statistics and p-values of the groups, each beside those ``given``."""
    every = np.arange(len(scale.task.factors))
    model = np.isin(every, given) | (scale.task.layout.group == INTERCEPT)
    found = np.array([np.zeros(len(groups)), np.ones(len(groups))])
    for k in np.argsort(naive)[:_MOST_CALIBRATED]:
        fit = scale.fit(model | (every == groups[k]))
        estimate = scale.estimate(fit, fit.model)
        found[:, k] = term_tests([estimate], [scale.contrasts(estimate, groups[k])])[0][::2]
    return found


class _Null:
    """The statistics of some groups beyond the model ``span``, for shuffled responses."""

    def __init__(self, scale: Refitter, span: Floats, groups: Ints, left: Floats) -> None:
        self._scale, self._span, self._groups = scale, span, groups
        self._root, self._df = (
            np.sqrt(scale.problem.sample.weights),
            np.diff(scale.problem.first)[groups],
        )
        self._factor = (1.0 / np.sum(self._root**4) - len(span)) / left

    def without_model(self, response: Floats) -> Floats:
        """Return what the model leaves."""
        return np.asarray(
            response - (response * self._root) @ self._span.T @ self._span / self._root
        )

    def statistics(self, responses: Floats) -> Floats:
        """Return chi-squared by response and group."""
        rows, problem = self.without_model(responses) * self._root, self._scale.problem
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        return np.asarray(
            squared_correlations(problem.basis, rows)[:, problem.layout.group[self._groups]]
            * self._factor
        )

    def _permuted(self, response: Floats, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        size = max(_AT_ONCE // max(len(response), len(self._scale.task.factors)), 1)
        for start in range(0, count, size):
            rows = np.tile(response, (min(size, count - start), 1))
            yield self.statistics(rng.permuted(rows, axis=1, out=rows))

    def _rotated(self, response: Floats, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        """Seat the rows in a ring at random, and turn the responses. One FFT gives every turn."""
        from scipy.fft import irfft, next_fast_len, rfft

        n, span = len(response), self._span
        ring, turns = rng.permutation(n), 1 + rng.choice(n - 1, count, replace=False)
        length, response = next_fast_len(2 * n, real=True), response[ring]

        def products(rows: Floats, values: Floats) -> Floats:
            other = rfft(np.tile(values, 2), length)
            return np.array(
                [irfft(rfft(x[ring], length).conj() * other, length)[turns] for x in rows]
            )

        squares = products(self._root[None] ** 2, response**2)[0]
        squares -= np.sum(products(span * self._root, response) ** 2, axis=0)
        columns = self._scale.cache.weighted(self._groups)
        explained = products((columns - columns @ span.T @ span) * self._root, response) ** 2
        yield np.add.reduceat(explained, starts(self._df)[:-1]).T / squares[:, None] * self._factor

    def least_pvalues(self, response: Floats, count: int, seed: int) -> Floats:
        """Return each resample's least chi-squared p-value: one scale for terms of any size."""
        is_tall = len(response) > 2 * count and 10 * self._df.sum() < count
        batches = (self._rotated if is_tall else self._permuted)(
            self.without_model(response), count, np.random.default_rng(seed)
        )
        sizes = np.unique(self._df)
        return np.concatenate(
            [
                np.min([chdtrc(k, x[:, self._df == k].max(axis=1)) for k in sizes], axis=0)
                for x in batches
            ]
        )
