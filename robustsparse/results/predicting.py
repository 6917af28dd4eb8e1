"""The fitted values and predictions of `Results`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..design.design import Completeness, Rows
from ..design.values import Bools, Floats, Ints
from ..errors import check_choice
from ..inference.wald import errors
from ..storage.matrix import Matrix, chunks
from .attributes import NO_ROWS, lacking
from .contrasts import Prediction
from .model import Model


class Predicting:
    """The part of `Results` that applies the coefficients to rows."""

    model: Model
    params: pd.Series
    _description: Any
    _covariance: Any
    _ALSO: tuple[str, ...] = ()  # what predict offers besides the target
    _blocks: Floats = lacking(NO_ROWS)
    fittedvalues: pd.Series = lacking(NO_ROWS)

    @property
    def _predictor(self) -> pd.Series:
        """The coefficients that predict, and that lie on the path."""
        return self.params

    def _evaluate(self) -> None:
        """Keep each block's fit on the model's rows, since the caller may change X."""
        design = self.model._design
        self._blocks = self._linear_predictors(design.X)
        self.fittedvalues = self._prediction(self._blocks, design.offset, design.index, None)

    def _linear_predictors(self, X: Matrix, rows: Bools | None = None) -> Floats:
        """Return each block's fit; NaN outside ``rows``."""
        model, values = self.model, self._predictor.to_numpy()
        fits, used = np.zeros((len(model._groupings), len(X))), np.flatnonzero(values)
        for own in (used[chunk] for chunk in chunks(len(used), len(X)) if len(X)):
            fits += (
                values[own] * (model._block[own] == np.arange(len(fits))[:, None])
            ) @ self._columns(X, own)
        return fits if rows is None else np.where(rows, fits, np.nan)

    def _columns(self, X: Matrix, places: Ints) -> Floats:
        """Return the columns of some of ``params``, as rows."""
        column, out = self.model._column[places], np.ones((len(places), len(X)))
        out[column >= 0] = X.columns(column[column >= 0])
        return out

    def _prediction(
        self, fits: Floats, offset: Floats, index: pd.Index, which: str | None
    ) -> pd.Series:
        if which == "scale":
            return pd.Series(fits[1], index, copy=True)
        return pd.Series(offset + (fits[0] if which == "mean" else fits.sum(axis=0)), index)

    def predict(self, data: Any = None, which: str | None = None, *, X: Any = None) -> pd.Series:
        """Return a prediction for each row of ``data``, on its index.

        Parameters
        ----------
        data
            A frame for a formula fit, or a matrix like ``X``. By default the fitted rows.
            A row with a missing input gives NaN.
        which
            By default what was fitted: the "expectile", "quantile" or "mean". Coupled fits also
            give the "mean", and the "scale": the expectile less the mean.
        X
            The matrix, if the fit had both a formula and ``X=``.
        """
        check_choice("which", which, (None, self._description.target, *self._ALSO))
        design = self.model._design
        if data is None and X is None:
            return self._prediction(self._blocks, design.offset, design.index, which)
        return self._predict_rows(design.rows(data, X, self._needed()), which)

    def _needed(self, also: Any = ()) -> set[str]:
        """Return the names of the columns that a prediction reads."""
        places = np.append(np.flatnonzero(self._predictor), also).astype(np.int64)
        return {self.model._design.names[k] for k in self.model._column[places] if k >= 0}

    def _predict_rows(self, rows: Rows, which: str | None) -> pd.Series:
        X, offset, (index, _) = rows
        complete = Completeness(index)
        complete.check(X, self.model._design.names)
        complete.check(offset, ["The offset"])
        return self._prediction(self._linear_predictors(X, ~complete.absent), offset, index, which)

    def get_prediction(
        self, data: Any = None, which: str | None = None, *, X: Any = None
    ) -> Prediction:
        """Return `predict` with standard errors, which take the selection as given."""
        check_choice("which", which, (None, self._description.target, *self._ALSO))
        model, used = self.model, self.model._names.get_indexer(self._covariance.index)
        design = model._checked() if data is None and X is None else model._design
        rows = design.rows(data, X, self._needed(used))
        mean, gradient = self._predict_rows(rows, which), self._columns(rows.X, used).T
        if which in self._ALSO:
            gradient[:, model._block[used] != self._ALSO.index(which)] = 0.0
        spread = errors(gradient, self._covariance.to_numpy())
        return Prediction(mean, pd.Series(np.where(mean.isna(), np.nan, spread), mean.index))

    @property
    def resid(self) -> pd.Series:
        """The response less ``fittedvalues``."""
        return self.fittedvalues.rsub(self.model.endog)
