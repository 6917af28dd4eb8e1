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

_SPANS_CONSTANT = 1e-10  # of the constant's square is left outside the columns' span


def as_indicators(sample: Sample, columns: Ints) -> sparse.csr_array | None:
    """Return these columns as sparse rows, if no row of the sample is non-zero in two of them."""
    level, value = np.full(len(sample), -1), np.zeros(len(sample))
    for chunk in sample.chunks(len(columns)):
        block = sample.columns(columns[chunk])
        column, row = np.divmod(np.flatnonzero(block != 0), len(sample))
        if len(np.unique(row)) < len(row) or np.any(level[row] >= 0):
            return None
        level[row], value[row] = chunk.start + column, block[column, row]
    rows = np.flatnonzero(level >= 0)
    return sparse.csr_array((value[rows], (level[rows], rows)), (len(columns), len(sample)))


def haar_map(center: Floats, scale: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the rows, columns and values of the map, for centred columns of this spread.

    With z the columns over their root mean squares, u their means and a a vector of unit length,
    a'z has the mean a'u and the variance 1 - (a'u)². So all contrasts that are orthogonal to u are
    orthonormal as they are, and u itself needs only scaling.
    """
    size = np.hypot(center, scale)
    used = np.flatnonzero(scale > 0)
    share = center[used] / size[used]
    alone, mixed, u = used[share == 0], used[share != 0], share[share != 0]
    pieces = [(np.arange(len(alone)), alone, np.ones(len(alone)))]
    count, places, run = len(alone), np.arange(len(u)), 1
    while run < len(u):
        half = places // run
        norms = np.sqrt(np.bincount(half, u**2))
        paired = (half ^ 1) < len(norms)
        own, other = norms[half[paired]], norms[half[paired] ^ 1]
        values = (1 - 2 * (half[paired] % 2)) * u[paired] * other / (own * np.hypot(own, other))
        pieces.append((count + half[paired] // 2, mixed[paired], values))
        count, run = count + len(norms) // 2, 2 * run
    if len(u) and (rest := 1.0 - u @ u) > _SPANS_CONSTANT:
        pieces.append((np.full(len(u), count), mixed, u / np.sqrt((u @ u) * rest)))
    rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    return rows, columns, values / size[columns]
