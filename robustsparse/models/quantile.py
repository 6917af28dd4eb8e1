"""Penalized quantile regression."""

from __future__ import annotations

from typing import Unpack, overload

from ..results.by_tau import ResultsByTau
from ..results.results import Results
from ..solver.losses import check_loss, expectile
from ..tuning.composite import tune_quantile
from .fit_function import fit_function
from .fitting import Method, fit_each
from .keywords import (
    Data,
    Keywords,
    Taus,
)
from .options import Options, is_several, taus
from .setup import set_up


@overload
def quantile(
    formula: str | None = None, data: Data = None, *, tau: float = ..., **options: Unpack[Keywords]
) -> Results: ...
@overload
def quantile(
    formula: str | None = None, data: Data = None, *, tau: Taus, **options: Unpack[Keywords]
) -> ResultsByTau[Results]: ...
@fit_function
def quantile(
    formula: str | None = None,
    data: Data = None,
    *,
    tau: float | Taus = 0.5,
    **options: Unpack[Keywords],
) -> Results | ResultsByTau[Results]:
    """Fit a sparse regression of the median, or of another quantile of the response.

    The fit minimizes the weighted mean of the check loss ``r (tau - 1(r < 0))`` over the residuals
    r, plus the penalty of `gper` on each term. The loss is not smoothed, so the solution is exact:
    at every lambda the relative duality gap is at most ``tol / 100``.

    Parameters
    ----------
    tau : float or sequence of float
        The quantile's level: 0.5 fits the median, and 0.9 the 90th centile.

    Returns
    -------
    Results, or ResultsByTau for a sequence of taus

    References
    ----------
    Koenker and Bassett (1978), Regression quantiles, Econometrica.

    Examples
    --------
    >>> import robustsparse as rs
    >>> births = rs.datasets.load("birthwt")
    >>> rs.quantile("bwt ~ bs(age, 3) + C(race) + ui", births, tau=0.25, lam=0.04).selected_groups
    ['C(race)', 'ui']
    """
    checked = Options.read(quantile, options)
    losses = {level: check_loss(level) for level in taus(tau)}
    robust_mean = expectile(0.5).with_delta(1.0)
    setup = set_up(formula, data, checked, "terms", piloted=checked.is_concave, mixed=robust_mean)
    method = Method(
        "Quantile regression (quantile)",
        "Koenker and Bassett, 1978",
        "quantile",
        tune=tune_quantile,
    )
    return fit_each(setup, method, losses, several=is_several(tau))
