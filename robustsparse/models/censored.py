"""`impute_censored`: multiple imputation of the values beyond a detection limit."""

from __future__ import annotations

import pandas as pd

from ..checks import check_flag, checked_integer
from ..design.imputed import imputations_in
from ..design.limits import read_censored
from ..design.table import Table
from ..errors import (
    ArgumentError,
    DataWarning,
    OptionError,
    collected_warnings,
    pandas_lock,
    warn,
)
from ..solver.threads import single_threaded_blas
from .censored_imputer import CensoredImputer
from .keywords import ByRow, Data
from .options import Options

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
    impute_missing: bool = False,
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
        value at or beyond its limit is censored, whatever was substituted for it. A missing limit
        means that the row has none.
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
    design = {"weights": weights, "cluster": cluster, "strata": strata, "subset": subset}
    options = Options.read(impute_censored, design)

    def imputer_of(one: Data) -> CensoredImputer:
        table = Table(one)
        variable = read_censored(formula, table, lower, upper)
        return CensoredImputer(formula, table, variable, options, impute_missing)

    with collected_warnings() as messages, pandas_lock, single_threaded_blas():
        imputers = [imputer_of(data)] * m if data_sets is None else map(imputer_of, data_sets)
        imputed = [imputer.draw(seed, k) for k, imputer in enumerate(imputers)]
    for message in dict.fromkeys(messages):
        warn(message, DataWarning)
    return imputed
