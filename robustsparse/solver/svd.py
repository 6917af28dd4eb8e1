"""A singular value decomposition that exact copies among the columns cannot stop."""

from __future__ import annotations

import numpy as np

from .kernels.records import Floats


def svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the thin one. NumPy's faster method fails now and then on many equal values."""
    try:
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        from scipy import linalg

        left, singular, right = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, singular, right
