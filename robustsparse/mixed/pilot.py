"""The pilot mixed model: the terms beside which REML estimates the variances, and the whitening."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..solver.kernels.records import Bools, Floats, Ints
from ..solver.layout import INTERCEPT
from ..solver.losses import expectile
from ..solver.problem import Problem
from ..solver.sample import Sample
from ..solver.spread import median, robust_scale
from ..storage.matrix import chunks
from ..tuning.curves import CurveBasis, line_of
from ..tuning.forward import Correlations, ForwardRule, ForwardSelection
from ..tuning.smoothing import additive_fit
from ..tuning.task import Task
from .covariance import RandomEffectsDesign, RowCovariance
from .reml import LARGEST_RATIO, Reml, absorbed, fit_reml, fixed_span
from .whitening import Whitened, Whitener

_FALSE_ALARMS = 0.02  # the level of forward selection
# The most fixed columns beside which the variances are estimated: for each row, in all, and for
# each level of a grouping within which they are constant. More would leave REML too few df.
_MOST_COLUMNS_PER_ROW = 0.25
MOST_COLUMNS = 1000
_BETWEEN = 0.75
_ROUNDS = 4  # REML fits, with a forward selection between each two
_MOST_ALTERNATIONS = 12  # of the variances with the curves' priors or the winsorized response
_SETTLED = 0.002  # the change in the log variances that ends the alternation
_RUNNERS_UP = 16  # groups that a sketch finds unclear, and that are then judged exactly
# Columns beyond a sketch's directions. Hundreds together could undo its whitening, and would then
# fit the polygenic part in every fold.
_MOST_SKETCHED = 50
_OUTLYING = 4.0  # robust scales at which residuals are winsorized; twice that for a raw response


class MixedPilot(NamedTuple):
    """A pilot mixed model, and the task that it whitens.

    Attributes
    ----------
    reml
        The estimated variances.
    model
        Which penalty groups were fixed terms in that estimate.
    whitener, task
        The whitening transformation, and the task on the whitened rows.
    """

    reml: Reml
    model: Bools
    whitener: Whitener
    task: Task


class MixedModelTerms(NamedTuple):
    """The terms of a mixed model: their ``columns``, with INTERCEPT, and any ``curves`` in them."""

    columns: Ints
    curves: list[CurveBasis]

    @classmethod
    def of(cls, task: Task, model: Bools, curves: Sequence[CurveBasis]) -> MixedModelTerms:
        """Return the terms of the penalty groups that ``model`` marks."""
        columns = task.layout.columns_of(model)
        return cls(columns, [curve for curve in curves if curve.columns[0] in columns])

    @property
    def _unsmoothed(self) -> Ints:
        of_curves = np.concatenate([self.columns[:0], *(curve.columns for curve in self.curves)])
        return self.columns[~np.isin(self.columns, of_curves)]

    @property
    def fixed_count(self) -> int:
        """The number of `fixed` columns."""
        return len(self._unsmoothed) + len(self.curves)

    def fixed(self, sample: Sample) -> Floats:
        """Return the columns that have no prior, as rows. A curve gives its straight line."""
        lines = [line_of(curve) @ sample.columns(curve.columns) for curve in self.curves]
        return np.vstack([sample.design(self._unsmoothed), *lines])


def fit_mixed_pilot(
    task: Task,
    structure: RandomEffectsDesign,
    curves: Sequence[CurveBasis] = (),
    max_ratio: float = LARGEST_RATIO,
) -> MixedPilot:
    """Estimate the variances of a task with one block, and whiten its rows.

    The variances are estimated beside every term, if that leaves enough degrees of freedom.
    Otherwise REML alternates with forward selection of terms on the whitened rows, until none is
    added or for three rounds. ``max_ratio`` bounds each variance over the residual variance.
    """
    usable = np.isfinite(task.factors)
    has_room = _has_room(task, structure, MixedModelTerms.of(task, usable, curves))
    model = usable if has_room else task.factors == 0
    reml: Reml | None = None
    for rounds_left in range(_ROUNDS)[::-1]:
        terms = MixedModelTerms.of(task, model, curves)
        reml = _variances(task, terms, structure, reml, max_ratio)
        whitener = Whitener(reml.covariance)
        structure = reml.structure
        white_task = selection_task = _whitened(task, reml, whitener)
        candidates = usable & ~model
        count = int(candidates.sum())
        if not rounds_left or not count:
            break
        if structure.directions is not None:  # a sketch understates all but its own directions
            candidates = _forward_selected(white_task, model, candidates, count, _RUNNERS_UP)
            rows = np.vstack(
                [
                    _columns(task, model | candidates) * structure.sqrt_weights,
                    reml.marginal_residuals,
                ]
            )
            sharper_covariance = RowCovariance(structure.about(rows, reml.ratios), reml.ratios)
            selection_task = _whitened(task, reml, Whitener(sharper_covariance))
        added = _forward_selected(selection_task, model, candidates, count)
        if not added.any():
            break
        model = model | added
    assert reml is not None
    if structure.directions is not None:
        white_task = replace(white_task, most_columns=len(terms.columns) + _MOST_SKETCHED)
    return MixedPilot(reml, model, whitener, white_task)


def with_random_columns(
    pilot: MixedPilot, task: Task, curves: Sequence[CurveBasis], columns: Floats
) -> MixedPilot:
    """Return the pilot whose variances are estimated beside further ``columns``, given as rows.

    Their coefficients are independent random effects with the residual variance.
    """
    terms = MixedModelTerms.of(task, pilot.model, curves)
    reml = _variances(task, terms, pilot.reml.structure, pilot.reml, LARGEST_RATIO, columns)
    whitener = Whitener(reml.covariance)
    white_task = replace(_whitened(task, reml, whitener), most_columns=pilot.task.most_columns)
    return MixedPilot(reml, pilot.model, whitener, white_task)


def _variances(
    task: Task,
    terms: MixedModelTerms,
    structure: RandomEffectsDesign,
    last: Reml | None,
    max_ratio: float,
    random_columns: Floats | None = None,
) -> Reml:
    """Return the REML fit beside some terms, starting from the ``last`` estimate.

    A curve is its straight line plus random effects. The curves' priors and the other variances are
    estimated in turn, each given the other, until both have settled or for twelve turns. The
    response is winsorized at each turn, if the loss is robust.
    """
    fixed = terms.fixed(task.sample())
    start = last.ratios if last else None
    y = _winsorized_response(task, last)
    reml = fit_reml(structure, fixed, y, start, max_ratio, random_columns)
    for _ in range(_MOST_ALTERNATIONS if terms.curves or task.loss.is_robust else 0):
        last = reml
        effects = _curve_effects(task, terms, reml)
        if random_columns is not None:
            effects = random_columns if effects is None else np.vstack([effects, random_columns])
        reml = fit_reml(
            reml.structure, fixed, _winsorized_response(task, reml), reml.ratios, max_ratio, effects
        )
        changes = reml.variance / last.variance, reml.total / last.total
        if np.abs(np.log(changes)).max() < _SETTLED:
            break
    return reml


def _curve_effects(task: Task, terms: MixedModelTerms, reml: Reml) -> Floats | None:
    """Return the curves' prior, as columns with independent effects of the residual variance."""
    if not terms.curves:
        return None
    whitener = Whitener(reml.covariance)
    y = whitener(reml.response[None])[0]
    white_sample = Sample(Whitened(task.X, whitener), y, np.ones(len(y)))
    smoothers = additive_fit(white_sample, terms.curves, terms.columns, y).model.smoothers
    sample = task.sample()
    pairs = zip(terms.curves, smoothers, strict=True)
    effects = [smoother.prior().T @ sample.columns(curve.columns) for curve, smoother in pairs]
    return np.asarray(np.vstack(effects) / np.sqrt(reml.variance))


