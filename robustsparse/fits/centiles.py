"""Calibrating a fit's centiles on the rows that its folds held out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..design.design import Design
from ..design.recipe import formula_of
from ..design.values import Floats, Ints
from ..inference.centiles import LEAST_ROWS, Centiles, fit_centiles, of_new_group
from ..inference.core.sampling import Sampling
from ..inference.heaps import Heaps, bounds_of, fit_heaps
from ..mixed.effects import effect_columns
from ..mixed.location_scale import new_group
from ..mixed.reml import Reml
from ..mixed.within import finest
from ..record.record import Estimates
from ..record.spec import MEAN, SCALE
from ..solver.path import SolutionPath
from ..solver.problem import linear_predictors
from ..solver.spread import effective_sample_size
from ..solver.threads import single_threaded_blas
from ..tuning.out_of_fold import out_of_fold
from ..tuning.search import Fit
from ..tuning.validation import random_folds
from .diagnosis import warn_resamples
from .relatedness import independent_units

REFITTED = (
    "A refit has seen all rows in choosing its terms, so its residuals are too small for "
    "centiles. Use the fit that it came from."
)
_FOLDS = 10  # for a fit that was tuned without folds


def _folds(fit: Fit, units: Ints | None, seed: int) -> Ints:
    """Return each row's fold: the fit's, or else random folds that keep each unit whole."""
    if fit.search.folds is not None:
        return fit.search.folds
    units = np.arange(len(fit.task.y)) if units is None else units
    return random_folds(np.bincount(units, fit.task.weights).astype(float), _FOLDS, seed)[units]


class OutOfFold(NamedTuple):
    """Predictions for the rows of positive weight, each from a fit without the row's unit.

    Attributes
    ----------
    centre, scale
        The fitted location and scale; the scale is zero unless the fit is coupled. With random
        effects only the centre is out of fold, and the scale is fitted to all rows.
    weights
        The rows' weights, which sum to 1.
    units
        Each row's cluster or independent group; None if each row is its own unit.
    """

    centre: Floats
    scale: Floats
    weights: Floats
    units: Ints | None

    def centiles(self, design: Design, reml: Reml | None) -> Centiles:
        """Return the centiles that the residuals give; ``reml`` is the design's mixed model."""
        grouping = None if reml is None else finest(reml.structure)
        if reml is None or grouping is None:
            return self._of_independent_rows(design)
        columns = [term.columns for term in formula_of(design.recipe).random]
        if design.kinship is not None:
            columns.append(np.full(1, -1))  # a kinship's effect is an intercept
        residuals = (design.y - design.offset)[design.weights > 0] - self.centre
        winsorized = reml.response - self.centre
        with single_threaded_blas():
            model = new_group(reml, columns, winsorized, self.centre, self.scale)
        sds = model.sd(effect_columns(design.X, model.columns), self.centre, self.scale)
        codes = design.levels[grouping].codes
        weights = 1.0 / np.bincount(codes)[codes] / (codes.max() + 1)  # each group counts once
        centiles = of_new_group(
            model, (residuals - model.mean) / sds, (winsorized - model.mean) / sds, weights
        )
        return centiles._replace(heaps=Heaps.only_bounds(bounds_of(design.y)))

    def _of_independent_rows(self, design: Design) -> Centiles:
        """Return the centiles without random effects: a model of any heaps, and one of the rest."""
        y = design.y[design.weights > 0]
        offset = design.offset[design.weights > 0]
        centre = self.centre
        bounds = bounds_of(y)
        rows = np.flatnonzero((bounds.floor < y) & (y < bounds.ceiling))
        if len(rows) == len(y) or len(rows) < LEAST_ROWS:
            heaps = Heaps.only_bounds(bounds)
            rows = np.arange(len(y))
        else:
            heaps = fit_heaps(y, bounds, centre + offset, self.scale, self.weights)
            centre = centre + heaps.predict(centre + offset, self.scale)[0]
        centiles = fit_centiles(
            (y - offset - centre)[rows],
            centre[rows],
            self.scale[rows],
            self.weights[rows] / self.weights[rows].sum(),
            Sampling("cluster", self.units).of_rows(rows),
        )
        return centiles._replace(heaps=heaps)


def in_new_groups(fit: Fit, estimates: Estimates, seed: int) -> OutOfFold | str:
    """Return a mixed model's out-of-fold predictions without random effects, or why it has none."""
    design = estimates.spec.checked_design()
    if len(design.y) < LEAST_ROWS:
        return f"Centiles need at least {LEAST_ROWS} rows."
    units = independent_units(design, least=2)
    with single_threaded_blas():
        (centre,), worst_optimality = out_of_fold(
            fit, _folds(fit, units, seed), estimates.lam, design.X
        )
    warn_resamples(worst_optimality, fit.task)
    return OutOfFold(centre, 0.0 * centre, np.full(len(centre), 1.0 / len(centre)), units)


def out_of_fold_predictions(
    fit: Fit, point: SolutionPath, estimates: Estimates, seed: int
) -> OutOfFold | str:
    """Return a fit's out-of-fold predictions at one lambda, or the reason that it has none."""
    task = fit.task
    spec = estimates.spec
    spec.checked_design()
    sample = task.sample()
    if effective_sample_size(sample.weights) < LEAST_ROWS - 1e-6:
        return f"Centiles need at least {LEAST_ROWS} rows, or their equal in weight."
    with single_threaded_blas():
        predictors, worst_optimality = out_of_fold(
            fit, _folds(fit, spec.clusters, seed), estimates.lam
        )
        in_sample = linear_predictors(sample, task.layout, len(predictors), point.coefficients)[0]
    warn_resamples(worst_optimality, task)
    # The reported intercept need not be the solver's.
    centre = predictors[MEAN] + sample.weights @ (
        estimates.blocks[MEAN, sample.rows] - in_sample[MEAN]
    )
    scale = predictors[SCALE] if spec.is_coupled else np.zeros(len(centre))
    units = Sampling("cluster", spec.clusters).of_rows(sample.rows).clusters
    return OutOfFold(centre, scale, sample.weights, units)
