"""Whether the errors' spread depends on a term: a permutation test of the two tails' contrast."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..errors import DataError
from ..solver.column_cache import ColumnCache
from ..solver.curvature import on_kink
from ..solver.kernels.records import Floats, Ints
from ..solver.layout import INTERCEPT
from ..solver.losses import Loss, two_tailed
from ..solver.mixture import intercept
from ..solver.problem import Problem
from ..solver.spread import robust_scale, tied_share
from ..tuning.forward import beyond, shares
from ..tuning.task import Task
from .base import Refitter, is_ample

ALPHA = 0.05  # at which a term is taken into account in the tests of the others
_AT_ONCE = 1 << 21  # resamples times groups, or times rows
_LEAST_ROWS = 20
_BOUND = 1.2  # robust scales


class Outcome(NamedTuple):
    """The scale's groups in order of evidence, their tests, and the mean fit's certificate."""

    penalty_groups: Ints
    statistic: Floats
    df: Ints
    pvalue: Floats
    optimality: float


def contrast(loss: Loss, errors: Floats, weights: Floats) -> Floats:
    """Return each row's influence on the distance between the two expectiles.

    Each psi is divided by its mean curvature. A small error in the mean then moves both alike and
    cancels, also when the errors are skewed. It is bounded, as Huber's is: else a heavy tail
    would dominate the permutations, and take the test's power.
    """
    tails, bound = [], _BOUND * robust_scale(errors, weights, tied_share(errors, weights))
    for component in two_tailed(loss.with_delta(min(loss.reach, bound or np.inf)), -1.0).components[
        1:
    ]:
        part = Loss(component[None])
        _, psi, curvature = part.rows(errors[None] - intercept(part, errors, weights))[:, 0]
        tails.append(psi / (curvature @ weights or 1.0))
    return np.asarray(tails[0] - tails[1])


def _mean_errors(task: Task) -> tuple[Floats, float]:
    """Return the residuals of the mean, enlarged to undo their leverage."""
    mean = task.of_mean(Loss(task.loss.components[:1]))
    refitter = Refitter(mean)
    everything = np.ones(len(mean.factors), dtype=bool)
    fit = refitter.fit(everything) if is_ample(mean) else refitter.sparse_fit()
    columns = refitter.cache.weighted(np.flatnonzero(fit.penalty_groups))
    span = beyond(columns[:0], columns)
    left, errors = 1.0 - np.sum(span**2, axis=0), fit.residuals[0]
    if len(errors) - len(span) < _LEAST_ROWS or len(span) > len(errors) / 2:
        raise DataError(
            f"The mean takes {len(span):,} coefficients from {len(errors):,} rows. A test of the "
            f"spread needs at least half of the rows, and {_LEAST_ROWS}, to be left."
        )
    if on_kink(errors, refitter.size).all():
        raise DataError("The mean fits the response exactly, so there is no spread to test.")
    # A row with a coefficient of its own has no residual, and so says nothing.
    return np.where(
        left > 1e-6, errors / np.sqrt(np.maximum(left, 1e-6)), np.nan
    ), refitter.optimality


class Shuffler:
    """Draws permutations of the rows that exchange whole clusters of equal size."""

    def __init__(self, clusters: Ints, seed: int) -> None:
        self._seed, self._n = seed, len(clusters)
        sizes, order = np.bincount(clusters), np.argsort(clusters, kind="stable")
        self._strata = [
            order[sizes[clusters[order]] == size].reshape(-1, size)
            for size in np.unique(sizes[sizes > 0])
        ]
        movable = [rows for rows in self._strata if len(rows) > 1]
        count = sum(len(rows) - 1 for rows in movable)
        if count < 10 or 2 * sum(rows.size for rows in movable) < self._n:
            raise DataError(
                "scale_test() exchanges clusters of equal size, and too few have the same size."
            )

    def batches(self, total: int, size: int) -> Iterator[Ints]:
        """Yield the same ``total`` permutations at every call, ``size`` at a time."""
        rng = np.random.default_rng(self._seed)
        for start in range(0, total, size):
            out = np.empty((min(size, total - start), self._n), dtype=np.int64)
            for rows in self._strata:
                order = rng.permuted(np.tile(np.arange(len(rows)), (len(out), 1)), axis=1)
                out[:, rows] = rows[order]
            yield out


def permutation_test(task: Task, clusters: Ints | None, resamples: int, seed: int) -> Outcome:
    """Compare each term with the strongest of a permuted sample (Westfall and Young, 1993).

    A term that is significant is then regressed out and the rest are tested again, so that its
    neighbours are not found merely for being correlated with it.
    """
    errors, optimality = _mean_errors(task)
    row_weights = task.weights.copy()
    row_weights[task.sample().rows[np.isnan(errors)]] = 0.0
    sample = replace(task, weights=row_weights).sample()
    problem, layout = Problem(sample, task.layout, task.loss, True), task.layout
    cache, root = ColumnCache(problem), np.sqrt(sample.weights)
    shuffler = Shuffler(np.arange(len(root)) if clusters is None else clusters[sample.rows], seed)
    response = contrast(task.loss, errors[~np.isnan(errors)], sample.weights)
    penalty_groups = np.flatnonzero((layout.block == 1) & (layout.group != INTERCEPT))
    df, statistic, pvalue = (
        np.diff(problem.first)[penalty_groups],
        *np.full((2, len(penalty_groups)), np.nan),
    )
    span, order, floor = root[None], list[int](), 0.0
    size = max(_AT_ONCE // max(len(root), len(layout.group)), 1)

    def statistics(rows: Floats, testable: Ints, left: Floats) -> Floats:
        rows = rows * root
        rows -= rows @ span.T @ span
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        spare = 1.0 / np.sum(sample.weights**2) - len(span)
        return np.asarray(
            shares(problem.basis, rows)[:, layout.group[penalty_groups[testable]]] * (spare / left)
        )

    def least(values: Floats, testable: Ints) -> Floats:
        """Return each row's least chi-squared p-value: one scale for terms of any size."""
        by_df = [
            chdtrc(k, values[:, df[testable] == k].max(axis=1)) for k in np.unique(df[testable])
        ]
        return np.asarray(np.min(by_df, axis=0))

    while True:
        left = 1.0 - shares(problem.basis, span).sum(axis=0)[
            layout.group[penalty_groups]
        ] / np.maximum(df, 1)
        testable = np.setdiff1d(np.flatnonzero((df > 0) & (left > 1e-9)), order)
        rest = np.setdiff1d(np.arange(len(penalty_groups)), order)
        statistic[rest] = pvalue[rest] = np.nan
        if not len(testable):
            break
        response = response - (response * root) @ span.T @ span / root
        statistic[testable] = statistics(response[None], testable, left[testable])[0]
        draws = shuffler.batches(resamples, size)
        null = np.concatenate(
            [least(statistics(response[k], testable, left[testable]), testable) for k in draws]
        )
        raw = chdtrc(df[testable], statistic[testable])
        beaten = np.searchsorted(np.sort(null), raw * (1.0 + 1e-9), side="right")
        pvalue[testable] = np.maximum((1 + beaten) / (1 + resamples), floor)
        best = testable[np.lexsort((-statistic[testable], raw))[0]]
        if pvalue[best] > ALPHA or len(span) + df[best] > len(root) / 4:
            break
        order, floor = [*order, int(best)], pvalue[best]
        span = np.vstack([span, beyond(span, cache.weighted(penalty_groups[[best]]))])
    raw = chdtrc(df[rest], statistic[rest])
    order += rest[np.lexsort((-statistic[rest], raw))].tolist()
    return Outcome(penalty_groups[order], statistic[order], df[order], pvalue[order], optimality)
