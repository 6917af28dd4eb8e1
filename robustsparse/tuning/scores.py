"""The residuals of a path's solutions, and their loss on held-out rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..solver.kernels.records import Floats
from ..solver.problem import linear_predictors
from ..solver.sample import Sample
from ..solver.spread import WILD
from .task import Task

_AT_ONCE = 1 << 16  # rows times lambdas


def residuals(task: Task, sample: Sample, coefficients: sparse.csr_array) -> Iterator[Floats]:
    """Yield each solution's residuals, by channel and row."""
    blocks, n = len(task.loss.loadings), len(sample)
    step = max(_AT_ONCE // n, 20)
    for start in range(0, coefficients.shape[0], step):
        for fits in linear_predictors(
            sample, task.layout, blocks, coefficients[start : start + step]
        ):
            yield task.loss.residuals(sample.y, fits)


def held_out_losses(
    task: Task, sample: Sample, coefficients: sparse.csr_array
) -> Iterator[tuple[Floats, Floats]]:
    """Yield each solution's loss by row: in full, and with zero for the wild rows.

    Under a robust loss a wild row adds the same at every lambda, and so must not count in the
    criterion's standard error.
    """
    score, bound = task.score or task.loss, np.inf
    if score.reach < np.inf:
        bound = max(score.reach, WILD * task.response_scale())
    for own in residuals(task, sample, coefficients):
        full = score.rows(own)[0].sum(axis=0)
        yield full, full if bound == np.inf else full * (np.abs(own[0]) <= bound)
