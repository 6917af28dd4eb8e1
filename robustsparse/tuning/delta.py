"""Where a robust loss turns linear: set from a robust scale, or tuned together with lambda."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..solver.losses import robust
from ..solver.spread import median, quantile, winsorize
from .criterion import Criterion
from .pilot import Pilot, robust_pilot
from .progress import Progress
from .search import CRITERIA, Fit, Search, Tune, best_of
from .task import Task

AUTOMATIC = 1.5  # robust scales
_SMALLEST = 0.25  # robust scales
_MOST_DELTAS = 8
_JUMP = 3.0  # a ratio of neighbouring quantiles that parts the errors from gross outliers


def set_delta(then: Tune, task: Task, search: Search, progress: Progress) -> Fit:
    """Put delta at a fixed number of robust scales, and ``then`` fit."""
    pilot = robust_pilot(task, search, progress)
    task = replace(task, loss=task.loss.with_delta(AUTOMATIC * pilot.scale))
    return pilot.counted_in(then(task, search, progress))


def tune_delta(task: Task, search: Search, progress: Progress) -> Fit:
    """Choose delta and lambda together.

    Losses at different deltas cannot be compared, and squared error would let a few rows decide.
    So one Huber loss judges them all. Its own delta grows with n, which makes the mean its target.
    """
    pilot = robust_pilot(task, search, progress)
    n = max(int(np.sum(task.weights > 0)), 3)
    judge = 0.5 * _tail_scale(pilot) * np.sqrt(n / np.log(n))
    # Beyond the largest residual every delta gives least squares.
    largest = max(min(4.0 * judge, 2.0 * np.abs(pilot.residuals).max()), pilot.scale)
    count = min(int(np.log2(largest / pilot.scale / _SMALLEST) + 1.01), _MOST_DELTAS)
    deltas = np.geomspace(largest, _SMALLEST * pilot.scale, count)
    score = robust("huber", judge)
    # A smaller delta brings bias, so it must gain as much as a useless coefficient would.
    winsorized = winsorize(pilot.residuals, pilot.weights, 0.0)
    margin = (
        1.0 if search.select in CRITERIA else score.rows(winsorized[None])[0, 0] @ pilot.weights / n
    )
    task = replace(task, criterion=Criterion(score))
    tasks = [replace(task, loss=task.loss.with_delta(delta)) for delta in deltas]
    return pilot.counted_in(best_of(tasks, search, progress, "cv", float(margin)))


def _tail_scale(pilot: Pilot) -> float:
    """Return a normal's standard deviation that matches the errors as far as their 90% point.

    Much of the mean of a skewed error lies far beyond its median distance.
    """
    taus = np.linspace(0.5, 0.9, 9)
    distance = np.abs(pilot.residuals - median(pilot.residuals, pilot.weights))
    sizes = np.maximum(quantile(distance, pilot.weights, taus), ndtri(0.75) * pilot.scale)
    last = np.argmax(np.append(sizes[1:] > _JUMP * sizes[:-1], True))
    return max(pilot.scale, float(sizes[last] / ndtri(0.5 + taus[last] / 2)))
