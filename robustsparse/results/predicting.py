"""The fitted values and predictions of `Results`."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..checks import check_flag
from ..design.by_person import NeededColumns
from ..design.design import NewRows
from ..design.recipe import formula_of
from ..design.selection import Completeness
from ..design.table import rows_to_predict
from ..design.values import Floats
from ..errors import DataError, DataWarning, OptionError, check_choice, pandas_lock, warn
from ..fits.live import LiveFit
from ..inference.core.wald import TTests
from ..inference.heaps import within_bounds
from ..record.random import NO_EFFECTS, RandomPart
from ..record.record import Fitted
from ..record.spec import MEAN, SCALE, MissingPartError
from .contrasts import Prediction, prediction
from .distribution import Distribution
from .estimated import Estimated
from .reporting import InferenceKind


def _prediction(
    linear_predictors: Floats, offset: Floats, index: pd.Index, block: int | None
) -> pd.Series:
    """Return the prediction of one block, or with None of their sum. A scale has no offset."""
    if block == SCALE:
        return pd.Series(linear_predictors[SCALE], index, copy=True)
    return pd.Series(
        offset + (linear_predictors[MEAN] if block == MEAN else linear_predictors.sum(axis=0)),
        index,
    )


class Predicting(Estimated, Distribution):
    """The part of `Results` that applies the coefficients to rows."""

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The fitted expectile, quantile or mean of each complete row."""
        return self._estimates.fitted

    @property
    def resid(self) -> pd.Series:
        """The residuals: the response minus ``fittedvalues``."""
        return self.fittedvalues.rsub(self.model.endog)

    def predict(
        self,
        data: Any = None,
        which: str | None = None,
        *,
        X: Any = None,
        absent: Literal["raise", "mean"] = "raise",
        random: bool = True,
    ) -> pd.Series:
        """Return a prediction for each row of ``data``, on its index.

        Parameters
        ----------
        data
            A frame for a formula fit, or a matrix like ``X``. By default the fitted rows.
            A row with a missing input gives NaN.
        which
            By default what was fitted: the "expectile", "quantile" or "mean". Coupled fits also
            give the "mean", and the "scale": the expectile minus the mean.
        X
            The matrix, if the fit had both a formula and ``X=``.
        absent
            With "mean", a variant that new genotypes lack counts as its mean in the fit, and a
            warning says how many there were.
        random
            In a mixed model, whether known groups and genotyped people get their predicted effect.
            New groups and other people get an effect of zero.
        """
        check_choice("absent", absent, ("raise", "mean"))
        check_flag("random", random)
        design = self._spec.design
        block = self._block(which)
        imputes = absent == "mean"
        random_part = self._estimates.random if random and block != SCALE else None
        polygenic = self._estimates.random and self._estimates.random.polygenic
        if imputes and design.variants is None and not polygenic:
            raise OptionError("absent='mean' needs a fit to genotypes from read_plink.")
        if data is None and X is None:
            design = self._spec.with_rows()
            fixed = _prediction(self._estimates.blocks, design.offset, design.index, block)
            return fixed if random_part is None else fixed + random_part.fitted

        table = None
        if design.formula is None and X is None:
            X = data
            data = None
        elif design.formula is not None and data is not None:
            if X is None and isinstance(data, tuple) and len(data) == 2:
                data, X = data
            with pandas_lock:
                data = table = rows_to_predict(data)

        polygenic_places = np.zeros(0, np.int64)
        if random_part and polygenic and polygenic.is_of_x:
            # The variants are the last columns of the design.
            first_variant = len(design.names) - len(polygenic.weights)
            columns = first_variant + np.flatnonzero(polygenic.weights)
            polygenic_places = np.flatnonzero(np.isin(self._spec.column, columns))
        # Genotypes may be given for the kinship alone.
        matrix = X if design.n_matrix_columns or not polygenic else None
        rows = self._rows(
            data, matrix, polygenic_places, imputes, with_slopes=random_part is not None
        )
        fixed = self._predict_rows(rows, block)
        if random_part is None:
            return fixed
        random_terms = formula_of(design.recipe).random
        return fixed + random_part.predicted(random_terms, rows, table, X, imputes)

    @property
    def variance_components(self) -> pd.Series:
        """The variances of a mixed model, such as "Intercept | id", "kinship" and "Residual"."""
        return self._random.variances.copy()

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The predicted random effects: a frame by level for each grouping, and for "kinship"."""
        if self._random.effects is None:
            raise MissingPartError(NO_EFFECTS)
        return {name: frame.copy() for name, frame in self._random.effects.items()}

    @property
    def _random(self) -> RandomPart:
        """The random part of a mixed model. Other fits have none, and raise."""
        if self._estimates.random is None:
            raise MissingPartError(
                "The fit has no random effects, such as (1 | id), and no kinship=."
            )
        return self._estimates.random

    def _rows(
        self,
        data: Any,
        X: Any,
        extra_places: Any = (),
        imputes: bool = False,
        with_slopes: bool = True,
    ) -> NewRows:
        """Return the design of new data, or else of the fitted rows, with the columns needed.

        The columns of the non-zero ``params`` are always needed. ``extra_places`` adds other
        positions in ``params``, and ``with_slopes`` adds the columns of random slopes. With
        ``imputes``, a variant that new genotypes lack is replaced by its mean.
        """
        spec = self._spec
        places = np.append(np.flatnonzero(self._estimates.predictor), extra_places).astype(np.int64)
        design = spec.checked_design() if data is None and X is None else spec.design
        names = {design.names[column] for column in spec.column[places] if column >= 0}
        if with_slopes:
            for term in formula_of(design.recipe).random:
                names |= {design.names[column] for column in term.columns if column >= 0}
        return design.rows(data, X, NeededColumns(names, imputes))

    def _linear_predictors(self, rows: NewRows) -> Floats:
        """Return the linear predictor by block and row; NaN where an input is missing."""
        complete = Completeness(rows.labels.index)
        complete.check(rows.X, self._spec.design.names)
        complete.check(rows.offset, ["The offset"])
        fits = self._spec.linear_predictors(rows.X, self._estimates.predictor.to_numpy())
        return np.where(complete.absent, np.nan, fits)

    def _predict_rows(self, rows: NewRows, block: int | None) -> pd.Series:
        """Return the prediction of ``block`` for each of ``rows``, without random effects."""
        return _prediction(self._linear_predictors(rows), rows.offset, rows.labels.index, block)

    @property
    def _fitted(self) -> Fitted:
        return self._record

    def _quantile_curves(self, rows: NewRows | None) -> tuple[Floats, Floats]:
        centiles = self._record.centiles
        if isinstance(centiles, str):  # the reason why there are none
            raise DataError(centiles)
        if centiles.new_group is not None and centiles.heaps is not None:
            warn(
                "The response piles up at a bound. With random effects its centiles have no model "
                "of that heap, and may be far off. For centiles, fit with cluster= instead.",
                DataWarning,
            )
        if rows is None:
            centre, scale, offset = self._out_of_fold_fits()
        else:
            linear_predictors = self._linear_predictors(rows)
            centre = linear_predictors[MEAN]
            scale = linear_predictors[SCALE] if self._spec.is_coupled else 0.0 * centre
            offset = rows.offset
        X = self._spec.design.X if rows is None else rows.X
        return centiles.scores, within_bounds(
            centiles.curves(centre, scale, offset, X), self._bounds
        )

    def _out_of_fold_fits(self) -> tuple[Floats, Floats, Floats]:
        """Return the out-of-fold centre and scale, and the offset, of rows with positive weight."""
        if not isinstance(self._record, LiveFit):
            raise MissingPartError(
                "A saved fit has no folds. Give data= that it was not fitted to."
            )
        out_of_fold = self._live.out_of_fold_fit
        if isinstance(out_of_fold, str):  # the reason why there are none
            raise DataError(out_of_fold)
        design = self._spec.design
        return out_of_fold.centre, out_of_fold.scale, design.offset[design.weights > 0]

    def get_prediction(
        self,
        data: Any = None,
        which: str | None = None,
        *,
        X: Any = None,
        inference: InferenceKind | None = None,
    ) -> Prediction:
        """Return predictions with their standard errors and confidence intervals.

        ``data``, ``which`` and ``X`` are as for `predict`. In a mixed model the predictions use
        only the fixed terms, as with ``random=False``.

        Parameters
        ----------
        inference : {"valid", "naive"}, optional
            As for `t_test`. "valid" gives the predictions of the model with every term, and "naive"
            the predictions of `predict`.
        """
        tests, index = self._prediction_tests(data, which, X, inference)
        return prediction(tests, index)

    def _prediction_tests(
        self, data: Any, which: Any, X: Any, inference: str | None
    ) -> tuple[TTests, pd.Index]:
        """Return the estimates, standard errors and df of `get_prediction`, and their index."""
        spec = self._spec
        block = self._block(which)
        inference = self._inference_kind(inference)
        uncertainty = self._uncertainty(self._selected_places[:0], inference)
        if inference == "valid" and uncertainty.is_sparse:
            raise OptionError(
                "With so many columns for the rows, predictions have no intervals that are valid "
                "after selection. Use t_test for a few coefficients, or predict_interval."
            )
        if not len(uncertainty.places):
            warn(f"The predictions have no standard errors. {uncertainty.absence}", DataWarning)
        places = uncertainty.places if inference == "naive" else np.arange(len(spec.names))
        rows = self._rows(data, X, places, with_slopes=False)
        predicted = self._predict_rows(rows, block)
        gradient = spec.columns(rows.X, places).T  # of each prediction, by coefficient
        if block is not None:
            gradient[:, spec.block[places] != block] = 0.0
        tests = uncertainty.test(gradient, places)
        estimate = tests.estimate + rows.offset * (block != SCALE)  # a scale has no offset
        if inference == "naive" or self._estimates.lam == 0:  # an estimate may lack a std error
            estimate = np.where(np.isnan(estimate), predicted, estimate)
        return replace(tests, estimate=estimate).without(
            predicted.isna().to_numpy(), ""
        ), predicted.index
