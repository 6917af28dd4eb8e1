"""Mixed models beside lme4 and GEMMA, each on one thread. A peer that is not installed is skipped.

python -m benchmarks.timings.speed_mixed [PLINK_PREFIX TRAIT]
"""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import robustsparse as rs
from benchmarks.common.peers import run
from benchmarks.common.tables import show

ONE_THREAD = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
LMER = """d <- read.csv("d.csv"); invisible(loadNamespace("lme4"))
cat(system.time(m <- lme4::lmer({formula}, d))[["elapsed"]], lme4::VarCorr(m)$id[1, 1])"""


def repeated(folder: Path) -> list[object]:
    """A million rows in 100,000 people, with a random slope and ten covariates."""
    rng, n = np.random.default_rng(0), 1_000_000
    data = pd.DataFrame(rng.normal(size=(n, 10)).round(4)).add_prefix("x")
    data = data.assign(id=np.sort(rng.integers(100_000, size=n)), t=rng.uniform(0, 5, n).round(3))
    own = rng.normal(size=(2, 100_000))[:, data["id"]]
    data["y"] = own[0] + (0.3 + 0.2 * own[1]) * data["t"] + 0.1 * data["x0"] + rng.normal(size=n)
    formula = f"y ~ t + {' + '.join(data.columns[:10])} + (1 + t | id)"
    rs.gper(formula, data[:2000])
    start = time.perf_counter()
    res = rs.gper(formula, data)
    ours, theirs = time.perf_counter() - start, np.nan
    if shutil.which("Rscript"):
        data.to_csv(folder / "d.csv", index=False)
        if said := run(["Rscript", "-e", LMER.format(formula=formula)], folder)[1].split():
            theirs, variance = map(float, said)
            assert np.isclose(variance, res.variance_components.iloc[0], 1e-2)
    return ["Tuned `gper`, a million rows", ours, "`lmer`", theirs]


def relatives(folder: Path, prefix: str, trait: str) -> list[object]:
    """GEMMA gets a kinship and a scan for each chromosome. Splitting the files is not timed."""
    y = rs.read_pheno(prefix + ".pheno")[trait]
    start = time.perf_counter()
    G = rs.read_plink(prefix)
    rs.cosales(X=G, y=y, kinship=True).findings()
    ours, theirs = time.perf_counter() - start, np.nan
    if shutil.which("gemma") and shutil.which("plink2"):
        y = y.droplevel("FID").reindex(G.index)
        y.to_csv(folder / "y.txt", header=False, index=False, na_rep="NA")
        theirs, source = 0.0, ["plink2", "--bfile", str(Path(prefix).resolve()), "--make-bed"]
        for name in G.variants["chromosome"].unique():
            for flag, out in ("--chr", "own"), ("--not-chr", "rest"):
                run([*source, flag, name, "--out", out], folder)
            for line in "-bfile rest -gk 2 -o k", "-bfile own -k output/k.sXX.txt -lmm 1 -o o":
                theirs += run(["gemma", "-p", "y.txt", *line.split()], folder)[0]
    return ["Tuned `cosales` with a kinship, and its findings", ours, "GEMMA, the mean", theirs]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        rows = [repeated(Path(name))]
        rows += [relatives(Path(name), *sys.argv[1:3])] if sys.argv[1:] else []
    cells = [[a, f"{x:.0f}", b, f"{y:.0f}", f"{x / y:.2f}"] for a, x, b, y in rows]
    show("Seconds", ["Ours", "Time", "Peer", "Time", "Ratio"], cells)
