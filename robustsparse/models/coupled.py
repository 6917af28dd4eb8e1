"""Coupled expectile regression: one sparse model for the mean, another for the spread."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, Unpack, overload

import numpy as np
import pandas as pd

from ..checks import checked_number, checked_positive
from ..design.groups import check_names
from ..design.values import Floats
from ..errors import OptionError, check_choice
from ..fits.coupled import CoupledFit
from ..fits.mixed_coupled import WithinFit
from ..results.by_tau import ResultsByTau
from ..results.results import CoupledResults
from ..solver.losses import coupled, expectile
from ..solver.problem import Problem
from ..tuning.scale_ratio import automatic_scale_ratios
from ..tuning.search import fit_and_tune
from ..tuning.steps import Balance
from ..tuning.tails import tune_tails
from .fit_function import fit_function
from .fitting import EXPECTILE_PAPERS, Method
from .huberized import Huberization
from .keywords import (
    CoupledKeywords,
    Data,
    Keywords,
    Ratio,
    Taus,
)
from .options import Options, is_several, numbers_by_group, taus
from .related import fit_coupled
from .setup import Setup, set_up


def _fixed_ratios(ratios: Floats, problem: Problem, factors: Floats) -> Floats:
    """Return the user's ratio for each penalty group, and 1 for any groups added after them."""
    return np.append(ratios, np.ones(len(factors) - len(ratios)))


def _read_scale_ratio(scale_ratio: Ratio) -> tuple[dict[Any, float], float]:
    """Return the ratios of the groups that ``scale_ratio`` names, and the ratio of all others."""
    if isinstance(scale_ratio, str):
        check_choice("scale_ratio", scale_ratio, ("auto",))
        return {}, 1.0
    if isinstance(scale_ratio, Mapping | pd.Series):
        ratios = numbers_by_group(
            "scale_ratio", scale_ratio, lambda x: 0 < x < np.inf, "a positive number"
        )
        return ratios, 1.0
    return {}, checked_positive("scale_ratio", scale_ratio)


def _fit(
    title: str,
    grouped_by: str,
    formula: Any,
    data: Any,
    tau: Any,
    scale_ratio: Ratio,
    mean_weight: float,
    tails: int,
    delta: Any,
    options: Options,
) -> Any:
    """Check the arguments of `cosales` or `cogper`, and return the results of the coupled fit."""
    mean_weight = checked_positive("mean_weight", mean_weight)
    checked_number("tails", tails, lambda x: x in (1, 2), "1 or 2")
    losses = {level: coupled(level, mean_weight) for level in taus(tau)}
    if 0.5 in losses:
        raise OptionError(
            "tau=0.5 is the mean itself and leaves the scale unidentified. Use a tau such as "
            "0.85, or sales or gper for the mean alone."
        )
    ratio_by_group, default_ratio = _read_scale_ratio(scale_ratio)
    huber = Huberization(delta)
    setup = set_up(
        formula,
        data,
        options,
        grouped_by,
        coupled=True,
        piloted=huber.is_learnt,
        mixed=huber.mean_loss,
    )

    def fit_both_blocks(setup: Setup, live_class: type[CoupledFit]) -> Any:
        mean, scale = setup.spec.groupings
        check_names("scale_ratio", ratio_by_group, [scale])
        scale_ratios = scale.per_group(ratio_by_group, default_ratio, "scale_ratio")
        ratios = setup.spec.by_penalty_group([np.ones(len(mean.labels)), scale_ratios], 1.0)
        balance = Balance(
            automatic_scale_ratios
            if isinstance(scale_ratio, str)
            else partial(_fixed_ratios, ratios)
        )
        method = Method(
            title,
            paper=EXPECTILE_PAPERS[grouped_by],
            target="expectile",
            live=live_class,
            tune=fit_and_tune if tails == 1 else tune_tails,
            steps=(balance,) if np.any(setup.factors > 0) else (),
        )
        return huber.fit(setup, method, losses, several=is_several(tau))

    def fit_mean(setup: Setup) -> Any:
        method = Method(title, EXPECTILE_PAPERS[grouped_by], "expectile")
        return huber.fit(setup, method, {0.5: expectile(0.5)}, several=False)

    if setup.relatedness is None:
        return fit_both_blocks(setup, CoupledFit)
    return fit_coupled(setup, fit_mean, partial(fit_both_blocks, live_class=WithinFit))


