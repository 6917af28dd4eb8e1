"""The summary of one model at several taus, with a column for each."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import listing
from ..inference.core.wald import ALPHA
from ..record.notes import Note, NoteKind, kind_of
from ..record.record import Section, SummaryContent
from ..record.spec import PREFIXES
from .coefficients import block_rows
from .curves import curve_tables
from .findings import SETS_TITLE, merged_sets
from .groups import group_tables_by_tau
from .head import head
from .inputs import SummaryInputs
from .notes import notes_of_fit, summary_notes
from .roles import FINDINGS_TITLE, exported_roles
from .tables import labelled, number, probability

_SCREEN_WIDTH, _WIDEST_NAME = 100, 24  # characters


def _at(taus: Sequence[float | None], count: int) -> str:
    """Name some of ``count`` taus."""
    return "every tau" if len(taus) == count > 1 else f"tau={', '.join(f'{t:g}' for t in taus)}"


def _exported_tables(by_tau: Sequence[SummaryInputs]) -> Iterator[Section]:
    """Yield the ``params`` of each block, the tests of curves, and each tau's findings."""
    fits = [inputs.estimates for inputs in by_tau]
    headers = [f"tau={fit.tau:g}" for fit in fits]
    shown = np.any([inputs.shown for inputs in by_tau], axis=0)
    for title, names, places in block_rows(fits[0], shown, f"tau {fits[0].target}"):
        values = np.array([fit.params.to_numpy()[places] for fit in fits]).T
        yield Section(title, pd.DataFrame(values, names, headers), [], ["", *headers])
    yield from curve_tables([([inputs.estimates], inputs.uncertainty) for inputs in by_tau])
    for inputs, header in zip(by_tau, headers, strict=True):
        if inputs.estimates.spec.is_coupled or inputs.evidence is not None:
            for section in exported_roles(inputs):
                yield replace(section, title=f"{section.title}, {header}")


def _findings(by_tau: Sequence[SummaryInputs]) -> list[Section]:
    """Return for each term that was found, what it moves and at which taus."""
    if not any(inputs.has_findings for inputs in by_tau):
        return []
    taus_of: dict[Hashable, dict[str, list[float | None]]] = {}
    sets: dict[Hashable, set[Hashable]] = {}
    for inputs in by_tau:
        findings = inputs.evidence.leads_at(ALPHA) if inputs.evidence else {}
        for lead, members in merged_sets(findings).items():
            sets.setdefault(lead, set()).update(members)
        for question, terms in findings.items():
            for term in terms:
                taus_of.setdefault(term, {}).setdefault(question, []).append(inputs.estimates.tau)
    target = by_tau[0].estimates.target
    facts: dict[str, str | list[Hashable]] = {}
    for term, questions in taus_of.items():
        label = f"{term} (or its set)" if len(sets[term]) > 1 else str(term)
        facts[label] = "; ".join(
            f"the {target if question == 'effect' else question} at {_at(taus, len(by_tau))}"
            for question, taus in questions.items()
        )
    tested = dict.fromkeys(
        term
        for inputs in by_tau
        for pvalues in (inputs.evidence.pvalues.values() if inputs.evidence else ())
        for term in pvalues.dropna().index
    )
    in_sets = {term for members in sets.values() for term in members}
    facts["No evidence"] = [term for term in tested if term not in in_sets]
    return [labelled(FINDINGS_TITLE, facts | _untested(by_tau), most=8)]


def _untested(by_tau: Sequence[SummaryInputs]) -> dict[str, str | list[Hashable]]:
    """List the terms that have no test, under the taus at which they lack one."""
    taus_of: dict[Hashable, list[float | None]] = {}
    for inputs in by_tau:
        terms: Sequence[Hashable] = ["any term"]
        if inputs.evidence is not None and inputs.has_findings:
            pvalues = next(iter(inputs.evidence.pvalues.values()))
            terms = list(pvalues.index[pvalues.isna()])
        for term in terms:
            taus_of.setdefault(term, []).append(inputs.estimates.tau)
    by_label: dict[str, list[Hashable]] = {}
    for term, taus in taus_of.items():
        by_label.setdefault(f"Not tested at {_at(taus, len(by_tau))}", []).append(term)
    return dict(by_label)


def _sets(by_tau: Sequence[SummaryInputs]) -> list[Section]:
    """Return each tau's table of loci; or else one table of the sets, with the taus of each."""
    loci = [
        replace(section, title=f"{section.title} (tau={inputs.estimates.tau:g})")
        for inputs in by_tau
        for section in inputs.loci
    ]
    if loci:
        return loci
    taus_of: dict[tuple[Hashable, ...], list[float | None]] = {}
    for inputs in by_tau:
        findings = inputs.evidence.leads_at(ALPHA) if inputs.evidence else {}
        for members in merged_sets(findings).values():
            if len(members) > 1:
                taus_of.setdefault(tuple(members), []).append(inputs.estimates.tau)
    rows = [
        [f"{terms[0]}:", f"{listing(terms, 8)} (at {_at(taus, len(by_tau))})"]
        for terms, taus in taus_of.items()
    ]
    return [Section(SETS_TITLE, pd.DataFrame(), rows)] if rows else []


