"""Prediction error along a path: by cross-validation, or on a validation set."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..solver.kernels.records import Floats, Ints
from ..solver.path import Path
from ..solver.sample import Sample
from .scores import row_losses
from .task import Prepared, Task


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


def cross_validate(
    task: Task,
    folds: Ints,
    lambdas: Floats,
    grid: Floats,
    n_jobs: int | None,
    tick: Callable[[], object],
) -> Curve:
    """Return the held-out loss, with the standard error of its mean over folds."""
    from joblib import Parallel, delayed

    def score(fold: int) -> tuple[Floats, float, float]:
        held_out = task.weights * (folds == fold)
        prepared = Prepared(task, task.sample(task.weights - held_out))
        path, sample = prepared.path(lambdas, grid, tick=tick), task.sample(held_out)
        rows = row_losses(task, sample, path.coefficients)
        losses = np.array([loss.sum(axis=0) @ sample.weights for loss, _, _ in rows])
        return losses, held_out.sum(), max(prepared.optimality, path.optimality.max())

    # Threads: the kernels release the GIL, and the folds share X.
    jobs = (delayed(score)(fold) for fold in np.unique(folds[task.weights > 0]))
    scored = Parallel(n_jobs=n_jobs, require="sharedmem")(jobs)
    losses, weights, optimality = map(np.array, zip(*scored, strict=True))
    value = np.average(losses, axis=0, weights=weights)
    variance = np.average((losses - value) ** 2, axis=0, weights=weights) / (len(weights) - 1)
    return Curve(value, np.sqrt(variance), float(optimality.max()))


def validate(task: Task, sample: Sample, path: Path) -> Curve:
    """Return the loss on held-out rows, with the standard error of its mean over them."""
    values, errors, n = [], [], len(sample)
    for loss, _, _ in row_losses(task, sample, path.coefficients):
        by_row = loss.sum(axis=0)
        values.append(by_row @ sample.weights)
        errors.append(np.linalg.norm(sample.weights * (by_row - values[-1])) * np.sqrt(n / (n - 1)))
    return Curve(np.array(values), np.array(errors))
