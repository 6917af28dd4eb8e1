"""Prediction error along a path: by cross-validation, or on a validation set."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ..solver.kernels.records import Bools, Floats, Ints
from ..solver.path import Path
from ..solver.sample import Sample
from .parallel import each
from .scores import held_out_losses, residuals
from .task import Prepared, Task

Result = TypeVar("Result")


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


def _over_folds(
    task: Task, folds: Ints, n_jobs: int | None, work: Callable[[Prepared, Floats], Result]
) -> list[Result]:
    """Call ``work`` with the task prepared without each fold, and that fold's weights."""
    used = np.unique(folds[task.weights > 0])
    return each(_without, ((task, folds == fold, work) for fold in used), n_jobs)


def _without(task: Task, fold: Bools, work: Callable[[Prepared, Floats], Result]) -> Result:
    held_out = task.weights * fold
    return work(Prepared(task, task.sample(task.weights - held_out)), held_out)


def cross_validate(
    task: Task,
    folds: Ints,
    lambdas: Floats,
    grid: Floats,
    n_jobs: int | None,
    tick: Callable[[], object],
) -> Curve:
    """Return the held-out loss, with the standard error of its mean over folds."""

    def score(prepared: Prepared, held_out: Floats) -> tuple[Floats, float, float]:
        task = prepared.task  # the job's own, which a cluster sends to each worker once
        path, sample = prepared.path(lambdas, grid, tick=tick), task.sample(held_out)
        rows = held_out_losses(task, sample, path.coefficients)
        losses = np.array([[loss @ sample.weights for loss in pair] for pair in rows])
        return losses, held_out.sum(), max(prepared.optimality, path.optimality.max())

    scored = _over_folds(task, folds, n_jobs, score)
    losses, weights, optimality = map(np.array, zip(*scored, strict=True))
    value, tame = np.average(losses, axis=0, weights=weights).T
    variance = np.average((losses[..., 1] - tame) ** 2, axis=0, weights=weights)
    return Curve(value, np.sqrt(variance / (len(weights) - 1)), float(optimality.max()))


def out_of_fold(
    task: Task, folds: Ints, lam: float, grid: Floats, n_jobs: int | None
) -> tuple[Floats, float]:
    """Return each row's residual from the fit without its fold, and the worst certificate."""

    def predict(prepared: Prepared, held_out: Floats) -> tuple[Ints, Floats, float]:
        point, sample = prepared.path(np.array([lam]), grid), prepared.task.sample(held_out)
        own = next(residuals(prepared.task, sample, point.coefficients))[0]
        return sample.rows, own, max(prepared.optimality, float(point.optimality[0]))

    rows, errors, worst = zip(*_over_folds(task, folds, n_jobs, predict), strict=True)
    return np.concatenate(errors)[np.argsort(np.concatenate(rows))], max(worst)


def validate(task: Task, sample: Sample, path: Path) -> Curve:
    """Return the loss on held-out rows, with the standard error of its mean over them."""
    values, errors, n, weights = [], [], len(sample), sample.weights
    for full, tame in held_out_losses(task, sample, path.coefficients):
        values.append(full @ weights)
        errors.append(np.linalg.norm(weights * (tame - tame @ weights)) * np.sqrt(n / (n - 1)))
    return Curve(np.array(values), np.array(errors))
