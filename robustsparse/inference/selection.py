"""Forward selection by partial correlation, for many responses with one pass over X a step."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from scipy.special import chdtri

from ..solver.kernels.records import Bools, Floats, Ints
from ..solver.pool import Pool
from ..solver.problem import Problem

_AT_ONCE = 1 << 22  # searches times units, or times the rows that they hold
_DEPENDENT = 1e-7  # the length of what is left of a direction that the model holds


def beyond(span: Floats, rows: Floats) -> Floats:
    """Return an orthonormal basis of what rows of about unit length hold beyond ``span``."""
    if not len(rows):
        return rows
    _, singular, directions = np.linalg.svd(rows - rows @ span.T @ span, full_matrices=False)
    return np.asarray(directions[singular > _DEPENDENT])


def shares(problem: Problem, directions: Floats) -> Floats:
    """Return, by direction and group, the sum of squared correlations with its basis columns."""
    return problem.basis.strengths(directions * np.sqrt(problem.sample.weights)) ** 2


class Forward:
    """Adds the most significant unit, until none passes a Bonferroni threshold.

    The problem must be standardized. ``response`` has one or more rows, of about unit length and
    multiplied by the roots of the weights.

    Attributes
    ----------
    chosen
        The units that were added.
    crowded
        Whether a significant unit was left out because the model would exceed ``room`` columns.
    """

    def __init__(
        self, pool: Pool, response: Floats, forced: Ints, candidates: Bools, room: float
    ) -> None:
        self._pool, self._room = pool, room
        self._candidates = np.flatnonzero(candidates & (pool.problem.spread > 0))
        self._groups = pool.problem.layout.group[self._candidates]
        self._ranks = np.diff(pool.problem.first)[self._candidates]
        self._left = np.ones(len(self._candidates))
        self._span, self._response = response[:0], response
        self.chosen: list[int] = []
        self.crowded = False
        self._take(forced)

    def _take(self, units: Ints) -> None:
        new = beyond(self._span, self._pool.weighted(units))
        self._span = np.vstack([self._span, new])
        self._response = beyond(self._span, self._response)
        self.pending = np.vstack([self._response, new])

    def advance(self, found: Floats, false_alarms: float) -> bool:
        """Take the `shares` of ``pending``; return whether a unit was added."""
        count, weights = len(self._response), self._pool.problem.sample.weights
        self._left -= found[count:].sum(axis=0)[self._groups] / self._ranks
        if not count or not len(self._candidates):
            return False
        spare = max(1.0 / np.sum(weights**2) - len(self._span), 1.0)
        left = np.where(self._left > 1e-9, self._left, np.inf)
        ranks, which = np.unique(self._ranks, return_inverse=True)
        critical = chdtri(count * ranks, false_alarms / max(len(left), 10))[which]
        evidence = spare * found[:count].sum(axis=0)[self._groups] / left / critical
        best = int(np.argmax(evidence))
        if evidence[best] <= 1.0:
            return False
        self.crowded = bool(len(self._span) + self._ranks[best] > self._room)
        if not self.crowded:
            self.chosen.append(int(self._candidates[best]))
            self._take(self._candidates[best : best + 1])
        return not self.crowded


def finish(problem: Problem, searches: Iterable[Forward], false_alarms: float) -> Iterator[Forward]:
    """Yield each search once it has ended; about ``false_alarms`` units pass in each by chance."""
    size = max(_AT_ONCE // max(4 * len(problem.spread), 30 * len(problem.sample)), 1)
    searches = iter(searches)
    while batch := list(islice(searches, size)):
        active = batch
        while active:
            found = shares(problem, np.vstack([search.pending for search in active]))
            parts = np.split(found, np.cumsum([len(search.pending) for search in active])[:-1])
            pairs = zip(active, parts, strict=True)
            active = [search for search, part in pairs if search.advance(part, false_alarms)]
        yield from batch
