"""How often cogper with SCAD finds the scale's terms, by scale_ratio, on variants of Scenario 1."""

from __future__ import annotations

from functools import partial

import numpy as np

import robustsparse as rs
from benchmarks.common.designs import UNIT_ERRORS, spline_scenario
from benchmarks.common.simulation import arguments, recovery, simulate

NOISE_RATIO = 0.44  # of the two blocks' gradients, for normal errors at tau = 0.85
# The errors, and how strongly the spread varies.
CASES = {
    "normal": ("normal", 1.0),
    "skewed": ("exponential", 1.0),
    "weak": ("normal", 0.35),
    "constant": ("normal", 0.0),
    "constant-t4": ("t4", 0.0),
    "constant-skewed": ("exponential", 0.0),
}


def run(case, rng):
    kind, strength = CASES[case]
    X, y, _, scale = spline_scenario(rng, 1, partial(UNIT_ERRORS[kind], rng), strength)
    rows = {}
    for ratio in ("auto", NOISE_RATIO, 1):
        res = rs.cogper(X=X, y=y, groups=np.arange(150) // 3, penalty="scad", scale_ratio=ratio)
        false = set(res.scale_groups) - (scale if strength else set())
        rows[f"scale_ratio={ratio}"] = [*recovery(res.scale_groups, scale), 100 * bool(false)]
    return rows


if __name__ == "__main__":
    parts, runs = arguments(__doc__, list(CASES))
    columns = {"Scale groups": 2, "First term among them, %": 0, "Any false one, %": 0}
    for case in parts:
        simulate(case, partial(run, case), runs or 100, columns)
