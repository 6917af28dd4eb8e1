"""The summary of fits that were pooled over imputations, at one tau or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..design.values import Floats
from ..record.evidence import Evidence
from ..record.notes import Note, NoteKind
from ..record.record import Estimates, Section, SummaryContent
from ..record.uncertainty import Uncertainty
from . import tables
from .by_tau import of_taus
from .curves import curve_tables
from .groups import group_tables
from .inputs import SummaryInputs
from .notes import notes_of_fit, summary_notes
from .roles import printed_roles

_FMI = Note("fmi is the fraction of the information that is missing.", NoteKind.STANDARD_ERRORS)


@dataclass(frozen=True, eq=False)
class PooledInputs:
    """The pooled numbers at one tau.

    Attributes
    ----------
    estimates
        The estimates of each imputation's fit.
    fmi
        Each coefficient's fraction of missing information.
    evidence
        The pooled evidence, if the summary shows findings.
    notes
        The cautions about the data and the model.
    loci, contributions
        For genotypes, the table of loci; for wide groups, the average SD of each one's effect.
    variances
        A mixed model's average variance components.
    """

    estimates: Sequence[Estimates]
    uncertainty: Uncertainty
    fmi: pd.Series
    evidence: Evidence | None
    notes: Sequence[str]
    loci: Sequence[Section]
    contributions: Floats | None
    variances: pd.Series | None

    @cached_property
    def as_one_fit(self) -> SummaryInputs:
        """The inputs of a single, unpenalized fit whose coefficients are the pooled ones."""
        first = self.estimates[0]
        places = np.arange(len(first.params))
        params = pd.Series(self.uncertainty.tests_at(places).estimate, first.params.index)
        return SummaryInputs(
            estimates=replace(first, params=params),
            shown=np.isin(places, self.uncertainty.places),
            loss={},
            penalty="",
            convergence="",
            exempt=None,
            shrunken=False,
            worst=0.0,
            sections=[],
            notes=self.notes,
            limits=[],
            uncertainty=self.uncertainty,
            evidence=self.evidence,
            has_selected=bool(self.loci),  # single variants then give way to their loci
            loci=self.loci,
            contributions=self.contributions,
        )

    @cached_property
    def findings(self) -> Sequence[Section]:
        """The printed tables of what each term moves."""
        return printed_roles(self.as_one_fit)

    @property
    def further_tables(self) -> list[Section]:
        """The exported tables that follow the coefficients: any findings and variances."""
        return [*self.findings[:1], *_variances(self)]


def _head(inputs: PooledInputs, with_tau: bool) -> Section:
    """Return the labelled facts at the head of the summary."""
    first = inputs.estimates[0]
    design = first.spec.design
    columns = f", and {design.n_matrix_columns:,} columns of X" if design.n_matrix_columns else ""
    facts = {
        "Formula": (design.formula or design.response) + columns,
        "Observations": f"{first.nobs:,}",
        "Imputations": f"{len(inputs.estimates):,}",
    }
    if with_tau and first.tau is not None:
        facts[first.target.title()] = tables.level(first)
    return tables.labelled("", facts)


def _variances(inputs: PooledInputs) -> list[Section]:
    """Return the table of a mixed model's variance components, averaged over the imputations."""
    if inputs.variances is None:
        return []
    table = inputs.variances.to_frame("estimate")
    return [tables.section("Variance components, averaged", table, [tables.number])]


def of_pooled(inputs: PooledInputs) -> SummaryContent:
    """Return the summary at one tau. In print it leads with any findings."""
    fit = inputs.as_one_fit
    spec = fit.estimates.spec
    uncertainty = inputs.uncertainty
    table = tables.coefficient_table(fit.tests, spec.names).assign(fmi=inputs.fmi)
    table = table.rename(columns={"z": "t", "P>|z|": "P>|t|"}).dropna(subset="std err")
    exported = table[~table.index.isin(spec.names[spec.curve_mask])]
    printed = table[table.index.isin(spec.names[fit.printed])]

    term_tests = {
        term: uncertainty.joint_test_at(places)
        for term, places in spec.term_places.items()
        if len(places) > 1 and term not in fit.estimates.curves and fit.shown[places].any()
    }
    several = [term for term, test in term_tests.items() if test.count > 1]
    whole_terms = []
    if several or not fit.estimates.curves:
        whole_terms.append(
            tables.term_tests("Whole terms", *tables.test_table(term_tests, several))
        )
    whole_terms += curve_tables([(inputs.estimates, uncertainty)])

    head = _head(inputs, with_tau=True)
    of_factors = {term: test for term, test in term_tests.items() if term not in fit.spline_tests}
    notes = [*notes_of_fit(fit), *tables.untested(of_factors), _FMI]
    return SummaryContent(
        title=f"{fit.estimates.title}, pooled",
        sections=[
            head,
            tables.coefficients("Coefficients", exported),
            *whole_terms,
            *inputs.further_tables,
        ],
        notes=summary_notes([fit], notes),
        printed=[
            head,
            *inputs.findings,
            *group_tables(fit),
            tables.coefficients("Coefficients", printed),
            *(section for section in whole_terms if len(section.table)),
            *_variances(inputs),
        ],
    )


def of_pooled_taus(by_tau: Sequence[PooledInputs]) -> SummaryContent:
    """Return the summary at several taus: side by side in print, and in turn for programs."""
    head = _head(by_tau[0], with_tau=False)
    # The findings and variances of all taus come last, after every tau's coefficients and tests.
    estimates: list[Section] = []
    further: list[Section] = []
    for inputs in by_tau:
        tau = inputs.estimates[0].tau
        of_further = {section.title for section in inputs.further_tables}
        for section in of_pooled(inputs).sections[1:]:
            tables_so_far = further if section.title in of_further else estimates
            tables_so_far.append(replace(section, title=f"{section.title}, tau={tau:g}"))
    side_by_side = of_taus([inputs.as_one_fit for inputs in by_tau])
    assert side_by_side.printed is not None
    return SummaryContent(
        title=f"{side_by_side.title}, pooled",
        sections=[head, *estimates, *further],
        notes=side_by_side.notes,
        printed=[head, *side_by_side.printed[1:], *_variances(by_tau[0])],
    )
