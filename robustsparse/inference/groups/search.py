"""Findings among wide or overlapping groups: forward selection by the global test.

Groups that share genes, or whose genes are correlated, are significant together. So one *lead* is
chosen for each signal, and the others are tested again with the leads as random effects. A lead's
*set* has the groups beside which it would no longer be significant. A *runner-up* is a weaker
group that a looser selection would add. See "Wide and overlapping groups" in docs/methods.md.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import DataError
from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import INTERCEPT
from ...tuning.forward import orthonormal
from ...tuning.task import Task
from ..core.refit import Refit, Refitter
from ..core.wald import ALPHA
from ..debias import adjustable_columns
from ..findings.assess import GroupEvidence
from ..findings.nested import LeadSet
from .global_test import GlobalTest
from .null_model import NullModel

_PROMISING = np.log(0.05)  # a group with a larger log p-value waits for the next test of all groups
_SHARED = 0.25  # when a lead enters, a rival's -log p falls by this share of the lead's or more
_SWEEPS = 3  # that change the leads, in a whole search: exchanges need not converge
_LEAST_DF = 5  # rows beyond the fixed columns

Leads = Mapping[int, Floats]  # each lead as a random effect; see `GlobalTest.random_effect`


class GroupTests(NamedTuple):
    """For each of all groups: its log p-value and log likelihood ratio; NaN if not tested."""

    log_p: Floats
    gain: Floats


class GroupModel:
    """The global tests of a refitter's groups for one response, given any of them as leads.

    ``response`` is multiplied by the roots of the weights, and ``span`` is an orthonormal basis of
    the columns that are always adjusted for.
    """

    def __init__(self, refitter: Refitter, response: Floats, span: Floats) -> None:
        self._problem = refitter.problem
        self._widths = np.diff(refitter.problem.first)
        self._fixed = NullModel(response, span, refitter.problem.sample.weights, refitter.sampling)

    @classmethod
    def of_fit(cls, refitter: Refitter, fit: Refit) -> GroupModel:
        """Return the model of the working residuals of an unpenalized fit."""
        span = orthonormal(refitter.cache.weighted_columns_of(np.flatnonzero(fit.model)))
        return cls(refitter, refitter.working_residuals(fit), span)

    def _columns(self, groups: Ints) -> Floats:
        return self._problem.basis.weighted_columns_of(self._problem.layout.group[groups])

    def beside_columns_of(self, groups: Ints, most: int) -> GroupModel:
        """Return this model with some groups' columns as fixed effects too.

        Beyond ``most`` fixed columns in all, only their leading principal components are added.
        """
        if not len(groups):
            return self
        other = copy.copy(self)
        other._fixed = self._fixed.with_fixed_effects(self._columns(groups), most)
        return other

    def given(self, leads: Leads, with_reset_terms: bool = True) -> NullModel:
        """Return the null model that has these leads as random effects."""
        if not leads:
            return self._fixed
        null = self._fixed.with_random_effects(np.vstack(list(leads.values())))
        return null.with_reset_terms() if with_reset_terms else null

    def batches(self, null: NullModel, groups: Ints) -> Iterator[tuple[Ints, GlobalTest]]:
        """Yield the groups that have any columns, a few of one width at a time, with their test."""
        widths = self._widths[groups]
        for width in np.unique(widths[widths > 0]).tolist():
            of_width = groups[widths == width]
            for chunk in self._problem.sample.chunks(len(of_width), max(width, len(null.span))):
                batch = of_width[chunk]
                yield batch, GlobalTest(null, self._columns(batch).reshape(len(batch), width, -1))

    def tests(self, null: NullModel, groups: Ints) -> GroupTests:
        """Return the tests of some groups, each on its own beside the null model."""
        tests = GroupTests(*np.full((2, len(self._widths)), np.nan))
        for batch, test in self.batches(null.with_equal_variances, groups):
            tests.log_p[batch] = test.log_pvalues()
            if np.any(tests.log_p[batch] <= _PROMISING):
                is_rescaled = null.with_equal_variances is not null
                unscaled = GlobalTest(null, test.columns) if is_rescaled else test
                tests.gain[batch] = unscaled.log_likelihood_ratios
        return tests

    def random_effect(self, null: NullModel, group: int) -> Floats:
        """Return one group as a random effect, whose variance is estimated given the null model."""
        return GlobalTest(null, self._columns(np.array([group]))[None]).random_effect()

    def as_leads(self, groups: Ints) -> dict[int, Floats]:
        """Return some groups as random effects, each estimated given those before it."""
        leads: dict[int, Floats] = {}
        for group in groups[self._widths[groups] > 0].tolist():
            leads[group] = self.random_effect(self.given(leads), group)
        return leads


class _Search:
    """The forward selection of leads among some candidates.

    Attributes
    ----------
    alone, latest
        The tests of the candidates without any lead, and the last that was made of each.
    leads
        The random effect of each lead, in their order of entry.
    """

    def __init__(self, model: GroupModel, candidates: Ints) -> None:
        self._model = model
        self._candidates = candidates
        self._entry_level = np.log(ALPHA / max(len(candidates), 1))
        self.leads: dict[int, Floats] = {}
        # For each lead, the groups that lost evidence when it entered.
        self._possible_rivals: dict[int, Ints] = {}
        self.alone = model.tests(model.given({}), candidates)
        self.latest = GroupTests(*np.array(self.alone))

    def _retest(self, groups: Ints) -> None:
        """Test some groups again given the leads, and store that in ``latest``."""
        groups = np.setdiff1d(groups, list(self.leads)).astype(np.int64)
        tests = self._model.tests(self._model.given(self.leads), groups)
        for stored, new in zip(self.latest, tests, strict=True):
            stored[groups] = new[groups]

    def _best(self, tests: GroupTests, groups: Ints) -> int:
        """Return the likeliest of the significant groups, or else that with the least p-value.

        The p-value favours a group whose first component happens to follow the signal.
        """
        log_p = np.nan_to_num(tests.log_p[groups])
        is_eligible = log_p <= max(log_p.min(), self._entry_level)
        gains = np.where(is_eligible, np.nan_to_num(tests.gain[groups]), -np.inf)
        return int(groups[np.argmax(gains >= gains.max() - 1e-6)])  # of ties, the first

    def _add(self, lead: int) -> None:
        self.leads[lead] = self._model.random_effect(self._model.given(self.leads), lead)

    def _add_leads(self, level: float) -> Iterator[int]:
        """Add leads, and yield each, while a group is below the log ``level`` in ``latest``."""
        promising = np.flatnonzero(self.latest.log_p <= _PROMISING)
        eligible = np.flatnonzero(self.latest.log_p <= level)
        while True:
            eligible = eligible[self.latest.log_p[eligible] <= level]
            eligible = eligible[~np.isin(eligible, list(self.leads))]
            if not len(eligible):
                return
            lead = self._best(self.latest, eligible)
            before = self.latest.log_p.copy()
            self._add(lead)
            self._retest(promising)
            lost = np.nan_to_num(self.latest.log_p) - before
            self._possible_rivals[lead] = np.flatnonzero(lost >= -_SHARED * before[lead])
            yield lead

    def _others(self, lead: int) -> dict[int, Floats]:
        return {other: effect for other, effect in self.leads.items() if other != lead}

    def _tests_instead_of(self, lead: int) -> tuple[Ints, GroupTests]:
        """Return a lead and its possible rivals, with their tests given the other leads."""
        others = self._others(lead)
        groups = np.setdiff1d(np.append(self._possible_rivals[lead], lead), list(others)).astype(
            np.int64
        )
        if not others:
            return groups, self.alone
        return groups, self._model.tests(self._model.given(others), groups)

    def _revise(self) -> bool:
        """Drop or exchange each lead, given the others. Return whether any changed."""
        has_changed = False
        for lead in list(self.leads):
            groups, tests = self._tests_instead_of(lead)
            best = self._best(tests, groups)
            self.leads = self._others(lead)
            if tests.log_p[best] <= self._entry_level:
                self._add(best)
                self._possible_rivals[best] = groups
            has_changed |= lead not in self.leads
        return has_changed

    def find_leads(self) -> None:
        """Add leads until no group is significant beside them, by Bonferroni's rule."""
        sweeps = 0
        while list(self._add_leads(self._entry_level)):
            while sweeps < _SWEEPS and self._revise():
                sweeps += 1
            self._retest(self._candidates)

    def runners_up(self) -> Iterator[int]:
        """Add, and yield, further leads with p ≤ min(1/G, 0.05), for G candidates."""
        return self._add_leads(min(self._entry_level - np.log(ALPHA), _PROMISING))

    def set_of(self, lead: int) -> tuple[float, LeadSet]:
        """Return a lead's log p-value given the other leads, and its rivals.

        A rival has a quarter of the lead's -log p or more. It comes with the lead's p-value given
        that rival too, whose powers are left out, since they could stand in for the lead.
        """
        groups, tests = self._tests_instead_of(lead)
        rivals = groups[(groups != lead) & (tests.log_p[groups] <= _SHARED * tests.log_p[lead])]
        pvalues = np.ones(len(rivals))
        others = self._others(lead)
        without_lead = self._model.given(others)
        for k, rival in enumerate(rivals.tolist()):
            with_rival = others | {rival: self._model.random_effect(without_lead, rival)}
            null = self._model.given(with_rival, with_reset_terms=False)
            log_p = self._model.tests(null, np.array([lead])).log_p[lead]
            pvalues[k] = np.exp(np.nan_to_num(log_p))
        order = np.argsort(-pvalues.round(12), kind="stable")
        return tests.log_p[lead], LeadSet(rivals[order], pvalues[order])


