"""Sparse regression with a sparse shift for each outlying response."""

from __future__ import annotations

import math
from typing import Literal, Unpack

import numpy as np

from ..checks import checked_positive
from ..errors import OptionError, check_choice
from ..fits.request import ShiftSettings
from ..fits.robust import OutlierFit
from ..progress import Progress
from ..results.methods import OutlierResults
from ..solver.losses import THRESHOLDS, mean_shift_loss
from ..tuning.outliers import tune_outliers
from ..tuning.search import CRITERIA, Fit, Search
from ..tuning.shifts import Preliminary, Shifts
from ..tuning.task import Task
from .fit_function import fit_function
from .fitting import Method, describe_criterion, fit_each
from .keywords import (
    Data,
    OutlierKeywords,
    PenaltyName,
    Select,
)
from .options import Options
from .setup import set_up


@fit_function
def outlier_lasso(
    formula: str | None = None,
    data: Data = None,
    *,
    threshold: Literal["hard", "soft", "scad", "mcp", "garrote"] = "hard",
    preliminary: Literal["lasso", "thresholded"] = "lasso",
    outlier_lam: float | None = None,
    sigma: float | None = None,
    penalty: PenaltyName = "adaptive",
    select: Select = "bic",
    **options: Unpack[OutlierKeywords],
) -> OutlierResults:
    """Fit a sparse regression, and find the rows whose response is an outlier.

    In this mean-shift model each row has a shift s of its own, which is penalized so that most
    shifts are zero. The rows with a non-zero shift are the outliers. With the residuals r, the fit
    minimizes the weighted mean of ``(r - s)²/2 + P(s; outlier_lam v)``, plus the penalty of `gper`
    on each term. A preliminary lasso on the terms and the shifts gives the starting values, each
    row's penalty weight v and the weights of the adaptive lasso.

    The fit guards against outliers in the response, not against outlying predictors.

    Parameters
    ----------
    threshold : {"hard", "soft", "scad", "mcp", "garrote"}
        The thresholding rule that turns a large residual into a shift, and so the penalty P.
        "hard" removes a flagged row from the fit altogether; "soft" only limits its influence.
    preliminary : {"lasso", "thresholded"}
        The preliminary fit. "thresholded" also sets the lasso's small estimates to zero.
    outlier_lam : float, optional
        The level of the shifts' penalty, in the response's units. Larger values flag fewer rows.
        By default it is tuned together with lambda.
    sigma : float, optional
        The residual standard deviation of the rows that are not outliers. By default it is
        estimated.

    Returns
    -------
    OutlierResults

    References
    ----------
    Katayama and Fujisawa (2017), Sparse and robust linear regression: an optimization algorithm
    and its statistical properties, Statistica Sinica.

    Examples
    --------
    >>> import robustsparse as rs
    >>> births = rs.datasets.load("birthwt")
    >>> births.loc[7, "bwt"] *= 10
    >>> rs.outlier_lasso("bwt ~ lwt + C(race) + smoke + ht + ui", births).outliers.tolist()
    [7]
    """
    checked = Options.read(outlier_lasso, {**options, "penalty": penalty, "select": select})
    check_choice("threshold", threshold, tuple(THRESHOLDS))
    check_choice("preliminary", preliminary, ("lasso", "thresholded"))
    shift_lambda = math.nan if outlier_lam is None else checked_positive("outlier_lam", outlier_lam)
    clean_sd = math.nan if sigma is None else checked_positive("sigma", sigma)
    if checked.lla_start != "zero":
        raise OptionError("lla_start has no effect here: the preliminary estimate is the start.")
    if checked.validation is not None and (select is None or select in CRITERIA):
        raise OptionError("validation has an effect only with select='cv' or 'cv1se'.")

    def tune(task: Task, search: Search, progress: Progress) -> Fit:
        thresholded = preliminary == "thresholded"
        preliminary_fit = Preliminary(
            task.factors, checked.screen, thresholded, task.tol, task.max_iter
        )
        is_adaptive = checked.penalty == "adaptive"
        shifts = Shifts(preliminary_fit, threshold, is_adaptive, clean_sd, shift_lambda)
        return tune_outliers(shifts, task, search, progress)

    setup = set_up(formula, data, checked, "terms", piloted=True)
    tuned_choice = f"chosen {describe_criterion(setup.search, 'bic')}"
    settings = ShiftSettings(
        threshold_name=threshold.upper() if threshold in ("scad", "mcp") else threshold,
        lambda_choice=tuned_choice if outlier_lam is None else "given",
        estimates_sigma=sigma is None,
    )
    title = "Sparse regression with outlier shifts (outlier_lasso)"
    method = Method(
        title, "Katayama and Fujisawa, 2017", "mean", OutlierFit, tune, settings=settings
    )
    unshifted_loss = mean_shift_loss(
        threshold, np.array([np.inf])
    )  # tuning sets the rows' thresholds
    results: OutlierResults = fit_each(setup, method, {None: unshifted_loss})
    return results
