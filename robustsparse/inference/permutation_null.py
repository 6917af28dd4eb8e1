"""Calibrate a scan's p-values by permutations that are pooled over its responses.

Counts with many ties, and methylation with two modes, give far too many small p-values in any test
that models the sizes of residuals. One response's permutations cannot reach the tail that a scan
needs, but those of all the responses together can (Storey and Tibshirani, 2003).
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

from ..solver.kernels.records import Floats
from .batched_spans import average, projection, span_of

_COPIES = (2, 50)  # the fewest and the most permutations of each response
_WORK = 1_000_000  # a small scan gets further permutations until it has so many design elements
_LEAST_COUNT = 10  # of permuted p-values, below which their share is too noisy to use
_CHANCE_F = 4.0  # a fit with this F statistic, or two standard errors, could well be chance


def permutation_count(responses: int, design_size: int) -> int:
    """Return how often to permute each of so many responses, given the size of their design."""
    return int(np.clip(_WORK // (responses * design_size), *_COPIES))


def _exchangeable_values(columns: Floats, Y: Floats, weights: Floats) -> Floats:
    """Return each response less the share (1 - 4 / F)₊ of its least-squares fit.

    A clear effect on the mean is removed, since it would pass for noise once permuted. A chance
    one stays, since subtracting it would blur the ties and the modes that the permutations must
    keep.
    """
    basis = span_of(columns, weights).basis
    fitted = projection(basis, weights * Y)
    effects = fitted - average(fitted, weights)
    rank = basis.any(axis=2).sum(axis=1, keepdims=True)
    residual_df = np.count_nonzero(weights, axis=1, keepdims=True) - rank
    by_chance = average((Y - fitted) ** 2, weights) * (rank - 1) / np.maximum(residual_df, 1)
    explained = average(effects**2, weights)
    clear_part = np.maximum(explained - _CHANCE_F * by_chance, 0.0)
    return np.asarray(Y - effects * clear_part / np.maximum(explained, 1e-300))


def permuted_responses(
    columns: Floats, Y: Floats, weights: Floats, names: Sequence[str], copies: int
) -> Floats:
    """Return ``copies`` rows for each row of Y, with its values permuted among those with weight.

    ``columns``, (k, n), are those of the mean. A response's name seeds its permutations, and its
    rows are first sorted by those columns. So they do not depend on the order or the batches of the
    responses. The order of the rows matters only among those that tie in every column.
    """
    permuted = _exchangeable_values(columns, Y, weights)[:, None].repeat(copies, axis=1)
    order = np.lexsort(columns)
    for name, values, weight in zip(names, permuted, weights, strict=True):
        rows = order[weight[order] > 0]
        rng = np.random.default_rng(zlib.crc32(name.encode(errors="replace")))
        centred = values[0, rows] - values[0, rows].mean() if len(rows) else values[0, rows]
        sign = -1.0 if np.sum(centred**3) < 0 else 1.0  # so that -y is sorted as y is
        values[:, rows] = sign * rng.permuted(np.sort(sign * values[:, rows]), axis=1)
    return permuted.reshape(-1, Y.shape[1])


def calibrated(pvalues: Floats, permuted: Floats) -> Floats:
    """Return each p-value, raised to the share of the ``permuted`` ones that are as small.

    The logarithm of that share is interpolated linearly in log p. Below the tenth smallest permuted
    p-value it is proportional to log p.
    """
    knots = np.log(np.sort(permuted[np.isfinite(permuted)]).clip(1e-300))
    log_shares = np.log(np.arange(1, len(knots) + 1) / max(len(knots), 1))[_LEAST_COUNT - 1 :]
    knots = knots[_LEAST_COUNT - 1 :]
    if not len(knots) or knots[0] == 0:
        return pvalues
    log_pvalues = np.log(pvalues.clip(1e-300))
    interpolated = np.interp(log_pvalues, knots, log_shares)
    extrapolated = log_pvalues * log_shares[0] / knots[0]
    shares = np.exp(np.where(log_pvalues < knots[0], extrapolated, interpolated))
    return np.asarray(np.maximum(pvalues, shares))