def lead_effects(refitter: Refitter) -> Leads:
    """Return the leads of a problem with one block, as random effects."""
    forced = refitter.task.factors == 0
    search = _Search(GroupModel.of_fit(refitter, refitter.fit(forced)), np.flatnonzero(~forced))
    search.find_leads()
    return search.leads


def standardize_columns(task: Task, collections: Bools) -> Task:
    """Return the task in which the columns of each penalized collection are scaled one by one.

    That is the form in which the global test takes them, and which marks a problem for that test.
    """
    layout = task.layout
    scaled = layout.group[collections & (task.factors > 0)]
    ridge = np.isin(np.arange(len(layout.groups.centred)), scaled).astype(float)
    return replace(
        task, layout=replace(layout, groups=replace(layout.groups, ridge=ridge, bases={}))
    )


def _null_fit(refitter: Refitter, model: Bools) -> Refit:
    """Return the unpenalized fit of some groups, or raise if its residuals allow no test."""
    fit = refitter.fit(model)
    if len(fit.residuals[0]) - refitter.problem.widest_block(model) < _LEAST_DF:
        raise DataError(f"A test needs {_LEAST_DF} rows more than the unpenalized terms take.")
    refitter.check_testable(fit)
    return fit


def _log_pvalue_beside(refitter: Refitter, group: int, leads: Iterable[int]) -> float:
    """Return the log p-value of a group, given the unpenalized ones and some other leads.

    A random effect is shrunken, and whatever goes with a lead would be credited with
    what that leaves. So here the leads are fixed effects too, as far as the rows allow.
    """
    forced = refitter.task.factors == 0
    forced[group] = False
    others = np.array([lead for lead in leads if lead != group], dtype=np.int64)
    model = GroupModel.of_fit(refitter, refitter.fit(forced))
    model = model.beside_columns_of(others, int(adjustable_columns(refitter)))
    return float(model.tests(model.given(model.as_leads(others)), np.array([group])).log_p[group])


