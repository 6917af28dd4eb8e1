"""`impute_censored`: multiple imputation of the values beyond a detection limit."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np
import pandas as pd

from ..checks import checked_integer
from ..design.design import Design
from ..design.imputed import Censoring, censoring_history, imputations_in, record_censoring
from ..design.limits import read_censored
from ..design.recipe import formula_of
from ..design.selection import RowSelection
from ..design.table import Table
from ..design.values import numbers
from ..errors import (
    ArgumentError,
    DataError,
    DataWarning,
    FormulaError,
    OptionError,
    collected_warnings,
    pandas_lock,
    warn,
)
from ..fits.censoring import check_identified
from ..fits.curves import curves_among
from ..inference.censored.model import CensoredModel
from ..inference.core.sampling import Sampling
from ..solver.layout import INTERCEPT
from ..solver.sample import Sample
from ..solver.threads import single_threaded_blas
from ..tuning.additive import Additive
from ..tuning.smoothing import additive_model
from .keywords import ByRow, Data
from .options import Options
from .setup import read_design
from .splits import read_sampling

_DEFAULT_IMPUTATIONS = 20


def impute_censored(
    formula: str,
    data: Data,
    lower: float | ByRow | None = None,
    upper: float | ByRow | None = None,
    m: int | None = None,
    seed: int = 0,
    *,
    weights: ByRow | None = None,
    cluster: ByRow | None = None,
    strata: ByRow | None = None,
    subset: ByRow | None = None,
) -> list[pd.DataFrame]:
    """Return copies of the data in which the values beyond a detection limit are imputed.

    The values are drawn from a censored regression whose median and log scale follow the formula's
    terms, and whose errors may be skewed and heavy-tailed. Each copy has its own draw of the
    coefficients. Give the list to any fit function as ``data``, which pools by Rubin's rules.

    Parameters
    ----------
    formula
        The censored variable, or its logarithm or root, and then every variable of the analysis.
        For a censored exposure, those include the outcome. Terms after a ``|`` are the scale's;
        by default it has the same terms as the median.
    data : DataFrame, dict, path, or a list of these
        Each data set of a list, such as the result of another call, is imputed once.
    lower, upper : float, str or array_like, optional
        The limits, in the variable's own units: a number, or a column that holds each row's. A
        value at or beyond its limit is censored, whatever was substituted for it. A missing value
        stays missing, and a missing limit means that the row has none.
    m
        The number of imputations. By default 20, or the length of a list of data sets.
    seed
        Fixes the draws.
    weights, cluster, strata
        The sampling design, as in the fit functions.
    subset
        The rows to model and impute. The others, and those of weight 0, are left as they are.

    References
    ----------
    Jones and Pewsey (2009), Sinh-arcsinh distributions, Biometrika.

    Examples
    --------
    >>> import robustsparse as rs
    >>> births = rs.datasets.load("birthwt")
    >>> imputed = rs.impute_censored("bwt ~ lwt + smoke", births, lower=2500, m=5)
    >>> rs.gper("bwt ~ lwt + smoke", imputed, penalty="none")
    <Results pooled over 5 imputations; see .summary()>
    """
    seed = checked_integer("seed", seed, 0)
    data_sets = imputations_in(data)
    default = _DEFAULT_IMPUTATIONS if data_sets is None else len(data_sets)
    m = default if m is None else checked_integer("m", m, 1)
    if data_sets is not None and m != default:
        raise OptionError(f"Each of the {default:,} data sets is imputed once, so m cannot be {m}.")
    design = {"weights": weights, "cluster": cluster, "strata": strata, "subset": subset}
    options = Options.read(impute_censored, design)
    with collected_warnings() as messages, pandas_lock, single_threaded_blas():
        if data_sets is None:
            imputer = _Imputer(formula, data, lower, upper, options)
            imputed = [imputer.draw(seed, k) for k in range(m)]
        else:
            imputers = (_Imputer(formula, one, lower, upper, options) for one in data_sets)
            imputed = [imputer.draw(seed, k) for k, imputer in enumerate(imputers)]
    for message in dict.fromkeys(messages):
        warn(message, DataWarning)
    return imputed


class _Imputer:
    """The censored model of one data set, which gives imputed copies of it."""

    def __init__(self, formula: str, data: Data, lower: Any, upper: Any, options: Options) -> None:
        table = Table(data)
        if table.matrices:
            raise ArgumentError("impute_censored returns frames, so data cannot hold a 2-D array.")
        self._table = table
        self._variable = read_censored(formula, table, lower, upper)
        self._design = design = self._read_design(formula, options)
        self._side = side = self._variable.side[design.kept]
        self._warn_of_rows_left(options)
        self._model = None
        if side.any():
            terms = _terms(design)
            check_identified(design, self._variable.name, side, terms)
            sampling = Sampling(options.cov_type, *read_sampling(design, table, options))
            self._model = CensoredModel(
                design.y - design.offset, side, design.weights, terms, sampling
            )
        self._step = Censoring(
            variable=self._variable.name,
            formula=formula,
            predictors=formula_of(design.recipe).variables(),
            n_rows=len(side),
            n_below=int(np.sum(side < 0)),
            n_above=int(np.sum(side > 0)),
            is_weighted=options.weights is not None,
            is_clustered=options.cluster is not None,
            is_stratified=options.strata is not None,
        )

    def _with_values(self, values: np.ndarray) -> pd.DataFrame:
        """Return a copy of the data in which the censored variable has these values."""
        frame = self._table.frame.copy()
        frame.isetitem(self._table.position[self._variable.name], values)
        return frame

    def _read_design(self, formula: str, options: Options) -> Design:
        """Return the design of the studied rows, whose response is a censored value's limit."""
        design, _ = read_design(formula, self._with_values(self._variable.values), options)
        if design.is_related:
            raise OptionError(
                "impute_censored takes no random effects. Leave them out, and give the grouping as "
                "cluster=, both here and in the fit. That estimates the same effects on the mean."
            )
        if len(design.sides) > 2:
            raise FormulaError("A formula has at most one '|', which the scale's terms follow.")
        return design.take(np.flatnonzero(design.weights > 0))

    def _warn_of_rows_left(self, options: Options) -> None:
        """Warn if no value is censored, or if some censored values cannot be imputed."""
        table = self._table
        name = self._variable.name
        studied = RowSelection.read(options.weights, options.subset, table, table.rows).studied
        is_censored = studied & (self._variable.side != 0)
        if not is_censored.any():
            warn(
                f"No value of {name} is at or beyond a limit, so none was imputed. A limit is in "
                f"the units of {name}, before any transformation.",
                DataWarning,
            )
        n_left = np.sum(is_censored & ~self._design.kept)
        if n_left:
            warn(
                f"{n_left:,} censored values of {name} were left as they are, because another "
                "variable is missing in their rows. Impute that first, and give its list as data.",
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
            is_censored = self._side != 0
            rows = np.flatnonzero(self._design.kept)[is_censored]
            values[rows] = variable.inverse(
                self._model.draw(rng) + self._design.offset[is_censored]
            )
        frame = self._with_values(values)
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
