"""The evidence for findings, pooled over the fits to several imputed data sets.

Each term's p-values are combined by the D2 rule. Among correlated terms the lead can differ between
the imputations, so there it is the p-values of whole sets that are combined.
See "Pooled findings" in docs/methods.md.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.names import factors_of
from ..design.values import Floats
from ..inference.core.wald import ALPHA
from ..inference.pooling import pooled_pvalues
from .notes import Note, NoteKind
from .record import BLOCK_OF, Estimates, Evidence, Explanation
from .spec import PREFIXES


class _NestedSets(NamedTuple):
    """One imputation's tests of a lead alone, of the lead with its first rival, and so on."""

    terms: list[Hashable]
    pvalues: Floats


def tested_widths(estimates: Estimates, block: int, terms: pd.Index) -> pd.Series:
    """Return the number of constraints in each term's test, which includes its interactions."""
    spec = estimates.spec
    grouping = spec.groupings[block]
    own = pd.Series([len(grouping.positions(term)) for term in terms], terms, dtype=float)
    for term in terms.intersection(spec.formula_terms(block)):
        edf = estimates.curves.get(f"{PREFIXES[block]}{term}")
        if edf is not None:  # a curve is tested in about as many directions as it has df
            own[term] = max(math.ceil(edf), 2)
    widths = own.copy()
    in_formula = terms.intersection(spec.formula_terms(block))
    for interaction in (term for term in in_formula if ":" in term):
        margins = [term for term in in_formula if factors_of(term) < factors_of(interaction)]
        widths[margins] += own[interaction]
    return widths


def pooled_evidence(parts: Sequence[Evidence], estimates: Estimates) -> Evidence:
    """Return the evidence of all imputations as one. ``estimates`` are those of any of them."""
    for part in parts:
        if part.refusal:
            return part
    first = parts[0]
    fields: dict[str, dict[str, Any]] = {
        name: {} for name in ("pvalues", "sets", "set_pvalues", "if_sparse", "apparent")
    }
    for question, of_first in first.pvalues.items():
        widths = tested_widths(estimates, BLOCK_OF[question], of_first.index)
        pooling = _SetPooling(parts, question, widths)
        fields["pvalues"][question] = pooling.pvalues
        fields["sets"][question] = pooling.sets
        fields["set_pvalues"][question] = pooling.set_pvalues
        fields["if_sparse"][question] = pooling.if_sparse
        if all(question in part.apparent for part in parts):
            apparent = [part.apparent[question] for part in parts]
            fields["apparent"][question] = _pooled_by_term(apparent, widths)
    note = f"The p-values combine those of {len(parts):,} imputations, by the D2 rule."
    return replace(
        first,
        **fields,  # type: ignore[arg-type]
        marginal={},
        effects={question: _mean_effects(parts, question) for question in first.effects},
        explanations={
            question: _commonest_explanations(parts, question) for question in fields["apparent"]
        },
        cautions=[*first.cautions, Note(note, NoteKind.STANDARD_ERRORS)],
        spread_refusal=max(part.spread_refusal for part in parts),
    )


def _pooled_by_term(pvalues: Sequence[pd.Series], widths: pd.Series) -> pd.Series:
    """Return each term's pooled p-value; NaN if some imputation does not test it."""
    by_imputation = np.array([series.reindex(widths.index) for series in pvalues])
    return pd.Series(pooled_pvalues(by_imputation, widths.to_numpy()), widths.index)


def _mean_effects(parts: Sequence[Evidence], question: str) -> pd.Series:
    """Return each variant's effect, averaged over the imputations in which it could lead."""
    return pd.concat([part.effects.get(question) for part in parts], axis=1).mean(axis=1)


def _commonest_explanations(
    parts: Sequence[Evidence], question: str
) -> dict[Hashable, Explanation]:
    """Return for each explained term the explanation that most imputations give."""
    counts = Counter(pair for part in parts for pair in part.explanations.get(question, {}).items())
    commonest: dict[Hashable, Explanation] = {}
    for (term, explanation), _ in counts.most_common():
        commonest.setdefault(term, explanation)
    return commonest


def _nested_sets(evidence: Evidence, question: str) -> dict[Hashable, _NestedSets]:
    """Return the tests of each lead that has rivals. A set without its own test counts as p = 1."""
    nested = {}
    for lead, rivals in evidence.sets[question].items():
        if rivals:
            of_whole = evidence.pvalues[question][lead]
            of_parts = evidence.set_pvalues.get(question, {}).get(lead, np.ones(len(rivals)))
            pvalues = np.append(of_parts, of_whole).clip(of_whole, 1.0)
            nested[lead] = _NestedSets([lead, *rivals], pvalues)
    return nested


