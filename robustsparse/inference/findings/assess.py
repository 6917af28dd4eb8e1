"""Each group's p-value after selection, and the set of terms that could stand in for it.

A group has two tests: p₁ in the full model and, if it is a lead, p₂ adjusted only for the other
leads, which detects a signal that correlated terms share. A weighted Bonferroni rule combines them,
p = min(p₁/ω, p₂/(1 - ω), 1), where ω = 1/VIF is the share of the group's variance that no other
term explains. ω falls smoothly to zero as the rows run out, and is zero if the full model is too
large to fit. See "Findings" in docs/methods.md.

A *group* is the columns tested together. A *lead* is a group selected to represent one signal, and
a *runner-up* one that a looser selection would add. A lead's *set* is itself and its *rivals*, the
correlated groups that could stand in for it. An interaction's *margins* are the terms it contains.
An *expansion* is an estimate with its influence function.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import INTERCEPT
from ...solver.spread import effective_sample_size
from ...tuning.forward import orthonormal, residual_basis, total_squared_correlations
from ..core.influence import InfluenceExpansion, joint_test, t_tests
from ..core.refit import SPARSE_FIT_LEVEL, Refit, Refitter
from ..core.wald import ALPHA
from .leads import find_leads, sparse_rivals
from .nested import FullModel, LeadSet, Tester
from .regions import Regions
from .swaps import log_tail

_SMALL_SET = 3  # the most rivals in a set that counts as small
_OVERWHELMING = 1e-6  # below this adjusted p-value in the full model, the second test is skipped


class GroupEvidence(NamedTuple):
    """The evidence on the groups of one block.

    Attributes
    ----------
    pvalues
        By group, not yet adjusted for multiplicity. NaN marks a group that cannot be tested.
    rivals
        For each lead, the terms that could stand in for it.
    if_sparse
        For the leads of large sets, the rivals that remain if few terms matter.
    full_model_weight
        The Bonferroni weight ω of each group's test in the full model.
    fit
        The unpenalized fit of the leads.
    is_sparse
        Whether the sets assume that few terms matter.
    effects
        The first coefficient of each group that was fitted with the leads; else NaN.
    heights
        Each group's -log₁₀ p from `marginal`, for a Manhattan plot, if that was asked for.
    predictions
        For each lead that is a random effect, its leave-one-out prediction of the response.
    """

    pvalues: Floats
    rivals: dict[int, LeadSet]
    if_sparse: dict[int, Ints]
    full_model_weight: Floats
    fit: Refit
    is_sparse: bool
    effects: Floats
    heights: Floats | None = None
    predictions: Mapping[int, Floats] | None = None


def robust_pvalues(expansions: list[InfluenceExpansion]) -> Floats:
    """Return the sandwich p-value of each expansion, by `joint_test` or a t test.

    The expansions must come from one fit, so that the t tests can be computed together.
    """
    pvalues = np.full(len(expansions), np.nan)
    scalars = []
    for k, expansion in enumerate(expansions):
        if len(expansion.estimate) > 1:
            pvalues[k] = joint_test(expansion).pvalue
        elif len(expansion.estimate) == 1:
            scalars.append(k)
    if scalars:
        estimate = np.concatenate([expansions[k].estimate for k in scalars])
        weights = np.concatenate([expansions[k].weights for k in scalars], axis=1)
        stacked = expansions[0]._replace(estimate=estimate, weights=weights)
        pvalues[scalars] = t_tests(stacked).p_value
    return pvalues


def with_interactions(refitter: Refitter, group: int, model: Bools) -> Ints:
    """Return a group followed by its interactions in the model, with which it is tested."""
    margins = refitter.inference_problem.margins
    return np.array(
        [group, *(k for k, contained in margins.items() if model[k] and group in contained)]
    )


def _with_margins(refitter: Refitter, fit: Refit, groups: Ints) -> Refit:
    """Return the fit enlarged by some groups, and by the margins of all its interactions."""
    model = fit.model | np.isin(np.arange(len(fit.model)), groups)
    for interaction, margins in refitter.inference_problem.margins.items():
        model[margins] |= model[interaction]
    return fit if np.array_equal(model, fit.model) else refitter.fit(model)


def _full_model_pvalues(
    refitter: Refitter, full: FullModel | None, slopes: Ints, test: Tester
) -> tuple[Floats, Floats]:
    """Return each group's weighted p-value p₁/ω in the full model, and its weight ω."""
    problem = refitter.problem
    pvalues = np.full(len(problem.first) - 1, np.nan)
    share = np.zeros(len(problem.first) - 1)
    if not full or not refitter.spare_share:
        pvalues[slopes] = 1.0
        return pvalues, share
    fit = refitter.fit(refitter.task.factors >= 0)
    tolerances = full.tolerances()
    refitter.check_testable(fit)
    estimate = refitter.estimate(fit)
    for batch in (slopes[chunk] for chunk in problem.sample.chunks(len(slopes))):
        hypotheses = [with_interactions(refitter, k, fit.model) for k in batch]
        pvalues[batch] = test(estimate.of_groups(hypotheses))
    is_tested = ~np.isnan(pvalues)
    width = problem.widest_block(np.diff(problem.first) > 0)
    # A quantile runs out of rows sooner than a mean.
    share[is_tested] = (
        tolerances[is_tested] * refitter.spare_share / (1.0 - width / len(problem.sample))
    )
    pvalues[is_tested] = _weighted_bonferroni(pvalues, share)[is_tested]
    pvalues[slopes[tolerances[slopes] == 0]] = 1.0  # collinear: not NaN, so it can still lead
    return pvalues, share


