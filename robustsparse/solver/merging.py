"""Many rows under check losses: solve on those near a kink, and merge the others into one.

A check loss is linear in the rows that stay on one side of its kink, so a single row can stand for
them all (after Portnoy and Koenker, 1997). It also takes the linear part of the other rows' loss,
which leaves them a multiple of ``|r|``, whatever their tau. A solution of that smaller problem is
exact once no merged row has changed sides; until then, those rows add to its duality gap.

If the solution moves far, the band of rows near a kink must be wide. A sample of that band, with
the exact gradient of all rows, then comes close enough for a narrow one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .context import SolverContext
from .kernels.losses import ABOVE, BELOW, CHECK, KIND
from .kernels.records import Bools, Data, Floats, Ints, PenaltyGroups
from .losses import absolute

Records = tuple[Data, PenaltyGroups]


class Report(NamedTuple):
    """How a weighted lasso ended. The duality ``gap`` is relative."""

    loss: float
    objective: float
    gap: float
    gradient_norms: Floats


class Lasso(NamedTuple):
    """A weighted lasso, its ``penalty`` for some coefficients, and the gap to aim at.

    ``solve`` takes any rows, and the psi and coefficients to start from, which it overwrites.
    """

    records: Records
    solve: Callable[[Records, Floats, Floats], Report]
    penalty: Callable[[Floats], float]
    goal: float


_LEAST_ROWS = 2000
_LEAST_BAND, _BAND_A_COLUMN = 100, 6  # rows for each loss
_SPARE = 4.0  # the band, over the rows that changed sides at the last lambda
_SHORTEST = 0.01
_ROUNDS = 20


class Merger:
    """Keeps the width of its band around the kinks from one call to the next."""

    def __init__(self, context: SolverContext) -> None:
        self._context, problem = context, context.problem
        self._components, self._n = problem.loss.components, len(problem.sample)
        self._applies = self._n >= _LEAST_ROWS and np.all(self._components[:, KIND] == CHECK)
        self._band, self._lengths = 0.0, (0, np.zeros(0))

    def _row_lengths(self, columns: Floats) -> Floats:
        """A change in the coefficients moves a row in proportion to these."""
        if self._lengths[0] != len(columns):
            sizes = np.einsum("jn,jn->j", columns, columns)
            scale = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
            self._lengths = len(columns), np.sqrt(np.einsum("jn,jn,j->n", columns, columns, scale))
        return self._lengths[1]

    def _residuals(self, groups: PenaltyGroups, columns: Floats, theta: Floats) -> Floats:
        """By loss and row. Every block but the first holds only an intercept."""
        problem, used = self._context.problem, np.flatnonzero(theta)
        owner = problem.owner[used]
        packed = np.zeros((len(self._components), len(columns)))
        packed[groups.block[owner], groups.row[owner] + used - groups.first[owner]] = theta[used]
        return np.asarray(
            (problem.response - packed[0] @ columns) - np.append(0.0, packed[1:, 0])[:, None]
        )

    def _sketch(self, data: Data, columns: Floats, size: float) -> Data:
        """Return a sample of the rows, in which those of rare levels are sure to be."""
        squares = self._row_lengths(columns) ** 2
        share = np.cumsum(data.weights * squares)
        counts = np.diff(np.floor(share * (size / share[-1]) + 0.5), prepend=0.0)
        rows = np.flatnonzero(counts)
        weights = counts[rows] / squares[rows]
        return data._replace(
            columns=columns.take(rows, axis=1),
            response=data.response[rows],
            weights=weights / weights.sum(),
        )

    def _step(
        self, lasso: Lasso, guess: Floats, values: Floats, start: Floats, errors: Floats
    ) -> float:
        """Return the best of some shares of the way from ``guess`` to ``values``."""
        up, down = self._components[:, [ABOVE, BELOW]].T
        weights, change, above = self._context.problem.sample.weights, errors - start, start > 0
        slope = (up + down) @ ((change * above) @ weights) - down @ (change @ weights)
        loss, row = np.divmod(np.flatnonzero(above != (errors > 0)), self._n)
        ahead, speed = np.abs(start[loss, row]), np.abs(change[loss, row])
        bends = (up + down)[loss] * weights[row]

        def objective(share: float) -> float:
            """Less a constant. The loss is linear but for the rows that have passed their kink."""
            rise = share * slope + bends @ np.maximum(share * speed - ahead, 0.0)
            return float(rise) + lasso.penalty(guess + share * (values - guess))

        share, least, before = 1.0, objective(1.0), objective(0.0)
        while share > _SHORTEST and (found := objective(share / 2)) < least:
            share, least = share / 2, found
        return share if least < before else 0.0

    def solve(
        self, lasso: Lasso, guess: Floats | None, theta: Floats, psi: Floats
    ) -> Report | None:
        """Solve in place, near any ``guess``; None if too few rows can be merged."""
        (data, groups), columns, n = lasso.records, self._context.cache.fetched, self._n
        least = max(_LEAST_BAND + _BAND_A_COLUMN * len(columns), np.sqrt(n))
        if not self._applies or 4 * least > n:
            return None
        if guess is None:
            self._band = n / 4
            sketch, guess = self._sketch(data, columns, 4.0 * least), np.zeros_like(theta)
            lasso.solve((sketch, groups), np.zeros((len(psi), len(sketch.weights))), guess)
        band, sample = min(max(self._band, least), n / 2), 2.0 * least
        start, slopes = self._residuals(groups, columns, guess), self._components[:, [BELOW, ABOVE]]
        lengths, first = np.maximum(self._row_lengths(columns), 1e-100), start > 0
        crossed = np.zeros(start.shape, dtype=bool)
        for _ in range(_ROUNDS):
            near, is_exact = _nearest(np.abs(start) / lengths, band) | crossed, band <= 2.0 * sample
            pairs = np.flatnonzero(near)
            if is_exact and len(pairs) > 0.7 * near.size:
                break
            kept = (pairs, 1.0) if is_exact else self._thinned(pairs, columns, sample / band)
            merged = _Merged(data, columns, start, *kept)
            dual, values = merged.gather(psi), theta.copy()
            report = merged.without_offset(lasso.solve(merged.records(groups), dual, values))
            errors = self._residuals(groups, columns, values)
            beyond = ((errors > 0) != (start > 0)) & ~near
            loss, row = np.divmod(np.flatnonzero(beyond), n)
            missed = float(np.abs(errors[loss, row]) * slopes.sum(axis=1)[loss] @ data.weights[row])
            if is_exact and missed <= lasso.goal * report.objective and merged.scatter(dual, psi):
                theta[:] = values
                self._band = _SPARE * np.count_nonzero((errors > 0) != first) / len(near)
                gap = report.gap + missed / report.objective
                return report._replace(loss=report.loss + missed, gap=gap)
            if is_exact and 0 < len(row) <= 0.25 * len(pairs):
                crossed |= beyond
                continue
            share = self._step(lasso, guess, values, start, errors)
            guess, start = guess + share * (values - guess), start + share * (errors - start)
            if share < 0.5 and len(row):
                band = min(4.0 * band, n)
            elif share < 0.5 or (share < 1.0 and len(row) < 0.1 * len(pairs)):
                band, sample = (
                    (2.0 * band, sample) if is_exact else (max(band / 2.0, least), 1.5 * sample)
                )
            elif share == 1.0 and not is_exact:
                band = max(band / 4.0, least)
        return None

    def _thinned(self, pairs: Ints, columns: Floats, share: float) -> tuple[Ints, Floats]:
        """Return about a share of some pairs, and how many each one stands for."""
        squares = self._row_lengths(columns)[pairs % self._n] ** 2
        chances = np.minimum(share * squares / squares.mean(), 1.0)
        taken = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0.0) > 0
        return pairs[taken], 1.0 / chances[taken]


def _nearest(distance: Floats, count: float) -> Bools:
    """Mark about so many for each loss, beside those on its kink."""
    some = distance[:, :: max(int(count) // 50, 1)]
    some = np.sort(some[some > 0])
    place = min(int(count / distance.shape[1] * len(some)), len(some) - 1)
    return np.asarray(distance <= (some[place] if len(some) else 0.0))


class _Merged:
    """A problem of least absolute deviations: the pairs of loss and row that are kept, and a sum.

    Each loss after the first has a column that marks its rows, for its intercept. An offset
    keeps the sum's residual well above zero.
    """

    def __init__(
        self, data: Data, columns: Floats, errors: Floats, kept: Ints, counts: Floats | float
    ) -> None:
        self._data, self._kept, (up, down) = data, kept, data.losses[:, [ABOVE, BELOW]].T
        above, (loss, row) = errors > 0, np.divmod(kept, errors.shape[1])
        halves = 0.5 * counts * (up + down)[loss]
        self._linear = above * (up + down)[:, None] - down[:, None]
        self._linear.ravel()[kept] -= np.where(above.ravel()[kept], halves, -halves)
        self._linear *= data.weights
        total = self._linear.sum(axis=0)
        self._size = 0.5 * float(np.sum(up + down))
        sums = np.append(columns @ total, self._linear[1:].sum(axis=1)) / self._size
        marks = loss == np.arange(1, len(above))[:, None]
        self._columns = np.column_stack([np.vstack([columns.take(row, axis=1), marks]), sums])
        self._offset = float(data.weights[row] * halves @ np.abs(errors.ravel()[kept]))
        merged = (data.response @ total + self._offset) / self._size
        self._response = np.append(data.response[row], merged)
        self._weights = np.append(data.weights[row] * halves, self._size)

    def records(self, groups: PenaltyGroups) -> Records:
        """Return what the kernels take."""
        loss, first = absolute(), len(self._columns) - len(self._linear)
        rows = np.where(groups.block > 0, first + groups.block, groups.row)
        data = Data(
            np.ascontiguousarray(self._columns), self._response, self._weights, loss.loadings,
            loss.components, loss.cuts, self._data.halt,
        )  # fmt: skip
        return data, groups._replace(row=rows, block=0 * groups.block)

    def without_offset(self, report: Report) -> Report:
        """Return the report of the whole problem."""
        loss, objective = report.loss - self._offset, max(report.objective - self._offset, 1e-300)
        return Report(loss, objective, report.gap * report.objective / objective, report[3])

    def gather(self, psi: Floats) -> Floats:
        """Return the smaller problem's weighted psi; zero for a cold start."""
        kept = psi.ravel()[self._kept]
        return np.append(kept - self._linear.ravel()[self._kept], self._size)[None] * kept.any()

    def scatter(self, dual: Floats, psi: Floats) -> bool:
        """Do the reverse, unless the sum has reached its own kink."""
        share = dual[0, -1] / self._size
        if share < 1.0 - 1e-7:
            return False
        np.multiply(self._linear, share, out=psi)
        psi.ravel()[self._kept] += dual[0, :-1]
        return True
