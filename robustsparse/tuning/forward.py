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

_AT_ONCE = 1 << 22  # elements held at once: searches times groups, or times the rows of their spans
_SHORTLIST = 512  # candidates among which the lazy greedy search goes on without reading X
_BEFORE_SHORTLIST = 8  # groups that are added one pass at a time, before a shortlist is made
_DIRECTIONS_AT_ONCE = 64  # directions whose correlations are held at once
_DEPENDENT = 1e-7  # a unit vector with a shorter residual on the model lies in its span


class ForwardRule(NamedTuple):
    """The stopping rule of a forward selection.

    Attributes
    ----------
    false_alarms, fewest
        Each of G candidates is tested at the Bonferroni level ``false_alarms / max(G, fewest)``. So
        ``false_alarms`` bounds the expected number of groups that pass by chance.
    max_columns, most_steps
        The most columns that the model may hold, and the most groups that may be added.
    partial
        Whether a group is judged by its partial correlation, and not its plain correlation with the
        residuals. The latter understates a group that the model nearly spans, which keeps a pilot
        small.
    """

    false_alarms: float
    max_columns: float
    fewest: int = 10
    partial: bool = True
    most_steps: float = np.inf


def residual_basis(span: Floats, rows: Floats) -> Floats:
    """Return an orthonormal basis, as rows, of the residuals of ``rows`` on ``span``.

    ``span`` has orthonormal rows. ``rows`` must have about unit length, since rank is judged by an
    absolute tolerance.
    """
    if not len(rows):
        return rows
    rows = rows - rows @ span.T @ span
    if len(rows) == 1:
        size = np.linalg.norm(rows)
        return rows / size if size > _DEPENDENT else rows[:0]
    if len(rows) < rows.shape[1]:  # the Gram matrix is faster, where it is accurate enough
        values, axes = np.linalg.eigh(rows @ rows.T)
        rows = axes.T @ rows
        is_clear = values > 1e-5
        if np.sum(rows[~is_clear] ** 2) <= _DEPENDENT**2:
            return np.asarray(rows[is_clear] / np.sqrt(values[is_clear, None]))
    _, singular, directions = svd(rows)
    return np.asarray(directions[singular > _DEPENDENT])


def orthonormal(rows: Floats) -> Floats:
    """Return an orthonormal basis, as rows, of the span of ``rows`` of about unit length."""
    return residual_basis(rows[:0], rows)


def squared_correlations(basis: Basis, directions: Floats) -> Floats:
    """Return each direction's squared correlations with each group's columns, summed by group.

    ``directions`` are rows, multiplied by the roots of the weights. The result has the shape
    (directions, groups).
    """
    return basis.gradient_norms(directions * np.sqrt(basis.sample.weights)) ** 2


