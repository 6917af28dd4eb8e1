"""The set behind a lead, without assuming that few terms matter.

Order the other terms by their likeness to the lead, and leave out the nearest k. If none of those
matters, the model of all the rest is right, whatever their effects. A test of the lead in that
model is therefore a valid test of the claim that neither it nor they matter. These hypotheses are
nested, so they can be tested from the largest down at one level, until one stands.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import spans, starts
from ..core.influence import InfluenceExpansion
from ..core.refit import Refit, Refitter
from .regions import DEPENDENT

Tester = Callable[[list[InfluenceExpansion]], Floats]  # a p-value for each
_COLLINEAR = 1e-5  # the share of a column's variance that must be its own, for a test of it


class Rivals(NamedTuple):
    """A lead's rivals, the nearest first, and the p-value of the set that stops short of each."""

    groups: Ints
    pvalues: Floats


class FullModel:
    """The columns of every group of one block, in which any smaller model is cheap to fit."""

    def __init__(self, refitter: Refitter) -> None:
        self._refitter, self._first = refitter, refitter.problem.first
        self._groups = np.flatnonzero(refitter.task.layout.block == 0)
        self._columns = refitter.cache.weighted(self._groups)
        self._gram = self._columns @ self._columns.T + DEPENDENT * np.eye(len(self._columns))

    def tolerances(self) -> Floats:
        """Return the share of each group's variance that no other explains: one over its VIF."""
        inverse = np.tril(lapack.dpotri(np.linalg.cholesky(self._gram), lower=True)[0])
        ranks = np.diff(self._first)
        found = np.zeros(len(ranks))
        for rank in np.unique(ranks[self._groups][ranks[self._groups] > 0]):
            alike = self._groups[ranks[self._groups] == rank]
            own = spans(self._first, alike).reshape(len(alike), rank)
            inflation = np.linalg.eigvalsh(inverse[own[:, :, None], own[:, None]])
            found[alike] = np.mean(1.0 / inflation, axis=1)
        return np.where(found > _COLLINEAR, np.minimum(found, 1.0), 0.0)

    def rivals(self, lead: Ints, fit: Refit, top: InfluenceExpansion, test: Tester) -> Rivals:
        """Test the groups ``lead`` beside ever more terms, by one step from the fit of the leads.

        ``top`` is their expansion in that fit, whose residuals serve for every step.
        """
        problem = self._refitter.problem
        root = np.sqrt(problem.sample.weights)
        kept = np.setdiff1d(self._groups[fit.model[self._groups]], lead)
        rivals, likeness = self._by_likeness(lead, kept, fit.model)
        if not len(rivals):
            return Rivals(rivals, likeness)

        # Sets grow by a quarter at a time, and terms that are equally near enter together.
        ends = np.append(0, 1 + np.flatnonzero(np.diff(likeness, append=-1.0) < -DEPENDENT))
        steps = np.append(0, 1.25 ** np.arange(np.log(len(rivals) + 1) / np.log(1.25)))
        counts = np.unique(ends[np.searchsorted(ends, steps[steps < len(rivals)].astype(int))])
        counts = counts[counts < len(rivals)]

        order, own = spans(self._first, np.append(kept, rivals[::-1])), spans(self._first, lead)
        factor = np.linalg.cholesky(self._gram[np.ix_(order, order)])
        along = solve_triangular(factor, self._gram[np.ix_(order, own)], lower=True)
        widths = len(order) - starts(np.diff(self._first)[rivals])[counts]
        inside = np.arange(len(order))[:, None, None] < widths[:, None]
        slopes = np.zeros((len(counts) * len(own), len(self._columns)))
        along = (along[:, None] * inside).reshape(len(order), len(slopes))
        slopes[:, order] = solve_triangular(factor, along, lower=True, trans="T").T
        unique = self._columns[own] - (slopes @ self._columns).reshape(-1, len(own), len(root))

        curvature = fit.equations.curvature[-1]
        usual, columns = (
            curvature @ root**2,
            self._columns[fit.model[problem.owner[: len(self._columns)]]],
        )
        working = usual * (problem.response - fit.residuals[0]) + fit.scores[-1]
        # Where the curvature varies, an error in the leads' fit does not cancel; this adds it.
        inverse = np.linalg.pinv(columns * curvature @ columns.T, hermitian=True)
        influence = unique + unique @ (columns * (usual - curvature)).T @ inverse @ columns
        last = top._replace(psi=top.psi[-1:], adjusted=top.adjusted[-1:], tail=top.tail[-1:])
        expansions = []
        for rows, weights in zip(unique, influence, strict=True):
            values, axes = np.linalg.eigh(rows @ rows.T)
            turn = axes[:, values > _COLLINEAR].T
            estimate, weights = turn @ rows @ (root * working), turn @ weights * root
            expansions.append(last._replace(estimate=estimate, weights=weights[None]))
        pvalues = np.maximum.accumulate(np.nan_to_num(test(expansions), nan=1.0)[::-1])[::-1]
        return Rivals(rivals, np.repeat(pvalues, np.diff(counts, append=len(rivals))))

    def _by_likeness(self, lead: Ints, kept: Ints, model: Bools) -> tuple[Ints, Floats]:
        """Return the other groups, by how much of the lead each explains beside those ``kept``."""
        others = self._groups[~model[self._groups] & (np.diff(self._first)[self._groups] > 0)]
        gram, first = self._gram, self._first
        given, own, rest = (spans(first, x) for x in (kept, lead, others))
        known = np.linalg.solve(np.linalg.cholesky(gram[np.ix_(given, given)]), gram[given])
        shared = gram[np.ix_(rest, own)] - known[:, rest].T @ known[:, own]
        left = np.maximum(gram[rest, rest] - np.sum(known[:, rest] ** 2, axis=0), 0.0)
        owner, ranks = np.searchsorted(others, self._refitter.problem.owner[rest]), np.diff(first)
        explained = np.bincount(owner, np.sum(shared**2, axis=1), len(others)) * ranks[others]
        likeness = explained / (np.bincount(owner, left, len(others)) + _COLLINEAR)
        order = np.argsort(-np.round(likeness, 9), kind="stable")
        return others[order], likeness[order]
