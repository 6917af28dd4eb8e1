"""The coverage of `difference` between taus, on covariates drawn from the birth-weight study.

The errors are skewed, and their spread grows with smoking and the mother's weight. The model is
right, or else the mean has a curve in age that the formula lacks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import robustsparse as rs
from benchmarks.common.simulation import arguments, repeat
from benchmarks.common.tables import show

BIRTHS = rs.datasets.load("birthwt")
FORMULA = "y ~ age + lwt + smoke + C(race) + ui"
TAUS = [0.2, 0.8]


def study(rng: np.random.Generator, n: int, curve: float) -> pd.DataFrame:
    data = BIRTHS.iloc[rng.integers(len(BIRTHS), size=n)].reset_index(drop=True)
    spread = 0.5 + 0.5 * data["smoke"] + data["lwt"] / 200
    mean = data["lwt"] / 50 - data["ui"] + curve * np.abs(data["age"] - 23) / 5
    return data.assign(y=mean + spread * rng.gamma(4.0, 0.5, n))


def coverage(fit: Callable[..., Any], n: int, curve: float, runs: int) -> pd.Series:
    """Return each slope's coverage. The truth is the fit to 100,000 rows."""
    large = fit(FORMULA, study(np.random.default_rng(0), 100_000, curve), tau=TAUS, penalty="none")
    true = large.params[TAUS[1]] - large.params[TAUS[0]]

    def covers(rng: np.random.Generator) -> pd.Series:
        res = fit(FORMULA, study(rng, n, curve), tau=TAUS, penalty="none")
        table = res.difference(TAUS[1], TAUS[0])
        is_covered = true.between(table["conf_low"], table["conf_high"])
        return is_covered.astype(float).where(table["std_error"].notna()).iloc[1:]

    return 100 * pd.DataFrame(repeat(covers, runs, stream=35)).mean()


def main() -> None:
    _, runs = arguments(__doc__, ["all"])
    rows = []
    for fit in rs.quantile, rs.gper:
        for n, curve in (200, 0.0), (1000, 0.0), (1000, 1.0):
            shares = coverage(fit, n, curve, runs or 400)
            cells = f"{shares.mean():.1f}", f"{shares.min():.1f}"
            rows.append([fit.__name__, n, "a curve" if curve else "nothing", *cells])
    show("Coverage of 95% intervals", ["Fit", "Rows", "The mean lacks", "Average", "Least"], rows)


if __name__ == "__main__":
    main()
