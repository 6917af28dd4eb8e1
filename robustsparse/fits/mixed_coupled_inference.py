"""Inference for a coupled fit to related rows, joined from that of its mean and of its scale."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..design.values import Ints
from ..errors import DataError, OptionError
from ..inference.core.estimators import Independent
from ..mixed.pilot import MixedPilot
from ..mixed.within import WithinGroups
from ..record.evidence import BY_QUESTION, UNTESTED_SPREAD, Evidence
from ..record.notes import NoteKind, gravest_first, without_kinds
from ..record.spec import MEAN, SCALE, ModelSpec
from ..record.uncertainty import Uncertainty
from ..tuning.task import Task
from .findings import FindingsOf
from .inference import Inference
from .reported import Reported
from .rival_table import RivalRow
from .rivals import RivalTerms


def joined_uncertainty(
    mean: Uncertainty, within: Uncertainty, mean_count: int, hidden_count: int
) -> Uncertainty:
    """Return the mean's estimates followed by the scale's, taken as independent.

    The mean has ``mean_count`` of the ``params``. The first ``hidden_count`` coefficients of the
    fit ``within`` groups are its own mean's, and are not shown.
    """
    shift = mean_count - hidden_count
    covered = np.where(within.covered < hidden_count, -1, within.covered + shift)
    reasons = {
        place + shift: reason for place, reason in within.reasons.items() if place >= hidden_count
    }
    return replace(
        mean,
        covered=np.append(mean.covered, covered),
        estimator=Independent([mean.estimator, within.estimator]),
        reasons={**mean.reasons, **reasons},
        is_sparse=mean.is_sparse or within.is_sparse,
        few_rows_warning=mean.few_rows_warning or within.few_rows_warning,
    )


class _MeanAndScaleFindings:
    """The findings of the mean's fit, with the spread and the skew from the fit within groups."""

    def __init__(self, mean: FindingsOf, within: FindingsOf, scale_terms: list[str]) -> None:
        self._mean = mean
        self._within = within
        self._scale_terms = scale_terms

    @cached_property
    def with_marginal_pvalues(self) -> Evidence:
        """The evidence with the p-values of `gwas`."""
        return self._mean.scanned(self.evidence)

    @cached_property
    def evidence(self) -> Evidence:
        """The evidence on the mean, the spread and the skew, as a coupled fit gives it."""
        mean = self._mean.evidence
        within = self._within.evidence
        if mean.refusal:
            return mean
        if within.refusal:
            missing = dict.fromkeys(["spread", "skew"], pd.Series(np.nan, self._scale_terms))
            within = Evidence(
                missing, {question: {} for question in missing}, [], spread_refusal=within.refusal
            )
        fields: dict[str, Any] = {}
        for name in BY_QUESTION:
            of_mean = getattr(mean, name)
            of_scale = getattr(within, name)
            fields[name] = {"mean": of_mean["effect"]} if of_mean else {}
            fields[name] |= {
                question: value for question, value in of_scale.items() if question != "mean"
            }
        refusal = within.spread_refusal
        untested = [UNTESTED_SPREAD + refusal] if refusal else []
        return replace(
            mean,
            cautions=[*untested, *mean.cautions],
            spread_refusal=refusal,
            is_sparse=mean.is_sparse or within.is_sparse,
            **fields,
        )

    def explain(self, term: Hashable, exposures: Mapping[str, pd.Series]) -> list[RivalRow]:
        return self._within.explain(term, exposures)

    def permuted(self, pvalues: pd.Series, count: int, seed: int) -> NoReturn:
        raise OptionError("Related rows cannot be permuted. Call scale_test() without arguments.")


class MeanAndScaleInference(Reported):
    """The inference of the mean's fit and of the scale's, whose estimates count as independent."""

    def __init__(
        self, spec: ModelSpec, task: Task, mean: Inference, within: Inference, pilot: MixedPilot
    ) -> None:
        self._task = task
        self._mean = mean
        self._within = within
        self._pilot = pilot
        super().__init__(spec, task, mean.cov_type)
        self._mean_count = len(spec.block_names[MEAN])
        self._scale_count = len(spec.block_names[SCALE])
        of_scale = within.hypotheses.task.layout.block == SCALE
        self.in_full_model = np.append(mean.in_full_model, within.in_full_model[of_scale])
        leads = pilot.task.layout.columns_of(pilot.model)
        rivals = RivalTerms(spec, self.candidates, WithinGroups(pilot.reml), leads)
        terms = spec.groupings[SCALE].side.terms
        self.findings = _MeanAndScaleFindings(
            mean.findings, within.findings.with_rivals(rivals), terms
        )

    def among(self, terms: Sequence[Collection[Hashable] | None]) -> MeanAndScaleInference:
        task = replace(self._task, factors=self.candidates.factors_among(terms, self._task.factors))
        mean = self._mean.among([terms[MEAN]])
        within = self._within.among([terms[SCALE]] * 2)
        return MeanAndScaleInference(self._spec, task, mean, within, self._pilot)

    @property
    def curved_variables(self) -> list[str]:
        return self._mean.curved_variables

    @property
    def corrects_tail(self) -> bool:
        return self._within.corrects_tail

    @property
    def certificate(self) -> float:
        return max(self._mean.certificate, self._within.certificate)

    def _estimate_groups(self, targets: Ints) -> Uncertainty:
        marked = np.isin(
            np.arange(self._mean_count + self._scale_count), self.hypotheses.places(targets)
        )
        in_mean, in_scale = np.split(marked, [self._mean_count])
        of_mean = self._mean.uncertainty(in_mean)
        # The fit within groups has the scale's terms twice: in its hidden mean, and in its scale.
        of_scale = self._within.uncertainty(np.append(np.zeros_like(in_scale), in_scale))
        if not len(of_mean.places) and in_mean.any():
            raise DataError(of_mean.absence)
        if not len(of_scale.places):
            places = len(in_scale) + np.flatnonzero(in_scale)
            of_scale = replace(of_scale, reasons=dict.fromkeys(places.tolist(), of_scale.absence))
        joined = joined_uncertainty(of_mean, of_scale, self._mean_count, self._scale_count)
        if of_scale.is_sparse and not of_mean.is_sparse:
            # The standard errors are described by the mean, and the assumptions by the scale.
            cautions = without_kinds(of_mean.cautions, [NoteKind.SELECTION])
            cautions += without_kinds(of_scale.cautions, [NoteKind.STANDARD_ERRORS])
            return replace(joined, cautions=gravest_first(cautions))
        return joined
