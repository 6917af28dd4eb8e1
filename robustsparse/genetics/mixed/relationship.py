"""The kinship K of some people, from markers or as a matrix, and with a chromosome left out.

Vectors over people are the rows of an array. With the square roots ``root`` of the people's
weights, K stands for diag(root) K diag(root).

The kinship of m standardized markers Z is Z'Z / m. To leave out a chromosome is to drop its markers
from that sum and keep the divisor m, so that every other marker's effect keeps its variance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...progress import advance_progress
from ...solver.kernels.records import Floats, Ints
from ...storage.markers import Markers
from ...tuning.forward import residual_basis
from ..storage.blocks import VariantBlock, in_blocks
from ..storage.calls import Calls
from .spectrum import unit_rows

NO_CHROMOSOME = -1  # the number of a chromosome that the kinship does not hold
_KRYLOV_WIDTH = 16  # vectors in each step of the search for a matrix's negative eigenvalues
_KRYLOV_STEPS = 24


@dataclass(frozen=True)
class MarkerRelationship:
    """The kinship of the ``markers``, whose chromosomes have the numbers ``chromosomes``.

    If ``places`` is given, the sum runs over only those markers.
    """

    markers: Markers
    chromosomes: Ints
    root: Floats
    places: Ints | None = None

    least_eigenvalue = 0.0  # a lower bound

    @property
    def calls(self) -> Calls:
        """The genotypes from which the markers are taken."""
        assert isinstance(self.markers.matrix, Calls)
        return self.markers.matrix

    def _blocks(self) -> list[Ints]:
        """Return the places of the markers in the sum, in runs that are read at once."""
        return in_blocks(np.arange(len(self.chromosomes)) if self.places is None else self.places)

    def parts(self) -> dict[int, MarkerRelationship]:
        """Return what each chromosome that can be left out adds to K, by its number."""
        numbers = np.unique(self.chromosomes[self.chromosomes > NO_CHROMOSOME]).tolist()
        return {k: replace(self, places=np.flatnonzero(self.chromosomes == k)) for k in numbers}

    def times(self, rows: Floats, left_out: Ints | int = NO_CHROMOSOME) -> Floats:
        """Return K times each row, without that row's chromosome in ``left_out``."""
        _, used, _, scale = self.markers
        total = np.zeros(rows.shape)
        rows = rows * self.root
        for places in self._blocks():
            advance_progress("Kinship")
            block = VariantBlock(self.calls, used[places])
            is_included = self.chromosomes[places, None] != left_out
            total += block.combined(block.products(rows) * is_included / scale[places, None] ** 2)
        return np.asarray(total * self.root / len(used))

    def formed(self) -> Floats:
        """Return K as an n × n matrix. Each block's products are taken in single precision."""
        total = np.zeros((len(self.root), len(self.root)))
        for places in self._blocks():
            advance_progress("Kinship")
            block = VariantBlock(self.calls, self.markers.used[places])
            Z = block.centred(slice(None), np.float32)
            Z /= self.markers.scale[places, None].astype(np.float32)
            total += Z.T @ Z
        total *= np.outer(self.root, self.root / len(self.chromosomes))
        return total

    def variance(self) -> float:
        """Return the people's weighted genetic variance about their own mean."""
        weights = self.root**2
        variances = self.calls.moments(weights / weights.sum())[1][self.markers.used]
        return float(np.mean(variances / self.markers.scale**2))

    def trace(self) -> float:
        """Return the sum of K's diagonal."""
        squares = float(self.root @ self.root)
        of_mean = float(self.times(self.root[None])[0] @ self.root) / squares
        return squares * self.variance() + of_mean


@dataclass(frozen=True)
class MatrixRelationship:
    """A kinship that is given as a ``matrix``. No chromosome can be left out of it.

    ``least_eigenvalue`` is negative if `without_negative_part` could not remove all of that part.
    """

    matrix: Floats
    root: Floats
    least_eigenvalue: float = 0.0

    def parts(self) -> dict[int, MarkerRelationship]:
        """Return no parts, since a matrix does not tell what each chromosome adds."""
        return {}

    def times(self, rows: Floats, left_out: Ints | int = NO_CHROMOSOME) -> Floats:
        """Return K times each row."""
        advance_progress("Kinship")
        return np.asarray((rows * self.root) @ self.matrix * self.root)

    def formed(self) -> Floats:
        """Return K as an n × n matrix."""
        return np.asarray(self.matrix * np.outer(self.root, self.root))

    def trace(self) -> float:
        """Return the sum of K's diagonal."""
        return float(np.diag(self.matrix) @ self.root**2)

    def _ritz_pairs(self) -> tuple[Floats, Floats]:
        """Return K's ascending eigenvalues and eigenvectors within a block Krylov subspace.

        Those at either end of the spectrum approach K's own first (Rayleigh and Ritz).
        """
        n = len(self.root)
        newest = np.random.default_rng(0).normal(size=(_KRYLOV_WIDTH, n))
        basis = images = np.zeros((0, n))
        for _ in range(_KRYLOV_STEPS):
            # Orthogonalizing twice removes the rounding error of the first time.
            new = residual_basis(basis, residual_basis(basis, unit_rows(newest)))
            newest = self.times(new)
            basis = np.vstack([basis, new])
            images = np.vstack([images, newest])
        values, vectors = np.linalg.eigh(images @ basis.T)
        return values, vectors.T @ basis

    def without_negative_part(self) -> tuple[MatrixRelationship, float]:
        """Set the most negative eigenvalues to zero, without decomposing the matrix whole.

        Return the new kinship, and the least eigenvalue that this one has.
        """
        values, vectors = self._ritz_pairs()
        least = float(values[0])
        if least >= -1e-6 * values[-1]:  # rounding error
            return self, least
        lifts = vectors[values < 0] * np.sqrt(-values[values < 0, None]) / self.root
        matrix = lifts.T @ lifts
        matrix += self.matrix
        lifted = replace(self, matrix=matrix)
        return replace(lifted, least_eigenvalue=min(float(lifted._ritz_pairs()[0][0]), 0.0)), least


Relationship = MarkerRelationship | MatrixRelationship
