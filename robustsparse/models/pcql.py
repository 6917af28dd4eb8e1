"""The penalized composite quasi-likelihood: a loss that is learnt from the residuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from .. import losses
from ..checks import check_flag, checked_number
from ..design.labels import as_series
from ..design.values import Floats
from ..errors import ArgumentError, OptionError, check_choice
from ..fits.composite import CompositeFit
from ..fits.request import CompositeSettings
from ..results.methods import CompositeResults
from ..solver.losses import composite
from ..solver.mixture import CompositeLosses
from ..tuning.composite import tune_composite
from .fit_function import fit_function
from .fitting import Method, fit_each
from .keywords import (
    CovType,
    Data,
    LlaStart,
    PcqlKeywords,
    PenaltyName,
)
from .options import Options, is_several
from .options import taus as read_taus
from .setup import set_up

_DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


@fit_function
def pcql(
    formula: str | None = None,
    data: Data = None,
    *,
    loss: Literal["cqr", "l1l2"] | Sequence[losses.Loss] = "cqr",
    taus: Sequence[float] = _DECILES,
    loss_weights: Literal["optimal", "equal"]
    | Mapping[str, float]
    | pd.Series
    | Sequence[float] = "optimal",
    one_step: bool = False,
    penalty: PenaltyName = "scad",
    lla_start: LlaStart = "lasso",
    lla_steps: int | None = 1,
    cov_type: CovType | None = None,
    **options: Unpack[PcqlKeywords],
) -> CompositeResults:
    """Fit a sparse regression with a loss that adapts to the distribution of the residuals.

    Least squares is inefficient if the residuals are skewed or heavy-tailed. The penalized
    composite quasi-likelihood combines several losses, by default the quantile losses at the nine
    deciles, with the weights that give the most precise slopes. It assumes that the terms shift
    the whole distribution of the response, and leave its spread and shape alone.

    The fit minimizes the weighted mean of ``sum_k v_k rho_k(r - b_k)`` over the residuals r, plus
    the penalty of `gper` on each term. Each loss rho_k has its own intercept b_k, and the weights
    v_k sum to 1.

    Parameters
    ----------
    loss : "cqr", "l1l2" or a list of `robustsparse.losses` objects
        The losses to combine. "cqr", composite quantile regression, has a quantile loss at each of
        ``taus``; "l1l2" has ``|r|`` and ``r²``.
    taus : sequence of float
        The quantile levels of "cqr".
    loss_weights : "optimal", "equal" or a number for each loss
        The weights v_k. "optimal" minimizes the slopes' asymptotic variance, which is estimated
        from the residuals of a robust pilot fit.
    one_step : bool
        Whether to end with one Newton step on the selected terms, under the optimal weights when
        these may also be negative.

    Returns
    -------
    CompositeResults

    References
    ----------
    Bradic, Fan and Wang (2011), Penalized composite quasi-likelihood for ultrahigh dimensional
    variable selection, Journal of the Royal Statistical Society B.

    Examples
    --------
    >>> import numpy as np, robustsparse as rs
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 10))
    >>> res = rs.pcql(X=X, y=X[:, 0] + rng.exponential(size=300), select="bic")
    >>> res.selected_groups, res.loss_weights.idxmax()
    (['x0'], 'quantile(0.1)')
    """
    keywords = {**options, "penalty": penalty, "cov_type": cov_type}
    # pcql's defaults for local linear approximation are passed on only where they have an effect.
    if penalty in ("scad", "mcp") or lla_start != "lasso":
        keywords["lla_start"] = lla_start
    if (penalty in ("scad", "mcp") and options.get("algorithm") != "direct") or lla_steps != 1:
        keywords["lla_steps"] = lla_steps
    checked = Options.read(pcql, keywords, "cql")
    check_flag("one_step", one_step)
    components = {one_loss.name: one_loss._component for one_loss in _read_losses(loss, taus)}
    mixture = CompositeLosses(
        components, _read_loss_weights(loss_weights, list(components)), bool(one_step)
    )

    setup = set_up(formula, data, checked, "terms", piloted=True)
    if not setup.spec.groupings[0].side.intercept:
        raise OptionError("pcql needs an intercept: each of its losses has its own.")

    tune = partial(tune_composite, mixture)
    settings = CompositeSettings(loss_weights if isinstance(loss_weights, str) else None)
    method = Method(
        "Composite quasi-likelihood (pcql)",
        "Bradic et al., 2011",
        "median",
        CompositeFit,
        tune,
        settings=settings,
    )
    starting_loss = composite(list(components.values()), np.ones(len(components)))
    results: CompositeResults = fit_each(setup, method, {None: starting_loss})
    return results


def _read_losses(loss: Any, taus: Any) -> list[losses.Loss]:
    """Return the losses that the arguments ``loss`` and ``taus`` ask for."""
    levels = read_taus(taus)
    if isinstance(loss, str):
        check_choice("loss", loss, ("cqr", "l1l2"))
        if loss == "cqr":
            return [losses.quantile(level) for level in levels]
    if tuple(levels) != _DECILES:
        raise OptionError("taus has an effect only with loss='cqr'.")
    if isinstance(loss, str):
        return [losses.absolute(), losses.squared()]
    loss_list = list(loss) if is_several(loss) else [loss]
    if not loss_list or not all(isinstance(member, losses.Loss) for member in loss_list):
        raise ArgumentError(
            "loss must be 'cqr', 'l1l2' or a list such as [rs.losses.absolute(), "
            f"rs.losses.huber(2.0)], not {loss!r}."
        )
    if len(set(loss_list)) < len(loss_list):
        raise OptionError(f"loss must hold none twice, unlike {loss_list}.")
    return loss_list


def _read_loss_weights(loss_weights: Any, names: list[str]) -> Floats | None:
    """Return the weights of the named losses, scaled to sum to 1; None for "optimal"."""
    if isinstance(loss_weights, str):
        check_choice("loss_weights", loss_weights, ("optimal", "equal"))
        return None if loss_weights == "optimal" else np.full(len(names), 1 / len(names))
    loss_weights = as_series(loss_weights)
    if isinstance(loss_weights, pd.Series) and loss_weights.index.dtype.kind not in "iu":
        if sorted(map(str, loss_weights.index)) != sorted(names):
            raise OptionError(f"The labels of loss_weights must be {', '.join(names)}.")
        loss_weights = loss_weights[names]
    wanted = "'optimal', 'equal' or numbers of at least 0"
    values = loss_weights if is_several(loss_weights) else [loss_weights]
    weights = np.array(
        [
            checked_number("loss_weights", value, lambda x: 0 <= x < np.inf, wanted)
            for value in values
        ]
    )
    if len(weights) != len(names) or not weights.any():
        raise OptionError(
            f"loss_weights needs a number for each of the {len(names)} losses, not all zero."
        )
    return np.asarray(weights / weights.sum())
