"""Mixed models for a genome-wide scan, leaving one chromosome out (LOCO; Yang et al., 2014).

A trait has a covariance proportional to V = I + hK, where K is the kinship and h the ratio of the
genetic to the residual variance. With the covariates X, P = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹. A variant
d then has the slope d'Ps / d'Pd on the scores s.

Vectors over people are the rows of an array. The rows of ``span`` are an orthonormal basis of X.
A chromosome is known by its number in the kinship.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property, partial

import numpy as np

from ...errors import ConvergenceWarning, DataError, warn
from ...mixed.effects import decomposed
from ...solver.kernels.records import Floats, Ints
from ..storage.blocks import VariantBlock
from ..storage.calls import Calls
from .low_rank import LowRank
from .relationship import NO_CHROMOSOME, MarkerRelationship, Relationship
from .spectrum import Spectrum, lanczos_spectra, reml_ratio

__all__ = ["NO_CHROMOSOME", "ExactKinship", "IterativeKinship", "project_out"]

_PROBES = 15  # random vectors for the stochastic estimate of log|V|
_CALIBRATION_VARIANTS = 26  # at most; their mean d'Pd / d'd is the calibration factor
# One factor serves all variants if d'Kd / d'd has a smaller standard deviation than this, relative
# to the mean eigenvalue. At a heritability of a half, a standard error is then off by about 1%.
_EVEN_VARIANTS = 0.05
_RANK_STEP = 16  # as many vectors as the packed kernels multiply in one pass
CG_TOLERANCE = 1e-3  # for the residual of conjugate gradients, relative to the right-hand side
CG_MOST_STEPS = 200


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


def wanted_rank(relationship: MarkerRelationship, span: Floats) -> int:
    """Return how many eigenvectors should follow d'Pd / d'd as it varies between the variants.

    To first order it varies as d'Kd / d'd does, with the chromosome of d left out. The rank grows
    with the variance of that, so that the time has no step. It is zero if one factor will do.
    """
    used = relationship.markers.used
    markers = relationship.calls.select(used, flipped=np.zeros(len(used), dtype=bool))
    places, d = calibration_variants(markers, span, relationship.root)
    # The marker of a lone chromosome has no number of its own, and is not left out.
    images = relationship.times(d, np.maximum(relationship.chromosomes[places], NO_CHROMOSOME))
    quotients = np.sum(d * images, axis=1) / np.sum(d * d, axis=1)
    return _RANK_STEP * int(quotients.var() / (_EVEN_VARIANTS * relationship.variance()) ** 2)


class ExactKinship:
    """A mixed model that holds the n × n kinship and its eigendecomposition.

    Negative eigenvalues count as zero.

    Attributes
    ----------
    least
        The smallest eigenvalue over the mean one; negative if the matrix is not semidefinite.
    unit
        The genetic variance for h = 1: the trace of the projected kinship over the residual df.
    """

    def __init__(self, relationship: Relationship, span: Floats) -> None:
        self._span = span
        self._parts = relationship.parts()
        self._eigenvalues, self._eigenvectors, self.least = decomposed(
            self._projected(relationship)
        )
        self.unit = float(self._eigenvalues.sum() / (span.shape[1] - len(span)))
        if self._parts:
            axes = self._eigenvectors * np.sqrt(self._eigenvalues)
            self._matrix = axes @ axes.T

    def _projected(self, relationship: Relationship) -> Floats:
        """Return a kinship's matrix, with the covariates projected out of both its sides."""
        return project_out(self._span, project_out(self._span, relationship.formed()).T)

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
        axes = self._eigenvectors / np.sqrt(1.0 + ratio * self._eigenvalues)
        return np.asarray(axes @ axes.T - self._span.T @ self._span)

    def loco_precisions(self, chromosome: int, ratios: list[float]) -> Iterator[Floats]:
        """Yield the n × n matrix P for each h in ``ratios``, with one chromosome left out."""
        from scipy.linalg.lapack import dpotrf, dpotri

        if chromosome not in self._parts:
            yield from map(self.precision, ratios)
            return
        matrix = self._matrix - self._projected(self._parts[chromosome])
        for h in ratios:
            covariance = h * matrix
            covariance.flat[:: len(matrix) + 1] += 1.0
            # The upper triangle of the inverse, by Cholesky and in place.
            upper = dpotri(dpotrf(covariance.T, overwrite_a=True)[0], overwrite_c=True)[0]
            yield upper + np.triu(upper, 1).T - self._span.T @ self._span