@overload
def cosales(
    formula: str | None = None,
    data: Data = None,
    *,
    tau: float = ...,
    **options: Unpack[CoupledKeywords],
) -> CoupledResults: ...
@overload
def cosales(
    formula: str | None = None, data: Data = None, *, tau: Taus, **options: Unpack[CoupledKeywords]
) -> ResultsByTau[CoupledResults]: ...
@fit_function
def cosales(
    formula: str | None = None,
    data: Data = None,
    *,
    tau: float | Taus = 0.85,
    scale_ratio: Ratio = "auto",
    mean_weight: float = 1.0,
    tails: Literal[1, 2] = 1,
    delta: Literal["auto"] | float | None = None,
    **options: Unpack[Keywords],
) -> CoupledResults | ResultsByTau[CoupledResults]:
    """Find the single columns that move the mean, and those that move the spread.

    Two sparse regressions are fitted together: one for the mean, and one for the scale s, which
    measures the spread of the residuals r. The objective is that of `cogper`, but each column is
    selected on its own, even within a factor or a spline. In ``"y ~ a + b | c"`` the terms after
    the bar are the scale's; without a bar, both regressions have the same candidates.

    Parameters
    ----------
    tau : float or sequence of float
        The scale, which measures the spread, is the distance from the mean to the expectile at
        this level. Expectiles are to the mean what quantiles are to the median. tau cannot be 0.5.
    scale_ratio : "auto", float or mapping
        The scale's penalty as a multiple of the mean's. "auto" penalizes a term lightly if the
        size of a pilot fit's residuals depends on it, and heavily otherwise. 1 gives the published
        method. A mapping gives a ratio for each group that it names, and 1 for the others.
    mean_weight : float
        The weight of the mean's squared-error loss, relative to the scale's loss.
    tails : {1, 2}
        1 measures the scale from the tail at tau. 2 also uses the opposite tail, and so assumes
        that the terms change the residuals' size and not their shape. It adds the expectile loss
        of ``r - kappa s`` at ``1 - tau``, with its own intercept; kappa comes from a pilot fit,
        and is -1 for symmetric residuals.
    delta : float or "auto", optional
        Makes both losses linear beyond a residual of this size, in the response's units, so that
        outliers count for less (Huber, 1964). "auto" is 1.5 robust standard deviations of a pilot
        fit's residuals.

    Returns
    -------
    CoupledResults, or ResultsByTau for a sequence of taus

    References
    ----------
    Gu and Zou (2016), High-dimensional generalizations of asymmetric least squares regression
    and their applications.

    Examples
    --------
    >>> import numpy as np, robustsparse as rs
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(500, 20))
    >>> y = 3 * X[:, 0] + X[:, 1] * rng.normal(size=500)
    >>> res = rs.cosales(X=X, y=y, penalty="scad", select="ebic")
    >>> res.mean_groups, res.scale_groups
    (['x0'], ['x1'])
    """
    title = "Coupled sparse expectile regression (cosales)"
    checked = Options.read(cosales, options)
    return _fit(
        title, "columns", formula, data, tau, scale_ratio, mean_weight, tails, delta, checked
    )


@overload
def cogper(
    formula: str | None = None,
    data: Data = None,
    *,
    tau: float = ...,
    **options: Unpack[CoupledKeywords],
) -> CoupledResults: ...
@overload
def cogper(
    formula: str | None = None, data: Data = None, *, tau: Taus, **options: Unpack[CoupledKeywords]
) -> ResultsByTau[CoupledResults]: ...
@fit_function
def cogper(
    formula: str | None = None,
    data: Data = None,
    *,
    tau: float | Taus = 0.85,
    scale_ratio: Ratio = "auto",
    mean_weight: float = 1.0,
    tails: Literal[1, 2] = 1,
    delta: Literal["auto"] | float | None = None,
    **options: Unpack[Keywords],
) -> CoupledResults | ResultsByTau[CoupledResults]:
    """Find the terms that move the mean, and those that move the spread.

    Two group-lasso regressions are fitted together: one for the mean, and one for the scale, which
    measures the spread about the mean. In ``"y ~ a + b | c"`` the terms after the bar are the
    scale's; without a bar, both regressions have the same candidates.

    With the residual ``r = y - x'b`` and the scale ``s = x'phi``, the fit minimizes the weighted
    mean of ``mean_weight r²/2 + |tau - 1(r < s)| (r - s)²``, plus the penalty of `gper` on each
    term of b and, at ``scale_ratio`` times that level, on each term of phi.

    Parameters
    ----------
    tau : float or sequence of float
        The scale, which measures the spread, is the distance from the mean to the expectile at
        this level. Expectiles are to the mean what quantiles are to the median. tau cannot be 0.5.
    scale_ratio : "auto", float or mapping
        The scale's penalty as a multiple of the mean's. "auto" penalizes a term lightly if the
        size of a pilot fit's residuals depends on it, and heavily otherwise. 1 gives the published
        method. A mapping gives a ratio for each group that it names, and 1 for the others.
    mean_weight : float
        The weight of the mean's squared-error loss, relative to the scale's loss.
    tails : {1, 2}
        1 measures the scale from the tail at tau. 2 also uses the opposite tail, and so assumes
        that the terms change the residuals' size and not their shape. It adds the expectile loss
        of ``r - kappa s`` at ``1 - tau``, with its own intercept; kappa comes from a pilot fit,
        and is -1 for symmetric residuals.
    delta : float or "auto", optional
        Makes both losses linear beyond a residual of this size, in the response's units, so that
        outliers count for less (Huber, 1964). "auto" is 1.5 robust standard deviations of a pilot
        fit's residuals.

    Returns
    -------
    CoupledResults, or ResultsByTau for a sequence of taus

    References
    ----------
    Ouhourane, Oualkacha and Yang (2024), Group penalized expectile regression, Statistical
    Methods & Applications.

    Examples
    --------
    >>> import robustsparse as rs
    >>> births = rs.datasets.load("birthwt")
    >>> res = rs.cogper("bwt ~ C(race) + smoke + ui | smoke", births, lam=60, scale_ratio=0.2)
    >>> res.mean_groups, res.scale_groups
    (['C(race)', 'smoke', 'ui'], ['smoke'])
    """
    title = "Coupled group expectile regression (cogper)"
    checked = Options.read(cogper, options)
    return _fit(title, "terms", formula, data, tau, scale_ratio, mean_weight, tails, delta, checked)
