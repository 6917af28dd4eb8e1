"""Time and memory of the robust and kinked fits, beside hqreg, hdqr and quantreg.

python -m benchmarks.timings.speed_robust [huber] [median] [outliers] [covariance]
"""

from __future__ import annotations

import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import robustsparse as rs
from benchmarks.common import designs
from benchmarks.common.designs import Floats
from benchmarks.common.peers import run_peer
from benchmarks.common.tables import show
from benchmarks.timings.speed import status, timed

PATH = {"select": None, "standardize": False, "progress": False}


def workload(n: int, p: int) -> tuple[Floats, Floats]:
    """Gu and Zou's Example 1 with t3 errors."""
    rng = np.random.default_rng(0)
    X, _, mean, scale = designs.gu_zou(rng, n, p)
    return designs.orthonormalize(X, 1), X @ mean + (X @ scale) * rng.standard_t(3, n)


def compare(name: str, res: rs.Results, seconds: float, peers: list[str], kind: str) -> None:
    """Show each solver's time, and its objective's largest excess over the best at any lambda."""
    X, y, level = res.model.exog, res.model.endog, res.delta or res.tau
    found = {"ours": (seconds, res.coef_path.to_numpy())}
    found |= {peer: run_peer(peer, X[:, 1:], y, res.lambdas, 1, level, kind) for peer in peers}
    values = {}
    for solver, (_, path) in ((key, own) for key, own in found.items() if own):
        r = y - path @ X.T
        inside = np.minimum(np.abs(r), level)
        loss = inside * (2 * np.abs(r) - inside) if kind == "huber" else r * (level - (r < 0))
        values[solver] = loss.mean(axis=1) + res.lambdas * np.abs(path[:, 1:]).sum(axis=1)
    best = np.min(list(values.values()), axis=0)
    rows = [
        [solver, f"{own[0]:.3g}", f"{np.max(values[solver] / best - 1):.0e}", seconds / own[0]]
        if own
        else [solver, "not installed", "", ""]
        for solver, own in found.items()
    ]
    show(name, ["Solver", "Seconds", "Objective's excess", "Ours / theirs"], rows)


def huber() -> None:
    X, y = workload(500, 5000)
    fit = partial(rs.ra_lasso, X=X, y=y, delta=0.5, lambda_min_ratio=0.02, **PATH)
    seconds, res = timed(fit)
    compare("Huber path, 500 x 5,000", res, seconds, ["hqreg"], "huber")


def median() -> None:
    X, y = workload(200, 1000)
    common = {"X": X, "y": y, "lambda_min_ratio": 0.05, **PATH}
    seconds, res = timed(partial(rs.quantile, **common))
    compare("Median path, 200 x 1,000", res, seconds, ["quantreg", "hqreg", "hdqr"], "single")
    others = {
        "Nine quantiles": partial(rs.pcql, loss_weights="equal", penalty="lasso"),
        "Median, SCAD": partial(rs.quantile, penalty="scad"),
    }
    rows = []
    for name, fit in others.items():
        own, res = timed(partial(fit, **common))
        rows.append([name, own, f"{res.optimality.max():.0e}", own / seconds])
    show("The same workload", ["Path", "Seconds", "Duality gap", "Over the median's"], rows)


def _peak(n: str) -> None:
    """Print by how many megabytes one fit raises the peak memory, and its time."""
    X, y, _, _ = designs.katayama_fujisawa(np.random.default_rng(0), int(n), 20, 5, 0.1)
    rs.outlier_lasso(X=X[:100], y=y[:100])
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status("VmRSS")
    seconds = timed(partial(rs.outlier_lasso, X=X, y=y))[0]
    print((status("VmHWM") - before) / 1e6, seconds)


def outliers() -> None:
    rows = []
    for share in (0.05, 0.1, 0.2):
        times = []
        for seed in range(5):
            X, y, _, _ = designs.katayama_fujisawa(np.random.default_rng(seed), 200, 400, 20, share)
            fits = (partial(fit, X=X, y=y) for fit in (rs.outlier_lasso, rs.sales))
            times.append([timed(fit)[0] for fit in fits])
        ours, sales = np.mean(times, axis=0)
        rows.append([f"{share:.0%}", ours, sales, ours / sales])
    show("Tuned fits, 200 x 400", ["Outliers", "outlier_lasso, s", "sales, s", "Ratio"], rows)
    if Path("/proc/self/clear_refs").exists():
        command = [sys.executable, "-m", __spec__.name, "_peak"]
        rows = [
            [
                f"{n:,}",
                *(f"{float(x):.1f}" for x in subprocess.check_output([*command, str(n)]).split()),
            ]
            for n in (10_000, 100_000)
        ]
        show("A tuned outlier_lasso with 20 columns", ["Rows", "Peak memory, MB", "Seconds"], rows)


def covariance() -> None:
    rng, rows = np.random.default_rng(0), []
    samples = {
        "normal": rng.standard_normal((200, 2000)),
        "t5": rng.standard_t(5, (200, 2000)) * 0.6**0.5,
        "t3": rng.standard_t(3, (200, 2000)) / 3**0.5,
    }
    for name, X in samples.items():
        with threadpool_limits(1):
            plain, sample = timed(partial(np.cov, X.T))
        (one, ours), (two, _) = (timed(partial(rs.ra_cov, X, n_jobs=k)) for k in (1, 2))
        errors = [float(np.abs(matrix - np.eye(2000)).max()) for matrix in (ours, sample)]
        rows.append([name, one, one / plain, one / two, *errors, float(np.diag(ours).mean())])
    headers = ["Data", "Seconds", "Over numpy.cov", "Gain from two threads", "Largest error"]
    show("ra_cov, 200 x 2,000", [*headers, "numpy.cov's", "Mean variance (true: 1)"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rs.TuningWarning)
    if sys.argv[1:2] == ["_peak"]:
        _peak(sys.argv[2])
    else:
        parts = {part.__name__: part for part in (huber, median, outliers, covariance)}
        for fit in (rs.gper, rs.quantile):  # load or compile the kernels
            fit(X=np.eye(9), y=np.arange(9.0))
        for part in sys.argv[1:] or parts:
            parts[part]()
