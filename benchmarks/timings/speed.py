"""Time and memory beside glmnet, adelie, SALES and GPER.

python -m benchmarks.timings.speed [paths] [tuning] [memory] [startup]
"""

from __future__ import annotations

import compileall
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import robustsparse as rs
from benchmarks.common import designs
from benchmarks.common.designs import Floats
from benchmarks.common.peers import ONE_THREAD, run_peer, violations
from benchmarks.common.tables import show

TAU = 0.85
# n, p, group size, lambda_min / lambda_max
WORKLOADS = {
    "small": (300, 600, 1, 0.01),
    "wide": (500, 20_000, 1, 0.01),
    "tall": (100_000, 100, 1, 0.001),
    "groups": (100, 3_000, 3, 0.05),
    "big groups": (1_000, 30_000, 3, 0.05),
}
FORMULA = "bwt ~ bs(age,3) + bs(lwt,3) + C(race) + smoke + ht + ui"


@cache
def workload(name: str) -> tuple[Floats, Floats]:
    n, p, size, _ = WORKLOADS[name]
    rng = np.random.default_rng(0)
    X, y = designs.gu_zou(rng, n, p)[:2] if size == 1 else designs.cubic_groups(rng, n, p // size)
    return designs.orthonormalize(X, size), y


def fit(name: str, X: Floats, y: Floats, coupled: bool = False, **options: Any) -> rs.Results:
    _, p, size, ratio = WORKLOADS[name]
    function = partial(rs.cogper, scale_ratio=1) if coupled else rs.gper
    groups = None if size == 1 else np.arange(p) // size
    options = {"tau": TAU, "select": None, "standardize": False, **options}
    return function(X=X, y=y, groups=groups, lambda_min_ratio=ratio, progress=False, **options)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the best of up to seven runs, which is how the peers are timed."""
    seconds: list[float] = []
    while len(seconds) < 7 and sum(seconds) < 4:
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def measure(name: str, solver: str, coupled: bool = False, **options: Any) -> tuple[float, str]:
    """Return a solver's time, and a cell with that time and its certificate."""
    X, y = workload(name)
    size, tau = WORKLOADS[name][2], 0.5 if solver in ("glmnet", "adelie") else TAU
    ours = partial(fit, name, X, y, coupled, tau=tau, **options)
    if solver == "ours":
        seconds, res = timed(ours)
        lambdas, path = res.lambdas, res.coef_path.to_numpy()
    else:
        lambdas = ours().lambdas
        ungrouped = solver == "glmnet" and size > 1
        kind = "coupled" if coupled else "single"
        found = None if ungrouped else run_peer(solver, X, y, lambdas, size, tau, kind)
        if found is None:
            return np.nan, "no groups" if ungrouped else "not installed"
        seconds, path = found
    penalty = options.get("penalty", "lasso")
    worst = violations(
        X, y, lambdas, path, size, tau, penalty, 3.7 if penalty == "scad" else 3
    ).max()
    return seconds, f"{seconds:.3g} ({worst:.0e})" + f", {len(path)} λ" * (len(path) < 100)


def one_pass(X: Floats, y: Floats) -> float:
    """Return the time of one product of X with a vector, on one thread."""
    with threadpool_limits(1):
        return timed(lambda: y @ X)[0]


def paths() -> None:
    single, coupled, concave = [], [], []
    for name, (_, _, size, _) in WORKLOADS.items():
        authors = "SALES" if size == 1 else "GPER"
        ours, glmnet, adelie, theirs = (
            measure(name, s) for s in ("ours", "glmnet", "adelie", authors)
        )
        ratio = ours[0] / np.fmin(glmnet[0], adelie[0])
        passes = f"{ours[0] / one_pass(*workload(name)):.0f}"
        single.append([name, ours[1], glmnet[1], adelie[1], theirs[1], ratio, passes])
        both, theirs = measure(name, "ours", True), measure(name, authors, True)
        coupled.append([name, both[1], theirs[1], both[0] / theirs[0], both[0] / ours[0]])
        scad, mcp = (measure(name, "ours", penalty=penalty) for penalty in ("scad", "mcp"))
        concave.append([name, scad[1], mcp[1], scad[0] / ours[0], mcp[0] / ours[0]])
    headers = [
        "Workload",
        "Ours",
        "glmnet",
        "adelie",
        "SALES or GPER",
        "Ours / faster least squares",
        "Ours in passes over X",
    ]
    show("Expectile path: seconds (certificate)", headers, single)
    headers = ["Workload", "Ours", "SALES or GPER", "Ours / theirs", "Ours / our expectile path"]
    show("Coupled path", headers, coupled)
    show("SCAD and MCP", ["Workload", "SCAD", "MCP", "SCAD / lasso", "MCP / lasso"], concave)


def tuning() -> None:
    rows = []
    for name in WORKLOADS:
        work = partial(fit, name, *workload(name))
        calls = work, partial(work, select="cv"), partial(work, select="cv", n_jobs=2)
        # In turn and equally often, so that the machine's drift favours none of them.
        rounds = [[timeit.timeit(call, number=1) for call in calls] for _ in range(7)]
        one, serial, parallel = np.median(rounds, axis=0)
        rows.append([name, serial / one, serial / parallel])
    show("Five-fold tuning", ["Workload", "Tuned fit / one path", "Gain from two threads"], rows)


def status(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))


