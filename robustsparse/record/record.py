"""The record of a fit: its estimates, evidence and summaries as plain frozen data.

The parts are separate classes because some cost far more to compute than others, and a live fit
works out each only when it is read. A *question* is what a term is tested for: "effect" in a fit
with one block, and "mean", "spread" or "skew" in a coupled fit.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.values import Bools, Floats, Ints
from ..inference.centiles import Centiles
from ..inference.core.wald import JointTest
from ..inference.findings.multiplicity import adjust, threshold
from ..solver.sample import Sample
from .random import RandomPart
from .spec import MEAN, NO_ROWS, SCALE, MissingPartError, ModelSpec
from .uncertainty import Uncertainty

INFERENCE = ("valid", "naive")
BLOCK_OF = {"effect": MEAN, "mean": MEAN, "spread": SCALE, "skew": SCALE}  # each question's block
# By question, each lead term with the other terms of its set.
LeadSets = dict[str, dict[Hashable, list[Hashable]]]
# The attributes of `Evidence` that are mappings keyed by question.
BY_QUESTION = [
    "pvalues",
    "sets",
    "marginal",
    "set_pvalues",
    "if_sparse",
    "effects",
    "unpenalized",
    "apparent",
    "explanations",
]
UNTESTED_SPREAD = "The spread and the skew could not be tested. "


@dataclass(frozen=True, eq=False)
class Estimates:
    """The parts of a fit that are known as soon as it is solved, before any inference.

    Attributes
    ----------
    kind
        The key of the results class that shows the fit.
    title, target, choice
        In words: the method, what it estimates, and how lambda was chosen.
    params, predictor
        The coefficients that are reported, and the coefficients that predict. They differ only
        after debiasing.
    blocks
        Each block's linear predictor on the model's rows, kept because the caller may change X.
    nonzero
        Whether each of the solver's groups is in the model.
    lam, lambdas
        The chosen lambda, and the lambdas of the path.
    lambda_min, lambda_1se
        The lambda with the best criterion, and the choice of the one-standard-error rule.
    tuning
        The tuning criterion at each lambda, if lambda was tuned.
    optimality
        At each lambda, how far the solution is from meeting the optimality conditions.
    random
        The variance components and predicted random effects, if the model has any.
    curves
        The effective degrees of freedom of each term that has ``s()``.
    """

    spec: ModelSpec
    kind: str
    title: str
    target: str
    choice: str
    params: pd.Series
    predictor: pd.Series
    blocks: Floats
    nonzero: Bools
    tau: float | None
    delta: float | None
    cov_type: str
    nobs: int
    lam: float
    lambdas: Floats
    lambda_min: float | None
    lambda_1se: float | None
    tuning: pd.DataFrame | None
    optimality: Floats
    converged: bool
    random: RandomPart | None = None
    curves: Mapping[str, float] = field(default_factory=dict)

    @property
    def estimand(self) -> str:
        """What is fitted, in words. At tau = 0.5 that is the mean or the median."""
        if self.tau == 0.5:
            return {"expectile": "mean", "quantile": "median"}[self.target]
        return self.target if self.tau is None else f"{self.tau:g} {self.target}"

    @property
    def fitted(self) -> pd.Series:
        """The fitted expectile, quantile or mean of each row, with its random effects."""
        design = self.spec.with_rows()
        random = 0.0 if self.random is None else self.random.fitted
        return pd.Series(design.offset + self.blocks.sum(axis=0) + random, design.index)


class Explanation(NamedTuple):
    """A term that the mean lacks, and that could explain an apparent effect on spread or skew.

    Attributes
    ----------
    formula
        The lacking term, as formula text.
    clause
        The explanation as part of a sentence, for the summary.
    remedy
        How to change the formula before fitting again, in words.
    """

    formula: str
    clause: str
    remedy: str


@dataclass(frozen=True, eq=False)
class Evidence:
    """The p-values and sets from which findings are made, at any level and adjustment.

    Every mapping is keyed by question. A *lead* is a term that is found, and its *set* holds the
    correlated terms that could take its place (docs/methods.md, "Findings").

    Attributes
    ----------
    pvalues
        The p-value of each term. They allow for selection, but not yet for multiple testing.
    sets
        For each lead, the other terms of its set, the most correlated first.
    cautions
        The notes to print with the findings.
    refusal
        Why there are no findings; empty if there are.
    marginal
        For variants: -log10 of each term's p-value when it is tested alone.
    set_pvalues
        For each term of ``sets``, the p-value of the set that stops short of that term. Without
        these, every term belongs to the set at every level.
    if_sparse
        For the leads of large sets, the terms that remain if few terms matter.
    effects
        For variants: the effects of the possible leads, adjusted for each other.
    is_scanned
        Whether ``marginal`` has the p-values of `gwas`, which hold far into the tail.
    unpenalized
        The terms that are adjusted for. They are a family of tests apart from the candidates.
    apparent
        For the spread and the skew: the ``pvalues`` before any retest about a richer mean.
    explanations
        For each term whose evidence the retest weakens, what the mean lacks.
    fit_cautions
        What the fit's summary says about the data and the model.
    spread_refusal
        Why the spread and the skew have no tests although the mean has; else empty.
    is_sparse
        Whether the terms were tested only beside the leads, for want of a model with every term.
    """

    pvalues: Mapping[str, pd.Series]
    sets: Mapping[str, Mapping[Hashable, list[Hashable]]]
    cautions: Sequence[str]
    refusal: str = ""
    marginal: Mapping[str, pd.Series] = field(default_factory=dict)
    set_pvalues: Mapping[str, Mapping[Hashable, Floats]] = field(default_factory=dict)
    if_sparse: Mapping[str, Mapping[Hashable, list[Hashable]]] = field(default_factory=dict)
    effects: Mapping[str, pd.Series] = field(default_factory=dict)
    is_scanned: bool = False
    unpenalized: Mapping[str, list[Hashable]] = field(default_factory=dict)
    apparent: Mapping[str, pd.Series] = field(default_factory=dict)
    explanations: Mapping[str, Mapping[Hashable, Explanation]] = field(default_factory=dict)
    fit_cautions: Sequence[str] = ()
    spread_refusal: str = ""
    is_sparse: bool = False

    def _is_unpenalized(self, question: str) -> Bools:
        """Mark the terms of a question's ``pvalues`` that are not penalized."""
        return np.asarray(self.pvalues[question].index.isin(self.unpenalized.get(question, [])))

    def _adjusted(self, question: str, pvalues: pd.Series, method: str) -> pd.Series:
        """Return ``pvalues`` adjusted for multiple testing, with unpenalized terms apart."""
        adjusted = adjust(pvalues.to_numpy(), method, self._is_unpenalized(question))
        return pd.Series(adjusted, pvalues.index)

    def adjusted(self, method: str = "holm") -> pd.DataFrame:
        """Return the p-values by term and question, adjusted for the tests of each question."""
        columns = {
            question: self._adjusted(question, pvalues, method)
            for question, pvalues in self.pvalues.items()
        }
        return pd.concat(columns, axis=1, sort=False).rename_axis("term")

    def leads_at(self, alpha: float, method: str = "holm") -> LeadSets:
        """Return by question the leads at level ``alpha``, each with the other terms of its set."""
        findings: LeadSets = {}
        for question, pvalues in self.pvalues.items():
            candidates = pvalues.to_numpy()[~self._is_unpenalized(question)]
            level = threshold(candidates, method, alpha)
            findings[question] = {}
            for term in pvalues.index[self._adjusted(question, pvalues, method) <= alpha]:
                rivals = self.sets[question].get(term, [])
                set_pvalues = self.set_pvalues.get(question, {}).get(
                    term, np.full(len(rivals), np.inf)
                )
                findings[question][term] = rivals[: int(np.sum(set_pvalues > level))]
        return findings

    def apparent_leads(self, alpha: float) -> LeadSets:
        """Return `leads_at`, with the spread and the skew as they were before any retest."""
        return replace(self, pvalues={**self.pvalues, **self.apparent}).leads_at(alpha)

    def explained(self, alpha: float, method: str = "holm") -> dict[Hashable, Explanation]:
        """Return the terms that would be found for spread or skew, but for what the mean lacks.

        A term that is still found to move the spread is not among them.
        """
        explained: dict[Hashable, Explanation] = {}
        for question, explanations in self.explanations.items():
            apparent = self._adjusted(question, self.apparent[question], method)
            retested = [
                self._adjusted(asked, self.pvalues[asked], method) for asked in (question, "spread")
            ]
            for term, explanation in explanations.items():
                if apparent[term] <= alpha and not any(
                    pvalues[term] <= alpha for pvalues in retested
                ):
                    explained.setdefault(term, explanation)
        return explained

    def narrowed(self, findings: LeadSets) -> LeadSets:
        """Return ``findings`` with each set cut to the terms that remain if few terms matter."""
        narrowed: LeadSets = {question: dict(terms) for question, terms in findings.items()}
        for question, terms in narrowed.items():
            for lead in terms.keys() & self.if_sparse.get(question, {}).keys():
                remaining = set(self.if_sparse[question][lead])
                terms[lead] = [term for term in terms[lead] if term in remaining]
        return narrowed


