"""Comparing a lead with the terms that could take its place, singly or together.

Its *rivals* are the terms that would explain it away: were one of them the true term, the lead
would add only noise to it. A lead may also stand in for several true terms at once. So the likely
models that do without it are sought too. One that is better takes its place, and the rest give it
further rivals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import starts
from ...solver.spread import effective_sample_size
from ..core.refit import FALSE_ALARMS
from ..core.wald import ALPHA
from .regions import DEPENDENT, LeastSquares, joint_width
from .subsets import NONE, best_subsets, cover

_EXPLAINED = 5e-4  # a lead whose p-value beside a term is above this could be its stand-in
_FREED = 3  # other leads that may give way together with one
_RELATED = 0.3  # the least correlation of a column that ties two leads, or could stand in for one
_PRICE = (
    0.7  # what a further term costs in a model's odds, over the evidence that it needs to enter
)


class SwapProposal(NamedTuple):
    """The groups that should leave the model and those that should enter; the lead's rivals."""

    leaving: Ints
    entering: Ints
    rivals: Ints


class _Near(NamedTuple):
    """Some groups: their columns beyond the model, and their coordinates within it."""

    groups: Ints
    columns: Floats
    coordinates: Floats


def log_tail(df: Ints | int, statistic: Floats | float) -> Floats:
    """Return the logarithm of a chi-squared p-value, also where that is too small to hold."""
    with np.errstate(divide="ignore", invalid="ignore"):
        far = (0.5 * df - 1.0) * np.log(statistic / np.maximum(df, 1)) - 0.5 * statistic
        exact = np.log(chdtrc(np.maximum(df, 1), statistic))
    return np.where(exact > -600.0, exact, np.minimum(far, -600.0))