def _estimate_cells(inputs: SummaryInputs, place: int, is_debiased: bool) -> tuple[str, str]:
    """Return one coefficient at one tau, and what stands under it."""
    if is_debiased:
        estimate = inputs.tests.estimate[place] if inputs.shown[place] else np.nan
        text = "" if np.isnan(estimate) else number(estimate)
    else:
        estimate = inputs.estimates.params.iloc[place]
        text = number(estimate) if estimate else "."
    std_error = inputs.tests.std_error[place]
    return text, f"({number(std_error)})" if inputs.shown[place] and np.isfinite(std_error) else ""


def _curve_rows(by_tau: Sequence[SummaryInputs]) -> Iterator[list[str]]:
    """Yield a row of p-values for each curve and each spline."""
    spec = by_tau[0].estimates.spec
    curves = {term for x in by_tau for term in (*x.estimates.curves, *x.spline_tests)}
    for term, places in spec.term_places.items():
        if term in curves:
            pvalues = [
                x.uncertainty.joint_test_at(places).pvalue if x.uncertainty else np.nan
                for x in by_tau
            ]
            yield [f"{term}, p", *("" if np.isnan(p) else probability(p) for p in pvalues)]


def _columns_on_screen(rows: Sequence[Sequence[str]]) -> list[int]:
    """Return the names' column and as many others, evenly spread, as fit a screen."""
    name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    room = (_SCREEN_WIDTH - min(name_width, _WIDEST_NAME)) // (max(widths) + 2)
    count = min(max(room, 2), len(widths))
    return [0, *np.linspace(1, len(widths), count).round().astype(int).tolist()]


def _printed_table(by_tau: Sequence[SummaryInputs]) -> Section:
    """Return one table of the estimates of all blocks, each over its standard error."""
    fit = by_tau[0].estimates
    is_debiased = any(inputs.is_debiased for inputs in by_tau)
    printed = np.any([inputs.printed for inputs in by_tau], axis=0)
    for term in {term for inputs in by_tau for term in inputs.spline_tests}:
        printed[fit.spec.term_places[term]] = False
    rows = []
    for place in np.flatnonzero(printed).tolist():
        cells = [_estimate_cells(inputs, place, is_debiased) for inputs in by_tau]
        estimates, std_errors = zip(*cells, strict=True)
        if any(estimates):
            rows.append([fit.spec.names[place], *estimates])
        if any(std_errors):
            rows.append(["", *std_errors])
    rows += _curve_rows(by_tau)
    headers = ["tau", *(f"{inputs.estimates.tau:g}" for inputs in by_tau)]
    rows = rows or [["(none)", *[""] * len(by_tau)]]

    effects = "Debiased effects" if is_debiased else "Effects"
    response = fit.spec.design.response
    if fit.spec.is_coupled:
        title = f"{effects} on the mean of {response} and on its spread ({PREFIXES[1]})"
    else:
        title = f"{effects} on the {fit.target}s of {response}"
    columns = _columns_on_screen([headers, *rows])
    section = Section(f"{title}, with standard errors in brackets", pd.DataFrame(), rows, headers)
    return section if len(columns) == len(headers) else replace(section, brief_columns=columns)


def _notes_of_fits(by_tau: Sequence[SummaryInputs]) -> list[str]:
    """Return the notes of the single fits, each with its taus unless all share it."""
    taus_of: dict[str, list[float | None]] = {}
    for inputs in by_tau:
        for note in dict.fromkeys(notes_of_fit(inputs)):
            taus_of.setdefault(note, []).append(inputs.estimates.tau)
    return [
        note
        if len(taus) == len(by_tau)
        else Note(f"At {_at(taus, len(by_tau))}: {note}", kind_of(note))
        for note, taus in taus_of.items()
    ]


def of_taus(by_tau: Sequence[SummaryInputs]) -> SummaryContent:
    """Return the summary of one model at several taus."""
    facts, table = head(by_tau), _printed_table(by_tau)
    groups = group_tables_by_tau(by_tau)
    legend = []
    if table.brief_columns:
        legend.append(
            f"A screen has room for {len(table.brief_columns) - 1} of the {len(by_tau)} taus."
        )
    if not by_tau[0].is_naive:
        legend.append(
            "tidy() has every estimate with its interval, and params the coefficients of the fits."
        )
    elif any(inputs.exempt is not None for inputs in by_tau):
        legend.append("A dot is a coefficient that was not selected.")
    notes = _notes_of_fits(by_tau)
    if legend:
        notes.append(Note(" ".join(legend), NoteKind.INTERPRETATION))
    return SummaryContent(
        by_tau[0].estimates.title,
        [facts, *_exported_tables(by_tau)],
        summary_notes(by_tau, notes),
        [facts, *_findings(by_tau), *_sets(by_tau), *groups, table, *by_tau[0].sections],
    )
