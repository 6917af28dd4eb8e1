"""The residuals of a path's solutions, and their loss on held-out rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..solver.kernels.records import Floats
from ..solver.problem import linear_predictors
from ..solver.sample import Sample
from ..solver.spread import OUTLYING, median
from .task import Task

_AT_ONCE = 1 << 16  # rows times lambdas
_FAR = 1e3  # robust scales of the response


def _fits(task: Task, sample: Sample, coefficients: sparse.csr_array) -> Iterator[Floats]:
    blocks, step = len(task.loss.loadings), max(_AT_ONCE // len(sample), 20)
    for start in range(0, coefficients.shape[0], step):
        yield from linear_predictors(
            sample, task.layout, blocks, coefficients[start : start + step]
        )


def residuals(task: Task, sample: Sample, coefficients: sparse.csr_array) -> Iterator[Floats]:
    """Yield each solution's residuals, by component and row."""
    return (task.loss.residuals(sample.y, fits) for fits in _fits(task, sample, coefficients))


def held_out_losses(
    task: Task, sample: Sample, coefficients: sparse.csr_array
) -> Iterator[tuple[Floats, Floats]]:
    """Yield each solution's loss by row: in full, and with zero for the outlying rows.

    Under a robust loss an outlying row adds nearly the same at every lambda, and so must not count
    in the criterion's standard error. One so far out that it would drown the others in rounding
    error is scored by how far its loss exceeds that of the median response.
    """
    score, bound = task.criterion.score or task.loss, np.inf
    far, centre = np.zeros(len(sample), dtype=bool), 0.0
    if score.max_delta < np.inf:
        whole, scale = task.sample(), task.response_scale()
        bound, centre = max(score.max_delta, OUTLYING * scale), median(whole.y, whole.weights)
        far = (np.abs(sample.y - centre) > max(score.max_delta, _FAR * scale)) & (
            not len(score.cuts)
        )
    for fits in _fits(task, sample, coefficients):
        errors = task.loss.residuals(sample.y, fits)
        full = score.rows(errors)[0].sum(axis=0)
        if far.any():
            change = task.loss.residuals(np.full(1, centre), fits[:, far])
            full[far] = score.rise(sample.y[far] - centre, change)
        yield full, full if bound == np.inf else full * (np.abs(errors[0]) <= bound)
