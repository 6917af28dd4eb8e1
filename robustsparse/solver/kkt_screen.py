"""The gradients of the groups outside the candidates, for a batch of lambdas.

A batch's scores lie near the plane of two vectors: its last, and the last of the batch before.
So one pass over X bounds every group's gradient at every lambda in between, and only the few groups
whose bound reaches their level are read again.
"""

from __future__ import annotations

import numpy as np

from .kernels.records import Bools, Floats, Ints
from .layout import INTERCEPT
from .problem import Problem

_SAFETY = 1.0 + 1e-9  # for the rounding error in a bound
_MANY = 0.2  # of the columns; rather than gather more, read them all


class KKTScreen:
    """Starts from some scores, by block and row. Unless anything is ``penalized``, X is not read.

    Attributes
    ----------
    gradient_norms
        The norm of every group's gradient for the latest scores that were given.
    """

    def __init__(self, problem: Problem, scores: Floats, penalized: bool = True) -> None:
        layout, self._basis = problem.layout, problem.basis
        self._slopes = layout.group != INTERCEPT
        self._block, self._group = layout.block * self._slopes, np.maximum(layout.group, 0)
        self._blocks, self._widths = self._block.max() + 1, np.diff(problem.first)
        self._where = self._block * len(self._basis.size) + self._group
        self._reach = layout.by_penalty_group(self._basis.reach, 1.0)
        self._inverse, self._idle = 1.0 / problem.sample.weights, not penalized
        self._scores, self._lam = scores[: self._blocks], 0.0
        self.gradient_norms = self._earlier = self._exact(scores[None])[0]
        self._mix = np.zeros((0, self._blocks, 2))

    def _exact(self, scores: Floats, penalty_groups: Ints | None = None) -> Floats:
        """Return the gradient norms of some groups, or of all, for each lambda's scores."""
        flat = scores[:, : self._blocks].reshape(-1, scores.shape[2])
        if self._idle or not len(self._basis.size):
            return np.zeros((len(scores), len(self._group)))
        if penalty_groups is None:
            return (
                self._basis.gradient_norms(flat).reshape(len(scores), -1).take(self._where, axis=1)
            )
        groups, which = np.unique(self._group[penalty_groups], return_inverse=True)
        found = self._basis.gradient_norms_of(groups, flat).reshape(len(scores), -1)
        return found[:, self._block[penalty_groups] * len(groups) + which]

    def check(
        self, scores: Floats, lambdas: Floats, levels: Floats, outside: Bools
    ) -> tuple[Ints, Floats]:
        """Return those ``outside`` that may exceed lambda times their level, with their norms."""
        scores = scores[:, : self._blocks]
        ends, scale = np.stack([self._scores, scores[-1]], axis=1), max(self._lam, lambdas[0])
        self._earlier, self.gradient_norms = self.gradient_norms, self._exact(scores[-1:])[0]
        self._scores, self._lam = scores[-1].copy(), lambdas[-1]
        self._mix, miss = self._project(scores, ends)
        if lambdas[-1] > 0:
            along = np.abs(self._mix) @ [scale, lambdas[-1]] / lambdas[:, None]
            larger = np.maximum(self._earlier / scale, self.gradient_norms / lambdas[-1])
            bound = along.max(axis=0)[self._block] * larger
            bound += (miss / lambdas[:, None]).max(axis=0)[self._block] * self._reach
            outside = outside & ~(_SAFETY * bound < levels)
        penalty_groups = np.flatnonzero(outside & self._slopes)
        if len(lambdas) == 1 or not len(penalty_groups):
            return penalty_groups, np.tile(self.gradient_norms[penalty_groups], (len(lambdas), 1))
        if self._widths[penalty_groups].sum() > _MANY * self._basis.first[-1]:
            return penalty_groups, self._exact(scores)[:, penalty_groups]
        return penalty_groups, self._exact(scores, penalty_groups)

    def _project(self, scores: Floats, ends: Floats) -> tuple[Floats, Floats]:
        """Return, by lambda and block, the nearest mix of the ends, and at least its distance."""
        mix, miss = np.empty((len(scores), self._blocks, 2)), np.empty((len(scores), self._blocks))
        for block, plane in enumerate(ends):
            in_block, scaled = scores[:, block], plane * self._inverse
            gram, shared = plane @ scaled.T, np.column_stack([in_block @ x for x in scaled])
            squares = np.array([x @ (x * self._inverse) for x in in_block])
            # Where the ends are nearly parallel, a slight ridge keeps the mix small.
            gram.flat[::3] = gram.flat[::3] * (1.0 + 1e-10) + 1e-300
            mix[:, block] = np.linalg.solve(gram, shared.T).T
            parts = mix[:, block] * shared
            left = squares - parts.sum(axis=1) + 1e-13 * (squares + np.abs(parts).sum(axis=1))
            miss[:, block] = np.sqrt(np.maximum(left, 0.0))
        return mix, miss

    def near(self, k: int) -> Floats:
        """Return about the gradient norms at the k-th lambda of the batch that was checked."""
        if k == len(self._mix) - 1:
            return self.gradient_norms
        first, last = self._mix[k].T
        return np.abs(first[self._block] * self._earlier + last[self._block] * self.gradient_norms)
