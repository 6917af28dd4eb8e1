"""An orthonormal basis for a wide factor, whose map from the factor's columns is sparse.

Columns that share no row are already orthogonal, and only centring mixes them. A general basis
then costs n L² for L columns. Contrasts between the halves of ever longer runs of columns, as in
Haar's wavelets, need no centring, and their map has about L log L entries.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .kernels.records import Floats, Ints
from .sample import Sample

_COLLINEAR = 1e-10  # the columns span the constant if 1 - R² is below this


def as_indicators(sample: Sample, columns: Ints) -> sparse.csr_array | None:
    """Return the transposed ``columns`` as a sparse matrix, if they are like a factor's dummies.

    The result is None if some row of the sample is non-zero in two of the columns.
    """
    if np.all(sample.columns(columns[:2]) != 0, axis=0).any():  # the quick answer for most groups
        return None
    level = np.full(len(sample), -1)
    value = np.zeros(len(sample))
    for chunk in sample.chunks(len(columns)):
        block = sample.columns(columns[chunk])
        column, row = np.divmod(np.flatnonzero(block != 0), len(sample))
        if len(np.unique(row)) < len(row) or np.any(level[row] >= 0):
            return None
        level[row] = chunk.start + column
        value[row] = block[column, row]
    rows = np.flatnonzero(level >= 0)
    return sparse.csr_array((value[rows], (level[rows], rows)), (len(columns), len(sample)))


def haar_map(center: Floats, scale: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the map to a Haar basis, as the rows, columns and values of its non-zeros.

    ``center`` and ``scale`` are the means and standard deviations of columns that share no row.
    With z the columns over their root mean squares, u their means and a a vector of unit length,
    a'z has the mean a'u and the variance 1 - (a'u)². So all contrasts that are orthogonal to u are
    orthonormal as they are, and u itself needs only scaling.
    """
    root_mean_square = np.hypot(center, scale)
    used = np.flatnonzero(scale > 0)
    relative_means = center[used] / root_mean_square[used]
    mean_zero = used[relative_means == 0]
    contrasted = used[relative_means != 0]
    u = relative_means[relative_means != 0]
    pieces = [(np.arange(len(mean_zero)), mean_zero, np.ones(len(mean_zero)))]
    row_count = len(mean_zero)
    places = np.arange(len(u))
    run_length = 1
    while run_length < len(u):
        # Contrast run 2j with run 2j + 1; ``run ^ 1`` is a run's partner.
        run = places // run_length
        norms = np.sqrt(np.bincount(run, u**2))
        paired = (run ^ 1) < len(norms)
        run_norm, partner_norm = norms[run[paired]], norms[run[paired] ^ 1]
        signs = 1 - 2 * (run[paired] % 2)
        values = signs * u[paired] * partner_norm / (run_norm * np.hypot(run_norm, partner_norm))
        pieces.append((row_count + run[paired] // 2, contrasted[paired], values))
        row_count += len(norms) // 2
        run_length *= 2
    unspanned = 1.0 - u @ u
    if len(u) and unspanned > _COLLINEAR:
        pieces.append((np.full(len(u), row_count), contrasted, u / np.sqrt((u @ u) * unspanned)))
    rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    return rows, columns, values / root_mean_square[columns]
