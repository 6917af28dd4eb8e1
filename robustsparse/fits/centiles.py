"""Calibrating a fit's centiles on the rows that its folds held out."""

from __future__ import annotations

import numpy as np

from ..inference.centiles import LEAST_ROWS, Centiles, learn
from ..inference.core.sampling import Sampling
from ..record.record import Estimates
from ..record.spec import MEAN, SCALE
from ..solver.path import Path
from ..solver.problem import linear_predictors
from ..solver.spread import effective_sample_size
from ..solver.threads import single_threaded_blas
from ..tuning.out_of_fold import out_of_fold
from ..tuning.search import Fit
from ..tuning.validation import random_folds
from .diagnosis import warn_resamples

REFITTED = (
    "A refit has seen all rows in choosing its terms, so its residuals are too small for "
    "centiles. Use the fit that it came from."
)
_FOLDS = 10


def calibrated(fit: Fit, point: Path, estimates: Estimates, seed: int) -> Centiles | str:
    """Return the centiles of a fit at one lambda, or why it has none."""
    task, spec, folds = fit.task, estimates.spec, fit.search.folds
    spec.checked()
    sample = task.sample()
    if effective_sample_size(sample.weights) < LEAST_ROWS - 1e-6:
        return f"Centiles need at least {LEAST_ROWS} rows, or their equal in weight."
    if folds is None:
        units = np.arange(len(task.y)) if spec.clusters is None else spec.clusters
        folds = random_folds(np.bincount(units, task.weights).astype(float), _FOLDS, seed)[units]
    with single_threaded_blas():
        fits, worst = out_of_fold(fit, folds, estimates.lam)
        whole = linear_predictors(sample, task.layout, len(fits), point.coefficients)[0]
    warn_resamples(worst, task)
    # The reported intercept need not be the solver's.
    centre = fits[MEAN] + sample.weights @ (estimates.blocks[MEAN, sample.rows] - whole[MEAN])
    scale = fits[SCALE] if spec.is_coupled else np.zeros(len(centre))
    sampling = Sampling("cluster", spec.clusters).of_rows(sample.rows)
    return learn(sample.y - centre, centre, scale, sample.weights, sampling)
