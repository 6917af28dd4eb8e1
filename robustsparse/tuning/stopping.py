"""When a search down the default grid has clearly passed its minimum.

A curve can rise and then fall again, as when two correlated columns matter only together. So a
search never stops while its models are small and cheap, which is also when little could be saved.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..solver.kernels.records import Floats
from ..solver.path import Path
from .task import Task

ROUND = 5  # lambdas between looks at the curve
LEAST_SIZE = 50  # coefficients
_COSTLY, _COSTLY_KINKED = 1e7, 3e5  # rows times the square of that
_BEYOND, _BEYOND_CONCAVE = 0.75, 0.5  # lambda over the best one; a concave path is bumpier
_RISE = 0.005  # of the held-out loss
_STANDARD_ERRORS = 2.0
_CRITERION_RISE = 20.0


class Stopping(NamedTuple):
    """The least ``size`` of a model, and the most lambda over the best, at which a search stops."""

    size: float
    beyond: float

    @classmethod
    def of(cls, task: Task) -> Stopping | None:
        """Return the rule for a task, or None if all its models are cheap."""
        n = np.count_nonzero(task.weights)
        size = max(LEAST_SIZE, np.sqrt((_COSTLY_KINKED if task.loss.is_kinked else _COSTLY) / n))
        if size > min(task.layout.first[-1], n):
            return None
        is_convex = task.penalty.kind == "lasso" and not len(task.loss.cuts)
        return cls(size, _BEYOND if is_convex else _BEYOND_CONCAVE)

    def _is_rising(self, path: Path, values: Floats) -> bool:
        """Whether a costly last model lies well beyond the best, and is the worst since."""
        best = int(np.argmin(values))
        return bool(
            np.diff(path.coefficients.indptr)[-1] >= self.size
            and path.lambdas[-1] <= self.beyond * path.lambdas[best]
            and values[-1] >= values[best:].max()
        )

    def by_criterion(self, path: Path, values: Floats) -> bool:
        """Judge an information criterion, which is NaN for a model too large to be judged."""
        values = np.nan_to_num(values, nan=np.inf)
        return self._is_rising(path, values) and values[-1] > values.min() + _CRITERION_RISE

    def by_validation(self, path: Path, values: Floats, errors: Floats) -> bool:
        """Judge the loss on a validation set, which has these standard errors."""
        best = int(np.argmin(values))
        return self._is_rising(path, values) and values[-1] > values[best] + errors[best]

    def by_held_out(self, path: Path, losses: Floats, weights: Floats) -> bool:
        """Judge losses by fold, lambda and whether outlying rows are left out."""
        values, usual = np.average(losses, axis=0, weights=weights).T
        best = int(np.argmin(values))
        error = np.std(losses[:, -1, 0] - losses[:, best, 0], ddof=1) / np.sqrt(len(losses))
        needed = max(_RISE * usual[best], _STANDARD_ERRORS * error)
        return self._is_rising(path, values) and bool(values[-1] - values[best] > needed)
