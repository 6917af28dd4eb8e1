"""The parts of a fit's record. They are apart because some cost much more than others."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.values import Bools, Floats, Ints
from ..inference.centiles import Centiles
from ..inference.core.calibration import Calibrated
from ..inference.core.wald import Test, errors
from ..inference.findings.multiplicity import adjust
from ..solver.sample import Sample
from .spec import NO_ROWS, LackingError, ModelSpec

INFERENCE = ("valid", "naive")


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
    """The covariance of the coefficients that have one, and what a reader must know about it.

    Attributes
    ----------
    calibration
        For debiased coefficients, the calibrated ``error`` and ``df`` of each.
    few_rows_warning
        Says so if the errors rest on a handful of rows.
    """

    covariance: pd.DataFrame
    cautions: Sequence[str]
    ignores_selection: bool
    term_tests: Mapping[Hashable, Test] | None = None
    calibration: pd.DataFrame | None = None
    few_rows_warning: str = ""

    def errors(self, names: pd.Index) -> pd.Series:
        """Return the standard error of each name; NaN if it has none."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.covariance.index).reindex(names)

    def of_coefficients(self, names: pd.Index) -> Calibrated:
        """Return all that their intervals and p-values need."""
        reported = self.errors(names).to_numpy()
        if self.calibration is None:
            return Calibrated(reported, np.full(len(names), np.inf), reported)
        error, df = self.calibration.reindex(names).to_numpy().T
        return Calibrated(error, df, reported)

    def of_contrasts(self, contrasts: Floats) -> Calibrated:
        """Return the same for rows of weights on the covariance's coefficients.

        A combination is calibrated as the least sure of its coefficients is.
        """
        reported, each = (
            errors(contrasts, self.covariance.to_numpy()),
            self.of_coefficients(self.covariance.index),
        )
        ratio = np.divide(
            each.error, each.reported, out=np.ones(len(each.df)), where=each.reported > 0
        )
        df = np.where(contrasts != 0, each.df, np.inf).min(axis=1, initial=np.inf)
        return Calibrated(
            reported * np.where(contrasts != 0, ratio, 0.0).max(axis=1, initial=0.0), df, reported
        )


@dataclass(frozen=True, eq=False)
class Evidence:
    """What findings are made from. Each mapping goes by question: "effect", or "mean" and so on.

    Attributes
    ----------
    pvalues
        By candidate term. They hold after selection, and still need adjusting for their number.
    sets
        From a lead to the terms that the data cannot tell from it.
    refusal
        Why there is nothing, if so.
    marginal
        For variants: minus the decimal logarithm of each term's p-value on its own.
    """

    pvalues: Mapping[str, pd.Series]
    sets: Mapping[str, Mapping[Hashable, list[Hashable]]]
    cautions: Sequence[str]
    refusal: str = ""
    marginal: Mapping[str, pd.Series] = field(default_factory=dict)

    def adjusted(self, method: str = "holm") -> pd.DataFrame:
        """Return the p-values, adjusted within each question."""
        columns = {
            k: pd.Series(adjust(x.to_numpy(), method), x.index) for k, x in self.pvalues.items()
        }
        return pd.concat(columns, axis=1, sort=False).rename_axis("term")

    def rivals(self, found: Mapping[str, Sequence[Hashable]]) -> dict[Hashable, list[Hashable]]:
        """Return the set of each term that was found, over all the questions that found it."""
        sets: dict[Hashable, list[Hashable]] = {}
        for question, terms in found.items():
            for term in terms:
                members = [term, *sets.get(term, ()), *self.sets[question].get(term, ())]
                sets[term] = list(dict.fromkeys(members))
        return sets


class Criteria(NamedTuple):
    """The size of a fit, and its information criteria."""

    df_model: float
    aic: float
    bic: float


@dataclass(frozen=True)
class Section:
    """A table as data and as text. Without ``headers`` it is a list of labelled facts.

    If it is too long for a screen, ``brief`` takes the place of ``cells`` there.
    """

    title: str
    table: pd.DataFrame
    cells: Sequence[Sequence[str]]
    headers: Sequence[str] = ()
    brief: Sequence[Sequence[str]] | None = None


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
    def evidence(self) -> Evidence: ...
    @property
    def centiles(self) -> Centiles | str: ...
    def report(self, inference: str) -> Report: ...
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
    centiles
        Those of a new response, or why there are none.
    """

    estimates: Estimates
    path: sparse.csr_array
    uncertainty: Uncertainty
    criteria: Criteria
    column_facts: pd.DataFrame
    evidence: Evidence
    reports: Mapping[str, Report]
    values: Mapping[str, Any]
    centiles: Centiles | str

    def report(self, inference: str) -> Report:
        """Return the summary with one kind of `INFERENCE`."""
        return self.reports[inference]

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

    reports: Mapping[str, Report]
    covariance: pd.DataFrame | None

    def report(self, inference: str) -> Report:
        """Return the summary with one kind of `INFERENCE`."""
        return self.reports[inference]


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
