"""Where a robust loss turns linear: set from a robust scale, or tuned together with lambda."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..solver.losses import robust
from .pilot import robust_pilot
from .progress import Progress
from .search import Fit, Search, best_of, run
from .task import Task

AUTOMATIC = 1.5  # robust scales
_SMALLEST = 0.25  # robust scales; each further delta is twice the last
JUDGE = [1.0]


def set_delta(task: Task, search: Search, progress: Progress) -> Fit:
    """Fit with delta at a fixed number of robust scales."""
    pilot = robust_pilot(task, search, progress)
    task = replace(task, loss=task.loss.with_delta(AUTOMATIC * pilot.scale), scale=pilot.scale)
    return pilot.counted_in(run(task, search, progress))


def tune_delta(task: Task, search: Search, progress: Progress) -> Fit:
    """Choose delta and lambda together.

    Losses at different deltas cannot be compared, and squared error would let a few rows decide.
    So one Huber loss judges them all. Its own delta grows with n, which makes the mean its target.
    """
    pilot = robust_pilot(task, search, progress)
    n = max(int(np.sum(task.weights > 0)), 3)
    judge = JUDGE[0] * pilot.scale * np.sqrt(n / np.log(n))
    # Beyond the largest residual every delta gives least squares.
    largest = min(4.0 * judge, 2.0 * np.abs(pilot.residuals).max())
    count = max(int(np.log2(max(largest / pilot.scale / _SMALLEST, 1.0))), 2) + 1
    deltas = pilot.scale * _SMALLEST * 2.0 ** np.arange(count)
    task = replace(task, score=robust("huber", judge), scale=pilot.scale)
    tasks = [replace(task, loss=task.loss.with_delta(delta)) for delta in deltas[::-1]]
    return pilot.counted_in(best_of(tasks, search, progress, "cv"))