class Contributions(NamedTuple):
    """The standard deviation of each penalty group's part of the linear predictor.

    ``along_path`` has a row for each lambda, and ``at_lambda`` is for the chosen one.
    """

    at_lambda: Floats
    along_path: sparse.csr_array


class Criteria(NamedTuple):
    """The model's degrees of freedom, and its information criteria."""

    df_model: float
    aic: float
    bic: float


@dataclass(frozen=True)
class Section:
    """One table of a summary, as data and as text.

    Attributes
    ----------
    table
        The values, for programs to read.
    cells, headers
        The text of the rows and of the column headings. A section without ``headers`` is a list of
        labelled facts.
    brief
        The rows that take the place of ``cells`` on a screen, if those are too many.
    brief_columns
        The only columns that a screen shows, if the table is too wide.
    """

    title: str
    table: pd.DataFrame
    cells: Sequence[Sequence[str]]
    headers: Sequence[str] = ()
    brief: Sequence[Sequence[str]] | None = None
    brief_columns: Sequence[int] | None = None


class SummaryContent(NamedTuple):
    """The content of a summary, before it is formatted as text, HTML or the like.

    Programs read the ``sections``. A reader is shown the ``printed`` sections, or ``sections`` if
    ``printed`` is None.
    """

    title: str
    sections: Sequence[Section]
    notes: Sequence[str]
    printed: Sequence[Section] | None = None


