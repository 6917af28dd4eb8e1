"""Leads that are unrelated to each other, as distant loci are, can be searched apart.

A *region* is a set of leads that correlated columns tie together. While it is searched, the effects
of the other leads stay as they were fitted. So the work grows with the leads, not with their cube.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import INTERCEPT, starts
from ...tuning.forward import orthonormal, residual_basis
from ..core.refit import Refit, Refitter

_NEAREST, _MOST_NEAR = 200, 2000  # columns that are examined for each lead
_UNRELATED = 0.05**2  # a squared partial correlation, below which a column is of another region
_JOINT_WORK = 1e6  # rows times the columns that are searched together
_AT_ONCE = 16  # leads
DEPENDENT = 1e-9


def joint_width(refitter: Refitter) -> int:
    """Return how many columns near a lead are searched together."""
    return max(int(_JOINT_WORK / len(refitter.problem.sample)), _NEAREST)


class LeastSquares:
    """A model of a weighted ``response``, from which ``held`` further columns were subtracted.

    Attributes
    ----------
    span, coordinates, inverse
        An orthonormal basis of its columns; their coordinates in that; and the inverse of those.
    owner
        The group of each column.
    """

    def __init__(self, refitter: Refitter, response: Floats, model: Bools, held: int = 0) -> None:
        self.refitter, self.response, self.model, self.held = refitter, response, model, held
        groups = np.flatnonzero(model)
        columns = refitter.cache.weighted(groups)
        self.span = orthonormal(columns)
        self.owner = np.repeat(groups, np.diff(refitter.problem.first)[groups])
        self.coordinates = columns @ self.span.T
        self.inverse = np.linalg.pinv(self.coordinates)
        self.effects = self.span @ response
        self.residuals = response - self.effects @ self.span

    def unique(self, groups: Ints | int) -> Floats:
        """Return an orthonormal basis, in the model's, of what some groups add to the rest."""
        mine = np.isin(self.owner, groups)
        if len(self.span) == len(mine):  # the inverse's columns are orthogonal to all the rest
            return np.asarray(np.linalg.qr(self.inverse[:, mine])[0].T)
        return residual_basis(orthonormal(self.coordinates[~mine]), self.coordinates[mine])


class Regions:
    """Those of one fit. The ``forced`` groups are in all of them.

    Attributes
    ----------
    near
        For each group whose neighbours were found, those of highest partial correlation with it.
    """

    def __init__(self, refitter: Refitter, fit: Refit, forced: Bools) -> None:
        problem = refitter.problem
        fitted = (problem.response - fit.residuals[0]) * np.sqrt(problem.sample.weights)
        self._whole = LeastSquares(refitter, fitted + refitter.working_residuals(fit), fit.model)
        self._refitter, self.forced, self._ranks = refitter, forced, np.diff(problem.first)
        self._leads = np.flatnonzero(fit.model & ~forced)
        self.near, self._related = dict[int, Ints](), dict[int, Ints]()

    @cached_property
    def _left(self) -> Floats:
        """By group, the variance of its columns that the model does not explain."""
        refitter, span = self._refitter, self._whole.span
        refitter.correlations.learn(span)
        explained = refitter.correlations.squared(span)[refitter.task.layout.group]
        return np.maximum(self._ranks - explained, 0.0)

    def _own(self, groups: Ints) -> tuple[Floats, Ints]:
        """Return orthonormal rows for what each group adds to the model, and their numbers."""
        whole = self._whole
        if whole.model[groups].all():  # one product with the span serves them all
            each = [whole.unique(k) for k in groups]
            return np.vstack(each) @ whole.span, np.array([*map(len, each)])
        each = [
            whole.unique(k[0]) @ whole.span
            if whole.model[k[0]]
            else residual_basis(whole.span, self._refitter.cache.weighted(k))
            for k in groups[:, None]
        ]
        return np.vstack(each), np.array([*map(len, each)])

    def find_neighbours(self, groups: Ints) -> None:
        """Put these groups, of the model or not, and all its leads into `near`."""
        refitter, model = self._refitter, self._whole.model
        basis, group = refitter.problem.basis, refitter.task.layout.group
        groups = np.setdiff1d(np.append(groups, self._leads), list(self.near)).astype(np.int64)
        for first in range(0, len(groups), _AT_ONCE):
            left, (rows, counts) = self._left, self._own(some := groups[first : first + _AT_ONCE])
            refitter.correlations.learn(rows[np.repeat(~model[some], counts)])
            parts = np.split(refitter.correlations.of(rows) ** 2, starts(counts)[1:-1])
            for k, part in zip(some.tolist(), parts, strict=True):
                shared = np.bincount(basis.owner, part.sum(axis=0), len(basis.size))[group]
                closeness = shared / (np.maximum(left + model[k] * shared, shared) + DEPENDENT)
                related = np.flatnonzero((closeness > _UNRELATED) & ~model & (group != INTERCEPT))
                order = related[np.argsort(-closeness[related], kind="stable")]
                self._related[k] = order = order[order != k]
                width = np.cumsum(self._ranks[order]) - self._ranks[order]
                is_close = (closeness[order] > 0.5) & (width < _MOST_NEAR)
                self.near[k] = order[(width < joint_width(refitter)) | is_close]

    def _tied(self, group: int) -> Bools:
        """Mark the leads that are related to a group, or to one of its neighbours."""
        whole, marked = self._whole, np.zeros(len(self._ranks), dtype=bool)
        marked[self.near[group]] = marked[group] = True
        tied = np.array([marked[self._related[k]].any() for k in self._leads.tolist()], dtype=bool)
        if whole.model[group]:
            duals = whole.inverse / np.maximum(np.linalg.norm(whole.inverse, axis=0), 1e-300)
            shared = np.sum((duals[:, whole.owner == group].T @ duals) ** 2, axis=0)
            tied |= np.isin(self._leads, whole.owner[shared > _UNRELATED])
        return tied | (self._leads == group)

    def of_leads(self) -> list[Ints]:
        """Return the leads of each region."""
        if not len(self._leads):
            return []
        self.find_neighbours(self._leads)
        ties = sparse.csr_array(np.array([self._tied(k) for k in self._leads.tolist()]))
        count, labels = connected_components(ties, directed=False)
        return [self._leads[labels == k] for k in range(count)]

    def fit_of(self, groups: Ints) -> LeastSquares:
        """Return that of some groups and the forced ones, with the other leads' effects held."""
        whole, model = self._whole, self.forced & self._whole.model
        model[groups] = True
        if np.array_equal(model, whole.model):
            return whole
        free = model[whole.owner]
        columns = self._refitter.cache.weighted(np.flatnonzero(model & whole.model))
        response = whole.residuals + (whole.effects @ whole.inverse)[free] @ columns
        return LeastSquares(self._refitter, response, model, int(np.sum(~free)))

    def around(self, group: int) -> LeastSquares:
        """Return the `fit_of` one group in `near`, with the leads that are tied to it."""
        return self.fit_of(np.append(self._leads[self._tied(group)], group))
