"""Findings and predictions among relatives, with traits planted on the genotypes of PREFIX.

"one" searches a chromosome without any effect. "genome" searches them all, and adds an effect on
the mean and one on the spread; "normal" does that with normal errors and no polygenic spread.
"predict" compares held-out R². "methods" compares the z statistics of the exact and the iterative
scan, for each of the --formulas. PREFIX.pheno must hold --cluster. --linear takes the
iterative methods, which are meant for many people, in place of the exact ones.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize, stats

import robustsparse as rs
from benchmarks.common.tables import cell, show
from robustsparse.genetics.fits import kinships

ONLY_FINDINGS = {"lam": 1e3, "n_lambdas": 1, "scale_ratio": 1.0}  # they do not depend on lambda


def polygenic(G: rs.Genotypes, among: np.ndarray, count: int, rng) -> np.ndarray:
    columns = np.asarray(G[:, rng.choice(among, count, replace=False)])
    return stats.zscore(stats.zscore(columns) @ rng.standard_normal(count))


def background(G: rs.Genotypes, rng) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a mean, skewed errors of a polygenic spread, and the autosomes that affect neither."""
    on = G.variants["chromosome"]
    names = rng.permutation([x for x in on.unique() if x.isdigit()])
    causal = np.flatnonzero(on.isin(names[1::2]))
    errors = (rng.gamma(4.0, size=len(G)) - 4.0) / 2.0
    return (
        polygenic(G, causal, 500, rng),
        np.exp(0.2 * polygenic(G, causal, 500, rng)) * errors,
        names[::2],
    )


def one(G: rs.Genotypes, people: pd.DataFrame, cluster: str, seed: int) -> dict[str, float]:
    mean, errors, empty = background(G, np.random.default_rng([18, seed]))
    people, pcs, found = people.assign(y=mean + errors), list(people.filter(like="PC")), {}
    X = G[:, G.variants["chromosome"] == empty[0]]
    for name, terms, options in (
        ("Nothing", [], {}),
        (f"Ten components and cluster={cluster!r}", pcs, {"cluster": cluster}),
        ("kinship=", [], {"kinship": G}),
    ):
        formula = "y ~ " + " + ".join(terms or "1")
        res = rs.cosales(formula, people, X=X, unpenalized=terms, **ONLY_FINDINGS, **options)
        for question in "mean", "spread":
            hits = res.findings().found[question]
            found[f"{name}: {question}"] = float(any(x not in pcs for x in hits))
    return found


class Plain:
    """The textbook mixed model of one kinship, by its own eigendecomposition."""

    def __init__(self, K: np.ndarray, y: np.ndarray) -> None:
        self.values, self.axes = np.linalg.eigh(K)
        self.y, self.ones = self.axes.T @ y, self.axes.sum(axis=0)
        best = optimize.minimize_scalar(self.deviance, bounds=(-12, 6), method="bounded")
        self.ratio = np.exp(best.x)
        self.root = (1.0 + self.ratio * self.values) ** -0.5

    def deviance(self, log_ratio: float) -> float:
        w = 1.0 / (1.0 + np.exp(log_ratio) * self.values)
        total = w @ self.ones**2
        squares = w @ self.y**2 - (w @ (self.y * self.ones)) ** 2 / total
        return np.log(total) - np.log(w).sum() + (len(w) - 1) * np.log(squares)

    def pvalues(self, X: np.ndarray) -> np.ndarray:
        ones = self.ones * self.root / np.linalg.norm(self.ones * self.root)
        rows = np.vstack([self.y, X.T @ self.axes]) * self.root
        rows -= np.outer(rows @ ones, ones)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        r, df = rows[1:] @ rows[0], len(ones) - 2
        return 2 * stats.t.sf(np.abs(r) * np.sqrt(df / (1 - r * r)), df)

    def predict(self, between: np.ndarray) -> np.ndarray:
        w = self.root**2
        mean = w @ (self.y * self.ones) / (w @ self.ones**2)
        return mean + self.ratio * between @ (self.axes @ (w * (self.y - mean * self.ones)))