class Description(NamedTuple):
    """What a fit did, in the sentences of a methods section.

    Attributes
    ----------
    model
        The end of the first sentence, which begins with the taus: "of y by ... regression."
    steps, findings
        The sentences on the fit and its estimates, and those on the tests behind its findings.
    single_imputation
        The sentences on imputed values, which are left out if the fit is pooled with others.
    software
        The sentence that names the version which made the fit.
    """

    model: str
    steps: Sequence[str]
    findings: Sequence[str]
    single_imputation: Sequence[str]
    software: str


class Pooling(NamedTuple):
    """What pooled fits report beyond their records. ``methods`` has sentences on the imputing."""

    report: SummaryContent
    evidence: Evidence
    methods: Sequence[str]


class Fitted(Protocol):
    """The interface of a `Record` and of a live fit, which computes each part when first read."""

    @property
    def estimates(self) -> Estimates: ...
    @property
    def path(self) -> sparse.csr_array: ...
    @property
    def contributions(self) -> Contributions | None: ...
    @property
    def uncertainty(self) -> Uncertainty: ...
    @property
    def criteria(self) -> Criteria: ...
    @property
    def column_facts(self) -> pd.DataFrame: ...
    @property
    def evidence(self) -> Evidence: ...
    @property
    def evidence_with_marginals(self) -> Evidence: ...
    @property
    def centiles(self) -> Centiles | str: ...
    @property
    def description(self) -> Description | None: ...
    @property
    def ignores_selection(self) -> bool: ...
    def reported(self, places: Ints | None = None) -> Uncertainty: ...
    def report(self, inference: str) -> SummaryContent: ...
    def value(self, name: str) -> Any: ...
    def record(self) -> Record: ...


