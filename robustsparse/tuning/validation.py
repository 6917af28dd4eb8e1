"""Prediction error along a path: by cross-validation, or on a validation set."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..solver.kernels.records import Floats, Ints
from ..solver.path import Path
from ..solver.sample import Sample
from .parallel import each
from .scores import held_out_losses, residuals
from .task import Prepared, Task

Tick = Callable[[], object]


class Curve(NamedTuple):
    """A criterion at each lambda, its standard error, and the worst certificate behind it."""

    value: Floats
    error: Floats
    optimality: float = 0.0


def random_folds(weights: Floats, count: int, seed: int) -> Ints:
    """Deal the rows that have weight into folds of equal size."""
    folds, used = np.zeros(len(weights), dtype=np.int64), weights > 0
    folds[used] = np.random.default_rng(seed).permutation(np.arange(used.sum()) % count)
    return folds


def _held_out(task: Task, folds: Ints) -> Iterator[Floats]:
    """Yield each fold's weights."""
    return (task.weights * (folds == fold) for fold in np.unique(folds[task.weights > 0]))


def _score(
    task: Task, held_out: Floats, route: tuple[Floats, Floats], count: list[int], tick: Tick
) -> tuple[Floats, float, Floats]:
    """Return a fold's losses by lambda, its weight, and its certificates."""
    prepared, sample = Prepared(task, task.sample(task.weights - held_out)), task.sample(held_out)
    path = prepared.path(*route, tick=tick, count=count)
    rows = held_out_losses(task, sample, path.coefficients)
    losses = np.array([[loss @ sample.weights for loss in pair] for pair in rows])
    return losses, held_out.sum(), np.maximum(path.optimality, prepared.optimality)


def cross_validate(
    task: Task,
    whole: Callable[[], Path],
    folds: Ints,
    route: tuple[Floats, Floats],
    n_jobs: int | None,
    tick: Tick,
) -> tuple[Path, Curve]:
    """Return the path of all rows, and the held-out loss with its standard error over folds.

    ``route`` is the lambdas and the grid. ``whole`` solves that path, beside the folds if there are
    threads for it, and may end early; the folds then go no further either.
    """
    count = [len(route[0])]

    def first() -> Path:
        path = whole()
        count[0] = len(path.lambdas)
        return path

    jobs = ((_score, task, fold, route, count, tick) for fold in _held_out(task, folds))
    path, *scored = each(chain([(first,)], jobs), n_jobs)
    end, weights = len(path.lambdas), [weight for _, weight, _ in scored]
    losses = np.array([fold[:end] for fold, _, _ in scored])
    value, winsorized = np.average(losses, axis=0, weights=weights).T
    variance = np.average((losses[..., 1] - winsorized) ** 2, axis=0, weights=weights)
    worst = float(np.max([fold[:end] for _, _, fold in scored]))
    return path, Curve(value, np.sqrt(variance / (len(weights) - 1)), worst)


def _predict(task: Task, held_out: Floats, lam: float, grid: Floats) -> tuple[Ints, Floats, float]:
    prepared, sample = Prepared(task, task.sample(task.weights - held_out)), task.sample(held_out)
    point = prepared.path(np.array([lam]), grid)
    errors = next(residuals(task, sample, point.coefficients))[0]
    return sample.rows, errors, max(prepared.optimality, float(point.optimality[0]))


def out_of_fold(
    task: Task, folds: Ints, lam: float, grid: Floats, n_jobs: int | None
) -> tuple[Floats, float]:
    """Return each row's residual from the fit without its fold, and the worst certificate."""
    jobs = ((_predict, task, fold, lam, grid) for fold in _held_out(task, folds))
    rows, errors, worst = zip(*each(jobs, n_jobs), strict=True)
    return np.concatenate(errors)[np.argsort(np.concatenate(rows))], max(worst)


def validate(task: Task, sample: Sample, path: Path) -> Curve:
    """Return the loss on held-out rows, with the standard error of its mean over them."""
    values, errors, n, weights = [], [], len(sample), sample.weights
    for full, winsorized in held_out_losses(task, sample, path.coefficients):
        values.append(full @ weights)
        errors.append(
            np.linalg.norm(weights * (winsorized - winsorized @ weights)) * np.sqrt(n / (n - 1))
        )
    return Curve(np.array(values), np.array(errors))
