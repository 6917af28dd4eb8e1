"""The loss of a path's solutions, row by row."""

from __future__ import annotations

from collections.abc import Iterator

from scipy import sparse

from ..solver.kernels.records import Floats
from ..solver.problem import linear_predictors
from ..solver.sample import Sample
from .task import Task

_AT_ONCE = 1 << 16  # rows times lambdas


def row_losses(task: Task, sample: Sample, coefficients: sparse.csr_array) -> Iterator[Floats]:
    """Yield for each solution the unweighted loss, psi and curvature, by channel and row."""
    blocks, n = len(task.loss.loadings), len(sample)
    step = max(_AT_ONCE // n, 20)
    for start in range(0, coefficients.shape[0], step):
        for fits in linear_predictors(
            sample, task.layout, blocks, coefficients[start : start + step]
        ):
            yield task.loss.rows(task.loss.residuals(sample.y, fits))
