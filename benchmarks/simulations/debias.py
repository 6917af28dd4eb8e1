"""Coverage after selection at n = 200 and p = 400, with strong and weak signals."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import ndtr

import robustsparse as rs
from benchmarks.common.designs import UNIT_ERRORS, autoregressive
from benchmarks.common.simulation import arguments, simulate
from benchmarks.simulations.intervals import EXPECTILE, QUANTILE

N, P = 200, 400
STRONG, WEAK = [5, 11, 12, 30], [6, 19, 40, 41]
NEAR = [1, 4, 7, 10, 13, 18, 20, 29, 31, 39, 42]  # null columns beside an active one
MEAN = np.zeros(P)
MEAN[STRONG], MEAN[WEAK] = [1.0, 1.0, 1.0, -1.0], [0.2, 0.2, -0.2, 0.2]
# The fits take a short path, to save time; debias() does not depend on it.
SHORT = {"n_lambdas": 10, "lambda_min_ratio": 0.07}
# The fit, its errors, and what a unit of spread adds to its target.
CASES = {
    "mean": (rs.sales, "normal", 0.0),
    "expectile": (partial(rs.sales, tau=0.85), "normal", EXPECTILE),
    "coupled": (rs.cosales, "normal", EXPECTILE),
    "two-tails": (partial(rs.cosales, tails=2), "normal", EXPECTILE),
    "huber": (partial(rs.ra_lasso, delta=1.5), "t4", 0.0),
    "median": (rs.quantile, "t4", 0.0),
    "quantile": (partial(rs.quantile, tau=0.85), "normal", QUANTILE),
    "composite": (partial(rs.pcql, taus=(0.25, 0.5, 0.75), loss_weights="equal", penalty="lasso",
                          lla_start="zero", lla_steps=None), "t4", 0.0),
    "outliers": (rs.outlier_lasso, "normal", 0.0),
    "clusters": (rs.sales, "normal", 0.0),
    "factor": (rs.sales, "normal", 0.0),
}  # fmt: skip
COLUMNS = dict.fromkeys(["Strong", "Weak", "Null", "Null, beside active"], 1)
COLUMNS |= {"Width / oracle's": 2, "bse: active": 1, "refit(): active": 1, "refit(): null": 1}


def sample(rng, case):
    """The spread varies fourfold with the first column, which has unit variance like the rest."""
    X, errors, more = autoregressive(rng, N, P), UNIT_ERRORS[CASES[case][1]](rng, N), {}
    if case == "factor":  # every pair of columns is correlated
        X = (rng.standard_normal((N, P)) + rng.standard_normal((N, 1))) / np.sqrt(2)
    if case == "clusters":
        cluster = more["cluster"] = np.arange(N) // 4
        X = (X + autoregressive(rng, N // 4, P)[cluster]) / np.sqrt(2)
        errors = (errors + rng.standard_normal(N // 4)[cluster]) / np.sqrt(2)
    X[:, 0] = np.sqrt(12) * (ndtr(X[:, 0]) - 0.5)
    y = X @ MEAN + (1 + 0.35 * X[:, 0]) * errors + 8.0 * (case == "outliers") * (np.arange(N) < 20)
    return X, y, more


def _covered(res, names, true):
    """A column that was left out has the interval [0, 0]."""
    low, high = res.conf_int().loc[names].fillna(0.0).to_numpy().T
    return 100.0 * ((low <= true) & (true <= high))


def run(case, rng):
    (fit, _, level), (X, y, more) = CASES[case], sample(rng, case)
    short = {} if case == "outliers" else SHORT
    res, null = fit(X=X, y=y, **more, **short), rng.choice(np.arange(44, P), 15, replace=False)
    names = np.array([f"x{k}" for k in range(P)])
    debiased = res.debias(names[[0, *STRONG, *WEAK, *NEAR, *null]].tolist())
    known = [0, *STRONG, *WEAK]
    plain = {"penalty": "none", "cov_type": "cluster" if more else "sandwich"}
    oracle = fit(X=X[:, known], y=y, **more, **plain)
    scale = np.eye(P)[0] * 0.35 * level
    blocks = {case: ("", MEAN + scale)}
    if isinstance(res, rs.CoupledResults):
        blocks = {f"{case}, mean": ("", MEAN), f"{case}, scale": ("scale_", scale)}
    rows, refit = {}, res.refit()
    for row, (prefix, true) in blocks.items():
        own = [prefix + name for name in names]
        covered, naive, refitted = (_covered(x, own, true) for x in (debiased, res, refit))
        false = refitted[(true == 0) & (res.params[own] != 0)]
        width = debiased.bse[own].iloc[known].to_numpy() / oracle.bse[own[: len(known)]].to_numpy()
        strong, weak = STRONG, WEAK + [0] * bool(true[0])
        nulls, near = [*null, *NEAR], NEAR
        if prefix:  # the scale has one active column, and the mean's are null in it
            strong, weak, near = [0], [0], STRONG + WEAK
            nulls += near
        parts = (covered[k].mean() for k in (strong, weak, nulls, near))
        rows[row] = [*parts, width.mean(), naive[true != 0].mean(), refitted[true != 0].mean()]
        rows[row].append(false.mean() if len(false) else np.nan)
    return rows


def run_adjusted(rng):
    X, y, _ = sample(rng, "mean")
    debiased, rows = rs.sales(X=X, y=y, lam=0.2).debias(), {}
    for method in ("holm", "bh"):
        found = debiased.adjusted_pvalues(method).to_numpy() <= 0.05
        false = found[MEAN == 0].sum()
        counts = found[STRONG].mean(), found[WEAK].mean(), false > 0, false / max(found.sum(), 1)
        rows[method] = [100.0 * count for count in counts]
    return rows


if __name__ == "__main__":
    parts, runs = arguments(__doc__, [*CASES, "adjusted"])
    for case in parts:
        if case == "adjusted":
            columns = ["Strong found", "Weak found", "Any false", "Share false"]
            simulate("At the 5% level, %", run_adjusted, runs or 500, dict.fromkeys(columns, 1))
        else:
            simulate("Coverage, %", partial(run, case), runs or 500, COLUMNS)
