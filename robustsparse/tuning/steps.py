"""The steps of preparation that several methods share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..solver.kernels.records import Floats
from ..solver.losses import Loss
from ..solver.path import Walk, lambda_grid
from ..solver.path_solver import PathSolver
from ..solver.problem import Problem
from .screening import screened
from .stopping import LEAST_SIZE
from .task import Start, Step, Task


@dataclass(frozen=True)
class Screen(Step):
    """Keep only so many penalized groups of each block: the strongest on their own."""

    keep: int
    kept_in = ("lasso", "mean")
    screens = True

    def apply(self, task: Task, start: Start) -> Start:
        return start._replace(factors=screened(start.problem, start.factors, self.keep))


@dataclass(frozen=True)
class Balance(Step):
    """Multiply the factors by what ``ratios`` learns from a problem, unless that is ``known``."""

    ratios: Callable[[Problem, Floats], Floats]
    known: Floats | None = None
    kept_in = ("lasso",)

    def apply(self, task: Task, start: Start) -> Start:
        balance = self.ratios(start.problem, start.factors) if self.known is None else self.known
        return start._replace(factors=start.factors * balance, balance=balance)


@dataclass(frozen=True)
class PilotLasso(Step):
    """A lasso at ``lam`` that gives ``adaptive`` factors, or else the start of SCAD or MCP.

    With a ``loss`` of its own, it fits the first block alone.
    """

    adaptive: bool
    loss: Loss | None = None
    lam: float = np.nan

    def of(self, task: Task) -> Task:
        """Return the pilot's own task."""
        return task.derived("lasso") if self.loss is None else task.of_mean(self.loss)

    def apply(self, task: Task, start: Start) -> Start:
        first, problem = self.of(task), start.problem
        lasso, count = first.penalty, len(first.factors)
        if self.loss is not None:
            problem = Problem(problem.sample, first.layout, first.loss, task.standardize)
        solver = PathSolver(problem, start.factors[:count], lasso, task.tol, task.max_iter)
        grid = lambda_grid(solver, 25 if problem.first[-1] >= LEAST_SIZE else 1, None)
        pilot = Walk(solver, lasso, np.array([self.lam]), grid).advance(1)
        norms = np.append(pilot.norms.toarray()[0], np.zeros(len(start.factors) - count))
        start = start._replace(optimality=float(pilot.optimality[0]) * task.allowed / first.allowed)
        if not self.adaptive:
            return start._replace(pilot_norms=norms)
        # Divide by the pilot's size for each column, in units of the response; zero stays out.
        scale = start.problem.response_scale * start.problem.root_size
        return start.weighted(
            np.divide(scale, norms, out=np.full(len(norms), np.inf), where=norms > 0)
        )

    def for_half(self, noisier: float) -> Self:
        return replace(self, lam=noisier * self.lam)
