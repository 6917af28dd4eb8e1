"""The ridged norm of a group whose rank is a large part of the rows.

Orthonormalized, such a group would fit any response, and all such groups would look alike. So with
b its coefficients on columns of variance 1, and R their correlations, its norm is the root of

    b′ [(1 - ω) R + ω I] b

(Simon and Tibshirani, 2012). ω = 0 is the usual norm, and ω = 1 that of columns scaled one by one.
The group's size in the penalty's level is tr R [(1 - ω) R + ω I]⁻¹, which is the expected square of
its gradient under pure noise. That runs from the rank to the number of columns.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from .indicators import as_indicators
from .kernels.records import Bools, Floats
from .layout import Groups
from .sample import Sample

# The rank over the number of rows at which ω starts to rise from 0, and at which it reaches 1.
NARROW_SHARE = 0.25
_WIDE_SHARE = 0.5
_NULL_EIGENVALUE = 1e-11  # of a correlation matrix, over its largest


def smooth_step(x: Floats, low: float, high: float) -> Floats:
    """Return 0 up to ``low`` and 1 from ``high``, joined by a cubic that is level at both ends."""
    share = np.clip((x - low) / (high - low), 0.0, 1.0)
    return np.asarray(share * share * (3.0 - 2.0 * share))


def ridge_weights(sample: Sample, groups: Groups, may_be_ridged: Bools) -> Floats | None:
    """Return ω for each group, or None if all are 0.

    It is set once, from all rows, so that the folds minimize the same objective. A factor's dummies
    are orthogonal already, and keep ω = 0.
    """
    n = len(sample)
    widths = np.diff(groups.first)
    ranks = np.zeros(len(widths))
    for g in np.flatnonzero(may_be_ridged & (widths > NARROW_SHARE * n)).tolist():
        columns = groups.columns[groups.first[g] : groups.first[g + 1]]
        if as_indicators(sample, columns) is None:
            ranks[g] = _rank(sample.columns(columns))
    weights = smooth_step(ranks / n, NARROW_SHARE, _WIDE_SHARE)
    return weights if weights.any() else None


def _rank(columns: Floats) -> int:
    """Return the rank of some columns, given as rows, once they are centred."""
    columns = columns[np.ptp(columns, axis=1) > 0]
    if not len(columns):
        return 0
    columns -= columns.mean(axis=1, keepdims=True)
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    gram = columns @ columns.T if len(columns) < columns.shape[1] else columns.T @ columns
    eigenvalues = np.linalg.eigvalsh(gram)
    return int(np.sum(eigenvalues > _NULL_EIGENVALUE * eigenvalues[-1]))


class GroupMap:
    """The matrix, (basis columns, columns), that standardizes one large group.

    A square one is lower triangular, and is stored packed. The maps of many overlapping groups can
    take more memory than X, and every fold has its own.

    Attributes
    ----------
    size
        The summed variances of the basis columns.
    """

    def __init__(self, matrix: Floats, size: float, is_triangular: bool) -> None:
        self.size = size
        self.rank, self._width = matrix.shape
        self._values = lapack.dtrttp(matrix.T)[0] if is_triangular else matrix

    @property
    def matrix(self) -> Floats:
        """The map as a dense matrix."""
        if self._values.ndim == 2:
            return np.asarray(self._values)
        return np.asarray(lapack.dtpttr(self._width, self._values)[0].T)

    def applied_to(self, rows: Floats) -> Floats:
        """Return ``rows @ matrix.T``."""
        if self._values.ndim == 1 and len(rows) == 1:
            return np.asarray(blas.dtpmv(self._width, self._values, rows[0], trans=1))[None]
        return rows @ self.matrix.T


def cholesky_map(
    block: Floats, inverse_scale: Floats, ridge: float, least_eigenvalue: float
) -> GroupMap | None:
    """Return the map L⁻¹ of a group with fewer columns than rows, where L L′ = (1 - ω) R + ω I.

    ``block`` has the centred columns times √weights, as rows, and ``ridge`` is ω. The result is
    None if ω is 0 and R may have an eigenvalue below ``least_eigenvalue``.
    """
    scaled = block * inverse_scale[:, None]
    correlations = scaled @ scaled.T
    ridged = (1.0 - ridge) * correlations + ridge * np.eye(len(block))
    cholesky, failed = lapack.dpotrf(ridged, lower=True)
    if failed:
        return None
    inverse = lapack.dtrtri(cholesky, lower=True)[0]
    if not ridge and np.sum(inverse**2) * least_eigenvalue > 1.0:
        return None
    size = np.sum(inverse @ correlations * inverse) if ridge else len(block)
    return GroupMap(inverse * inverse_scale, float(size), is_triangular=True)


def principal_map(block: Floats, inverse_scale: Floats, ridge: float) -> GroupMap:
    """Return the map to a ridged group's principal components, of which there are at most n.

    A component of variance d is divided by √((1 - ω) d + ω). The arguments are as for
    `cholesky_map`.
    """
    scaled = block * inverse_scale[:, None]
    variances, left = np.linalg.eigh(scaled.T @ scaled)
    is_nonzero = variances > _NULL_EIGENVALUE * variances[-1]
    variances = variances[is_nonzero]
    axes = (scaled @ left[:, is_nonzero] / np.sqrt(variances)).T
    ridged = (1.0 - ridge) * variances + ridge
    matrix = axes / np.sqrt(ridged)[:, None] * inverse_scale
    return GroupMap(matrix, float(np.sum(variances / ridged)), is_triangular=False)
