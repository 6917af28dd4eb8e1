"""Signals among correlated terms: a lead for each, and the terms that could take its place.

Given all its neighbours, no one of several correlated terms is significant, however strong their
signal. So leads are found by forward selection, and each is tested given the other leads. Its
*rivals* are the terms that would explain it away: were one of them the true term, the lead would
add only noise to it. The lead or a rival then matters, though the data cannot say which.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from ..solver.kernels.records import Bools, Floats, Ints
from ..solver.layout import INTERCEPT
from ..tuning.forward import Rule, beyond, summed_shares
from .base import FALSE_ALARMS, Refit, Refitter

_EXPLAINED = 5e-4  # a lead whose p-value beside a term is above this could be its stand-in
_PAIR_GAIN = 3.0  # in chi-squared, by which two terms together must beat the lead to be its rivals
_NEAREST, _MOST_NEAR = 200, 2000  # columns that are examined for each lead
_HINTS = 10
_SWEEPS = 4
_DEPENDENT = 1e-9


class Signals(NamedTuple):
    """The fit of the leads; weaker groups that may be tested beside them; the rivals of both."""

    fit: Refit
    hints: Ints
    rivals: dict[int, Ints]


class _Contest(NamedTuple):
    """A lead's p-value in logarithms, the best term for its place, and its rivals."""

    evidence: float
    winner: int
    rivals: Ints


def signals(refitter: Refitter, forced: Bools) -> Signals:
    """Find the leads among the groups of one block that are not ``forced`` into the model."""
    fit, rivals = (
        refitter.sparse_fit(None if not (forced & (refitter.task.factors > 0)).any() else forced),
        {},
    )
    slopes = refitter.task.layout.group != INTERCEPT
    if not slopes.any():
        return Signals(fit, np.zeros(0, np.int64), {})
    entry = np.log(FALSE_ALARMS / max(int(np.sum(~forced)), 10))
    for sweep in range(_SWEEPS):
        arena = _Arena(refitter, fit, fit.model)
        for lead, near in arena.neighbours(
            np.flatnonzero(fit.model & slopes & ~(forced & (refitter.task.factors > 0)))
        ).items():
            found = arena.contest(lead, near)
            rivals[lead] = found.rivals
            if sweep < _SWEEPS - 1 and not forced[lead]:
                if found.winner != lead:
                    arena.exchange(lead, found.winner)
                elif found.evidence > entry:
                    arena.exchange(lead, None)
        if np.array_equal(arena.model, fit.model):
            break
        fit = refitter.fit(arena.model)
    hints = refitter.missing(fit, 0, Rule(1.0, 2 * refitter.room, most_steps=_HINTS))[0]
    for hint in hints.tolist():
        arena = _Arena(refitter, fit, fit.model | (np.arange(len(forced)) == hint))
        rivals[hint] = arena.contest(hint, arena.neighbours(np.array([hint]))[hint]).rivals
    return Signals(fit, hints, rivals)


def log_tail(df: Ints | int, statistic: Floats | float) -> Floats:
    """Return the logarithm of a chi-squared p-value, also where that is too small to hold."""
    with np.errstate(divide="ignore", invalid="ignore"):
        far = (0.5 * df - 1.0) * np.log(statistic / np.maximum(df, 1)) - 0.5 * statistic
        exact = np.log(chdtrc(np.maximum(df, 1), statistic))
    return np.where(exact > -600.0, exact, np.minimum(far, -600.0))


