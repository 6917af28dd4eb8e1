"""Real expression arrays from Bioconductor, and limma's test of their absolute residuals."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.common.designs import Floats
from benchmarks.common.peers import _run

_COMMAND = ["Rscript", str(Path(__file__).parent / "limma.R")]


@cache
def expression(package: str) -> Floats | None:
    """Return the arrays of "ALL" or "bladderbatch", by sample and probe; None if not installed."""
    result = _run(_COMMAND, [package])
    return None if result is None else result[1:].reshape(int(result[0]), -1)


def limma_pvalues(X: Floats, Y: Floats) -> dict[str, Floats]:
    """Return the p-values of X's last column, without and with limma's trend, if it is installed.

    The absolute residuals are standardized by their leverage, as in Phipson and Oshlack (2014).
    """
    result = _run(_COMMAND, ["limma", len(X)], X=X.T, Y=Y)
    if result is None:
        return {}
    return dict(zip(["limma", "limma, trend"], np.split(result, 2), strict=True))