@dataclass(frozen=True, eq=False)
class Record:
    """Everything that a fit reports, fully computed. A record is what is saved and loaded.

    Attributes
    ----------
    path
        The ``params`` at each lambda, as rows.
    uncertainty
        The standard errors and tests of ``params``, taking the selection as given.
    valid
        The estimates and tests that allow for selection, as ``tidy()`` reports them. After
        debiasing, this is the same object as ``uncertainty``.
    column_facts
        The mean, standard deviation and range of the columns that a plot is likely to need.
    reports
        The summary under each kind of `INFERENCE`.
    values
        The attributes that only this method has, by name.
    centiles
        The model for the centiles of a new response, or the reason why there is none.
    contributions
        The size of each group's effect, if the fit is shown by group and not by column.
    description
        The fit's methods in words; None in an older file.
    """

    estimates: Estimates
    path: sparse.csr_array
    uncertainty: Uncertainty
    valid: Uncertainty
    criteria: Criteria
    column_facts: pd.DataFrame
    evidence: Evidence
    reports: Mapping[str, SummaryContent]
    values: Mapping[str, Any]
    centiles: Centiles | str
    contributions: Contributions | None = None
    description: Description | None = None

    @property
    def ignores_selection(self) -> bool:
        """Whether the standard errors of ``params`` take the data's choice of terms as given."""
        return self.uncertainty.ignores_selection

    @property
    def evidence_with_marginals(self) -> Evidence:
        """The evidence, with any marginal p-values of variants for a Manhattan plot."""
        return self.evidence

    def reported(self, places: Ints | None = None) -> Uncertainty:
        """Return the uncertainty that allows for selection. Only a live fit needs ``places``."""
        return self.valid

    def report(self, inference: str) -> SummaryContent:
        """Return the summary with one kind of `INFERENCE`."""
        return self.reports[inference]

    def value(self, name: str) -> Any:
        """Return a method-specific attribute. Values by row exist only if the rows were saved."""
        if name not in self.values:
            raise MissingPartError(NO_ROWS)
        return self.values[name]

    def record(self) -> Record:
        """Return this record, as a live fit's method returns the record that it builds."""
        return self


class Equality(NamedTuple):
    """By term, the test that its effect is the same at every tau."""

    tests: Mapping[str, JointTest]
    cautions: Sequence[str]
    warning: str


class AcrossTaus(NamedTuple):
    """The results that the fits at several taus have in common.

    Attributes
    ----------
    reports
        The summary of all taus, under each kind of `INFERENCE`.
    covariance
        The covariance of the coefficients across taus; None under ``cov_type="cql"``.
    equality
        The tests that each term's effect is equal at all taus; None in an older file.
    mean
        The terms' effects on the mean, for comparison; None in an older file.
    """

    reports: Mapping[str, SummaryContent]
    covariance: pd.DataFrame | None
    equality: Equality | None
    mean: Uncertainty | None = None

    def report(self, inference: str) -> SummaryContent:
        """Return the summary with one kind of `INFERENCE`."""
        return self.reports[inference]


def column_summaries(spec: ModelSpec, columns: Ints) -> pd.DataFrame:
    """Return the mean, standard deviation and range of some of the design's columns."""
    design = spec.checked_design()
    sample = Sample(design.X, design.y, design.weights)
    facts = np.empty((4, len(columns)))
    for chunk in sample.chunks(len(columns)):
        values = sample.columns(columns[chunk])
        mean = values @ sample.weights
        sd = np.sqrt((values - mean[:, None]) ** 2 @ sample.weights)
        facts[:, chunk] = mean, sd, values.min(axis=1), values.max(axis=1)
    return pd.DataFrame(facts.T, columns, ["mean", "sd", "min", "max"])
