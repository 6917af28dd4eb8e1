"""cogper on Ouhourane et al.'s Scenario 1, with and without gross outliers and delta="auto"."""

from __future__ import annotations

import numpy as np

import robustsparse as rs
from benchmarks.common.designs import spline_scenario
from benchmarks.common.simulation import arguments, recovery, simulate


def run(rng: np.random.Generator) -> dict[str, list[float]]:
    X, y, mean, scale = spline_scenario(rng, 1)
    wild = y.copy()
    wild[rng.choice(300, 15, replace=False)] += rng.choice([-1, 1], 15) * rng.uniform(20, 50, 15)
    rows = {}
    for name, response in (("clean", y), ("5% outliers", wild)):
        for delta in (None, "auto"):
            res = rs.cogper(
                X=X, y=response, groups=np.arange(150) // 3, penalty="scad", delta=delta
            )
            found = recovery(res.mean_groups, mean) + recovery(res.scale_groups, scale)
            rows[f"{name}, delta={delta}"] = found
    return rows


if __name__ == "__main__":
    runs = arguments(__doc__, ["scenario"])[1]
    columns = {"Mean: selected": 2, "all true, %": 0, "Scale: selected": 2, "all true, % ": 0}
    simulate("Scenario 1, SCAD", run, runs or 100, columns)
