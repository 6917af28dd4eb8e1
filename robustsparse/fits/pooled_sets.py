"""One question's p-values and sets, pooled over the imputations.

Among correlated terms the lead can differ between the imputations, so it is the p-values of whole
sets that the D2 rule combines. See "Pooled findings" in docs/methods.md.
The terms *question*, *lead* and *set* are defined in ``record/evidence.py``.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..design.values import Floats
from ..inference.core.wald import ALPHA
from ..inference.pooling import pooled_pvalues
from ..record.evidence import Evidence


class _NestedSets(NamedTuple):
    """One imputation's tests of a lead alone, of the lead with its first rival, and so on."""

    terms: list[Hashable]
    pvalues: Floats


def pooled_by_term(pvalues: Sequence[pd.Series], test_df: pd.Series) -> pd.Series:
    """Return each term's pooled p-value; NaN if some imputation does not test it."""
    by_imputation = np.array([series.reindex(test_df.index) for series in pvalues])
    return pd.Series(pooled_pvalues(by_imputation, test_df.to_numpy()), test_df.index)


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


class SetPooling:
    """The pooled ``pvalues``, ``sets``, ``set_pvalues`` and ``if_sparse`` of one question.

    Each term first gets the pooled p-value of its test alone. Then the leads are taken in order of
    strength, and each is matched with the lead that stands for it in every imputation.
    """

    def __init__(self, imputations: Sequence[Evidence], question: str, test_df: pd.Series) -> None:
        self._test_df = test_df
        self._sparse = [evidence.if_sparse.get(question, {}) for evidence in imputations]
        self._unmatched = [_nested_sets(evidence, question) for evidence in imputations]
        self._alone = [evidence.pvalues[question].copy() for evidence in imputations]
        log_pvalues = defaultdict[Hashable, float](float)
        for alone, nested in zip(self._alone, self._unmatched, strict=True):
            for lead, tests in nested.items():
                alone[lead] = tests.pvalues[0]
                log_pvalues[lead] += np.log(max(tests.pvalues[-1], 1e-300))
        self.pvalues = pooled_by_term(self._alone, test_df)
        self.sets: dict[Hashable, list[Hashable]] = {}
        self.set_pvalues: dict[Hashable, Floats] = {}
        self.if_sparse: dict[Hashable, list[Hashable]] = {}
        for lead in sorted(log_pvalues, key=lambda term: log_pvalues[term]):
            if any(lead in nested for nested in self._unmatched):
                self._add(lead)

    def _needed(self, tests: _NestedSets) -> list[Hashable]:
        """Return the set of a lead at the default level of the findings."""
        return tests.terms[: 1 + np.sum(tests.pvalues[:-1] > ALPHA / len(self._test_df))]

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
        pvalues = np.minimum.accumulate(pooled_pvalues(by_imputation, self._test_df[lead]))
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
