"""Notice calls that are missing according to the trait, which a mixed model cannot allow for.

A kinship's null model is fitted once, to everyone. If only the extremes have calls, relatives among
them are more alike than that model says, and every such variant's test is inflated.
"""

from __future__ import annotations

import numpy as np

from ...solver.kernels.records import Floats
from ...storage.matrix import chunks
from ...tuning.forward import orthonormal
from ..storage.blocks import VariantBlock
from ..storage.calls import Calls

_LEAST_MISSING = 0.1  # the share of a variant's calls, below which selection matters little
_MOST_CHECKED = 200  # variants
_LEAST_R_SQUARED = 0.05  # of having a call, on the residuals and their sizes
_BEYOND_CHANCE = 25.0  # n R², which is χ² with 2 df


def selectively_called(calls: Calls, residuals: Floats, called: Floats) -> int:
    """Estimate how many variants have calls that follow the ``residuals`` or their sizes.

    ``called`` has each variant's number of calls; it is NaN for one that is not to be checked.
    """
    n = len(residuals)
    incomplete = np.flatnonzero((called > 0) & (called <= (1.0 - _LEAST_MISSING) * n))
    if not len(incomplete):
        return 0
    block = VariantBlock(calls, incomplete[:: -(-len(incomplete) // _MOST_CHECKED)])
    features = np.array([residuals, np.abs(residuals)])
    features -= features.mean(axis=1, keepdims=True)
    basis = orthonormal(features / np.linalg.norm(features, axis=1, keepdims=True).clip(1e-300))
    variants = np.arange(len(block))
    products = np.vstack([block.is_called(variants[k]) @ basis.T for k in chunks(len(block), n)])
    r_squared = np.sum(products**2, axis=1) / (block.called * (1.0 - block.called / n))
    is_selective = r_squared > max(_LEAST_R_SQUARED, _BEYOND_CHANCE / n)
    return round(len(incomplete) * float(is_selective.mean()))
