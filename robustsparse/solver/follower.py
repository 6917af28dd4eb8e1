"""Following a path: solve a batch of lambdas on candidates, then verify it with one product."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .kernels import segment
from .kernels.records import Bools, Data, Floats, Ints, Units
from .layout import INTERCEPT, spans
from .penalties import Penalty
from .pool import Pool
from .problem import Problem

_BATCH = 10  # lambdas that are verified together
_MARGIN = 0.35  # a unit is a candidate if its gradient may come this near its level ...
_SPARE = 8  # ... up to this many for each unit that is already moving
# Designs with fewer elements skip screening. Concave paths jump, which spoils more batches.
_SMALL, _SMALL_IF_CONCAVE = 100_000, 500_000
_NEGLIGIBLE = 1e-9  # a gradient below this fraction of its magnitude is rounding error


class Solution(NamedTuple):
    """The solver's non-zero coefficients at one lambda, with the loss and the certificate."""

    lam: float
    positions: Ints
    values: Floats
    loss: float
    violation: float


class _Point(NamedTuple):
    """A place on the path, with the norm of every unit's gradient there."""

    solution: Solution
    strengths: Floats


class Follower:
    """Solves one problem with given penalty factors at any descending lambdas.

    A factor of 0 leaves a unit unpenalized, and infinity keeps it at zero.

    Attributes
    ----------
    factors, free
        Each unit's level at lambda = 1, and which units are unpenalized.
    is_wide
        Whether some block could interpolate the sample.
    null
        The fit of the unpenalized units alone.
    lambda_max
        The smallest lambda at which that is the solution.
    """

    def __init__(
        self, problem: Problem, factors: Floats, penalty: Penalty, tol: float, max_iter: int
    ) -> None:
        self.problem, self._tol, self._max_iter = problem, tol, max_iter
        self._usable = np.isfinite(factors) & (problem.spread > 0)
        self.factors = np.where(self._usable, factors, 0.0) * problem.root_size
        self.free = self._usable & (self.factors == 0)
        self._yardsticks = penalty.yardsticks(problem, self.factors)
        self._yardsticks[~self._usable] = 1.0
        self._magnitude = np.where(self._usable, problem.spread, 1.0) * problem.response_scale
        self.is_wide = problem.widest_block(self._usable) >= len(problem.sample)
        self._pool = Pool(problem)
        self._restart(penalty)

        nothing = Solution(0.0, np.zeros(0, np.int64), np.zeros(0), 0.0, 0.0)
        origin = _Point(nothing, np.zeros(len(factors)))
        free = np.flatnonzero(self.free)
        (solution,), scores = self._solve(free, np.zeros(1), None, origin, origin)
        strengths = self._strengths(scores)[0]
        moving = (self.factors > 0) & (strengths > _NEGLIGIBLE * self._magnitude)
        self.lambda_max = float(np.max(strengths[moving] / self._yardsticks[moving], initial=0.0))
        self.null, self._null_strengths = solution, strengths

    def _restart(self, penalty: Penalty) -> None:
        """Forget the working set, so that what follows depends on its start alone."""
        self._shape = penalty.shape(self.problem)
        self._members, self._count = np.empty(len(self.factors) + 1, np.int64), 0
        self._inside = np.zeros(len(self.factors), dtype=bool)
        self._gram = np.empty((0, 0))
        self._modelled = np.zeros((len(self.problem.loss.channels), len(self.problem.sample)))

    def follow(
        self,
        penalty: Penalty,
        lambdas: Floats,
        start: Solution | None = None,
        tangents: Callable[[int], Floats] | None = None,
    ) -> Iterator[Solution]:
        """Yield the certified solution at each lambda, each warm-started from the last.

        ``tangents(k)`` multiplies the units' levels at the k-th lambda.
        """
        self._restart(penalty)
        before = now = _Point(start or self.null, self._null_strengths * (start is None))
        small = _SMALL if penalty.kind == "lasso" else _SMALL_IF_CONCAVE
        everything = len(self.problem.sample) * self.problem.first[-1] <= small
        done, length, suspects = 0, _BATCH, np.zeros(len(self.factors), dtype=bool)
        while done < len(lambdas):
            batch = lambdas[done : done + length]
            weights = tangents and np.array([tangents(done + k) for k in range(len(batch))])
            levels = self.factors * self._shape.l1_ratio * (1.0 if weights is None else weights)
            levels = np.broadcast_to(levels, (len(batch), len(self.factors)))
            if everything:
                chosen = self._usable
            else:
                chosen = suspects | self._candidates(batch[-1], levels.min(axis=0), before, now)
            solutions, scores = self._solve(np.flatnonzero(chosen), batch, weights, before, now)

            if everything:
                strengths, accepted = np.zeros((len(batch), len(chosen))), len(batch)
            else:
                strengths = self._strengths(scores)
                gaps = self._gaps(strengths, batch, levels) * (self._usable & ~chosen)
                worst = gaps.max(axis=1)
                accepted = int(np.argmax(np.append(worst > self._tol, True)))
                # The rejected lambdas show what is coming. Keeping all that was chosen when none
                # was accepted makes sure of progress.
                suspects = self._most(gaps[accepted:].max(axis=0, initial=0.0), 0.0, chosen.sum())
                suspects |= chosen & (accepted == 0)
            for k, solution in enumerate(solutions[:accepted]):
                before, now = now, _Point(solution, strengths[k])
                violation = max(solution.violation, 0.0 if everything else worst[k])
                yield solution._replace(violation=violation)
            done += accepted
            length = min(_BATCH, 2 * length) if accepted == len(batch) else max(accepted, 2)

    def _gaps(self, strengths: Floats, lambdas: Floats, levels: Floats) -> Floats:
        """Return the violation that each unit would have at zero, for each lambda."""
        gaps = strengths - segment.ROUNDING_ERROR * self._magnitude
        for gap, lam, level in zip(gaps, lambdas, levels, strict=True):
            gap -= lam * level
            gap /= lam * self._yardsticks if lam else segment.UNPENALIZED_LEVEL * self._magnitude
        return gaps

    @staticmethod
    def _most(scores: Floats, floor: float, limit: int) -> Bools:
        """Mark the scores above ``floor``, or about the ``limit`` highest if there are more."""
        above = scores > floor
        if above.sum() > limit + 50:
            above = scores >= np.partition(scores, -limit - 50)[-limit - 50]
        return above

    def _candidates(self, lam: float, levels: Floats, before: _Point, now: _Point) -> Bools:
        """Choose the units likely to move by ``lam``, from the trend of their gradients."""
        forecast = now.strengths
        last, step = now.solution.lam, before.solution.lam - now.solution.lam
        if step > 0:
            trend = (now.strengths - before.strengths) * min((last - lam) / step, _BATCH)
            forecast = np.maximum(forecast + trend, forecast * (lam / last))
        gaps = self._gaps(forecast[None], np.array([lam]), levels[None])[0]
        gaps[~self._usable] = -np.inf
        required = self._inside | self.free
        required[self.problem.owner[now.solution.positions]] = True
        required[self.problem.owner[before.solution.positions]] = True
        gaps[required] = -np.inf
        return required | self._most(gaps, -_MARGIN, _SPARE * int(required.sum()))

    def _strengths(self, scores: Floats) -> Floats:
        """Return the norm of every unit's gradient for each lambda's scores."""
        layout = self.problem.layout
        by_group = self.problem.basis.strengths(scores.reshape(-1, scores.shape[2]))
        if not by_group.size:
            return np.zeros((len(scores), len(layout.group)))
        where = layout.block * by_group.shape[1] + np.where(
            layout.group == INTERCEPT, 0, layout.group
        )
        return by_group.reshape(len(scores), -1).take(where, axis=1)

    def _solve(
        self,
        candidates: Ints,
        lambdas: Floats,
        tangents: Floats | None,
        before: _Point,
        now: _Point,
    ) -> tuple[list[Solution], Floats]:
        problem, loss, n = self.problem, self.problem.loss, len(self.problem.sample)
        rows = self._pool.require(candidates)
        data = Data(
            self._pool.columns,
            problem.response,
            problem.sample.weights,
            loss.loadings,
            loss.channels,
        )
        units = Units(problem.first, rows, problem.layout.block, self._yardsticks, self._magnitude)
        theta = np.zeros((2, problem.first[-1]))
        for target, point in zip(theta, (now, before), strict=True):
            target[point.solution.positions] = point.solution.values
        steps = -np.diff([before.solution.lam, now.solution.lam, *lambdas])
        ratios = np.divide(steps[1:], steps[:-1], out=np.zeros(len(lambdas)), where=steps[:-1] > 0)
        weights = np.ones((len(lambdas), len(candidates)))
        if tangents is not None:
            weights[:] = tangents[:, candidates]

        positions = spans(problem.first, candidates)
        values = np.empty((len(lambdas), len(positions)))
        scores = np.empty((len(lambdas), len(loss.loadings), n))
        reports = np.empty((len(lambdas), 2))
        self._gram, self._count = segment.solve_segment(
            data, units, self._shape, candidates, np.array(lambdas), np.clip(ratios, 0.0, 2.0),
            self.factors, weights, theta[0], theta[1], np.array([now.strengths, before.strengths]),
            self._members, self._count, self._inside, self._gram, self._modelled,
            gram_limit(n), self._tol, self._max_iter, values, scores, reports,
        )  # fmt: skip
        solutions = [
            Solution(lam, positions[used], row[used], *report)
            for lam, row, used, report in zip(
                lambdas.tolist(), values, values != 0, reports.tolist(), strict=True
            )
        ]
        return solutions, scores


def gram_limit(n: int) -> int:
    """Return the width beyond which a sweep over residuals beats one over a Gram matrix."""
    return max(1024, 5 * n // 2)
