"""Fan, Li and Wang's Tables 2 and 3, and ra_lasso at its defaults."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

import robustsparse as rs
from benchmarks.common import designs
from benchmarks.common.designs import Floats
from benchmarks.common.simulation import arguments, errors, repeat, simulate

COLUMNS = {"L2": 2, "L1": 1, "FP": 1, "FN": 2}
METHODS = ("lasso", "R-Lasso", "RA-lasso")
# For each method: the L2 and L1 errors, FP and FN.
PAPER = {
    "2": {
        "N(0,4)": ((4.54, 27.21, 52.1, 0.09), (4.4, 29.11, 66.36, 0.17), (4.53, 27.21, 52.1, 0.09)),
        "2t3": ((6.04, 35.22, 47.13, 0.34), (5.1, 33.07, 65.84, 0.22), (5.47, 30.42, 41.34, 0.28)),
        "MixN": ((6.14, 40.46, 65.99, 0.34), (6.44, 46.18, 80.31, 0.33),
                 (6.13, 38.48, 58.05, 0.39)),
        "LogNormal": ((11.08, 53.17, 26.5, 15), (12.16, 57.18, 27.2, 6.9),
                      (10.1, 51.58, 37.2, 3.9)),
        "Weibull": ((7.77, 55.65, 78.7, 0.71), (7.11, 50.49, 77.13, 0.56),
                    (6.62, 42.93, 62.27, 0.52)),
    },
    "3": {
        "N(0,4)": ((4.6, 27.16, 48.78, 0.1), (4.34, 27.14, 58.25, 0.27), (4.6, 27.15, 48.78, 0.1)),
        "2t3": ((8.08, 41.16, 55.33, 0.67), (6.71, 42.76, 71.67, 0.33), (6.7, 38.52, 45.33, 0.33)),
        "MixN": ((6.26, 41.26, 65.98, 0.34), (6.54, 46.95, 80.3, 0.32), (6.25, 39.25, 58.8, 0.34)),
        "LogNormal": ((10.86, 57.52, 29.7, 5.7), (9.19, 57.18, 54.1, 2), (8.48, 53.2, 54.3, 1.5)),
        "Weibull": ((7.4, 40.95, 38.87, 0.96), (8.81, 47.82, 35.31, 2.9),
                    (5.53, 34.65, 58.15, 0.39)),
    },
}  # fmt: skip
DELTAS = (0.25, 1.0, 2.0, 4.0, 8.0, 16.0, 1e6)
SHARES = np.geomspace(1, 0.01, 25)
# Each method's candidates: a fit function, and its lambdas.
CANDIDATES: dict[str, list[tuple[Callable[..., rs.Results], Floats]]] = {
    "lasso": [(partial(rs.ra_lasso, delta=1e6), 14 * SHARES)],
    "R-Lasso": [(rs.quantile, 0.16 * SHARES**0.6)],
    "RA-lasso": [(partial(rs.ra_lasso, delta=d), min(0.65 * d, 14) * SHARES) for d in DELTAS],
}
PLAIN = {"select": None, "fit_intercept": False, "standardize": False, "n_lambdas": 10}


def true_errors(name: str, hetero: bool, rng: np.random.Generator) -> list[Floats]:
    """Return for each method the L2 error of every candidate and lambda."""
    X, y, beta = designs.fan_li_wang(rng, name, hetero)
    paths = (
        [fit(X=X, y=y, lam=lam, **PLAIN).coef_path.to_numpy() for fit, lam in candidates]
        for candidates in CANDIDATES.values()
    )
    return [np.linalg.norm(np.array(own) - beta, axis=2) for own in paths]


def _row(res: rs.Results, beta: Floats) -> list[float]:
    l2, l1, false, true = errors(res.params.to_numpy()[-len(beta) :], beta)
    return [l2, l1, false, 20 - true]


def table(
    best: dict[str, list[tuple[int, ...]]], hetero: bool, rng: np.random.Generator
) -> dict[str, list[float]]:
    rows = {}
    for name, choices in best.items():
        X, y, beta = designs.fan_li_wang(rng, name, hetero)
        for method, (which, k) in zip(METHODS, choices, strict=True):
            fit, lambdas = CANDIDATES[method][which]
            rows[f"{name}, {method}"] = _row(fit(X=X, y=y, lam=lambdas[k], **PLAIN), beta)
    return rows


def defaults(rng: np.random.Generator) -> dict[str, list[float]]:
    rows = {}
    for hetero in (False, True):
        for name in designs.FAN_ERRORS:
            X, y, beta = designs.fan_li_wang(rng, name, hetero)
            lasso, ours = (_row(fit(X=X, y=y), beta)[0] for fit in (rs.sales, rs.ra_lasso))
            rows[name + ", heteroscedastic" * hetero] = [lasso, ours, ours - lasso]
    return rows


if __name__ == "__main__":
    parts, runs = arguments(__doc__, [*PAPER, "defaults"])
    for part in parts:
        if part == "defaults":
            columns = {"Cross-validated lasso": 2, "ra_lasso": 2, "Difference": 2}
            simulate("L2 error at the defaults", defaults, runs or 100, columns)
            continue
        best, paper = {}, {}
        for name, figures in PAPER[part].items():
            # As in the paper, the tuning minimizes the true error on independent data sets.
            found = repeat(partial(true_errors, name, part == "3"), runs or 100, stream=2017)
            means = [np.mean(own, axis=0) for own in zip(*found, strict=True)]
            best[name] = [np.unravel_index(own.argmin(), own.shape) for own in means]
            paper |= {f"{name}, {m}": own for m, own in zip(METHODS, figures, strict=True)}
        simulate(f"Table {part}", partial(table, best, part == "3"), runs or 100, COLUMNS, paper)
