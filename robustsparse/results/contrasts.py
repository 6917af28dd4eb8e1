"""What tests and interval predictions return. The names are statsmodels'."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..design.labels import RowIndex, is_default
from ..design.values import Floats
from ..errors import OptionError
from ..inference.core.calibration import Calibrated, intervals, pvalues
from ..inference.core.wald import interval
from ..inference.findings.permutation import ALPHA
from ..report.summary import Summary
from ..report.tables import (
    COEFFICIENT_FORMATS,
    number,
    probability,
    section,
    term_tests,
    test_table,
)

_MOST_ROWS = 20  # of the terms without evidence, in a summary


def read_constraints(given: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return R and q of the constraints ``R params = q``."""
    from patsy import DesignInfo, PatsyError

    matrix = given[0] if isinstance(given, tuple) and len(given) == 2 else given
    if isinstance(matrix, pd.DataFrame) and matrix is not given and isinstance(given[1], pd.Series):
        given = matrix, RowIndex(matrix.index).align(given[1], "q").to_numpy()
    if isinstance(matrix, pd.DataFrame | pd.Series):
        labels = matrix.columns if isinstance(matrix, pd.DataFrame) else matrix.index
        if list(labels) != list(names) and (matrix is given or not is_default(labels)):
            raise OptionError("Constraints with labels must have those of params, in their order.")
    try:
        found = DesignInfo(list(names)).linear_constraint(given)
    except (PatsyError, ValueError, TypeError) as error:
        raise OptionError(
            f"Cannot read the constraints ({getattr(error, 'message', error)}). Write them with "
            f"the names in params, such as '{names[-1]} = 0', or give a row of {len(names)} "
            "numbers for each."
        ) from None
    return found.coefs, found.constants[:, 0]


@dataclass(frozen=True, repr=False)
class TTest:
    """A z test of each constraint on its own.

    Attributes
    ----------
    effect, sd : ndarray
        Each linear combination, and its standard error.
    """

    effect: Floats
    sd: Floats
    _null: Floats
    _notes: Sequence[str]
    _errors: Calibrated

    @property
    def tvalue(self) -> Floats:
        """The distance from the constraint, in standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self.effect - self._null) / self.sd

    @property
    def pvalue(self) -> Floats:
        """Two-sided, from the normal distribution; for debiased results, from t."""
        return pvalues(self.effect - self._null, self._errors)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return an interval for each effect, as rows."""
        return np.column_stack(intervals(self.effect, self._errors, alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each constraint."""
        values = np.column_stack(
            [self.effect, self.sd, self.tvalue, self.pvalue, self.conf_int(alpha)]
        )
        columns = ["coef", "std err", "z", "P>|z|", "Conf. Int. Low", "Conf. Int. Upp."]
        return pd.DataFrame(values, [f"c{k}" for k in range(len(values))], columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report."""
        table = section("", self.summary_frame(alpha), COEFFICIENT_FORMATS)
        return Summary("Test of each constraint", [table], self._notes)

    def __repr__(self) -> str:
        return str(self.summary())


@dataclass(frozen=True, repr=False)
class WaldTest:
    """A chi-squared test of several constraints at once."""

    statistic: float
    df: int
    pvalue: float
    _notes: Sequence[str]

    def summary(self) -> Summary:
        """Return a report."""
        row = {"joint": (self.statistic, self.df, self.pvalue)}
        return TermTests(test_table(row), "Wald test", self._notes).summary()

    def __repr__(self) -> str:
        return str(self.summary())


@dataclass(frozen=True, repr=False)
class TermTests:
    """A chi-squared test for each term.

    Attributes
    ----------
    table : DataFrame
        ``statistic``, ``pvalue`` and ``df_constraint`` by term; NaN where there is no test.
    """

    table: pd.DataFrame
    _title: str = field(compare=False)
    _notes: Sequence[str] = field(compare=False)

    def summary(self) -> Summary:
        """Return a report of the terms that are in the model."""
        shown = self.table[self.table["df_constraint"] > 0]
        return Summary(self._title, [term_tests("", shown)], self._notes)

    def __repr__(self) -> str:
        return str(self.summary())


@dataclass(frozen=True)
class Prediction:
    """Predictions with their standard errors, which are those of the fit and not of a new row."""

    predicted_mean: pd.Series
    se_mean: pd.Series

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal intervals of level ``1 - alpha``, in columns 0 and 1."""
        return self.summary_frame(alpha).iloc[:, 2:].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` by row."""
        mean, error = self.predicted_mean.to_numpy(), self.se_mean.to_numpy()
        values = np.column_stack([mean, error, *interval(mean, error, alpha)])
        columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self.predicted_mean.index, columns)


@dataclass(frozen=True, repr=False)
class ScaleTest:
    """Whether the spread depends on any term, and on which.

    Attributes
    ----------
    pvalue : float
        For "the spread depends on no term".
    table : DataFrame
        ``statistic``, ``df`` and ``pvalue`` by term, the strongest first. Each p-value is adjusted
        for the number of terms, and takes the significant terms above it as given.
    """

    pvalue: float
    table: pd.DataFrame
    _resamples: int = field(compare=False)

    def summary(self) -> Summary:
        """Return a report."""
        rows = np.arange(len(self.table))[: int(np.sum(self.table["pvalue"] <= ALPHA)) + _MOST_ROWS]
        title = f"Any term: p = {self.pvalue:.3g}, from {self._resamples:,} permutations"
        table = section(title, self.table, [number, "{:.0f}".format, probability], rows)
        notes = [
            "P-values are adjusted for the number of terms. Each term is tested beyond the "
            f"terms above it that are significant at {ALPHA:g}.",
            "A curve or an interaction that the mean's formula lacks can pass for spread.",
        ]
        return Summary("Test of whether the spread depends on the terms", [table], notes)

    def __repr__(self) -> str:
        return str(self.summary())
