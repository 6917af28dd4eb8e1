"""The inputs of a fit's summary: its header, tables, notes and the estimates to show."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..design.values import Bools
from ..errors import pandas_lock
from ..record.evidence import Evidence
from ..record.notes import Note, NoteKind
from ..record.record import Description, Section, SummaryContent
from ..record.uncertainty import Uncertainty
from ..report import summaries
from ..report.inputs import SummaryInputs
from ..report.tables import number
from ..tuning.search import Fit
from . import naive
from .description import describe
from .diagnosis import convergence, edge_of_grid
from .imputation import about_single_imputation
from .misfit import about_misfit
from .record_parts import FitWithInference
from .request import HuberSettings


class FitWithSummary(FitWithInference):
    """A fit that can describe itself. Each method overrides the words that are its own.

    Attributes
    ----------
    limits
        What the method assumes, for a summary that has room.
    """

    limits: tuple[str, ...] = ()
    source: FitWithSummary | None

    def report(self, inference: str) -> SummaryContent:
        """Return the summary, with "valid" or "naive" ``inference``."""
        if self.source:
            inputs = self._debiased_inputs(self.source)
            tests = self.term_tests
            with pandas_lock:
                return summaries.of_debiased(inputs, tests)
        inputs = self.summary_inputs(inference)
        with pandas_lock:
            return summaries.of_fit(inputs)

    @property
    def description(self) -> Description:
        """What the fit did, in the sentences of a methods section."""
        return describe(self.source or self)

    def summary_inputs(self, inference: str) -> SummaryInputs:
        """Return what the summary is made from, with "valid" or "naive" ``inference``."""
        inputs = self.inputs_without_inference()
        if inference == "naive":
            notes = [*inputs.notes, *self._about_standard_errors(is_naive=True)]
            return replace(inputs, uncertainty=self.uncertainty, notes=notes, is_naive=True)
        shown, uncertainty = self._summary_estimates
        evidence = self._evidence_to_show
        notes = [*inputs.notes, *self.misfit]
        loci: list[Section] = []
        loci_notes: list[str] = []
        if evidence is not None:
            loci, loci_notes = self.request.genome.loci(self.spec, evidence)
        if not self.has_selected:
            notes += self._about_standard_errors(is_naive=False)
        return replace(
            inputs,
            shown=shown,
            uncertainty=uncertainty,
            evidence=evidence,
            loci=loci,
            loci_notes=loci_notes,
            notes=notes,
            has_selected=self.has_selected,
            is_wide=not self.inference.is_full,
            of_findings=self.inference.params_of_findings(evidence),
        )

    def _about_standard_errors(self, is_naive: bool) -> list[str]:
        """Return the notes on rows and coefficients whose standard errors are unreliable."""
        if is_naive:
            return naive.notes(self.covariance_inputs(), *self._naive_covariance)
        return naive.about_leverage(self.covariance_inputs(), self.inference.leverage)

    @property
    def _evidence_to_show(self) -> Evidence | None:
        """The evidence for findings, if the summary shows any: after selection, or for a scale."""
        return self.evidence if self.has_selected or self.spec.is_coupled else None

    @cached_property
    def _summary_estimates(self) -> tuple[Bools, Uncertainty]:
        """Which ``params`` get a row in the summary, and their estimates after selection."""
        return self.inference.for_summary(self.estimates, self.is_used, self._evidence_to_show)

    def _debiased_inputs(self, source: FitWithSummary) -> SummaryInputs:
        """Return the summary's inputs for the debiased copy of a ``source``."""
        uncertainty = self.uncertainty
        inference = self.inference
        return replace(
            source.inputs_without_inference(),
            estimates=self.estimates,
            contributions=None,
            shown=np.isin(np.arange(len(self.spec.names)), uncertainty.places),
            uncertainty=uncertainty,
            convergence=convergence(self.task, inference.certificate * self.task.max_certificate),
            notes=[
                *source.warnings(),
                *about_misfit(inference.curved_variables),
            ],
        )

    def inputs_without_inference(self) -> SummaryInputs:
        """Return the summary's inputs that need no standard error or test."""
        request = self.request
        penalty = self.request.penalty
        if request.screen:
            penalty += f", on the {request.screen:,} terms that are strongest alone"
            penalty += f" ({'rank' if self.task.loss.is_robust else 'F'} test)"
        if request.refitted:
            penalty += ", refitted on the selected terms"
        exempt = (self.task.factors == 0) & (not request.refitted)
        return SummaryInputs(
            self.estimates,
            self.is_used,
            loss=self.loss_facts(),
            penalty=penalty,
            convergence=convergence(self.task, self.worst_optimality),
            exempt=exempt if request.has_penalty or request.refitted else None,
            shrunken=self.is_shrunken,
            worst=self.worst_optimality,
            sections=self.sections(),
            notes=self.notes(),
            limits=self.limits,
            contributions=self.contributions_at(self.point)[0] if self.is_shown_by_group else None,
        )

    def _robust_scale(self) -> float | None:
        """Return the robust scale σ̂ in the response's units, if tuning estimated it."""
        return self.fit.robust_scale

    def loss_facts(self) -> dict[str, str]:
        """Return the lines of the summary's header that describe the loss, by their labels."""
        delta = self.estimates.delta
        settings = self.request.settings
        if delta is None:
            return {}
        assert isinstance(settings, HuberSettings)
        scale = self._robust_scale()
        in_scales = f" ({delta / scale:.3g} robust scales)" if scale else ""
        threshold = f"delta = {number(delta)}{in_scales}"
        return {"Loss": f"{settings.loss_name}, {threshold}, {settings.delta_choice}"}

    def sections(self) -> list[Section]:
        """Return the summary's tables that are particular to the method."""
        return []

    @property
    def _tuned_fit(self) -> Fit:
        """The path on which the reported lambda was chosen."""
        return self.fit

    def notes(self) -> list[str]:
        """Return what is amiss in this one fit, the gravest first."""
        notes = [*about_single_imputation(self.spec.design), *self.cautions()]
        edge = None if self.request.is_lambda_given else edge_of_grid(self._tuned_fit)
        if edge is None:
            return notes
        text, needs_action = edge
        return [*notes, Note(text, NoteKind.PROBLEM if needs_action else NoteKind.TUNING)]

    def warnings(self) -> list[str]:
        """Return the notes that are raised as warnings at once, without waiting for a summary."""
        return []