class _SetPooling:
    """The pooled ``pvalues``, ``sets``, ``set_pvalues`` and ``if_sparse`` of one question.

    Each term first gets the pooled p-value of its test alone. Then the leads are taken in order of
    strength, and each is matched with the lead that stands for it in every imputation.
    """

    def __init__(self, parts: Sequence[Evidence], question: str, widths: pd.Series) -> None:
        self._widths = widths
        self._sparse = [part.if_sparse.get(question, {}) for part in parts]
        self._unmatched = [_nested_sets(part, question) for part in parts]
        self._alone = [part.pvalues[question].copy() for part in parts]
        log_pvalues = defaultdict[Hashable, float](float)
        for alone, nested in zip(self._alone, self._unmatched, strict=True):
            for lead, tests in nested.items():
                alone[lead] = tests.pvalues[0]
                log_pvalues[lead] += np.log(max(tests.pvalues[-1], 1e-300))
        self.pvalues = _pooled_by_term(self._alone, widths)
        self.sets: dict[Hashable, list[Hashable]] = {}
        self.set_pvalues: dict[Hashable, Floats] = {}
        self.if_sparse: dict[Hashable, list[Hashable]] = {}
        for lead in sorted(log_pvalues, key=lambda term: log_pvalues[term]):
            if any(lead in nested for nested in self._unmatched):
                self._add(lead)

    def _needed(self, tests: _NestedSets) -> list[Hashable]:
        """Return the set of a lead at the default level of the findings."""
        return tests.terms[: 1 + np.sum(tests.pvalues[:-1] > ALPHA / len(self._widths))]

    def _match(self, lead: Hashable, stand_ins: list[Hashable], imputation: int) -> _NestedSets:
        """Return one imputation's tests of the signal that ``lead`` stands for, and use them up.

        They are those of the strongest lead that is ``lead`` or needs it in its set. Failing
        that, they are the test alone of the strongest of ``lead`` and its ``stand_ins``.
        """
        unmatched = self._unmatched[imputation]
        matches = [tests for tests in unmatched.values() if lead in self._needed(tests)]
        if not matches:
            alone = self._alone[imputation]
            strongest = min([lead, *stand_ins], key=alone.get)
            return _NestedSets([strongest], np.array([alone[strongest]]))
        return unmatched.pop(min(matches, key=lambda tests: tests.pvalues[-1]).terms[0])

    def _add(self, lead: Hashable) -> None:
        """Pool the tests of a lead's nested sets, which grow by the terms' average rank."""
        own_sets = (self._needed(nested[lead]) for nested in self._unmatched if lead in nested)
        stand_ins = list(dict.fromkeys(term for terms in own_sets for term in terms))
        matches = [self._match(lead, stand_ins, k) for k in range(len(self._alone))]
        closeness = defaultdict[Hashable, float](float)
        for tests in matches:
            for rank, term in enumerate(tests.terms, 1):
                closeness[term] += 1.0 / rank
        rivals = sorted((term for term in closeness if term != lead), key=lambda x: -closeness[x])
        position = {term: k for k, term in enumerate([lead, *rivals])}

        # A set has an effect if any set within it has, so it takes the least of their p-values.
        by_imputation = np.array([[alone[lead]] * len(position) for alone in self._alone])
        for row, tests in zip(by_imputation, matches, strict=True):
            smallest_superset = np.maximum.accumulate([position[term] for term in tests.terms])
            np.minimum.at(row, smallest_superset, tests.pvalues)
        by_imputation = np.minimum.accumulate(by_imputation, axis=1)
        pvalues = np.minimum.accumulate(pooled_pvalues(by_imputation, self._widths[lead]))
        self.pvalues[lead] = pvalues[-1]
        self.sets[lead] = rivals
        self.set_pvalues[lead] = pvalues[:-1]
        self._add_sparse_set(lead, matches)

    def _add_sparse_set(self, lead: Hashable, matches: Sequence[_NestedSets]) -> None:
        """Join the sets that remain if few terms matter, if any imputation has one."""
        remaining: list[Hashable] = []
        for sparse, tests in zip(self._sparse, matches, strict=True):
            if tests.terms[0] in sparse:
                remaining += [tests.terms[0], *sparse[tests.terms[0]]]
        if remaining:
            self.if_sparse[lead] = [term for term in dict.fromkeys(remaining) if term != lead]