def _second_tests(
    refitter: Refitter, fit: Refit, leads: Ints, test: Tester
) -> Iterator[tuple[int, Ints, InfluenceExpansion, Floats]]:
    """Yield each lead, the groups tested with it, their expansion in ``fit``, and its p-value."""
    estimate = refitter.estimate(fit)
    hypotheses = [with_interactions(refitter, lead, fit.model) for lead in leads.tolist()]
    expansions = estimate.of_groups(hypotheses)
    return zip(leads.tolist(), hypotheses, expansions, test(expansions), strict=True)


def assess(refitter: Refitter, test: Tester = robust_pvalues) -> GroupEvidence:
    """Return the p-values, leads and sets of the groups of a problem with one block."""
    forced = refitter.task.factors == 0
    is_slope = refitter.task.layout.group != INTERCEPT
    slopes = np.flatnonzero(is_slope & (np.diff(refitter.problem.first) > 0))

    # The first test, in the full model.
    full = FullModel(refitter) if refitter.is_narrow else None
    pvalues, omega = _full_model_pvalues(refitter, full, slopes, test)
    full_pvalues = np.nan_to_num(pvalues, nan=1.0)
    is_settled = full_pvalues * len(slopes) <= _OVERWHELMING

    # The search for leads starts from the groups that are clear in the full model.
    start = forced | (full_pvalues * len(slopes) <= SPARSE_FIT_LEVEL)
    fit, runners_up, sparse_sets = find_leads(refitter, start, with_rivals=full is None)
    fit = _with_margins(refitter, fit, runners_up[:0])  # adds only the margins
    if not omega.any():
        refitter.check_testable(fit)

    # The second test: the leads together, and then each runner-up added to them on its own.
    sets: dict[int, LeadSet] = {}
    if_sparse: dict[int, Ints] = {}
    first_coefficient = refitter.task.layout.first[:-1]
    effects = np.where(fit.model, fit.coefficients[first_coefficient], np.nan)
    batches = [np.flatnonzero(fit.model & is_slope & ~is_settled)]
    batches.extend(runners_up[~fit.model[runners_up], None])
    for leads in filter(len, batches):
        batch_fit = _with_margins(refitter, fit, leads)
        effects[leads] = batch_fit.coefficients[first_coefficient[leads]]
        with_large_set = []
        for lead, groups, expansion, pvalue in _second_tests(refitter, batch_fit, leads, test):
            if np.isnan(pvalue):
                if not omega[lead]:
                    pvalues[lead] = np.nan
                continue
            pvalue = _weighted_bonferroni(pvalue, 1.0 - omega[lead])
            if omega[lead] and pvalue >= full_pvalues[lead]:
                continue
            pvalues[lead] = pvalue
            if full is None:
                rivals = sparse_sets.get(lead, groups[:0])
                sets[lead] = LeadSet(rivals, np.full(len(rivals), np.inf))
                continue
            rivals, set_pvalues = full.rivals(groups, batch_fit, expansion, test)
            set_pvalues = _weighted_bonferroni(set_pvalues, 1.0 - omega[lead])
            sets[lead] = LeadSet(rivals, np.minimum(set_pvalues, full_pvalues[lead]))
            # A large set says little, so it is also reported as if few terms mattered.
            if pvalue <= ALPHA / len(slopes) < sets[lead].pvalues[_SMALL_SET:].max(initial=0.0):
                with_large_set.append(lead)
        if with_large_set:
            regions = Regions(refitter, batch_fit, forced)
            if_sparse |= sparse_rivals(regions, np.array(with_large_set))

    # An unpenalized term gets no set: it must be significant on its own.
    for group in [lead for lead in sets if forced[lead]]:
        without_set = sets.pop(group).pvalues[:1]
        pvalues[group] = np.max(without_set[np.isfinite(without_set)], initial=pvalues[group])
        if_sparse.pop(group, None)
    return GroupEvidence(pvalues, sets, if_sparse, omega, fit, full is None, effects)


def _weighted_bonferroni(pvalues: Floats, share: Floats) -> Floats:
    """Return min(p / share, 1), for tests that have only a share of the level; 1 without any."""
    return np.asarray(np.fmin(pvalues / np.maximum(share, 1e-300) + (share <= 0), 1.0))


def marginal(refitter: Refitter) -> Floats:
    """Return -log₁₀ of each group's marginal p-value, for a Manhattan plot.

    The p-values are from score tests that adjust only for the unpenalized groups, and assume a
    constant spread. The unpenalized groups themselves get NaN.
    """
    problem = refitter.problem
    group = refitter.task.layout.group
    forced = refitter.task.factors == 0
    span = orthonormal(refitter.cache.weighted_columns_of(np.flatnonzero(forced)))
    ranks = np.diff(problem.first)
    score = refitter.working_residuals(refitter.fit(forced))
    score = residual_basis(span, score[None] / (np.linalg.norm(score) or 1.0))
    unexplained = 1.0 - total_squared_correlations(problem.basis, span)[group] / np.maximum(
        ranks, 1
    )
    explained = total_squared_correlations(problem.basis, score)[group]
    residual_df = effective_sample_size(problem.sample.weights) - len(span)
    statistic = residual_df * explained / np.where(unexplained > 1e-9, unexplained, np.inf)
    return np.where(forced, np.nan, -log_tail(ranks, statistic) / np.log(10.0))
