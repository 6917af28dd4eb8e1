"""Designs that are too large, groups wider than the sample, Ctrl-C and threads."""

import signal
import sys
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from oracles import Objective
from threadpoolctl import threadpool_info, threadpool_limits

import robustsparse as rs
from robustsparse import memory
from robustsparse.solver import interrupts, kinks, smooth


@pytest.mark.parametrize(
    ("formula", "n", "p", "message"),
    [
        ("y ~ x0 + C(id)", 60_000, 1, r"60,000 of them from C\(id\).* GB.*cluster="),
        ("y ~ C(id):C(id + 1)", 3000, 1, r"9,000,000 of them from C\(id\):C\(id \+ 1\)"),
        ("y ~ (.)^3", 10, 2999, r"\(\.\)\^3 gives up to 4,500,002,500 terms.* GB"),
        ("y ~ (.):(.)", 10, 2999, "9,000,000 terms"),
    ],
)
def test_a_design_too_large_is_refused_before_it_is_made(formula, n, p, message, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 8e9)
    frame = pd.DataFrame(np.ones((n, p))).add_prefix("x")
    frame = pd.concat([frame, pd.DataFrame({"y": np.arange(n), "id": np.arange(n)})], axis=1)
    tracemalloc.start()
    with pytest.raises(rs.DataError, match=message):
        rs.gper(formula, frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


def test_free_memory_is_within_the_machines():
    import psutil

    assert 0 < memory.available_bytes() <= psutil.virtual_memory().total


def genes(widths, n=20):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(len(widths)), widths)
    X = rng.normal(size=(n, len(groups))) + rng.normal(size=(n, len(widths)))[:, groups]
    X[:, 3] = 7.0
    return X, X[:, :10].sum(axis=1) + rng.normal(size=n), groups


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("options", [{}, {"scale_ratio": 0.3}, {"l1_ratio": 0.5}])
@pytest.mark.parametrize("standardize", [False, True])
def test_groups_wider_than_the_sample(options, standardize):
    X, y, groups = genes([60, 3, 45, 30, 8])
    objective = Objective(X, y, 0.8, groups, np.arange(20) % 3 + 1.0, standardize, **options)
    res = objective.fit(select=None, n_lambdas=5)
    for lam, params in res.coef_path.iterrows():
        assert objective.violation(params, lam) < 1.01e-4
    best = objective.value(objective.conic(res.lam), res.lam)
    assert objective.value(res.params, res.lam) <= best * (1 + 1e-6)
    assert res.params["x3"] == 0


@pytest.mark.parametrize(("fit", "engine"), [(rs.sales, smooth), (rs.quantile, kinks)])
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_ctrl_c_reaches_a_running_kernel(fit, engine, n_jobs, monkeypatch):
    """The kernel is held until its flag is set, so a fit that missed Ctrl-C would fail to end."""
    X, y, _ = genes([1] * 30, 60)
    expected, sent, ended = fit(X=X, y=y, lam=0.1).params, threading.Lock(), threading.Event()

    def call(kernel, data, *rest):
        def held(*arguments):
            if len(data.response) < 60 and sent.acquire(blocking=False):
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                for _ in range(6000):
                    if data.halt[0] or ended.wait(0.01):
                        ended.set()
                        break
            return kernel(*arguments)

        return interrupts.call(held, data, *rest)

    with monkeypatch.context() as patch:
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        patch.setattr(interrupts, "_LONG", 0)
        patch.setattr(engine, "call", call)
        with pytest.raises(KeyboardInterrupt):
            fit(X=X, y=y, n_lambdas=5, n_jobs=n_jobs)
        assert ended.wait(60)
    pd.testing.assert_series_equal(fit(X=X, y=y, lam=0.1).params, expected)


def test_blas_has_one_thread_in_a_fit_and_its_own_afterwards(monkeypatch):
    def counts():
        found = (own for own in threadpool_info() if "scs.libs" not in own["filepath"])  # cvxpy's
        return {own["num_threads"] for own in found if own["user_api"] == "blas"}

    X, y, _ = genes([1] * 30, 60)
    seen = set()
    monkeypatch.setattr(
        smooth, "call", lambda *given: seen.update(counts()) or interrupts.call(*given)
    )
    with threadpool_limits(2, "blas"):
        before = counts()
        with pytest.warns(rs.DataWarning, match="error_bound"):
            rs.sales(X=X, y=y, n_lambdas=5, n_jobs=2, select="cv1se").stability(2)
        assert (seen, counts()) == ({1}, before)


def test_fits_in_threads_leave_the_warning_filters_alone(births):
    def fit(_):
        return rs.gper("bwt ~ np.log(lwt) + group * (age > 20)", births, lam=10.0).summary()

    fit(0)
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as cache:
            list(cache.map(fit, range(60)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before
