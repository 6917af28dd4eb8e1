"""What a fit predicts for each row when that row's fold is left out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..solver.kernels.records import Floats, Ints
from ..solver.path import position
from ..solver.problem import linear_predictors
from ..storage.matrix import Matrix
from .parallel import each
from .search import Fit
from .task import Prepared, Task
from .validation import held_out_weights


def _without(
    task: Task, held_out: Floats, lam: float, grid: Floats
) -> tuple[sparse.csr_array, float]:
    prepared = Prepared(task, task.sample(task.weights - held_out))
    point = prepared.path(np.array([lam]), grid)
    return point.coefficients, max(prepared.optimality, float(point.optimality[0]))


def out_of_fold(fit: Fit, folds: Ints, lam: float, X: Matrix | None = None) -> tuple[Floats, float]:
    """Return the fits by block and sample row, and the worst certificate.

    If lambda was tuned on these folds, their paths are known and nothing is solved. The fits are
    of the task's own columns, unless ``X`` has others.
    """
    task, k = fit.task, position(fit.path.lambdas, lam)
    held_out = list(held_out_weights(task, folds))
    if k is not None and fit.curve and fit.curve.fold_paths:
        found = [(path[[k]], fit.curve.optimality) for path in fit.curve.fold_paths]
    else:
        found = each(((_without, task, x, lam, fit.grid) for x in held_out), fit.search.n_jobs)
    fits = np.zeros((len(task.loss.loadings), len(task.y)))
    for sample, (coefficients, _) in zip(
        map(replace(task, X=X or task.X).sample, held_out), found, strict=True
    ):
        fits[:, sample.rows] = linear_predictors(sample, task.layout, len(fits), coefficients)[0]
    return fits[:, task.weights > 0], max(worst for _, worst in found)
