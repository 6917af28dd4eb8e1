"""Inference after selection for one fit, under the user's names. It does not depend on lambda."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.values import Bools, Floats, Ints
from ..errors import DataError, OptionError, listing
from ..inference.core.calibration import UNTESTED
from ..inference.core.refit import AMPLE, InferenceProblem, Refitter
from ..inference.core.sandwich import CLUSTERED, Sampling
from ..inference.debias import decorrelate, of_full_model
from ..inference.findings import support
from ..record.record import Evidence, Uncertainty
from ..record.spec import MEAN, SCALE, ModelSpec
from ..report import summaries
from ..solver.layout import INTERCEPT, spans
from ..solver.threads import single_threaded_blas
from ..tuning.progress import Progress
from ..tuning.task import Task
from .diagnosis import about_covariance, warn_refits
from .hypotheses import Hypotheses

_NAMED_IN_ADVANCE = (
    "Each interval holds for a term named in advance. For terms picked because they stand out, the "
    "sizes are overstated and only the adjusted p-values hold."
)
NO_CLUSTERS = "A cov_type for clusters needs a fit with cluster=."
_MOST_DEBIASED = 20  # groups of a wide design; more would take longer than the fit did
FEW_MATTER = "With so many columns for the rows, the tests assume that few terms matter."


class InferenceTarget(NamedTuple):
    """The task whose coefficients a method's inference is about, and what to say of that."""

    task: Task
    cautions: Sequence[str] = ()
    is_composite: bool = False


class Debiasing(NamedTuple):
    """Debiased ``params``, with the worst certificate of the refits over what ``tol`` allows."""

    params: pd.Series
    uncertainty: Uncertainty
    cov_type: str
    notes: list[str]
    certificate: float


