"""A factor of many levels beside least squares, and a ridge on genotypes beside one SVD.

python -m benchmarks.timings.wide [PLINK_PREFIX TRAITS COLUMN]
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import robustsparse as rs
from benchmarks.common.tables import show


def seconds(call: Callable[[], object], runs: int = 3) -> float:
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def factor(levels: int, n: int = 6000) -> list[float]:
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(n) % levels, "x": rng.normal(size=n)})
    data["y"] = data["x"] + rng.normal(size=levels)[data["g"]] + rng.normal(size=n)
    fit = partial(rs.gper, "y ~ x + C(g)", data)
    calls = lambda: smf.ols("y ~ x + C(g)", data).fit(), partial(fit, penalty="none"), fit
    return list(map(seconds, calls))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    few, many = factor(200), factor(2000)
    rows = [["200", *(f"{x:.2f}" for x in few)], ["2,000", *(f"{x:.2f}" for x in many)]]
    rows.append(["Ratio", *(f"{b / a:.0f}" for a, b in zip(few, many, strict=True))])
    show("Seconds", ["Levels", "statsmodels' `ols`", "`gper`, unpenalized", "`gper`, tuned"], rows)
    if sys.argv[1:]:
        G, y = rs.read_plink(sys.argv[1]), rs.read_pheno(sys.argv[2])[sys.argv[3]].dropna()
        X = np.asarray(G[y])
        svd = seconds(partial(np.linalg.svd, X, full_matrices=False), 1)
        ridge = seconds(partial(rs.sales, X=G, y=y, l1_ratio=0), 1)
        print(f"A tuned ridge takes {ridge:.0f} s, {ridge / svd:.1f} times one SVD of X.")
