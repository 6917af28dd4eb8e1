"""Which groups the data support: a p-value for each that holds after selection, and its rivals."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import INTERCEPT
from ...solver.losses import Loss, expectile
from ...solver.spread import effective_sample_size
from ...tuning.forward import orthonormal, residual_basis, total_squared_correlations
from ..core.calibration import term_tests
from ..core.refit import Refit, Refitter
from .leads import signals
from .residuals import residuals_of, skew_scores
from .shape import Shape
from .swaps import log_tail

Tester = Callable[[Bools, Ints], Floats]  # from a model and some of its groups to their p-values
_COLLINEAR = 0.05  # of a group's variance is its own
_ALPHA = 0.05


class Support(NamedTuple):
    """By group of one block: p-values that still need adjusting, and the rivals of the leads.

    ``marginal`` is minus the decimal logarithm of each group's p-value on its own, for a plot.
    """

    pvalues: Floats
    rivals: dict[int, Ints]
    marginal: Floats | None = None


def _collinear(refitter: Refitter) -> Bools:
    """Mark the groups that the others all but predict."""
    owner = refitter.problem.owner
    columns = refitter.cache.weighted(np.arange(len(refitter.task.factors)))
    values, axes = np.linalg.eigh(columns @ columns.T)
    inflation = axes**2 @ (1.0 / np.maximum(values, 1e-10))
    own = np.bincount(owner, 1.0 / inflation, len(refitter.task.factors))
    return np.asarray(
        (own < _COLLINEAR * np.diff(refitter.problem.first)) & (refitter.task.factors > 0)
    )


def _by_leads(searcher: Refitter, test: Tester, forced: Bools) -> tuple[Support, Refit]:
    fit, runners_up, rivals = signals(searcher, forced)
    pvalues = np.where(np.diff(searcher.problem.first) > 0, 1.0, np.nan)
    leads = np.intersect1d(np.flatnonzero(fit.model), np.array(list(rivals), dtype=np.int64))
    if len(leads):
        pvalues[leads] = test(fit.model, leads)
    for runner_up in runners_up:
        pvalues[runner_up] = test(
            fit.model | (np.arange(len(forced)) == runner_up), np.array([runner_up])
        )[0]
    return Support(pvalues, {k: rivals[k] for k in [*leads.tolist(), *runners_up.tolist()]}), fit


def _marginal(searcher: Refitter) -> Floats:
    """Return score tests beside the groups that are always kept, as if the spread were constant."""
    problem, group, kept = searcher.problem, searcher.task.layout.group, searcher.task.factors == 0
    columns, ranks = searcher.cache.weighted(np.flatnonzero(kept)), np.diff(problem.first)
    span = orthonormal(columns)
    score = searcher.working_residuals(searcher.fit(kept))
    score = residual_basis(span, score[None] / (np.linalg.norm(score) or 1.0))
    left = 1.0 - total_squared_correlations(problem.basis, span)[group] / np.maximum(ranks, 1)
    spare = effective_sample_size(problem.sample.weights) - len(span)
    statistic = (
        spare
        * total_squared_correlations(problem.basis, score)[group]
        / np.where(left > 1e-9, left, np.inf)
    )
    return np.where(kept, np.nan, -log_tail(ranks, statistic) / np.log(10.0))


def _assess(searcher: Refitter, test: Tester) -> tuple[Support, Refit | None]:
    """Return the groups' `_tests`, with what a plot of variants needs."""
    support, fit = _tests(searcher, test)
    return support._replace(
        marginal=_marginal(searcher) if searcher.question.is_genetic else None
    ), fit


def _tests(searcher: Refitter, test: Tester) -> tuple[Support, Refit | None]:
    """Test each group in the full model if the rows allow it, and else look for leads.

    Collinear groups get both looks, at half the level each. Also returns the leads' fit, if needed.
    """
    factors = searcher.task.factors
    if not searcher.question.can_fit_full_model:
        return _by_leads(searcher, test, factors == 0)
    pvalues, slopes = np.full(len(factors), np.nan), searcher.task.layout.group != INTERCEPT
    pvalues[slopes] = test(np.ones(len(factors), dtype=bool), np.flatnonzero(slopes))
    if not (collinear := _collinear(searcher)).any():
        return Support(pvalues, {}), None
    second, rivals = _by_leads(searcher, test, ~collinear)[0], {}
    pvalues[collinear] = np.minimum(2.0 * np.nan_to_num(pvalues[collinear], nan=1.0), 1.0)
    alone = collinear & (pvalues * slopes.sum() <= _ALPHA)
    for lead, others in second.rivals.items():
        if collinear[lead] and not alone[[lead, *others]].any():
            pvalues[lead], rivals[lead] = np.fmin(pvalues[lead], 2.0 * second.pvalues[lead]), others
    return Support(pvalues, rivals), None


def of_location(refitter: Refitter) -> tuple[Support, Refit]:
    """Assess the groups of a fit with one block. Also returns the fit that it rests on."""
    fits: list[Refit] = []

    def test(model: Bools, groups: Ints) -> Floats:
        known = [fit for fit in fits if np.array_equal(fit.model, model)]
        fits.append(known[0] if known else refitter.fit(model))
        refitter.check_support(fits[-1])
        estimate = refitter.estimate(fits[-1], model)
        terms = [refitter.contrasts(estimate, group) for group in groups]
        return np.array([found[2] for found in term_tests([estimate], terms)])

    support, fit = _assess(refitter, test)
    refitter.check_support(fit or fits[0])
    return support, fit or fits[0]


def mean_of(coupled: Refitter) -> Refitter:
    """Return the refitter of a coupled fit's mean alone."""
    return coupled.of_block(0, Loss(coupled.task.loss.components[:1]))


def of_shape(coupled: Refitter, mean: Refitter, fit: Refit) -> list[Support]:
    """Assess the scale's groups for spread and for skew, given the fit of the mean."""
    coupled, errors, spread = residuals = residuals_of(coupled, mean, fit)
    shape = Shape(residuals)
    scores = (
        spread,
        skew_scores(coupled.task.loss.max_delta, errors, coupled.problem.sample.weights),
    )
    return [
        _assess(coupled.of_block(1, expectile(0.5), response), test)[0]
        for response, test in zip(scores, (shape.spread, shape.skew), strict=True)
    ]
