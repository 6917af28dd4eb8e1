"""The time of `gwas` beside its peers, and of genotype fits up to the size of a biobank.

The genotypes are simulated, and neighbours are linked. A peer that is not installed is skipped.
Set OPENBLAS_NUM_THREADS=1.
"""

from __future__ import annotations

import resource
import shutil
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import robustsparse as rs
from benchmarks.common.genotypes import COVARIATES, ERRORS, people_of, write_genotypes
from benchmarks.common.peers import run
from benchmarks.common.simulation import arguments
from benchmarks.common.tables import show

FORMULA = "y ~ " + " + ".join(COVARIATES)


def _study(folder: Path, n: int, p: int, missing: float = 0.0) -> pd.DataFrame:
    write_genotypes(folder / "g", n, p, 0.01, missing)
    G, rng = rs.read_plink(folder / "g"), np.random.default_rng(3)
    people, causal = people_of(G, rng), np.asarray(G[:, :: p // 1000])
    signal = stats.zscore(stats.zscore(causal) @ rng.normal(size=causal.shape[1]))
    people["y"] = (people["c0"] + 0.7 * signal + rng.gamma(4.0, 0.5, n)).round(4)
    people.assign(FID=G.index).reset_index()[["FID", "IID", "y", *COVARIATES]].to_csv(
        folder / "y.txt", sep=" ", index=False
    )
    rs.gwas(FORMULA, people, X=G[:, :100])
    return people


def _timed(folder: Path, repeats: int = 3, **options) -> tuple[float, float, rs.GwasResults]:
    """Return the least time with the opening of the files, and without."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        G, people = rs.read_plink(folder / "g"), rs.read_pheno(folder / "y.txt")
        opened = time.perf_counter()
        res = rs.gwas(FORMULA, people, X=G, **options)
        times.append(time.perf_counter() - np.array([start, opened]))
    return *np.min(times, axis=0), res


def speed(folder: Path, _: int | None) -> None:
    """20,000 people and 12 covariates."""
    rows = []
    for p, missing in (40_000, 0.0), (40_000, 0.01), (400_000, 0.0):
        _study(folder, 20_000, p, missing)
        (ours, alone, res), (_, two, _) = _timed(folder), _timed(folder, n_jobs=2)
        theirs = np.nan
        if shutil.which("plink2") and p == 40_000:
            words = "plink2 --bfile g --pheno y.txt --pheno-name y --covar y.txt --covar-name "
            words += "c0-c11 --glm hide-covar omit-ref --threads 1 --out o"
            theirs = min(run(words.split(), folder)[0] for _ in range(1 if missing else 3))
            table = pd.read_csv(folder / "o.y.glm.linear", sep="\t")
            assert missing or np.allclose(table[["BETA", "SE"]], res.table[["beta", "se"]], 1e-5)
        G, people = rs.read_plink(folder / "g"), rs.read_pheno(folder / "y.txt")
        tracemalloc.start()
        res = rs.gwas(FORMULA, people, X=G)
        kept, peak = np.divide(tracemalloc.get_traced_memory(), 1e6)
        tracemalloc.stop()
        cells = (f"{x:.2f}" for x in (ours, theirs, ours / theirs, alone / two, kept, peak - kept))
        rows.append([f"{p:,}", f"{100 * missing:g}%", *cells])
    headers = ["gwas", "plink2", "Ratio", "Gain by 2 threads", "Table, MB", "More at the peak"]
    show("Seconds", ["Variants", "Missing", *headers], rows)


def _processor_seconds() -> float:
    """Return the processor time so far, of this process and of its finished children."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def _gemma_seconds(folder: Path, people: pd.DataFrame) -> float:
    """Return GEMMA's processor time for its kinship and its score test, which is its fastest.

    It is given the trait's residuals, because covariates slow it greatly. It leaves no chromosome
    out.
    """
    covariates = np.column_stack([np.ones(len(people)), people[COVARIATES]])
    np.savetxt(
        folder / "r.txt", people["y"] - covariates @ np.linalg.lstsq(covariates, people["y"])[0]
    )
    start = _processor_seconds()
    for words in "-gk 2 -o k", "-k output/k.sXX.txt -lmm 3 -o o":
        if np.isnan(run(f"gemma -bfile g -p r.txt {words}".split(), folder)[0]):
            return np.nan
    return _processor_seconds() - start


def relatives(folder: Path, _: int | None) -> None:
    """A kinship for 1,000 to 20,000 people and 20,000 variants, beside GEMMA; then `_bolt`."""
    rows = []
    for n in 1000, 1500, 2000, 3000, 4900, 5004, 10_000, 20_000:
        people = _study(folder, n, 20_000)
        rs.gwas(FORMULA, people[:100], X=rs.read_plink(folder / "g")[:, ::100], kinship=True)
        start = _processor_seconds()
        res = _timed(folder, 1, kinship=True)[2]
        ours = _processor_seconds() - start
        is_compared = shutil.which("gemma") and n in (2000, 3000, 4900)
        theirs = _gemma_seconds(folder, people) if is_compared else np.nan
        method = "iterative" if "conjugate gradients" in str(res) else "exact"
        compared = [f"{theirs:.1f}", f"{ours / theirs:.2f}"] if is_compared else ["", ""]
        rows.append([f"{n:,}", method, f"{ours:.1f}", *compared])
    show("Processor seconds", ["People", "Method", "gwas", "GEMMA", "Ratio"], rows)
    if shutil.which("bolt"):
        _bolt(folder)


def _bolt(folder: Path) -> None:
    """20,000 people and 40,000 variants, beside BOLT-LMM's infinitesimal model."""
    _study(folder, 20_000, 40_000)
    ours, _, res = _timed(folder, 1, kinship=True)
    words = "bolt --bfile=g --phenoFile=y.txt --phenoCol=y --covarFile=y.txt --lmmInfOnly "
    words += "--qCovarCol=c{0:11} --LDscoresUseChip --numThreads=1 --statsFile=o.txt"
    theirs = run(words.split(), folder)[0]
    table = pd.read_csv(folder / "o.txt", sep="\t")
    z = (table["BETA"] / table["SE"]).to_numpy(), res.table["beta"] / res.table["se"]
    agreement = np.std(z[0] - z[1])
    cells = [f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.2f}", f"{agreement:.3f}"]
    show("Seconds", ["gwas", "BOLT-LMM", "Ratio", "SD of the difference in z"], [cells])


def _planted(G: rs.Genotypes, count: int) -> tuple[pd.DataFrame, rs.Genotypes]:
    """Each locus stands about ten standard errors out."""
    rng, causal = np.random.default_rng(5), G[:, 7 :: G.shape[1] // count]
    people, signal = people_of(G, rng), stats.zscore(causal).sum(axis=1) * 10 / np.sqrt(len(G))
    return people.assign(y=people["c0"] + signal + rng.normal(size=len(G))), causal


def _steps() -> Callable[[str], None]:
    """Return what prints the time since it was last called."""
    marks = [time.perf_counter()]

    def step(name: str) -> None:
        marks.append(time.perf_counter())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{name}: {marks[-1] - marks[-2]:.1f} s; at most {peak:.1f} GB so far", flush=True)

    return step


def _found(res: rs.Results, causal: rs.Genotypes) -> str:
    members = res.findings().loci["members"]
    return (
        f"{len(members)} loci, of which {sum(causal.columns.isin(x).any() for x in members)} true"
    )


def loci(folder: Path, _: int | None) -> None:
    """The default fit and its findings, on 8,000 people and 20,000 variants."""
    write_genotypes(folder / "g", 8000, 20_000, 0.01)
    G = rs.read_plink(folder / "g")
    rs.sales(FORMULA, _planted(G, 5)[0], X=G[:, :100], n_lambdas=5).findings()
    for count in 50, 100, 200:
        (people, causal), step = _planted(G, count), _steps()
        res = rs.sales(FORMULA, people, X=G, unpenalized=COVARIATES)
        step("Fit")
        step(_found(res, causal))


def kinship(folder: Path, _: int | None) -> None:
    """A fit with a kinship and its findings, on 20,000 variants and ever more people.

    The first trait has 20 loci. The second has 1,000, of which more people make more clear.
    """
    for n in 10_000, 20_000:
        polygenic, G = _study(folder, n, 20_000), rs.read_plink(folder / "g")
        for people in _planted(G, 20)[0], polygenic:
            step = _steps()
            res = rs.sales(FORMULA, people, X=G, unpenalized=COVARIATES, kinship=True)
            step(f"Fit to {n:,} people")
            step(f"{len(res.findings().loci)} loci")


def biobank(folder: Path, _: int | None) -> None:
    """50,000 people, 200,000 variants and 200 loci, from the files to a score."""
    write_genotypes(folder / "g", 50_000, 200_000, 0.01)
    step = _steps()
    people, causal = _planted(G := rs.read_plink(folder / "g"), 200)
    step("Opening")
    rs.gwas(FORMULA, people, X=G).write(folder / "y.tsv")
    step("Scan and table")
    res = rs.sales(FORMULA, people, X=G, unpenalized=COVARIATES)
    step("Fit")
    step(_found(res, causal))
    res.write_score(folder / "y.score")
    step("Score")
    rs.sales(FORMULA, people, X=G, unpenalized=COVARIATES, select="ebic")
    step("Fit by EBIC instead")


def probes(*_: object) -> None:
    """12,625 null probes in groups of 33 and 95, beside scipy's Brown and Forsythe for each."""
    rng, data, rows = np.random.default_rng(4), pd.DataFrame({"g": np.arange(128) < 33}), []
    rs.cogper("y ~ g", data.assign(y=rng.normal(size=128)), penalty="none").tidy()
    for name in "Normal", "t, 3 df", "Exponential":
        Y, start = ERRORS[name](rng, (128, 12_625)), time.perf_counter()
        table = rs.scan(Y, "g", data, rs.cogper, penalty="none")
        ours, start = time.perf_counter() - start, time.perf_counter()
        for y in Y.T:
            stats.levene(y[:33], y[33:])
        theirs = time.perf_counter() - start
        found = table.query("column != 'Intercept' and fdr < 0.05")
        rows.append(
            [
                name,
                f"{ours:.1f}",
                f"{theirs:.1f}",
                *(sum(found["block"] == x) for x in ("mean", "scale")),
            ]
        )
    show("Probes", ["Errors", "scan, s", "Theirs, s", "False: mean", "False: scale"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts, runs = arguments(__doc__, ["speed", "relatives", "probes", "loci", "kinship", "biobank"])
    for part in parts:
        with tempfile.TemporaryDirectory() as name:
            globals()[part](Path(name), runs)
