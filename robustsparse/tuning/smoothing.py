"""The curves of ``s()`` in a fit of any loss.

A pilot additive model estimates each curve's smoothness. The fit then takes each of the pilot's
curves as one column, which it can shrink or leave out, as in the non-negative garrote of Cantoni,
Flemming and Ronchetti (2011). Each fold refits the curves to its own rows.

Inference does not use the fitted curves, only the few smoothest directions of each. Estimates keep
enough directions for the truncation's bias to be negligible, and are then smoothed as the pilot is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..progress import advance_progress
from ..solver.curvature import hall_sheather_bandwidth, normal_density
from ..solver.kernels.losses import ABOVE, BELOW
from ..solver.kernels.records import Floats, Ints
from ..solver.layout import INTERCEPT
from ..solver.losses import expectile
from ..solver.problem import Problem
from ..solver.sample import Sample
from ..solver.spread import effective_sample_size, median, quantile, robust_scale, winsorize
from .additive import Additive
from .curves import AdditivePilot, CurveBasis, Smoothed
from .forward import Correlations, ForwardRule, ForwardSelection
from .smoothness import FEWEST_ESTIMATED, axes_of, smoother
from .task import Task

# A pilot takes every term up to this size. Beyond it, forward selection picks the terms.
_MOST_COLUMNS_PER_ROW = 1 / 3
_MOST_COLUMNS = 300
_CENTRE, _SCALE = 0, 1  # the blocks of coefficients
_HUBER_CUTOFF = 2.0  # robust scales, beyond which a residual is winsorized under a robust loss
_MAX_RESIDUAL_RATIO = 5.0  # the cap on |r| over its fitted mean, lest an outlier bend the spread
_MAX_SPREAD_RATIO = 10.0  # the most that a row's spread may differ from the median spread
_MOST_STEPS = 30  # of Fisher scoring
_SETTLED = 0.02  # the step that ends Fisher scoring, in standard errors of the fit

# A function from standardized residuals to their scores ψ, and the mean slope c of ψ.
Scores = Callable[[Floats], tuple[Floats, float]]


def _expectile_scores(weights: Floats, tau: float = 0.5, is_robust: bool = False) -> Scores:
    """Return the score function of the tau-expectile, with Huber's bound if ``is_robust``."""

    def scores(u: Floats) -> tuple[Floats, float]:
        delta = np.inf
        if is_robust:
            delta = _HUBER_CUTOFF * robust_scale(u, weights) or np.inf
        slope = np.where(u > 0, tau, 1.0 - tau)
        mean_slope = max(weights @ (slope * (np.abs(u) <= delta)), 0.25 * min(tau, 1.0 - tau))
        return slope * np.clip(u, -delta, delta), float(mean_slope)

    return scores


def _quantile_scores(weights: Floats, tau: float) -> Scores:
    """Return the score function of the tau-quantile, smoothed by its density's normal kernel."""

    def scores(u: Floats) -> tuple[Floats, float]:
        scale = robust_scale(u, weights) or float(np.abs(u).max()) or 1.0
        width = hall_sheather_bandwidth(tau, scale, effective_sample_size(weights))
        density = float(weights @ normal_density(u / width)) / width
        return tau - ndtr(-u / width), max(density, 0.1 * min(tau, 1.0 - tau) / scale)

    return scores


def _gamma_scores(u: Floats) -> tuple[Floats, float]:
    """Return a log-link gamma regression's scores and their slope, at u = log(|r| / fitted |r|)."""
    return np.exp(np.minimum(u, np.log(_MAX_RESIDUAL_RATIO))) - 1.0, 1.0


def _fisher_scoring(
    start: AdditivePilot,
    y: Floats,
    scores: Scores,
    weights: Floats,
    spread: Any,
    nuisance: Any = 0.0,
) -> AdditivePilot:
    """Fit a pilot to y by Fisher scoring, updating the smoothness at each step (Gu, 1992).

    The working response is f + ψ/c, and rows are weighted by the inverse square of ``spread``.
    ``nuisance`` is noise in the working response that is known to have no trend, and is subtracted.
    """
    model = start.model.copy()
    fitted = start.fitted
    n = effective_sample_size(weights)
    floor = 1e-20 * float(np.mean((y / spread) ** 2)) + 1e-200  # for a curve through every row
    for step in range(_MOST_STEPS):
        advance_progress("Smoothing")
        psi, slope = scores((y - fitted) / spread)
        change = spread * psi / slope - nuisance
        dispersion = weights @ (change / spread) ** 2 / max(1.0 - model.df / n, 0.1) + floor
        response = fitted + change
        precision = n * weights / spread**2 / dispersion
        update = model.learn(response, precision) - fitted
        step_length = 1.0 if step < _MOST_STEPS // 3 else 0.5  # full steps can cycle
        fitted = fitted + update * step_length
        if step and precision @ update**2 < _SETTLED**2 * model.df:
            break
    return AdditivePilot(model, start.curves, fitted, response, precision)


