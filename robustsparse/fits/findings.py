"""The evidence for a fit's findings, under the user's names."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..design.values import Floats
from ..errors import DataError, listing
from ..inference.core.refit import InferenceProblem, Refit, Refitter
from ..inference.core.wald import ALPHA
from ..inference.findings.assess import GroupEvidence, with_interactions
from ..inference.findings.leads import find_leads
from ..inference.findings.multiplicity import adjust
from ..inference.findings.related import Assessor
from ..inference.findings.spread import SpreadTests
from ..record.evidence import BLOCK_OF, UNTESTED_SPREAD, Evidence, Explanation
from ..record.notes import Note, NoteKind
from ..record.spec import MEAN, SCALE, ModelSpec
from ..solver.layout import INTERCEPT
from ..solver.threads import single_threaded_blas
from ..tuning.task import Task
from . import causes
from .diagnosis import about_covariance, warn_refits
from .explanations import Explainer, is_logarithm
from .genome import Genome
from .hypotheses import Hypotheses
from .rival_table import RivalRow
from .rivals import RivalTerms

_SPARSE = Note(
    "With so many columns for the rows, the findings assume that few terms matter.",
    NoteKind.SPARSITY,
)
_DENSE = Note("Each finding is adjusted for all terms outside its set.", NoteKind.ADJUSTMENT)


class _Assessment(NamedTuple):
    """The evidence under the terms' names, and the arrays behind it.

    Attributes
    ----------
    supports
        By question, the final p-values and sets.
    apparent
        The tests of the spread and the skew, before the retest about a richer mean.
    """

    evidence: Evidence
    supports: dict[str, GroupEvidence]
    apparent: dict[str, GroupEvidence]


@dataclass
class Tests:
    """The results by question, as they are collected.

    ``fitted`` has the refitter of each question that has effects, and for the spread the residuals.
    The other fields become those of an `_Assessment` and its evidence.
    """

    supports: dict[str, GroupEvidence]
    fitted: dict[str, tuple[Refitter, Floats | None]]
    cautions: list[str]
    apparent: dict[str, GroupEvidence] = field(default_factory=dict)
    explanations: dict[str, dict[Hashable, Explanation]] = field(default_factory=dict)
    spread_refusal: str = ""


class FindingsSource(Protocol):
    """What a fit asks of its findings; see `FindingsOf`."""

    @property
    def evidence(self) -> Evidence: ...
    @property
    def with_marginal_pvalues(self) -> Evidence: ...
    def explain(self, term: Hashable, exposures: Mapping[str, pd.Series]) -> list[RivalRow]: ...
    def permuted(self, pvalues: pd.Series, count: int, seed: int) -> pd.Series: ...


class FindingsOf:
    """Tests every candidate term of one fit, and labels the evidence.

    Each *question* has its own p-values: "effect", or in a coupled fit "mean", "spread" and "skew".

    Parameters
    ----------
    cautions
        The method's notes on what is tested.
    assessor
        Tests the terms of one response, allowing for any related rows.
    """

    _spread_tests = SpreadTests

    def __init__(
        self,
        spec: ModelSpec,
        hypotheses: Hypotheses,
        problem: InferenceProblem,
        cautions: Sequence[str],
        assessor: Assessor,
        genome: Genome,
    ) -> None:
        self._genome = genome
        self._spec = spec
        self._hypotheses = hypotheses
        self._problem = problem
        self._cautions = cautions
        self._is_genetic = spec.design.variants is not None
        self._can_scan = genome.can_scan(spec)
        self._term_assessor = replace(
            assessor, with_marginal_pvalues=self._is_genetic and not self._can_scan
        )
        self._rivals = RivalTerms(spec, hypotheses)

    def with_rivals(self, rivals: RivalTerms, kind: type[FindingsOf] | None = None) -> FindingsOf:
        """Return these findings, or another ``kind``, with the ``rivals`` built on other rows."""
        other = (kind or type(self))(
            self._spec,
            self._hypotheses,
            self._problem,
            self._cautions,
            self._term_assessor,
            self._genome,
        )
        other._rivals = rivals
        return other

    def _task(self) -> Task:
        """Return the task whose groups are tested."""
        return self._hypotheses.for_findings()

    def _refitters(self) -> tuple[Refitter, Refitter]:
        """Return the refitter of all blocks, and the refitter of the mean alone."""
        self._spec.checked_design()
        all_blocks = Refitter(replace(self._problem, task=self._task()))
        return all_blocks, all_blocks.of_mean() if self._spec.is_coupled else all_blocks

    @cached_property
    def _assessment(self) -> _Assessment:
        """The tests of every question, or the reason that nothing can be tested."""
        all_blocks, mean = self._refitters()
        try:
            # The mean of residuals within groups is not reported, and has no random effects.
            is_within = self._spec.is_coupled and self._spec.design.is_related
            location = (Assessor() if is_within else self._term_assessor)(mean)
        except DataError as error:
            refusal = causes.of_refusal(error, self._hypotheses)
            return _Assessment(Evidence({}, {}, [], refusal), {}, {})
        question = "mean" if self._spec.is_coupled else "effect"
        tests = Tests(
            supports={question: location},
            fitted={question: (mean, None)},
            cautions=[*self._genome.about_inflation(self._spec, mean, location), *self._cautions],
        )
        if self._spec.is_coupled:
            self._add_spread_and_skew(tests, all_blocks, mean)
        effects = self._lead_effects(tests) if self._is_genetic else {}
        warn_refits(all_blocks)
        cautions = [
            *tests.cautions,
            *self._about_method(all_blocks, tests.supports),
            *about_covariance(self._problem.sampling),
        ]
        evidence = replace(
            self._labelled(tests.supports, cautions),
            effects=effects,
            apparent={
                question: self._by_term(question, support.pvalues)
                for question, support in tests.apparent.items()
            },
            explanations=tests.explanations,
            spread_refusal=tests.spread_refusal,
            is_sparse=any(support.is_sparse for support in tests.supports.values()),
        )
        return _Assessment(evidence, tests.supports, tests.apparent)

    def _add_spread_and_skew(self, tests: Tests, all_blocks: Refitter, mean: Refitter) -> None:
        """Add the spread and the skew to the mean's ``tests``, or why they cannot be tested."""
        location = tests.supports["mean"]
        try:
            spread = self._spread_tests(mean, location.fit, all_blocks, SCALE, self._term_assessor)
            tests.apparent = {"spread": spread.of_spread(), "skew": spread.of_skew()}
            explainer = self._explainer(spread, location, tests.apparent)
            for question, apparent in tests.apparent.items():
                pvalues = explainer.retested(question)
                tests.supports[question] = apparent._replace(pvalues=pvalues)
                tests.explanations[question] = explainer.explanations(question, pvalues)
            tests.fitted["spread"] = spread.refitter, spread.residuals
            tests.cautions += self._about_transform(spread, tests.supports["spread"])
        except DataError as error:
            missing = np.full(np.sum(all_blocks.task.layout.block == SCALE), np.nan)
            untested = location._replace(pvalues=missing, rivals={}, if_sparse={}, heights=None)
            tests.supports |= {"spread": untested, "skew": untested}
            tests.spread_refusal = str(error)
            tests.cautions.insert(0, UNTESTED_SPREAD + tests.spread_refusal)

    def _lead_effects(self, tests: Tests) -> dict[str, pd.Series]:
        """Return by question the effect of each variant that may lead a locus."""
        effects = {}
        for question, (refitter, residuals) in tests.fitted.items():
            by_group = self._genome.lead_effects(refitter, tests.supports[question], residuals)
            effects[question] = self._by_term(question, by_group).dropna()
        return effects

    def _explainer(
        self, spread: SpreadTests, location: GroupEvidence, apparent: Mapping[str, GroupEvidence]
    ) -> Explainer:
        """Return the `Explainer` of the apparent spread and skew, beside the mean's leads."""
        terms = self._terms("mean")
        leads = {terms[k] for k in np.flatnonzero(location.fit.model)}
        rivals = self._rivals_given(location)
        return Explainer(spread, apparent, rivals, self._terms("spread"), leads)

    def _rivals_given(self, location: GroupEvidence) -> RivalTerms:
        """Return the builder of rival explanations, given the evidence on the mean."""
        return self._rivals

    def _spread(self, assessor: Assessor) -> SpreadTests:
        """Return the tests of the spread, built anew: they hold columns, and so are not stored."""
        all_blocks, mean = self._refitters()
        fit = self._assessment.supports["mean"].fit
        return self._spread_tests(mean, fit, all_blocks, SCALE, assessor)

    def explain(self, term: Hashable, exposures: Mapping[str, pd.Series]) -> list[RivalRow]:
        """Return the rows of the rival explanations of one term's spread."""
        with single_threaded_blas():
            _, supports, apparent = self._assessment
            explainer = self._explainer(
                self._spread(self._term_assessor), supports["mean"], apparent
            )
            return explainer.rows(term, exposures)

    def _labelled(self, supports: Mapping[str, GroupEvidence], cautions: list[str]) -> Evidence:
        """Return the evidence on each question under the terms' names."""
        pvalues = {}
        sets = {}
        set_pvalues = {}
        if_sparse = {}
        unpenalized = {}
        heights = {}
        factors = self._problem.task.factors
        layout = self._problem.task.layout
        for question, support in supports.items():
            terms = self._terms(question)
            in_block = layout.block == BLOCK_OF[question]
            pvalues[question] = self._by_term(question, support.pvalues)
            is_exempt = ((factors == 0) & (layout.group != INTERCEPT))[in_block] & factors.any()
            unpenalized[question] = [terms[k] for k in np.flatnonzero(is_exempt)]
            sets[question] = {
                terms[lead]: [terms[k] for k in members.groups.tolist()]
                for lead, members in support.rivals.items()
            }
            set_pvalues[question] = {
                terms[lead]: members.pvalues for lead, members in support.rivals.items()
            }
            if_sparse[question] = {
                terms[lead]: [terms[k] for k in groups.tolist()]
                for lead, groups in support.if_sparse.items()
            }
            if question != "skew" and support.heights is not None:
                heights[question] = self._by_term(question, support.heights)
        return Evidence(
            pvalues=pvalues,
            sets=sets,
            cautions=cautions,
            refusal="",
            marginal=heights,
            set_pvalues=set_pvalues,
            if_sparse=if_sparse,
            unpenalized=unpenalized,
        )

    @property
    def evidence(self) -> Evidence:
        """The p-values and sets of every candidate."""
        with single_threaded_blas():
            return self._assessment.evidence

    @cached_property
    def with_marginal_pvalues(self) -> Evidence:
        """The evidence with the p-values of `gwas`, which take another pass over the genome."""
        return self.scanned(self.evidence)

    def scanned(self, evidence: Evidence) -> Evidence:
        """Return the evidence with the p-values of `gwas`, for each question that has effects."""
        if not self._can_scan or evidence.refusal:
            return evidence
        design = self._spec.checked_design()
        task = replace(self._hypotheses.task, X=design.X, y=design.y - design.offset)
        if not task.factors.any():
            task = replace(task, factors=(task.layout.group >= 0).astype(float))
        with single_threaded_blas():
            mean = Refitter(replace(self._problem, task=task, is_composite=False).afresh())
            mean = mean.of_mean() if self._spec.is_coupled else mean
            by_test = self._genome.scan_heights(self._spec, mean, "spread" in evidence.effects)
        by_question = zip(evidence.effects, by_test, strict=True)
        heights = {question: self._by_term("mean", values) for question, values in by_question}
        return replace(evidence, marginal=heights, is_scanned=True)

    def _about_method(self, refitter: Refitter, supports: Mapping[str, GroupEvidence]) -> list[str]:
        """Return the notes on what the tests can do, and on what they assume."""
        is_sparse = any(support.is_sparse for support in supports.values())
        return [*self._about_constraints(refitter), _SPARSE if is_sparse else _DENSE]

    def _about_constraints(self, refitter: Refitter) -> list[str]:
        """Return a note on terms whose columns, with their interactions', exceed the design df."""
        sampling = refitter.sampling
        widths = np.diff(refitter.problem.first)
        if sampling.clusters is None:
            return []
        limit = min(sampling.design_df, sampling.clusters.max())
        has_columns = widths > 0
        groups = np.flatnonzero(has_columns if self._problem.margins else widths > limit)
        too_wide = [
            k
            for k in groups.tolist()
            if widths[with_interactions(refitter, k, has_columns)].sum() > limit
        ]
        if not too_wide:
            return []
        terms = listing(dict.fromkeys(self._hypotheses.terms[k] for k in too_wide))
        outcome = "is tested only in part" if sampling.strata is None else "cannot be tested"
        return [
            f"The clusters give {limit:,.0f} degrees of freedom. A term with more coefficients, "
            f"counting its interactions, {outcome}: {terms}."
        ]

    def _about_transform(self, spread: SpreadTests, support: GroupEvidence) -> list[str]:
        """Return a note if a transformed response would remove most of the evidence for spread."""
        response = self._spec.design.response
        if is_logarithm(response):
            return []  # nobody reports the logarithm of a logarithm
        if self._spec.design.offset.any():
            return []  # the transform would be that of the response less the offset
        significant = np.flatnonzero(adjust(support.pvalues, "holm") <= ALPHA)
        remedy = spread.stabilizing_transform(significant)
        if not remedy:
            return []
        return [
            f"The spread only follows the mean: most of the evidence for it goes if the response "
            f"is {remedy}({response}). Consider fitting that."
        ]

    def _terms(self, question: str) -> list[Hashable]:
        """Return the names of the groups, from the first of the block that a question is about."""
        first = np.searchsorted(self._problem.task.layout.block, BLOCK_OF[question])
        return self._hypotheses.terms[first:]

    def _by_term(self, question: str, values: Floats) -> pd.Series:
        """Return one block's values by term, in the order of the formula. An ID gets NaN."""
        layout = self._problem.task.layout
        hypotheses = self._hypotheses
        block = BLOCK_OF[question]
        order = np.array(hypotheses.in_formula_order)
        order = order[(layout.block[order] == block) & (layout.group[order] != INTERCEPT)]
        ids = [term for id_block, term in hypotheses.ids if id_block == block]
        terms = [*(hypotheses.terms[k] for k in order.tolist()), *ids]
        values = np.append(
            values[order - np.searchsorted(layout.block, block)], [np.nan] * len(ids)
        )
        return pd.Series(values, pd.Index(terms, dtype=object, tupleize_cols=False))

    def permuted(self, pvalues: pd.Series, count: int, seed: int) -> pd.Series:
        """Return the spread's ``pvalues``, with Westfall and Young's (1993) min-p adjustment."""
        with single_threaded_blas():
            spread = self._spread(Assessor())
            support = self._assessment.supports["spread"]
            adjusted = spread.by_permutation(support, pvalues.to_numpy(), count, seed)
        return pd.Series(adjusted, pvalues.index)

    def _fit_of_leads(self, mean: Refitter) -> Refit:
        """Return the fit of the mean's leads, without their tests and sets."""
        return find_leads(mean, mean.task.factors == 0, with_rivals=False).fit

    def homoscedastic_residuals(self) -> Floats | str:
        """Return the residuals of the leads' fit, or why their spread may not be constant."""
        _, mean = self._refitters()
        try:
            spread = self._spread_tests(mean, self._fit_of_leads(mean), mean, MEAN, Assessor())
        except DataError:
            return "could not be tested"
        pvalues = spread.retested("spread", spread.of_spread(), spread.mean)
        varies = np.any(adjust(pvalues, "holm") <= ALPHA)
        return "depends on the terms" if varies else spread.residuals
