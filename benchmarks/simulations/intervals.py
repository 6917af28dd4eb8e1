"""Coverage of sandwich intervals under heteroscedastic errors, with and without clusters."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import optimize, stats

import robustsparse as rs
from benchmarks.common.simulation import arguments, simulate

TAU = 0.85
QUANTILE = stats.norm.ppf(TAU)
EXPECTILE = optimize.brentq(
    lambda e: (2 * TAU - 1) * (stats.norm.pdf(e) - e * stats.norm.sf(e)) - (1 - TAU) * e, 0, 3
)
# Each fit, and its true slopes: the spread's predictor comes first.
FITS = {
    "Expectile, 0.85": (partial(rs.gper, tau=TAU), [1 + EXPECTILE, 1, 0]),
    "Coupled, 0.85": (rs.cogper, [1, 1, 0, EXPECTILE, 0, 0]),
    "Huber": (partial(rs.ra_lasso, delta=1.5), [1, 1, 0]),
    "Median": (rs.quantile, [1, 1, 0]),
    "Quantile, 0.85": (partial(rs.quantile, tau=TAU), [1 + QUANTILE, 1, 0]),
}


def _covered(res: rs.Results, true: list[float]) -> list[float]:
    """By tidy(), and by conf_int()."""
    slopes = ~res.params.index.str.endswith("Intercept")
    both = res.tidy()[["conf_low", "conf_high"]], res.conf_int()
    ends = (x.to_numpy()[slopes].T for x in both)
    return [100 * float(np.mean((low <= true) & (true <= high))) for low, high in ends]


def run(rng: np.random.Generator) -> dict[str, list[float]]:
    X = np.column_stack([rng.uniform(0, 2, 200), rng.standard_normal((200, 2))])
    errors, cluster = rng.standard_normal(200), np.arange(200) // 4
    Z = np.column_stack([X[:, :2], X[::4, 2][cluster]])
    shared = (errors + rng.standard_normal(50)[cluster]) / np.sqrt(2)
    alone, together = (
        {"X": own, "y": own[:, 0] + own[:, 1] + (0.5 + own[:, 0]) * e, "penalty": "none"}
        for own, e in ((X, errors), (Z, shared))
    )
    grouped = {**together, "cluster": cluster}
    return {
        name: [x for case in (alone, grouped, together) for x in _covered(fit(**case), true)][:-1]
        for name, (fit, true) in FITS.items()
    }


if __name__ == "__main__":
    names = ["Independent", "Independent: `conf_int()`", "Clustered", "Clustered: `conf_int()`"]
    columns = dict.fromkeys([*names, "Clustered, without `cluster=`"], 1)
    simulate("Coverage, %", run, arguments(__doc__, ["sandwich"])[1] or 1000, columns)