class _Arena:
    """A model in the geometry of least squares, where terms are cheap to exchange."""

    def __init__(self, refitter: Refitter, fit: Refit, model: Bools) -> None:
        self._refitter, problem = refitter, refitter.problem
        fitted = (problem.response - fit.residuals[0]) * np.sqrt(problem.sample.weights)
        self._response, self._ranks = (
            fitted + refitter.working_residuals(fit),
            np.diff(problem.first),
        )
        self.model = model.copy()
        self._refresh()

    def _refresh(self) -> None:
        groups = np.flatnonzero(self.model)
        columns = self._refitter.cache.weighted(groups)
        self._span, self._owner = (
            beyond(columns[:0], columns),
            np.repeat(groups, self._ranks[groups]),
        )
        self._coordinates = columns @ self._span.T
        self._residuals = self._response - self._span @ self._response @ self._span

    def exchange(self, old: int, new: int | None) -> None:
        """Drop a group, and perhaps take another."""
        self.model[old] = False
        self.model[[] if new is None else [new]] = True
        self._refresh()

    def _unique(self, group: int) -> Floats:
        """Return an orthonormal basis of what a group adds to the rest of the model."""
        others, mine = (
            self._coordinates[self._owner != group],
            self._coordinates[self._owner == group],
        )
        return np.asarray(beyond(beyond(others[:0], others), mine) @ self._span)

    def neighbours(self, leads: Ints) -> dict[int, Ints]:
        """Return for each lead the groups of highest partial correlation with it."""
        if not len(leads):
            return {}
        basis, group = self._refitter.problem.basis, self._refitter.task.layout.group
        unique = [self._unique(lead) for lead in leads]
        parts = summed_shares(basis, [self._span, *unique])
        left = np.maximum(self._ranks - next(parts)[group], 0.0)
        near = {}
        for lead, part in zip(leads.tolist(), parts, strict=True):
            shared = part[group]
            closeness = np.where(
                self.model | (group == INTERCEPT), 0.0, shared / (shared + left + _DEPENDENT)
            )
            order = np.argsort(-closeness, kind="stable")[
                : min(np.count_nonzero(closeness), _MOST_NEAR)
            ]
            width = np.cumsum(self._ranks[order]) - self._ranks[order]
            near[lead] = order[
                (width < _NEAREST) | ((closeness[order] > 0.5) & (width < _MOST_NEAR))
            ]
        return near

    def _variance(self, unique: Floats) -> tuple[float, float]:
        """Return the noise in a direction: pooled, and at least the sandwich's for these."""
        weights = self._refitter.problem.sample.weights
        rows = 1.0 / np.sum(weights**2)
        spare = max(rows - len(self._span), 1.0)
        totals = self._refitter.sampling.totals(unique * self._residuals)
        pooled = max(float(self._residuals @ self._residuals) / spare, 1e-300)
        return pooled, max(pooled, float(np.sum(totals**2)) / len(unique) * rows / spare)

    def contest(self, lead: int, near: Ints) -> _Contest:
        """Compare a lead with some groups, each in its place and beside it."""
        unique, near = self._unique(lead), near[~self.model[near]]
        if not len(unique):
            return _Contest(0.0, lead, near[:0])
        effect, (pooled, variance) = unique @ self._response, self._variance(unique)
        gain = float(effect @ effect)
        columns = self._refitter.problem.basis.weighted(self._refitter.task.layout.group[near])
        along, owner = columns @ unique.T, np.repeat(np.arange(len(near)), self._ranks[near])
        columns -= columns @ self._span.T @ self._span
        beside = columns @ self._residuals
        instead = beside + along @ effect
        gains, df = np.zeros((2, len(near))), np.zeros((2, len(near)), np.int64)
        for rank in np.unique(self._ranks[near]):
            alike = self._ranks[near] == rank
            rows = alike[owner]
            apart, shared = (x[rows].reshape(alike.sum(), rank, -1) for x in (columns, along))
            gram = apart @ apart.transpose(0, 2, 1)
            gains[0, alike], df[0, alike] = _explained(
                gram + shared @ shared.transpose(0, 2, 1), instead[rows]
            )
            gains[1, alike], df[1, alike] = _explained(gram, beside[rows])
        bound = min(chdtri(len(unique), _EXPLAINED), 0.75 * gain / variance)
        is_rival = gain + gains[1] - gains[0] < bound * variance
        free = np.flatnonzero((~is_rival & (self._ranks[near] == 1))[owner])[:_NEAREST]
        whole = np.hstack([columns[free], along[free]])
        is_rival[
            owner[free[_pairs(whole @ whole.T, instead[free], gain + _PAIR_GAIN * variance)]]
        ] = True
        evidence = log_tail(np.append(len(unique), df[0]), np.append(gain, gains[0]) / pooled)
        best = int(np.argmax(evidence <= evidence.min() * (1.0 - 1e-7)))
        return _Contest(float(evidence[0]), int(np.append(lead, near)[best]), near[is_rival])


def _explained(gram: Floats, products: Floats) -> tuple[Floats, Ints]:
    """Return the sum of squares that each of some groups of one width explains, and its rank."""
    values, axes = np.linalg.eigh(gram)
    values[values <= _DEPENDENT] = np.inf
    along = (products.reshape(len(gram), 1, -1) @ axes)[:, 0]
    return np.sum(along**2 / values, axis=1), np.sum(values < np.inf, axis=1)


def _pairs(gram: Floats, products: Floats, needed: float) -> list[int]:
    """Return some columns, among which is one of every pair that explains more than ``needed``.

    A term that lies between two true ones can beat each of them alone.
    """
    size = np.sqrt(np.maximum(np.diag(gram), _DEPENDENT))
    z, r = products / size, gram / np.outer(size, size)
    left = 1.0 - r * r
    strong = (left > 1e-6) & (
        z[:, None] ** 2 + (z - r * z[:, None]) ** 2 / np.maximum(left, 1e-6) > needed
    )
    chosen = []
    while strong.any():
        chosen.append(int(np.argmax(strong.sum(axis=1))))
        strong[chosen[-1]] = strong[:, chosen[-1]] = False
    return chosen
