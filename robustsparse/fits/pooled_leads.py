"""One list of leads for all imputations, where terms are too many for a model with every one.

A term then has a p-value only if the search chose it as a lead, and each imputation may choose
another for the same signal. Rubin's rules need the same hypothesis in all. So the leads of the most
typical imputation are tested in the others too. See "Pooled findings" in docs/methods.md.
The terms *question*, *lead* and *set* are defined in ``record/evidence.py``.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..design.values import Floats
from ..errors import collected_warnings
from ..record.evidence import BLOCK_OF, Evidence, LeadSets
from ..record.spec import ModelSpec
from .live import LiveFit

_LEAD_LEVEL = 0.5  # of the adjusted p-value: lenient, since one imputation's evidence is noisy
_LEAST_LIKENESS = 0.1  # the RV coefficient, or r², that a term needs to stand in for a lead

Sets = Mapping[Hashable, list[Hashable]]


def with_common_leads(fits: Sequence[LiveFit], imputations: Sequence[Evidence]) -> list[Evidence]:
    """Return each imputation's evidence, with the same leads and the same sets in all."""
    own_leads = [_penalized_leads(evidence) for evidence in imputations]
    votes = Counter(pair for leads in own_leads for pair in _pairs(leads))
    common = max(own_leads, key=lambda leads: sum(votes[pair] for pair in _pairs(leads)))
    spec = fits[0].spec
    sets = {
        question: _common_sets(spec, question, list(leads), [own[question] for own in own_leads])
        for question, leads in common.items()
    }
    of_mean = set(common["mean" if spec.is_coupled else "effect"])
    for question, leads in common.items():
        if leads and any(own[question].keys() != leads.keys() for own in own_leads):
            candidates = [of_mean | leads.keys(), set(leads)] if spec.is_coupled else [of_mean]
            with collected_warnings():  # each fit's own findings have given them
                retests = [fit.inference.among(candidates).findings.evidence for fit in fits]
            pairs = zip(imputations, retests, strict=True)
            imputations = [
                _with_retest(evidence, retest, question, list(leads)) for evidence, retest in pairs
            ]
    return [_with_sets(evidence, sets) for evidence in imputations]


def _penalized_leads(evidence: Evidence) -> LeadSets:
    """Return by question the leads among the candidates, whether or not the mean explains them."""
    return {
        question: {
            lead: others
            for lead, others in leads.items()
            if lead not in evidence.unpenalized.get(question, ())
        }
        for question, leads in evidence.apparent_leads(_LEAD_LEVEL).items()
    }


def _pairs(leads: LeadSets) -> set[tuple[str, Hashable]]:
    return {(question, lead) for question, of_question in leads.items() for lead in of_question}


def _with_retest(
    evidence: Evidence, retest: Evidence, question: str, leads: list[Hashable]
) -> Evidence:
    """Return an imputation's evidence, with a ``retest``'s results for one question's leads."""
    if retest.refusal:
        return evidence

    def revised(own: Mapping[str, pd.Series], new: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
        if question not in own or question not in new:
            return dict(own)
        of_leads = new[question][new[question].index.isin(leads)].dropna()
        of_others = own[question][~own[question].index.isin(of_leads.index)]
        return {**own, question: pd.concat([of_leads, of_others])}

    pvalues = revised(evidence.pvalues, retest.pvalues)
    pvalues[question] = pvalues[question].reindex(evidence.pvalues[question].index)
    best = evidence.pvalues[question].min()
    if question in evidence.apparent and best > evidence.apparent[question].min():
        # The retest has fewer rival explanations, so it must not revive a spread that they removed.
        pvalues[question] = pvalues[question].clip(lower=best)
    explanations = dict(evidence.explanations)
    if question in explanations:
        explanations[question] = {**retest.explanations.get(question, {}), **explanations[question]}
    return replace(
        evidence,
        pvalues=pvalues,
        apparent=revised(evidence.apparent, retest.apparent),
        effects=revised(evidence.effects, retest.effects),
        explanations=explanations,
    )


def _with_sets(evidence: Evidence, sets: Mapping[str, Sets]) -> Evidence:
    """Return the evidence with these sets. A set's other members have no evidence of their own."""

    def of_leads(by_question: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
        return {
            question: pvalues.mask(
                pvalues.index.isin([term for terms in sets[question].values() for term in terms]),
                1.0,
            )
            for question, pvalues in by_question.items()
        }

    return replace(
        evidence,
        pvalues=of_leads(evidence.pvalues),
        apparent=of_leads(evidence.apparent),
        sets=sets,
        set_pvalues={},
        if_sparse={},
    )


def _common_sets(
    spec: ModelSpec, question: str, leads: list[Hashable], by_imputation: Sequence[Sets]
) -> Sets:
    """Return each common lead's set: the leads that stood in for it, and its usual rivals.

    A lead of one imputation stands in for the common lead that is most like it, if that imputation
    lacks the latter. A usual rival is in at least half of those leads' sets.
    """
    stand_ins: dict[Hashable, list[Hashable]] = {lead: [] for lead in leads}
    rivals: dict[Hashable, Counter[Hashable]] = {lead: Counter() for lead in leads}
    for own in by_imputation:
        unmatched = [lead for lead in own if lead not in stand_ins]
        for lead in leads:
            match = lead if lead in own else _most_alike(spec, question, lead, unmatched, leads)
            if match is not None:
                stand_ins[lead].append(match)
                rivals[lead].update(own[match])
    sets = {}
    for lead, matches in stand_ins.items():
        usual = [term for term, count in rivals[lead].most_common() if 2 * count >= len(matches)]
        members = [term for term, _ in Counter(matches).most_common()] + usual
        sets[lead] = [term for term in dict.fromkeys(members) if term not in stand_ins]
    return sets


def _most_alike(
    spec: ModelSpec, question: str, lead: Hashable, terms: list[Hashable], leads: list[Hashable]
) -> Hashable | None:
    """Return the term most like a lead, of those that are more like it than any other lead."""
    if not terms:
        return None
    likeness = _rv_coefficients(spec, BLOCK_OF[question], terms, leads)
    column = leads.index(lead)
    of_lead = np.where(likeness.argmax(axis=1) == column, likeness[:, column], 0.0)
    return terms[of_lead.argmax()] if of_lead.max() >= _LEAST_LIKENESS else None


def _rv_coefficients(
    spec: ModelSpec, block: int, left: list[Hashable], right: list[Hashable]
) -> Floats:
    """Return the RV coefficient of each pair of terms: for single columns, their r²."""

    def scaled(term: Hashable) -> Floats:
        columns = spec.standardized_columns(block, term)
        return np.asarray(columns / np.sqrt(np.linalg.norm(columns @ columns.T) or 1.0))

    of_right = [scaled(term) for term in right]
    return np.array([[np.sum((a @ b.T) ** 2) for b in of_right] for a in map(scaled, left)])
