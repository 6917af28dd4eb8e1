"""Following a path: solve a batch of lambdas on candidate groups, then check all the others.

The candidates come from extrapolating each group's gradient, in the manner of the sequential strong
rule (Tibshirani et al., 2012). That can miss a group, so the KKT conditions of the others are
checked, and the path goes back to the first lambda that fails.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from . import passes
from .basis import LARGE_GROUP
from .column_cache import ColumnCache
from .context import Point, SolverContext
from .kernels import segment
from .kernels.records import Bools, Floats, Ints
from .kinks import GAP_SHARE, Interior
from .kkt_screen import KKTScreen
from .penalties import LEAST_L1_RATIO, Penalty
from .problem import Problem
from .row_space import RowSpace
from .smooth import Descent
from .solution import Solution

_BATCH = 10  # lambdas that are verified together
_COSTLY = 2  # from this ratio of squared model size to width, a pass is cheap beside a lambda
_VERY_COSTLY = 20  # from this ratio, a rejected batch costs more than extra candidates ...
_WIDER_MARGIN = 0.25  # ... so they are chosen with this margin
_ROUND_SPAN = 0.24  # the range of log lambda that a round of costly lambdas covers
_NARROW = 40  # columns, which are not worth screening
_LEAST_SPARE = 50  # candidates beyond any limit, so that an empty model can grow
_MOST_SPARE = 1 << 26  # rows times the candidates that are not yet active: half a gigabyte
_MOST_SCORES = 1 << 22  # elements in the scores of a batch, which bounds their memory
_NEGLIGIBLE = 1e-9  # a gradient below this fraction of its magnitude is rounding error
_MOST_TRIALS = 60  # fits in the search for lambda_max under ties
_ROW_SPACE_TOL_SHARE = (
    0.01  # of tol: a column's violation gathers those of all the rows' directions
)


class _Screening(NamedTuple):
    """How generously candidates are chosen."""

    margin: float  # a group is a candidate if its gradient may come this near its level ...
    spare: int  # ... up to this many for each group that is already active
    small: int  # designs with fewer elements skip screening


# Concave paths jump, and so do the gradients of a kinked loss. That spoils more batches.
_STEADY = _Screening(margin=0.15, spare=8, small=100_000)
_JUMPY = _Screening(margin=0.5, spare=16, small=500_000)


def round_length(lambdas: Floats) -> int:
    """Return how many costly lambdas to solve before checking whether the path may stop."""
    if len(lambdas) < 2 or not lambdas[0] > lambdas[-1] > 0:
        return _BATCH
    return int(np.clip(_ROUND_SPAN * len(lambdas) / np.log(lambdas[0] / lambdas[-1]), 1, _BATCH))


class PathSolver:
    """Solves one problem with given penalty factors at any descending lambdas.

    A factor of 0 leaves a group unpenalized, and infinity keeps it at zero. With an ``anchor``,
    every lambda starts from that solution rather than from its neighbour's.

    Attributes
    ----------
    factors, free
        Each penalty group's level at lambda = 1 (its factor times √k), and which groups are
        unpenalized.
    is_wide
        Whether some block could interpolate the sample.
    null
        The fit of the unpenalized groups alone.
    cache
        The fetched columns, which solvers of the same standardized sample can share.
    """

    def __init__(
        self,
        problem: Problem,
        factors: Floats,
        penalty: Penalty,
        tol: float,
        max_iter: int,
        anchor: Solution | None = None,
        cache: ColumnCache | None = None,
    ) -> None:
        self.problem = problem
        self._tol = tol * (0.5 * GAP_SHARE if problem.loss.is_kinked else 1.0)
        self._l1_ratio = max(penalty.l1_ratio, LEAST_L1_RATIO)
        self._usable = np.isfinite(factors) & (problem.column_scale > 0)
        self.factors = np.where(self._usable, factors, 0.0) * problem.root_size
        self.free = self._usable & (self.factors == 0)
        self._kkt_scale = penalty.kkt_scale(problem, self.factors)
        self._kkt_scale[~self._usable] = 1.0
        self._magnitude = np.where(self._usable, problem.column_scale, 1.0) * problem.psi_scale
        self.is_wide = problem.widest_block(self._usable) >= len(problem.sample)
        self.cache = cache or ColumnCache(problem)
        self._context = SolverContext(
            problem, self.cache, self.factors, self._kkt_scale, self._magnitude, tol, max_iter
        )
        self._null_fit: tuple[Solution, Floats] | None = None  # with its scores; only under kinks
        self._lambda_max: float | None = None
        self._row_space: RowSpace | None = None

        self._anchor = anchor and anchor.only(self.free[problem.owner])
        self.null, null_scores = self._fit_unpenalized(penalty)
        self._anchor = anchor and anchor.only(self._usable[problem.owner])

        # The KKT conditions hold at the null fit for any lambda above max ‖gradient‖ / level.
        self._screen = KKTScreen(problem, null_scores, penalized=bool(self.factors.any()))
        gradient_norms = self._screen.gradient_norms
        can_enter = (self.factors > 0) & (gradient_norms > _NEGLIGIBLE * self._magnitude)
        entry_lambdas = gradient_norms[can_enter] / self._kkt_scale[can_enter]
        self._lambda_max_bound = float(np.max(entry_lambdas, initial=0.0))
        if problem.loss.is_kinked:
            if self._lambda_max_bound == 0.0:
                null_from = 1e-300
            elif penalty.l1_ratio >= LEAST_L1_RATIO:
                null_from = self._lambda_max_bound
            else:  # the null fit never solves a ridge
                null_from = np.inf
            self._null_fit = self.null._replace(lam=null_from), null_scores

    def _fit_unpenalized(self, penalty: Penalty) -> tuple[Solution, Floats]:
        """Return the fit of the unpenalized groups alone, and its scores as (blocks, n)."""
        self._restart(penalty)
        zero = Solution(
            lam=0.0, positions=np.zeros(0, np.int64), values=np.zeros(0), loss=0.0, violation=0.0
        )
        origin = Point(zero, np.zeros(len(self.factors)))
        free = np.flatnonzero(self.free)
        (solution,), scores = self._solve(free, np.zeros(1), None, origin, origin)
        return solution, scores[0]

    def _restart(self, penalty: Penalty) -> None:
        """Forget the working set, so that what follows depends on its start alone."""
        self._engine: Interior | Descent
        if self.problem.loss.is_kinked:
            self._engine = Interior(self._context, penalty, self._null_fit)
        else:
            self._engine = Descent(self._context, penalty, self._anchor)

    def solutions(
        self,
        penalty: Penalty,
        lambdas: Floats,
        start: Solution | None = None,
        tangents: Callable[[int], Floats] | None = None,
    ) -> Iterator[Solution]:
        """Yield the certified solution at each lambda, each warm-started from the last.

        ``tangents(k)`` multiplies the groups' levels at the k-th lambda.
        """
        if penalty.l1_ratio == 0 and self._is_worth_rotating:
            yield from self._ridge_solutions(lambdas)
            return
        self._restart(penalty)
        if start is None:
            latest = Point(self.null, self._screen.gradient_norms.copy())
        else:
            latest = Point(start, np.zeros(len(self.factors)))
        previous = latest
        screen = copy.copy(self._screen)
        loss = self.problem.loss
        screening = _STEADY if penalty.kind == "lasso" and not loss.is_kinked else _JUMPY
        n = len(self.problem.sample)
        width = self.problem.first[-1]
        screens = n * width > screening.small and width > _NARROW
        longest_batch = int(np.clip(_MOST_SCORES // (n * len(loss.loadings)), 1, _BATCH))
        batch_length = longest_batch
        suspects = np.zeros(len(self.factors), dtype=bool)
        solved = 0
        while solved < len(lambdas):
            batch = lambdas[solved : solved + batch_length]
            weights = tangents and np.array([tangents(solved + k) for k in range(len(batch))])
            levels = self.factors * penalty.l1_ratio * (1.0 if weights is None else weights)
            levels = np.atleast_2d(levels)
            candidates = self._usable
            if screens:
                candidates = suspects | self._candidates(
                    batch[-1], levels.min(axis=0), previous, latest, screening
                )
            solutions, scores = self._solve(
                np.flatnonzero(candidates), batch, weights, previous, latest
            )
            accepted = len(batch)
            outside_violations = np.zeros(len(batch))
            if screens:
                accepted, outside_violations, suspects = self._check_kkt(
                    screen, scores, batch, levels, candidates
                )

            for k in range(max(accepted - 2, 0), accepted):
                previous = latest
                gradient_norms = screen.near(k) if screens else np.zeros(len(candidates))
                latest = Point(solutions[k], gradient_norms)
            for k in range(accepted):
                yield self._certified(solutions[k], float(outside_violations[k]))
            solved += accepted

            cost = len(latest.solution.values) ** 2
            if cost > _COSTLY * width:
                longest_batch = min(longest_batch, round_length(lambdas))
            if cost > _VERY_COSTLY * width and screening is _STEADY:
                screening = _STEADY._replace(margin=_WIDER_MARGIN)
            batch_length = 2 * batch_length if accepted == len(batch) else max(accepted, 2)
            batch_length = min(longest_batch, batch_length)

    def _check_kkt(
        self, screen: KKTScreen, scores: Floats, batch: Floats, levels: Floats, candidates: Bools
    ) -> tuple[int, Floats, Bools]:
        """Check the KKT conditions of the groups outside the candidates, for a batch of lambdas.

        Returns the number of lambdas before the first that fails, the largest violation at each
        lambda, and a mask of the groups that must be candidates in the next batch.
        """
        if passes.are_shared():
            self.cache.free_if_large()
        outside = self._usable & ~candidates
        groups, gradient_norms = screen.check(scores, batch, levels.min(axis=0), outside)
        violations = self._violations_at_zero(
            gradient_norms, batch[:, None], levels[:, groups], groups
        )
        worst = violations.max(axis=1, initial=0.0)
        accepted = int(np.argmax(np.append(worst > self._tol, True)))
        # The rejected lambdas show which groups are about to enter. Keeping every candidate when
        # no lambda was accepted makes sure of progress.
        suspects = candidates & (accepted == 0)
        coming = violations[accepted:].max(axis=0, initial=0.0)
        suspects[groups[self._largest(coming, 0.0, candidates.sum())]] = True
        return accepted, worst, suspects

    def _certified(self, solution: Solution, outside_violation: float) -> Solution:
        """Return the solution with a certificate that covers the groups outside the candidates."""
        if not outside_violation:
            return solution
        if self.problem.loss.is_kinked:
            # Shrinking a dual solution by some share adds at most that to the relative gap.
            return solution._replace(violation=solution.violation + outside_violation)
        return solution._replace(violation=max(solution.violation, outside_violation))

    @property
    def _is_worth_rotating(self) -> bool:
        """Whether a ridge should be solved in the row space: more penalized columns than rows.

        The outlier model is not convex and must keep its anchor, which the rotation would lose.
        """
        problem = self.problem
        is_outlier_model = len(problem.loss.outlier_thresholds) > 0
        return problem.widest_block(self.factors > 0) > len(problem.sample) and not is_outlier_model

    def _ridge_solutions(self, lambdas: Floats) -> Iterator[Solution]:
        """Yield a wide ridge's solutions by way of `RowSpace`, where descent would be slow."""
        ridge = Penalty(l1_ratio=0.0)
        if self._row_space is None:
            self._row_space = RowSpace(self.problem, self.factors, self.free)
        space = self._row_space
        tol = self._context.tol * (1.0 if self.problem.loss.is_kinked else _ROW_SPACE_TOL_SHARE)
        inner_solver = PathSolver(space.inner, space.factors, ridge, tol, self._context.max_iter)
        inner_solutions = inner_solver.solutions(ridge, lambdas)
        while batch := list(islice(inner_solutions, _BATCH)):
            yield from space.restored(batch, ridge.shape(self.problem).ridge, self._kkt_scale)

    def _violations_at_zero(
        self, gradient_norms: Floats, lam: Floats, levels: Floats, penalty_groups: Ints | slice
    ) -> Floats:
        """Return the relative KKT violations of these groups at zero; negative if they hold."""
        magnitude = self._magnitude[penalty_groups]
        kkt_scale = lam * self._kkt_scale[penalty_groups]
        if not lam.all():
            kkt_scale = np.where(lam, kkt_scale, segment.UNPENALIZED_LEVEL * magnitude)
        return (gradient_norms - segment.ROUNDING_ERROR * magnitude - lam * levels) / kkt_scale

    def _largest(self, violations: Floats, floor: float, limit: int) -> Bools:
        """Mark the violations above ``floor``, or about the ``limit`` largest of them."""
        limit = min(limit, _MOST_SPARE // len(self.problem.sample)) + _LEAST_SPARE
        above = violations > floor
        if above.sum() > limit:
            above = violations >= np.partition(violations, -limit)[-limit]
        return above

    def _candidates(
        self, lam: float, levels: Floats, previous: Point, latest: Point, screening: _Screening
    ) -> Bools:
        """Mark the groups that are active, or are likely to be by ``lam``.

        Each gradient norm is extrapolated linearly in lambda from the last two points.
        """
        forecast = latest.gradient_norms
        last_lambda = latest.solution.lam
        last_step = previous.solution.lam - last_lambda
        if last_step > 0:
            steps_ahead = min((last_lambda - lam) / last_step, _BATCH)
            trend = (latest.gradient_norms - previous.gradient_norms) * steps_ahead
            forecast = np.maximum(forecast + trend, forecast * (lam / last_lambda))
        violations = self._violations_at_zero(forecast, np.array([lam]), levels, slice(None))
        # The gradient norm of k columns is steadier than one column's, by about √k.
        widths = np.diff(self.problem.first)
        violations *= np.where(widths < LARGE_GROUP, 1.0, np.sqrt(widths))
        violations[~self._usable] = -np.inf
        required = self._engine.inside | self.free
        for solution in (latest.solution, self._anchor or previous.solution):
            required[self.problem.owner[solution.positions]] = True
        required &= self._usable
        violations[required] = -np.inf
        return required | self._largest(
            violations, -screening.margin, screening.spare * int(required.sum())
        )

    def _solve(
        self,
        candidates: Ints,
        lambdas: Floats,
        tangents: Floats | None,
        previous: Point,
        latest: Point,
    ) -> tuple[list[Solution], Floats]:
        """Return the engine's solutions and scores; ``tangents`` covers all penalty groups."""
        weights = np.ones((len(lambdas), len(candidates)))
        if tangents is not None:
            weights[:] = tangents[:, candidates]
        return self._engine.solve(candidates, lambdas, weights, previous, latest)

    @property
    def lambda_max(self) -> float:
        """The smallest lambda at which the null fit is the solution."""
        # Python 3.11's cached_property would hold a lock while this waits for a shared pass.
        if self._lambda_max is None:
            self._lambda_max = self._find_lambda_max()
        return self._lambda_max

    def _find_lambda_max(self) -> float:
        """Return lambda_max, by lowering the bound that the null fit's gradient gives.

        Under a kinked loss, tied responses leave many subgradients, and the null fit's gives only
        an upper bound. lambda_max is the largest ratio of the fall in loss to the penalty at
        lambda = 1. So each trial fit that beats the null fit gives a lower bound, which is the next
        trial (Dinkelbach, 1967), and each that does not gives an upper bound.
        """
        if self._null_fit is None:
            return self._lambda_max_bound
        problem = self.problem
        null_scores = self._null_fit[1]
        null_fits = self.cache.predictors_of(self.null)
        residuals = problem.loss.residuals(problem.response, null_fits)

        # The search is on the scale of a pure lasso, whose lambda is l1_ratio times ours.
        first_upper = self._lambda_max_bound * self._l1_ratio
        trial_solver = copy.copy(self)
        trial_solver._null_fit = self.null._replace(lam=first_upper), null_scores
        lower, upper = 0.0, first_upper
        negligible = 1e-6 * upper
        trial = 0.98 * upper
        shrinkage = 0.7
        for _ in range(_MOST_TRIALS):
            if upper <= max(lower * (1.0 + 1e-9), negligible):
                break
            solution = next(trial_solver.solutions(Penalty(), np.array([trial])))
            change = problem.loss.residuals(
                np.zeros(1), self.cache.predictors_of(solution) - null_fits
            )
            gain = -problem.sample.weights @ problem.loss.loss_increase(residuals, change)
            unit_penalty = self.factors @ problem.solution_norms(solution)
            if unit_penalty > 0.0 and gain > trial * unit_penalty * (1.0 + 1e-7):
                lower = trial = min(gain / unit_penalty, upper)
            else:
                upper = trial
                trial = shrinkage * trial
                shrinkage = 0.25
        if upper >= first_upper * (1.0 - 1e-5):
            return self._lambda_max_bound
        lambda_max = upper / self._l1_ratio if upper > negligible else 0.0
        if self._null_fit[0].lam < np.inf or not lambda_max:
            self._null_fit = self.null._replace(lam=lambda_max or 1e-300), null_scores
        return lambda_max