def curves_first(curves: Sequence[CurveBasis], columns: Ints) -> Ints:
    """Return a model's ``columns`` in the order that `Additive` needs: the ``curves``' first."""
    curve_columns = np.concatenate([columns[:0], *(curve.columns for curve in curves)])
    return np.append(curve_columns, np.setdiff1d(columns, curve_columns))


def additive_model(sample: Sample, curves: Sequence[CurveBasis], columns: Ints) -> Additive:
    """Return the unfitted model of some columns, which are centred if they hold INTERCEPT.

    ``columns`` lists the model's columns, those of the ``curves`` included.
    """
    order = curves_first(curves, columns)
    design = sample.design(order)
    if INTERCEPT in columns:
        design -= (design @ sample.weights * (order != INTERCEPT))[:, None]
    return Additive(design, [axes_of(curve.knots, curve.margins) for curve in curves])


def _constant_pilot(
    sample: Sample, curves: list[CurveBasis], columns: Ints, level: float
) -> AdditivePilot:
    """Return an unfitted pilot of the `additive_model`, whose fitted values all equal ``level``."""
    constant = np.full(len(sample), level)
    model = additive_model(sample, curves, columns)
    return AdditivePilot(model, curves, constant, constant, constant)


def _smoothest_directions(sample: Sample, curve: CurveBasis) -> Floats:
    """Return a curve's few smoothest directions, which do not depend on the response."""
    rows = sample.columns(curve.columns)
    gram = np.atleast_2d(np.cov(rows, aweights=sample.weights, bias=True))
    axes = axes_of(curve.knots, curve.margins)
    null_smoother = smoother(axes, gram, np.zeros(len(gram)), gram.diagonal())
    return null_smoother.directions[:FEWEST_ESTIMATED]


def additive_fit(
    sample: Sample, curves: list[CurveBasis], columns: Ints, y: Floats
) -> AdditivePilot:
    """Return the least-squares fit of y to some ``columns``, with their ``curves`` smoothed."""
    start = _constant_pilot(sample, curves, columns, float(sample.weights @ y))
    return _fisher_scoring(start, y, _expectile_scores(sample.weights), sample.weights, 1.0)


