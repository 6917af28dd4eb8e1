"""Power and size of scale_test() on Scenario 1, with the mean selected from the same data."""

from __future__ import annotations

from functools import partial

import numpy as np

import robustsparse as rs
from benchmarks.common.designs import UNIT_ERRORS, spline_scenario
from benchmarks.common.simulation import arguments, simulate

# The errors, how strongly the spread varies, and the size of a cluster.
CASES = {
    "Scenario 1, normal": ("normal", 1.0, 1),
    "Scenario 1, exponential": ("exponential", 1.0, 1),
    "Constant, normal": ("normal", 0.0, 1),
    "Constant, t5": ("t5", 0.0, 1),
    "Constant, exponential": ("exponential", 0.0, 1),
    "Constant, 75 clusters": ("normal", 0.0, 4),
}


def run(rng):
    rows = {}
    for case, (kind, strength, size) in CASES.items():
        X, y, _, _ = spline_scenario(rng, 1, partial(UNIT_ERRORS[kind], rng), strength)
        cluster = np.arange(300) // size
        if size > 1:  # the rows of a cluster share all but five variables, and a random effect
            others = np.setdiff1d(np.arange(150) // 3, [0, 5, 11, 14, 19])
            shared = np.isin(np.arange(150) // 3, others)
            X[:, shared] = X[::size, shared][cluster]
            y = y + 0.5 * rng.standard_normal(300)[cluster]
        # The test selects the mean itself, so the fit need not be tuned.
        options = {"lam": 1.0, "scale_ratio": 1, "cluster": cluster if size > 1 else None}
        test = rs.cogper(X=X, y=y, groups=np.arange(150) // 3, **options).scale_test()
        found = set(test.table.index[test.table["pvalue"] <= 0.05])
        false = found - ({0} if strength else set())
        rows[case] = [100.0 * x for x in (test.pvalue <= 0.05, 0 in found, bool(false))]
    return rows


if __name__ == "__main__":
    columns = dict.fromkeys(["Rejects", "Names the first term", "Names a false term"], 1)
    simulate("At the 5% level, %", run, arguments(__doc__, ["test"])[1] or 1000, columns)
