"""The simplex method as a short cut for the interior-point one.

It takes a tenth of the time, but knows no groups or ridge, and under ties it can stall or pick a
solution by the order of the columns. So its answer counts only if that is the one optimum.
"""

from __future__ import annotations

import numpy as np

from .interrupts import call
from .kernels import simplex
from .kernels.losses import ABOVE, BELOW, CHECK, KIND
from .kernels.records import Data, Floats, Ints, PenaltyGroups
from .problem import Problem

_MOST_FAILURES = 2  # in a row
_MOST_ROWS = 10_000  # a pivot reads them all, so from here on merging them is faster
_TINY = 1e-9  # of the response's scale: a coefficient this small is a tie


class Simplex:
    """Keeps its vertex from one call to the next."""

    def __init__(self, problem: Problem, ridge: float) -> None:
        components, self._problem = problem.loss.components, problem
        suited = (
            not ridge and np.all(components[:, KIND] == CHECK) and np.diff(problem.first).max() <= 1
        )
        self._failures = 0 if suited and len(problem.sample) < _MOST_ROWS else _MOST_FAILURES
        self._neg_gradients = np.zeros(len(problem.spread))
        self.restart()

    def restart(self) -> None:
        """Go back to the vertex without columns."""
        problem, components = self._problem, self._problem.loss.components
        rows = len(problem.sample) * (self._failures < _MOST_FAILURES)
        ends = np.kron(components[:, [BELOW, ABOVE]].T * [[-1], [1]], problem.sample.weights[:rows])
        psi = np.where(np.tile(problem.response[:rows], len(components)) < 0, *ends)
        places, values = np.zeros(0, np.int64), np.zeros(0)
        self.at = simplex.Vertex(
            np.zeros(1, np.int64), places, places, values, values, np.zeros((0, 0)), psi,
            np.ascontiguousarray(ends), np.zeros(len(problem.spread), bool),
            np.zeros(len(psi), bool),
        )  # fmt: skip

    def _grow(self) -> None:
        more = len(self.at.active) + 24
        names = "active", "elbow", "theta", "sign", "inverse"
        self.at = self.at._replace(**{x: np.pad(getattr(self.at, x), (0, more)) for x in names})

    def solve(
        self, records: tuple[Data, PenaltyGroups], candidates: Ints, levels: Floats, max_iter: int
    ) -> tuple[Floats, Floats, Floats] | None:
        """Return the coefficients, psi by component and row, and each group's gradient norm."""
        if self._failures == _MOST_FAILURES:
            return None
        problem, by_penalty_group = self._problem, np.full(len(self._neg_gradients), np.inf)
        by_penalty_group[candidates] = levels
        if np.isinf(by_penalty_group[self.at.is_active]).any():
            self.restart()
        scores, status = np.empty((len(problem.loss.loadings), len(problem.sample))), simplex.FULL
        while status == simplex.FULL:
            if self.at.size[0] == len(self.at.active):
                self._grow()
            values = np.empty(len(self.at.active))
            most = min(3 * len(values) + 100, max_iter)  # about the other method's cost
            arguments = (
                candidates,
                by_penalty_group,
                self.at,
                most,
                values,
                scores,
                self._neg_gradients,
            )
            status = call(simplex.pivot, *records, *arguments)
        active = self.at.active[: self.at.size[0]]
        sizes = np.abs(values[: len(active)]) * problem.spread[active]
        clear = (sizes > _TINY * problem.response_scale) | (by_penalty_group[active] == 0)
        if status != simplex.OPTIMAL or not (clear.all() and np.isfinite(sizes).all()):
            self.fail()
            return None
        self._failures, theta = 0, np.zeros(problem.first[-1])
        theta[problem.first[active]] = values[: len(active)]
        self._neg_gradients[active] = by_penalty_group[active]
        return (
            theta,
            self.at.psi.reshape(len(problem.loss.components), -1).copy(),
            np.abs(self._neg_gradients),
        )

    def fail(self) -> None:
        """Note that a lambda had to be left to the other method."""
        self._failures += 1
        self.restart()