def _peak(name: str, folder: str, options: str) -> None:
    """Print by how much one fit raises this process's peak resident memory, over the size of X."""
    X, y = np.load(Path(folder, "X.npy")), np.load(Path(folder, "y.npy"))
    rs.gper(X=X[:50, :5], y=y[:50])
    before = status("VmRSS")
    if options == "path":
        fit(name, X, y)
    else:
        fit(name, X, y, options == "coupled", select="cv", standardize=True)
    print((status("VmHWM") - before) / X.nbytes)


def memory() -> None:
    if not Path("/proc/self/status").exists():
        print("\nMemory is measured on Linux only.")
        return
    rows = []
    for name in ("wide", "tall", "big groups"):  # the others' X is smaller than the interpreter
        with tempfile.TemporaryDirectory() as folder:
            for file, values in zip("Xy", workload(name), strict=True):
                np.save(Path(folder, file), values)
            command = [sys.executable, "-m", __spec__.name, "_peak", name, folder]
            kinds = "path", "tuned", "coupled"
            rows.append(
                [name, *(float(subprocess.check_output([*command, kind])) for kind in kinds)]
            )
    headers = ["Workload", "One path", "Standardized and tuned", "The same, coupled"]
    show("Peak memory above the caller's X, in units of X", headers, rows)


def startup() -> None:
    file = Path(__file__).parents[2] / "data" / "birthwt.csv"
    ours = (
        "import robustsparse as rs\n"
        f"print(rs.cogper({FORMULA!r}, data=rs.datasets.load('birthwt'), tau={TAU}).summary())"
    )
    theirs = (
        "import pandas as pd, statsmodels.formula.api as smf\n"
        f"print(smf.ols({FORMULA!r}, data=pd.read_csv({str(file)!r})).fit().summary())"
    )
    compileall.compile_dir(Path(rs.__file__).parent, quiet=1)  # as an installation does
    with tempfile.TemporaryDirectory() as folder:
        environment = {**ONE_THREAD, "NUMBA_CACHE_DIR": folder}

        def script(code: str) -> Any:
            command = [sys.executable, "-c", code]
            return subprocess.run(command, env=environment, capture_output=True, check=True)

        start = time.perf_counter()
        script(ours)
        first = time.perf_counter() - start
        done, codes = script(ours), [ours, theirs][: 1 + bool(find_spec("statsmodels"))]
        rounds = [[timeit.timeit(partial(script, x), number=1) for x in codes] for _ in range(7)]
        warm, peer = [*np.median(rounds, axis=0), np.nan][:2]
    headers = ["First run, s", "Later runs, s", "Compiled again", "statsmodels OLS, s", "Ratio"]
    again = "yes" if b"compiling" in done.stderr else "no"
    show("The README example as a script", headers, [[first, warm, again, peer, warm / peer]])


if __name__ == "__main__":
    warnings.simplefilter("ignore", rs.TuningWarning)
    if sys.argv[1:2] == ["_peak"]:
        _peak(*sys.argv[2:])
    else:
        parts = {part.__name__: part for part in (paths, tuning, memory, startup)}
        rs.gper(X=np.eye(9), y=np.arange(9.0))  # load or compile the kernels
        for part in sys.argv[1:] or parts:
            parts[part]()
