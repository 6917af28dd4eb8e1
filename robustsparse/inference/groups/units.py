"""Symmetric n × n matrices that are zero between different units: rows, or else clusters.

Such a matrix is stored as the flat vector of its entries within units. Every array here has a
leading axis for a batch of groups.
"""

from __future__ import annotations

import numpy as np

from ...memory import check_fits_in_memory
from ...solver.kernels.records import Floats, Ints


class Rows:
    """The units of independent rows, whose matrices are diagonal."""

    def __init__(self, n: int) -> None:
        self.is_diagonal = np.ones(n, dtype=bool)

    def within(self, left: Floats, right: Floats) -> Floats:
        """Return the entries of left′ right within units. Both are (..., k, n)."""
        return np.asarray(np.einsum("...kn,...kn->...n", left, right))

    def times(self, entries: Floats, rows: Floats) -> Floats:
        """Return ``rows``, (..., k, n), times the matrices that have these ``entries``."""
        return rows * entries[:, None]


class Clusters(Rows):
    """The units of clustered rows, whose matrices have a block for each cluster."""

    def __init__(self, clusters: Ints) -> None:
        sizes = np.bincount(clusters)
        check_fits_in_memory(
            64.0 * np.sum(sizes**2),
            f"The test of a group compares all rows within clusters of up to {sizes.max():,}",
            "Use smaller clusters, or adjust for them as a factor.",
        )
        order = np.argsort(clusters, kind="stable")
        size_of_row = sizes[clusters[order]]
        # Clusters of one size are multiplied together; each array is (clusters, size).
        self._rows = [order[size_of_row == size].reshape(-1, size) for size in np.unique(sizes)]
        self.is_diagonal = np.concatenate(
            [np.tile(np.eye(rows.shape[1], dtype=bool).ravel(), len(rows)) for rows in self._rows]
        )

    def within(self, left: Floats, right: Floats) -> Floats:
        blocks = (
            _by_cluster(left, rows).swapaxes(-1, -2) @ _by_cluster(right, rows)
            for rows in self._rows
        )
        return np.hstack([block.reshape(len(block), -1) for block in blocks])

    def times(self, entries: Floats, rows: Floats) -> Floats:
        product = np.empty((len(entries), *rows.shape[-2:]))
        start = 0
        for members in self._rows:
            count, size = members.shape
            blocks = entries[:, start : start + count * size**2].reshape(-1, count, size, size)
            product[:, :, members] = (_by_cluster(rows, members) @ blocks).swapaxes(-2, -3)
            start += count * size**2
        return product


def _by_cluster(values: Floats, rows: Ints) -> Floats:
    """Return values of shape (..., k, n) as (..., clusters, k, size)."""
    return np.ascontiguousarray(values[..., rows].swapaxes(-2, -3))
