"""The matrices Z of random effects. Rows are multiplied by the roots of their weights.

Each kind has ``count`` independent vectors of ``width`` effects, and Z'Z is block diagonal with a
block for each. A kinship takes that form through its eigenvectors.
"""

from __future__ import annotations

from typing import Self

import numpy as np
from scipy import sparse

from ..progress import advance_progress
from ..solver.kernels.records import Bools, Floats, Ints
from ..storage.markers import check_kinship_fits
from ..storage.matrix import Matrix

_NULL = 1e-10  # eigenvalues of a kinship below this share of the largest count as zero


def decomposed(kinship: Floats) -> tuple[Floats, Floats, float]:
    """Return a kinship's eigenvalues, its eigenvectors as columns, and how indefinite it is.

    Negative eigenvalues are set to zero, which gives the nearest semidefinite matrix. The last
    result is the least eigenvalue before that, over the mean one.
    """
    advance_progress("Kinship")
    values, vectors = np.linalg.eigh(kinship)
    return np.maximum(values, 0.0), vectors, float(values[0] / max(values.mean(), 1e-300))


def indicators(codes: Ints, values: Floats) -> sparse.csr_array:
    """Return Z' as a sparse matrix, of shape (levels times width, n).

    ``codes`` has each observation's level, and ``values`` the effects' columns, as (width, n).
    """
    width, n = values.shape
    rows = (codes * width + np.arange(width)[:, None]).ravel()
    entries = values.ravel(), (rows, np.tile(np.arange(n), width))
    return sparse.csr_array(entries, shape=((codes.max() + 1) * width, n))


def effect_columns(X: Matrix, places: Ints) -> Floats:
    """Return the columns of X at ``places``, as rows. A place of -1 gives an intercept."""
    columns = np.ones((len(places), len(X)))
    columns[places >= 0] = X.columns(places[places >= 0])
    return columns


class GroupedEffects:
    """The random effects of one grouping.

    ``blocks`` labels each of the effects' ``columns``. Effects with the same label are correlated.

    Attributes
    ----------
    codes
        Each row's level.
    count, width
        The numbers of levels, and of effects at each level.
    turn
        The matrix that makes the given columns orthonormal within each block, which keeps REML well
        conditioned. ``columns`` and G are in those coordinates.
    free
        Which entries of G are estimated.
    size
        The mean of z z' over the rows. Its inner product with G is the effects' mean variance.
    matrix, grams
        Z', and the block of Z'Z at each level.
    """

    def __init__(self, codes: Ints, columns: Floats, blocks: Ints, root: Floats) -> None:
        self.codes = codes
        self.count = int(codes.max()) + 1
        self.width = len(columns)
        self.free: Bools = blocks[:, None] == blocks
        scaled = columns * root
        self.turn = np.linalg.inv(np.linalg.cholesky(scaled @ scaled.T / len(root) * self.free))
        self.columns = self.turn @ scaled
        self.size = self.columns @ self.columns.T / len(root)
        self.matrix = indicators(codes, self.columns)
        self.grams = self.weighted_grams(1.0)

    def weighted_grams(self, weights: Floats | float) -> Floats:
        """Return Z'WZ for each level."""
        columns = self.columns
        products = [np.bincount(self.codes, weights * a * b) for a in columns for b in columns]
        return np.column_stack(products).astype(float).reshape(-1, self.width, self.width)

    def gather(self, rows: Floats) -> Floats:
        """Return Z'v for each row v, as columns."""
        return np.asarray(self.matrix @ rows.T)

    def scatter(self, effects: Floats) -> Floats:
        """Return Zu for each column u, as rows."""
        return np.asarray((self.matrix.T @ effects).T)

    def cross(self, other: sparse.csr_array) -> sparse.csr_array | Floats:
        """Return Z' times the transpose of another grouping's ``matrix``."""
        return self.matrix @ other.T

    def of_rows(self, rows: slice) -> sparse.csr_array | Floats:
        """Return some rows of Z, as columns."""
        return self.matrix[:, rows]

    def leverages(self, blocks: Floats) -> Floats:
        """Return z'Az for each row, where A is the entry of ``blocks`` for the row's level."""
        return np.asarray(np.einsum("an,nab,bn->n", self.columns, blocks[self.codes], self.columns))


class PolygenicEffects:
    """Polygenic random effects, whose covariance between people is a multiple of a kinship K.

    With N the people's total weights, N½ K N½ = Q D Q', and Z is N^-½ Q D½ for each row's person.
    So each eigenvector acts as a level with one effect, and the attributes match those of
    `GroupedEffects`.

    Attributes
    ----------
    codes
        Each row's person.
    unit
        The variance between people under K, by which K is divided.
    least
        The smallest eigenvalue over the mean one, which is negative if K is not a covariance.
    directions
        For a low-rank sketch of K, the directions beyond which K is a multiple of I. Otherwise
        None.
    """

    width = 1
    free = np.ones((1, 1), dtype=bool)
    directions: Floats | None = None

    def __init__(self, codes: Ints, matrix: Floats, root: Floats) -> None:
        check_kinship_fits(len(matrix))
        totals = np.bincount(codes, root**2)
        shares = totals / totals.sum()
        # As in GEMMA, the genetic variance is that of the people about their own mean.
        self.unit = float(shares @ np.diag(matrix) - shares @ matrix @ shares)
        self.turn = np.array([[self.unit**-0.5]])
        self.size = np.ones((1, 1))
        weighted = matrix * np.sqrt(np.outer(totals, totals)) / self.unit
        values, vectors, self.least = decomposed(weighted)
        is_positive = values > _NULL * values[-1]
        self.codes = codes
        self.count = int(is_positive.sum())
        self.grams = values[is_positive, None, None]
        self._people = indicators(codes, (root / np.sqrt(totals[codes]))[None])
        self._axes = vectors[:, is_positive] * np.sqrt(values[is_positive])

    def gather(self, rows: Floats) -> Floats:
        """Return Z'v for each row v, as columns."""
        return np.asarray(self._axes.T @ (self._people @ rows.T))

    def scatter(self, effects: Floats) -> Floats:
        """Return Zu for each column u, as rows."""
        return np.asarray((self._people.T @ (self._axes @ effects)).T)

    def cross(self, other: sparse.csr_array) -> sparse.csr_array | Floats:
        """Return Z' times the transpose of a `GroupedEffects` matrix."""
        return np.asarray(((other @ self._people.T) @ self._axes).T)

    def of_rows(self, rows: slice) -> sparse.csr_array | Floats:
        """Return some rows of Z, as columns."""
        return np.asarray((self._people[:, rows].T @ self._axes).T)

    def about(self, rows: Floats, ratio: float) -> Self:
        """Return effects that are exact for ``rows``: these, unless a sketch overrides this."""
        return self

    def log_determinant(self, ratio: float) -> float:
        """Return log |I + ratio ZZ'|."""
        return float(np.log1p(ratio * self.grams).sum())

    def precisions(self, ratio: float) -> Floats:
        """Return the diagonal of (I + ratio ZZ')⁻¹."""
        shrunk = ratio / (1.0 + ratio * self.grams.ravel())
        return np.asarray(1.0 - np.asarray(self._people.T @ self._axes) ** 2 @ shrunk)


Effects = GroupedEffects | PolygenicEffects
