"""Forward selection of groups by least squares, for many responses with one pass over X a step."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..solver.basis import Basis
from ..solver.kernels.records import Floats, Ints
from ..solver.spread import effective_sample_size
from ..solver.svd import svd

_AT_ONCE = 1 << 22  # searches times groups, or times the rows that they hold
_SHORTLIST, _SINGLY = 512, 8  # candidates; groups that are added before there is a shortlist
_HELD = 64  # directions whose correlations are held at once
_DEPENDENT = 1e-7  # the length of what is left of a direction that the model holds


class Rule(NamedTuple):
    """When a search ends.

    Attributes
    ----------
    false_alarms, fewest
        So many groups pass by chance, if there are at least ``fewest`` candidates.
    max_columns, most_steps
        The most columns that the model may hold, and the most groups that may be added.
    partial
        Whether a group is judged by its partial correlation. Else one that the model nearly holds
        already seems weak, which keeps a pilot small.
    """

    false_alarms: float
    max_columns: float
    fewest: int = 10
    partial: bool = True
    most_steps: float = np.inf


def residual_basis(span: Floats, rows: Floats) -> Floats:
    """Return an orthonormal basis of what rows of about unit length hold beyond ``span``."""
    if not len(rows):
        return rows
    rows = rows - rows @ span.T @ span
    if len(rows) == 1:
        size = np.linalg.norm(rows)
        return rows / size if size > _DEPENDENT else rows[:0]
    if len(rows) < rows.shape[1]:  # the Gram matrix is faster, where it is accurate enough
        values, axes = np.linalg.eigh(rows @ rows.T)
        rows, clear = axes.T @ rows, values > 1e-5
        if np.sum(rows[~clear] ** 2) <= _DEPENDENT**2:
            return np.asarray(rows[clear] / np.sqrt(values[clear, None]))
    _, singular, directions = svd(rows)
    return np.asarray(directions[singular > _DEPENDENT])


def orthonormal(rows: Floats) -> Floats:
    """Return an orthonormal basis of rows of about unit length."""
    return residual_basis(rows[:0], rows)


def squared_correlations(basis: Basis, directions: Floats) -> Floats:
    """Return, by direction and group, the sum of squared correlations with its basis columns."""
    return basis.gradient_norms(directions * np.sqrt(basis.sample.weights)) ** 2


def summed_squared_correlations(basis: Basis, sets: Sequence[Floats]) -> Iterator[Floats]:
    """Yield each set of directions' `squared_correlations`, summed; few are held at a time."""
    rows, step = np.vstack(sets), max(2 * _AT_ONCE // max(basis.first[-1], 1), 1)
    each = (
        x
        for k in range(0, len(rows), step)
        for x in squared_correlations(basis, rows[k : k + step])
    )
    return (sum(islice(each, len(x)), np.zeros(len(basis.size))) for x in sets)


def total_squared_correlations(basis: Basis, directions: Floats) -> Floats:
    """Return that of one set."""
    return next(summed_squared_correlations(basis, [directions]))


class Correlations:
    """The correlations of a basis's columns with directions that recur, as a model's own do.

    They are kept for an orthonormal basis of all that was asked. Only a new direction reads X.
    """

    def __init__(self, basis: Basis) -> None:
        self._basis, self._span = basis, np.zeros((0, len(basis.sample)))
        self._known, self._root = np.zeros((0, basis.first[-1])), np.sqrt(basis.sample.weights)

    def learn(self, directions: Floats) -> None:
        """Read X for what these rows, of about unit length, hold beyond the earlier ones."""
        if len(new := residual_basis(self._span, directions)):
            new = residual_basis(self._span, new)  # again, since little may have been left
            used, needed = len(self._span), len(self._span) + len(new)
            if needed > len(self._known):  # unused room costs nothing
                old, self._known = self._known, np.empty((2 * needed + _HELD, self._known.shape[1]))
                self._known[:used] = old[:used]
            self._known[used:needed] = self._basis.products(new * self._root)
            self._span = np.vstack([self._span, new])

    def of(self, directions: Floats) -> Floats:
        """Return them by direction and column, once those are learnt."""
        return np.asarray(directions @ self._span.T @ self._known[: len(self._span)])

    def squared(self, directions: Floats) -> Floats:
        """Return, by group, the sum of their squares over its columns and the directions."""
        basis, total = self._basis, np.zeros(self._basis.first[-1])
        for some in np.split(directions, range(_HELD, len(directions), _HELD)):
            total += np.einsum("kj,kj->j", *[self.of(some)] * 2)
        return np.bincount(basis.owner, total, len(basis.size)).astype(float)


class Forward:
    """Adds the most significant group, until none passes a Bonferroni threshold.

    The basis must be standardized. ``response`` has one or more rows, of about unit length and
    multiplied by the roots of the weights. ``forced`` may hold INTERCEPT.

    Attributes
    ----------
    chosen, span
        The groups that were added, and an orthonormal basis of the whole model.
    crowded
        Whether a significant group was left out for lack of room.
    """

    def __init__(
        self, basis: Basis, response: Floats, forced: Ints, candidates: Ints, rule: Rule
    ) -> None:
        self.basis, self._rule, ranks = basis, rule, np.diff(basis.first)[candidates]
        self._candidates, self._ranks = candidates[ranks > 0], ranks[ranks > 0]
        self._left = np.ones(len(self._candidates))
        self.span, self._response = response[:0], response
        self.chosen: list[int] = []
        self.crowded = False
        self._take(forced)

    def _take(self, groups: Ints) -> None:
        new = residual_basis(self.span, self.basis.weighted(groups))
        self.span = np.vstack([self.span, new])
        self._response = residual_basis(self.span, self._response)
        self.pending = self._response, new if self._rule.partial else new[:0]

    def advance(self, explained: Floats, taken: Floats) -> bool:
        """Take ``pending``'s `summed_squared_correlations`; return whether a group was added."""
        count, rule = len(self._response), self._rule
        self._left -= taken[self._candidates] / self._ranks
        if not count or not len(self._candidates) or len(self.chosen) == rule.most_steps:
            return False
        spare = max(effective_sample_size(self.basis.sample.weights) - len(self.span), 1.0)
        left = np.where(self._left > 1e-9, self._left, np.inf)
        ranks, which = np.unique(self._ranks, return_inverse=True)
        critical = chdtri(count * ranks, rule.false_alarms / max(len(left), rule.fewest))[which]
        evidence = spare * explained[self._candidates] / left / critical
        best = int(np.argmax(evidence >= evidence.max() * (1.0 - 1e-9)))  # of ties, the first
        if evidence[best] <= 1.0:
            return False
        self.crowded = bool(len(self.span) + self._ranks[best] > rule.max_columns)
        if not self.crowded:
            self.chosen.append(int(self._candidates[best]))
            self._take(self._candidates[best : best + 1])
            are_many = len(self.chosen) > _SINGLY and len(left) > 4 * _SHORTLIST
            if are_many and count == ranks[-1] == 1:
                self._from_shortlist(evidence, critical[0])
        return not self.crowded

    def finish(self, known: Correlations) -> None:
        """Go to the end, on its own."""
        going = True
        while going:
            known.learn(np.vstack(self.pending))
            going = self.advance(*map(known.squared, self.pending))

    def _from_shortlist(self, evidence: Floats, critical: float) -> None:
        """Go on among the best single columns, while one beats the last evidence of all the rest.

        That is Minoux's (1978) lazy greedy search. It spares a pass over X for each of many loci.
        """
        if not self._rule.partial or not len(self._response):
            return
        *best, first_out = np.argsort(-evidence, kind="stable")[: _SHORTLIST + 1]
        groups, first, last = self._candidates[best], len(self.chosen), self.pending[1]
        columns = self.basis.weighted(groups)
        known, products = columns @ self.span.T, columns @ self._response[0]
        gram, width = columns @ columns.T - known @ known.T, len(self.span)
        rows, unexplained = effective_sample_size(self.basis.sample.weights), 1.0
        while unexplained > _DEPENDENT and len(self.chosen) < self._rule.most_steps:
            gains = products**2 / np.where(gram.diagonal() > 1e-9, gram.diagonal(), np.inf)
            k = int(np.argmax(gains >= gains.max() * (1.0 - 1e-9)))
            own = max(rows - width, 1.0) * gains[k] / critical
            if (
                width + 1 > self._rule.max_columns
                or own <= unexplained
                or own < evidence[first_out]
            ):
                break
            self.chosen.append(int(groups[k]))
            slopes, width = gram[k] / gram[k, k], width + 1
            products, unexplained = products - slopes * products[k], unexplained - gains[k]
            gram -= np.outer(slopes, gram[k])
        if len(self.chosen) > first:
            self._take(np.array(self.chosen[first:]))
            self.pending = self._response, np.vstack([last, self.pending[1]])


def finish(basis: Basis, searches: Iterable[Forward]) -> Iterator[Forward]:
    """Yield each search once it has ended."""
    size = max(_AT_ONCE // max(4 * len(basis.size), 30 * len(basis.sample)), 1)
    searches = iter(searches)
    while batch := list(islice(searches, size)):
        active = batch
        while active:
            found = summed_squared_correlations(
                basis, [rows for search in active for rows in search.pending]
            )
            active = [search for search in active if search.advance(next(found), next(found))]
        yield from batch
