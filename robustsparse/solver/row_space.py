"""Ridge regression with more columns than rows, solved in the space of the rows.

With Z the standardized columns, D their levels and W the weights, the optimum of any loss is
D⁻¹Z'a for some a. Let W½ Z D⁻¹ Z' W½ = U S² U'. The columns W^-½ U S with coefficients θ then give
the same fits as β = D⁻¹ Z' W½ U S⁻¹ θ, and the penalty is θ'θ. They are orthogonal, and at most n.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..memory import check_fits
from ..storage.dense import Dense
from .kernels.records import Bools, Floats, Ints
from .layout import INTERCEPT, Layout, spans, starts
from .problem import Problem, linear_predictors
from .sample import Sample
from .solution import Solution

_NULL = 1e-14  # eigenvalues below this share of the largest are rounding error
_CHUNK = 512  # columns in each product


class RowSpace:
    """The ``inner`` problem with its ``factors``, and the way from its solutions to the outer's.

    ``levels`` are the outer groups'; those that are neither positive nor ``free`` stay at zero.
    """

    def __init__(self, problem: Problem, levels: Floats, free: Bools) -> None:
        self._problem, self._levels, layout, n = (
            problem,
            levels,
            problem.layout,
            len(problem.sample),
        )
        check_fits(
            8.0 * 20 * n * n * len(np.unique(layout.block[levels > 0])),
            f"A ridge on {n:,} rows and more columns needs matrices of {n:,} by {n:,}",
            "Use l1_ratio above 0, or screen=.",
        )
        self._root = np.sqrt(problem.sample.weights)
        self._penalized, self._free, self._back = list[Ints](), list[Ints](), list[Floats]()
        parts, blocks, factors, width = [], [], [], 0
        for block in range(len(problem.loss.loadings)):
            inside = layout.block == block
            penalized, kept = (np.flatnonzero(inside & x) for x in (levels > 0, free))
            lead = bool(np.any(layout.group[kept] == INTERCEPT))
            plain = problem.basis.weighted(layout.group[kept])[lead:]
            vectors, singular = self._directions(penalized)
            parts += [plain / self._root, vectors * singular[:, None] / self._root]
            count = len(plain) + len(singular)
            blocks.append((width + np.arange(count), np.ones(count, np.int64), lead))
            factors += [np.zeros(lead + len(plain)), np.ones(len(singular))]
            self._penalized.append(penalized)
            self._free.append(spans(problem.first, kept))
            self._back.append(vectors / singular[:, None] * self._root)
            width += count
        sample = Sample(Dense(np.vstack(parts).T), problem.sample.y, problem.sample.weights)
        inner = Layout.of_blocks(blocks)
        inner.groups.centred[:] = False  # the outer basis has done that, where it is wanted
        self.inner, self.factors = (
            Problem(sample, inner, problem.loss, False),
            np.concatenate(factors),
        )
        self.inner.response, self.inner.origin = problem.response, problem.origin
        self.inner.response_scale = problem.response_scale
        self._ends = np.cumsum([len(x) for x in factors])[:-1]

    def _directions(self, penalized: Ints) -> tuple[Floats, Floats]:
        """Return U' and S."""
        problem, n = self._problem, len(self._root)
        if not len(penalized):
            return np.zeros((0, n)), np.zeros(0)
        kernel, widths = np.zeros((n, n)), np.diff(problem.first)
        step = max(_CHUNK * len(penalized) // widths[penalized].sum(), 1)
        for some in np.split(penalized, range(step, len(penalized), step)):
            columns = problem.basis.weighted(problem.layout.group[some])
            columns /= np.sqrt(np.repeat(self._levels[some], widths[some]))[:, None]
            kernel += columns.T @ columns
        values, vectors = np.linalg.eigh(kernel)
        kept = values > _NULL * values[-1]
        return vectors.T[kept], np.sqrt(values[kept])

    def restored(self, solutions: list[Solution], ridge: float, scale: Floats) -> list[Solution]:
        """Return the outer solutions, from one pass over X.

        That pass also gives each group's gradient, so a smooth loss is certified as ever: by how
        far that is from its penalty's, against lambda times its ``scale``.
        """
        problem, inner, blocks = self._problem, self.inner, len(self._back)
        thetas = np.zeros((len(solutions), inner.first[-1]))
        for theta, solution in zip(thetas, solutions, strict=True):
            theta[solution.positions] = solution.values
        scores, parts = self._scores(thetas), np.split(thetas, self._ends, axis=1)
        lambdas, worst = np.array([[x.lam, x.violation] for x in solutions]).T
        values = np.zeros((len(solutions), problem.first[-1]))
        for block in range(blocks):
            values[:, self._free[block]], chosen = parts[2 * block], self._penalized[block]
            if not len(chosen):
                continue
            vectors = np.vstack([parts[2 * block + 1] @ self._back[block], scores[:, block]])
            places = spans(problem.basis.first, problem.layout.group[chosen])
            pull, gradient = np.split(problem.basis.products(vectors)[:, places], 2)
            sizes = np.diff(problem.first)[chosen]
            values[:, spans(problem.first, chosen)] = pull / np.repeat(self._levels[chosen], sizes)
            if not problem.loss.is_kinked:
                left = (gradient - ridge * lambdas[:, None] * pull) ** 2
                gaps = np.sqrt(np.add.reduceat(left, starts(sizes)[:-1], axis=1)) / scale[chosen]
                gaps = gaps.max(axis=1) / np.where(lambdas > 0, lambdas, np.inf)
                worst = np.maximum(worst, gaps)
        return [
            Solution(x.lam, np.flatnonzero(row), row[row != 0], x.loss, float(violation))
            for x, row, violation in zip(solutions, values, worst, strict=True)
        ]

    def _scores(self, thetas: Floats) -> Floats:
        """Return minus the loss's gradient in each fit, by solution, block and row."""
        inner, loss = self.inner, self.inner.loss
        fits = linear_predictors(
            inner.sample, inner.layout, len(loss.loadings), sparse.csr_array(thetas)
        )
        psi = np.array([loss.rows(loss.residuals(inner.response, x))[1] for x in fits])
        return np.asarray(loss.loadings @ psi * inner.sample.weights)