def _columns(task: Task, model: Bools) -> Floats:
    """Return the columns of the penalty groups that ``model`` marks, as rows."""
    return task.sample().design(task.layout.columns_of(model))


def _whitened(task: Task, reml: Reml, whitener: Whitener) -> Task:
    """Return the task on whitened rows.

    The winsorized response is whitened, and the clipped part is then added back. So an outlier does
    not spread to the rows that are related to it.
    """
    y = whitener(reml.response[None])[0] + (task.y - reml.response)
    return replace(task, X=whitener.matrix(task.X), y=y, weights=np.ones(len(y)))


def _has_room(task: Task, structure: RandomEffectsDesign, terms: MixedModelTerms) -> bool:
    """Whether enough rows, and enough levels of each grouping, are left beside the terms."""
    count = terms.fixed_count
    n = len(task.y)
    if count > _MOST_COLUMNS_PER_ROW * n or len(terms.columns) > MOST_COLUMNS:
        return False
    # The columns can span a set of effects, as genotypes do the kinship that is made of them.
    if any(effects.count * effects.width <= count for effects in structure.effects):
        span = fixed_span(terms.fixed(task.sample()), structure.sqrt_weights)
        if absorbed(structure, span) is not None:
            return False
    for effects in structure.effects:
        first = np.unique(effects.codes, return_index=True)[1]
        if count > _BETWEEN * len(first):
            fixed = terms.fixed(task.sample())
            parts = (fixed[k] for k in chunks(count, n))
            between = sum(np.sum(np.all(z == z[:, first[effects.codes]], axis=1)) for z in parts)
            if between > _BETWEEN * len(first):
                return False
    return True


