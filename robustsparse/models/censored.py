"""`impute_censored`: multiple imputation of the values beyond a detection limit."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..checks import check_flag, checked_integer
from ..design.imputed import censoring_history, imputations_in, record_censoring
from ..design.limits import CensoredVariable, read_censored
from ..design.table import Table
from ..design.values import Floats
from ..errors import (
    ArgumentError,
    FormulaError,
    OptionError,
    distinct_warnings,
    listing,
    pandas_lock,
)
from ..solver.threads import single_threaded_blas
from .censored_imputer import CensoredImputer, starting_values, with_values
from .keywords import ByRow, Data
from .options import Options

Limit: TypeAlias = "float | ByRow | None"

_DEFAULT_IMPUTATIONS = 20
_DEFAULT_ROUNDS = 5
_BURN_IN = 3  # times the rounds, before the first imputation of a chain


def impute_censored(
    formula: str | Sequence[str],
    data: Data,
    lower: Limit = None,
    upper: Limit = None,
    m: int | None = None,
    seed: int = 0,
    *,
    weights: ByRow | None = None,
    cluster: ByRow | None = None,
    strata: ByRow | None = None,
    subset: ByRow | None = None,
    impute_missing: bool = False,
    rounds: int | None = None,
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
        by default it has the same terms as the median. Several variables that predict each other
        take a list of formulas, and are imputed in turn, by chained equations.
    data : DataFrame, dict, path, or a list of these
        Each data set of a list, such as the result of another call, is imputed once.
    lower, upper : float, str, array_like or dict, optional
        The limits, in the variable's own units: a number, or a column that holds each row's. A
        value at or beyond its limit is censored, whatever was substituted for it. A missing limit
        means that the row has none. With several formulas, give a dict by variable.
    m
        The number of imputations. By default 20, or the length of a list of data sets.
    seed
        Fixes the draws.
    weights, cluster, strata
        The sampling design, as in the fit functions.
    subset
        The rows to model and impute. The others, and those of weight 0, are left as they are.
    impute_missing
        Whether the variable's missing values are drawn too, as missing at random. No limit is then
        needed. Unlike most imputation, this keeps a covariate's effect on the outcome's spread.
    rounds
        With several formulas, how often all are cycled through between two imputations; 5 by
        default, and thrice that before the first. Give more for correlations above 0.9.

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
    check_flag("impute_missing", impute_missing)
    if lower is None and upper is None and not impute_missing:
        raise ArgumentError("Give a limit: lower=, upper= or both.")
    data_sets = imputations_in(data)
    default = _DEFAULT_IMPUTATIONS if data_sets is None else len(data_sets)
    m = default if m is None else checked_integer("m", m, 1)
    if data_sets is not None and m != default:
        raise OptionError(f"Each of the {default:,} data sets is imputed once, so m cannot be {m}.")
    formulas: list[Any] = list(formula) if isinstance(formula, list | tuple) else [formula]
    if len(formulas) < 2 and rounds is not None:
        raise OptionError("rounds has an effect only with several formulas.")
    rounds = _DEFAULT_ROUNDS if rounds is None else checked_integer("rounds", rounds, 1)
    of_rows = {"weights": weights, "cluster": cluster, "strata": strata, "subset": subset}
    options = Options.read(impute_censored, of_rows)
    chain = _Chain(formulas, (lower, upper), options, impute_missing, rounds, seed)
    with distinct_warnings(), pandas_lock, single_threaded_blas():
        tables = [Table(data)] * m if data_sets is None else list(map(Table, data_sets))
        return [chain.impute(table) for table in tables]


class _Chain:
    """Imputes one data set after another, each variable in turn given the latest of the others.

    Each data set starts from the draws of the one before, so only the first needs a burn-in.
    """

    def __init__(
        self,
        formulas: Sequence[str],
        limits: tuple[Limit, Limit],
        options: Options,
        impute_missing: bool,
        rounds: int,
        seed: int,
    ) -> None:
        self._formulas = formulas
        self._limits = limits
        self._options = options
        self._impute_missing = impute_missing
        self._is_chained = len(formulas) > 1
        self._rounds = rounds if self._is_chained else 0
        self._seed = seed
        self._count = 0  # of the data sets so far
        self._last_table: Table | None = None
        self._imputers: dict[str, CensoredImputer] = {}  # by variable, the latest
        self._draws: dict[str, Floats] = {}

    def impute(self, table: Table) -> pd.DataFrame:
        """Return an imputed copy of a data set."""
        variables = self._read_variables(table)
        # One seed must give independent draws in a call for another variable, and in a repeat.
        names = zlib.crc32(repr([variable.name for variable in variables]).encode())
        stream = [names, len(censoring_history(table.frame)), self._count]
        rng = np.random.default_rng([self._seed, *stream])
        if self._is_chained:
            self._cycle(table, variables, rng)
        else:
            (variable,) = variables
            if table is not self._last_table:  # else the model is the same
                self._fit(self._formulas[0], table, variable)
            self._draws[variable.name] = self._imputers[variable.name].draw(rng)
        self._count += 1
        self._last_table = table
        for variable in variables:
            table = self._with_draws(table, variable.name, variable.raw)
        for imputer in self._imputers.values():
            if len(imputer.rows):
                record_censoring(table.frame, imputer.record(self._rounds))
        return table.frame

    def _read_variables(self, table: Table) -> list[CensoredVariable]:
        """Return each formula's variable, after checking that the limits name these."""
        if table.matrices:
            raise ArgumentError("impute_censored returns frames, so data cannot hold a 2-D array.")
        variables = [read_censored(formula, table, *self._limits) for formula in self._formulas]
        names = [variable.name for variable in variables]
        if not names or len(set(names)) < len(names):
            raise FormulaError("Give one formula for each variable to impute, and none twice.")
        for limit in self._limits:
            if isinstance(limit, Mapping) and (unknown := set(limit) - set(names)):
                raise OptionError(f"A limit is given for {listing(unknown)}, which has no formula.")
            if len(names) > 1 and limit is not None and not isinstance(limit, Mapping):
                raise OptionError(
                    f"With several formulas, give limits by variable, as in {{{names[0]!r}: 0.5}}."
                )
        return variables

    def _fit(self, formula: str, table: Table, variable: CensoredVariable) -> None:
        self._imputers[variable.name] = CensoredImputer(
            formula, table, variable, self._options, self._impute_missing
        )

    def _with_draws(self, table: Table, name: str, values: Floats) -> Table:
        """Return the table in which a variable has its latest draws, and elsewhere ``values``."""
        values = values.copy()
        if name in self._draws:
            values[self._imputers[name].rows] = self._draws[name]
        return Table(with_values(table, name, values))

    def _cycle(
        self, table: Table, variables: Sequence[CensoredVariable], rng: np.random.Generator
    ) -> None:
        """Draw every variable several times in turn, and keep the last draws."""
        if self._last_table is not None and not self._last_table.index.equals(table.index):
            self._draws = {}  # they are of other rows
        rounds = self._rounds * (1 if self._draws else _BURN_IN)
        starts = [starting_values(variable, self._impute_missing) for variable in variables]
        for variable, start in zip(variables, starts, strict=True):
            table = self._with_draws(table, variable.name, start)
        for _ in range(rounds):
            for formula, variable, start in zip(self._formulas, variables, starts, strict=True):
                self._fit(formula, table, variable)
                self._draws[variable.name] = self._imputers[variable.name].draw(rng)
                table = self._with_draws(table, variable.name, start)
