"""Reading saved fits."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ..checks import checked_number
from ..errors import ArgumentError
from ..memory import MAX_BYTES
from ..record.saving.fits import read
from .by_tau import ResultsByTau
from .pooled import PooledByTau, PooledResults
from .results import results_of


def load(
    path: str | os.PathLike[str],
    functions: Mapping[str, Any] | None = None,
    *,
    max_bytes: float = MAX_BYTES,
) -> Any:
    """Return the results that ``save`` wrote.

    Loaded results report, test, plot and predict as they did before saving. A method that needs
    another fit, such as ``refit`` or ``debias``, is refused; call it before saving, and save its
    results.

    Parameters
    ----------
    functions : dict, optional
        The functions of your own that the formula used, by name. A file holds no code.
    max_bytes : float
        The largest size, in bytes, to which the file may expand in memory.

    Returns
    -------
    Results or ResultsByTau; after pooling, PooledResults or PooledByTau
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(functions or {}, Mapping):
        raise ArgumentError("load() takes a file's name, and a dict of functions by name.")
    max_bytes = checked_number("max_bytes", max_bytes, lambda x: x > 0, "a positive number")
    records, joint, pooling = read(path, functions or {}, max_bytes)
    by_imputation = [[results_of(record) for record in of_taus] for of_taus in records]
    if not pooling:
        (fits,) = by_imputation
        return fits[0] if joint is None else ResultsByTau(fits, joint)
    by_tau = zip(zip(*by_imputation, strict=True), pooling, strict=True)
    pooled = [PooledResults(list(results), saved) for results, saved in by_tau]
    return pooled[0] if joint is None else PooledByTau(pooled, joint)
