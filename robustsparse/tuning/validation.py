"""Prediction error along a path: by cross-validation, or on a validation set."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..solver.kernels.records import Floats, Ints
from ..solver.path import Path, Walk, stacked
from ..solver.sample import Sample
from .parallel import shares_memory, together
from .scores import held_out_losses
from .steps import Balance
from .stopping import LEAST_SIZE, Stopping
from .task import Prepared, Task

Tick = Callable[[], object]
TALL = 10_000  # rows
_STRIDE = 4
_LOOSER, _LOOSE_TOL = 100, 0.01
_LARGE = 500  # rows, and as many columns
_PAST_BEST = 2  # lambdas


class Curve(NamedTuple):
    """A criterion at each lambda, its standard error, and the worst certificate behind it.

    ``fold_paths`` holds the coefficients that were fitted without each fold.
    """

    value: Floats
    error: Floats
    optimality: float = 0.0
    fold_paths: Sequence[sparse.csr_array] = ()


def random_folds(weights: Floats, count: int, seed: int) -> Ints:
    """Deal the rows that have weight into folds of equal size."""
    folds, used = np.zeros(len(weights), dtype=np.int64), weights > 0
    folds[used] = np.random.default_rng(seed).permutation(np.arange(used.sum()) % count)
    return folds


def held_out_weights(task: Task, folds: Ints) -> Iterator[Floats]:
    """Yield each fold's weights."""
    return (task.weights * (folds == fold) for fold in np.unique(folds[task.weights > 0]))


def _is_tall(task: Task) -> bool:
    return bool(np.count_nonzero(task.weights) >= TALL and task.layout.first[-1] < LEAST_SIZE)


def _fold_tol(task: Task, is_thinned: bool) -> float:
    """A fold only has to rank the lambdas, and a large model's last digits take half its time.

    A concave objective keeps ``tol``, since a rougher fit could lead to another local minimum.
    """
    if is_thinned:
        return max(task.tol, _LOOSE_TOL)
    is_large = min(int(np.count_nonzero(task.weights)), len(task.layout.groups.columns)) >= _LARGE
    if is_large and task.penalty.kind == "lasso" and not len(task.loss.cuts):
        return max(task.tol, min(_LOOSER * task.tol, _LOOSE_TOL))
    return task.tol


def for_folds(task: Task, balance: Floats) -> Task:
    """Return the folds' task. With many rows and few columns they keep all rows' ``balance``."""
    step = task.step(Balance)
    return task.with_step(replace(step, known=balance)) if step and _is_tall(task) else task


class _Scored(NamedTuple):
    """By lambda: `held_out_losses` on average, the certificate and the coefficients."""

    losses: Floats
    optimality: Floats
    coefficients: sparse.csr_array


class _Fold:
    """The path without one fold.

    With many rows and few columns a path bends so little that only every fourth lambda is solved,
    and straight lines join those. Their error is more than that of a looser tolerance.
    """

    def __init__(self, task: Task, held_out: Floats, lambdas: Floats, grid: Floats) -> None:
        self._task, self._held_out, self._lambdas, self._grid = task, held_out, lambdas, grid
        self._walk: Walk | None = None
        is_smooth = task.penalty.kind == "lasso" or task.penalty.steps is not None
        is_fine = len(lambdas) >= 5 * _STRIDE and np.array_equal(lambdas, grid)
        self._is_thinned = _is_tall(task) and is_smooth and is_fine and not len(task.loss.cuts)

    def advance(self, end: list[int], tick: Tick) -> _Scored:
        """``end`` holds the position to go to, and the last; the whole path may lower that."""
        task, lambdas = self._task, self._lambdas[: end[1]]
        route = np.append(lambdas[:-1:_STRIDE], lambdas[-1]) if self._is_thinned else lambdas
        tol = _fold_tol(task, self._is_thinned)
        easier = replace(task, loss=task.fold_loss or task.loss, tol=tol)
        if self._walk is None:
            prepared = Prepared(easier, task.sample(task.weights - self._held_out))
            self._walk, self._optimality = prepared.walk(route, self._grid), prepared.optimality
        path = self._walk.advance(end[0], tick)
        coefficients = path.coefficients
        optimality = np.maximum(path.optimality, self._optimality) * task.allowed / easier.allowed
        if self._is_thinned:
            shares = np.array([np.interp(-lambdas, -route, x) for x in np.eye(len(route))]).T
            coefficients, optimality = sparse.csr_array(shares) @ coefficients, shares @ optimality
            for _ in range(len(lambdas) - len(route)):
                tick()
        sample = task.sample(self._held_out)
        rows = held_out_losses(task, sample, coefficients)
        losses = np.array([[loss @ sample.weights for loss in pair] for pair in rows])
        return _Scored(losses, optimality, coefficients)


