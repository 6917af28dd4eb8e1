"""The path of any penalty, built from the solver's walks."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .kernels.records import Floats
from .layout import starts
from .path_solver import PathSolver
from .penalties import Penalty
from .solution import Solution

_SATURATED = 1e-3  # the share of the null fit's loss at which a wide design counts as interpolated
_SAME = 1e-12  # lambdas this close, relatively, are one


@dataclass(frozen=True)
class Path:
    """Solutions at descending lambdas: a row of each matrix for each."""

    lambdas: Floats
    coefficients: sparse.csr_array  # on the user's scale, in the layout's order
    norms: sparse.csr_array  # by group, as the penalty sees them
    loss: Floats
    optimality: Floats

    def at(self, k: int) -> Path:
        """Return the path that holds only the k-th solution."""
        return self.part(slice(k, k + 1))

    def part(self, places: slice) -> Path:
        """Return some of the solutions."""
        return Path(*(values[places] for values in vars(self).values()))

    @classmethod
    def joined(cls, pieces: Sequence[Path]) -> Path:
        """Put paths end to end."""
        if len(pieces) == 1:
            return pieces[0]
        by_field = zip(*(vars(piece).values() for piece in pieces), strict=True)
        return cls(*(stacked(parts) for parts in by_field))


def stacked(parts: Sequence[Any]) -> Any:
    """Put arrays, or sparse matrices, one below the other."""
    if sparse.issparse(parts[0]):
        return sparse.csr_array(sparse.vstack(parts, format="csr"))
    return np.concatenate(parts)


def lambda_grid(solver: PathSolver, count: int, ratio: float | None) -> Floats:
    """Return ``count`` lambdas from lambda_max down, even in their logarithm."""
    if solver.lambda_max == 0.0:
        return np.zeros(1)
    if ratio is None:
        ratio = 1e-2 if solver.is_wide else 1e-4
    return solver.lambda_max * np.geomspace(1.0, ratio, count)


def position(lambdas: Floats, lam: float) -> int | None:
    """Return where ``lam`` stands among ``lambdas``, if it does."""
    found = np.flatnonzero(np.abs(lambdas - lam) <= _SAME * lam)
    return int(found[0]) if len(found) else None


class Walk:
    """Solves at ``lambdas`` a few at a time, reaching them by way of ``grid``.

    Parameters
    ----------
    pilot
        The norm of each group in the fit from which SCAD or MCP starts; None starts from zero.
    may_stop, most
        End the path where a wide design comes to interpolate the sample, or has so many columns.

    Attributes
    ----------
    done, length
        How many lambdas have been solved, and how many there are; an early end lowers that.
    """

    def __init__(
        self,
        solver: PathSolver,
        penalty: Penalty,
        lambdas: Floats,
        grid: Floats,
        pilot: Floats | None = None,
        may_stop: bool = False,
        most: float = np.inf,
    ) -> None:
        self._route: Any = solver, penalty, lambdas, grid, pilot
        self._solutions: Iterator[Solution] | None = None
        self._floor = _SATURATED * solver.null.loss if may_stop and solver.is_wide else -1.0
        self._most = most if may_stop else np.inf
        self.done, self.length = 0, len(lambdas)

    def advance(self, end: int, tick: Callable[[], object] = lambda: None) -> Path:
        """Return the solutions from the last call's up to position ``end``; each ticks."""
        (solver, _, lambdas, *_), start, found = self._route, self.done, []
        self._solutions = self._solutions or _solutions(*self._route)
        while self.done < min(end, self.length):
            found.append(next(self._solutions))
            self.done += 1
            if found[-1].loss < self._floor or len(found[-1].values) > self._most:
                self.length = self.done
            tick()
        if self.done == self.length:
            self._route = self._solutions = None  # its memory is free for the next path
        else:
            solver.cache.rest()
        rows = _stack(solver, found)
        return Path(
            lambdas=np.array(lambdas[start : self.done]),
            coefficients=solver.problem.coefficients(rows),
            norms=solver.problem.norms(rows),
            loss=np.array([solution.loss for solution in found]),
            optimality=np.array([solution.violation for solution in found]),
        )


def _solutions(
    solver: PathSolver, penalty: Penalty, lambdas: Floats, grid: Floats, pilot: Floats | None
) -> Iterator[Solution]:
    if penalty.kind == "lasso":
        return _reweighted(solver, penalty, lambdas, grid, None, 1)
    if penalty.steps is not None:
        return _reweighted(solver, penalty, lambdas, grid, pilot, penalty.steps)
    if pilot is None:
        return _continued(solver, penalty, lambdas, grid)
    first_steps = _reweighted(copy.copy(solver), penalty, lambdas, grid, pilot, 1)
    return (_branch(solver, penalty, start.lam, start) for start in first_steps)


def _stack(solver: PathSolver, solutions: list[Solution]) -> sparse.csr_array:
    values = np.concatenate([solution.values for solution in solutions])
    positions = np.concatenate([solution.positions for solution in solutions])
    first = starts(np.array([len(solution.values) for solution in solutions]))
    shape = len(solutions), solver.problem.first[-1]
    return sparse.csr_array((values, positions, first), shape=shape)


def _reweighted(
    solver: PathSolver,
    penalty: Penalty,
    lambdas: Floats,
    grid: Floats,
    pilot: Floats | None,
    steps: int,
) -> Iterator[Solution]:
    """Take ``steps`` steps of local linear approximation; each is a weighted lasso path."""
    problem, lasso = solver.problem, replace(penalty, kind="lasso")
    approach = grid[grid > lambdas[0] * (1.0 + _SAME)]
    route = np.concatenate([approach, lambdas])

    def step(sizes: Callable[[int], Floats]) -> Iterator[Solution]:
        def tangents(k: int) -> Floats:
            return penalty.tangents(problem, route[k] * solver.factors, sizes(k))

        return solver.solutions(lasso, route, tangents=tangents)

    def sizes_of(walk: Iterable[Solution]) -> Callable[[int], Floats]:
        norms = problem.norms(_stack(solver, list(walk)))
        return lambda k: norms[[k]].toarray()[0]

    walk = solver.solutions(lasso, route) if pilot is None else step(lambda k: pilot)
    for _ in range(steps - 1):
        walk = step(sizes_of(walk))
    return (solution for k, solution in enumerate(walk) if k >= len(approach))


def _continued(
    solver: PathSolver, penalty: Penalty, lambdas: Floats, grid: Floats
) -> Iterator[Solution]:
    """Follow stationary points down the grid from zero, and branch off for other lambdas.

    A concave penalty has many stationary points. Always taking the same route means that the one
    found at a lambda does not depend on which other lambdas were asked for.
    """
    walk = solver.solutions(penalty, grid)
    above: Solution | None = None
    reached = 0
    branches: PathSolver | None = None
    for lam in lambdas:
        while reached < len(grid) and grid[reached] >= lam * (1.0 - _SAME):
            above, reached = next(walk), reached + 1
        if above is not None and above.lam <= lam * (1.0 + _SAME):
            yield above
        else:
            branches = branches or copy.copy(solver)
            yield _branch(branches, penalty, lam, above)


def _branch(solver: PathSolver, penalty: Penalty, lam: float, start: Solution | None) -> Solution:
    return next(solver.solutions(penalty, np.array([lam]), start))
