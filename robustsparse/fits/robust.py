"""Fits that withstand heavy tails and outliers."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..record.record import Section
from ..report.tables import number, section
from ..solver.losses import expectile
from ..solver.threads import single_threaded_blas
from ..tuning.criterion import Criterion
from ..tuning.out_of_fold import out_of_fold
from ..tuning.shifts import Shifts
from .diagnosis import warn_unconverged
from .inference import Subject
from .live import LiveFit

_MOST_ROWS = 50  # of the flagged, in a summary
_BREAKDOWN = 0.25


class RobustFit(LiveFit):
    """The fit of `ra_lasso`."""

    kind, value_names = "robust", ("sigma2_cv",)

    @cached_property
    def sigma2_cv(self) -> float:
        """The errors' variance, from the out-of-fold residuals."""
        self.spec.checked()
        fit, folds = self.fit, self.fit.search.folds
        assert folds is not None
        with single_threaded_blas():
            fits, worst = out_of_fold(fit, folds, self.estimates.lam)
        warn_unconverged(self.point, worst, fit.task)
        sample = fit.task.sample()
        return float(sample.weights @ (sample.y - fits[0]) ** 2)


class OutlierFit(LiveFit):
    """The fit of `outlier_lasso`."""

    kind, value_names = "outlier", ("sigma", "outlier_lam", "outlier_shifts")

    @property
    def _step(self) -> Shifts:
        step = self.task.step(Shifts)
        assert step is not None
        return step

    @property
    def sigma(self) -> float:
        """The standard deviation of the clean errors."""
        return float(self._step.sigma)

    @property
    def outlier_lam(self) -> float:
        """The lambda of the shifts' penalty."""
        return float(self._step.lam)

    @property
    def outlier_shifts(self) -> pd.Series:
        """Each row's shift, in the response's units; zero for a clean row."""
        fits = self.estimates.blocks
        sample, loss = self.task.sample(), self.fit.loss
        errors = loss.residuals(sample.y, fits[:, sample.rows])
        shifts = np.zeros(len(self.estimates.fitted))
        excess = (errors - loss.rows(errors)[1])[0]
        shifts[sample.rows] = np.where(np.abs(errors[0]) > loss.cuts, excess, 0.0)
        return pd.Series(shifts, self.estimates.fitted.index)

    def subject(self) -> Subject:
        """Least squares on the rows that were not flagged."""
        task, clean = self.task, self.outlier_shifts.to_numpy() == 0
        weights = task.weights * clean
        return Subject(
            replace(task, weights=weights, loss=expectile(0.5), steps=(), criterion=Criterion())
        )

    def facts(self) -> dict[str, str]:
        how = self.request.how
        return {
            "Shifts": f"{how['threshold']} threshold, outlier_lam = "
            f"{number(self.outlier_lam)} ({how['outlier_lam']})",
            "Sigma": f"{number(self.sigma)} ({how['sigma']})",
        }

    def sections(self) -> list[Section]:
        shifts = self.outlier_shifts.to_numpy()
        rows = np.flatnonzero(shifts)
        title = f"Outliers: {len(rows):,} of {self.estimates.nobs:,} rows"
        if len(rows) > _MOST_ROWS:
            title += f" (the {_MOST_ROWS} largest; outlier_shifts has all)"
        rows = rows[np.argsort(-np.abs(shifts[rows]), kind="stable")][:_MOST_ROWS]
        columns = {"observed": self.spec.design.y, "fitted": self.estimates.fitted, "shift": shifts}
        table = pd.DataFrame(
            {name: np.asarray(values)[rows] for name, values in columns.items()},
            self.estimates.fitted.index[rows],
        )
        return [section(title, table, [number] * 3)]

    def notes(self) -> list[str]:
        notes = [
            *super().notes(),
            "The shifts guard against outliers in the response, not against rows with outlying "
            "predictors. Standard errors take the flagged rows as given.",
        ]
        if np.count_nonzero(self.outlier_shifts) > _BREAKDOWN * self.estimates.nobs:
            notes.append(
                "More than a quarter of the rows are flagged. The method can break down at such "
                "contamination, and the errors may instead be skewed or heteroscedastic."
            )
        return notes
