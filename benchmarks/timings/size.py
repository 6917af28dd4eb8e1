"""Whole calls at the size of genomics: growth, storage, wide groups, scan and Ctrl-C.

python -m benchmarks.timings.size [call] [hard] [growth] [storage] [genes]
    [mapped] [scan] [interrupt]
"""

from __future__ import annotations

import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import robustsparse as rs
from benchmarks.common import designs
from benchmarks.common.tables import show
from benchmarks.timings.speed import TAU, status, timed
from robustsparse.models import huberized

RNG = np.random.default_rng


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def call() -> None:
    X, y = designs.gu_zou(RNG(0), 500, 20_000)[:2]
    frame, rows = pd.DataFrame(X).add_prefix("x").assign(y=y), []
    for function in (rs.sales, rs.cogper):
        inside, fit = [], huberized.fit_each

        def clocked(setup, method, *rest, inside=inside, fit=fit):
            def tune(*given):
                seconds, found = once(partial(method.tune, *given))
                inside.append(seconds)
                return found

            return fit(setup, replace(method, tune=tune), *rest)

        huberized.fit_each = clocked
        whole = [once(lambda f=function: str(f("y ~ .", frame).summary()))[0] for _ in range(3)]
        huberized.fit_each = fit
        rows.append([function.__name__, min(whole), 100 * (1 - sum(inside) / sum(whole))])
    show("y ~ . on 500 x 20,000, to its summary", ["Defaults", "Seconds", "Outside, %"], rows)


def hard() -> None:
    rows = []
    for n, p in ((300, 600), (500, 20_000)):
        seconds = []
        for rho, tau in ((0.5, TAU), (0.9, TAU), (0.5, 0.99), (0.9, 0.99)):
            X, y = designs.gu_zou(RNG(0), n, p, rho=rho)[:2]
            own, res = timed(partial(rs.sales, X=X, y=y, tau=tau, select=None))
            seconds.append(own if res.converged else np.nan)
        rows.append([f"{n:,} × {p:,}", *(own / seconds[0] for own in seconds[1:])])
    headers = ["n × p", "Correlation 0.9", "τ = 0.99", "Both"]
    show("A path's time, over that at correlation 0.5 and τ = 0.85", headers, rows)


def _measured(make: Callable[[], tuple[Any, Any]], findings: bool) -> tuple[float, ...]:
    """Return a tuned fit's time, its peak megabytes, and its findings' time and number."""
    warnings.simplefilter("ignore", rs.TuningWarning)
    X, y = make()
    rs.gper(X=np.eye(9), y=np.arange(9.0))
    start = peak = status("RssAnon")  # not the pages of a mapped file, which the system reclaims
    done = threading.Event()

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.005):
            peak = max(peak, status("RssAnon"))

    threading.Thread(target=watch).start()
    seconds, res = once(partial(rs.gper, X=X, y=y, tau=TAU, progress=False))
    testing, count = once(lambda: len(res.findings().found["effect"]) if findings else 0)
    text = str(res.summary())
    done.set()
    assert res.converged, text
    return seconds, (peak - start) / 1e6, peak / 1e6, testing, count


def measured(make: Callable[[], tuple[Any, Any]], findings: bool = False) -> tuple[float, ...]:
    with get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (make, findings))


def normal(n: int, p: int) -> tuple[Any, Any]:
    return designs.gu_zou(RNG(0), n, p)[:2]


def growth() -> None:
    rows = []
    for sizes in (
        ((500, 5000), (5000, 5000), (500, 50_000)),
        ((10_000, 50), (100_000, 50), (10_000, 500)),
    ):
        base, *others = (measured(partial(normal, *size)) for size in sizes)
        ratios = [own[k] / base[k] for own in others for k in (0, 1)]
        rows.append(["{:,} × {:,}".format(*sizes[0]), base[0], f"{base[1]:.0f}", *ratios])
    headers = ["n × p", "Seconds", "MB", "10 n: time", "memory", "10 p: time", "memory"]
    show("A tuned fit, and its ratio at ten times the size", headers, rows)


