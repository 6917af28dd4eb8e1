"""Tables 1 to 3 of Gu and Zou (2016). Each cell is: the paper / ours (Monte Carlo error)."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import optimize, stats

import robustsparse as rs
from benchmarks.common.designs import gu_zou
from benchmarks.common.simulation import DEFAULTS, arguments, recovery, simulate, two_lambdas

P = 600
METHODS = {
    "lasso": {},
    "SCAD*": {"penalty": "scad", "lla_start": "lasso", "lla_steps": 2},
    "SCAD0": {"penalty": "scad", "lla_steps": 3},
    "MCP*": {"penalty": "mcp", "concavity": 2, "lla_start": "lasso", "lla_steps": 2},
    "MCP0": {"penalty": "mcp", "concavity": 2, "lla_steps": 3},
}
TABLE_1 = {
    0.5: [
        (25.82, 100, 0, 0.399, 0.120),
        (7.75, 100, 0, 0.103, 0.049),
        (6.65, 100, 0, 0.100, 0.050),
        (6.39, 100, 0, 0.099, 0.049),
        (5.75, 100, 0, 0.093, 0.049),
    ],
    0.85: [
        (34.17, 100, 100, 0.714, 0.249),
        (7.52, 100, 100, 0.160, 0.083),
        (8.19, 100, 100, 0.166, 0.084),
        (6.30, 100, 100, 0.148, 0.079),
        (6.35, 100, 100, 0.147, 0.078),
    ],
}
TABLE_2 = [
    (26.88, 100, 0.407, 0.124, 13.36, 100, 0.378, 0.294),
    (7.24, 100, 0.095, 0.048, 1.01, 100, 0.072, 0.072),
    (8.85, 100, 0.107, 0.049, 1.01, 100, 0.065, 0.065),
    (6.46, 100, 0.089, 0.045, 1.01, 100, 0.070, 0.070),
    (7.08, 100, 0.102, 0.052, 1.01, 100, 0.067, 0.067),
]
TABLE_3 = [
    (27.92, 100, 0.719, 0.249, 12.67, 100, 0.450, 0.282),
    (6.80, 100, 0.167, 0.089, 2.06, 100, 0.210, 0.161),
    (5.70, 100, 0.157, 0.090, 2.02, 100, 0.199, 0.148),
    (5.95, 100, 0.153, 0.086, 2.06, 100, 0.221, 0.165),
    (6.00, 100, 0.180, 0.098, 2.04, 100, 0.205, 0.154),
]


def normal_expectile(tau: float) -> float:
    def balance(e: float) -> float:
        above = stats.norm.pdf(e) - e * stats.norm.sf(e)
        return tau * above - (1 - tau) * (above + e)

    return 0.0 if tau == 0.5 else optimize.brentq(balance, -5, 5)


def accuracy(params, true) -> list[float]:
    slopes = params.to_numpy()[-P:]
    found = recovery(np.flatnonzero(slopes), set(np.flatnonzero(true)))
    return [*found, np.abs(slopes - true).sum(), np.linalg.norm(slopes - true)]


def sample(rng, n, overlap):
    """Return the data, the paper's settings, and the true mean and scale coefficients."""
    X, y, mean, scale = gu_zou(rng, n, P, overlap)
    papers = {"validation": gu_zou(rng, n, P, overlap)[:2]}
    return {"X": X, "y": y}, papers | {"standardize": False, "fit_intercept": False}, mean, scale


def single(tau, rng):
    data, papers, mean, scale = sample(rng, 300, False)
    rows = {}
    for name, options in ({name: own | papers for name, own in METHODS.items()} | DEFAULTS).items():
        res = rs.sales(tau=tau, **data, **options)
        size, found, *risks = accuracy(res.params, mean + scale * normal_expectile(tau))
        rows[name] = [size, found, 100 * (res.params["x0"] != 0), *risks]
    return rows


def coupled(n, overlap, rng):
    data, papers, mean, scale = sample(rng, n, overlap)
    fit, scale = partial(rs.cosales, tau=0.95, **data), scale * normal_expectile(0.95)
    both = two_lambdas(fit, (1, 0.5, 0.25))
    results = {name: both(**options, **papers) for name, options in METHODS.items()}
    for name in ("lasso", "SCAD0"):
        results[f"{name}, one λ"] = fit(scale_ratio=1, **METHODS[name], **papers)
    results |= {name: fit(**options) for name, options in DEFAULTS.items()}
    return {
        name: accuracy(res.mean_params, mean) + accuracy(res.scale_params, scale)
        for name, res in results.items()
    }


if __name__ == "__main__":
    parts, runs = arguments(__doc__, ["1", "2", "3"])
    for tau, paper in TABLE_1.items() if "1" in parts else ():
        columns = {"Selected": 1, "All true, %": 0, "x1, %": 0, "L1 risk": 3, "L2 risk": 3}
        paper = dict(zip(METHODS, paper, strict=True))
        simulate(f"Table 1, tau = {tau}", partial(single, tau), runs or 100, columns, paper)
    columns = {"Mean: selected": 1, "all true, %": 0, "L1 risk": 3, "L2 risk": 3}
    columns |= {"Scale: selected": 2, "all true, % ": 0, "L1 risk ": 3, "L2 risk ": 3}
    for part, n, overlap, paper in (("2", 300, False, TABLE_2), ("3", 500, True, TABLE_3)):
        if part in parts:
            paper = dict(zip(METHODS, paper, strict=True))
            simulate(f"Table {part}", partial(coupled, n, overlap), runs or 100, columns, paper)
