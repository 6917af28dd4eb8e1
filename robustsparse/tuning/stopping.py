"""When a search down the default grid has clearly passed its minimum.

A curve can rise and then fall again, as when two correlated columns matter only together. So a
search never stops while its models are small and cheap, which is also when little could be saved.
With rows enough for all the columns it may still fall late, so the grid's end is looked at first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..solver.kernels.records import Floats
from ..solver.path_solver import round_length
from .task import Task

LEAST_SIZE = 50  # coefficients
_COSTLY, _COSTLY_KINKED = 1e7, 3e5  # rows times the square of that
_BEYOND, _BEYOND_CONCAVE = 0.8, 0.5  # lambda over the best one; a concave path is bumpier
_RISE = 0.005  # of the held-out loss
_CRITERION_RISE = 20.0


class Stopping(NamedTuple):
    """The least ``size`` of a model, and the most lambda over the best, at which a search stops.

    It looks at the curve after ``every`` so many lambdas, and ``checks_end`` if that may be good.
    """

    every: int
    size: float
    beyond: float
    checks_end: bool

    @classmethod
    def of(cls, task: Task, grid: Floats) -> Stopping | None:
        """Return the rule for a task, or None if all its models are cheap."""
        n = np.count_nonzero(task.weights)
        size = max(LEAST_SIZE, np.sqrt((_COSTLY_KINKED if task.loss.is_kinked else _COSTLY) / n))
        if size > min(task.layout.first[-1], n):
            return None
        checks_end = bool(2 * len(task.layout.groups.columns) < n)
        is_convex = task.penalty.kind == "lasso" and not len(task.loss.cuts)
        return cls(round_length(grid), size, _BEYOND if is_convex else _BEYOND_CONCAVE, checks_end)

    def _is_rising(self, lambdas: Floats, size: int, values: Floats) -> bool:
        """Whether a costly last model lies well beyond the best, and is the worst since."""
        best = int(np.argmin(values))
        is_beyond = lambdas[len(values) - 1] <= self.beyond * lambdas[best]
        return bool(size >= self.size and is_beyond and values[-1] >= values[best:].max())

    def by_criterion(self, lambdas: Floats, size: int, values: Floats) -> bool:
        """Judge an information criterion, which is NaN for a model too large to be judged."""
        values = np.nan_to_num(values, nan=np.inf)
        is_clear = values[-1] > values.min() + _CRITERION_RISE and not self.checks_end
        return self._is_rising(lambdas, size, values) and bool(is_clear)

    def by_validation(self, lambdas: Floats, size: int, values: Floats, errors: Floats) -> bool:
        """Judge the loss on a validation set, which has these standard errors."""
        is_clear = values[-1] > values.min() + errors[np.argmin(values)] and not self.checks_end
        return self._is_rising(lambdas, size, values) and bool(is_clear)

    def by_held_out(self, lambdas: Floats, size: int, losses: Floats, weights: Floats) -> bool:
        """Judge losses by fold, lambda and whether outlying rows are left out."""
        values, usual = np.average(losses, axis=0, weights=weights).T
        best = int(np.argmin(values))
        error = np.std(losses[:, -1, 0] - losses[:, best, 0], ddof=1) / np.sqrt(len(losses))
        is_clear = values[-1] > values[best] + max(_RISE * usual[best], error)
        return self._is_rising(lambdas, size, values) and bool(is_clear)