def _forward_selected(
    task: Task, model: Bools, candidates: Bools, candidate_count: int, runners_up: int = 0
) -> Bools:
    """Mark the candidates that forward selection adds to ``model``, and the next ``runners_up``.

    The Bonferroni level allows for ``candidate_count`` tests.
    """
    group = task.layout.group
    y = task.y - task.y.mean() if np.any(group == INTERCEPT) else task.y
    if task.loss.is_robust:
        y = _winsorized(y, 2.0 * _OUTLYING)
    basis = Problem(task.sample(), task.layout, expectile(0.5), True).basis
    rule = ForwardRule(
        _FALSE_ALARMS, min(_MOST_COLUMNS_PER_ROW * len(y), MOST_COLUMNS), max(candidate_count, 10)
    )
    chosen = model
    correlations = Correlations(basis)
    y = y[None] / np.linalg.norm(y)
    rules = [rule]
    if runners_up:
        rules.append(rule._replace(false_alarms=0.5 * candidate_count, most_steps=runners_up))
    for stage in rules:
        search = ForwardSelection(basis, y, group[chosen], group[candidates & ~chosen], stage)
        search.finish(correlations)
        chosen = chosen | np.isin(group, search.chosen)
    return np.asarray(chosen & ~model)


def _winsorized(values: Floats, scales: float) -> Floats:
    """Return the values clipped at so many robust ``scales`` from their median."""
    weights = np.full(len(values), 1.0 / len(values))
    centre = median(values, weights)
    bound = scales * robust_scale(values, weights)
    return np.clip(values, centre - bound, centre + bound) if bound else values


def _winsorized_response(task: Task, last: Reml | None) -> Floats:
    """Return the response, with its conditional residuals winsorized if the loss is robust."""
    if not task.loss.is_robust:
        return task.y
    if last is None:
        return _winsorized(task.y, 2.0 * _OUTLYING)
    root = last.structure.sqrt_weights
    fitted = last.response - last.covariance.solved(last.marginal_residuals[None])[0] / root
    return fitted + _winsorized((task.y - fitted) * root, _OUTLYING) / root
