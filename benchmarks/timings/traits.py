"""A scan of 50 traits beside plink2's: 20,000 people, 40,000 variants and 12 covariates.

Times are processor seconds on one thread, with the opening of the files.
"""

from __future__ import annotations

import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import robustsparse as rs
from benchmarks.common.genotypes import COVARIATES, people_of, write_genotypes
from benchmarks.common.tables import show

TRAITS = [f"y{k}" for k in range(50)]


def write_study(folder: Path) -> None:
    write_genotypes(folder / "g", 20_000, 40_000, 0.01)
    G, rng = rs.read_plink(folder / "g"), np.random.default_rng(3)
    people = people_of(G, rng)
    values = people[["c0"]].to_numpy() + rng.gamma(4.0, 0.5, (len(G), len(TRAITS)))
    traits = pd.DataFrame(values.round(4), people.index, TRAITS)
    for name, missing in ("complete", 0.0), ("incomplete", 0.02):
        table = people.join(traits.mask(rng.random(traits.shape) < missing)).reset_index()
        table.insert(0, "FID", table["IID"])
        table.to_csv(folder / name, sep=" ", index=False, na_rep="NA")


def ours(folder: Path, name: str, traits: list[str] = TRAITS) -> float:
    start = time.process_time()
    G, people = rs.read_plink(folder / "g"), rs.read_pheno(folder / name)
    rs.gwas(f"cbind({', '.join(traits)}) ~ {' + '.join(COVARIATES)}", people, X=G)
    return time.process_time() - start


def plink2(folder: Path, name: str) -> float:
    if not shutil.which("plink2"):
        return np.nan
    words = f"plink2 --bfile g --pheno {name} --pheno-name y0-y49 --covar {name} --covar-name "
    words += "c0-c11 --glm hide-covar omit-ref --threads 1 --memory 2000 --out o"
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(words.split(), cwd=folder, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as temporary:
        write_study(folder := Path(temporary))
        ours(folder, "complete", TRAITS[:1])
        for name in "complete", "incomplete":
            times = ours(folder, name), plink2(folder, name)
            rows.append([name, *(f"{x:.1f}" for x in times), f"{times[0] / times[1]:.2f}"])
    show("Seconds", ["Traits", "gwas, mean and spread", "plink2, mean", "Ratio"], rows)


if __name__ == "__main__":
    main()
