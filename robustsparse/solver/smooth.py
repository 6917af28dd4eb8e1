"""The engine for smooth losses: proximal Newton, with descent on a Gram matrix."""

from __future__ import annotations

import numpy as np

from .context import Point, SolverContext
from .interrupts import call
from .kernels import segment
from .kernels.records import Floats, Ints
from .kinks import Interior
from .layout import spans
from .penalties import Penalty
from .solution import Solution

_PATIENCE = 1000  # sweeps on one lambda, after which a robust loss is treated as kinked
_WIDE = 4  # columns in a group, on average
_CRAWLING = 120  # sweeps for each lambda


def gram_limit(n: int, is_brisk: bool) -> int:
    """Return the width beyond which descent works on the residuals.

    A wide Gram matrix is dear to keep up, and pays only where descent needs Newton steps. On wide
    groups it is taken to be brisk without them, until it is seen to crawl.
    """
    return max(1024, n // 2 if is_brisk else 5 * n // 2)


class Descent:
    """Keeps the working set and its Gram matrix from one batch of lambdas to the next.

    With an ``anchor``, every lambda starts from that solution rather than from its neighbour's.
    """

    def __init__(self, context: SolverContext, penalty: Penalty, anchor: Solution | None) -> None:
        problem, penalty_groups = context.problem, len(context.factors)
        self._context, self._penalty, self._anchor = context, penalty, anchor
        self._shape = penalty.shape(problem)
        self._members, self._count = np.empty(penalty_groups + 1, np.int64), 0
        self.inside = np.zeros(penalty_groups, dtype=bool)
        self._gram, self._damping = np.empty((0, 0)), 1.0
        self._is_brisk = bool(problem.first[-1] >= _WIDE * penalty_groups)
        self._modelled = np.zeros((len(problem.loss.components), len(problem.sample)))
        # NumPy asks the system for large pages, and numba does not.
        scratch = 4 * len(self._modelled) + len(problem.loss.loadings) + 1
        self._rows = np.empty((scratch, len(problem.sample)))
        self._interior: Interior | None = None
        self._seen = -1.0, np.zeros(0, np.int64), np.zeros((2, 0))

    def solve(
        self, candidates: Ints, lambdas: Floats, tangents: Floats, before: Point, now: Point
    ) -> tuple[list[Solution], Floats]:
        """Return the solution at each lambda, and its scores by block and row.

        A Huber loss whose delta is tiny beside the residuals has kinks in all but name. Once
        descent stalls on one, the interior-point method finds the solutions and descent only
        finishes and certifies them.
        """
        context, loss = self._context, self._context.problem.loss
        is_plain = not len(loss.cuts) and not self._shape.sparse_group
        if loss.max_delta == np.inf or not is_plain or context.max_iter <= _PATIENCE:
            return self._descend(candidates, lambdas, tangents, before, now, context.max_iter)
        solutions: list[Solution] = []
        scores = np.empty((len(lambdas), len(loss.loadings), len(context.problem.sample)))
        if self._interior is None:
            solutions, scores = self._descend(candidates, lambdas, tangents, before, now, _PATIENCE)
        for k in range(len(solutions), len(lambdas)):
            self._interior = self._interior or Interior(context, self._penalty)
            last = Point(solutions[-1], now.gradient_norms) if solutions else now
            one = candidates, lambdas[k : k + 1], tangents[k : k + 1]
            near = Point(self._interior.solve(*one, last, last)[0][0], now.gradient_norms)
            (solution,), scores[k : k + 1] = self._descend(*one, near, near, context.max_iter)
            solutions.append(solution)
        return solutions, scores

    def _descend(
        self,
        candidates: Ints,
        lambdas: Floats,
        tangents: Floats,
        before: Point,
        now: Point,
        budget: int,
    ) -> tuple[list[Solution], Floats]:
        """With less than the whole budget, leave out the solutions from the first miss on."""
        context, problem = self._context, self._context.problem
        n, persist = len(problem.sample), budget == context.max_iter
        steps = -np.diff([before.solution.lam, now.solution.lam, *lambdas])
        ratios = np.divide(steps[1:], steps[:-1], out=np.zeros(len(lambdas)), where=steps[:-1] > 0)
        positions = spans(problem.first, candidates)
        values = np.zeros((len(lambdas), len(positions)))
        scores = np.empty((len(lambdas), len(problem.loss.loadings), n))
        reports = np.full((len(lambdas), 3), np.inf)
        gradient_norms, (lam, known, exact) = (
            np.array([now.gradient_norms, before.gradient_norms]),
            self._seen,
        )
        if lam == now.solution.lam:  # the last candidates' are known better than the solver's
            gradient_norms[:, known] = exact
        self._gram, self._count, self._damping = call(
            segment.solve_segment, *context.records(candidates), self._shape, candidates,
            np.array(lambdas), np.clip(ratios, 0.0, 2.0), context.factors, tangents,
            context.dense(now.solution), context.dense(self._anchor or before.solution),
            self._anchor is not None, gradient_norms,
            self._members, self._count, self.inside, self._gram, self._modelled, self._rows,
            gram_limit(n, self._is_brisk), context.tol, budget, persist, self._damping,
            values, scores, reports,
        )  # fmt: skip
        self._is_brisk &= bool(reports[:, segment.SWEEPS].mean() <= _CRAWLING)
        self._seen = lambdas[-1], candidates, gradient_norms[:, candidates]
        solutions = [
            Solution(lam, positions[used], row[used], *report[: segment.SWEEPS])
            for lam, row, used, report in zip(
                lambdas.tolist(), values, values != 0, reports.tolist(), strict=True
            )
            if persist or report[segment.VIOLATION] <= context.tol
        ]
        return solutions, scores
