"""Katayama and Fujisawa's Tables 1 to 4, and outlier_lasso at its defaults."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np

import robustsparse as rs
from benchmarks.common import designs
from benchmarks.common.simulation import arguments, errors, simulate

THRESHOLDS = ("soft", "hard", "scad", "garrote")
COLUMNS = {"Squared error": 3, "FP": 2, "TP": 2}
# The design, the preliminary estimator, and by share of outliers the paper's squared error, FP and
# TP for each threshold.
TABLES = {
    "1": ((200, 200, 10), "lasso", {
        0.05: ((0.1036, 1.08, 10), (0.1008, 0.88, 10), (0.1026, 0.97, 10), (0.1021, 0.95, 10)),
        0.1: ((0.1059, 1.27, 10), (0.1058, 1.09, 10), (0.0992, 1.07, 10), (0.1014, 1.11, 10)),
        0.2: ((0.1828, 3.26, 10), (0.1436, 2.38, 10), (0.1377, 2.62, 10), (0.1485, 2.74, 10)),
        0.3: ((0.6788, 6.77, 9.87), (0.4886, 5.04, 9.89), (0.4683, 5.33, 9.89),
              (0.5107, 5.68, 9.89)),
    }),
    "2": ((200, 200, 10), "thresholded", {
        0.05: ((0.1067, 1.05, 10), (0.1060, 1.07, 10), (0.1059, 1.07, 10), (0.1061, 1.07, 10)),
        0.1: ((0.1097, 1.18, 10), (0.1080, 1.09, 10), (0.1084, 1.10, 10), (0.1083, 1.10, 10)),
        0.2: ((0.1654, 1.14, 10), (0.1501, 1.11, 10), (0.1487, 1.06, 10), (0.1541, 1.11, 10)),
        0.3: ((0.6583, 3.66, 9.84), (0.5377, 2.91, 9.84), (0.5502, 2.87, 9.84),
              (0.5788, 3.20, 9.84)),
    }),
    "3": ((200, 400, 20), "lasso", {
        0.05: ((0.2287, 2.32, 20), (0.2139, 2.05, 20), (0.2041, 2.04, 20), (0.2087, 2.09, 20)),
        0.1: ((0.3987, 6.03, 20), (0.3096, 5.02, 20), (0.3039, 5.33, 20), (0.3218, 5.30, 20)),
        0.2: ((3.9041, 21.51, 19.01), (3.5611, 18.74, 18.99), (3.5540, 19.77, 19.00),
              (3.6990, 20.44, 19.09)),
        0.3: ((13.7451, 43.13, 15.85), (13.0448, 40.86, 15.81), (13.7788, 42.78, 15.90),
              (13.9348, 43.41, 15.82)),
    }),
    "4": ((200, 400, 20), "thresholded", {
        0.05: ((0.2502, 2.17, 20), (0.2280, 2.06, 20), (0.2232, 1.98, 20), (0.2293, 2.10, 20)),
        0.1: ((0.4013, 2.91, 19.99), (0.3253, 2.43, 19.99), (0.3137, 2.57, 19.99),
              (0.3345, 2.56, 19.99)),
        0.2: ((4.1649, 19.78, 18.99), (4.0372, 19.04, 19.01), (3.9793, 18.81, 19.00),
              (4.0969, 19.04, 19.00)),
        0.3: ((13.2793, 41.10, 16.02), (13.9873, 41.02, 16.03), (13.7711, 41.00, 15.99),
              (14.3158, 41.39, 16.00)),
    }),
}  # fmt: skip


def _row(res: rs.Results, beta: designs.Floats, unit: float = 1.0) -> list[float]:
    l2, _, false, true = errors(res.params.to_numpy()[-len(beta) :] / unit, beta)
    return [l2**2, false, true]


def table(name: str, rng: np.random.Generator) -> dict[str, list[float]]:
    """The paper's settings: no intercept, and sigma known."""
    design, preliminary, shares = TABLES[name]
    rows = {}
    for share in shares:
        X, y, beta, _ = designs.katayama_fujisawa(rng, *design, share)
        fit = partial(rs.outlier_lasso, X=X, y=y, sigma=1, fit_intercept=False, n_lambdas=30)
        for threshold in THRESHOLDS:
            res = fit(threshold=threshold, preliminary=preliminary)
            rows[f"{share:.0%}, {threshold}"] = _row(res, beta)
    return rows


def defaults(rng: np.random.Generator) -> dict[str, list[float]]:
    """The response is in other units and has an intercept; sigma is unknown."""
    rows = {}
    for design in ((200, 200, 10), (200, 400, 20)):
        for share in (0.1, 0.2, 0.3):
            X, y, beta, shifts = designs.katayama_fujisawa(rng, *design, share)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", rs.DataWarning)
                res = rs.outlier_lasso(X=X, y=450 * y + 3000)
            warned, row = (
                100 * any(x.category is rs.DataWarning for x in caught),
                _row(res, beta, 450),
            )
            failed = row[0] > 1
            found = 100 * np.mean(res.outlier_shifts.to_numpy()[shifts != 0] != 0)
            alarms = [warned, np.nan][:: 1 if failed else -1]
            rows[f"p = {design[1]}, {share:.0%}"] = [
                row[0],
                found,
                res.sigma / 450,
                100 * failed,
                *alarms,
            ]
    return rows


if __name__ == "__main__":
    parts, runs = arguments(__doc__, [*TABLES, "defaults"])
    for part in parts:
        if part == "defaults":
            columns = {"Squared error": 3, "Outliers found, %": 0, "σ": 2, "Breakdowns, %": 0}
            columns |= {"Warned of, %": 0, "Other warnings, %": 0}
            simulate("At the defaults", defaults, runs or 100, columns)
            continue
        paper = {
            f"{share:.0%}, {threshold}": figures
            for share, by_threshold in TABLES[part][2].items()
            for threshold, figures in zip(THRESHOLDS, by_threshold, strict=True)
        }
        simulate(f"Table {part}", partial(table, part), runs or 100, COLUMNS, paper)
