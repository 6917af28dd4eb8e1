"""P-values adjusted for the number of tests."""

from __future__ import annotations

import numpy as np

from ...solver.kernels.records import Floats

METHODS = ("holm", "bh")


def adjust(pvalues: Floats, method: str) -> Floats:
    """Return Holm's or Benjamini and Hochberg's p-values. A NaN counts as 1, and stays NaN."""
    order, count = np.argsort(pvalues), len(pvalues)
    ordered, out = np.nan_to_num(pvalues[order], nan=1.0), np.empty(count)
    if method == "holm":
        out[order] = np.maximum.accumulate(ordered * np.arange(count, 0, -1))
    else:
        out[order] = np.minimum.accumulate((ordered * count / np.arange(1, count + 1))[::-1])[::-1]
    return np.where(np.isnan(pvalues), np.nan, np.minimum(out, 1.0))
