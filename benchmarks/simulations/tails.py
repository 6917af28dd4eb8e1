"""cogper with SCAD on Scenario 1, with one tail and with two."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.stats import expectile

import robustsparse as rs
from benchmarks.common.designs import UNIT_ERRORS, spline_scenario
from benchmarks.common.simulation import arguments, recovery, simulate

# The errors, and how strongly the spread varies.
CASES = {
    "normal": ("normal", 1.0),
    "skewed": ("exponential", 1.0),
    "weak-skewed": ("exponential", 0.5),
}


def run(case, level, rng):
    kind, strength = CASES[case]
    state = rng.bit_generator.state
    X, y, _, scale = spline_scenario(rng, 1, partial(UNIT_ERRORS[kind], rng), strength)
    true = []
    for value in (level, 0.0):  # the same design, with every error at its expectile or its mean
        rng.bit_generator.state = state
        true.append(spline_scenario(rng, 1, partial(np.full, fill_value=value), strength)[1])
    rows = {}
    for tails in (1, 2):
        res = rs.cogper(X=X, y=y, groups=np.arange(150) // 3, penalty="scad", tails=tails)
        miss = (res.predict(which="scale") - true[0] + true[1]) / np.mean(true[0] - true[1])
        rows[f"tails={tails}"] = [*recovery(res.scale_groups, scale), 100 * np.mean(miss**2) ** 0.5]
    return rows


if __name__ == "__main__":
    parts, runs = arguments(__doc__, list(CASES))
    columns = {"Scale groups": 2, "First term among them, %": 1, "Scale's error, %": 1}
    for case in parts:
        level = expectile(UNIT_ERRORS[CASES[case][0]](np.random.default_rng(0), 10**6), 0.85)
        simulate(case, partial(run, case, level), runs or 500, columns)
