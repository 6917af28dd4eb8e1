"""How far the p-values of `gwas` hold, and its power for the spread."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import robustsparse as rs
from benchmarks.common.genotypes import ERRORS, people_of, write_genotypes
from benchmarks.common.simulation import arguments
from benchmarks.common.tables import show


def level(folder: Path, runs: int | None) -> None:
    """Null traits on 4,000 people. The alleles have from ten copies to half of all."""
    write_genotypes(folder / "g", 4000, 50_000, 8 / 8000)
    G, rows, rng = rs.read_plink(folder / "g", maf=10 / 8000), [], np.random.default_rng(1)
    people, is_rare = people_of(G, rng), G.variants["frequency"].to_numpy() * 8000 < 40
    for name, draw in list(ERRORS.items())[1:]:
        counts = np.zeros((4, 3))
        for _ in range(count := runs or 100):
            people["y"] = people["c0"] + draw(rng, len(G))
            table = rs.gwas("y ~ c0 + c1", people, X=G, tau=0.9).table
            plain = 2 * stats.t.sf(np.abs(table["beta"] / table["se"]), len(G) - 4)
            p = np.vstack([plain, table[["p", "spread_p", "q0.9_p"]].T])
            shares = (p < 1e-4).mean(1) / 1e-4, (p[:, is_rare] < 1e-4).mean(1) / 1e-4
            counts += np.column_stack([*shares, (p < 1e-6).mean(1) / 1e-6]) / count
        tests = "Mean, t test", "Mean", "Spread", "0.9 quantile"
        rows += [[name, x, *(f"{v:.2f}" for v in y)] for x, y in zip(tests, counts, strict=True)]
    headers = ["Errors", "Test", "1e-4", "1e-4, under 40 copies", "1e-6"]
    show(f"Share of {count * G.shape[1]:,} p-values below a level, over that level", headers, rows)


def power(folder: Path, runs: int | None) -> None:
    """One variant moves the spread, or only the mean. Brown and Forsythe's test gets residuals."""
    write_genotypes(folder / "g", 4000, 2000, 10 / 8000)
    G, rows, rng = rs.read_plink(folder / "g", maf=10 / 8000), [], np.random.default_rng(2)
    people = people_of(G, rng)
    common = np.flatnonzero(G.variants["frequency"] > 0.05)
    for name, draw in ERRORS.items():
        found = []
        for _ in range(runs or 400):
            one, other = G[:, [rng.choice(common)]], G[:, [rng.integers(G.shape[1])]]
            g, e = np.asarray(one)[:, 0], draw(rng, len(G))
            people["y"] = people["c0"] + np.exp(0.07 * stats.zscore(g)) * (e - np.median(e))
            ours = rs.gwas("y ~ c0", people, X=one).table["spread_p"].iloc[0]
            e = people["y"] - np.polyval(np.polyfit(people["c0"], people["y"], 1), people["c0"])
            theirs = stats.levene(*(e[g == k] for k in np.unique(g))).pvalue
            trend = stats.linregress(g, np.abs(e - e.groupby(g).transform("median"))).pvalue
            e, g = draw(rng, len(G)), np.asarray(other)[:, 0]
            people["y"] = people["c0"] + e + 0.3 * e.std() * stats.zscore(g)
            shifted = rs.gwas("y ~ c0", people, X=other).table["spread_p"].iloc[0]
            found.append([ours < 1e-4, theirs < 1e-4, trend < 1e-4, shifted < 0.05])
        rows.append([name, *(f"{100 * x:.1f}" for x in np.mean(found, axis=0))])
    headers = ["Errors", "gwas", "Brown–Forsythe", "Its trend", "A shift alone, at 5%"]
    show("Runs with p below 1e-4 for the spread, %", headers, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts, runs = arguments(__doc__, ["level", "power"])
    for part in parts:
        with tempfile.TemporaryDirectory() as name:
            globals()[part](Path(name), runs)
