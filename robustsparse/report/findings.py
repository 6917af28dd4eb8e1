"""What findings say, in a table and a few sentences."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..design.groups import Grouping
from ..design.names import factors_of
from ..design.values import Bools, Floats
from ..errors import listing
from ..inference.core.wald import ALPHA
from ..record.evidence import Evidence, Explanation, LeadSets
from ..record.notes import Note, NoteKind, gravest_first
from ..record.record import Section, SummaryContent
from ..record.spec import PREFIXES, SCALE, ModelSpec
from .tables import labelled, probability, section

Terms = Mapping[str, Collection[Hashable]]
Sets = Mapping[Hashable, Sequence[Hashable]]
SETS_TITLE = "Sets of terms that the data cannot tell apart; at least one of each set matters"
_MOST_ROWS = 20  # of the terms without evidence, on a screen
_MOST_NAMES = 10
_MOST_MEMBERS = 3  # of a set, on a screen
_VERBS = {
    "effect": "an effect of",
    "mean": "a change in the mean with",
    "spread": "a change in the spread with",
    "skew": "a change in the skew with",
}
# Why a finding can lack a significant coefficient: by the kind of term, or else by the question.
_WHY = {
    "set": "a coefficient holds the rest of the set fixed, and those terms are nearly collinear",
    "interacts": "it is tested together with its interactions, whereas a coefficient is its effect "
    "where the other variable is zero or at its reference; see effect()",
    "whole": "it is tested as a whole, and no single coefficient stands out",
    "spread": "the test of the spread uses both tails, and a scale coefficient follows one",
    "effect": "a coefficient is adjusted for more of the correlated terms, or has no test",
}
_WHY["mean"] = _WHY["effect"]
# Each adjustment's name, and the rate that it controls.
_ADJUSTMENTS = {
    "holm": ("Holm", "the chance of any false finding"),
    "bh": ("Benjamini-Hochberg", "the expected share of false findings"),
}


def merged_sets(findings: LeadSets) -> dict[Hashable, list[Hashable]]:
    """Return the set of each term that was found, over all the questions that found it."""
    sets: dict[Hashable, list[Hashable]] = {}
    for terms in findings.values():
        for term, rivals in terms.items():
            sets[term] = list(dict.fromkeys([term, *sets.get(term, ()), *rivals]))
    return sets


def with_sets(sets: Sets, sparse_sets: Sets) -> Callable[[Hashable], str]:
    """Return a function that names a term, with the others of its set, for exported tables."""

    def show(term: Hashable) -> str:
        others = list(sets.get(term, ()))[1:]
        fewer = list(sparse_sets.get(term, ()))[1:]
        if len(fewer) < len(others):
            rest = f"of {len(fewer):,}" if fewer else "itself"
            return f"{term} (or one of {len(others):,} like it; {rest} if few terms matter)"
        if len(others) > 3:
            return f"{term} (or one of {len(others):,} like it)"
        return f"{term} (or {' or '.join(map(str, others))})" if others else str(term)

    return show


def with_set_size(sets: Sets) -> Callable[[Hashable], str]:
    """Return a function that names a term, with the size of its set if it leads one."""

    def show(term: Hashable) -> str:
        size = len(sets.get(term, ()))
        return f"{term} (set of {size:,})" if size > 1 else str(term)

    return show


def sets_table(evidence: Evidence, alpha: float, adjust: str) -> list[Section]:
    """Return a table of the sets with several terms, if any: lead, p-value, size and members."""
    findings = evidence.leads_at(alpha, adjust)
    sets = {lead: terms for lead, terms in merged_sets(findings).items() if len(terms) > 1}
    if not sets:
        return []
    sparse_sets = merged_sets(evidence.narrowed(findings))
    has_sparse = any(len(sparse_sets[lead]) < len(terms) for lead, terms in sets.items())
    pvalues = evidence.adjusted(adjust).min(axis=1)

    def rows(most_names: int) -> list[list[str]]:
        cells = []
        for lead, terms in sets.items():
            row = [str(lead), probability(pvalues[lead]), f"{len(terms):,}"]
            row.append(listing(terms, most_names))
            if has_sparse:
                row.append(listing(sparse_sets[lead], most_names))
            cells.append(row)
        return cells

    headers = ["lead", "p-value", "size", "members"]
    if has_sparse:
        headers.append("if few terms matter")
    every_name = rows(max(map(len, sets.values())))
    return [Section(SETS_TITLE, pd.DataFrame(), every_name, headers, rows(_MOST_MEMBERS))]


def about_skew(findings: Terms) -> list[str]:
    """Return a note if a scale coefficient could be misread."""
    terms = [x for x in findings.get("skew", ()) if x not in findings["spread"]]
    if not terms:
        return []
    return [
        f"The data show a change of skew, and not of spread, with {listing(terms)}. A scale "
        "coefficient follows one tail, and responds to both."
    ]


def about_explained(explained: Mapping[Hashable, Explanation]) -> list[str]:
    """Return a note on the terms whose apparent spread or skew the mean explains."""
    if not explained:
        return []
    distinct: dict[frozenset[str], Explanation] = {}
    for rival in explained.values():
        distinct.setdefault(factors_of(rival.formula), rival)  # a:b is b:a
    clauses = "; ".join(rival.clause for rival in distinct.values())
    remedies = ", and ".join(rival.remedy for rival in distinct.values())
    return [
        f"The mean fits badly: {clauses}. That explains the apparent change of spread or skew with "
        f"{listing(explained)}. Before you report the scale, fit again with {remedies}."
    ]


def _why_not_in_rows(grouping: Grouping, term: Hashable, question: str, is_set: bool) -> str:
    others = (factors_of(x) for x in grouping.side.terms if str(term) in x)
    if is_set or any(factors_of(str(term)) < x for x in others):
        return _WHY["set" if is_set else "interacts"]
    return _WHY["whole" if len(grouping.positions(term)) > 1 else question]


def about_rows(spec: ModelSpec, evidence: Evidence, pvalues: Floats, printed: Bools) -> list[str]:
    """Say why the findings and the printed coefficients disagree, where they do.

    ``pvalues`` and ``printed`` go by place in ``params``.
    """
    findings = evidence.leads_at(ALPHA)
    terms_by_reason: dict[str, list[Hashable]] = {}
    without_finding: list[str] = []
    for block, (question, grouping) in enumerate(zip(findings, spec.groupings, strict=False)):
        slopes = (spec.block == block) & (spec.column >= 0)
        is_printed = printed[slopes]
        is_significant = (pvalues[slopes] <= ALPHA) & is_printed
        for term, others in findings[question].items():
            places = grouping.positions(term)
            if is_printed[places].all() and not is_significant[places].any():
                reason = _why_not_in_rows(grouping, term, question, bool(others))
                name = f"{term} (spread)" if block == SCALE else term
                terms_by_reason.setdefault(reason, []).append(name)
        named = {term for lead, others in findings[question].items() for term in (lead, *others)}
        if block == SCALE:
            named |= evidence.explained(ALPHA).keys()
        for k in np.flatnonzero(is_significant):
            group = grouping.labels[grouping.group_of[k]]
            for whole in group, grouping.side.terms[grouping.term_of[k]]:
                is_tested = np.isfinite(evidence.pvalues[question].get(whole, np.nan))
                if is_tested and whole not in named:
                    without_finding.append(f"{PREFIXES[block]}{whole}")
    notes = [
        f"The finding for {listing(terms)} does not show in its coefficients: {reason}."
        for reason, terms in terms_by_reason.items()
    ]
    if without_finding:
        notes.append(
            f"A coefficient of {listing(dict.fromkeys(without_finding))} has p < {ALPHA:g} but is "
            "no finding: findings test whole terms, and are adjusted for multiple testing."
        )
    return [Note(note, NoteKind.INTERPRETATION) for note in notes]


def _change(question: Hashable) -> str:
    """Return what a question asks of a term, in words. A question may be a tau."""
    return _VERBS.get(str(question)) or f"an effect at tau={question:g} of"


def _unpenalized_terms(evidence: Evidence) -> list[Hashable]:
    return list(dict.fromkeys(term for terms in evidence.unpenalized.values() for term in terms))


def _pvalue_table(evidence: Evidence, adjust: str, finding_count: int) -> Section:
    """Return the adjusted p-values. A screen shows the findings and the next strongest terms."""
    table = evidence.adjusted(adjust)
    rows = None
    if len(table) > finding_count + _MOST_ROWS:
        smallest = np.fmin.reduce(table.to_numpy(), axis=1)
        rows = np.argsort(smallest, kind="stable")[: finding_count + _MOST_ROWS]
        rows = np.sort(rows[smallest[rows] < 1.0])
    is_candidate = [
        table[question].notna() & ~table.index.isin(evidence.unpenalized.get(question, []))
        for question in table
    ]
    count = np.any(is_candidate, axis=0).sum()
    title = f"P-values, adjusted over {count:,} candidate terms ({_ADJUSTMENTS[adjust][0]})"
    shown = table.rename(columns=lambda name: name if name in _VERBS else f"tau={name:g}")
    return replace(section(title, shown, [probability] * table.shape[1], rows), table=table)


def _exported_sets(sets: Sets, sparse_sets: Sets) -> list[Section]:
    """Return the other members of each set, and those that remain if few terms matter."""
    sections = []
    others = {str(lead): terms[1:] for lead, terms in sets.items() if len(terms) > 1}
    if others:
        title = "Terms that the data cannot tell from a finding; at least one of each set matters"
        sections.append(labelled(title, others))
    remaining = {
        str(lead): terms[1:] for lead, terms in sparse_sets.items() if len(terms) < len(sets[lead])
    }
    if remaining:
        sections.append(labelled("Those that remain if few terms matter", remaining))
    return sections


def _conclusions(evidence: Evidence, alpha: float, adjust: str) -> list[str]:
    """Return a sentence on each question, and then what qualifies the answers."""
    table, findings = evidence.adjusted(adjust), evidence.leads_at(alpha, adjust)
    show = with_set_size(merged_sets(findings))
    notes = []
    for question, terms in findings.items():
        if terms:
            names = listing(map(show, terms), _MOST_NAMES)
            notes.append(f"The data support {_change(question)} {names}.")
        elif table[question].notna().any():
            notes.append(f"The data do not show {_change(question)} any term.")
    if len(untested := table.index[table.isna().all(axis=1)]):
        notes.append(f"There is no test of {listing(untested)}; see below, or the notes of tidy().")
    notes += about_explained(evidence.explained(alpha, adjust))
    notes += about_skew(findings)
    notes += evidence.fit_cautions
    if unpenalized := _unpenalized_terms(evidence):
        notes.append(
            f"The candidates are adjusted for the unpenalized terms ({listing(unpenalized)}), "
            "which are a family of tests apart: the level holds for each family on its own."
        )
    scope = " in each column" if len(findings) > 1 else ""
    notes.append(
        f"The tests hold after selection, and keep {_ADJUSTMENTS[adjust][1]} to "
        f"{100 * alpha:g}%{scope}. No finding does not mean no effect."
    )
    return notes


def of_findings(
    evidence: Evidence,
    alpha: float,
    adjust: str,
    loci: Sequence[Section],
    loci_notes: Sequence[str],
) -> SummaryContent:
    """Return the report of the findings, which in print leads with any ``loci``."""
    findings = evidence.leads_at(alpha, adjust)
    sets = merged_sets(findings)
    pvalues = _pvalue_table(evidence, adjust, len(sets))
    exported = [pvalues, *_exported_sets(sets, merged_sets(evidence.narrowed(findings))), *loci]
    printed = [*loci, pvalues, *sets_table(evidence, alpha, adjust)]
    notes = _conclusions(evidence, alpha, adjust) + gravest_first([*evidence.cautions, *loci_notes])
    return SummaryContent("Findings", exported, notes, printed)