def summed_squared_correlations(basis: Basis, sets: Sequence[Floats]) -> Iterator[Floats]:
    """Yield for each set of directions the sum of its `squared_correlations`, by group.

    The sets share their passes over X, and only a chunk of directions is held at a time.
    """
    rows = np.vstack(sets)
    step = max(2 * _AT_ONCE // max(basis.first[-1], 1), 1)
    by_direction = (
        squares
        for start in range(0, len(rows), step)
        for squares in squared_correlations(basis, rows[start : start + step])
    )
    return (
        sum(islice(by_direction, len(directions)), np.zeros(len(basis.size))) for directions in sets
    )


def total_squared_correlations(basis: Basis, directions: Floats) -> Floats:
    """Return each group's `squared_correlations`, summed over the ``directions``."""
    return next(summed_squared_correlations(basis, [directions]))


class Correlations:
    """A cache of the correlations of a basis's columns with directions that recur.

    The correlations are stored for an orthonormal basis of all the directions so far. So only a
    direction outside their span costs a pass over X.
    """

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._root = np.sqrt(basis.sample.weights)
        self._span = np.zeros((0, len(basis.sample)))
        self._products = np.zeros((0, basis.first[-1]))  # by row of the span, with room for more

    def learn(self, directions: Floats) -> None:
        """Extend the cache to span ``directions``, which are rows of about unit length."""
        new = residual_basis(self._span, directions)
        if not len(new):
            return
        new = residual_basis(self._span, new)  # reorthogonalize, since little may have been left
        used = len(self._span)
        needed = used + len(new)
        if needed > len(self._products):  # unused room costs nothing
            old = self._products
            self._products = np.empty((2 * needed + _DIRECTIONS_AT_ONCE, old.shape[1]))
            self._products[:used] = old[:used]
        self._products[used:needed] = self._basis.products(new * self._root)
        self._span = np.vstack([self._span, new])

    def of(self, directions: Floats) -> Floats:
        """Return the correlations, as (directions, columns). Call `learn` on them first."""
        return np.asarray(directions @ self._span.T @ self._products[: len(self._span)])

    def squared(self, directions: Floats) -> Floats:
        """Return each group's squared correlations, summed over its columns and the directions."""
        basis = self._basis
        total = np.zeros(basis.first[-1])
        cuts = range(_DIRECTIONS_AT_ONCE, len(directions), _DIRECTIONS_AT_ONCE)
        for chunk in np.split(directions, cuts):
            correlations = self.of(chunk)
            total += np.einsum("kj,kj->j", correlations, correlations)
            del correlations  # only one chunk is held at a time
        return np.bincount(basis.owner, total, len(basis.size)).astype(float)


class ForwardSelection:
    """A forward selection, which adds the best group until none passes a Bonferroni threshold.

    A group's statistic is (n - k)R², for its partial correlation R, over the critical value of
    chi-squared. The basis must be standardized. ``response`` has one or more rows, of about unit
    length and multiplied by the roots of the weights. ``forced`` may hold INTERCEPT. A ridged group
    is too wide to be added.

    Attributes
    ----------
    chosen
        The groups that were added, in order.
    span
        An orthonormal basis of the whole model, as rows.
    crowded
        Whether a significant group was left out because the model would exceed ``max_columns``.
    pending
        The two sets of directions whose correlations the next `advance` needs: the response's
        residuals, and the directions that were last added to the model.
    """

    def __init__(
        self, basis: Basis, response: Floats, forced: Ints, candidates: Ints, rule: ForwardRule
    ) -> None:
        self.basis = basis
        self._rule = rule
        ranks = np.diff(basis.first)[candidates] * (basis.ridge[candidates] == 0)
        self._candidates = candidates[ranks > 0]
        self._ranks = ranks[ranks > 0]
        self._tolerance = np.ones(len(self._candidates))  # 1 - R² of each candidate on the model
        self._response = response
        self.span = response[:0]
        self.chosen: list[int] = []
        self.crowded = False
        self._add_to_model(forced)

    def _add_to_model(self, groups: Ints) -> None:
        """Add some groups to ``span``, and take the response's residuals on it."""
        new = residual_basis(self.span, self.basis.weighted_columns_of(groups))
        self.span = np.vstack([self.span, new])
        self._response = residual_basis(self.span, self._response)
        added = new if self._rule.partial else new[:0]
        self.pending = (self._response, added)

    def advance(self, explained: Floats, collinear: Floats) -> bool:
        """Take one step, and return whether a group was added.

        ``explained`` and ``collinear`` are the `summed_squared_correlations` of ``pending``'s sets.
        """
        rule = self._rule
        response_count = len(self._response)
        self._tolerance -= collinear[self._candidates] / self._ranks
        if not response_count or not len(self._candidates) or len(self.chosen) == rule.most_steps:
            return False
        residual_df = max(effective_sample_size(self.basis.sample.weights) - len(self.span), 1.0)
        tolerance = np.where(self._tolerance > 1e-9, self._tolerance, np.inf)
        ranks, rank_index = np.unique(self._ranks, return_inverse=True)
        level = rule.false_alarms / max(len(tolerance), rule.fewest)
        critical = chdtri(response_count * ranks, level)[rank_index]
        evidence = residual_df * explained[self._candidates] / tolerance / critical
        best = int(np.argmax(evidence >= evidence.max() * (1.0 - 1e-9)))  # of ties, the first
        if evidence[best] <= 1.0:
            return False
        self.crowded = bool(len(self.span) + self._ranks[best] > rule.max_columns)
        if not self.crowded:
            self.chosen.append(int(self._candidates[best]))
            self._add_to_model(self._candidates[best : best + 1])
            needs_shortlist = (
                len(self.chosen) > _BEFORE_SHORTLIST and len(tolerance) > 4 * _SHORTLIST
            )
            if needs_shortlist and response_count == ranks[-1] == 1:
                self._from_shortlist(evidence, critical[0])
        return not self.crowded

    def finish(self, correlations: Correlations) -> None:
        """Run the selection to its end, reading X through a cache of ``correlations``."""
        going = True
        while going:
            correlations.learn(np.vstack(self.pending))
            residuals, added = self.pending
            going = self.advance(correlations.squared(residuals), correlations.squared(added))

    def _from_shortlist(self, evidence: Floats, critical: float) -> None:
        """Go on adding from the best single columns, while one beats the ``evidence`` of the rest.

        This is Minoux's (1978) lazy greedy search. It spares a pass over X for each of many loci.
        """
        if not self._rule.partial or not len(self._response):
            return
        *shortlist, best_omitted = np.argsort(-evidence, kind="stable")[: _SHORTLIST + 1]
        groups = self._candidates[shortlist]
        count_before = len(self.chosen)
        last_added = self.pending[1]
        columns = self.basis.weighted_columns_of(groups)
        in_model = columns @ self.span.T
        # The columns' products with the response and with each other, both given the model.
        products = columns @ self._response[0]
        gram = columns @ columns.T - in_model @ in_model.T
        width = len(self.span)
        n = effective_sample_size(self.basis.sample.weights)
        unexplained = 1.0
        while unexplained > _DEPENDENT and len(self.chosen) < self._rule.most_steps:
            gains = products**2 / np.where(gram.diagonal() > 1e-9, gram.diagonal(), np.inf)
            k = int(np.argmax(gains >= gains.max() * (1.0 - 1e-9)))
            best_evidence = max(n - width, 1.0) * gains[k] / critical
            if (
                width + 1 > self._rule.max_columns
                or best_evidence <= unexplained
                or best_evidence < evidence[best_omitted]
            ):
                break
            self.chosen.append(int(groups[k]))
            width += 1
            # Sweep the chosen column out of the others and out of the response.
            slopes = gram[k] / gram[k, k]
            products = products - slopes * products[k]
            unexplained = unexplained - gains[k]
            gram -= np.outer(slopes, gram[k])
        if len(self.chosen) > count_before:
            self._add_to_model(np.array(self.chosen[count_before:]))
            self.pending = self._response, np.vstack([last_added, self.pending[1]])


def finish_selections(
    basis: Basis, searches: Iterable[ForwardSelection]
) -> Iterator[ForwardSelection]:
    """Run forward selections in batches that share each pass over X; yield them in order."""
    batch_size = max(_AT_ONCE // max(4 * len(basis.size), 30 * len(basis.sample)), 1)
    searches = iter(searches)
    while batch := list(islice(searches, batch_size)):
        active = batch
        while active:
            sums = summed_squared_correlations(
                basis, [rows for search in active for rows in search.pending]
            )
            active = [search for search in active if search.advance(next(sums), next(sums))]
        yield from batch
