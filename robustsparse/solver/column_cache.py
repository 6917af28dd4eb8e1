"""The standardized columns that the kernels have been given so far."""

from __future__ import annotations

import numpy as np

from .kernels.records import Floats, Ints
from .layout import INTERCEPT, concatenated_ranges, offsets_from_sizes
from .problem import Problem
from .solution import Solution

_FEW_COLUMNS = 256  # so few get all their room at once: unused room is free, and moving is not
_WORTH_FREEING = 1 << 26  # bytes
_WORTH_FREEING_COPIES = 1 << 22


class ColumnCache:
    """The basis columns of the groups that have been needed, each fetched once for all blocks.

    Attributes
    ----------
    columns
        A buffer with one basis column in each row, and spare rows at the end. Row 0 is the
        intercept's.
    """

    def __init__(self, problem: Problem) -> None:
        self._basis = problem.basis
        self._group = problem.layout.group
        self.problem = problem
        self._clear()

    def free_if_large(self) -> None:
        """Free the columns, if they are large, while other paths run. They are refetched later."""
        overlaps = (
            self.problem.layout.overlaps
        )  # then every fold would hold many copies of a column
        if self.fetched.nbytes > (_WORTH_FREEING_COPIES if overlaps else _WORTH_FREEING):
            self._clear()

    def _clear(self) -> None:
        self._row = np.full(len(self._basis.size) + 1, -1)
        self._row[INTERCEPT] = 0
        self._used = 1
        self.columns: Floats = np.ones((1, len(self.problem.sample)))

    @property
    def fetched(self) -> Floats:
        """The rows of ``columns`` that are in use."""
        return self.columns[: self._used]

    def require(self, penalty_groups: Ints) -> Ints:
        """Fetch any missing columns of these penalty groups.

        Returns the first row in ``columns`` of every penalty group, or -1 if it is not fetched.
        """
        groups = self._group[penalty_groups]
        missing = np.unique(groups[self._row[groups] < 0])
        if len(missing):
            first = self._used + offsets_from_sizes(np.diff(self._basis.first)[missing])
            if first[-1] > len(self.columns):
                self._grow(first[-1])
            self._basis.fetch(missing, self.columns[self._used : first[-1]])
            self._row[missing] = first[:-1]
            self._used = first[-1]
        return self._row[self._group]

    def weighted_columns_of(self, penalty_groups: Ints) -> Floats:
        """Return these penalty groups' basis columns times √weights, of shape (columns, n)."""
        first = self.problem.first
        start = self.require(penalty_groups)[penalty_groups]
        rows = concatenated_ranges(first, penalty_groups) + np.repeat(
            start - first[penalty_groups], first[penalty_groups + 1] - first[penalty_groups]
        )
        return np.asarray(self.columns[rows] * np.sqrt(self.problem.sample.weights))

    def predictors_of(self, solution: Solution) -> Floats:
        """Return the linear predictors of a solution, of shape (blocks, n)."""
        problem = self.problem
        owners = problem.owner[solution.positions]
        rows = self.require(owners)[owners] + solution.positions - problem.first[owners]
        theta = np.zeros((len(problem.loss.loadings), self._used))
        theta[problem.layout.block[owners], rows] = solution.values
        return theta @ self.columns[: self._used]

    def _grow(self, needed: int) -> None:
        """Move the columns to a buffer with at least ``needed`` rows."""
        all_columns = self._basis.first[-1] + 1
        capacity = all_columns if all_columns < max(4 * needed, _FEW_COLUMNS) else 2 * needed
        old = self.columns
        self.columns = np.empty((capacity, self.columns.shape[1]))
        self.columns[: self._used] = old[: self._used]
