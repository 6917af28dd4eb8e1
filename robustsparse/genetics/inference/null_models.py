"""The fits of a scan's scores without any variant, with a kinship or without one.

P is defined in `genetics.mixed.relatives`. Without a kinship it only projects out the covariates.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...solver.kernels.records import Floats, Ints
from ...storage.matrix import chunks
from ..mixed.relatives import NO_CHROMOSOME, ExactKinship, IterativeKinship
from ..storage.blocks import VariantBlock, in_blocks
from ..storage.calls import Calls

# Given a name and a function, returns the array that is stored under the name, or else stores and
# returns the function's result.
Remember = Callable[[str, Callable[[], Floats]], Floats]


class NullModel(NamedTuple):
    """The fit of one test's scores s without any variant, for one chromosome.

    Attributes
    ----------
    Ps, sPs
        The vector Ps, whose product with a variant d is its score, and the sum of squares s'Ps.
    calibration
        The factor d'Pd / d'd for a variant that is a residual on the covariates, if P is None.
    P
        The n × n matrix, if the kinship is exact.
    root
        The square roots of the people's weights, if they have any.
    """

    Ps: Floats
    sPs: float
    calibration: float = 1.0
    P: Floats | None = None
    root: Floats | None = None

    def information(self, block: VariantBlock, rows: Ints, residual_squares: Floats) -> Floats:
        """Return d'Pd for some rows of a block, given what the covariates leave of each d'd."""
        if self.P is None or not len(rows):
            return self.calibration * residual_squares
        pieces = (block.centred(rows[chunk]) for chunk in chunks(len(rows), len(self.Ps) // 8))
        if self.root is not None:
            pieces = (d * self.root for d in pieces)
        return np.concatenate([np.einsum("vi,vi->v", d @ self.P, d) for d in pieces])


class NullModels:
    """The null models of one response, for each of its tests and chromosomes.

    ``residuals`` are the response's on the covariates, of which ``span`` is an orthonormal basis.
    ``chromosomes`` has the number in the ``kinship`` of each variant's chromosome.

    ``root`` has the square roots of the people's weights, as the ``kinship`` was given them. Every
    vector over people that is passed in, ``span`` included, must already be multiplied by it.
    ``remember`` keeps the results of the costly steps, so that a resumed scan need not repeat them.

    Attributes
    ----------
    ratios
        With a kinship: each test's genetic variance over its residual variance, the mean's first.
    calibration_cv
        With an `IterativeKinship`: the coefficient of variation of d'Pd / d'd among variants, for
        the test in which it is largest.
    """

    def __init__(
        self,
        calls: Calls,
        chromosomes: Ints,
        span: Floats,
        residuals: Floats,
        kinship: ExactKinship | IterativeKinship | None,
        root: Floats | None = None,
        remember: Remember | None = None,
    ) -> None:
        self._calls = calls
        self._chromosomes = chromosomes
        self._span = span
        self._residuals = residuals
        self._kinship = kinship
        self._root = root
        self._remember = remember
        self.ratios = self._reml_ratios("ratio of the mean", residuals[None])
        self.calibration_cv = 0.0
        self._leave_one_out: Floats | None = None  # maps residuals to leave-one-out residuals
        self._by_chromosome: dict[int, list[NullModel]] = {}

    def _remembered(self, step: str, compute: Callable[[], Floats]) -> Floats:
        """Return a step's stored result, or compute it. Each method stores its own results."""
        if self._remember is None:
            return compute()
        method = "exact" if self.is_exact_kinship else "iterative"
        return self._remember(f"{method} {step}", compute)

    def _reml_ratios(self, step: str, scores: Floats) -> list[float]:
        """Return the REML estimate of h for each row of ``scores``; none without a kinship."""
        kinship = self._kinship
        if kinship is None or not len(scores):
            return []
        return list(self._remembered(step, lambda: np.array(kinship.reml_ratios(scores))).tolist())

    @property
    def is_exact_kinship(self) -> bool:
        """Whether each variant's d'Pd is computed from a kinship's n × n matrix."""
        return isinstance(self._kinship, ExactKinship)

    def own_residuals(self) -> Floats:
        """Return the part of each person's residual that their relatives do not predict.

        These are the leave-one-out residuals (Py)ᵢ / √Pᵢᵢ. An iterative kinship takes the diagonal
        of P as constant.
        """
        kinship = self._kinship
        if kinship is None:
            return self._residuals
        if isinstance(kinship, ExactKinship):
            P = kinship.precision(self.ratios[0])
            self._leave_one_out = P / np.sqrt(np.maximum(np.diag(P), 1e-12))
            return self._residuals @ self._leave_one_out
        whole = np.full(1, NO_CHROMOSOME)
        solve = partial(kinship.solve, self._residuals[None], self.ratios[0], whole)
        return np.asarray(self._remembered("own residuals", solve)[0])

    def fit(self, scores: Floats) -> None:
        """Fit each row of ``scores``. They are residuals on the covariates, the mean's first."""
        self._scores = scores
        self.ratios += self._reml_ratios("ratios of the other tests", scores[1:])
        if self._kinship is None:
            self._by_chromosome[NO_CHROMOSOME] = [NullModel(s, float(s @ s)) for s in scores]
        elif isinstance(self._kinship, IterativeKinship):
            self._solve(self._kinship)
        # An exact kinship's null models are too large to keep, and are made in each job.
        self._remember = None  # it may not be picklable, and this object is sent to workers

    def _solve(self, kinship: IterativeKinship) -> None:
        """Make the null models of every test and chromosome, by conjugate gradients."""
        numbers = np.unique(self._chromosomes).tolist()

        def solve(s: Floats, ratio: float) -> Floats:
            vectors, factors = kinship.solve_loco(s, ratio, self._calls, self._chromosomes)
            return np.append(vectors, factors)

        for test, (s, ratio) in enumerate(zip(self._scores, self.ratios, strict=True)):
            solution = self._remembered(f"solution {test}", partial(solve, s, ratio))
            vectors = solution[: len(numbers) * len(s)].reshape(len(numbers), len(s))
            factors = solution[vectors.size :]
            self.calibration_cv = max(self.calibration_cv, float(factors.std() / factors.mean()))
            for number, Ps in zip(numbers, vectors, strict=True):
                null = NullModel(Ps, float(s @ Ps), factors.mean())
                self._by_chromosome.setdefault(number, []).append(null)

    def jobs(self) -> list[Ints]:
        """Split the variants into sets that share a null model."""
        if self._kinship is None:
            return in_blocks(np.arange(len(self._chromosomes)))
        sets = [np.flatnonzero(self._chromosomes == k) for k in np.unique(self._chromosomes)]
        if self.is_exact_kinship:  # whose null models are too costly to make twice
            return sets
        return [block for columns in sets for block in in_blocks(columns)]

    def of_job(self, columns: Ints) -> list[NullModel]:
        """Return each test's null model for the variants of one of the `jobs`."""
        number = int(self._chromosomes[columns[0]])
        if not isinstance(self._kinship, ExactKinship):
            return self._by_chromosome[number]
        precisions = self._kinship.loco_precisions(number, self.ratios)
        nulls = []
        for s, P in zip(self._scores, precisions, strict=True):
            Ps = P @ s
            nulls.append(NullModel(Ps, float(s @ Ps), P=P, root=self._root))
        return nulls

    def shifts_of_own_residuals(self, columns: np.ndarray) -> np.ndarray:
        """Return how a unit effect on the mean of each row of ``columns`` moves `own_residuals`.

        The rows are residuals on the covariates, in single precision. The result is up to a factor.
        """
        if self._leave_one_out is None:
            return columns
        return np.asarray(columns @ self._leave_one_out.astype(np.float32))

    def score_weights(self, null: NullModel, columns: np.ndarray) -> np.ndarray:
        """Return Pd for each row d of ``columns``, as `shifts_of_own_residuals` takes them."""
        if null.P is None:
            return columns * np.float32(null.calibration)
        return np.asarray(columns @ null.P.astype(np.float32))
