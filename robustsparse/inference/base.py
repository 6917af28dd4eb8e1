"""Unpenalized fits of a few groups, and the sparse one from which inference starts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..errors import DataError
from ..solver.column_cache import ColumnCache
from ..solver.curvature import derivatives, on_kink
from ..solver.kernels.losses import CHECK, KIND
from ..solver.kernels.records import Bools, Floats
from ..solver.layout import INTERCEPT
from ..solver.path_solver import PathSolver
from ..solver.penalties import Penalty
from ..solver.problem import Problem
from ..tuning.forward import Forward, Rule, finish
from ..tuning.task import Task

AMPLE = 10  # rows for each column, from which nothing needs to be selected
_FALSE_ALARMS = 0.02  # a false term soaks up noise, and biases every estimate of a tail
_ROOM = 0.25  # of the rows
_ROUNDS = 10


class Refit(NamedTuple):
    """The groups, their coefficients on the user's scale, and the rest by component and row."""

    penalty_groups: Bools
    coefficients: sparse.csr_array
    residuals: Floats
    psi: Floats
    curvature: Floats


def is_ample(task: Task) -> bool:
    """Whether there are so many rows that every candidate can be in the model."""
    layout, weights = task.layout, task.sample().weights
    widths = np.diff(layout.first) * (layout.group != INTERCEPT)
    return bool(AMPLE * np.bincount(layout.block, widths).max() <= 1 / np.sum(weights**2) + 1e-6)


class Refitter:
    """Fits any of a task's groups without a penalty.

    Attributes
    ----------
    blocks
        Those that have more than an intercept.
    optimality
        The worst certificate so far.
    """

    def __init__(self, task: Task) -> None:
        self.task, layout = task, task.layout
        self.problem = Problem(task.sample(), layout, task.loss, True)
        self.cache, self.optimality = ColumnCache(self.problem), 0.0
        self.blocks = np.unique(layout.block[layout.group != INTERCEPT])
        self.shares_slopes = len(self.blocks) < 2 <= len(task.loss.components)
        self.room = _ROOM / np.sum(self.problem.sample.weights**2)
        self.size = task.response_scale()
        is_slope = layout.coefficient_column != INTERCEPT
        entries = layout.coefficient_owner[is_slope], layout.coefficient_column[is_slope]
        shape = len(layout.group), task.X.shape[1]
        self._holds = sparse.csr_array((np.ones(is_slope.sum()), entries), shape=shape)

    def twins(self, penalty_groups: Bools) -> Bools:
        """Add the groups of other blocks that share a column with these."""
        if len(self.blocks) < 2:
            return penalty_groups
        return np.asarray(penalty_groups | (self._holds @ (penalty_groups @ self._holds) > 0))

    def fit(self, penalty_groups: Bools) -> Refit:
        """Return the fit of these groups alone."""
        problem, task, loss = self.problem, self.task, self.task.loss
        factors, limits = np.where(penalty_groups, 0.0, np.inf), (task.tol, task.max_iter)
        found = PathSolver(problem, factors, Penalty(), *limits, cache=self.cache).null
        self.optimality = max(self.optimality, found.violation)
        errors = loss.residuals(problem.response, self.cache.fits(found))
        psi, curvature = derivatives(loss, errors, problem.sample.weights, self.size)
        if loss.is_kinked:
            self._settle(penalty_groups, errors, psi)
        entries = found.values, found.positions, [0, len(found.values)]
        row = sparse.csr_array(entries, shape=(1, problem.first[-1]))
        return Refit(penalty_groups, problem.coefficients(row), errors, psi, curvature)

    def _settle(self, penalty_groups: Bools, errors: Floats, psi: Floats) -> None:
        """Give the rows on a kink the subgradients at which the fit is stationary."""
        problem, loss = self.problem, self.task.loss
        tied = on_kink(errors, self.size) & (loss.components[:, [KIND]] == CHECK)
        component, row = np.nonzero(tied)
        psi[tied] = 0.0
        columns = self.cache.weighted(np.flatnonzero(penalty_groups)) * np.sqrt(
            problem.sample.weights
        )
        loadings = loss.loadings[problem.layout.block[problem.owner[penalty_groups[problem.owner]]]]
        neg_gradient = np.sum(loadings * (columns @ psi.T), axis=1)
        psi[tied] = np.linalg.lstsq(loadings[:, component] * columns[:, row], -neg_gradient, None)[
            0
        ]

    def sparse_fit(self) -> Refit:
        """Refit, and add the groups on which the scores still depend, until there are none.

        A tuned lasso is a poor start: its many false terms soak up noise, and its shrinkage
        passes for spread. This fit has neither, and does not depend on lambda.
        """
        fit = self.fit(self.task.factors == 0)
        for _ in range(_ROUNDS):
            added = next((lacking for b in self.blocks if (lacking := self._missing(fit, b))), None)
            if added is None:
                break
            penalty_groups = fit.penalty_groups.copy()
            penalty_groups[added] = True
            fit = self.fit(penalty_groups)
        return fit

    def _missing(self, fit: Refit, block: int) -> list[int]:
        """Select on one block's score, freed of what the other block's groups would absorb."""
        weights, loadings = self.problem.sample.weights, self.task.loss.loadings[self.blocks]
        hessian = loadings * (fit.curvature @ weights) @ loadings.T
        score = (np.linalg.pinv(hessian) @ loadings @ fit.psi)[self.blocks == block]
        score *= np.sqrt(weights)
        if not score.any() or on_kink(fit.residuals[0], self.size).all():
            return []
        in_block, score = self.task.layout.block == block, score / np.linalg.norm(score)
        basis, group = self.problem.basis, self.task.layout.group
        rule = Rule(_FALSE_ALARMS, self.room)
        search = Forward(
            basis,
            score,
            group[in_block & fit.penalty_groups],
            group[in_block & ~fit.penalty_groups],
            rule,
        )
        (search,) = finish(basis, [search])
        if search.crowded:
            raise DataError(
                f"The response depends on more columns than {len(weights):,} rows can support. "
                f"Inference after selection needs a model of at most {int(self.room):,} columns; "
                "use fewer or smaller terms, or report stability()."
            )
        return np.flatnonzero(in_block & np.isin(group, search.chosen)).tolist()
