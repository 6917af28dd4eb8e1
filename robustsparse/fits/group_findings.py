"""The findings of a fit whose groups are wide or overlap, by the global test.

A group of a few columns is best tested by its coefficients, and a wide one only by the global test.
Between the two, both procedures run, and share the level by a weighted Bonferroni rule. So no
p-value jumps as a group widens.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from ..inference.core.refit import Refit, Refitter
from ..inference.core.wald import ALPHA
from ..inference.findings.assess import GroupEvidence
from ..inference.groups.search import assess_groups, standardize_columns
from ..inference.groups.spread import GroupSpreadTests
from ..record.evidence import Evidence
from ..record.notes import Note, NoteKind
from ..record.spec import FEW_COLUMNS
from ..solver.ridged_norms import NARROW_SHARE, smooth_step
from ..tuning.task import Task
from .findings import FindingsOf, Tests
from .hypotheses import Hypotheses
from .rival_table import RivalRow
from .rivals import RivalTerms

# The global test gains weight from `FEW_COLUMNS`, or a tenth of the rows if that is less. It has
# all the weight from _MANY_COLUMNS, or from the share of the rows that a sparse model may use.
_MANY_COLUMNS = 30
_FEW_SHARE = 0.1
_GLOBAL_TEST = Note(
    "Groups are tested by a variance-component score test (the global test, or SKAT), with the "
    "other findings as random effects. A finding is about a group as a whole, not any one column.",
    NoteKind.SPARSITY,
)


def global_test_weight(candidates: Hypotheses) -> float:
    """Return the global test's share of the level: 1 under overlap, else by the widest group."""
    task = candidates.task
    is_candidate = (task.factors > 0) | ~task.factors.any()
    widths = np.diff(task.layout.first)[candidates.collections & is_candidate]
    if not len(widths):
        return 0.0
    if task.layout.overlaps:
        return 1.0
    n = np.count_nonzero(task.weights)
    low = min(FEW_COLUMNS, _FEW_SHARE * n)
    return float(smooth_step(widths.max(), low, min(_MANY_COLUMNS, NARROW_SHARE * n)))


class GroupFindings(FindingsOf):
    """`FindingsOf` by the global test, and by the tests of coefficients as far as they count."""

    _spread_tests = GroupSpreadTests

    @cached_property
    def _share_of_level(self) -> float:
        return global_test_weight(self._hypotheses)

    @cached_property
    def _by_coefficients(self) -> FindingsOf:
        """The findings that narrow groups would have."""
        return self.with_rivals(self._rivals, FindingsOf)

    def _task(self) -> Task:
        return standardize_columns(super()._task(), self._hypotheses.collections)

    def _fit_of_leads(self, mean: Refitter) -> Refit:
        return assess_groups(mean).fit

    def _rivals_given(self, location: GroupEvidence) -> RivalTerms:
        terms = self._terms("mean")
        predictions = {} if self._spec.design.is_related else location.predictions or {}
        return self._rivals.with_scores({terms[k]: score for k, score in predictions.items()})

    def _lead_effects(self, tests: Tests) -> dict[str, pd.Series]:
        return {question: pd.Series(dtype=float) for question in tests.fitted}

    def _about_method(self, refitter: Refitter, supports: Mapping[str, GroupEvidence]) -> list[str]:
        return [_GLOBAL_TEST]

    @cached_property
    def evidence(self) -> Evidence:
        """The p-values and sets of every candidate."""
        by_global_test = super().evidence
        if self._share_of_level == 1 or self._by_coefficients.evidence.refusal:
            return by_global_test
        if by_global_test.refusal:
            return self._by_coefficients.evidence
        return _combined(by_global_test, self._by_coefficients.evidence, self._share_of_level)

    def explain(self, term: Hashable, exposures: Mapping[str, pd.Series]) -> list[RivalRow]:
        if self._share_of_level < 0.5 and not self._by_coefficients.evidence.refusal:
            return self._by_coefficients.explain(term, exposures)
        return super().explain(term, exposures)


def _weighted_bonferroni(first: pd.Series, second: pd.Series, weight: float) -> pd.Series:
    """Return min(p₁/w, p₂/(1 - w), 1), or the one that is not NaN."""
    return np.fmin(first / weight, second / (1.0 - weight)).clip(upper=1.0)


def _combined(first: Evidence, second: Evidence, weight: float) -> Evidence:
    """Return the evidence of two procedures. The first has a share ``weight`` of the level.

    Each term takes its set from the procedure that gives it the smaller p-value.
    """
    pvalues = {
        question: _weighted_bonferroni(of_first, second.pvalues[question], weight)
        for question, of_first in first.pvalues.items()
    }
    first_decides = {
        question: (of_first / weight).clip(upper=1.0) <= pvalues[question]
        for question, of_first in first.pvalues.items()
    }

    def by_lead(attribute: str) -> dict[str, dict[Hashable, Any]]:
        """Return an attribute's value for each lead, from the procedure that decides that lead."""
        return {
            question: {
                lead: value
                for part in (first, second)
                for lead, value in getattr(part, attribute)[question].items()
                if first_decides[question][lead] == (part is first)
            }
            for question in pvalues
        }

    set_pvalues = by_lead("set_pvalues")
    for question, of_leads in set_pvalues.items():
        for lead, of_set in of_leads.items():
            of_leads[lead] = of_set / (weight if first_decides[question][lead] else 1.0 - weight)
    combined = replace(
        first,
        pvalues=pvalues,
        sets=by_lead("sets"),
        set_pvalues=set_pvalues,
        if_sparse=by_lead("if_sparse"),
        effects=second.effects,
        cautions=list(dict.fromkeys([*first.cautions, *second.cautions])),
        apparent={
            question: _weighted_bonferroni(of_first, second.apparent.get(question, np.nan), weight)
            for question, of_first in first.apparent.items()
        },
        explanations={
            question: {**of_first, **second.explanations.get(question, {})}
            for question, of_first in first.explanations.items()
        },
    )
    for question, findings in combined.leads_at(ALPHA).items():
        _drop_duplicate_leads(findings, pvalues[question], first_decides[question])
    return combined


def _drop_duplicate_leads(
    findings: Mapping[Hashable, list[Hashable]], pvalues: pd.Series, first_decides: pd.Series
) -> None:
    """Where the procedures chose different leads for one set, set the weaker's p-value to 1."""
    for lead, other in permutations(findings, 2):
        is_one_signal = other in findings[lead] and first_decides[lead] != first_decides[other]
        if is_one_signal and max(pvalues[lead], pvalues[other]) < 1:
            pvalues[lead if pvalues[lead] > pvalues[other] else other] = 1.0
