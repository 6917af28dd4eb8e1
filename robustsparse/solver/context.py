"""What the solver shares with the engines that solve for it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .column_cache import ColumnCache
from .interrupts import halt_flag
from .kernels.records import Data, Floats, Ints, PenaltyGroups
from .problem import Problem
from .solution import Solution


class Point(NamedTuple):
    """A place on the path, with the norm of every group's gradient there."""

    solution: Solution
    gradient_norms: Floats


@dataclass(frozen=True)
class SolverContext:
    """A problem, its fetched columns, and by group its levels at lambda = 1 and its measures."""

    problem: Problem
    cache: ColumnCache
    factors: Floats
    kkt_scale: Floats
    magnitude: Floats
    tol: float
    max_iter: int

    def records(self, candidates: Ints) -> tuple[Data, PenaltyGroups]:
        """Fetch the candidates' columns, and return what the kernels take."""
        problem, loss = self.problem, self.problem.loss
        rows = self.cache.require(candidates)
        sample = self.cache.columns, problem.response, problem.sample.weights
        penalty_groups = PenaltyGroups(
            problem.first, rows, problem.layout.block, self.kkt_scale, self.magnitude
        )
        return Data(*sample, loss.loadings, loss.components, loss.cuts, halt_flag()), penalty_groups

    def dense(self, solution: Solution) -> Floats:
        """Return all the solver's coefficients."""
        theta = np.zeros(self.problem.first[-1])
        theta[solution.positions] = solution.values
        return theta
