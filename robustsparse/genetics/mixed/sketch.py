"""An approximate kinship for a fit to more people than an n × n matrix can hold.

As in BOLT-LMM (Loh et al., 2015), the inverse covariance V⁻¹ is applied exactly to the fixed terms
and to the residuals, and one calibration factor stands for d'V⁻¹d / d'd of any other variant d.
Here that takes the form of a matrix, the *sketch*: the kinship itself within a few directions, and
a multiple of the identity beyond them. So the rows can be whitened as for any other mixed model, at
a cost that is linear in people.

The factor is computed with the variant's chromosome left out (LOCO). Under the whole kinship d'V⁻¹d
is smaller, so the sketch overstates a variant's curvature, and a penalized fit errs towards zero.
"""

from __future__ import annotations

import copy
from typing import NamedTuple, Self

import numpy as np

from ...errors import ConvergenceWarning, warn
from ...mixed.effects import PolygenicEffects
from ...solver.kernels.records import Floats, Ints
from ...tuning.forward import orthonormal, residual_basis
from ..storage.calls import Calls
from .relationship import MarkerRelationship
from .relatives import (
    CG_MOST_STEPS,
    CG_TOLERANCE,
    NO_CHROMOSOME,
    IterativeKinship,
    calibration_variants,
    project_out,
)
from .spectrum import Spectrum, unit_rows

_LEAST_RATIO = 0.05  # directions that are chosen at this variance ratio serve down to zero
_EQUATIONS_AT_ONCE = 16  # as many vectors as the packed kernels multiply in one pass


class _Subspace(NamedTuple):
    """A subspace with the orthonormal basis ``rows``; ``images`` is the kinship times each row."""

    rows: Floats
    images: Floats

    def restricted_to(self, *vectors: Floats) -> _Subspace:
        """Return the part of this subspace that the rows of these arrays span."""
        coordinates = orthonormal(unit_rows(np.vstack(vectors)) @ self.rows.T)
        return _Subspace(coordinates @ self.rows, coordinates @ self.images)

    def solve(
        self, kinship: IterativeKinship, rhs: Floats, ratio: float
    ) -> tuple[Floats, _Subspace]:
        """Solve (I + hK) x = b at h = ``ratio``, for each unit row b of ``rhs``.

        Return the solutions, and this subspace extended by every b and x. The subspace grows by the
        equations' residuals, which is block conjugate gradients from a warm start.
        """
        rows, images = self
        residuals = rhs
        for _ in range(CG_MOST_STEPS):
            # Orthogonalizing twice removes the rounding error of the first time.
            new = residual_basis(rows, residual_basis(rows, unit_rows(residuals)))
            if len(new):
                rows = np.vstack([rows, new])
                images = np.vstack([images, kinship.times(new, np.full(len(new), NO_CHROMOSOME))])
            projected_system = np.eye(len(rows)) + ratio * images @ rows.T
            coordinates = np.linalg.solve(projected_system, rows @ rhs.T).T
            residuals = rhs - coordinates @ rows - ratio * coordinates @ images
            residuals = residuals[np.linalg.norm(residuals, axis=1) > CG_TOLERANCE]
            if not len(residuals):
                break
        else:
            warn("The mixed model's equations did not converge.", ConvergenceWarning)
        solutions = coordinates @ rows
        return solutions, _Subspace(rows, images).restricted_to(self.rows, rhs, solutions)


