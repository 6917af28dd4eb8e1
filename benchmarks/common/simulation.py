"""Running a simulation in parallel, and printing it beside a paper's figures."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tabulate import tabulate

import robustsparse as rs
from benchmarks.common.designs import Floats

Run = Callable[[np.random.Generator], Mapping[str, Sequence[float]]]
Result = TypeVar("Result")
DEFAULTS = {"defaults": {}, "defaults, SCAD": {"penalty": "scad"}}


def arguments(description: str | None, parts: Sequence[str]) -> tuple[list[str], int | None]:
    """Return the parts that were asked for, and the number of runs if it was given."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--runs", type=int)
    given = parser.parse_args()
    if set(given.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    return given.parts or list(parts), given.runs


def _one(run: Run, seed: int) -> tuple[Mapping[str, Sequence[float]], int, int]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = run(np.random.default_rng([2016, seed]))
    kinds = [warning.category for warning in caught]
    return rows, kinds.count(rs.ConvergenceWarning), kinds.count(rs.TuningWarning)


def repeat(work: Callable[[np.random.Generator], Result], runs: int, stream: int) -> list[Result]:
    """Run ``work`` on data that `simulate` does not see, as for tuning on the true error."""

    def quietly(seed: int) -> Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rs.TuningWarning)
            return work(np.random.default_rng([stream, seed]))

    return list(Parallel(n_jobs=-1)(delayed(quietly)(seed) for seed in range(runs)))


def errors(estimate: Floats, true: Floats) -> tuple[float, float, int, int]:
    """Return the L2 and L1 errors, and the numbers of false and of true positives."""
    difference, chosen = estimate - true, estimate != 0
    counts = int(np.sum(chosen & (true == 0))), int(np.sum(chosen & (true != 0)))
    return float(np.linalg.norm(difference)), float(np.abs(difference).sum()), *counts


def simulate(
    title: str,
    run: Run,
    runs: int,
    columns: Mapping[str, int],
    paper: Mapping[str, Sequence[float]] | None = None,
    medians: Sequence[str] = (),
) -> None:
    """Print each method's means with their Monte Carlo errors; ``columns`` gives the decimals.

    The columns named in ``medians`` get a median, with its bootstrap error.
    """
    done = Parallel(n_jobs=-1)(delayed(_one)(run, seed) for seed in range(runs))
    table = []
    for method in done[0][0]:
        values = np.array([rows[method] for rows, _, _ in done], dtype=float)
        frame = pd.DataFrame(values)  # a run in which a figure is NaN does not count for it
        means, spreads = frame.mean().to_numpy(copy=True), frame.sem().to_numpy(copy=True)
        for k in map(list(columns).index, medians):
            resampled = np.random.default_rng(0).choice(values[:, k], (1000, runs))
            means[k], spreads[k] = np.median(values[:, k]), np.median(resampled, axis=1).std()
        theirs = list((paper or {}).get(method, ()))
        cells = [method]
        for k, digits in enumerate(columns.values()):
            before = f"{theirs[k]:.{digits}f} / " if k < len(theirs) else ""
            cells.append(f"{before}{means[k]:.{digits}f} ({spreads[k]:.{digits}f})")
        table.append(cells)
    print(f"\n{title}, {runs} runs\n")
    print(tabulate(table, ["", *columns], "github", disable_numparse=True))
    unconverged, at_edge = (sum(one[k] for one in done) for k in (1, 2))
    print(f"\n{unconverged} fits missed tol; {at_edge} chose the end of their grid.", flush=True)


def two_lambdas(
    fit: Callable[..., rs.Results], ratios: Sequence[float]
) -> Callable[..., rs.Results]:
    """Return a coupled fit function that tunes the scale's lambda too, among some ratios."""

    def tuned(**options: object) -> rs.Results:
        fits = (fit(scale_ratio=ratio, **options) for ratio in ratios)
        return min(fits, key=lambda res: res.tuning["criterion"].min())

    return tuned


def recovery(selected: Sequence[object], true: set[int]) -> list[float]:
    """Return how many groups were selected, and 100 if they include the true ones."""
    return [len(selected), 100.0 * (true <= set(selected))]
