"""The evidence from which a fit's findings are made, as plain frozen data.

A *question* is what a term is tested for: "effect" in a fit with one block, and "mean", "spread" or
"skew" in a coupled fit.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..design.values import Bools, Floats
from ..inference.findings.multiplicity import adjust, threshold
from .spec import MEAN, SCALE

BLOCK_OF = {"effect": MEAN, "mean": MEAN, "spread": SCALE, "skew": SCALE}  # each question's block
# By question, each lead term with the other terms of its set.
LeadSets = dict[str, dict[Hashable, list[Hashable]]]
# The attributes of `Evidence` that are mappings keyed by question.
BY_QUESTION = [
    "pvalues",
    "sets",
    "marginal",
    "set_pvalues",
    "if_sparse",
    "effects",
    "unpenalized",
    "apparent",
    "explanations",
]
UNTESTED_SPREAD = "The spread and the skew could not be tested. "


class Explanation(NamedTuple):
    """A term that the mean lacks, and that could explain an apparent effect on spread or skew.

    Attributes
    ----------
    formula
        The lacking term, as formula text.
    clause
        The explanation as part of a sentence, for the summary.
    remedy
        How to change the formula before fitting again, in words.
    """

    formula: str
    clause: str
    remedy: str


@dataclass(frozen=True, eq=False)
class Evidence:
    """The p-values and sets from which findings are made, at any level and adjustment.

    Every mapping is keyed by question. A *lead* is a term that is found, and its *set* holds the
    correlated terms that could take its place (docs/methods.md, "Findings").

    Attributes
    ----------
    pvalues
        The p-value of each term. They allow for selection, but not yet for multiple testing.
    sets
        For each lead, the other terms of its set, the most correlated first.
    cautions
        The notes to print with the findings.
    refusal
        Why there are no findings; empty if there are.
    marginal
        For variants: -log10 of each term's p-value when it is tested alone.
    set_pvalues
        For each term of ``sets``, the p-value of the set that stops short of that term. Without
        these, every term belongs to the set at every level.
    if_sparse
        For the leads of large sets, the terms that remain if few terms matter.
    effects
        For variants: the effects of the possible leads, adjusted for each other.
    is_scanned
        Whether ``marginal`` has the p-values of `gwas`, which hold far into the tail.
    unpenalized
        The terms that are adjusted for. They are a family of tests apart from the candidates.
    apparent
        For the spread and the skew: the ``pvalues`` before any retest about a richer mean.
    explanations
        For each term whose evidence the retest weakens, what the mean lacks.
    fit_cautions
        What the fit's summary says about the data and the model.
    spread_refusal
        Why the spread and the skew have no tests although the mean has; else empty.
    is_sparse
        Whether the terms were tested only beside the leads, for want of a model with every term.
    """

    pvalues: Mapping[str, pd.Series]
    sets: Mapping[str, Mapping[Hashable, list[Hashable]]]
    cautions: Sequence[str]
    refusal: str = ""
    marginal: Mapping[str, pd.Series] = field(default_factory=dict)
    set_pvalues: Mapping[str, Mapping[Hashable, Floats]] = field(default_factory=dict)
    if_sparse: Mapping[str, Mapping[Hashable, list[Hashable]]] = field(default_factory=dict)
    effects: Mapping[str, pd.Series] = field(default_factory=dict)
    is_scanned: bool = False
    unpenalized: Mapping[str, list[Hashable]] = field(default_factory=dict)
    apparent: Mapping[str, pd.Series] = field(default_factory=dict)
    explanations: Mapping[str, Mapping[Hashable, Explanation]] = field(default_factory=dict)
    fit_cautions: Sequence[str] = ()
    spread_refusal: str = ""
    is_sparse: bool = False

    def _is_unpenalized(self, question: str) -> Bools:
        """Mark the terms of a question's ``pvalues`` that are not penalized."""
        return np.asarray(self.pvalues[question].index.isin(self.unpenalized.get(question, [])))

    def _adjusted(self, question: str, pvalues: pd.Series, method: str) -> pd.Series:
        """Return ``pvalues`` adjusted for multiple testing, with unpenalized terms apart."""
        adjusted = adjust(pvalues.to_numpy(), method, self._is_unpenalized(question))
        return pd.Series(adjusted, pvalues.index)

    def adjusted(self, method: str = "holm") -> pd.DataFrame:
        """Return the p-values by term and question, adjusted for the tests of each question."""
        columns = {
            question: self._adjusted(question, pvalues, method)
            for question, pvalues in self.pvalues.items()
        }
        return pd.concat(columns, axis=1, sort=False).rename_axis("term")

    def leads_at(self, alpha: float, method: str = "holm") -> LeadSets:
        """Return by question the leads at level ``alpha``, each with the other terms of its set."""
        findings: LeadSets = {}
        for question, pvalues in self.pvalues.items():
            candidates = pvalues.to_numpy()[~self._is_unpenalized(question)]
            level = threshold(candidates, method, alpha)
            findings[question] = {}
            for term in pvalues.index[self._adjusted(question, pvalues, method) <= alpha]:
                rivals = self.sets[question].get(term, [])
                set_pvalues = self.set_pvalues.get(question, {}).get(
                    term, np.full(len(rivals), np.inf)
                )
                findings[question][term] = rivals[: int(np.sum(set_pvalues > level))]
        return findings

    def apparent_leads(self, alpha: float) -> LeadSets:
        """Return `leads_at`, with the spread and the skew as they were before any retest."""
        return replace(self, pvalues={**self.pvalues, **self.apparent}).leads_at(alpha)

    def explained(self, alpha: float, method: str = "holm") -> dict[Hashable, Explanation]:
        """Return the terms that would be found for spread or skew, but for what the mean lacks.

        A term that is still found to move the spread is not among them.
        """
        explained: dict[Hashable, Explanation] = {}
        for question, explanations in self.explanations.items():
            apparent = self._adjusted(question, self.apparent[question], method)
            retested = [
                self._adjusted(asked, self.pvalues[asked], method) for asked in (question, "spread")
            ]
            for term, explanation in explanations.items():
                if apparent[term] <= alpha and not any(
                    pvalues[term] <= alpha for pvalues in retested
                ):
                    explained.setdefault(term, explanation)
        return explained

    def narrowed(self, findings: LeadSets) -> LeadSets:
        """Return ``findings`` with each set cut to the terms that remain if few terms matter."""
        narrowed: LeadSets = {question: dict(terms) for question, terms in findings.items()}
        for question, terms in narrowed.items():
            for lead in terms.keys() & self.if_sparse.get(question, {}).keys():
                remaining = set(self.if_sparse[question][lead])
                terms[lead] = [term for term in terms[lead] if term in remaining]
        return narrowed
