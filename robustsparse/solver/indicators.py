"""An orthonormal basis for a wide factor, whose map from the factor's columns is sparse.

Columns that share no row are already orthogonal, and only centring mixes them. A general basis
then costs n L² for L columns. Contrasts between the halves of ever longer runs of columns, as in
Haar's wavelets, need no centring, and their map has about L log L entries.
"""

from __future__ import annotations

import numpy as np

from .kernels.records import Floats, Ints
from .sample import Sample

_SPANS_CONSTANT = 1e-10  # of the constant's square is left outside the columns' span


def share_no_row(sample: Sample, columns: Ints) -> bool:
    """Whether every row is non-zero in at most one of these columns."""
    counts = np.zeros(len(sample), np.int64)
    for chunk in sample.chunks(len(columns)):
        counts += np.count_nonzero(sample.columns(columns[chunk]), axis=0)
        if counts.max() > 1:
            return False
    return True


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
