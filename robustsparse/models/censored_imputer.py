"""The censored model of one data set, and the imputed copies that it gives."""

from __future__ import annotations

import zlib

import numpy as np
import pandas as pd

from ..design.design import Design
from ..design.imputed import Censoring, censoring_history, record_censoring
from ..design.limits import CensoredVariable
from ..design.recipe import formula_of
from ..design.selection import RowSelection
from ..design.table import Table
from ..design.values import Bools, Floats, numbers
from ..errors import (
    ArgumentError,
    DataError,
    DataWarning,
    FormulaError,
    OptionError,
    warn,
)
from ..fits.censoring import check_identified
from ..fits.curves import curves_among
from ..inference.censored.model import CensoredModel
from ..inference.core.sampling import Sampling
from ..solver.layout import INTERCEPT
from ..solver.sample import Sample
from ..tuning.additive import Additive
from ..tuning.smoothing import additive_model
from .options import Options
from .setup import read_design
from .splits import read_sampling


class CensoredImputer:
    """Fits the model of a censored ``variable`` in one table, and draws its unknown values.

    With ``impute_missing``, a missing value is treated as one that lies below infinity.
    """

    def __init__(
        self,
        formula: str,
        table: Table,
        variable: CensoredVariable,
        options: Options,
        impute_missing: bool,
    ) -> None:
        if table.matrices:
            raise ArgumentError("impute_censored returns frames, so data cannot hold a 2-D array.")
        self._table = table
        self._variable = variable
        is_missing = np.isnan(variable.values) & impute_missing
        # Any valid value lets a missing one's row into the design.
        stand_in = pd.Series(variable.values).median()
        values = np.where(is_missing, stand_in, variable.values)
        self._design = design = self._read_design(formula, values, options)
        self._warn_of_rows_left(is_missing | (variable.side != 0), options)

        is_missing = is_missing[design.kept]
        side = variable.side[design.kept]
        self._is_drawn = is_missing | (side != 0)
        self._model = None
        if self._is_drawn.any():
            terms = _terms(design)
            check_identified(design, variable.name, ~self._is_drawn, side != 0, terms)
            self._model = CensoredModel(
                y=np.where(is_missing, np.inf, design.y - design.offset),
                side=np.where(is_missing, -1, side),
                weights=design.weights,
                terms=terms,
                sampling=Sampling(options.cov_type, *read_sampling(design, table, options)),
            )
        self._step = Censoring(
            variable=variable.name,
            formula=formula,
            predictors=formula_of(design.recipe).variables(),
            n_rows=len(side),
            n_below=int(np.sum(side < 0)),
            n_above=int(np.sum(side > 0)),
            n_missing=int(is_missing.sum()),
            is_weighted=options.weights is not None,
            is_clustered=options.cluster is not None,
            is_stratified=options.strata is not None,
        )

    def _with_values(self, values: Floats) -> pd.DataFrame:
        """Return a copy of the data in which the censored variable has these values."""
        frame = self._table.frame.copy()
        frame.isetitem(self._table.position[self._variable.name], values)
        return frame

    def _read_design(self, formula: str, values: Floats, options: Options) -> Design:
        """Return the design of the studied rows, whose response is a censored value's limit."""
        design, _ = read_design(formula, self._with_values(values), options)
        if design.is_related:
            raise OptionError(
                "impute_censored takes no random effects. Leave them out, and give the grouping as "
                "cluster=, both here and in the fit. That estimates the same effects on the mean."
            )
        if len(design.sides) > 2:
            raise FormulaError("A formula has at most one '|', which the scale's terms follow.")
        return design.take(np.flatnonzero(design.weights > 0))

    def _warn_of_rows_left(self, is_unknown: Bools, options: Options) -> None:
        """Warn if no value is to be imputed, or if some cannot be."""
        table = self._table
        name = self._variable.name
        studied = RowSelection.read(options.weights, options.subset, table, table.rows).studied
        is_unknown = is_unknown & studied
        if not is_unknown.any():
            warn(
                f"No value of {name} is at or beyond a limit, so none was imputed. A limit is in "
                f"the units of {name}, before any transformation.",
                DataWarning,
            )
        n_left = np.sum(is_unknown & ~self._design.kept)
        if n_left:
            warn(
                f"{n_left:,} values of {name} were not imputed but left as they are, because "
                "another variable is missing there. Impute that first, and give its list as data.",
                DataWarning,
            )

    def draw(self, seed: int, number: int) -> pd.DataFrame:
        """Return the imputed data set with this ``number``."""
        variable = self._variable
        original = self._table.frame
        # One seed must give independent draws for another variable, and for a further cycle.
        stream = [zlib.crc32(variable.name.encode()), len(censoring_history(original)), number]
        rng = np.random.default_rng([seed, *stream])
        values = numbers(self._table.column(variable.name)).copy()
        if self._model is not None:
            drawn = self._model.draw(rng) + self._design.offset[self._is_drawn]
            values[np.flatnonzero(self._design.kept)[self._is_drawn]] = variable.inverse(drawn)
        frame = self._with_values(values)
        if self._model is not None:
            record_censoring(frame, self._step)
        return frame


def _terms(design: Design) -> list[Additive]:
    """Return the additive models of the median and of the log scale.

    The scale always has an intercept, since otherwise it would depend on the response's units.
    """
    sample = Sample(design.X, design.y, design.weights)
    median, scale = design.sides[0], design.sides[-1]
    of_median = np.append(median.columns, INTERCEPT) if median.intercept else median.columns
    if not len(of_median):
        raise DataError("The model needs a term or an intercept.")
    blocks = [of_median, np.append(scale.columns, INTERCEPT)]
    return [additive_model(sample, curves_among(design, columns), columns) for columns in blocks]
