"""A fit that can be repeated on any rows, with all that depends on the data learnt again."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, Self, TypeVar

import numpy as np

from ..solver.column_cache import ColumnCache
from ..solver.kernels.records import Floats
from ..solver.kinks import GAP_SHARE
from ..solver.layout import Layout
from ..solver.losses import Loss
from ..solver.path import Path, Walk, lambda_grid
from ..solver.path_solver import PathSolver
from ..solver.penalties import LEAST_L1_RATIO, Penalty
from ..solver.problem import Problem
from ..solver.sample import Sample
from ..solver.solution import Solution
from ..solver.spread import robust_scale
from ..storage.matrix import Matrix
from .criterion import Criterion
from .curves import Smoothed

Purpose = Literal["lasso", "mean", "refit"]


class Start(NamedTuple):
    """What a path starts from on one sample.

    Attributes
    ----------
    factors, balance
        The penalty factor of each group, and the part of it that balances the blocks.
    anchor
        The solution from which every lambda starts, if not from its neighbour's.
    pilot_norms
        The norm of each group in the fit from which SCAD or MCP starts, if not from zero.
    optimality
        The worst certificate of the fits that all this needed.
    """

    problem: Problem
    cache: ColumnCache
    factors: Floats
    balance: Floats
    anchor: Solution | None = None
    pilot_norms: Floats | None = None
    optimality: float = 0.0

    def weighted(self, weights: Floats) -> Start:
        """Multiply the factors. An unpenalized group stays so, even under an infinite weight."""
        factors = self.factors
        product = np.multiply(factors, weights, out=np.zeros(len(factors)), where=factors > 0)
        return self._replace(factors=product)


class Step(ABC):
    """What a method learns from each sample before its path is solved, and so in every fold.

    Attributes
    ----------
    kept_in
        The tasks, of those that `Task.derived` makes, that take this step too.
    screens
        Whether it rules candidates out, which EBIC must still count.
    """

    kept_in: ClassVar[tuple[Purpose, ...]] = ()
    screens: ClassVar[bool] = False

    @abstractmethod
    def apply(self, task: Task, start: Start) -> Start:
        """Return the start, with what was learnt."""

    def for_half(self, noisier: float) -> Self:
        """Return the step for one of many half-samples, whose gradients are so much noisier."""
        return self


SomeStep = TypeVar("SomeStep", bound=Step)


@dataclass(frozen=True)
class Task:
    """The data and the objective, short of lambda.

    Attributes
    ----------
    y
        The response less its offset.
    factors
        The penalty factor of each group.
    steps, criterion
        The method's own preparation, in order, and its way of comparing fits.
    fold_loss
        An easier loss for the folds, which only have to rank the lambdas.
    smoothed
        What was learnt of any curves. The layout holds them to it.
    most_columns
        Those of the model at which the default path ends.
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
    steps: tuple[Step, ...] = ()
    criterion: Criterion = Criterion()  # noqa: RUF009
    fold_loss: Loss | None = None
    smoothed: Smoothed | None = None
    most_columns: float = np.inf

    def __sizeof__(self) -> int:
        """Dask sends what it sees to be large to each worker once."""
        return self.X.nbytes

    @property
    def allowed(self) -> float:
        """The largest certificate that meets ``tol``."""
        return self.tol * (GAP_SHARE if self.loss.is_kinked else 1.0)

    def step(self, kind: type[SomeStep]) -> SomeStep | None:
        """Return the step of one kind, if there is one."""
        return next((step for step in self.steps if isinstance(step, kind)), None)

    def with_step(self, new: Step) -> Task:
        """Return the task with this step in place of that of its kind."""
        return replace(self, steps=tuple(new if type(x) is type(new) else x for x in self.steps))

    def derived(self, purpose: Purpose) -> Task:
        """Return the task with a lasso, and the steps that serve this purpose."""
        steps = tuple(step for step in self.steps if purpose in step.kept_in)
        return replace(self, penalty=Penalty(l1_ratio=self.penalty.l1_ratio), steps=steps)

    def of_mean(self, loss: Loss) -> Task:
        """Return the lasso of the first block alone, under another loss."""
        layout, first = self.layout, self.layout.block == 0
        layout = Layout(layout.groups, layout.group[first], layout.block[first])
        mean = replace(self.derived("mean"), loss=loss, fold_loss=None)
        return replace(mean, layout=layout, factors=self.factors[first])

    def with_intercepts(self, loss: Loss) -> Task:
        """Return the task of a loss that has further blocks, each with only an intercept."""
        more = len(loss.loadings) - 1 - self.layout.block.max()
        factors = np.append(self.factors, np.zeros(more))
        return replace(self, loss=loss, layout=self.layout.with_intercepts(more), factors=factors)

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
    optimality
        The worst certificate of the fits that the preparation itself needed.
    """

    def __init__(self, task: Task, sample: Sample) -> None:
        problem = Problem(sample, task.layout, task.loss, task.standardize)
        start = Start(problem, ColumnCache(problem), task.factors, np.ones(len(task.factors)))
        for step in task.steps:
            start = step.apply(task, start)
        self.task, self.problem, self.cache = task, start.problem, start.cache
        self.balance, self._start = start.balance, start.pilot_norms
        rest = task.penalty, task.tol, task.max_iter, start.anchor, start.cache
        self.solver = PathSolver(start.problem, start.factors, *rest)
        self.optimality = max(start.optimality, self.solver.null.violation)

    def grid(self, count: int, ratio: float | None) -> Floats:
        """Return lambdas from the empty model down."""
        solver, penalty = self.solver, self.task.penalty
        grid = lambda_grid(solver, count, ratio)
        if self._start is None or penalty.knee == 1.0 or not grid[0]:
            return grid
        # What the pilot found is penalized less, and so leaves only at a larger lambda.
        levels, sizes = solver.factors * max(penalty.l1_ratio, LEAST_L1_RATIO), self._start
        top = np.max(sizes[levels > 0] / levels[levels > 0]) / penalty.knee
        rate = 1.0 + 1.0 / penalty.concavity if penalty.kind == "mcp" else 1.0
        return np.geomspace(max(grid[0], top) * rate, grid[-1], len(grid))

    def walk(self, lambdas: Floats, grid: Floats, may_stop: bool = False) -> Walk:
        """Set out to solve at ``lambdas``, by way of ``grid``."""
        return Walk(
            self.solver,
            self.task.penalty,
            lambdas,
            grid,
            self._start,
            may_stop,
            self.task.most_columns,
        )

    def path(self, lambdas: Floats, grid: Floats) -> Path:
        """Solve them all."""
        return self.walk(lambdas, grid).advance(len(lambdas))
