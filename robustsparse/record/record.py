"""The record of a fit: its estimates and summaries, with its evidence, as plain frozen data.

The parts are separate classes because some cost far more to compute than others, and a live fit
works out each only when it is read.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.values import Bools, Floats, Ints
from ..inference.centiles import Centiles
from ..inference.core.wald import JointTest
from ..solver.sample import Sample
from .evidence import Evidence
from .random import RandomPart
from .spec import NO_ROWS, MissingPartError, ModelSpec
from .uncertainty import Uncertainty

INFERENCE = ("valid", "naive")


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
