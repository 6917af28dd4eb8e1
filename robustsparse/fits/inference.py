"""Inference after selection for one fit, under the user's names. It does not depend on lambda.

A *place* is an index into ``params``, the coefficients that the user sees. A *group* is the columns
tested together; a coefficient's *owner* is its group. A *coupled* fit has two *blocks* of
coefficients, the mean's and the scale's. *Findings* are the terms that are significant after
adjustment for multiplicity. An *expansion* is an estimate with its influence function.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..design.values import Bools, Floats, Ints
from ..errors import DataError, DataWarning, listing, warn
from ..inference.core.estimators import Estimate, Estimator, Linearized, Shrunken
from ..inference.core.influence import InfluenceExpansion, joint_test
from ..inference.core.refit import InferenceProblem, Refit, Refitter
from ..inference.core.sampling import Related
from ..inference.core.wald import ALPHA, JointTest
from ..inference.debias import adjustable_columns, debiased_estimates
from ..inference.findings.related import Assessor
from ..inference.tails import TailEstimator, spread_groups
from ..progress import Progress
from ..record.notes import Note, NoteKind
from ..record.spec import MEAN, ModelSpec
from ..record.uncertainty import ID_REASON, NOT_DEBIASED, Uncertainty
from ..solver.layout import INTERCEPT
from ..solver.threads import single_threaded_blas
from ..tuning.task import Task
from . import causes
from .curves import smoothing_maps
from .diagnosis import about_covariance, sampling_of, warn_refits
from .findings import FindingsOf
from .group_findings import GroupFindings, global_test_weight
from .misfit import curved_variables
from .reported import Reported
from .request import Request

_SHARE_FOR_FINDINGS = 0.9  # of the columns that are adjusted for; the rest is for neighbours
_NAMED_IN_ADVANCE = Note(
    "Each interval holds for a term named in advance. For terms picked because they stand out, the "
    "sizes are overstated and only the adjusted p-values hold.",
    NoteKind.SELECTION,
)
_FULL_MODEL = Note(
    "These are the estimates of the model with every term, so no selection affects them.",
    NoteKind.SELECTION,
)


# Some coefficients' indices in a `Linearized` estimator, and their estimates.
_EstimatorPart = tuple[Ints, Estimate | InfluenceExpansion]


class InferenceTarget(NamedTuple):
    """The task whose coefficients a method's inference is about, and what its tests must know.

    Attributes
    ----------
    cautions
        Notes on how the task differs from what was fitted.
    is_composite
        Whether the loss is a sum of losses that share their slopes.
    related, assessor
        For related rows, their dependence for the sandwich, and the tests for findings.
    inexact
        The variants' columns, if an approximate kinship decorrelates the rows. They can be
        adjusted for, but get no estimate.
    """

    task: Task
    cautions: Sequence[str] = ()
    is_composite: bool = False
    related: Related | None = None
    assessor: Assessor = Assessor()
    inexact: Ints | tuple[()] = ()


class Inference(Reported):
    """Works out the estimates to report, and the evidence for findings, from one task.

    With enough rows, the estimates are those of the full model. Otherwise each group gets a
    one-step estimator, after the debiased lasso (Zhang and Zhang, 2014; van de Geer et al., 2014).
    """

    def __init__(
        self, spec: ModelSpec, target: InferenceTarget, cov_type: str, request: Request
    ) -> None:
        self._cautions = target.cautions
        self._target = target
        self._request = request
        self._task = target.task
        self.is_composite = target.is_composite
        defaults = {"sandwich": "HC2", "cluster": "CR2"}
        super().__init__(spec, target.task, defaults.get(cov_type, cov_type))
        hypotheses = self.hypotheses
        sampling = sampling_of(spec, self.cov_type)._replace(related=target.related)
        self._problem = InferenceProblem(
            hypotheses.task,
            sampling,
            hypotheses.margins,
            target.is_composite,
            is_part_of_wide=bool(len(target.inexact)),
        )
        self._certificates = [0.0]  # each refit's convergence error, over what tol allows
        refitter = self._refitter()
        self.in_full_model[:] = refitter.can_estimate_in_full
        if spec.is_coupled and not self.is_full and refitter.of_mean().can_estimate_in_full:
            self.in_full_model = hypotheses.task.layout.block == MEAN
        layout = hypotheses.task.layout
        inexact = layout.coefficient_owner[np.isin(layout.coefficient_column, target.inexact)]
        self._inexact = set(inexact.tolist())
        # By group, the places and the expansion of its one-step estimate; None if it has none.
        self._debiased: dict[int, tuple[Ints, InfluenceExpansion] | None]
        self._debiased = dict.fromkeys(self._inexact)
        # By place in params, why a coefficient has no estimate.
        self._reasons = {
            k: ID_REASON for places in hypotheses.ids.values() for k in places.tolist()
        }
        candidates = self.candidates
        problem = replace(self._problem, task=candidates.task, margins=candidates.margins)
        kind = GroupFindings if global_test_weight(candidates) else FindingsOf
        self.findings: FindingsOf = kind(
            spec, candidates, problem, target.cautions, target.assessor, request.genome
        )

    def among(self, terms: Sequence[Collection[Hashable] | None]) -> Inference:
        task = replace(self._task, factors=self.candidates.factors_among(terms, self._task.factors))
        with single_threaded_blas():
            return Inference(
                self._spec, self._target._replace(task=task), self.cov_type, self._request
            )

    def _refitter(self) -> Refitter:
        """Return a new refitter: it holds columns, and so is not stored."""
        self._spec.checked_design()
        return Refitter(self._problem, self._certificates)

    @property
    def certificate(self) -> float:
        return float(max(self._certificates))

    @cached_property
    def curved_variables(self) -> list[str]:
        if self._spec.design.variables is None:
            return []
        pilot = getattr(self._problem.sampling.related, "whitened", None)
        with single_threaded_blas():
            mean = self._refitter().of_mean() if self._spec.is_coupled else self._refitter()
            return curved_variables(self._spec, mean, pilot.whitener if pilot else np.asarray)

    @cached_property
    def _found_groups(self) -> tuple[Bools, list[Hashable]]:
        """The terms of the findings that have no joint estimate, and the findings with no room.

        Selection term by term misses a pathway of many small effects, which would then confound
        every estimate. So each such finding is adjusted for as a whole, the clearest first.
        """
        marked = np.zeros(len(self._problem.task.factors), dtype=bool)
        left_out: list[Hashable] = []
        if self.candidates is self.hypotheses or self.findings.evidence.refusal:
            return marked, left_out
        refitter = self._refitter()
        room = _SHARE_FOR_FINDINGS * adjustable_columns(refitter)
        evidence = self.findings.evidence
        question = next(iter(evidence.pvalues))
        for lead in sorted(evidence.leads_at(ALPHA)[question], key=evidence.pvalues[question].get):
            places = self.candidates.of_terms([lead], MEAN) & self._of_split_groups
            enlarged = marked.copy()
            enlarged[self.hypotheses.penalty_groups(places)] = True
            if refitter.problem.widest_block(enlarged | (refitter.task.factors == 0)) <= room:
                marked = enlarged
            else:
                left_out.append(lead)
        return marked, left_out

    def _about_confounding(self, targets: Ints) -> list[str]:
        """Return a caution if a finding is too wide to adjust for. An exposure gets a warning."""
        _, left_out = self._found_groups
        if not left_out:
            return []
        message = (
            f"The rows are too few to adjust for all the columns of {listing(left_out)}. The "
            "estimate and the test of any term that goes with those columns may be confounded."
        )
        task = self._problem.task
        if np.any((task.factors[targets] == 0) & (task.layout.group[targets] != INTERCEPT)):
            warn(message, DataWarning)
        return [message]

    @cached_property
    def _base_fit(self) -> Refit | str:
        """The sparse fit from which each term is debiased, or why nothing can be tested."""
        refitter = self._refitter()
        of_found, _ = self._found_groups
        exempt = refitter.problem.widest_block(of_found)
        try:
            fit = refitter.sparse_fit((refitter.task.factors == 0) | of_found, exempt=exempt)
            refitter.check_testable(fit)
        except DataError as error:
            return causes.of_refusal(error, self.hypotheses)
        warn_refits(refitter)
        return fit

    @cached_property
    def _full_estimate(self) -> tuple[Ints, Estimate] | str:
        """The places in ``params`` and the estimates of the full model, or why there are none."""
        refitter = self._refitter() if self.is_full else self._refitter().of_mean()
        try:
            if self.corrects_tail:
                estimate = TailEstimator(refitter, self._spread_groups).estimate()
            else:
                fit = refitter.fit(refitter.task.factors >= 0)
                refitter.check_testable(fit)
                estimate = refitter.estimate(fit)
        except DataError as error:
            return causes.of_refusal(error, self.hypotheses)
        warn_refits(refitter)
        self.leverage = estimate.sandwich.leverage
        return self._places_noting_reasons(estimate, estimate.owners), estimate

    @property
    def corrects_tail(self) -> bool:
        has_tail = self._problem.task.loss.has_tail.any() and not self._problem.is_composite
        return bool(self.is_full and has_tail)

    def _spread_groups(self, residuals: Floats) -> Bools:
        """Mark the groups that move the residuals' spread.

        They are selected as the findings are, so the choice does not depend on where x is zero.
        """
        problem = replace(self._problem, task=self.hypotheses.for_findings())
        return spread_groups(Refitter(problem, self._certificates), residuals)

    def _places_noting_reasons(self, estimate: Estimate, targets: Ints) -> Ints:
        """Return where an estimate's coefficients stand in ``params``; -1 if not reported.

        For each coefficient of the ``targets`` that cannot be estimated, the reason is recorded.
        """
        places = self.hypotheses.places(
            np.unique(estimate.owners[estimate.owners < len(self.hypotheses.terms)])
        )
        for k in np.flatnonzero(~estimate.sandwich.estimable & np.isin(estimate.owners, targets)):
            collinear = places[estimate.sandwich.dependent_on(int(k))[: len(places)]]
            self._reasons[int(places[k])] = causes.of_coefficient(self._spec, places[k], collinear)
        return np.pad(places, (0, len(estimate.values) - len(places)), constant_values=-1)

    def _debias_new(self, base: Refit, targets: Ints) -> None:
        """Debias each target group that has not been, and store its influence expansion."""
        new = np.setdiff1d(targets, list(self._debiased)).astype(np.int64)
        if not len(new):
            return
        refitter = self._refitter()
        debiased = dict.fromkeys(new.tolist())
        with Progress(self._request.progress) as progress:
            for groups, estimate in debiased_estimates(refitter, base, new, progress):
                places = self._places_noting_reasons(estimate, groups)
                for k in groups.tolist():
                    in_group = (estimate.owners == k) & estimate.sandwich.estimable
                    lines = estimate.lines_of(np.array([k]))
                    expansion = estimate.expand(np.eye(len(in_group))[in_group])
                    debiased[k] = places[in_group], expansion._replace(lines=lines)
        warn_refits(refitter)
        self._debiased |= debiased

    def _estimate_groups(self, targets: Ints) -> Uncertainty:
        to_debias = targets[~self.in_full_model[targets]]
        covered = np.zeros(0, np.int64)
        parts: list[_EstimatorPart] = []
        cautions = [*self._cautions, *about_covariance(self._problem.sampling)]
        if len(to_debias) < len(targets):
            if isinstance(self._full_estimate, str):
                raise DataError(self._full_estimate)
            covered, estimate = self._full_estimate
            parts.append((np.arange(len(covered)), estimate))
        if len(to_debias):
            places = np.sort(self.hypotheses.places(to_debias))
            cause = causes.CROWDED
            if isinstance(self._base_fit, str):
                if not parts:
                    raise DataError(self._base_fit)
                cause = self._base_fit[0].lower() + self._base_fit[1:].rstrip(".")
            else:
                self._debias_new(self._base_fit, to_debias)
                cautions += self._about_confounding(to_debias)
                cautions.append(self._about_sparsity(self._base_fit))
            parts += self._debiased_parts(to_debias, places, len(covered), cause)
            covered = np.append(covered, places)
        if self._problem.task.factors.any():
            cautions += [_FULL_MODEL, _NAMED_IN_ADVANCE] if self.is_full else [_NAMED_IN_ADVANCE]
        estimator: Estimator = Linearized(parts, len(covered))
        if self._task.smoothed:
            estimator = self._with_smoothed_curves(estimator, covered)
        return Uncertainty(
            covered,
            estimator,
            cautions,
            NOT_DEBIASED,
            reasons=self._reasons,
            is_sparse=not self.is_full,
        )

    def _debiased_parts(
        self, groups: Ints, places: Ints, start: int, cause: str
    ) -> list[_EstimatorPart]:
        """Return the debiased groups' expansions, and record a ``cause`` for the other groups.

        ``places`` are the groups' sorted places in ``params``. In the estimator they follow
        ``start`` other coefficients.
        """
        parts: list[_EstimatorPart] = []
        for k in groups.tolist():
            debiased = self._debiased.get(k)
            if debiased:
                group_places, expansion = debiased
                parts.append((start + np.searchsorted(places, group_places), expansion))
            else:
                reason = causes.SKETCHED if k in self._inexact else cause
                group_places = self.hypotheses.places(np.array([k]))
                self._reasons |= dict.fromkeys(group_places.tolist(), reason)
        return parts

    def _with_smoothed_curves(self, unpenalized: Estimator, covered: Ints) -> Shrunken:
        """Return the estimator that smooths the curves among the ``covered`` places."""
        matrix, root, tested = smoothing_maps(self._spec, self._task, covered)
        is_curve = self._spec.curve_mask[covered] & (covered >= 0)
        curve_tests = {
            tuple(np.flatnonzero(np.isin(covered, places)).tolist()): test
            for places, test in self._curve_tests
        }
        return Shrunken(unpenalized, matrix, root, tested, is_curve, curve_tests)

    @cached_property
    def _curve_tests(self) -> list[tuple[Ints, JointTest]]:
        """The places and the test of each curve of the first block, if every term can be fitted.

        They come from the model that the findings use, in which each ``s()`` curve is reduced to
        the few leading directions of its smoother.
        """
        task = self._problem.task
        hypotheses = self.hypotheses
        groups = hypotheses.penalty_groups(self._spec.curve_mask & (self._spec.block == MEAN))
        if (
            not len(groups)
            or not self.in_full_model[groups].all()
            or isinstance(self._full_estimate, str)
        ):
            return []
        assert task.smoothed is not None
        task = replace(task, layout=task.smoothed.for_tests(task.layout))
        refitter = Refitter(replace(self._problem, task=task), self._certificates)
        refitter = refitter.of_mean() if self._spec.is_coupled else refitter
        estimate = refitter.estimate(refitter.fit(refitter.task.factors >= 0))
        tests = map(joint_test, estimate.of_groups(list(groups[:, None])))
        return list(zip(map(hypotheses.places, groups[:, None]), tests, strict=True))

    def _about_sparsity(self, base: Refit) -> str:
        """Return the note on what debiasing adjusts for, and on what that assumes."""
        groups = np.flatnonzero(base.model & (self._problem.task.layout.group != INTERCEPT))
        strong = listing((self.hypotheses.labels[k] for k in groups), 8) or "none"
        subject = "Each term of the scale" if self.in_full_model.any() else "Each term"
        return Note(
            f"{subject} is adjusted for those that predict it, and for those that clearly predict "
            f"the response ({strong}). That assumes that few terms matter.",
            NoteKind.SPARSITY,
        )