class Sketch(PolygenicEffects):
    """Polygenic effects for the kinship QDQ' + κ(I - QQ'), which is exact in a few directions Q.

    Their design Z has the columns of Q D½ and of √κ (I - QQ'). The eigenvalue κ is set so that
    1 / (1 + ratio · κ) is the calibration factor.

    ``relationship`` is the kinship itself, and ``covariates`` is an orthonormal basis of the
    covariates.
    The factor is estimated from a sample of the ``variants``, whose chromosomes have these
    ``numbers``.

    Attributes
    ----------
    directions
        The columns of Q, as rows.
    """

    least = 0.0
    directions: Floats

    def __init__(
        self, relationship: MarkerRelationship, covariates: Floats, variants: Calls, numbers: Ints
    ) -> None:
        n = covariates.shape[1]
        self._relationship = relationship
        self._kinship = kinship = IterativeKinship(relationship, covariates[:0])
        self._covariates = covariates
        self.codes = np.arange(n)
        self.unit = relationship.variance()
        self.turn = np.array([[self.unit**-0.5]])
        self.size = np.ones((1, 1))
        columns, genotypes = calibration_variants(variants, covariates, relationship.root)
        probes = kinship.probes()
        left_out = np.append(np.full(len(probes), NO_CHROMOSOME), numbers[columns])
        spectra = kinship.spectra(np.vstack([probes, unit_rows(genotypes)]), left_out)
        self._trace = Spectrum.pooled(spectra[: len(probes)], n, self.unit)
        self._variant_spectra = spectra[len(probes) :]
        self._set_subspace(_Subspace(covariates[:0], covariates[:0]), 1.0)

    def _set_subspace(self, subspace: _Subspace, ratio: float) -> None:
        """Make the sketch exact in a subspace, and calibrate κ at this variance ratio."""
        values, vectors = np.linalg.eigh(subspace.images @ subspace.rows.T)
        self._subspace = subspace
        self.directions = vectors.T @ subspace.rows
        kappa = (1.0 / self.calibration_factors(ratio).mean() - 1.0) / ratio
        grams = np.maximum(np.append(values / self.unit, np.full(len(self.codes), kappa)), 0.0)
        self.count = len(grams)
        self.grams = grams[:, None, None]

    def _with_subspace(self, subspace: _Subspace, ratio: float) -> Self:
        """Return a copy that is exact in a subspace, and calibrated at this variance ratio."""
        other = copy.copy(self)
        other._set_subspace(subspace, ratio)
        return other

    def calibration_factors(self, ratio: float) -> Floats:
        """Return d'V⁻¹d / d'd for a sample of the variants, each without its chromosome."""
        h = ratio / self.unit
        return np.array(
            [weights @ (1.0 / (1.0 + h * values)) for values, weights in self._variant_spectra]
        )

    def about(self, rows: Floats, ratio: float) -> Self:
        """Return the sketch that is exact at this ratio for the ``rows`` and for the covariates.

        The last row is the residuals r. The sketch also holds V⁻²r, to serve the ratios nearby.
        """
        ratio = max(ratio, _LEAST_RATIO)
        h = ratio / self.unit
        rhs = orthonormal(np.vstack([self._covariates, unit_rows(rows[:-1])]))
        rhs = np.vstack([rhs, unit_rows(rows[-1:])])
        subspace = self._subspace
        solutions: list[Floats] = []
        for batch in np.split(rhs, range(_EQUATIONS_AT_ONCE, len(rhs), _EQUATIONS_AT_ONCE)):
            solution, subspace = subspace.solve(self._kinship, batch, h)
            solutions.append(solution)
        solved_twice, subspace = subspace.solve(self._kinship, unit_rows(solution[-1:]), h)
        return self._with_subspace(subspace.restricted_to(rhs, *solutions, solved_twice), ratio)

    def loco_sketches(self, residuals: Floats, ratio: float, numbers: Ints) -> list[Self]:
        """Return a sketch without each of the chromosomes ``numbers``, given its row of residuals.

        Each is exact in two directions, r and Pr for its residuals r. The covariates are projected
        out, not sketched.
        """
        kinship = IterativeKinship(self._relationship, self._covariates)
        ratio = max(ratio, 1e-6)
        residuals = unit_rows(project_out(self._covariates, residuals))
        pairs = np.stack([residuals, kinship.solve(residuals, ratio / self.unit, numbers)], axis=2)
        bases = np.linalg.qr(pairs)[0].swapaxes(1, 2)
        images = kinship.times(np.vstack(list(bases)), np.repeat(numbers, 2)).reshape(bases.shape)
        return [
            self._with_subspace(_Subspace(basis, image), ratio)
            for basis, image in zip(bases, images, strict=True)
        ]

    def gather(self, rows: Floats) -> Floats:
        """Return Z'v for each row v, as columns."""
        along = rows @ self.directions.T
        parts = np.hstack([along, rows - along @ self.directions])
        return np.asarray(parts.T * np.sqrt(self.grams[:, 0]))

    def scatter(self, effects: Floats) -> Floats:
        """Return Zu for each column u, as rows."""
        scaled = (effects * np.sqrt(self.grams[:, 0])).T
        along, beyond = np.split(scaled, [len(self.directions)], axis=1)
        return np.asarray(beyond + (along - beyond @ self.directions.T) @ self.directions)

    def log_determinant(self, ratio: float) -> float:
        """Return log|V| for the whole kinship, by stochastic Lanczos quadrature."""
        return float(self._trace.weights @ np.log1p(ratio / self.unit * self._trace.values))

    def precisions(self, ratio: float) -> Floats:
        """Return the mean of the diagonal of V⁻¹, repeated for every row."""
        total = self._trace.weights @ (1.0 / (1.0 + ratio / self.unit * self._trace.values))
        return np.full(len(self.codes), total / len(self.codes))
