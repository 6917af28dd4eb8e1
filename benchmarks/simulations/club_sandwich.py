"""The width of our intervals over that of R's clubSandwich, on real covariates.

Without clusters each row is its own, and CR2 is HC2. For R, sets are cut to 600 rows, or with
clusters to 1,500.
"""

from __future__ import annotations

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import stats

import robustsparse as rs
from benchmarks.common.cohorts import DEVELOPMENT, HELD_OUT, table
from benchmarks.common.planted import ERRORS, plant
from benchmarks.common.tables import show


def theirs(X: np.ndarray, y: np.ndarray, clusters: np.ndarray) -> pd.DataFrame:
    with TemporaryDirectory() as folder:
        given, found = Path(folder, "in.csv"), Path(folder, "out.csv")
        pd.DataFrame(np.column_stack([y, clusters, X])).rename(
            columns={0: "y", 1: "cluster"}
        ).to_csv(given, index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), given, found], check=True)
        return pd.read_csv(found)


def ratios(name: str, errors: str) -> np.ndarray:
    data, rng = table(name), np.random.default_rng(sum(map(ord, name + errors)))
    y, rows = plant(rng, data, errors)[0], slice(1500 if data.clusters is not None else 600)
    X, clusters = data.X[rows], None if data.clusters is None else data.clusters[rows]
    X = X[:, np.ptp(X, axis=0) > 0]
    ours = rs.sales(X=X, y=y[rows], cluster=clusters, lam=1e3, n_lambdas=1).tidy()
    peer = theirs(X, y[rows], np.arange(len(X)) if clusters is None else pd.factorize(clusters)[0])
    width = (ours["conf_high"] - ours["conf_low"]).to_numpy()
    return (width / (2 * peer["se"] * stats.t.isf(0.025, peer["df"]))).dropna().to_numpy()


if __name__ == "__main__":
    if not shutil.which("Rscript"):
        sys.exit("Skipped: R is not installed.")
    names = [name for name, x in (DEVELOPMENT | HELD_OUT).items() if "+" in x[2]]
    found = {name: np.concatenate([ratios(name, x) for x in list(ERRORS)[:5]]) for name in names}
    found["all"] = np.concatenate(list(found.values()))
    rows = [[k, *(f"{x:.3f}" for x in np.percentile(v, [5, 50, 95]))] for k, v in found.items()]
    show("Width over clubSandwich's", ["Covariates", "5th centile", "Median", "95th centile"], rows)
