"""The RA-lasso (robust approximate lasso), which estimates a mean under heavy tails."""

from __future__ import annotations

import math
from typing import Literal, Unpack

from ..checks import checked_positive_or_word
from ..errors import check_choice
from ..fits.request import HuberSettings
from ..fits.robust import RobustFit
from ..results.methods import RobustResults
from ..solver.losses import ROBUST, robust_loss
from ..tuning.delta import tune_delta
from ..tuning.search import fit_and_tune
from .fit_function import fit_function
from .fitting import Method, describe_criterion, fit_each
from .keywords import (
    Data,
    Keywords,
)
from .options import Options
from .setup import set_up


@fit_function
def ra_lasso(
    formula: str | None = None,
    data: Data = None,
    *,
    loss: Literal["huber", "catoni"] = "huber",
    delta: Literal["cv"] | float = "cv",
    **options: Unpack[Keywords],
) -> RobustResults:
    """Fit a sparse regression of the mean that a few extreme responses cannot dominate.

    The fit minimizes the weighted mean of a loss that is ``r²`` for small residuals r and grows
    only linearly beyond ``delta``, plus the penalty of `gper` on each term. Unlike median
    regression, it aims at the mean even if the residuals are skewed.

    Parameters
    ----------
    loss : {"huber", "catoni"}
        Huber's loss is ``r²`` up to delta, and ``2 delta |r| - delta²`` beyond. Catoni's changes
        gradually from quadratic to linear.
    delta : "cv" or float
        The size of residual at which the loss turns linear, in the response's units. A smaller
        delta is more robust, and a larger one closer to least squares. "cv" tunes it together with
        lambda, by the criterion that ``select`` names. The paper's alpha is ``1 / delta``.

    Returns
    -------
    RobustResults

    References
    ----------
    Fan, Li and Wang (2017), Estimation of high dimensional mean regression in the absence of
    symmetry and light tail assumptions, Journal of the Royal Statistical Society B.

    Examples
    --------
    >>> import numpy as np, robustsparse as rs
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 30))
    >>> y = X[:, 0] - X[:, 1] + rng.standard_cauchy(200)
    >>> rs.ra_lasso(X=X, y=y, penalty="mcp", select="ebic").selected_groups
    ['x0', 'x1']
    """
    checked = Options.read(ra_lasso, options)
    check_choice("loss", loss, tuple(ROBUST))
    fixed_delta = checked_positive_or_word("delta", delta, "cv")
    setup = set_up(formula, data, checked, "terms", piloted=True, mixed=robust_loss(loss, 1.0))
    delta_choice = "given" if fixed_delta else f"chosen {describe_criterion(setup.search)}"
    method = Method(
        "Robust mean regression (ra_lasso)",
        paper="Fan et al., 2017",
        target="mean",
        live=RobustFit,
        tune=fit_and_tune if fixed_delta else tune_delta,
        settings=HuberSettings(
            loss.title(), delta_choice, "given" if fixed_delta else "tuned", loss == "catoni"
        ),
    )
    results: RobustResults = fit_each(
        setup, method, {None: robust_loss(loss, fixed_delta or math.inf)}
    )
    return results
