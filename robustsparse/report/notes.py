"""The notes under a fit's summary: those that apply, the gravest first."""

from __future__ import annotations

from collections.abc import Sequence

from ..design.names import factors_of
from ..errors import listing
from ..inference.core.wald import ALPHA
from ..record.evidence import BLOCK_OF, Evidence
from ..record.notes import Note, NoteKind, gravest_first, kind_of, without_kinds
from ..record.spec import MEAN, PREFIXES
from .findings import about_explained, about_rows, about_skew
from .groups import CONTRIBUTION_NOTE, P_VALUES_NOTE
from .inputs import SummaryInputs
from .tables import untested

_EXPECTILE = (
    "An expectile is to the mean what a percentile is to the median: 0.5 is the mean, higher "
    "values follow the upper tail and lower ones the lower tail."
)
_INTERACTION = (
    "Beside an interaction, selected or not, a main effect's row is its effect where the other "
    "variable is zero or at its reference. effect() averages over the observations."
)
_SHRINKAGE = (
    "A term that was left out may have an effect too small for these data to show.",
    "The penalty shrinks coefficients towards zero; refit() removes that.",
)
_REPORT_LOCI = (
    "Report the variants through findings().loci. A single variant's coefficient, penalized or "
    "debiased, is adjusted for its neighbours, and understates its locus."
)


def about_untested(inputs: SummaryInputs) -> list[str]:
    """Return the notes on printed coefficients that have no test, and on partly tested splines."""
    assert inputs.uncertainty is not None
    spec = inputs.estimates.spec
    hidden = inputs.shown & ~inputs.printed & ~spec.curve_mask
    notes = [*inputs.uncertainty.notes(spec, hidden | inputs.of_variants)]
    notes += untested(inputs.spline_tests)
    return [Note(note, NoteKind.UNTESTED) for note in notes]


def _interpretation(by_tau: Sequence[SummaryInputs]) -> list[str]:
    """Return the notes on what the numbers mean."""
    fit = by_tau[0].estimates
    taus = [inputs.estimates.tau for inputs in by_tau if inputs.estimates.tau is not None]
    notes = list(by_tau[0].limits)
    if any(len(factors_of(term)) > 1 for term in fit.spec.formula_terms(MEAN) if ":" in term):
        notes.append(_INTERACTION)
    if fit.spec.is_coupled:
        if min(taus) < 0.5:
            notes.append("For tau below 0.5, a negative scale coefficient widens the spread.")
    elif fit.target == "expectile" and taus != [0.5]:
        notes.append(_EXPECTILE)
    if by_tau[0].contributions is not None and len(by_tau) == 1:
        notes.append(CONTRIBUTION_NOTE + (P_VALUES_NOTE if by_tau[0].has_findings else ""))
    if fit.delta is not None:
        notes.append(
            "Residuals beyond delta count linearly. If they are skewed, that moves the fit from "
            f"the {fit.target} towards the {'quantile' if taus else 'median'}."
        )
    return [Note(note, NoteKind.INTERPRETATION) for note in notes]


def _what_to_report(by_tau: Sequence[SummaryInputs]) -> list[str]:
    """Say which of two columns of estimates belongs in a paper."""
    first = by_tau[0]
    if first.of_variants.any():
        advice = _REPORT_LOCI
    elif not any(inputs.is_debiased and inputs.printed.any() for inputs in by_tau):
        return []
    elif first.has_selected:
        model = "assume that few terms matter" if first.is_wide else "adjust for every term"
        advice = (
            f"Report the debiased estimates, which {model}. Their intervals allow for the "
            "selection, but not for multiple testing."
        )
    elif first.estimates.curves:
        advice = "Report the debiased estimates; the fit's own hold each curve's shape fixed."
    else:
        advice = "Report the debiased estimates, which have a small-sample bias correction."
    return [Note(advice, NoteKind.SELECTION)]


def _about_curves_without_finding(inputs: SummaryInputs, evidence: Evidence) -> list[str]:
    """Return a note on splines whose own test is significant, but which are no finding."""
    reported = {
        f"{PREFIXES[BLOCK_OF[question]]}{term}"
        for question, sets in evidence.leads_at(ALPHA).items()
        for lead, others in sets.items()
        for term in (lead, *others)
    }
    tests = inputs.spline_tests
    terms = [term for term in tests if tests[term].pvalue <= ALPHA and term not in reported]
    if not terms:
        return []
    text = (
        f"The test of {listing(terms)} has p < {ALPHA:g} but is no finding: a finding must pass "
        "further tests, and is adjusted for multiple testing."
    )
    return [Note(text, NoteKind.INTERPRETATION)]


def notes_of_fit(inputs: SummaryInputs) -> list[str]:
    """Return the notes that can differ between the taus of one model."""
    if inputs.is_naive:
        return list(inputs.notes)
    notes = [*inputs.notes, *about_untested(inputs), *inputs.loci_notes]
    evidence = inputs.evidence
    if evidence is None or evidence.refusal:
        return notes
    return [
        *about_explained(evidence.explained(ALPHA)),
        *notes,
        *about_skew(evidence.leads_at(ALPHA)),
        *without_kinds(evidence.cautions, [NoteKind.ADJUSTMENT, NoteKind.STANDARD_ERRORS]),
        *_about_curves_without_finding(inputs, evidence),
    ]


def summary_notes(by_tau: Sequence[SummaryInputs], of_fits: Sequence[str]) -> list[str]:
    """Return all notes of a summary. ``of_fits`` has the `notes_of_fit` of each tau."""
    first = by_tau[0]
    cautions = [note for x in by_tau if x.uncertainty for note in x.uncertainty.cautions]
    notes = [*of_fits, *_interpretation(by_tau)]
    if first.is_naive:
        if any(inputs.shrunken for inputs in by_tau):
            notes += [Note(note, NoteKind.INTERPRETATION) for note in _SHRINKAGE]
        return gravest_first([*notes, *cautions])
    # The advice on what to report, and the findings' own cautions, say these more briefly.
    superseded = [NoteKind.SELECTION]
    if first.has_findings:
        assert first.evidence is not None
        superseded.append(NoteKind.SPARSITY)
        cautions += [x for x in first.evidence.cautions if kind_of(x) is NoteKind.STANDARD_ERRORS]
        if len(by_tau) == 1:
            spec, pvalues = first.estimates.spec, first.tests.p_value
            notes += about_rows(spec, first.evidence, pvalues, first.printed)
    return gravest_first([*notes, *_what_to_report(by_tau), *without_kinds(cautions, superseded)])