class IterativeKinship:
    """A mixed model that never forms the kinship, as in BOLT-LMM (Loh et al., 2015).

    It only multiplies by the kinship, so with markers its time and memory are linear in the people.
    The likelihood comes from stochastic Lanczos quadrature (Border and Becker, 2019).
    ``approximations`` are the kinship's `low_ranks`, if one calibration factor is not enough.

    In the methods, ``left_out`` has for each row the chromosome to leave out, or `NO_CHROMOSOME`.
    """

    def __init__(
        self,
        relationship: Relationship,
        span: Floats,
        approximations: Mapping[int, LowRank] | None = None,
    ) -> None:
        self._relationship = relationship
        self._span = span
        self._approximations = approximations or {}
        self._df = span.shape[1] - len(span)
        self._trace: Spectrum | None = None

    @cached_property
    def unit(self) -> float:
        """The genetic variance for h = 1: the trace of the projected kinship over the df."""
        on_covariates = np.sum(self._relationship.times(self._span) * self._span)
        return float(self._relationship.trace() - on_covariates) / self._df

    def low_rank(self, chromosome: int) -> LowRank | None:
        """Return the approximation of the kinship without a chromosome, if there is one."""
        return self._approximations.get(chromosome, self._approximations.get(NO_CHROMOSOME))

    def times(self, rows: Floats, left_out: Ints) -> Floats:
        """Return the kinship times each row, with the covariates projected out of the product."""
        return project_out(self._span, self._relationship.times(rows, left_out))

    def probes(self) -> Floats:
        """Return rows of random signs with the covariates projected out, to estimate traces."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, self._span.shape[1]))
        return project_out(self._span, signs)

    def spectra(self, rows: Floats, left_out: Ints) -> list[Spectrum]:
        """Return the `Spectrum` of each row, a residual on the covariates."""
        times = partial(self.times, left_out=left_out)
        return lanczos_spectra(times, rows, self._relationship.least_eigenvalue)

    def reml_ratios(self, scores: Floats) -> list[float]:
        """Return the REML estimate of h for each row of ``scores``, which are residuals on X."""
        n_probes = _PROBES if self._trace is None else 0  # the trace is estimated only once
        rows = np.vstack([self.probes()[:n_probes], scores])
        spectra = self.spectra(rows, np.full(len(rows), NO_CHROMOSOME))
        self._trace = self._trace or Spectrum.pooled(spectra[:n_probes], self._df, self.unit)
        least = self._relationship.least_eigenvalue
        return [reml_ratio(self._trace, x, self._df, least) for x in spectra[n_probes:]]

    def _approximately_solve(self, rows: Floats, ratio: float, left_out: Ints) -> Floats:
        """Return (I + hK̃)⁻¹ times each row, where K̃ is its `low_rank` kinship, or else zero."""
        solutions = rows.copy()
        for number in np.unique(left_out).tolist():
            if low_rank := self.low_rank(number):
                solutions[left_out == number] = low_rank.solve(rows[left_out == number], ratio)
        return solutions

    def solve(self, rows: Floats, ratio: float, left_out: Ints) -> Floats:
        """Return P times each row, a residual on the covariates.

        The method is conjugate gradients, preconditioned by any `low_rank` kinship.
        """
        solution = np.zeros(rows.shape)
        residuals = rows.copy()
        direction = np.zeros(rows.shape)
        products = np.ones(len(rows))  # of each residual and its preconditioned form
        tolerances = CG_TOLERANCE**2 * np.sum(rows**2, axis=1)
        for _ in range(CG_MOST_STEPS):
            active = np.sum(residuals**2, axis=1) > tolerances
            if not active.any():
                return project_out(self._span, solution)
            preconditioned = self._approximately_solve(residuals[active], ratio, left_out[active])
            previous_products = products[active]
            products[active] = np.sum(residuals[active] * preconditioned, axis=1)
            beta = products[active] / previous_products
            direction[active] = preconditioned + beta[:, None] * direction[active]
            image = direction[active] + ratio * self.times(direction[active], left_out[active])
            step = products[active] / np.sum(direction[active] * image, axis=1)
            solution[active] += step[:, None] * direction[active]
            residuals[active] -= step[:, None] * image
        warn("The mixed model's equations did not converge.", ConvergenceWarning)
        return solution

    def solve_loco(
        self, scores: Floats, ratio: float, calls: Calls, chromosomes: Ints
    ) -> tuple[Floats, Floats]:
        """Return the LOCO vectors Ps, and a factor for each of the `calibration_variants`.

        The factor is d'Pd over d'(I + hK̃)⁻¹d, where K̃ is the `low_rank` kinship, or else zero.
        ``chromosomes`` has the number of each variant of ``calls``. Ps has a row for each distinct
        number, in ascending order.
        """
        numbers = np.unique(chromosomes)
        columns, d = calibration_variants(calls, self._span, self._relationship.root)
        rows = np.vstack([np.tile(scores, (len(numbers), 1)), d])
        solutions = self.solve(rows, ratio, np.append(numbers, chromosomes[columns]))
        approximate = self._approximately_solve(d, ratio, chromosomes[columns])
        factors = np.sum(d * solutions[len(numbers) :], axis=1) / np.sum(d * approximate, axis=1)
        return solutions[: len(numbers)], factors
