"""How many null columns stability() keeps, beside its bound, on the design of debias.py."""

from __future__ import annotations

import robustsparse as rs
from benchmarks.common.simulation import arguments, simulate
from benchmarks.simulations.debias import MEAN, STRONG, WEAK, sample


def run(rng):
    X, y, _ = sample(rng, "mean")
    res = rs.sales(X=X, y=y, n_lambdas=20, lambda_min_ratio=0.03)
    table, names, rows = res.stability(), res.params.index[1:], {}
    frequency = table["frequency"][names].to_numpy()
    for level in (None, 0.6, 0.9):
        kept = frequency >= level if level else res.params[names].to_numpy() != 0
        bound = frequency.sum() ** 2 / len(names) / (2 * level - 1) if level else float("nan")
        counts = 100 * kept[STRONG].mean(), 100 * kept[WEAK].mean(), kept[MEAN == 0].sum(), bound
        rows[f"Frequency of at least {level}" if level else "The fit's selection"] = counts
    return rows


if __name__ == "__main__":
    columns = {"Strong kept, %": 1, "Weak kept, %": 1, "Null columns kept": 2, "Bound": 2}
    simulate("Stability selection", run, arguments(__doc__, ["bound"])[1] or 500, columns)