class Smoothing:
    """The pilot fits that all taus share: the curves of the centre, and the spread about them.

    Rows are weighted by the inverse of that spread, since otherwise the noisiest rows would decide
    how smooth a curve is.
    """

    def __init__(self, task: Task, curves: Sequence[CurveBasis], is_robust: bool) -> None:
        sample = task.sample()
        weights = sample.weights
        self._task = task
        self._curves = curves
        self._is_robust = is_robust
        self._sample = sample
        self._smoothest = {
            curve.columns[0]: _smoothest_directions(sample, curve) for curve in curves
        }
        self._y = sample.y - median(sample.y, weights)
        if INTERCEPT not in task.layout.group[task.layout.block == _CENTRE]:
            self._y = sample.y

        # Fit the centre, then the spread about it, and then the centre weighted by that spread.
        scores = _expectile_scores(weights, 0.5, is_robust)
        self._row_spread = np.ones(len(sample))
        self._centre = _fisher_scoring(
            self._start_of_block(_CENTRE, self._y), self._y, scores, weights, 1.0
        )
        self._scale_pilot = None
        has_scale_terms = np.any(task.layout.group[task.layout.block == _SCALE] != INTERCEPT)
        if has_scale_terms:
            self._scale_pilot = self._start_of_block(_SCALE, np.abs(self._residuals))
        if self._residuals.any():
            self._row_spread = self._fitted_spread()
            self._centre = _fisher_scoring(self._centre, self._y, scores, weights, self._row_spread)
        self._directions_for_estimates = self._centre.directions()
        if (
            self._scale_pilot is None
        ):  # a tail bends where the centre does, and where the spread does
            start = self._centre._replace(fitted=0.0 * self._y)
            size_pilot = _fisher_scoring(
                start, np.abs(self._residuals), scores, weights, self._row_spread
            )
            self._directions_for_estimates = self._centre.directions(size_pilot)

    @property
    def _residuals(self) -> Floats:
        """The response less the fitted centre."""
        return np.asarray(self._y - self._centre.fitted)

    def _start_of_block(self, block: int, y: Floats) -> AdditivePilot:
        """Return a block's unfitted pilot: all its terms, or those forward selected for y."""
        task, sample = self._task, self._sample
        layout = Smoothed(self._curves, self._smoothest, [], [{}, {}]).for_estimates(task.layout)
        problem = Problem(sample, layout, expectile(0.5), True)
        model = (layout.block == block) & np.isfinite(task.factors)
        max_columns = min(_MOST_COLUMNS_PER_ROW * len(y), _MOST_COLUMNS)
        if problem.widest_block(model) > max_columns:
            y = winsorize(y, sample.weights, 0.0) * np.sqrt(sample.weights)
            y = y[None] / (np.linalg.norm(y) or 1.0)
            forced = layout.group[model & (task.factors == 0)]
            candidates = layout.group[model & (task.factors > 0)]
            search = ForwardSelection(
                problem.basis, y, forced, candidates, ForwardRule(1.0, max_columns)
            )
            search.finish(Correlations(problem.basis))
            model &= (task.factors == 0) | np.isin(layout.group, search.chosen)
        columns = layout.columns_of(model)
        curves = [curve for curve in self._curves if curve.columns[0] in columns]
        return _constant_pilot(sample, curves, columns, 0.0)

    def _fitted_spread(self) -> Floats:
        """Return a smooth gamma regression's fit of |r|, divided by its median."""
        abs_residuals = np.abs(self._residuals)
        weights = self._sample.weights
        all_curves = [
            *self._centre.curves,
            *(self._scale_pilot.curves if self._scale_pilot else ()),
        ]
        curves = list({curve.columns[0]: curve for curve in all_curves}.values())
        logs = np.log(
            np.maximum(
                abs_residuals / (median(abs_residuals, weights) or weights @ abs_residuals), 1e-9
            )
        )
        columns = np.concatenate([[INTERCEPT], *(curve.parametric_columns for curve in curves)])
        pilot = _fisher_scoring(
            _constant_pilot(self._sample, curves, columns, 0.0), logs, _gamma_scores, weights, 1.0
        )
        logs = pilot.fitted - median(pilot.fitted, weights)
        return np.asarray(np.exp(logs.clip(-np.log(_MAX_SPREAD_RATIO), np.log(_MAX_SPREAD_RATIO))))

    def of(self, task: Task) -> Task:
        """Return the task, at any tau, with its curves fitted under its own loss."""
        loss = task.loss
        weights = self._sample.weights
        spread = self._row_spread
        residuals = self._residuals
        below, above = loss.components[-1, [BELOW, ABOVE]]
        tau = above / (below + above)
        pilots = [self._centre]
        estimated = [self._directions_for_estimates]
        scores = _expectile_scores(weights, tau, self._is_robust)
        if self._scale_pilot is not None:
            # Most of a tail's noise is the centre's, which has been taken out already.
            psi, slope = _expectile_scores(weights, 0.5, self._is_robust)(residuals / spread)
            start = self._scale_pilot._replace(
                fitted=spread * quantile(residuals / spread, weights, tau)
            )
            pilots.append(
                _fisher_scoring(start, residuals, scores, weights, spread, spread * psi / slope)
            )
            estimated.append(pilots[1].directions())
        elif len(loss.components) == 1 and (loss.is_kinked or tau != 0.5):
            scores = _quantile_scores(weights, tau) if loss.is_kinked else scores
            fitted = self._centre.fitted + spread * quantile(residuals / spread, weights, tau)
            pilots = [
                _fisher_scoring(
                    self._centre._replace(fitted=fitted), self._y, scores, weights, spread
                )
            ]
        smoothed = Smoothed(
            self._curves, self._smoothest, pilots, estimated, self._sample.padded_weights
        )
        return replace(task, layout=smoothed.for_fit(task.layout), smoothed=smoothed)
