"""The fits of a scan's scores without any variant, with a kinship or without one.

P is defined in `genetics.mixed.relatives`. Without a kinship it only projects out the covariates.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...solver.kernels.records import Floats, Ints
from ...storage.matrix import chunks
from ..mixed.low_rank import LowRank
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
        Unless ``P`` is given, P is taken as this factor times (I + hK̃)⁻¹, for a variant that is a
        residual on the covariates. K̃ is ``low_rank``, or else zero, and h is ``ratio``.
    P
        The n × n matrix in single precision, if the kinship is exact.
    root, span
        The square roots of the people's weights, if they have any, and the covariates' basis.
    """

    Ps: Floats
    sPs: float
    calibration: float = 1.0
    P: np.ndarray | None = None
    root: Floats | None = None
    span: Floats | None = None
    low_rank: LowRank | None = None
    ratio: float = 0.0

    def _residuals(self, block: VariantBlock, rows: Ints) -> Iterator[np.ndarray]:
        """Yield the weighted variants' residuals on the covariates, in runs and as float32."""
        assert self.span is not None
        span = self.span.astype(np.float32)
        for chunk in chunks(len(rows), len(self.Ps) // 8):
            d = block.centred(rows[chunk], np.float32)
            if self.root is not None:
                d *= self.root.astype(np.float32)
            d -= d @ span.T @ span
            yield d

    def diagonal(self) -> Floats | None:
        """Return the factors, of mean 1, by which any kinship changes the variances of Ps."""
        if self.span is None:
            return None
        one_minus_h = 1.0 - np.sum(self.span**2, axis=0)
        if self.P is not None:
            diagonal = np.diag(self.P).astype(float)
        elif self.low_rank is not None:
            diagonal = one_minus_h - self.low_rank.leverages(self.ratio)
        else:
            return None
        factors = np.where(one_minus_h > 1e-4, diagonal / one_minus_h.clip(1e-4), 1.0).clip(1e-3)
        return np.asarray(factors / factors.mean())

    def information(self, block: VariantBlock, rows: Ints, residual_squares: Floats) -> Floats:
        """Return d'Pd for some rows of a block, given what the covariates leave of each d'd."""
        residuals = self._residuals(block, rows)
        if self.P is not None and len(rows):
            return np.concatenate([np.sum(d @ self.P * d, axis=1, dtype=float) for d in residuals])
        if self.low_rank is not None and len(rows):
            explained = [self.low_rank.explained(d, self.ratio) for d in residuals]
            residual_squares = residual_squares - np.concatenate(explained)
        return self.calibration * residual_squares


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
        With an `IterativeKinship`: the coefficient of variation among variants of d'Pd over its
        approximation, for the test in which it is largest.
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
        self._leave_one_out: np.ndarray | None = None  # maps residuals to leave-one-out residuals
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

        These are the leave-one-out residuals (Py)ᵢ / √Pᵢᵢ. An iterative kinship approximates the
        diagonal of P, up to a factor.
        """
        kinship = self._kinship
        if kinship is None:
            return self._residuals
        if isinstance(kinship, ExactKinship):
            P = kinship.precision(self.ratios[0])
            P /= np.sqrt(np.maximum(np.diag(P), 1e-12))
            self._leave_one_out = P.astype(np.float32)
            return self._residuals @ P
        whole = np.full(1, NO_CHROMOSOME)
        solve = partial(kinship.solve, self._residuals[None], self.ratios[0], whole)
        return np.asarray(self._remembered("own residuals", solve)[0] / self._root_diagonal)

    @cached_property
    def _whole_low_rank(self) -> LowRank | None:
        """The approximation of an iterative kinship with all its chromosomes, if it has one."""
        kinship = self._kinship
        return kinship.low_rank(NO_CHROMOSOME) if isinstance(kinship, IterativeKinship) else None

    @cached_property
    def _root_diagonal(self) -> Floats:
        """The approximate √Pᵢᵢ of an iterative kinship, for the mean and up to a factor."""
        if self._whole_low_rank is None:
            return np.ones(len(self._residuals))
        leverages = self._whole_low_rank.leverages(self.ratios[0]) + np.sum(self._span**2, axis=0)
        return np.asarray(np.sqrt(np.maximum(1.0 - leverages, 1e-6)))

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
                null = NullModel(
                    Ps,
                    float(s @ Ps),
                    float(factors.mean()),
                    root=self._root,
                    span=self._span,
                    low_rank=kinship.low_rank(number),
                    ratio=ratio,
                )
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
            single = P.astype(np.float32)
            nulls.append(NullModel(Ps, float(s @ Ps), P=single, root=self._root, span=self._span))
        return nulls

    def shifts_of_own_residuals(self, columns: np.ndarray) -> np.ndarray:
        """Return how a unit effect on the mean of each row of ``columns`` moves `own_residuals`.

        The rows are residuals on the covariates, in single precision. The result is up to a factor.
        """
        if self._leave_one_out is not None:
            return np.asarray(columns @ self._leave_one_out)
        if self._whole_low_rank is None:
            return columns
        shifts = self._whole_low_rank.solve(columns, self.ratios[0])
        return np.asarray(shifts / self._root_diagonal.astype(np.float32))

    def score_weights(self, null: NullModel, columns: np.ndarray) -> np.ndarray:
        """Return Pd for each row d of ``columns``, as `shifts_of_own_residuals` takes them."""
        if null.P is not None:
            return np.asarray(columns @ null.P)
        if null.low_rank is not None:
            columns = null.low_rank.solve(columns, null.ratio)
        return columns * np.float32(null.calibration)
