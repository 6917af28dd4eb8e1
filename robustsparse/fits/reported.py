"""Which estimates a fit reports and a summary shows, however they are worked out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Sequence
from functools import cached_property

import numpy as np

from ..design.values import Bools, Ints
from ..errors import DataError
from ..inference.core.refit import MOST_COLUMNS
from ..inference.core.wald import ALPHA, JointTest
from ..record.evidence import BLOCK_OF, Evidence
from ..record.record import Estimates
from ..record.spec import ModelSpec
from ..record.uncertainty import Uncertainty
from ..solver.layout import INTERCEPT
from ..solver.threads import single_threaded_blas
from ..tuning.task import Task
from .findings import FindingsSource
from .hypotheses import Hypotheses, without_joint_estimate

_NO_JOINT_ESTIMATE = "it is too wide, or overlaps another; findings() tests it as a whole"
_MOST_DEBIASED = 20  # groups of a wide design, in a summary; more would take longer than the fit


class Reported(ABC):
    """A fit's inference after selection. A subclass estimates the groups of its ``hypotheses``.

    Attributes
    ----------
    candidates, hypotheses
        The groups that the findings test, and those that are estimated. They differ where a group
        is too wide for a joint estimate, or overlaps another.
    cov_type
        The fit's covariance type, with HC2 and CR2 in place of statsmodels' defaults.
    in_full_model
        By group, whether it is estimated in the full model, which has every term.
    leverage
        Each row's leverage in the full model, once that has been fitted.
    findings
        The source of the evidence for findings.
    """

    findings: FindingsSource

    def __init__(self, spec: ModelSpec, task: Task, cov_type: str) -> None:
        self._spec = spec
        self.candidates = Hypotheses(spec, task)
        split = without_joint_estimate(spec, task)
        hypotheses = Hypotheses(spec, task, split) if split.any() else self.candidates
        self.hypotheses = hypotheses
        self._of_split_groups = np.zeros(len(spec.names), dtype=bool)
        self._of_split_groups[spec.position[split[spec.layout.coefficient_owner]]] = True
        self.cov_type = cov_type
        self.in_full_model: Bools = np.zeros(len(hypotheses.task.factors), dtype=bool)
        self.leverage = np.zeros(0)
        self._last_estimates: dict[bytes, Uncertainty] = {}

    @property
    @abstractmethod
    def certificate(self) -> float:
        """The worst certificate of the refits, over what ``tol`` allows."""

    @property
    @abstractmethod
    def curved_variables(self) -> list[str]:
        """The numeric variables that the residuals clearly follow."""

    @abstractmethod
    def among(self, terms: Sequence[Collection[Hashable] | None]) -> Reported:
        """Return the inference with only these ``terms`` of each block as candidates, or all."""

    @abstractmethod
    def _estimate_groups(self, targets: Ints) -> Uncertainty:
        """Return the estimates of some groups, and of all that come with them in the full model."""

    @property
    @abstractmethod
    def corrects_tail(self) -> bool:
        """Whether the estimates are corrected for the pull of a tail towards the centre."""

    @property
    def is_full(self) -> bool:
        """Whether all the estimates are those of the model with every term."""
        return bool(self.in_full_model.all())

    def affordable(self, is_used: Bools) -> Bools:
        """Mark the ``params`` that are debiased unless others are asked for."""
        has_few_columns = self._spec.design.X.shape[1] <= MOST_COLUMNS
        return (is_used & ~self._of_split_groups) | self._of_full_model | has_few_columns

    @cached_property
    def _of_full_model(self) -> Bools:
        """For each of ``params``, whether it is estimated in the full model."""
        layout = self.hypotheses.task.layout
        marked = np.zeros(len(self._spec.names), dtype=bool)
        position = self.hypotheses.position
        marked[position] = self.in_full_model[layout.coefficient_owner[: len(position)]]
        return marked

    def _cached(self, marked: Bools) -> Uncertainty:
        """Return the estimates of the marked ``params``' groups. Only the last are cached."""
        targets = self.hypotheses.penalty_groups(marked)
        key = targets.tobytes()
        uncertainty = self._last_estimates.get(key)
        if not uncertainty:
            with single_threaded_blas():
                uncertainty = self._estimate_groups(targets)
            self._last_estimates = {key: uncertainty}
        return uncertainty

    def debias(self, marked: Bools) -> Uncertainty:
        """Return the estimates of the groups that hold any of the marked ``params``."""
        places = self.hypotheses.places(self.hypotheses.penalty_groups(marked))
        return self._cached(marked).only(np.isin(np.arange(len(marked)), places))

    def uncertainty(self, marked: Bools) -> Uncertainty:
        """Return the estimates of the marked ``params``, and all those of the full model.

        If the data allow none, the result holds only the reason.
        """
        try:
            return self._cached(marked | self._of_full_model)
        except DataError as error:
            return Uncertainty.refused(str(error))

    def params_of_findings(self, evidence: Evidence | None) -> Bools:
        """Mark the ``params`` of the findings."""
        marked = np.zeros(len(self._spec.names), dtype=bool)
        for question, terms in (evidence.leads_at(ALPHA) if evidence else {}).items():
            marked |= self.candidates.of_terms(terms, BLOCK_OF[question])
        return marked

    def for_summary(
        self, estimates: Estimates, is_used: Bools, evidence: Evidence | None
    ) -> tuple[Bools, Uncertainty]:
        """Return which ``params`` get a row in the summary, and their debiased estimates.

        A wide design has rows for what was selected or found. The findings, and then the largest
        coefficients, are debiased.
        """
        hypotheses = self.hypotheses
        of_findings = self.params_of_findings(evidence)
        if np.sum(~self.in_full_model) <= _MOST_DEBIASED:
            shown = np.isin(np.arange(len(of_findings)), hypotheses.position)
            return shown, self.uncertainty(shown)
        shown = is_used | of_findings | self._of_full_model
        sample = self.hypotheses.task.sample()
        groups = hypotheses.penalty_groups(shown & ~self._of_full_model & ~self._of_split_groups)

        def priority(group: int) -> tuple[bool, float]:
            places = hypotheses.places(np.array([group]))
            contribution = estimates.params.to_numpy()[places] @ sample.design(
                self._spec.column[places]
            )
            return bool(of_findings[places].any()), float(contribution.std())

        debiased = np.array(
            sorted(groups, key=priority, reverse=True)[:_MOST_DEBIASED], dtype=np.int64
        )
        return shown, self.uncertainty(
            np.isin(np.arange(len(of_findings)), hypotheses.places(debiased))
        )

    def term_tests(self, uncertainty: Uncertainty) -> dict[Hashable, JointTest]:
        """Return the joint test of each candidate; it is empty for one without estimates."""
        candidates = self.candidates
        group = candidates.task.layout.group
        covered = np.isin(np.arange(len(self._spec.names)), uncertainty.places)
        tests = {}
        for k in candidates.penalty_groups(covered).tolist():
            places = candidates.places(np.array([k]))
            if self._of_full_model[places].all() or not self._of_split_groups[places].any():
                tests[k] = uncertainty.joint_test_at(places)
            else:
                tests[k] = JointTest(note=_NO_JOINT_ESTIMATE)
        slopes = (k for k in candidates.in_formula_order if group[k] != INTERCEPT)
        return {candidates.labels[k]: tests.get(k, JointTest()) for k in slopes}
