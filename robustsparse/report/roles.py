"""The part of a summary that says what each term moves, and which terms were selected."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence

from ..inference.core.wald import ALPHA
from ..record.evidence import Evidence
from ..record.record import Section
from ..record.spec import MEAN, SCALE, ModelSpec
from .findings import merged_sets, sets_table, with_set_size, with_sets
from .inputs import SummaryInputs
from .tables import labelled

Facts = dict[str, str | list[str]]
ShowTerm = Callable[[Hashable], str]

FINDINGS_TITLE = (
    f"What each term moves (Holm-adjusted p < {ALPHA:g}; no evidence does not mean no effect)"
)
_MOST_LEFT_OUT = 8  # terms that are named; more are counted
_MOST_NAMES = 30  # in one line of a screen
# A key says whether a term is in the mean model, and in the scale's. Programs read these labels.
_ONE_BLOCK: dict[tuple[bool, ...], str] = {(True,): "Selected", (False,): "Left out"}
_TWO_BLOCKS: dict[tuple[bool, ...], str] = {
    (True, True): "Mean and spread",
    (True, False): "Mean only",
    (False, True): "Spread only",
    (False, False): "Neither",
}
# In print a label must not claim an absence.
_PRINTED_LABELS = {"Mean only": "Mean", "Spread only": "Spread", "Neither": "No evidence"}


def _by_membership(
    terms: Sequence[Hashable], members: Sequence[Collection[Hashable]], show: ShowTerm
) -> Facts:
    """Sort the terms by the blocks of which they are ``members``."""
    labels = _ONE_BLOCK if len(members) == 1 else _TWO_BLOCKS
    in_any = set[Hashable]().union(*members)
    left_out = len(terms) - len(in_any)
    too_many_to_list = left_out > _MOST_LEFT_OUT
    names: dict[str, list[str]] = {label: [] for label in labels.values()}
    for term in terms:
        if term in in_any or not too_many_to_list:
            names[labels[tuple(term in block for block in members)]].append(show(term))
    facts: Facts = dict(names)
    if too_many_to_list:
        facts[labels[(False,) * len(members)]] = f"{left_out:,} others"
    return facts


def _finding_facts(
    spec: ModelSpec, evidence: Evidence, show: ShowTerm, explained_apart: bool = False
) -> Facts:
    """List the findings, the terms without evidence, and apart from those the untested ones.

    With ``explained_apart``, a term whose spread the mean explains has only that line.
    """
    findings = evidence.leads_at(ALPHA)
    questions = list(findings)[:2]  # one for each block; the skew follows
    pvalues = [evidence.pvalues[question] for question in questions]
    untested = [list(column.index[column.isna()]) for column in pvalues]
    spread_is_untested = spec.is_coupled and pvalues[SCALE].isna().all()

    listed_apart = {term for members in merged_sets(findings).values() for term in members[1:]}
    listed_apart.update(untested[MEAN])
    if not spread_is_untested:
        listed_apart.update(untested[-1])
    if explained_apart:
        listed_apart.update(evidence.explained(ALPHA))
    listed_apart -= {lead for question in questions for lead in findings[question]}
    candidates = dict.fromkeys(term for column in pvalues for term in column.index)
    terms = [term for term in candidates if term not in listed_apart]

    facts = _by_membership(terms, [findings[question] for question in questions], show)
    if not spec.is_coupled:
        facts = {"Found": facts["Selected"], "No evidence": facts["Left out"]}
    if findings.get("skew"):
        facts["Skew"] = [show(term) for term in findings["skew"]]
    if explained := evidence.explained(ALPHA):
        facts["Explained by the mean"] = [
            f"{term} (by {rival.formula})" for term, rival in explained.items()
        ]
    if untested[MEAN]:
        facts["Not tested"] = [str(term) for term in untested[MEAN]]
    if only_spread := [str(term) for term in untested[-1] if term not in untested[MEAN]]:
        facts["Spread not tested"] = "any term" if spread_is_untested else only_spread
    return facts


def _selection_facts(inputs: SummaryInputs, by_block: bool) -> Facts:
    """List the selected terms: a line for each block, or else for each combination of blocks."""
    spec, nonzero = inputs.estimates.spec, inputs.estimates.nonzero
    exempt = set() if inputs.exempt is None else set(spec.chosen_labels(inputs.exempt))
    selected = [spec.labels(nonzero, block) for block in range(len(spec.groupings))]

    def show(term: Hashable) -> str:
        return f"{term} (unpenalized)" if term in exempt else str(term)

    if not by_block:
        return _by_membership(spec.all_labels, [set(terms) for terms in selected], show)
    if inputs.exempt is None:
        return {}
    return {
        "Selected for the mean": [show(term) for term in selected[MEAN]],
        "Selected for the scale": [show(term) for term in selected[SCALE]],
    }


def exported_roles(inputs: SummaryInputs) -> list[Section]:
    """Return the exported table of the findings and the selection, if there is either."""
    spec, evidence = inputs.estimates.spec, inputs.evidence
    selected = spec.chosen_labels(inputs.estimates.nonzero)
    count = f"{len(selected):,} of {len(spec.all_labels):,} selected"
    if evidence is None:
        if inputs.exempt is None:
            return []
        title = "What each term was selected for" if spec.is_coupled else "Terms"
        labels = _PRINTED_LABELS | {"Neither": "Left out"}
        return [labelled(f"{title} ({count})", _selection_facts(inputs, False), printed=labels)]
    selection = _selection_facts(inputs, by_block=spec.is_coupled)
    if evidence.refusal:
        return [labelled(f"Terms ({count})", selection, _MOST_NAMES)] if selection else []
    findings = evidence.leads_at(ALPHA)
    show = with_sets(merged_sets(findings), merged_sets(evidence.narrowed(findings)))
    facts = _finding_facts(spec, evidence, show)
    basis = f"findings at the {ALPHA:.0%} level, adjusted for all the candidates"
    if spec.is_coupled:
        return [labelled(f"What each term moves ({basis})", facts | selection)]
    return [labelled(f"Terms ({count}; {basis})", selection | facts)]


def printed_roles(inputs: SummaryInputs) -> list[Section]:
    """Return the findings and the selection as they are printed, with the sets as a table."""
    if not inputs.has_findings:
        return exported_roles(inputs)
    spec, evidence = inputs.estimates.spec, inputs.evidence
    assert evidence is not None
    show = with_set_size(merged_sets(evidence.leads_at(ALPHA)))
    facts = _finding_facts(spec, evidence, show, explained_apart=True)
    if inputs.exempt is not None:
        facts |= _selection_facts(inputs, by_block=spec.is_coupled)
    if "Selected" in facts:  # all candidates are tested, so a finding need not be among these
        facts["Kept by the penalty"] = facts.pop("Selected")
        del facts["Left out"]
    if not facts.get("Mean and spread"):
        facts.pop("Mean and spread", None)
    if spec.is_coupled and evidence.pvalues["spread"].isna().all():
        del facts["Spread only"]  # "none" would read as the result of a test
    roles = labelled(FINDINGS_TITLE, facts, _MOST_NAMES, _PRINTED_LABELS)
    return [roles, *(inputs.loci or sets_table(evidence, ALPHA, "holm"))]
