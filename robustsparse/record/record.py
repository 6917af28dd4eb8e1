"""The parts of a fit's record. They are apart because some cost much more than others."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.values import Bools, Floats, Ints
from ..solver.sample import Sample
from .spec import NO_ROWS, LackingError, ModelSpec

Test = tuple[float, int, float]  # a statistic, its degrees of freedom and its p-value


@dataclass(frozen=True, eq=False)
class Estimates:
    """What a fit knows as soon as it is solved.

    Attributes
    ----------
    kind, title, target, choice
        Which class shows it; and in words the method, what it estimates, and how lambda was chosen.
    params, predictor
        The coefficients that are reported, and those that predict. Debiasing parts them.
    nonzero
        By group.
    blocks
        Each block's fit on the model's rows, kept because the caller may change X.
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

    @property
    def fitted(self) -> pd.Series:
        """The fitted expectile, quantile or mean of each row."""
        design = self.spec.with_rows()
        return pd.Series(design.offset + self.blocks.sum(axis=0), design.index)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of the coefficients that have one, and what a reader must know about it."""

    covariance: pd.DataFrame
    cautions: Sequence[str]
    ignores_selection: bool
    term_tests: Mapping[Hashable, Test] | None = None

    def errors(self, names: pd.Index) -> pd.Series:
        """Return the standard error of each name; NaN if it has none."""
        errors = np.full(len(names), np.nan)
        errors[names.get_indexer(self.covariance.index)] = np.sqrt(np.diag(self.covariance))
        return pd.Series(errors, names)


class Criteria(NamedTuple):
    """The size of a fit, and its information criteria."""

    df_model: float
    aic: float
    bic: float


@dataclass(frozen=True)
class Section:
    """A table as data and as text. Without ``headers`` it is a list of labelled facts."""

    title: str
    table: pd.DataFrame
    cells: Sequence[Sequence[str]]
    headers: Sequence[str] = ()


class Report(NamedTuple):
    """A summary, before it is given a format."""

    title: str
    sections: Sequence[Section]
    notes: Sequence[str]


class Fitted(Protocol):
    """A `Record`, or a live fit, which works out each part when it is first read."""

    @property
    def estimates(self) -> Estimates: ...
    @property
    def path(self) -> sparse.csr_array: ...
    @property
    def uncertainty(self) -> Uncertainty: ...
    @property
    def criteria(self) -> Criteria: ...
    @property
    def column_facts(self) -> pd.DataFrame: ...
    @property
    def report(self) -> Report: ...
    def value(self, name: str) -> Any: ...
    def record(self) -> Record: ...


@dataclass(frozen=True, eq=False)
class Record:
    """All the parts.

    Attributes
    ----------
    path
        The ``params`` at each lambda, as rows.
    column_facts
        The `facts_of` the columns that a plot is likely to need.
    values
        What only this method has, by name.
    """

    estimates: Estimates
    path: sparse.csr_array
    uncertainty: Uncertainty
    criteria: Criteria
    column_facts: pd.DataFrame
    report: Report
    values: Mapping[str, Any]

    def value(self, name: str) -> Any:
        """Return one of the method's own values. Those by row are saved only with the rows."""
        if name not in self.values:
            raise LackingError(NO_ROWS)
        return self.values[name]

    def record(self) -> Record:
        """Return itself, as a live fit returns its record."""
        return self


class Joint(NamedTuple):
    """What the fits at several taus have between them; no covariance under "cql"."""

    report: Report
    covariance: pd.DataFrame | None


def facts_of(spec: ModelSpec, columns: Ints) -> pd.DataFrame:
    """Return the mean, standard deviation and range of some of the design's columns."""
    design = spec.checked()
    sample, facts = Sample(design.X, design.y, design.weights), np.empty((4, len(columns)))
    for chunk in sample.chunks(len(columns)):
        values = sample.columns(columns[chunk])
        mean = values @ sample.weights
        spread = np.sqrt((values - mean[:, None]) ** 2 @ sample.weights)
        facts[:, chunk] = mean, spread, values.min(axis=1), values.max(axis=1)
    return pd.DataFrame(facts.T, columns, ["mean", "sd", "min", "max"])
