"""Tables 1 to 4 of Ouhourane et al. (2024). Each cell is: the paper / ours (Monte Carlo error)."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.stats import expectile

import robustsparse as rs
from benchmarks.common.designs import cubic_groups, orthonormalize, spline_scenario
from benchmarks.common.peers import violations
from benchmarks.common.simulation import DEFAULTS, arguments, recovery, simulate, two_lambdas

METHODS = {
    "GLasso": {},
    "GMCP": {"penalty": "mcp", "concavity": 3, "algorithm": "direct"},
    "GSCAD": {"penalty": "scad", "concavity": 4, "algorithm": "direct"},
    "GLLA-GMCP": {"penalty": "mcp", "concavity": 3},
    "GLLA-GSCAD": {"penalty": "scad", "concavity": 4},
}
TABLE_1 = {
    0.5: [
        (11.02, 100, 22, 7.02, 60.47),
        (6.38, 100, 18, 2.38, 60.64),
        (4.86, 100, 8, 0.86, 60.91),
        (6.24, 100, 15, 2.24, 60.65),
        (4.89, 100, 11, 0.89, 60.01),
    ],
    0.85: [
        (15.34, 100, 94, 11.34, 59.14),
        (6.26, 100, 86, 2.26, 60.17),
        (6.36, 100, 84, 2.36, 60.89),
        (6.31, 100, 87, 2.31, 61.02),
        (5.01, 100, 89, 1.01, 60.57),
    ],
}
QUANTILE_ROWS = {
    0.5: [(17.98, 100, 52, 13.98, 61.12), (3.96, 97, 0, 0.09, 63.92), (4.25, 100, 1, 0.25, 62.11)],
    0.85: [
        (20.43, 100, 75.21, 16.43, 61.76),
        (12.55, 100, 49, 12.45, 60.87),
        (13.01, 100, 71.17, 9.01, 61.31),
    ],
}
QUANTILE_METHODS = ("GLasso", "GLLA-GMCP", "GLLA-GSCAD")
# The GLLA-GMCP row is not legible in our copy of the paper.
TABLE_2 = [
    (19.22, 100, 14.66, 98),
    (4.34, 100, 3.21, 90),
    (4.04, 100, 2.96, 94),
    (),
    (4.41, 100, 2.89, 95),
]
TABLE_3 = [(8.50, 100, 8.10, 95), (4.44, 100, 2.21, 87), (6.13, 100, 5.32, 93)]
TABLE_3 += [(4.52, 100, 3.07, 94), (5.96, 100, 2.00, 95)]
TABLE_4 = {
    "gper, K = 1000, tau = 0.5": (0.01, 0.01, 0.01, 0.00, 0.01),
    "gper, K = 1000, tau = 0.85": (0.00, 0.00, 0.01, 0.00, 0.00),
    "cogper, K = 1000, tau = 0.85": (2.29, 2.12, 2.15, 2.98, 2.05),
    "gper, K = 3000, tau = 0.5": (0.03, 0.05, 0.04, 0.04, 0.03),
    "gper, K = 3000, tau = 0.85": (0.09, 0.07, 0.05, 0.10, 0.10),
    "cogper, K = 3000, tau = 0.85": (3.02, 2.94, 3.25, 3.27, 2.90),
}


def fits(function, papers_way, X, y, **as_written):
    """Fit one sample by each of the paper's methods, as its text has them, and at the defaults."""
    data = {"X": X, "y": y, "groups": np.arange(X.shape[1]) // 3}
    ratio = 0.05 if X.shape[1] > len(X) else 0.01
    results = {
        name: papers_way(**data, **options, lambda_min_ratio=ratio)
        for name, options in METHODS.items()
    }
    for name in ("GLasso", "GSCAD"):
        options = METHODS[name] | as_written | {"standardize": False}
        results[f"{name}, as written"] = function(**data, **options)
    return results | {name: function(**data, **options) for name, options in DEFAULTS.items()}


def single(tau, rng):
    X, y, mean, _ = spline_scenario(rng, 1)
    fit = partial(rs.gper, tau=tau)
    results = fits(fit, fit, X, y)
    scaled = {"X": X / X.std(axis=0), "y": y, "groups": np.arange(150) // 3, "standardize": False}
    results["GSCAD, unit columns"] = fit(**scaled, **METHODS["GSCAD"])
    return _table_1(results, mean)


def quantiles(tau, rng):
    X, y, mean, _ = spline_scenario(rng, 1)
    fit = partial(rs.quantile, X=X, y=y, tau=tau, groups=np.arange(150) // 3, n_lambdas=15)
    fit = partial(fit, lambda_min_ratio=0.15)
    return _table_1({name: fit(**METHODS[name]) for name in QUANTILE_METHODS}, mean)


def _table_1(results, mean):
    # As in the paper's figures, the scale group counts neither as required nor as true.
    return {
        name: [
            *recovery(res.selected_groups, mean),
            100 * (0 in res.selected_groups),
            len(set(res.selected_groups) - mean),
            res.params.abs().sum(),
        ]
        for name, res in results.items()
    }


def coupled(scenario, rng):
    X, y, mean, scale = spline_scenario(rng, scenario)
    fit = partial(rs.cogper, tau=0.85)
    both = two_lambdas(fit, (1, 0.45, 0.3))
    return {
        name: recovery(res.mean_groups, mean) + recovery(res.scale_groups, scale)
        for name, res in fits(fit, both, X, y, scale_ratio=1).items()
    }


def ceiling(rng):
    """Rank the groups by the scale's gradient, given the true mean terms and a constant scale."""
    rows = {}
    for scenario in (1, 2):
        X, y, mean, scale = spline_scenario(rng, scenario)
        true = np.isin(np.arange(X.shape[1]) // 3, list(mean))
        r = rs.gper(X=X[:, true], y=y, penalty="none").resid.to_numpy()
        r = r - expectile(r, 0.85)
        pulls = (np.abs(0.85 - (r < 0)) * r) @ orthonormalize(X, 3)
        order = np.argsort(-np.linalg.norm(pulls.reshape(-1, 3), axis=1))
        rows[f"Scenario {scenario}"] = [recovery(order[:k], scale)[1] for k in (3, 8, 15)]
    return rows


def stationarity(rng):
    """Count the groups that miss stationarity by more than 1e-4 of their level, on average."""
    rows = {}
    for count in (1000, 3000):
        X, y = cubic_groups(rng, 100, count)
        X -= X.mean(axis=0)
        common = {"X": X, "y": y, "groups": np.arange(3 * count) // 3, "select": None}
        common |= {"standardize": False, "lambda_min_ratio": 0.05}
        for function, tau in ((rs.gper, 0.5), (rs.gper, 0.85), (rs.cogper, 0.85)):
            extra = {"scale_ratio": 1} if function is rs.cogper else {}
            row = rows[f"{function.__name__}, K = {count}, tau = {tau}"] = []
            for options in METHODS.values():
                res = function(tau=tau, **common, **extra, **options)
                shape = options.get("penalty", "lasso"), options.get("concavity", 0)
                gaps = violations(X, y, res.lambdas, res.coef_path.to_numpy(), 3, tau, *shape)
                row.append(np.sum(gaps > 1e-4) / len(gaps))
    return rows


if __name__ == "__main__":
    parts, runs = arguments(__doc__, ["1", "quantile", "2", "3", "4", "ceiling"])
    columns = {"Selected": 2, "Mean terms, %": 0, "Scale term, %": 0, "FP": 2, "Sum of sizes": 1}
    for tau, paper in QUANTILE_ROWS.items() if "quantile" in parts else ():
        paper = dict(zip(QUANTILE_METHODS, paper, strict=True))
        simulate(
            f"Quantile rows, tau = {tau}", partial(quantiles, tau), runs or 100, columns, paper
        )
    for tau, paper in TABLE_1.items() if "1" in parts else ():
        paper = dict(zip(METHODS, paper, strict=True))
        simulate(f"Table 1, tau = {tau}", partial(single, tau), runs or 100, columns, paper)
    columns = {"Mean: selected": 2, "all true, %": 0, "Scale: selected": 2, "all true, % ": 0}
    for part, scenario, paper in (("2", 1, TABLE_2), ("3", 2, TABLE_3)):
        if part in parts:
            paper = dict(zip(METHODS, paper, strict=True))
            simulate(f"Table {part}", partial(coupled, scenario), runs or 100, columns, paper)
    if "4" in parts:
        simulate("Table 4", stationarity, runs or 50, dict.fromkeys(METHODS, 2), TABLE_4)
    if "ceiling" in parts:
        columns = {f"Among the top {k}, %": 0 for k in (3, 8, 15)}
        simulate("The true scale groups, by their gradient", ceiling, runs or 100, columns)
