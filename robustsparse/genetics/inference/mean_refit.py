"""Take a variant's own effect on the mean out of its test of the spread.

The spread's scores are u² / (1 + u²), for scaled residuals u. A shift of the carriers' mean raises
their scores, and so passes for spread. So u is regressed on the variant under that same loss, and
the scores are taken again. A second term, for the rarer homozygote, takes out a recessive or
dominant effect. Single precision is enough for a correction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...jit import entry_kernel, leaf_kernel
from ...solver.kernels.records import Floats

_MOST_STEPS = 30
_CHANCE_DOMINANCE = 10.0  # the χ² up to which the term for dominance is left out; then it fades in


class RefitColumns(NamedTuple):
    """What the refit needs of some variants. Each array is (variants, people).

    Attributes
    ----------
    additive, dominance
        How u moves with a unit effect of each copy, and with one of the rarer homozygote.
    weights
        Those with which the variant's test sums the scores.
    called
        1 for a person who has a call, and else 0.
    """

    additive: np.ndarray
    dominance: np.ndarray
    weights: np.ndarray
    called: np.ndarray


def spread_psi(u: Floats) -> Floats:
    """Return ψ(u) = 2u / (1 + u²)², the derivative of the spread's scores."""
    return 2.0 * u / (1.0 + u * u) ** 2


def gain_by_chance(u: Floats) -> float:
    """Return Eψ² / (2Eψ′), by which a needless term lowers the sum of the scores on average."""
    slope = np.mean((2.0 - 6.0 * u * u) / (1.0 + u * u) ** 3)
    return float(0.5 * np.mean(spread_psi(u) ** 2) / slope)


@leaf_kernel
def _fit(e: np.ndarray, x: np.ndarray, z: np.ndarray, called: np.ndarray, uses_z: bool) -> float:
    """Replace e by its residuals on 1, x and perhaps z, by IRLS. Return the sum of their scores."""
    one = np.float32(1.0)
    for _ in range(_MOST_STEPS):
        # Weighted sums: w is Σw, wx is Σwx, and so on.
        w = wx = wz = we = wxx = wxz = wzz = wxe = wze = np.float32(0.0)
        for i in range(len(e)):
            weight = called[i] * (one / (one + e[i] * e[i])) ** 2
            w = w + weight
            wx = wx + weight * x[i]
            wz = wz + weight * z[i]
            we = we + weight * e[i]
            wxx = wxx + weight * x[i] * x[i]
            wxz = wxz + weight * x[i] * z[i]
            wzz = wzz + weight * z[i] * z[i]
            wxe = wxe + weight * x[i] * e[i]
            wze = wze + weight * z[i] * e[i]
        xx = max(wxx - wx * wx / w, np.float32(1e-30))
        xz = wxz - wx * wz / w
        xe = wxe - wx * we / w
        zz = wzz - wz * wz / w - xz * xz / xx  # what 1 and x leave of z
        on_z = np.float32(0.0)
        if uses_z and zz > 1e-3 * wzz:
            on_z = (wze - wz * we / w - xz * xe / xx) / zz
        on_x = (xe - on_z * xz) / xx
        on_one = (we - on_x * wx - on_z * wz) / w
        for i in range(len(e)):
            e[i] -= on_one + on_x * x[i] + on_z * z[i]
        if xe * xe / xx + on_z * on_z * zz < 1e-4:
            break
    total = 0.0
    for i in range(len(e)):
        total += called[i] * (one - one / (one + e[i] * e[i]))
    return total


@entry_kernel
def _refit(u: np.ndarray, columns: RefitColumns, by_chance: float, out: Floats) -> None:
    """Write the two results of `mean_refit_correction` to the rows of ``out``."""
    one = np.float32(1.0)
    additive = np.empty_like(u)
    full = np.empty_like(u)
    for v in range(out.shape[1]):
        x, z = columns.additive[v], columns.dominance[v]
        weights, called = columns.weights[v], columns.called[v]
        for i in range(len(u)):
            additive[i] = u[i]
        loss = _fit(additive, x, z, called, False)
        for i in range(len(u)):
            full[i] = additive[i]
        chi_squared = (loss - _fit(full, x, z, called, True)) / by_chance
        share = np.float32(1.0 - (_CHANCE_DOMINANCE / max(chi_squared, _CHANCE_DOMINANCE)) ** 2)
        n = old_sum = old_squares = new_sum = new_squares = np.float32(0.0)
        change = weighted_xx = xx = np.float32(0.0)
        for i in range(len(u)):
            e = additive[i] + share * (full[i] - additive[i])
            old = called[i] * (one - one / (one + u[i] * u[i]))
            new = called[i] * (one - one / (one + e * e))
            change += weights[i] * (new - old)
            n = n + called[i]
            old_sum = old_sum + old
            old_squares = old_squares + old * old
            new_sum = new_sum + new
            new_squares = new_squares + new * new
            weighted_xx = weighted_xx + called[i] * weights[i] * x[i] * x[i]
            xx = xx + called[i] * x[i] * x[i]
        out[0, v] = change + by_chance * weighted_xx / xx
        out[1, v] = (new_squares - new_sum**2 / n) / (old_squares - old_sum**2 / n)


def mean_refit_correction(u: Floats, columns: RefitColumns, by_chance: float) -> Floats:
    """Return two rows by variant: the change in its score, and the ratio of the scores' variance.

    A refit lowers the scores by chance too, and most of all the carriers'. That much is added back;
    ``by_chance`` is the `gain_by_chance`.
    """
    columns = RefitColumns(*(np.ascontiguousarray(array, np.float32) for array in columns))
    out = np.empty((2, len(columns.called)))
    _refit(u.astype(np.float32), columns, by_chance, out)
    return out
