"""Section 5.2 of Ouhourane et al. (2024): methylation near BLK in 8 B-cell and 32 other samples.

The data are those of R's package pcev, as a table: a column ``bcell`` of 0 and 1, and a column for
each site whose name ends in its position. The groups are windows of 50 kb; the paper has genes.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

import robustsparse as rs
from benchmarks.common.designs import Floats
from benchmarks.common.simulation import repeat

REGION = {"kb11235", "kb11285", "kb11335"}  # 11.235 to 11.385 Mb
FITS: dict[str, dict[str, Any]] = {
    "τ = 0.85": {"tau": 0.85},
    "τ = 0.85, MCP": {"tau": 0.85, "penalty": "mcp"},
    "τ = 0.5": {"tau": 0.5},
}


class Study:
    def __init__(self, path: str) -> None:
        self.X = rs.read_table(path)
        self.y = self.X.pop("bcell").to_numpy(float)
        position = self.X.columns.str.extract(r"(\d+)$")[0].astype(int)
        self.windows = [f"kb{start}" for start in (position - 35_000) // 50_000 * 50 + 35]

    def fit(self, y: Floats, rows: Any = slice(None), fit: Any = rs.gper, **options: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rs.RobustSparseWarning)
            return fit(X=self.X.iloc[rows], y=y[rows], groups=self.windows, **options)

    def split(self, rng: np.random.Generator, options: dict[str, Any]) -> tuple[bool, float]:
        """Return whether 30 samples select the region, and the error rate in the other 10."""
        train, test = np.split(rng.permutation(40), [30])
        res = self.fit(self.y, train, **options)
        is_wrong = (res.predict(X=self.X.iloc[test]) > 0.5) != self.y[test]
        return bool(REGION & set(res.selected_groups)), float(is_wrong.mean())

    def nulls(self) -> dict[str, tuple[Callable[[np.random.Generator], Floats], float]]:
        """Return responses whose mean no window moves, each with the tau at which it is fitted."""
        return {
            "Permuted labels, τ = 0.85": (lambda rng: rng.permutation(self.y), 0.85),
            "Log-normal, τ = 0.85": (lambda rng: rng.lognormal(size=40), 0.85),
            "Skewed, three times as wide in B cells, τ = 0.5": (
                lambda rng: (rng.exponential(size=40) - 1) * (1 + 2 * self.y),
                0.5,
            ),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--runs", type=int, default=100)
    given = parser.parse_args()
    study = Study(given.path)
    print(study.fit(study.y, tau=0.85).summary())
    rows = []
    for name, options in FITS.items():
        results = repeat(lambda rng, x=options: study.split(rng, x), given.runs, stream=52)
        rows.append([name, *(100 * pd.DataFrame(results).mean())])
    print(tabulate(rows, ["", "Region selected, %", "Misclassified, %"], "github", ".1f"))
    rows = []
    for name, (draw, tau) in study.nulls().items():

        def has_finding(rng: np.random.Generator, draw: Any = draw, tau: float = tau) -> bool:
            return bool(study.fit(draw(rng), tau=tau, lam=100.0).findings().sets)

        rows.append([name, 100 * np.mean(repeat(has_finding, 2 * given.runs, stream=53))])
    print(tabulate(rows, ["", "Runs with a finding, %"], "github", ".1f"))


if __name__ == "__main__":
    main()
