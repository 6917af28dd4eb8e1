"""Compiling every kernel ahead of its use, for a container image or a shared installation."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from .errors import DataError, collected_warnings
from .models.expectile import gper
from .models.moments import ra_mean
from .models.quantile import quantile
from .solver.kernels import segment


def compile_kernels() -> str:
    """Run a small fit of each kind, and say where the compiled code is kept."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 4)), rng.normal(size=40)
    with collected_warnings():
        gper(X=X, y=y, groups=[0, 0, 1, 1], sparse_group=0.5, n_lambdas=5)
        quantile(X=X, y=y, penalty="scad", n_lambdas=5)
        quantile(X=X, y=y, groups=[0, 0, 1, 1], n_lambdas=5)
        ra_mean(y)
    folder = getattr(segment.solve_segment, "stats").cache_path  # noqa: B009
    if folder is None or not any(Path(folder).glob("*.nbc")):
        raise DataError(
            "The compiled solver could not be kept. Set NUMBA_CACHE_DIR to a writable folder."
        )
    return f"The solver is compiled, in {folder}"
