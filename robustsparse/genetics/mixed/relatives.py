"""Mixed models for a genome-wide scan, leaving one chromosome out (LOCO; Yang et al., 2014).

A trait has a covariance proportional to V = I + hK, where K is the kinship and h the ratio of the
genetic to the residual variance. With the covariates X, P = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹. A variant
d then has the slope d'Ps / d'Pd on the scores s.

Vectors over people are the rows of an array. The rows of ``span`` are an orthonormal basis of X.
A chromosome is known by its number in the kinship.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...errors import ConvergenceWarning, DataError, warn
from ...progress import advance_progress
from ...solver.kernels.records import Floats, Ints
from ...storage.markers import Markers
from ..storage.blocks import VariantBlock
from ..storage.calls import Calls
from ..storage.packed import BLOCK_SIZE

NO_CHROMOSOME = -1  # the number of a chromosome that the kinship does not hold
_LOG_RATIO_BOUNDS = -10.0, 5.0  # for log h: heritabilities from about 0 to 0.99
_PROBES = 15  # random vectors for the stochastic estimate of log|V|
_LANCZOS_STEPS = 20
_CALIBRATION_VARIANTS = 26  # at most; their mean d'Pd / d'd is the calibration factor
CG_TOLERANCE = 1e-3  # for the residual of conjugate gradients, relative to the right-hand side
CG_MOST_STEPS = 200


class Spectrum(NamedTuple):
    """A quadrature rule for one vector v: v'f(K)v = Σ ``weights`` · f(``values``), for any f.

    The ``values`` are eigenvalues of K, or Lanczos approximations to them.
    """

    values: Floats
    weights: Floats

    @classmethod
    def pooled(cls, spectra: list[Spectrum], dimension: int) -> Spectrum:
        """Return the rule for the trace of f(K), from those of random probes (Hutchinson, 1989)."""
        values, weights = np.hstack(spectra)
        return cls(values, weights * dimension / weights.sum())


def reml_ratio(trace: Spectrum, scores: Spectrum, df: int) -> float:
    """Return the h that minimizes the profiled REML deviance, log|I + hK| + df · log(s'Ps).

    ``trace`` and ``scores`` are the spectra of the trace and of s, with the covariates projected
    out of K and s.
    """
    from scipy.optimize import minimize_scalar

    def deviance(log_ratio: float) -> float:
        h = np.exp(log_ratio)
        squares = np.sum(scores.weights / (1.0 + h * scores.values))
        return float(trace.weights @ np.log1p(h * trace.values) + df * np.log(squares))

    return float(np.exp(minimize_scalar(deviance, bounds=_LOG_RATIO_BOUNDS, method="bounded").x))


def project_out(span: Floats, rows: Floats) -> Floats:
    """Return the least-squares residuals of each of the ``rows`` on the orthonormal ``span``."""
    return np.asarray(rows - rows @ span.T @ span)


def calibration_variants(calls: Calls, span: Floats, root: Floats | float) -> tuple[Ints, Floats]:
    """Choose evenly spaced polymorphic variants, for the calibration factor.

    Return their columns in ``calls``, and as rows their genotypes times the ``root`` weights, with
    the covariates projected out.
    """
    polymorphic = np.flatnonzero(calls.file_tally[0] % 2)  # the mean count is neither 0 nor 2
    columns = polymorphic[:: len(polymorphic) // _CALIBRATION_VARIANTS + 1]
    residuals = project_out(span, VariantBlock(calls, columns).centred(slice(None)) * root)
    varies = np.sum(residuals**2, axis=1) > 1e-6
    if not varies.any():
        raise DataError("Too few of the variants vary among these people. Filter by maf=.")
    return columns[varies], residuals[varies]


class ExactKinship:
    """A mixed model that holds the n × n kinship ``matrix`` and its eigendecomposition.

    If the matrix was made from genotypes, ``markers`` are those and ``chromosomes`` their numbers.
    With the square roots ``root`` of the people's weights, K stands for diag(root) K diag(root).

    Attributes
    ----------
    least
        The smallest eigenvalue over the largest; negative if the matrix is not semidefinite.
    unit
        The genetic variance for h = 1: the trace of the projected kinship over the residual df.
    """

    def __init__(
        self,
        matrix: Floats,
        span: Floats,
        markers: Markers | None,
        chromosomes: Ints,
        root: Floats | float = 1.0,
    ) -> None:
        self._root = root
        self._matrix = self._projected(matrix, span)
        self._span = span
        self._markers = markers
        self._chromosomes = chromosomes
        values, self._eigenvectors = np.linalg.eigh(self._matrix)
        self.least = float(values[0] / max(values[-1], 1e-300))
        if values[0] < -1e-9 * values[-1]:  # a rounded matrix can have negative eigenvalues
            self._matrix = self._eigenvectors * np.maximum(values, 0.0) @ self._eigenvectors.T
        self._eigenvalues = np.maximum(values, 0.0)
        self.unit = float(self._eigenvalues.sum() / (len(matrix) - len(span)))

    def _projected(self, matrix: Floats, span: Floats) -> Floats:
        """Return the weighted matrix, with the covariates projected out of both its sides."""
        return project_out(span, project_out(span, matrix * self._root).T * self._root)

    def reml_ratios(self, scores: Floats) -> list[float]:
        """Return the REML estimate of h for each row of ``scores``, which are residuals on X."""
        trace = Spectrum(self._eigenvalues, np.ones(len(self._eigenvalues)))
        df = len(self._eigenvalues) - len(self._span)
        return [
            reml_ratio(trace, Spectrum(self._eigenvalues, weights), df)
            for weights in (scores @ self._eigenvectors) ** 2
        ]

    def precision(self, ratio: float) -> Floats:
        """Return the n × n matrix P at h = ``ratio``, with every chromosome in the kinship."""
        inverse = self._eigenvectors / (1.0 + ratio * self._eigenvalues) @ self._eigenvectors.T
        return np.asarray(inverse - self._span.T @ self._span)

    def loco_precisions(self, chromosome: int, ratios: list[float]) -> Iterator[Floats]:
        """Yield the n × n matrix P for each h in ``ratios``, with one chromosome left out."""
        from scipy.linalg.lapack import dpotrf, dpotri

        matrix = self._matrix
        is_left_out = self._chromosomes == chromosome
        if self._markers is not None and is_left_out.any():
            genotypes, used, center, scale = self._markers
            part = Markers(genotypes, used[is_left_out], center[is_left_out], scale[is_left_out])
            matrix = matrix - is_left_out.mean() * self._projected(part.kinship(), self._span)
        for h in ratios:
            covariance = h * matrix
            covariance.flat[:: len(matrix) + 1] += 1.0
            # The upper triangle of the inverse, by Cholesky and in place.
            upper = dpotri(dpotrf(covariance.T, overwrite_a=True)[0], overwrite_c=True)[0]
            yield upper + np.triu(upper, 1).T - self._span.T @ self._span


class IterativeKinship:
    """A mixed model that never forms the kinship, as in BOLT-LMM (Loh et al., 2015).

    It only multiplies by the kinship, in passes over the ``markers``, so its time and memory are
    linear in the people. The likelihood comes from stochastic Lanczos quadrature (Border and
    Becker, 2019). ``chromosomes`` has each marker's number, and ``root`` each person's √weight.

    In the methods, ``left_out`` has for each row the chromosome to leave out, or `NO_CHROMOSOME`.
    """

    def __init__(
        self, markers: Markers, span: Floats, chromosomes: Ints, root: Floats | float = 1.0
    ) -> None:
        assert isinstance(markers.matrix, Calls)
        self._calls = markers.matrix
        self._markers = markers
        self.root = root
        self._span = span
        self._chromosomes = chromosomes
        self._df = len(self._calls) - len(span)
        self._trace: Spectrum | None = None

    @property
    def unit(self) -> float:
        """The trace of the projected kinship over the residual df."""
        if self._trace is None:
            self.reml_ratios(self._span[:0])
        assert self._trace is not None
        return float(self._trace.weights @ self._trace.values / self._df)

    def with_covariates(self, span: Floats) -> IterativeKinship:
        """Return the mixed model of the same kinship, with the covariates in ``span``."""
        return IterativeKinship(self._markers, span, self._chromosomes, self.root)

    def variance(self) -> float:
        """Return the people's genetic variance about their own mean, for h = 1."""
        weights = self.root**2 * np.ones(len(self._calls))
        variances = self._calls.moments(weights / weights.sum())[1][self._markers.used]
        return float(np.mean(variances / self._markers.scale**2))

    def times(self, rows: Floats, left_out: Ints) -> Floats:
        """Return the kinship times each row, with the covariates projected out of the product."""
        _, used, _, scale = self._markers
        total = np.zeros(rows.shape)
        rows = rows * self.root
        for first in range(0, len(used), BLOCK_SIZE):
            advance_progress("Kinship")
            chunk = slice(first, first + BLOCK_SIZE)
            block = VariantBlock(self._calls, used[chunk])
            is_included = self._chromosomes[chunk, None] != left_out
            total += block.combined(block.products(rows) * is_included / scale[chunk, None] ** 2)
        return project_out(self._span, total * self.root / len(used))

    def probes(self) -> Floats:
        """Return rows of random signs with the covariates projected out, to estimate traces."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(self._calls)))
        return project_out(self._span, signs)

    def spectra(self, rows: Floats, left_out: Ints) -> list[Spectrum]:
        """Return the `Spectrum` of each row, a residual on the covariates, by Lanczos iteration."""
        norms = np.linalg.norm(rows, axis=1)
        # The diagonal and the subdiagonal of each row's tridiagonal matrix.
        alphas, betas = np.zeros((2, _LANCZOS_STEPS, len(rows)))
        current = rows / norms[:, None]
        previous = np.zeros(rows.shape)
        for k in range(_LANCZOS_STEPS):
            following = self.times(current, left_out) - betas[k - 1, :, None] * previous
            alphas[k] = np.sum(following * current, axis=1)
            following -= alphas[k, :, None] * current
            betas[k] = np.linalg.norm(following, axis=1)
            previous = current
            current = following / np.maximum(betas[k], 1e-300)[:, None]
        spectra = []
        for norm, alpha, beta in zip(norms, alphas.T, betas.T, strict=True):
            values, vectors = np.linalg.eigh(np.diag(alpha) + np.diag(beta[:-1], -1))
            spectra.append(Spectrum(np.maximum(values, 0.0), (norm * vectors[0]) ** 2))
        return spectra

    def reml_ratios(self, scores: Floats) -> list[float]:
        """Return the REML estimate of h for each row of ``scores``, which are residuals on X."""
        n_probes = _PROBES if self._trace is None else 0  # the trace is estimated only once
        rows = np.vstack([self.probes()[:n_probes], scores])
        spectra = self.spectra(rows, np.full(len(rows), NO_CHROMOSOME))
        self._trace = self._trace or Spectrum.pooled(spectra[:n_probes], self._df)
        return [reml_ratio(self._trace, spectrum, self._df) for spectrum in spectra[n_probes:]]

    def solve(self, rows: Floats, ratio: float, left_out: Ints) -> Floats:
        """Return P times each row, a residual on the covariates, by conjugate gradients."""
        solution = np.zeros(rows.shape)
        residuals = rows.copy()
        direction = rows.copy()
        initial_squares = squares = np.sum(rows**2, axis=1)
        for _ in range(CG_MOST_STEPS):
            active = squares > CG_TOLERANCE**2 * initial_squares
            if not active.any():
                return solution
            image = direction[active] + ratio * self.times(direction[active], left_out[active])
            step = squares[active] / np.sum(direction[active] * image, axis=1)
            solution[active] += step[:, None] * direction[active]
            residuals[active] -= step[:, None] * image
            previous_squares = squares
            squares = np.sum(residuals**2, axis=1)
            beta = (squares / previous_squares)[active, None]
            direction[active] = residuals[active] + beta * direction[active]
        warn("The mixed model's equations did not converge.", ConvergenceWarning)
        return solution

    def solve_loco(
        self, scores: Floats, ratio: float, calls: Calls, chromosomes: Ints
    ) -> tuple[Floats, Floats]:
        """Return the LOCO vectors Ps, and d'Pd / d'd for each of the `calibration_variants`.

        ``chromosomes`` has the number of each variant of ``calls``. Ps has a row for each distinct
        number, in ascending order.
        """
        numbers = np.unique(chromosomes)
        columns, genotypes = calibration_variants(calls, self._span, self.root)
        rows = np.vstack([np.tile(scores, (len(numbers), 1)), genotypes])
        solutions = self.solve(rows, ratio, np.append(numbers, chromosomes[columns]))
        factors = np.sum(rows * solutions, axis=1) / np.sum(rows**2, axis=1)
        return solutions[: len(numbers)], factors[len(numbers) :]
