"""Pooled findings among real correlated columns, with a quarter of the response censored.

The imputation model has the first three principal components of the columns, and no column itself.
"""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

import robustsparse as rs
from benchmarks.common import cohorts
from benchmarks.common.simulation import arguments, repeat
from benchmarks.common.tables import show

# The real columns, and how many adjacent ones are taken. The second are too many for a full model.
DESIGNS = {
    "20 measures of 252 voices": ("voices", 20),
    "200 genes in 189 tissues": ("tissues", 200),
}


def one(rng: np.random.Generator, name: str, width: int, slope: float) -> list[float]:
    warnings.simplefilter("ignore")
    X = cohorts.table(name).X
    start = rng.integers(X.shape[1] - width)
    X = X[:, start : start + width]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    true = rng.integers(width)
    data = pd.DataFrame(np.linalg.svd(X, full_matrices=False)[0][:, :3], columns=list("abc"))
    data["y"] = slope * X[:, true] + rng.standard_normal(len(X))
    limit = data["y"].quantile(0.25)
    imputed = rs.impute_censored("y ~ a + b + c", data, limit, m=10, seed=rng.integers(1 << 30))
    figures = []
    for own in imputed, data:
        sets = rs.sales("y ~ 1", own, X=X, lam=0.1).findings().sets.values()
        holds = [bool(slope) and f"x{true}" in members for members in sets]
        figures += [any(holds), not all(holds)]
    return figures


if __name__ == "__main__":
    _, runs = arguments(__doc__, ["all"])
    rows = []
    for label, design in DESIGNS.items():
        for slope in 0.0, 0.6:
            shares = repeat(lambda rng, x=(*design, slope): one(rng, *x), runs or 100, stream=357)
            rows.append([label, slope, *(f"{100 * x:.0f}" for x in np.mean(shares, axis=0))])
    headers = ["Columns", "Slope", "In a set", "A false set", "Uncensored: in a set", "False"]
    show("Pooled findings, in percent", headers, rows)
