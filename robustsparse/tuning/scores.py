"""The loss of a path's solutions, row by row."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..solver.kernels.records import Floats
from ..solver.problem import linear_predictors
from ..solver.sample import Sample
from .task import Task

_AT_ONCE = 1 << 19  # rows times lambdas


def row_losses(task: Task, sample: Sample, coefficients: sparse.csr_array) -> Iterator[Floats]:
    """Yield for each solution the unweighted loss, psi and curvature, by channel and row."""
    blocks, n = len(task.loss.loadings), len(sample)
    step = max(_AT_ONCE // n, 1)
    for start in range(0, coefficients.shape[0], step):
        fits = linear_predictors(sample, task.layout, blocks, coefficients[start : start + step])
        side_by_side = fits.transpose(1, 0, 2).reshape(blocks, -1)
        rows = task.loss.rows(np.tile(sample.y, len(fits)), side_by_side)
        yield from np.moveaxis(rows.reshape(3, -1, len(fits), n), 2, 0)
