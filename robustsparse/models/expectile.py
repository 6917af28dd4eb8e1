"""Sparse expectile regression: `sales` selects single columns, and `gper` whole terms."""

from __future__ import annotations

from typing import Any, Literal, Unpack, overload

from ..results.by_tau import ResultsByTau
from ..results.results import Results
from ..solver.losses import expectile
from .fit_function import fit_function
from .fitting import EXPECTILE_PAPERS, Method
from .huberized import Huberization
from .keywords import (
    Data,
    ExpectileKeywords,
    Keywords,
    Taus,
)
from .options import Options, is_several, taus
from .setup import set_up


def _fit(
    title: str, grouped_by: str, formula: Any, data: Any, tau: Any, delta: Any, options: Options
) -> Any:
    """Check the arguments of `sales` or `gper`, and return the results at each tau."""
    losses = {level: expectile(level) for level in taus(tau)}
    huber = Huberization(delta)
    setup = set_up(
        formula, data, options, grouped_by, piloted=huber.is_learnt, mixed=huber.mean_loss
    )
    method = Method(title, EXPECTILE_PAPERS[grouped_by], "expectile")
    return huber.fit(setup, method, losses, several=is_several(tau))


@overload
def sales(
    formula: str | None = None,
    data: Data = None,
    *,
    tau: float = ...,
    **options: Unpack[ExpectileKeywords],
) -> Results: ...
@overload
def sales(
    formula: str | None = None,
    data: Data = None,
    *,
    tau: Taus,
    **options: Unpack[ExpectileKeywords],
) -> ResultsByTau[Results]: ...
@fit_function
def sales(
    formula: str | None = None,
    data: Data = None,
    *,
    tau: float | Taus = 0.5,
    delta: Literal["auto"] | float | None = None,
    **options: Unpack[Keywords],
) -> Results | ResultsByTau[Results]:
    """Fit a sparse expectile regression that selects single columns.

    Expectiles are to the mean what quantiles are to the median: at ``tau=0.5`` this is the ordinary
    lasso. The fit minimizes the weighted mean of ``|tau - 1(r < 0)| r²`` over the residuals r, plus
    the penalty ``P(|b_j|; lambda)`` on the coefficient of each standardized column.

    Parameters
    ----------
    tau : float or sequence of float
        The expectile's level. 0.5 fits the mean, higher values the upper tail, and lower values
        the lower tail.
    delta : float or "auto", optional
        Makes the loss linear beyond a residual of this size, in the response's units, so that
        outliers count for less (Huber, 1964). "auto" is 1.5 robust standard deviations of a pilot
        fit's residuals.

    Returns
    -------
    Results, or ResultsByTau for a sequence of taus

    References
    ----------
    Gu and Zou (2016), High-dimensional generalizations of asymmetric least squares regression
    and their applications.

    Examples
    --------
    >>> import robustsparse as rs
    >>> births = rs.datasets.load("birthwt")
    >>> rs.sales("bwt ~ . - low", births, tau=0.85, lam=80).selected_groups
    ['race', 'smoke', 'ui']
    """
    checked = Options.read(sales, options)
    return _fit(
        "Sparse expectile regression (sales)", "columns", formula, data, tau, delta, checked
    )


@overload
def gper(
    formula: str | None = None,
    data: Data = None,
    *,
    tau: float = ...,
    **options: Unpack[ExpectileKeywords],
) -> Results: ...
@overload
def gper(
    formula: str | None = None,
    data: Data = None,
    *,
    tau: Taus,
    **options: Unpack[ExpectileKeywords],
) -> ResultsByTau[Results]: ...
@fit_function
def gper(
    formula: str | None = None,
    data: Data = None,
    *,
    tau: float | Taus = 0.5,
    delta: Literal["auto"] | float | None = None,
    **options: Unpack[Keywords],
) -> Results | ResultsByTau[Results]:
    """Fit an expectile regression that selects whole terms, such as a spline or a factor.

    Expectiles are to the mean what quantiles are to the median: at ``tau=0.5`` this is the group
    lasso. The fit minimizes the weighted mean of ``|tau - 1(r < 0)| r²`` over the residuals r, plus
    the penalty ``P(||b_g||; lambda sqrt(k_g))`` on each term g. Here ``||b_g||`` is the standard
    deviation of the term's contribution to the fit, and ``k_g`` is its degrees of freedom.

    Parameters
    ----------
    tau : float or sequence of float
        The expectile's level. 0.5 fits the mean, higher values the upper tail, and lower values
        the lower tail.
    delta : float or "auto", optional
        Makes the loss linear beyond a residual of this size, in the response's units, so that
        outliers count for less (Huber, 1964). "auto" is 1.5 robust standard deviations of a pilot
        fit's residuals.

    Returns
    -------
    Results, or ResultsByTau for a sequence of taus

    References
    ----------
    Ouhourane, Oualkacha and Yang (2024), Group penalized expectile regression, Statistical
    Methods & Applications.

    Examples
    --------
    >>> import robustsparse as rs
    >>> births = rs.datasets.load("birthwt")
    >>> rs.gper("bwt ~ bs(lwt, 3) + C(race) + ui", births, tau=0.85, lam=60).selected_groups
    ['C(race)', 'ui']
    """
    checked = Options.read(gper, options)
    return _fit("Group expectile regression (gper)", "terms", formula, data, tau, delta, checked)
