"""A fit that can be repeated on any rows, with all that depends on the data learnt again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..solver.follower import Follower
from ..solver.kernels.records import Floats
from ..solver.kinks import GAP_SHARE
from ..solver.layout import Layout
from ..solver.losses import Loss
from ..solver.mixture import Mixture
from ..solver.path import Path, lambda_grid, solve_path
from ..solver.penalties import LEAST_L1_RATIO, Penalty
from ..solver.pool import Pool
from ..solver.problem import Problem
from ..solver.sample import Sample
from ..solver.spread import robust_scale
from ..storage.matrix import Matrix
from .screening import screened
from .shifts import Shifts


@dataclass(frozen=True)
class Task:
    """The data and the objective, short of lambda.

    Attributes
    ----------
    y
        The response less its offset.
    factors
        The penalty factor of each unit.
    balance
        Learns a further multiplier for each unit from a problem and its factors.
    adaptive, from_lasso
        What a pilot lasso at ``pilot_lam`` is for: penalty factors, or the start of SCAD or MCP.
    score
        The loss by which fits are compared, if it is not their own.
    scale
        The errors' robust scale, if one was needed.
    shifts
        The outlier model, which gives the loss its thresholds on each sample.
    mixture
        The losses from which a composite one is made.
    pilot_loss
        That of the pilot lasso, if it is not the task's own.
    screen
        How many penalized groups of each block are kept by their marginal strength.
    """

    X: Matrix
    y: Floats
    weights: Floats
    layout: Layout
    loss: Loss
    factors: Floats
    penalty: Penalty
    standardize: bool
    tol: float
    max_iter: int
    balance: Callable[[Problem, Floats], Floats] | None = None
    adaptive: bool = False
    from_lasso: bool = False
    pilot_lam: float | None = None
    score: Loss | None = None
    scale: float | None = None
    shifts: Shifts | None = None
    mixture: Mixture | None = None
    pilot_loss: Loss | None = None
    screen: int | None = None

    def __sizeof__(self) -> int:
        """Dask sends what it sees to be large to each worker once."""
        return self.X.nbytes

    @property
    def allowed(self) -> float:
        """The largest certificate that meets ``tol``."""
        return self.tol * (GAP_SHARE if self.loss.is_kinked else 1.0)

    def pilot(self) -> Task:
        """Return the lasso that an adaptive or lasso-started fit begins with."""
        return self.plain() if self.pilot_loss is None else self.of_mean(self.pilot_loss)

    def of_mean(self, loss: Loss) -> Task:
        """Return the lasso of the first block alone, under another loss."""
        layout, own = self.layout, self.layout.block == 0
        layout = Layout(layout.groups, layout.group[own], layout.block[own])
        return replace(
            self.plain(), layout=layout, factors=self.factors[own], loss=loss, balance=None
        )

    def plain(self) -> Task:
        """Return the task with a lasso that needs no pilot."""
        lasso = Penalty(l1_ratio=self.penalty.l1_ratio)
        return replace(self, penalty=lasso, adaptive=False, from_lasso=False, pilot_lam=None)

    def response_scale(self) -> float:
        """Return the response's robust scale, by which rounding error is judged."""
        sample = self.sample()
        return robust_scale(sample.y, sample.weights) or abs(sample.y[0]) or 1.0

    def sample(self, weights: Floats | None = None) -> Sample:
        """Return the rows with positive ``weights``; by default the task's own."""
        return Sample(self.X, self.y, self.weights if weights is None else weights)


class Prepared:
    """A task, standardized and weighted on one sample.

    Attributes
    ----------
    balance
        The multipliers that the task's ``balance`` gave.
    optimality
        The worst certificate of the fits that the preparation itself needed.
    """

    def __init__(self, task: Task, sample: Sample) -> None:
        self.task = task
        problem = Problem(sample, task.layout, task.loss, task.standardize)
        self.pool, anchor = Pool(problem), None
        factors = screened(problem, task.factors, None if task.shifts else task.screen)
        self.balance = np.ones(len(task.factors))
        if task.balance is not None:
            self.balance = task.balance(problem, factors)
        factors = factors * self.balance
        self._start: Floats | None = None
        self.optimality = 0.0
        if task.shifts is not None:
            problem, weights, anchor, self.optimality = task.shifts.start(problem, self.pool)
            factors = _weighted(factors, weights)
        self.problem, limits = problem, (task.tol, task.max_iter)
        if task.pilot_lam is not None:
            first = task.pilot()
            lasso, own, count = first.penalty, problem, len(first.factors)
            if task.pilot_loss is not None:
                own = Problem(sample, first.layout, first.loss, task.standardize)
            follower = Follower(own, factors[:count], lasso, *limits)
            route = lambda_grid(follower, 25, None)
            pilot = solve_path(follower, lasso, np.array([task.pilot_lam]), route)
            sizes = np.append(pilot.norms.toarray()[0], np.zeros(len(factors) - count))
            self.optimality = float(pilot.optimality[0]) * task.allowed / first.allowed
            if task.adaptive:
                factors = _adaptive(problem, factors, sizes)
            else:
                self._start = sizes
        self.follower = Follower(problem, factors, task.penalty, *limits, anchor, self.pool)
        self.optimality = max(self.optimality, self.follower.null.violation)

    def grid(self, count: int, ratio: float | None) -> Floats:
        """Return lambdas from the empty model down."""
        follower, penalty = self.follower, self.task.penalty
        grid = lambda_grid(follower, count, ratio)
        if self._start is None or penalty.knee == 1.0 or not grid[0]:
            return grid
        # What the pilot found is penalized less, and so leaves only at a larger lambda.
        levels, sizes = follower.factors * max(penalty.l1_ratio, LEAST_L1_RATIO), self._start
        top = np.max(sizes[levels > 0] / levels[levels > 0]) / penalty.knee
        rate = 1.0 + 1.0 / penalty.concavity if penalty.kind == "mcp" else 1.0
        return np.geomspace(max(grid[0], top) * rate, grid[-1], len(grid))

    def path(
        self,
        lambdas: Floats,
        grid: Floats,
        may_stop: bool = False,
        tick: Callable[[], object] = lambda: None,
        count: list[int] | None = None,
    ) -> Path:
        """Solve at ``lambdas``, by way of ``grid``."""
        penalty = self.task.penalty
        return solve_path(self.follower, penalty, lambdas, grid, self._start, may_stop, tick, count)


def _adaptive(problem: Problem, factors: Floats, sizes: Floats) -> Floats:
    """Divide by the pilot's size for each column, in units of the response; zero stays out."""
    scale = problem.response_scale * problem.root_size
    weights = np.divide(scale, sizes, out=np.full(len(sizes), np.inf), where=sizes > 0)
    return _weighted(factors, weights)


def _weighted(factors: Floats, weights: Floats) -> Floats:
    """An unpenalized unit stays so, even under an infinite weight."""
    return np.multiply(factors, weights, out=np.zeros(len(factors)), where=factors > 0)