def genome(
    G: rs.Genotypes, people: pd.DataFrame, cluster: str, seed: int, is_normal: bool = False
) -> dict[str, float]:
    rng, on = np.random.default_rng([19, seed]), G.variants["chromosome"]
    mean, errors, empty = background(G, rng)
    errors = rng.standard_normal(len(G)) if is_normal else errors
    common = G.variants["frequency"].between(0.1, 0.9)
    planted = [polygenic(G, np.flatnonzero(common & (on == x)), 1, rng) for x in empty[:2]]
    y = mean + 0.18 * planted[0] + np.exp(0.15 * planted[1]) * errors
    found = rs.cosales(X=G, y=y, kinship=True, **ONLY_FINDINGS).findings().found
    where = {question: set(on[found[question]]) for question in ("mean", "spread")}
    plain = Plain(G[:, on != empty[0]].kinship().to_numpy(), y)
    least = plain.pvalues(np.asarray(G[:, on == empty[0]])).min()
    return {
        "False: mean": float(bool(where["mean"] & set(empty[1:]))),
        "False: spread": float(bool(where["spread"] & {empty[0], *empty[2:]})),
        "Power: mean": float(empty[0] in where["mean"]),
        "Power: mean, by a mixed model without that chromosome": float(least < 0.05 / len(on)),
        "Power: spread": float(empty[1] in where["spread"]),
    }


normal = partial(genome, is_normal=True)


def predict(G: rs.Genotypes, people: pd.DataFrame, cluster: str, seed: int) -> dict[str, float]:
    rng, K, found = np.random.default_rng([20, seed]), G.kinship().to_numpy(), {}
    every = np.flatnonzero(G.variants["chromosome"].str.isdigit())
    few, many = polygenic(G, every, 4, rng), polygenic(G, every, 2000, rng)
    train = rng.permutation(len(G)) < 0.8 * len(G)
    for trait, signal in ("Sparse", few), ("Polygenic", many), ("Mixed", (few + many) / np.sqrt(2)):
        y = signal + rng.standard_normal(len(G))
        fits = {"GBLUP": Plain(K[np.ix_(train, train)], y[train]).predict(K[np.ix_(~train, train)])}
        for name, kinship in ("lasso", None), ("kinship=True", True):
            fits[name] = rs.sales(X=G[train], y=y[train], kinship=kinship).predict(X=G[~train])
        for name, fit in fits.items():
            found[f"{trait}: {name}"] = 1 - np.mean((y[~train] - fit) ** 2) / y[~train].var()
    return found


def methods(G: rs.Genotypes, people: pd.DataFrame, formulas: list[str]) -> None:
    """Show how far the iterative scan's z statistics are from the exact ones, and both times."""
    rs.gwas(formulas[0], people, X=G[:, :50])
    cases = [(formula, "True", True) for formula in formulas]
    rows = []
    for formula, label, kinship in [*cases, (formulas[0], "A matrix", G.kinship())]:
        tables, row = [], [formula, label]
        for is_exact in True, False:
            kinships.prefers_exact = lambda work, is_exact=is_exact: is_exact
            start = time.process_time()
            tables.append(rs.gwas(formula, people, X=G, kinship=kinship).table)
            row.append(f"{time.process_time() - start:.1f}")
        for test in "", "spread_":
            exact, iterative = (table[f"{test}beta"] / table[f"{test}se"] for table in tables)
            row += [f"{(iterative - exact).std():.3f}", f"{(iterative - exact).abs().max():.2f}"]
        rows.append(row)
    headers = ["Exact, s", "Iterative, s", "Mean: SD", "Largest", "Spread: SD", "Largest"]
    show("Differences in z", ["Formula", "kinship=", *headers], rows)


def quietly(part, is_linear: bool, *arguments) -> dict[str, float]:
    warnings.simplefilter("ignore")
    if is_linear:
        kinships._MOST_EXACT_IN_A_FIT = 0
    kinships.prefers_exact = lambda work: not is_linear
    return part(*arguments)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plink", metavar="PREFIX")
    parser.add_argument("part", choices=["one", "genome", "normal", "predict", "methods"])
    parser.add_argument("--formulas", nargs="+", default=["weight ~ sex", "hdl ~ sex"])
    parser.add_argument("--cluster", default="cage")
    parser.add_argument("--linear", action="store_true")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    G, part = rs.read_plink(given.plink), globals()[given.part]
    if part is methods:
        methods(G, rs.read_pheno(given.plink + ".pheno"), given.formulas)
        sys.exit()
    people = rs.read_pheno(given.plink + ".pheno")[[given.cluster]].join(G.pcs(10))
    jobs = (
        delayed(quietly)(part, given.linear, G, people, given.cluster, k) for k in range(given.runs)
    )
    runs = pd.DataFrame(Parallel(n_jobs=given.jobs)(jobs))
    if given.part == "predict":
        show("Held-out R²", ["Trait: method", "Mean"], [[x, f"{runs[x].mean():.3f}"] for x in runs])
    else:
        show("Runs with a finding", ["", "%"], [[name, cell(x)] for name, x in runs.items()])
