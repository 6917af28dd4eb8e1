"""Turn a `Setup` and a `Method` into results. Every fit function ends in `fit_each`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..cache import Cache
from ..design.recipe import formula_of
from ..errors import DataWarning, OptionError, TuningWarning, warn
from ..fits.diagnosis import edge_of_grid, warn_unconverged
from ..fits.live import LiveFit
from ..fits.mixed import MixedFit, MixedRobustFit
from ..fits.mixed_tail import MixedTailFit
from ..fits.request import HuberSettings, LossSettings, Request
from ..fits.robust import RobustFit
from ..progress import Progress
from ..results.by_tau import ResultsByTau
from ..results.results import results_of
from ..solver.losses import ComponentLoss, expectile
from ..solver.threads import single_threaded_blas
from ..tuning.delta import AUTOMATIC
from ..tuning.search import CRITERIA, Fit, Search, Tune, fit_and_tune
from ..tuning.smoothing import Smoothing
from ..tuning.task import Step, Task
from .options import Options
from .setup import Setup

# The source of the expectile fits, by what they select.
EXPECTILE_PAPERS = {"columns": "Gu and Zou, 2016", "terms": "Ouhourane et al., 2024"}


@dataclass(frozen=True)
class Method:
    """What a fit function specifies besides its loss: its wording, its tuning and its kind of fit.

    Attributes
    ----------
    title, paper
        The heading of the summary, and the method's key in `REFERENCES`.
    target
        What the fit estimates, as ``predict`` and the summary call it.
    live
        The class of the live fit, which computes the method's own values and notes.
    tune
        The function that tunes any parameters of the loss, chooses lambda and returns the fit.
    steps
        The data-dependent steps that are repeated in every fold, such as setting the scale's
        penalty.
    settings
        The options of the loss, such as how its delta was chosen, for the summary.
    learns_delta
        Whether ``tune`` sets the delta of a Huberized loss.
    """

    title: str
    paper: str
    target: str
    live: type[LiveFit] = LiveFit
    tune: Tune = fit_and_tune
    steps: tuple[Step, ...] = ()
    settings: LossSettings | None = None
    learns_delta: bool = False


def fit_each(
    setup: Setup, method: Method, losses: Mapping[Any, ComponentLoss], several: bool = False
) -> Any:
    """Fit the loss of each tau, and warn of problems with the data, convergence or the grid.

    Returns the one fit's `Results`, or with ``several`` a `ResultsByTau`. A method without a tau
    gives its loss under the key None.
    """
    results = []
    with Progress(setup.options.progress) as progress:
        for tau, loss in losses.items():
            with single_threaded_blas():
                live = _live_fit(setup, method, tau, loss, progress)
                fit = live.fit
                data_warnings = live.warnings()
            results.append(results_of(live))
            for message in data_warnings:
                warn(message, DataWarning)
            warn_unconverged(fit.path, fit.hidden_optimality, fit.task)
            edge_note, is_serious = edge_of_grid(fit) or ("", False)
            if is_serious:
                prefix = f"At tau={tau:g}: " if several else ""
                warn(prefix + edge_note, TuningWarning)
    return ResultsByTau(results) if several else results[0]


def _task(setup: Setup, method: Method, loss: ComponentLoss, has_delta: bool) -> Task:
    """Return the task of one loss, with the smoothness of any ``s()`` curves estimated."""
    task = setup.task(loss, *method.steps)
    curves = formula_of(setup.spec.design.recipe).curves()
    if not curves:
        return task
    if setup.options.sparse_group:
        raise OptionError(
            "sparse_group selects single columns, which a curve of s() does not have."
        )
    pilots = setup.search.pilots
    smoothing = pilots.get(Smoothing)
    if smoothing is None:
        smoothing = pilots.keep(Smoothing(task, curves, loss.is_robust or has_delta))
    return smoothing.of(task)


def _live_fit(
    setup: Setup, method: Method, tau: float | None, loss: ComponentLoss, progress: Progress
) -> LiveFit:
    """Fit and tune one loss, and return the fit at the chosen lambda."""
    relatedness = setup.relatedness
    has_delta = isinstance(method.settings, HuberSettings)
    live_class: type[LiveFit]
    if relatedness is None:
        fit = method.tune(_task(setup, method, loss, has_delta), setup.search, progress)
        live_class = method.live
    elif len(loss.components) == 1 and loss.has_tail.any():
        # With random effects, a quantile or expectile is a least-squares fit to a working response
        # (docs/methods.md, "A tail within groups").
        delta_in_sds = AUTOMATIC if method.learns_delta else 0.0
        relatedness = relatedness.for_tail(loss, delta_in_sds)
        setup = replace(
            setup, relatedness=relatedness, search=replace(setup.search, pilots=Cache())
        )
        fit = fit_and_tune(
            _task(setup, method, expectile(0.5), has_delta=False), setup.search, progress
        )
        live_class = MixedTailFit
    else:
        # Whitening rescales the residuals, so delta is put in the same units.
        loss = loss.with_delta(loss.max_delta / relatedness.whitening_model.whitener.size)
        fit = method.tune(_task(setup, method, loss, has_delta), setup.search, progress)
        live_class = MixedRobustFit if method.live is RobustFit else MixedFit
    return live_class(setup.spec, fit, _request(setup, method, tau, fit), fit.path.at(fit.chosen))


def _request(setup: Setup, method: Method, tau: float | None, fit: Fit) -> Request:
    """Return what the user asked for, as the live fit needs it for its tests and summary."""
    options = setup.options
    return Request(
        title=method.title,
        paper=method.paper,
        target=method.target,
        tau=tau,
        penalty=_describe_penalty(options),
        choice=_describe_lambda_choice(setup, fit),
        cov_type=options.cov_type,
        settings=method.settings,
        seed=int(options.seed),
        progress=options.progress,
        has_penalty=options.penalty != "none",
        is_adaptive=options.penalty == "adaptive",
        screen=options.screen,
        is_lambda_given=_is_lambda_given(setup, fit),
        genome=setup.genome,
        relatedness=setup.relatedness,
    )


def _is_lambda_given(setup: Setup, fit: Fit) -> bool:
    """Return whether the user fixed a single lambda for a model with penalized terms."""
    lambdas = setup.search.lambdas
    is_single = lambdas is not None and len(lambdas) == 1
    return bool(np.any(setup.factors > 0)) and fit.select is None and is_single


def _describe_penalty(options: Options) -> str:
    """Return the penalty's name and parameters, as the summary prints them."""
    penalty = options.solver_penalty()
    name = {"adaptive": "adaptive lasso"}.get(options.penalty, options.penalty)
    if penalty.kind != "lasso":
        name = f"{name.upper()}, concavity {penalty.concavity:g}"
    if options.sparse_group:
        name = f"sparse-group lasso, sparse_group {options.sparse_group:g}"
    if penalty.l1_ratio < 1:
        name += f", l1_ratio {penalty.l1_ratio:g}"
    return name


def _describe_lambda_choice(setup: Setup, fit: Fit) -> str:
    """Return how lambda was chosen, in words; empty if no term is penalized."""
    search = setup.search
    if not np.any(setup.factors > 0):
        return ""
    if fit.select is None:
        return "given" if _is_lambda_given(setup, fit) else "the smallest of the path (not tuned)"
    text = f"chosen {describe_criterion(search)}"
    if fit.select == "cv1se":
        text += " (one standard error rule)"
    if fit.stopped:
        text += (
            f"; stopped early, at {len(fit.path.lambdas)} of {len(fit.grid)} lambdas, "
            "as smaller ones were clearly worse"
        )
    return text


def describe_criterion(search: Search, default: str = "cv") -> str:
    """Return the tuning criterion in words, such as "by 5-fold cross-validation"."""
    select = search.select or default
    if select in CRITERIA:
        return f"by {select.upper()}"
    if search.validation is not None or search.folds is None:
        return "on the validation set"
    return f"by {len(np.unique(search.folds))}-fold cross-validation"
