"""Ouhourane et al.'s second birth-weight analysis: selection over random two-thirds of the rows."""

from __future__ import annotations

from functools import partial

import numpy as np

import robustsparse as rs
from benchmarks.common.simulation import arguments, simulate

FORMULA = (
    "bwt ~ poly(age,3) + poly(lwt,3) + C(race) + smoke + C(pmin(ptl,2)) + ht + ui + C(pmin(ftv,3))"
)
THEIRS = {"C(race)", "smoke", "ui"}
SETTINGS = {
    "defaults": {},
    "cv1se": {"select": "cv1se"},
    "raw": {"standardize": False, "scale_ratio": 1},
    "raw, cv1se": {"standardize": False, "scale_ratio": 1, "select": "cv1se"},
}


def run(options, rng):
    births, rows = rs.datasets.load("birthwt"), {}
    train = births.iloc[rng.permutation(189)[:126]]
    for tau in (0.15, 0.85):
        res = rs.cogper(FORMULA, train, tau=tau, **options)
        mean, scale = set(res.mean_groups), set(res.scale_groups)
        found = np.array([mean >= THEIRS, "smoke" in scale]) * 100.0
        rows[f"τ = {tau}"] = [len(mean), found[0], len(scale), found[1]]
    return rows


if __name__ == "__main__":
    parts, runs = arguments(__doc__, list(SETTINGS))
    columns = {
        "Mean terms": 1,
        "Race, smoke and ui, %": 0,
        "Scale terms": 2,
        "smoke in scale, %": 0,
    }
    for part in parts:
        simulate(part, partial(run, SETTINGS[part]), runs or 100, columns)