class SwapSearch:
    """Exchanges the terms of one region.

    ``searched`` keeps the rivals from each joint search that changed nothing, for later sweeps.
    Without it, terms are only exchanged one for one.
    """

    def __init__(
        self, fit: LeastSquares, forced: Bools, searched: dict[bytes, Ints] | None
    ) -> None:
        self.fit, self._forced, self._searched = fit, forced, searched
        self._refitter, self._ranks = fit.refitter, np.diff(fit.refitter.problem.first)
        self._entry = FALSE_ALARMS / max(int(np.sum(~forced)), 10)
        self._joint = joint_width(fit.refitter)

    def exchange(self, leaving: Ints, entering: Ints) -> None:
        """Drop some groups, and take others."""
        fit, model = self.fit, self.fit.model.copy()
        model[leaving] = False
        model[entering] = True
        self.fit = LeastSquares(fit.refitter, fit.response, model, fit.held)

    def _variance(self, unique: Floats) -> tuple[float, float]:
        """Return the noise in a direction: pooled, and at least the sandwich's for these."""
        weights = self._refitter.problem.sample.weights
        rows = effective_sample_size(weights)
        spare = max(rows - len(self.fit.span) - self.fit.held, 1.0)
        totals = self._refitter.sampling.totals(unique * self.fit.residuals)
        pooled = max(float(self.fit.residuals @ self.fit.residuals) / spare, 1e-300)
        return pooled, max(pooled, float(np.sum(totals**2)) / len(unique) * rows / spare)

    def propose(self, lead: int, groups: Ints) -> SwapProposal:
        """Compare a lead with some groups, each in its place and beside it, and then jointly."""
        own, groups, alone = (
            self.fit.unique(lead),
            groups[~self.fit.model[groups]],
            np.array([lead]),
        )
        if not len(own):
            return SwapProposal(alone, groups[:0], groups[:0])
        unique = own @ self.fit.span
        effect, (pooled, variance) = unique @ self.fit.response, self._variance(unique)
        gain = float(effect @ effect)
        columns = self._refitter.problem.basis.weighted(self._refitter.task.layout.group[groups])
        coordinates = columns @ self.fit.span.T
        columns -= coordinates @ self.fit.span
        gains, df = self._singly(_Near(groups, columns, coordinates @ own.T), effect)
        bound = min(chdtri(len(unique), _EXPLAINED) * variance, 0.75 * gain)
        is_rival = gain + gains[1] - gains[0] < bound
        evidence = log_tail(np.append(len(unique), df[0]), np.append(gain, gains[0]) / pooled)
        best = int(np.argmax(evidence <= evidence.min() * (1.0 - 1e-7)))
        leaving, entering, rivals = groups[:0], groups[:0], groups[is_rival]
        if self._ranks[lead] == 1 and not self._forced[lead] and self._searched is not None:
            places = np.flatnonzero(~is_rival & (self._ranks[groups] == 1))[: self._joint]
            rows = starts(self._ranks[groups])[places]
            near = _Near(groups[places], columns[rows], coordinates[rows])
            leaving, entering, more = self._jointly(lead, near, pooled, variance, bound)
            rivals = np.append(rivals, more)
        if best and not len(leaving):
            return SwapProposal(alone, groups[[best - 1]], rivals)
        if evidence[0] > np.log(self._entry) and not len(leaving):
            return SwapProposal(alone, entering, rivals)
        return SwapProposal(leaving, entering, rivals)

    def _singly(self, near: _Near, effect: Floats) -> tuple[Floats, Ints]:
        """Return what each group explains in the lead's place and beside it, with the ranks.

        The coordinates are those along the lead's own directions, in which it has ``effect``.
        """
        ranks, beside = self._ranks[near.groups], near.columns @ self.fit.residuals
        instead = beside + near.coordinates @ effect
        gains, df = np.zeros((2, len(ranks))), np.zeros((2, len(ranks)), np.int64)
        for rank in np.unique(ranks):
            alike, rows = ranks == rank, np.repeat(ranks == rank, ranks)
            apart, shared = (x[rows].reshape(alike.sum(), rank, -1) for x in near[1:])
            gram = apart @ apart.transpose(0, 2, 1)
            gains[0, alike], df[0, alike] = _explained(
                gram + shared @ shared.transpose(0, 2, 1), instead[rows]
            )
            gains[1, alike], df[1, alike] = _explained(gram, beside[rows])
        return gains, df

    def _jointly(
        self, lead: int, near: _Near, pooled: float, variance: float, bound: float
    ) -> SwapProposal:
        """Replace the lead and those most like it by any few single columns."""
        assert self._searched is not None
        free = np.flatnonzero((self._ranks[self.fit.owner] == 1) & ~self._forced[self.fit.owner])
        unique = self.fit.inverse[:, free]
        related = np.abs(near.coordinates @ (unique / np.linalg.norm(unique, axis=0)))
        is_lead = self.fit.owner[free] == lead
        ties = np.minimum(related, related[:, is_lead]).max(axis=0, initial=0.0)
        if ties.max() < _RELATED:
            return SwapProposal(*[free[:0]] * 3)
        free = free[np.lexsort((-ties, ~is_lead))[: min(1 + _FREED, np.sum(ties >= _RELATED))]]
        freed, count = self.fit.owner[free], len(free)
        key = np.append(lead, np.sort(freed)).tobytes()
        if key in self._searched:
            return SwapProposal(
                freed[:0], freed[:0], np.intersect1d(self._searched[key], near.groups)
            )
        own = self.fit.unique(freed)
        effect = own @ self.fit.span @ self.fit.response
        columns = np.block(
            [
                [self.fit.coordinates[free] @ own.T, np.zeros((count, len(self.fit.residuals)))],
                [near.coordinates @ own.T, near.columns],
            ]
        )
        columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), np.sqrt(DEPENDENT))
        found = best_subsets(columns, np.append(effect, self.fit.residuals), count + 2)
        groups, squares = np.append(freed, near.groups), self.fit.residuals @ self.fit.residuals
        left = np.maximum(1.0 - (found.gain - effect @ effect) / squares, 1e-12)
        gains = -squares / pooled * np.log(left)  # twice the log of the likelihood ratio
        price = chdtri(1, self._entry) * (np.sum(found.members != NONE, axis=1) - count)
        odds = np.exp(np.minimum(0.5 * (gains * pooled / variance - _PRICE * price), 100.0))
        new = np.where(found.members < count, NONE, found.members)
        # The models that hold no term of the set may have small odds against the leads, in all.
        chosen = cover(new, odds * (found.further < bound), ALPHA)
        rivals = near.groups[np.any(np.abs(columns[chosen] @ columns[count:].T) > 1 - 1e-6, axis=0)]
        merit = np.append(1e-6, gains - price)
        if not (best := int(np.argmax(merit))):
            self._searched[key] = rivals
            return SwapProposal(freed[:0], freed[:0], rivals)
        members = found.members[best - 1]
        return SwapProposal(freed, groups[members[members != NONE]], rivals)


def _explained(gram: Floats, products: Floats) -> tuple[Floats, Ints]:
    """Return the sum of squares that each of some groups of one width explains, and its rank."""
    values, axes = np.linalg.eigh(gram)
    values[values <= DEPENDENT] = np.inf
    along = (products.reshape(len(gram), 1, -1) @ axes)[:, 0]
    return np.sum(along**2 / values, axis=1), np.sum(values < np.inf, axis=1)
