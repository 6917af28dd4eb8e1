"""Real expression with real, overlapping gene sets. It needs R, HSMMSingleCell and org.Hs.eg.db."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pandas as pd

import robustsparse as rs

FOLDER = Path(tempfile.gettempdir(), "robustsparse-pathways")


@cache
def myoblasts(catalogue: str) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Return the expression of 271 cells, and the sets of 10 to 200 genes in "kegg" or "go"."""
    if not (FOLDER / "go.gmt").exists():
        FOLDER.mkdir(exist_ok=True)
        script = Path(__file__).with_suffix(".R")
        if not shutil.which("Rscript") or subprocess.run(["Rscript", script, FOLDER]).returncode:
            raise SystemExit("Skipped: R, HSMMSingleCell or org.Hs.eg.db is not installed.")
    expression = pd.read_csv(FOLDER / "expression.csv")
    sets = {}
    for name, genes in rs.read_gmt(FOLDER / f"{catalogue}.gmt").items():
        measured = [gene for gene in genes if gene in expression]
        if 10 <= len(measured) <= 200:
            sets[name] = measured
    return expression[sorted(set().union(*sets.values()))], sets