class Inference:
    """Works out debiased estimates and the evidence for findings."""

    def __init__(
        self, spec: ModelSpec, subject: InferenceTarget, sampling: Sampling, progress: bool | str
    ) -> None:
        self._spec, self.cautions, self._progress = spec, subject.cautions, progress
        self.hypotheses = found = Hypotheses(spec, subject.task)
        is_genetic = spec.design.variants is not None
        question = InferenceProblem(
            found.task, sampling, found.joined, subject.is_composite, is_genetic
        )
        self.is_full, kind = question.can_fit_full_model, sampling.cov_type
        # One step has the residuals of a smaller model than its own, so HC3 would overcorrect.
        kind = ("sandwich" if self.is_full else "HC2") if kind in ("sandwich", "cql") else kind
        self._question = replace(question, sampling=sampling._replace(cov_type=kind))

    def refitter(self) -> Refitter:
        """Return a new one: they hold columns, and so are not kept."""
        self._spec.checked()
        return Refitter(self._question)

    def debias(self, marked: Bools) -> Debiasing:
        """Return the estimates of the groups that hold any of the marked ``params``."""
        hypotheses, names = self.hypotheses, self._spec.names
        targets, layout = hypotheses.penalty_groups(marked), hypotheses.task.layout
        with single_threaded_blas(), Progress(self._progress) as progress:
            refitter = self.refitter()
            base = refitter.fit(layout.block >= 0) if self.is_full else refitter.sparse_fit()
            refitter.check_support(base)
            if self.is_full:
                found = of_full_model(refitter, base, targets)
            else:
                found = decorrelate(refitter, base, targets, progress)
        warn_refits(refitter)
        places = hypotheses.position[spans(layout.first, targets)]
        order, params = np.argsort(places), np.full(len(names), np.nan)
        params[places], index = found.values, names[places[order]]
        slopes = np.flatnonzero(layout.group != INTERCEPT).tolist()
        cautions = about_covariance(self._question.sampling, calibrated=True)
        if not self.is_full:
            strong = listing((hypotheses.labels[k] for k in slopes if base.model[k]), 8) or "none"
            cautions.append(
                "Each term is adjusted for those that predict it, and for those that clearly "
                f"predict the response ({strong}). That assumes that few terms matter."
            )
        elif hypotheses.task.factors.any():
            cautions.append(
                f"With at least {AMPLE} rows for each column nothing needs to be selected: these "
                "are the estimates of the model with every term."
            )
        uncertainty = Uncertainty(
            pd.DataFrame(found.covariance[np.ix_(order, order)], index, index),
            [*self.cautions, *cautions, _NAMED_IN_ADVANCE],
            ignores_selection=False,
            term_tests={hypotheses.labels[k]: found.tests.get(k, UNTESTED) for k in slopes},
            calibration=pd.DataFrame({"error": found.error[order], "df": found.df[order]}, index),
        )
        unknown = index[np.isnan(found.values[order])]
        notes = [
            f"There is no estimate of {listing(unknown)}: it is tied too closely to too many "
            "columns, is too wide, or rests on a single row or cluster."
        ] * bool(len(unknown))
        kind, worst = self._question.sampling.cov_type, max(refitter.certificates)
        return Debiasing(pd.Series(params, names), uncertainty, kind, notes, worst)

    @cached_property
    def evidence(self) -> Evidence:
        """The p-values and sets of every candidate."""
        cautions = [*self.cautions, *[FEW_MATTER] * (not self.is_full)]
        with single_threaded_blas():
            refitter = self.refitter()
            mean = support.mean_of(refitter) if self._spec.is_coupled else refitter
            try:
                location, fit = support.of_location(mean)
            except DataError as error:
                return Evidence({}, {}, [], str(error))
            found = {"mean" if self._spec.is_coupled else "effect": (MEAN, location)}
            if self._spec.is_coupled:
                try:
                    spread, skew = support.of_shape(refitter, mean, fit)
                except DataError as error:
                    count = np.sum(refitter.task.layout.block == SCALE)
                    spread = skew = support.Support(np.full(count, np.nan), {})
                    cautions.insert(0, f"The spread and the skew could not be tested. {error}")
                found |= {"spread": (SCALE, spread), "skew": (SCALE, skew)}
        warn_refits(refitter)
        pvalues = {name: self._by_term(block, x.pvalues) for name, (block, x) in found.items()}
        marginal = {
            name: self._by_term(block, x.marginal)
            for name, (block, x) in found.items()
            if x.marginal is not None and name != "skew"
        }
        sets = {name: self._sets(block, x.rivals) for name, (block, x) in found.items()}
        cautions += about_covariance(self._question.sampling, True)
        return Evidence(pvalues, sets, cautions, marginal=marginal)

    def for_summary(self, marked: Bools, notes: list[str]) -> dict[str, Any]:
        """Debias the marked ``params`` and the findings; return what that adds to an account."""
        if self.evidence.refusal:
            return {"absence": f"There are no p-values. {self.evidence.refusal}"}
        table = self.evidence.adjusted()
        for question, terms in table.le(summaries.ALPHA).items():
            block = int(question in ("spread", "skew"))
            marked |= self.hypotheses.of_terms(table.index[terms], block)
        if not self.is_full and len(self.hypotheses.penalty_groups(marked)) > _MOST_DEBIASED:
            return {"absence": summaries.TOO_COSTLY}
        if not marked.any():
            return {}
        try:
            found = self.debias(marked)
        except DataError as error:
            return {"absence": f"There are no p-values. {error}"}
        notes = [*notes, *found.notes]
        return {
            "debiased": found.params,
            "uncertainty": found.uncertainty,
            "shown": marked,
            "notes": notes,
        }

    def _terms(self, block: int) -> list[Hashable]:
        """Those of one block, without the hidden intercepts that follow."""
        inside = np.flatnonzero(self.hypotheses.task.layout.block == block)
        return [self.hypotheses.terms[k] for k in inside.tolist()]

    def _by_term(self, block: int, values: Floats) -> pd.Series:
        layout, terms = self.hypotheses.task.layout, self._terms(block)
        found = pd.Series(values[: len(terms)], pd.Index(terms, dtype=object, tupleize_cols=False))
        return found[layout.group[layout.block == block] != INTERCEPT]

    def _sets(self, block: int, rivals: dict[int, Ints]) -> dict[Hashable, list[Hashable]]:
        terms = self._terms(block)
        return {terms[lead]: [terms[k] for k in others.tolist()] for lead, others in rivals.items()}


def sampling_of(spec: ModelSpec, cov_type: str) -> Sampling:
    """Return how the rows were drawn, as far as this kind of error uses it."""
    if cov_type == "survey":
        if spec.strata is None:
            raise OptionError("cov_type='survey' needs a fit with strata=.")
        return Sampling(cov_type, spec.clusters, spec.strata)
    if cov_type in CLUSTERED and spec.clusters is None:
        raise OptionError(NO_CLUSTERS)
    return Sampling(cov_type, spec.clusters if cov_type in CLUSTERED else None)
