"""Least squares for many responses that share their columns, but not their weights.

Arrays have the responses on their first axis and the observations on their last.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..solver.kernels.records import Floats

NEGLIGIBLE = 1e-9  # relative to 1, this is rounding error


class Span(NamedTuple):
    """The span of some columns under each response's own weights.

    Attributes
    ----------
    basis
        Orthonormal under the weights, (responses, columns, n). Lost dimensions are rows of zeros.
    partial
        Each column less its fit by the others, of weighted length 1; zeros if nothing is left.
    """

    basis: Floats
    partial: Floats


def span_of(columns: Floats, weights: Floats) -> Span:
    """Return the span of ``columns``, (k, n), under each row of ``weights``."""
    columns = columns / np.linalg.norm(columns, axis=1, keepdims=True).clip(1e-300)
    triangle = np.linalg.qr(columns.T * np.sqrt(weights)[:, :, None], mode="r")
    _, singular_values, axes = np.linalg.svd(triangle, full_matrices=False)
    is_kept = singular_values > NEGLIGIBLE * singular_values[:, :1]
    to_basis = axes / np.where(is_kept, singular_values, np.inf)[:, :, None]
    basis = to_basis @ columns * (weights > 0)[:, None]
    is_identified = np.sum(axes**2 * is_kept[:, :, None], axis=1) > 1.0 - NEGLIGIBLE
    lengths = np.where(is_identified, np.linalg.norm(to_basis, axis=1), np.inf)
    return Span(basis, to_basis.swapaxes(1, 2) @ basis / lengths[:, :, None])


def projection(basis: Floats, weighted_values: Floats) -> Floats:
    """Return each response's least-squares fit in its ``basis``, given weights times values."""
    return np.asarray((weighted_values[:, None] @ basis.swapaxes(1, 2) @ basis)[:, 0])


def average(values: Floats, weights: Floats) -> Floats:
    """Return the weighted mean of each row, as a column."""
    totals = np.einsum("rn,rn->r", values, weights)
    return np.asarray(totals / weights.sum(axis=1).clip(1e-300))[:, None]