def cross_validate(
    task: Task,
    whole: Walk,
    folds: Ints,
    route: tuple[Floats, Floats],
    stopping: Stopping | None,
    n_jobs: int | None,
    tick: Tick,
) -> tuple[Path, Curve, bool]:
    """Return the path of all rows, the held-out loss, and whether ``stopping`` ended the search.

    ``route`` is the lambdas and the grid. The folds keep in step with the ``whole`` path. Other
    processes cannot, so they solve every lambda and the same end is found afterwards. If the folds
    have an easier loss, the whole path comes last, and ends soon after the best lambda.
    """
    held_out = list(held_out_weights(task, folds))
    walks = [_Fold(task, x, *route) for x in held_out]
    weights = np.array([x.sum() for x in held_out])
    step = stopping.every if stopping and shares_memory(n_jobs) else whole.length
    waits = bool(stopping and task.fold_loss)
    end, pieces, looked, stopped = [0, whole.length], [], 0, False

    def first() -> Path | None:
        piece = None if waits else whole.advance(end[0], tick)
        end[1] = whole.length
        return piece

    @cache
    def at_the_end() -> float:
        fold = _Fold(task, held_out[0], route[0][-1:], route[1][:: 2 * _STRIDE])
        return float(fold.advance([1, 1], lambda: None).losses[0, 0])

    while end[0] < end[1] and not stopped:
        end[0] += step
        jobs = [(first,), *((fold.advance, end, tick) for fold in walks)]
        pieces.append(together(jobs, n_jobs, task.X))
        paths, *by_fold = zip(*pieces, strict=True)
        count = min(end) if waits else sum(len(path.lambdas) for path in paths)
        losses = np.array([stacked([x.losses for x in fold])[:count] for fold in by_fold])
        sizes = np.concatenate([np.diff(x.coefficients.indptr) for x in by_fold[0]])
        while stopping and not stopped and looked + stopping.every < min(count + 1, len(route[0])):
            looked += stopping.every
            stopped = stopping.by_held_out(route[0], sizes[looked - 1], losses[:, :looked], weights)
            if stopped and stopping.checks_end:
                stopped = at_the_end() > float(losses[0, looked - 1, 0])
    count = looked if stopped else count
    if waits:
        best = int(np.argmin(weights @ losses[:, :count, 0]))
        paths = (whole.advance(min(best + _PAST_BEST + 1, count) if stopped else count, tick),)
    path = Path.joined(paths)
    kept = slice(min(count, len(path.lambdas)))
    value, winsorized = np.average(losses[:, kept], axis=0, weights=weights).T
    variance = np.average((losses[:, kept, 1] - winsorized) ** 2, axis=0, weights=weights)
    worst = float(np.max([stacked([x.optimality for x in fold])[kept] for fold in by_fold]))
    fold_paths = [stacked([x.coefficients for x in fold])[kept] for fold in by_fold]
    curve = Curve(value, np.sqrt(variance / (len(weights) - 1)), worst, fold_paths)
    return path.part(kept), curve, stopped


def validate(task: Task, sample: Sample, path: Path) -> Curve:
    """Return the loss on held-out rows, with the standard error of its mean over them."""
    values, errors, n, weights = [], [], len(sample), sample.weights
    for full, winsorized in held_out_losses(task, sample, path.coefficients):
        values.append(full @ weights)
        errors.append(
            np.linalg.norm(weights * (winsorized - winsorized @ weights)) * np.sqrt(n / (n - 1))
        )
    return Curve(np.array(values), np.array(errors))
