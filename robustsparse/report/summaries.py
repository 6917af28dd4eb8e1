"""The summary of one fit, and that of debiased results.

A report has its tables twice: in a fixed form for programs, and as a reader needs them.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np

from ..design.values import Bools
from ..inference.core.wald import JointTest
from ..record.notes import gravest_first
from ..record.record import Section, SummaryContent
from ..record.spec import PREFIXES
from . import tables
from .coefficients import coefficient_tables
from .curves import curve_tables, printed_curves
from .groups import group_tables
from .head import head
from .inputs import SummaryInputs
from .notes import about_untested, notes_of_fit, summary_notes
from .roles import exported_roles, printed_roles

_MOST_ROWS = 150  # of coefficients, that a screen shows in full
_MOST_TERMS = 30  # that a screen shows of a wide design


def _on_screen(inputs: SummaryInputs) -> Bools | None:
    """Mark the rows of a screen: in a wide design those with estimates, of many the clearest."""
    if inputs.of_findings is None:
        return None
    tests, rows = inputs.tests, inputs.printed
    if inputs.is_wide and np.isfinite(tests.estimate).any():
        rows = rows & (np.isfinite(tests.estimate) | inputs.of_findings)
    if rows.sum() <= _MOST_ROWS:
        return rows
    places = np.flatnonzero(rows)
    clearest = places[np.argsort(tests.p_value[places], kind="stable")[:_MOST_TERMS]]
    return np.asarray(inputs.of_findings | np.isin(np.arange(len(rows)), clearest))


def _printed_coefficients(inputs: SummaryInputs, on_screen: Bools | None) -> list[Section]:
    """Return the tables of the coefficients that are read one by one, for blocks that have any."""
    sections = coefficient_tables(inputs, inputs.printed, on_screen)
    return [section for section in sections if len(section.table)]


def of_fit(inputs: SummaryInputs) -> SummaryContent:
    """Return the summary of one fit. In print it leads with what each term moves."""
    facts = head([inputs])
    groups = group_tables(inputs)
    exported = [
        facts,
        *coefficient_tables(inputs, inputs.shown),
        *curve_tables([([inputs.estimates], inputs.uncertainty)]),
        *exported_roles(inputs),
        *inputs.sections,
        *inputs.loci,
        *groups,
    ]
    printed = [
        facts,
        *printed_roles(inputs),
        *groups,
        *_printed_coefficients(inputs, _on_screen(inputs)),
        *printed_curves(inputs),
        *inputs.sections,
    ]
    return SummaryContent(
        inputs.estimates.title, exported, summary_notes([inputs], notes_of_fit(inputs)), printed
    )


def _params_of(inputs: SummaryInputs, terms: set[str]) -> Bools:
    """Mark the intercepts, and the ``params`` of some terms or groups."""
    spec = inputs.estimates.spec
    places = np.flatnonzero(inputs.shown)
    marked = spec.column < 0
    groups = zip(spec.block[places], spec.group_labels(places), strict=True)
    marked[places] |= [f"{PREFIXES[block]}{label}" in terms for block, label in groups]
    marked |= spec.names.isin([name for term in terms for name in spec.terms.get(term, ())])
    return marked


def of_debiased(inputs: SummaryInputs, term_tests: Mapping[Hashable, JointTest]) -> SummaryContent:
    """Return the summary of debiased results. A screen shows the terms with the least p-values."""
    fit, uncertainty = inputs.estimates, inputs.uncertainty
    assert uncertainty is not None
    tests, df_denom = tables.test_table(term_tests, list(term_tests))
    title = f"Whole terms, with p-values adjusted over {len(tests):,} candidates"
    is_listed = (tests["df_constraint"] > 0).to_numpy() | inputs.shown.all()
    tests = tables.adjusted(tests)[is_listed]
    rows = np.sort(np.argsort(tests["pvalue"].to_numpy(), kind="stable")[:_MOST_TERMS])
    on_screen = None
    if len(rows) < len(tests):
        on_screen = _params_of(inputs, {str(term) for term in tests.index[rows]})

    facts = head([inputs], with_penalty=False)
    whole_terms = tables.term_tests(title, tests, df_denom[is_listed], rows)
    curves = curve_tables([([fit], uncertainty)])
    exported = [facts, *coefficient_tables(inputs, inputs.shown), *curves, whole_terms]
    printed = [facts, whole_terms, *_printed_coefficients(inputs, on_screen), *curves]
    notes = gravest_first([*inputs.notes, *about_untested(inputs), *uncertainty.cautions])
    return SummaryContent(f"{fit.title}, debiased", exported, notes, printed)
