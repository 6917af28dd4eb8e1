"""Heteroscedasticity-consistent covariances for a loss made of components."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..solver.basis import CONSTANT, rank_tolerance
from ..solver.kernels.records import Bools, Floats, Ints

CLUSTERED = ("cluster", "CR3")
COV_TYPES = ("sandwich", "HC0", "HC1", "HC2", "HC3", *CLUSTERED, "cql")
_NEGLIGIBLE = 1e-6  # a coefficient's share in a direction that the data cannot speak for
_AT_ONCE = 1 << 18  # elements of the design in one piece


class Covariance(NamedTuple):
    """The matrix, and each row's leverage (0 where it is exactly 1, which gives NaN instead).

    If units were given, the matrix is the sum of the squares of their ``influence``.
    ``step`` is Newton's, from the point at which psi was taken.
    """

    matrix: Floats
    leverage: Floats
    influence: Floats = np.zeros((0, 0))
    step: Floats = np.zeros(0)


def sandwich(
    columns: Floats,
    block: Ints,
    is_intercept: Bools,
    loadings: Floats,
    weights: Floats,
    psi: Floats,
    curvature: Floats,
    cov_type: str,
    units: Ints | None = None,
) -> Covariance:
    """Return the joint covariance of some coefficients, with NaN for those not estimable.

    Parameters
    ----------
    columns, block, is_intercept
        For each coefficient: its column of the design, as a row, and its role. ``columns`` is
        overwritten.
    loadings
        Blocks by components.
    weights, psi, curvature
        The rows' weights, summing to 1, and the loss's derivatives by component and row.
    cov_type
        HC2 and HC3 treat a row's components together: its leverage is a small matrix. CR3 does
        for a cluster what HC3 does for a row.
    units
        For each row, the number from 0 of the independent unit that it belongs to.
    """
    back, tolerance = _standardize(columns, block, is_intercept, weights)
    n, scores, root = len(weights), (weights * psi).T, np.sqrt(weights * curvature).T
    height = max(_AT_ONCE // len(block), 4 * len(block))
    pieces = [slice(start, start + height) for start in range(0, n, height)]

    def design(rows: slice | Ints) -> Floats:
        """By row, component and coefficient."""
        return np.asarray(columns[:, rows].T[:, None, :] * loadings[block].T)

    triangle = np.empty((0, len(block)))
    for rows in pieces:
        stacked = (design(rows) * root[rows, :, None]).reshape(-1, len(block))
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, stacked]), mode="r"))
    _, singular, directions = np.linalg.svd(triangle, full_matrices=False)
    known = singular > tolerance * singular.max(initial=0.0)
    directions, singular = directions[known].T, singular[known]
    seen = np.sum((back @ directions) ** 2, axis=1)
    estimable = seen > (1.0 - _NEGLIGIBLE) * (back * back).sum(axis=1)

    whiten = directions / singular
    to_user = back @ whiten
    meat, leverage = np.zeros((0, len(singular))), np.empty(n)
    sums = np.zeros((0 if units is None else units.max() + 1, len(singular)))
    neg_gradient = np.zeros(len(singular))

    def rule_out(blind: Floats) -> None:
        unknown = np.sum((blind @ to_user.T) ** 2, axis=0)
        estimable[unknown > _NEGLIGIBLE**2 * np.sum(to_user**2, axis=1)] = False

    for rows in pieces:
        whitened = np.tensordot(design(rows), whiten, 1)
        neg_gradient += np.tensordot(scores[rows], whitened, 2)
        influence, blind, leverage[rows] = _influence(whitened, scores[rows], root[rows], cov_type)
        if units is None:
            meat = np.asarray(np.linalg.qr(np.vstack([meat, influence]), mode="r"))  # its root
        else:
            np.add.at(sums, units[rows], influence)
        rule_out(blind)

    spare = max(n - len(singular) / len(loadings), 1.0)
    factor = n / spare if cov_type == "HC1" else 1.0
    if cov_type in CLUSTERED and units is not None:
        factor = len(sums) / (len(sums) - 1) * (n - 1) / spare if cov_type == "cluster" else 1.0
        members = np.split(np.argsort(units), np.cumsum(np.bincount(units))[:-1])
        heavy = np.bincount(units, leverage) > 1.0 - 1e-6
        for unit in np.flatnonzero(heavy | (cov_type == "CR3")):
            cluster_rows = members[unit]
            stacked = (design(cluster_rows) * root[cluster_rows, :, None]).reshape(
                -1, len(block)
            ) @ whiten
            _, shares, axes = np.linalg.svd(stacked, full_matrices=False)
            # A direction that rests on one cluster, as its own dummy does, has no residual either.
            exact = shares > 1.0 - 1e-9
            rule_out(axes[exact])
            if cov_type == "CR3":
                gain = 1.0 / (1.0 - np.where(exact, 0.0, shares**2)) - 1.0
                sums[unit] += (gain * (axes @ sums[unit])) @ axes
    # With more columns than rows nothing is known, and the matrix need not take any memory.
    matrix = np.broadcast_to(np.nan, (len(block), len(block)))
    if estimable.any():
        roots = (meat if units is None else sums) @ to_user.T
        roots[:, ~estimable] = np.nan
        matrix = factor * (roots.T @ roots)
    sums = np.sqrt(factor) * sums @ to_user.T
    return Covariance(matrix, leverage, sums, to_user @ neg_gradient)


def with_intercepts(
    columns: Floats, block: Ints, is_intercept: Bools, loadings: Floats, shown: int, *rest: Any
) -> Covariance:
    """Call `sandwich` for a loss whose blocks from ``shown`` on each hold a hidden intercept."""
    more, visible = np.arange(shown, len(loadings)), slice(len(block))
    if len(more):
        columns = np.vstack([columns, np.ones((len(more), columns.shape[1]))])
    roles = np.append(block, more), np.append(is_intercept, more > 0), loadings
    found = sandwich(columns, *roles, *rest)
    return Covariance(
        found.matrix[visible, visible],
        found.leverage,
        found.influence[:, visible],
        found.step[visible],
    )


def _influence(
    whitened: Floats, scores: Floats, root: Floats, cov_type: str
) -> tuple[Floats, Floats, Floats]:
    """Return each row's influence, the directions that rest on one row, and the leverages.

    A row with leverage 1 has no residual, so the noise in its direction is unknown.
    """
    reach = whitened @ whitened.transpose(0, 2, 1)
    leverage, axes = np.linalg.eigh(reach * root[:, :, None] * root[:, None, :])
    exact = leverage > 1.0 - 1e-9
    rows, which = np.nonzero(exact)
    blind = np.einsum("rc,rcd->rd", axes[rows, :, which] * root[rows], whitened[rows])
    leverage[exact] = 0.0
    if cov_type in ("sandwich", "HC2", "HC3"):
        # (1 - h)^-power = 1 + h * gain, in a form that never divides by a curvature.
        left = 1.0 - leverage
        gain = 1.0 / (left + np.sqrt(left)) if cov_type == "HC2" else 1.0 / left
        moved = root * np.einsum("rcd,rd->rc", reach, scores)
        scores = scores + root * np.einsum("rca,ra,rda,rd->rc", axes, gain, axes, moved)
    return np.einsum("rc,rcd->rd", scores, whitened), blind, leverage.max(axis=1)


def _standardize(
    columns: Floats, block: Ints, is_intercept: Bools, weights: Floats
) -> tuple[sparse.csr_array, float]:
    """Scale the columns in place; return the map back to the user's, and a rank tolerance."""
    centred = np.isin(block, block[is_intercept]) & ~is_intercept
    center = np.where(centred, columns @ weights, 0.0)
    columns -= center[:, None]
    scale = np.sqrt(np.einsum("jn,jn,n->j", columns, columns, weights))
    constant = scale <= CONSTANT * np.abs(center)
    scale[constant], center[constant], columns[constant] = 1.0, 0.0, 0.0
    columns /= scale[:, None]
    places = np.arange(len(block))
    slopes = np.flatnonzero(centred)
    intercept = np.zeros(block.max() + 1, dtype=np.int64)
    intercept[block[is_intercept]] = places[is_intercept]
    entries = np.append(places, intercept[block[slopes]]), np.append(places, slopes)
    back = sparse.csr_array((np.append(1.0 / scale, -(center / scale)[slopes]), entries))
    return back, rank_tolerance(center / scale)
