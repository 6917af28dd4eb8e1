"""The leading eigenvectors of a kinship K, with each chromosome left out in turn.

Among close relatives, or across populations, d'Pd / d'd differs widely between variants d, by how
much of d lies along those eigenvectors. So P is approximated by a multiple of (I + hK̃)⁻¹, where K̃
is the randomized Nyström approximation of K (Halko, Martinsson and Tropp, 2011). That matrix also
preconditions conjugate gradients. Single precision is enough for both uses.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...solver.kernels.records import Floats, Ints
from ...tuning.forward import residual_basis
from .relationship import NO_CHROMOSOME, Relationship
from .spectrum import unit_rows


class LowRank(NamedTuple):
    """The matrix K̃ that has the eigenvalues ``values``, and as eigenvectors the rows ``axes``."""

    values: Floats
    axes: np.ndarray

    @classmethod
    def nystrom(cls, basis: Floats, images: Floats, least: float) -> LowRank:
        """Return KQ (Q'KQ)⁻¹ Q'K, given the rows of Q' as ``basis`` and those of Q'K as ``images``.

        Directions are dropped in which Q'KQ is not clearly larger than K's ``least`` eigenvalue is
        negative, since its inverse would be unstable there.
        """
        values, vectors = np.linalg.eigh(images @ basis.T)
        is_clear = values > max(1e-6 * values.max(initial=0.0), -2.0 * least)
        factor = (vectors[:, is_clear] / np.sqrt(values[is_clear])).T @ images
        values, vectors = np.linalg.eigh(factor @ factor.T)
        return cls(values, ((vectors / np.sqrt(values)).T @ factor).astype(np.float32))

    def _shrinkage(self, ratio: float) -> np.ndarray:
        """Return hλ / (1 + hλ) for each eigenvalue λ, at h = ``ratio``."""
        return np.asarray(ratio * self.values / (1.0 + ratio * self.values), np.float32)

    def solve(self, rows: np.ndarray, ratio: float) -> np.ndarray:
        """Return (I + hK̃)⁻¹ times each row, at h = ``ratio``, in the precision of the rows."""
        along = rows.astype(np.float32, copy=False) @ self.axes.T
        return np.asarray(rows - (along * self._shrinkage(ratio)) @ self.axes)

    def explained(self, rows: np.ndarray, ratio: float) -> Floats:
        """Return d'd - d'(I + hK̃)⁻¹d for each row d, at h = ``ratio``."""
        along = rows.astype(np.float32, copy=False) @ self.axes.T
        return np.asarray(along**2 @ self._shrinkage(ratio), np.float64)

    def leverages(self, ratio: float) -> Floats:
        """Return the diagonal of I - (I + hK̃)⁻¹, at h = ``ratio``."""
        return np.asarray(self._shrinkage(ratio) @ self.axes**2, np.float64)


def low_ranks(
    relationship: Relationship, span: Floats, rank: int, numbers: Ints
) -> dict[int, LowRank]:
    """Return K̃ without each of the chromosomes ``numbers``, and whole under `NO_CHROMOSOME`.

    The covariates, of which ``span`` is an orthonormal basis, are projected out of K. One subspace
    serves all the chromosomes, so the markers are read only three times.
    """

    def image(kinship: Relationship, rows: Floats) -> Floats:
        product = kinship.times(rows)
        return np.asarray(product - product @ span.T @ span)

    noise = np.random.default_rng(1).normal(size=(rank, span.shape[1]))
    basis = residual_basis(span, unit_rows(image(relationship, noise - noise @ span.T @ span)))
    whole = image(relationship, basis)
    least = relationship.least_eigenvalue
    approximations = {NO_CHROMOSOME: LowRank.nystrom(basis, whole, least)}
    for number, part in relationship.parts().items():
        if number in numbers:
            approximations[number] = LowRank.nystrom(basis, whole - image(part, basis), least)
    return approximations
