"""The censored model of one variable in one data set, and the draws of its unknown values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..design.design import Design
from ..design.imputed import ImputationStep
from ..design.limits import CensoredVariable
from ..design.recipe import formula_of
from ..design.selection import RowSelection
from ..design.table import Table
from ..design.values import Bools, Floats, Ints
from ..errors import (
    DataError,
    DataWarning,
    FormulaError,
    OptionError,
    warn,
)
from ..fits.censoring import check_identified, warn_if_constant_in_clusters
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
    """Fits the model of a censored ``variable``, given the other columns of a ``table``.

    With ``impute_missing``, a missing value is treated as one that lies below infinity.

    Attributes
    ----------
    rows
        The positions in the table of the values that are drawn.
    """

    def __init__(
        self,
        formula: str,
        table: Table,
        variable: CensoredVariable,
        options: Options,
        impute_missing: bool,
    ) -> None:
        self._formula = formula
        self._variable = variable
        self._options = options
        frame = with_values(table, variable.name, starting_values(variable, impute_missing))
        self._design = design = _read_design(formula, frame, options)
        is_missing = np.isnan(variable.at_limits) & impute_missing
        _warn_of_rows_left(variable, is_missing, design, table, options)

        self._is_missing = is_missing = is_missing[design.kept]
        self._side = side = variable.side[design.kept]
        self._is_drawn = is_missing | (side != 0)
        self.rows = np.flatnonzero(design.kept)[self._is_drawn]
        if not len(self.rows):
            return
        terms = _terms(design)
        sampling = Sampling(options.cov_type, *read_sampling(design, table, options))
        check_identified(design, variable.name, ~self._is_drawn, side != 0, terms)
        warn_if_constant_in_clusters(
            variable.name, variable.at_limits[design.kept], sampling.clusters
        )
        value_or_limit = np.where(is_missing, np.inf, design.y)
        self._model = CensoredModel(
            y=_before_rounding(value_or_limit, side, ~self._is_drawn) - design.offset,
            limits=(value_or_limit - design.offset)[self._is_drawn],
            side=np.where(is_missing, -1, side),
            weights=design.weights,
            terms=terms,
            sampling=sampling,
        )

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return a random value for each of `rows`, in the variable's own units."""
        if not len(self.rows):
            return np.zeros(0)
        return self._variable.inverse(self._model.draw(rng) + self._design.offset[self._is_drawn])

    def record(self, rounds: int) -> ImputationStep:
        """Return the record of this imputation. ``rounds`` is as in `ImputationStep`."""
        variable = self._variable
        options = self._options
        sampling = {
            "weights": options.weights,
            "strata": options.strata,
            "clusters": options.cluster,
        }
        return ImputationStep(
            variable=variable.name,
            formula=self._formula,
            predictors=formula_of(self._design.recipe).variables(),
            lower=_recorded(variable.lower) if np.any(self._side < 0) else None,
            upper=_recorded(variable.upper) if np.any(self._side > 0) else None,
            has_missing=bool(self._is_missing.any()),
            n_rows=len(variable.at_limits),
            sampling=[name for name, option in sampling.items() if option is not None],
            rounds=rounds,
        )


def _before_rounding(y: Floats, side: Ints, is_observed: Bools) -> Floats:
    """Return the values, with each limit moved to half a step before the next observed value.

    If 1.1 and 1.2 follow the limit 1.0, a censored value was anything below 1.05. Otherwise the
    gap would pass for a dip in the density. Only ties show rounding, so with k
    rows at that next value the limit moves 1 − 1/k of the way.
    """
    moved = y.copy()
    for sign in 1, -1:  # an upper limit is a lower limit of the negated values
        distinct, counts = np.unique(sign * y[is_observed], return_counts=True)
        limits = sign * y[side == -sign]
        after = np.searchsorted(distinct, limits, side="right").clip(max=len(distinct) - 2)
        start = distinct[after] - (distinct[after + 1] - distinct[after]) / 2
        gap = np.maximum(start - limits, 0.0)
        moved[side == -sign] = sign * (limits + gap * (1.0 - 1.0 / counts[after]))
    return moved


def _recorded(limit: Any) -> float | str:
    """Return a limit as `ImputationStep` holds it."""
    if isinstance(limit, str):
        return limit
    return "" if np.ndim(limit) else float(limit)


def starting_values(variable: CensoredVariable, impute_missing: bool) -> Floats:
    """Return the values with each censored one at its limit, and any to impute at the median."""
    values = pd.Series(variable.at_limits)
    return np.array(values.fillna(values.median()) if impute_missing else values)


def with_values(table: Table, name: str, values: Floats) -> pd.DataFrame:
    """Return a copy of a table's frame, in which one variable has these values."""
    frame = table.frame.copy()
    frame.isetitem(table.position[name], values)
    return frame


def _read_design(formula: str, frame: pd.DataFrame, options: Options) -> Design:
    """Return the design of the studied rows; refuse what the censored model cannot have."""
    design, _ = read_design(formula, frame, options)
    if design.is_related:
        raise OptionError(
            "impute_censored takes no random effects. Leave them out, and give the grouping as "
            "cluster=. A later fit then has valid effects on the mean, but no valid variances."
        )
    if len(design.sides) > 2:
        raise FormulaError("A formula has at most one '|', which the scale's terms follow.")
    return design.take(np.flatnonzero(design.weights > 0))


def _warn_of_rows_left(
    variable: CensoredVariable, is_missing: Bools, design: Design, table: Table, options: Options
) -> None:
    """Warn if no value reaches its limit, or if some values to be imputed cannot be."""
    name = variable.name
    studied = RowSelection.read(options.weights, options.subset, table, table.rows).studied
    is_censored = studied & (variable.side != 0)
    has_limit = variable.lower is not None or variable.upper is not None
    if has_limit and not is_censored.any():
        warn(
            f"No value of {name} is at or beyond a limit. A limit is in the units of {name}, "
            "before any transformation. If censored values are blank, put their limit there.",
            DataWarning,
        )
    if not has_limit and not np.any(studied & is_missing):
        warn(f"{name} has no limit and no missing value to impute.", DataWarning)
    n_left = np.sum((is_censored | studied & is_missing) & ~design.kept)
    if n_left:
        warn(
            f"{n_left:,} values of {name} were not imputed but left as they are, because another "
            "variable is missing there. Impute that too, or first.",
            DataWarning,
        )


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
