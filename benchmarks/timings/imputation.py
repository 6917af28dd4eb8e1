"""Twenty imputations of 10,000 rows and 30 columns, beside the twenty fits that follow."""

from __future__ import annotations

import time

import numpy as np
import pandas as pd

import robustsparse as rs
from benchmarks.common.designs import autoregressive
from benchmarks.common.tables import show

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    data = pd.DataFrame(autoregressive(rng, 10_000, 30)).add_prefix("x")
    data["y"] = data["x0"] + data["x9"] + rng.gamma(2, size=10_000)
    for fit in rs.gper, rs.cogper:  # loads the compiled solver
        fit("y ~ .", data[:500])
    start = time.process_time()
    imputed = rs.impute_censored("y ~ .", data, lower=data["y"].quantile(0.4))
    imputing = time.process_time() - start
    rows = []
    for fit in rs.gper, rs.cogper:
        start = time.process_time()
        for frame in imputed:
            fit("y ~ .", frame)
        fitting = time.process_time() - start
        rows.append([fit.__name__, imputing, fitting, imputing / fitting])
    show("Seconds", ["Fit", "Imputing", "Fitting", "Ratio"], rows)