def genotypes(n: int, p: int, store: Callable[[Any], Any], highest: float = 0.5) -> tuple[Any, Any]:
    """Ten variants explain about half of the response."""
    rng, G = RNG(0), np.empty((p, n), np.int8)
    for part in np.array_split(G, p // 500):
        limit = (256 * rng.uniform(0.1 * highest, highest, (len(part), 1))).astype(np.uint8)
        part[:] = (rng.integers(0, 256, (2, *part.shape), np.uint8) < limit).sum(axis=0)
    signal = G[:: p // 10].sum(axis=0)
    return store(G.T), signal / signal.std() + rng.standard_normal(n)


def _mapped(folder: str, G: Any) -> Any:
    np.save(Path(folder, "G.npy"), np.ascontiguousarray(G))
    return np.load(Path(folder, "G.npy"), mmap_mode="r")


def _plink(folder: str, G: Any) -> Any:
    from bed_reader import to_bed

    to_bed(Path(folder, "G.bed"), G)
    return rs.read_plink(Path(folder, "G"))


def storage() -> None:
    with tempfile.TemporaryDirectory() as folder:
        stores = {name: partial(np.asarray, dtype=name) for name in ("float64", "float32", "int8")}
        stores |= {"sparse": sparse.csc_array, "PLINK": partial(_plink, folder)}
        found = {
            name: measured(partial(genotypes, 500, 50_000, store, 0.05))
            for name, store in stores.items()
        }
    rows = [[name, own[0] / found["float64"][0], f"{own[1]:.0f}"] for name, own in found.items()]
    title = f"500 x 50,000 rare variants, tuned; float64 takes {found['float64'][0]:.1f} s"
    show(title, ["Stored as", "Time / float64's", "MB above X"], rows)


def mapped() -> None:
    with tempfile.TemporaryDirectory() as folder:
        make = partial(genotypes, 2000, 500_000, partial(_mapped, folder))
        seconds, _, peak, testing, count = measured(make, findings=True)
    row = [f"{x:.0f}" for x in (seconds, testing, peak, count)]
    headers = ["Fit, s", "findings(), s", "MB in all", "Found, of ten"]
    show("2,000 x 500,000 int8, mapped and tuned", headers, [row])


def genes() -> None:
    rng, groups, rows = RNG(0), np.arange(15_000) // 750, []
    X = rng.standard_normal((40, 15_000)) + rng.standard_normal((40, 20))[:, groups]
    y = X[:, :750].mean(axis=1) + 0.5 * rng.standard_normal(40)
    for function in (rs.gper, rs.cogper):
        options = {"X": X, "y": y, "groups": groups, "tau": TAU, "standardize": False}
        seconds, res = timed(partial(function, **options))
        rows.append([function.__name__, seconds, str(res.converged)])
    show("20 genes of 750 sites on 40 samples, tuned", ["Fit", "Seconds", "Converged"], rows)


def scan() -> None:
    rng = RNG(0)
    data = pd.DataFrame(designs.autoregressive(rng, 200, 2000)).add_prefix("x")
    Y = pd.DataFrame(data.to_numpy()[:, :500] + rng.standard_normal((200, 500))).add_prefix("y")
    options = {"tau": TAU, "n_lambdas": 20, "lambda_min_ratio": 0.1, "progress": False}
    loop = once(lambda: [rs.gper(f"{y} ~ .", data.join(Y[y]), **options).params for y in Y])[0]
    work = partial(rs.scan, Y, ".", data, rs.gper, **options)
    (one, serial), (two, parallel) = once(work), once(partial(work, n_jobs=2))
    rows = [["A loop of single fits", loop], ["scan", one], ["scan, two processes", two]]
    assert serial.equals(parallel)
    try:
        from distributed import Client
    except ImportError:
        pass
    else:
        with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
            seconds, found = once(partial(work, client=client))
        assert serial.equals(found)
        rows.append(["scan, two Dask workers", seconds])
    rows = [[name, f"{seconds:.0f}", seconds / loop] for name, seconds in rows]
    show("500 responses on 200 x 2,000", ["", "Seconds", "Over the loop's"], rows)


def interrupt() -> None:
    X, y = normal(3000, 6000)
    fits = {"sales": rs.sales, "sales, two threads": partial(rs.sales, n_jobs=2)}
    fits["quantile, in groups"] = partial(rs.quantile, groups=np.arange(6000) // 3)
    rows = []
    for name, fit in fits.items():
        fit(X=np.tile(X[:30, :30], 200), y=y[:30], lam=10.0)  # loads the kernels
        delays = []
        for wait in (1.0, 2.5, 4.0):
            start = time.perf_counter()
            threading.Timer(wait, os.kill, (os.getpid(), signal.SIGINT)).start()
            try:
                fit(X=X, y=y, lam=np.geomspace(0.02, 1e-4, 20), progress=False)
            except KeyboardInterrupt:
                returned = time.perf_counter()
            while True:  # until no thread is at work
                used = time.process_time()
                time.sleep(0.05)
                if time.process_time() - used < 0.01:
                    break
            delays.append([returned - start - wait, time.perf_counter() - 0.05 - start - wait])
        rows.append([name, *np.max(delays, axis=0)])
    show("Seconds after Ctrl-C, on 3,000 x 6,000", ["Fit", "Returned", "Idle"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rs.TuningWarning)
    parts = {x.__name__: x for x in (call, hard, growth, storage, genes, mapped, scan, interrupt)}
    rs.gper(X=np.eye(9), y=np.arange(9.0))  # load or compile the kernels
    for part in sys.argv[1:] or parts:
        parts[part]()
