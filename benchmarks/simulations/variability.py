"""Differential variability in scan(), beside limma's moderated test of absolute residuals.

Each run draws samples at random, calls some of them cases, and multiplies the cases' deviations
from the probe's mean by a factor in one probe of 63. A cell has the share of those probes that is
found at an FDR of 5%, the average share of false discoveries with its standard error, and the share
of the other probes with p < 0.001, over 0.001. Without planted probes, the share of false
discoveries is the share of runs with any.
"""

from __future__ import annotations

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

import robustsparse as rs
from benchmarks.common.arrays import expression, limma_pvalues
from benchmarks.common.designs import Floats
from benchmarks.common.planted import LAWS
from benchmarks.common.tables import show

PLANTED_SHARE = 200 / 12_625
SIMULATED = LAWS | {
    "two modes": lambda rng, size: (
        (rng.random(size) < rng.random(size[1])) + rng.normal(0, 0.1, size)
    ),
    "counts": lambda rng, size: rng.poisson(rng.lognormal(0, 1, size[1]), size),
}


class Setting(NamedTuple):
    source: str
    cases: int
    controls: int
    factor: float
    twist: str = ""


PARTS = {
    "arrays": [
        Setting("ALL", 10, 10, 4),
        Setting("ALL", 40, 40, 2),
    ],
    "stress": [
        Setting("bladderbatch", 10, 10, 4),
        Setting("bladderbatch", 28, 28, 2),
        Setting("ALL", 10, 10, 1),
        Setting("ALL", 40, 40, 1),
        Setting("ALL", 4, 4, 10),
        Setting("ALL", 15, 65, 3),
        Setting("ALL", 15, 65, 1 / 3),
        Setting("ALL", 20, 20, 3, "covariates"),
        Setting("ALL", 20, 20, 3, "means differ"),
        Setting("ALL", 20, 20, 3, "an outlying array"),
        Setting("normal", 10, 10, 4),
        Setting("skewed", 40, 40, 3),
        Setting("skewed", 15, 65, 4),
        Setting("heavy", 40, 40, 3),
        Setting("heavy", 15, 65, 4),
        Setting("two modes", 10, 10, 4),
        Setting("two modes", 40, 40, 3),
        Setting("counts", 40, 40, 3),
    ],
}


def draw(setting: Setting, probes: int, seed: int) -> tuple[Floats, pd.DataFrame, np.ndarray]:
    """Return the probes, the sample sheet, and the mask of the planted probes."""
    rng = np.random.default_rng([31, seed])
    n = setting.cases + setting.controls
    if setting.source in SIMULATED:
        Y = SIMULATED[setting.source](rng, (n, probes)) * np.sqrt(4 / rng.chisquare(4, probes))
    else:
        arrays = expression(setting.source)
        Y = arrays[rng.permutation(len(arrays))[:n]][:, rng.permutation(arrays.shape[1])[:probes]]
    Y = Y - Y.mean(axis=0)
    sds = Y.std(axis=0)
    case = np.arange(n) < setting.cases
    is_planted = (np.arange(probes) < round(PLANTED_SHARE * probes)) & (setting.factor != 1)
    Y[np.ix_(case, is_planted)] *= setting.factor
    sheet = pd.DataFrame({"case": 1.0 * case})
    if setting.twist == "covariates":
        # Both go with the group and move the mean. The batch also widens the spread by half.
        age = rng.normal(size=n) + 0.5 * case
        batch = 1.0 * (rng.random(n) < 0.35 + 0.3 * case)
        Y = Y * 1.5 ** batch[:, None] + np.c_[age, batch] @ rng.normal(size=(2, probes)) * sds
        sheet = pd.DataFrame({"age": age, "batch": batch, "case": sheet["case"]})
    if setting.twist == "means differ":
        Y[case] += 2 * sds * (rng.random(probes) < 0.3)
    if setting.twist == "an outlying array":
        Y[0] += 4 * sds * rng.normal(size=probes)
    return Y, sheet, is_planted


def one_run(setting: Setting, probes: int, seed: int) -> list[dict]:
    Y, sheet, is_planted = draw(setting, probes, seed)
    table = rs.scan(Y, ".", sheet, rs.cogper, penalty="none")
    ours = table.query("block == 'scale' and column == 'case'")["test_p"].to_numpy()
    rows = []
    peers = limma_pvalues(np.c_[np.ones(len(Y)), sheet], Y)
    for test, pvalues in {"scan": ours, **peers}.items():
        is_found = false_discovery_control(np.nan_to_num(pvalues, nan=1.0)) <= 0.05
        rows.append(
            {
                "test": test,
                "power": 100 * is_found[is_planted].sum() / max(is_planted.sum(), 1),
                "false": 100 * is_found[~is_planted].sum() / max(is_found.sum(), 1),
                "level": 1000 * np.mean(pvalues[~is_planted] < 0.001),
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--probes", type=int, default=12_625)
    arguments = parser.parse_args()
    lines = []
    cells = {}
    for setting in PARTS[arguments.part]:
        if setting.source not in SIMULATED and expression(setting.source) is None:
            continue
        runs = [one_run(setting, arguments.probes, seed) for seed in range(arguments.runs)]
        results = pd.DataFrame([row for run in runs for row in run])
        cells = {
            test: f"{of['power'].mean():.1f} / {of['false'].mean():.1f} ({of['false'].sem():.1f}) "
            f"/ {of['level'].mean():.1f}"
            for test, of in results.groupby("test", sort=False)
        }
        data = ", ".join(filter(None, [setting.source, setting.twist]))
        groups = f"{setting.cases} + {setting.controls}"
        lines.append([data, groups, f"{setting.factor:.2g}", *cells.values()])
    show("Found, % / false, % / level", ["Data", "Samples", "Factor", *cells], lines)


if __name__ == "__main__":
    main()
