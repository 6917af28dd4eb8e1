"""The results of fits that withstand heavy tails and outliers."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..solver.losses import expectile
from ..solver.threads import single_threaded_blas
from ..tuning.task import Task
from ..tuning.validation import out_of_fold
from . import report
from .attributes import computed
from .diagnosis import warn_unconverged
from .results import Results
from .summary import Section

_MOST_ROWS = 50  # of the flagged, in a summary
_BREAKDOWN = 0.25


class RobustResults(Results):
    """`Results` of `ra_lasso`."""

    @cached_property
    def sigma2_cv(self) -> float:
        """The errors' variance: the mean squared out-of-fold residual, at this lambda and delta.

        It is a true variance, so heavy tails and outliers count in full.
        """
        self.model._checked()
        fit, folds = self._fit, self._fit.search.folds
        assert folds is not None
        with single_threaded_blas():
            errors, worst = out_of_fold(fit.task, folds, self.lam, fit.grid, fit.search.n_jobs)
        warn_unconverged(self._point, worst, fit.task)
        return float(fit.task.sample().weights @ errors**2)


class OutlierResults(Results):
    """`Results` of `outlier_lasso`. Fitted values and predictions are without the shifts."""

    @computed
    def sigma(self) -> float:
        """The standard deviation of the clean errors, as given or estimated."""
        assert self._fit.task.shifts is not None
        return float(self._fit.task.shifts.sigma)

    @computed
    def outlier_lam(self) -> float:
        """The level of the shifts' penalty, as given or chosen."""
        assert self._fit.task.shifts is not None
        return float(self._fit.task.shifts.level)

    @computed
    def outlier_shifts(self) -> pd.Series:
        """Each row's shift, in the response's units; zero for a clean row."""
        fits = self._blocks
        sample, loss = self._fit.task.sample(), self._fit.loss
        errors = loss.residuals(sample.y, fits[:, sample.rows])
        shifts = np.zeros(len(self.fittedvalues))
        own = (errors - loss.rows(errors)[1])[0]
        shifts[sample.rows] = np.where(np.abs(errors[0]) > loss.cuts, own, 0.0)
        return pd.Series(shifts, self.fittedvalues.index)

    @property
    def outliers(self) -> pd.Index:
        """The index labels of the shifted rows."""
        shifts = self.outlier_shifts
        return shifts.index[shifts.to_numpy() != 0]

    def _inference_task(self) -> Task:
        """Least squares on the rows that were not flagged."""
        task, clean = self._fit.task, self.outlier_shifts.to_numpy() == 0
        weights = task.weights * clean
        return replace(task, weights=weights, loss=expectile(0.5), shifts=None, score=None)

    def _own_facts(self) -> dict[str, str]:
        how = self._description.how
        return {
            "Shifts": f"{how['threshold']} threshold, outlier_lam = "
            f"{report.number(self.outlier_lam)} ({how['outlier_lam']})",
            "Sigma": f"{report.number(self.sigma)} ({how['sigma']})",
        }

    def _own_sections(self) -> list[Section]:
        shifts = self.outlier_shifts.to_numpy()
        rows = np.flatnonzero(shifts)
        title = f"Outliers: {len(rows):,} of {self.nobs:,} rows"
        if len(rows) > _MOST_ROWS:
            title += f" (the {_MOST_ROWS} largest; outlier_shifts has all)"
        rows = rows[np.argsort(-np.abs(shifts[rows]), kind="stable")][:_MOST_ROWS]
        columns = {"observed": self.model.endog, "fitted": self.fittedvalues, "shift": shifts}
        table = pd.DataFrame(
            {name: np.asarray(values)[rows] for name, values in columns.items()},
            self.fittedvalues.index[rows],
        )
        return [report.section(title, table, [report.number] * 3)]

    def _own_notes(self) -> list[str]:
        notes = [
            "The shifts guard against outliers in the response, not against rows with outlying "
            "predictors. Standard errors take the flagged rows as given."
        ]
        if len(self.outliers) > _BREAKDOWN * self.nobs:
            notes.append(
                "More than a quarter of the rows are flagged. The method can break down at such "
                "contamination, and the errors may instead be skewed or heteroscedastic."
            )
        return notes
