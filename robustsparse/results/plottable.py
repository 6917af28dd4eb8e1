"""The plotting methods of `Results`, and what they need to know of the columns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ..design.values import Ints
from ..errors import DataError
from ..solver.sample import Sample
from . import plots
from .attributes import NO_ROWS, computed
from .model import Model

if TYPE_CHECKING:
    from .results import Results


class Plottable:
    """The part of `Results` that draws."""

    model: Model
    _path: Any
    _covariance: Any

    @property
    def _results(self) -> Results:
        return cast("Results", self)

    def _facts_of(self, columns: Ints) -> pd.DataFrame:
        """Return the mean, standard deviation and range of some of the design's columns."""
        if not len(self.model._design.y):
            if not np.isin(columns, self._column_facts.index).all():
                raise DataError(NO_ROWS)
            return self._column_facts.loc[columns]
        design = self.model._checked()
        sample, facts = Sample(design.X, design.y, design.weights), np.empty((4, len(columns)))
        for chunk in sample.chunks(len(columns)):
            own = sample.columns(columns[chunk])
            mean = own @ sample.weights
            spread = np.sqrt((own - mean[:, None]) ** 2 @ sample.weights)
            facts[:, chunk] = mean, spread, own.min(axis=1), own.max(axis=1)
        return pd.DataFrame(facts.T, columns, ["mean", "sd", "min", "max"])

    @computed
    def _column_facts(self) -> pd.DataFrame:
        """Those of the first columns, where a formula's are, and of all that the path uses."""
        model = self.model
        used = model._column[
            np.append(self._path.indices, model._names.get_indexer(self._covariance.index))
        ]
        return self._facts_of(
            np.union1d(used[used >= 0], np.arange(min(len(model._design.names), 1000)))
        )

    def plot_path(self, ax: Any = None) -> Any:
        """Draw the coefficients against lambda, coloured by group, and return the axes.

        A coupled fit has two side by side, and takes a pair as ``ax``.
        """
        return plots.path(self._results, ax)

    def plot_cv(self, ax: Any = None) -> Any:
        """Draw the criterion against lambda, and return the axes."""
        return plots.tuning(self._results, ax)

    def plot_coef(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw the selected coefficients with their intervals; return axes as `plot_path` does."""
        return plots.forest([self._results], ax, alpha)

    def plot_term(self, term: str, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw a term's curve with its pointwise band, or a factor's levels, and return the axes.

        Terms in the same single variable, such as ``age`` and ``I(age^2)``, are added together.
        """
        return plots.term([self._results], term, ax, alpha)

    def plot_residuals(self, ax: Any = None) -> Any:
        """Draw the residuals against the fitted values, with any outliers, and return the axes."""
        return plots.residuals(self._results, ax)