def _fit_with_leads(fit: Refit, model: GroupModel, leads: Leads, weights: Floats) -> Refit:
    """Return the fit of the unpenalized groups, with the leads' part taken from its residuals.

    The part of a residual that a robust loss clipped stays in it.
    """
    explained = (model.given({}).residuals - model.given(leads).residuals) / np.sqrt(weights)
    is_lead = np.isin(np.arange(len(fit.model)), list(leads))
    return fit._replace(model=fit.model | is_lead, residuals=fit.residuals - explained)


def assess_groups(refitter: Refitter) -> GroupEvidence:
    """Return the p-values, leads and sets of the groups of a problem with one block."""
    layout = refitter.task.layout
    forced = refitter.task.factors == 0
    fit = _null_fit(refitter, forced)
    model = GroupModel.of_fit(refitter, fit)
    search = _Search(model, np.flatnonzero(~forced))
    search.find_leads()
    leads = dict(search.leads)
    of_leads = {lead: search.set_of(lead) for lead in leads}
    of_leads |= {lead: search.set_of(lead) for lead in search.runners_up()}

    log_p = search.latest.log_p
    log_p[np.isnan(log_p) & np.isfinite(search.alone.log_p)] = 0.0  # the leads leave nothing of it
    log_p[list(of_leads)] = [of_lead for of_lead, _ in of_leads.values()]
    for term in np.flatnonzero(forced & (layout.group != INTERCEPT)).tolist():
        log_p[term] = _log_pvalue_beside(refitter, term, leads)
    is_collection = layout.by_penalty_group(refitter.problem.basis.ridge, 0.0) > 0
    for k, lead in enumerate(of_leads):
        # Two pathways that share a signal would hide each other, so one faces only those before it.
        others = list(leads)[:k] if is_collection[lead] else list(leads)
        if others:
            beside = np.nan_to_num(_log_pvalue_beside(refitter, lead, others))
            log_p[lead] = max(log_p[lead], beside)

    # There is no test in the full model, so no second kind of set; and a group has no one effect.
    return GroupEvidence(
        pvalues=np.exp(log_p),
        rivals={lead: rivals for lead, (_, rivals) in of_leads.items()},
        if_sparse={},
        full_model_weight=np.zeros(len(forced)),
        fit=_fit_with_leads(fit, model, leads, refitter.problem.sample.weights),
        is_sparse=True,
        effects=np.full(len(forced), np.nan),
        heights=search.alone.log_p / -np.log(10.0),
        predictions={
            lead: model.given({lead: effect}, with_reset_terms=False).left_out_predictions()
            for lead, effect in leads.items()
        },
    )
