"""The path of any penalty, built from the solver's walks."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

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
        return Path(*(values[k : k + 1] for values in vars(self).values()))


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


def solve_path(
    solver: PathSolver,
    penalty: Penalty,
    lambdas: Floats,
    grid: Floats,
    pilot: Floats | None = None,
    may_stop: bool = False,
    tick: Callable[[], object] = lambda: None,
    count: list[int] | None = None,
) -> Path:
    """Solve at ``lambdas``, reaching them by way of ``grid``.

    Parameters
    ----------
    pilot
        The norm of each group in the fit from which SCAD or MCP starts; None starts from zero.
    may_stop
        End the path where a wide design comes to interpolate the sample.
    tick
        Called after each lambda.
    count
        Holds how many of the lambdas are wanted, which another thread may lower.
    """
    if penalty.kind == "lasso":
        walk = _reweighted(solver, penalty, lambdas, grid, None, 1)
    elif penalty.steps is not None:
        walk = _reweighted(solver, penalty, lambdas, grid, pilot, penalty.steps)
    elif pilot is None:
        walk = _continued(solver, penalty, lambdas, grid)
    else:
        first_steps = list(_reweighted(solver, penalty, lambdas, grid, pilot, 1))
        walk = (_branch(solver, penalty, start.lam, start) for start in first_steps)

    solutions = []
    floor = _SATURATED * solver.null.loss if may_stop and solver.is_wide else -1.0
    for solution in walk:
        solutions.append(solution)
        tick()
        if solution.loss < floor or (count and len(solutions) >= count[0]):
            break
    stacked = _stack(solver, solutions)
    return Path(
        lambdas=np.array(lambdas[: len(solutions)]),
        coefficients=solver.problem.coefficients(stacked),
        norms=solver.problem.norms(stacked),
        loss=np.array([solution.loss for solution in solutions]),
        optimality=np.array([solution.violation for solution in solutions]),
    )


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
