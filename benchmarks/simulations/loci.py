"""Planted loci on linked genotypes: how often a reported set holds them, beside susieR.

Without --plink, linked genotypes are simulated. --variants takes a random run of so many.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import robustsparse as rs
from benchmarks.common import designs
from benchmarks.common.peers import run_on_real
from benchmarks.common.tables import cell, show

QUICK = {"lam": 1e3, "n_lambdas": 1}


def judged(sets: list[set[int]], true: np.ndarray) -> dict[str, list[float]]:
    held = [float(any(k in members for members in sets)) for k in true]
    right = [float(bool(members & set(true))) for members in sets]
    return {"held": held, "right": right, "size": [len(members) for members in sets]}


def sets_of(res: rs.Results, question: str) -> list[set[int]]:
    found = res.findings()
    return [{int(x[1:]) for x in found.sets[lead]} for lead in found.found[question]]


def one(G: np.ndarray, count: int, seed: int, with_peer: bool) -> dict[str, dict]:
    warnings.simplefilter("ignore")
    rng, n = np.random.default_rng([16, seed]), len(G)
    first = rng.integers(G.shape[1] - count + 1)
    G = np.array(G[:, first : first + count], order="F")  # a copy, since it is changed below
    true = rng.choice(np.flatnonzero(G.std(axis=0) > 0.3), 1 + seed % 5, replace=False)
    Z = (G[:, true] - G[:, true].mean(axis=0)) / G[:, true].std(axis=0)
    sizes = rng.uniform(8, 12, len(true)) * rng.choice([-1, 1], len(true)) / np.sqrt(n)
    y = Z @ sizes + rng.standard_normal(n)
    rows = {"Mean": judged(sets_of(rs.sales(X=G, y=y, **QUICK), "effect"), true)}
    if with_peer and not np.isnan((found := run_on_real("susieR", "susie", G, y)[1:]).sum()):
        sets = np.split(found.astype(int), np.flatnonzero(found < 0) + 1)[:-1]
        rows["Mean, susieR"] = judged([set(x[:-1]) for x in sets], true)
    # The logarithm of the standard deviation has the standard error 1 / sqrt(2 n).
    y = np.exp(Z @ sizes / np.sqrt(2)) * rng.standard_normal(n)
    rows["Spread"] = judged(sets_of(rs.cosales(X=G, y=y, scale_ratio=1, **QUICK), "spread"), true)
    G[:, ::10] = rng.random((n, len(G[0, ::10]))) < 0.005
    y = 2 * Z[:, 0] + rng.lognormal(0, 0.8, n)
    false = sets_of(rs.cosales(X=G, y=y, scale_ratio=1, **QUICK), "spread")
    return rows | {"null": {"false": [float(bool(false))]}}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plink")
    parser.add_argument("--variants", type=int, default=2000)
    parser.add_argument("--runs", type=int, default=100, help="susieR gets a fifth")
    given = parser.parse_args()
    if given.plink:
        genotypes = np.rint(rs.read_plink(given.plink)).astype(np.int8)
    else:
        genotypes = designs.linked(np.random.default_rng(0), 1800, 10_000)
    jobs = ((genotypes, given.variants, k, k < given.runs / 5) for k in range(given.runs))
    done = Parallel(n_jobs=-1)(delayed(one)(*job) for job in jobs)

    def pooled(name: str, key: str) -> pd.Series:
        return pd.Series([x for run in done for x in run.get(name, {}).get(key, ())], dtype=float)

    table = [
        [x, cell(pooled(x, "held")), cell(pooled(x, "right")), f"{pooled(x, 'size').median():.0f}"]
        for x in ("Mean", "Mean, susieR", "Spread")
    ]
    show("Planted effects", ["", "Effects in a set, %", "Sets with one, %", "Median size"], table)
    print(f"\nRuns with a false set for the spread: {cell(pooled('null', 'false'))}%")
