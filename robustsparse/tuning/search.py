"""Fitting a path and choosing a lambda on it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import DataError
from ..solver.kernels.records import Floats, Ints
from ..solver.losses import Loss
from ..solver.path import Path
from ..solver.sample import Sample
from .information import information
from .progress import Progress
from .steps import PilotLasso
from .task import Prepared, Task
from .validation import Curve, cross_validate, validate

CRITERIA = ("aic", "bic", "ebic")
_TIE = 1e-9  # criteria this close, relatively, differ by rounding


@dataclass(frozen=True)
class Search:
    """Which lambdas to try and how to choose. A ``validation`` sample replaces the ``folds``."""

    lambdas: Floats | None = None
    count: int = 100
    ratio: float | None = None
    select: str | None = None
    folds: Ints | None = None
    validation: Sample | None = None
    n_jobs: int | None = None

    def for_pilot(self) -> Search:
        """A pilot ignores the lambdas asked for, so that they do not change the objective."""
        return Search(select="cv", folds=self.folds, validation=self.validation, n_jobs=self.n_jobs)


@dataclass(frozen=True)
class Fit:
    """A path and the choice made on it.

    Attributes
    ----------
    task
        With its pilot's lambda filled in.
    loss
        As it was minimized: in the outlier model, with each row's threshold.
    grid
        The route by which any further lambda is reached.
    best, simplest
        The positions of the criterion's minimum, and of the largest lambda within one standard
        error of it.
    hidden_optimality
        The worst certificate among the folds and pilot fits.
    learnt
        What the method found on the way and will report, such as the errors' robust ``scale``.
    """

    task: Task
    search: Search
    loss: Loss
    grid: Floats
    path: Path
    balance: Floats
    is_wide: bool
    hidden_optimality: float
    select: str | None = None
    curve: Curve | None = None
    best: int | None = None
    simplest: int | None = None
    learnt: Mapping[str, Any] = field(default_factory=dict)

    def noting(self, **learnt: Any) -> Fit:
        """Return the fit with more that was learnt."""
        return replace(self, learnt={**learnt, **self.learnt})

    @property
    def chosen(self) -> int:
        """The position of the lambda to report."""
        chosen = self.simplest if self.select == "cv1se" else self.best
        return len(self.path.lambdas) - 1 if chosen is None else chosen

    @property
    def worst_optimality(self) -> float:
        """The worst certificate of all."""
        return float(np.max([self.hidden_optimality, *self.path.optimality]))


Tune = Callable[[Task, Search, Progress], Fit]


def best_of(
    tasks: Iterable[Task], search: Search, progress: Progress, default: str, margin: float = 0.0
) -> Fit:
    """Fit each task, and keep the first within ``margin`` of the best; they share a criterion.

    If lambda is not to be tuned, the criterion ``default`` compares them at the smallest one.
    """
    settings = replace(search, select=search.select or default)
    fits = [run(task, settings, progress, always_score=True) for task in tasks]
    curves = [fit.curve.value for fit in fits if fit.curve is not None]
    values = np.array([np.nanmin(curve) if search.select else curve[-1] for curve in curves])
    least = np.fmin.reduce(values)
    good = (values <= least + margin) | np.isclose(values, least, rtol=_TIE, atol=0.0)
    best = fits[int(np.argmax(good))]
    worst = max(fit.hidden_optimality if fit is best else fit.worst_optimality for fit in fits)
    if search.select is None or len(best.path.lambdas) == 1:
        best = replace(best, select=None, curve=None, best=None, simplest=None)
    return replace(best, hidden_optimality=worst)


def run(task: Task, search: Search, progress: Progress, always_score: bool = False) -> Fit:
    """Fit and tune. A single lambda is scored only with ``always_score``."""
    hidden = 0.0
    if step := task.step(PilotLasso):
        pilot = run(step.of(task), search.for_pilot(), progress)
        task = task.with_step(replace(step, lam=float(pilot.path.lambdas[pilot.chosen])))
        hidden = pilot.worst_optimality * task.allowed / pilot.task.allowed

    prepared = Prepared(task, task.sample())
    grid = prepared.grid(search.count, search.ratio)
    lambdas = grid if search.lambdas is None else search.lambdas
    check_identified(prepared, search.lambdas is not None and lambdas[-1] == 0)
    scored = search.select is not None and (len(lambdas) > 1 or always_score)
    folded = scored and search.select not in CRITERIA and search.validation is None
    paths = 1 + (len(np.unique(search.folds)) if folded and search.folds is not None else 0)
    progress.expect(paths * len(lambdas))
    may_stop = search.lambdas is None and search.ratio is None
    hidden, balance = max(hidden, prepared.optimality), prepared.balance
    loss, is_wide = prepared.problem.loss, prepared.solver.is_wide
    if folded and search.folds is not None:
        held = [prepared]  # its columns need not stay in memory beside the folds'
        del prepared

        def whole() -> Path:
            return held.pop().path(lambdas, grid, may_stop, progress.tick)

        route = lambdas, grid
        path, curve = cross_validate(task, whole, search.folds, route, search.n_jobs, progress.tick)
    else:
        path = prepared.path(lambdas, grid, may_stop, progress.tick)
    progress.expect(paths * (len(path.lambdas) - len(lambdas)))
    fit = Fit(task, search, loss, grid, path, balance, is_wide, hidden)
    if search.select is None or not scored:
        return fit

    if search.select in CRITERIA:
        curve = _criterion(prepared, path, search.select)
    elif search.validation is not None:
        curve = validate(task, search.validation, path)
    # SCAD and MCP stand still over a range of lambdas. Rounding must not choose within it.
    least, tie = np.nanmin(curve.value), 1e-7 if loss.is_kinked else 1e-12
    curve.value[np.isclose(curve.value, least, rtol=tie, atol=0.0)] = least
    best = int(np.nanargmin(curve.value))
    within = curve.value <= least + curve.error[best]
    return replace(
        fit,
        hidden_optimality=max(hidden, curve.optimality),
        select=search.select,
        curve=curve,
        best=best,
        simplest=int(np.argmax(within)) if within.any() else None,
    )


def _criterion(prepared: Prepared, path: Path, name: str) -> Curve:
    """Return a criterion, with NaN where a wide design's fit is too large to be judged by it.

    The log of the loss falls without bound as a fit nears interpolation.
    """
    measures = information(prepared, path)
    values = getattr(measures, name)
    if prepared.solver.is_wide:
        size = measures.df.max(axis=1)
        values[size > max(len(prepared.problem.sample) / 2, size.min())] = np.nan
    return Curve(values, np.full(len(values), np.nan))


def check_identified(prepared: Prepared, unpenalized: bool) -> None:
    """Refuse a fit whose unpenalized coefficients could pass through every point."""
    problem = prepared.problem
    free = prepared.solver.free | (unpenalized & (prepared.solver.factors > 0))
    count = problem.widest_block(free)
    if count >= len(problem.sample):
        raise DataError(
            f"There are at least {count:,} unpenalized coefficients but only "
            f"{len(problem.sample):,} rows. Use a penalty, a larger lambda or fewer terms."
        )
