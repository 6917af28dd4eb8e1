"""Genome-wide scans on real genotypes: their level in untidy cohorts, and `explain`.

Give the path of a PLINK fileset of related people or animals with several chromosomes. Every fourth
variant is tested, so that the few small p-values are not copies of each other. No tested variant
has an effect. The minority is the fifth of the people with the highest first principal component.
"""

from __future__ import annotations

import argparse
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from bed_reader import to_bed
from scipy import stats

import robustsparse as rs
from benchmarks.common.designs import Floats
from benchmarks.common.genotypes import ERRORS
from benchmarks.common.tables import show

TESTS = ["p", "spread_p", "q0.75_p", "interaction_p", "joint_p"]
BATCH = 20  # traits in one scan


class Case(NamedTuple):
    """The errors, how the genotypes are changed, who varies twice as much, and gwas's options."""

    errors: str = "Normal"
    genotypes: str = ""
    wider: str = ""
    options: dict[str, Any] = {}  # noqa: RUF012
    is_polygenic: bool = False
    keeps_only_called: bool = False


CASES = {
    "clean": Case(),
    "exponential": Case("Exponential"),
    "log-normal": Case("Log-normal"),
    "minority": Case("Normal", "own alleles", "minority"),
    "minority-skewed": Case("Exponential", "own alleles", "minority"),
    "minority-reweighted": Case("Exponential", "own alleles", "minority", {"reweight": True}),
    "binary-reweighted": Case("Normal", "own alleles", "risk", {"reweight": True}),
    "exposed": Case("Exponential", "", "exposed"),
    "extremes": Case("Normal", "extremes"),
    "two-chips": Case("Exponential", "two chips"),
    "Y": Case("Normal", "Y", "male"),
    "kinship": Case(is_polygenic=True),
    "kinship-skewed": Case("Exponential", is_polygenic=True),
    "kinship-minority": Case("Normal", "own alleles", "minority", is_polygenic=True),
    "kinship-extremes": Case("Normal", "extremes", is_polygenic=True),
    "kinship-extremes-subset": Case("Normal", "extremes", "", {}, True, keeps_only_called=True),
}


def _people(G: rs.Genotypes, rng: np.random.Generator) -> pd.DataFrame:
    first = G.pcs(1)["PC1"]
    people = pd.DataFrame({"minority": 1.0 * (first > first.quantile(0.8))})
    return people.assign(
        age=rng.normal(size=len(G)),
        male=rng.integers(2, size=len(G)),
        exposed=1.0 * (rng.random(len(G)) < 0.25),
    )


def _changed(
    calls: Floats, how: str, people: pd.DataFrame, y: Floats, rng: np.random.Generator
) -> Floats:
    """Return the genotypes of a case. Two of the cases lack calls according to the trait y."""
    calls = calls.copy()
    if how == "own alleles":  # nine in ten of the majority's are lost
        calls[(people["minority"].to_numpy() == 0)[:, None] & (rng.random(calls.shape) < 0.9)] = 0
    elif how == "extremes":
        calls[np.abs(stats.rankdata(y) / len(y) - 0.5) < 0.3] = np.nan
    elif how == "two chips":  # the higher values were mostly typed on one, the others on the other
        on_first = rng.random(len(y)) < np.where(y > np.median(y), 0.9, 0.1)
        calls[on_first[:, None] == (np.arange(calls.shape[1]) % 2 == 0)] = np.nan
    elif how == "Y":
        calls = np.where(people[["male"]] == 1, 2.0 * (calls > 0), np.nan)
    return calls


def _written(folder: Path, calls: Floats, like: rs.Genotypes, people: pd.DataFrame, on_y: bool):
    chromosomes = ["Y"] * like.shape[1] if on_y else like.variants["chromosome"].to_numpy()
    about = {"iid": people.index, "sex": 2 - people["male"], "chromosome": chromosomes}
    to_bed(folder / "g.bed", calls, about | {"bp_position": like.variants["position"]})
    return rs.read_plink(folder / "g")


def null_pvalues(G: rs.Genotypes, case: Case, runs: int, folder: Path) -> Floats:
    """Return the p-values of all runs, with a column for each of the `TESTS`."""
    rng = np.random.default_rng(34)
    people, tested, options = _people(G, rng), G[:, ::4], dict(case.options)
    if case.is_polygenic:  # half of the variance comes from the chromosomes that are not tested
        chromosomes = pd.factorize(G.variants["chromosome"])[0]
        causal = stats.zscore(np.asarray(G[:, chromosomes % 2 == 0][:, ::4]))
        tested, options["kinship"] = G[:, chromosomes % 2 == 1][:, ::2], G[:, ::4]
    calls, pvalues = np.asarray(tested), []
    spread = 1.0 + (people[case.wider].to_numpy() if case.wider in people else 0.0)
    options["tau"] = None if case.wider == "risk" else 0.75
    batch = 1 if case.genotypes in ("extremes", "two chips") else BATCH
    for _ in range(max(runs // batch, 1)):
        Y = stats.zscore(ERRORS[case.errors](rng, (batch, len(G))), axis=1)
        if case.is_polygenic:
            Y += stats.zscore(rng.normal(size=(batch, causal.shape[1])) @ causal.T, axis=1)
        Y = 0.5 * people["age"].to_numpy() + Y * spread
        if case.wider == "risk":  # 30% of the minority have the outcome, and 3% of the others
            Y = 1.0 * (rng.random(Y.shape) < np.where(people["minority"], 0.3, 0.03))
        changed = _changed(calls, case.genotypes, people, Y[0], rng)
        X = _written(folder, changed, tested, people, case.genotypes == "Y")
        traits = pd.DataFrame(Y.T, people.index).add_prefix("y")
        formula = f"cbind({', '.join(traits)}) ~ minority * exposed + age + male"
        data = people.join(traits)
        if case.keeps_only_called:
            options["subset"] = np.isfinite(changed).any(axis=1)
        scans = rs.gwas(formula, data, X=X, interaction="exposed", **options)
        pvalues += [scan.table.reindex(columns=TESTS) for scan in scans.values()]
    return np.vstack(pvalues)


def level(G: rs.Genotypes, names: list[str], runs: int) -> None:
    rows = []
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            pvalues = pd.DataFrame(null_pvalues(G, CASES[name], runs, Path(folder)))
        df = [1, 1, 1, 1, 2]
        inflation = stats.chi2.isf(pvalues.median(), df) / stats.chi2.median(df)
        excess = (pvalues < 1e-4).sum() / pvalues.count() / 1e-4
        rows.append([name, *(f"{a:.2f} / {b:.1f}" for a, b in zip(inflation, excess, strict=True))])
        print(rows[-1], flush=True)
    headers = ["Case", "Mean", "Spread", "0.75 quantile", "Interaction", "Joint"]
    show("λ_GC / the share of p below 1e-4, over 1e-4", headers, rows)


def power(G: rs.Genotypes, runs: int) -> None:
    """One variant moves the mean or the spread. Half of the people may vary twice as much."""
    rng = np.random.default_rng(35)
    people, rows = _people(G, rng), []
    common = G[:, G.variants["frequency"].between(0.05, 0.95).to_numpy()]
    responses: dict[str, tuple[Callable[..., Floats], str, dict[str, Any]]] = {
        "Mean": (lambda g, e: 0.13 * g + e, "p", {}),
        "Quantile": (lambda g, e: 0.16 * g + e, "q0.75_p", {"tau": 0.75}),
        "Spread": (lambda g, e: np.exp(0.1 * g) * e, "spread_p", {}),
        "Mean, two spreads": (lambda g, e: 0.19 * g + e * (1 + people["male"]), "p", {}),
    }
    responses["The same, reweighted"] = *responses["Mean, two spreads"][:2], {"reweight": True}
    for name, (response, test, options) in responses.items():
        rng, hits = np.random.default_rng(36), 0
        for _ in range(runs):
            X = common[:, [rng.integers(common.shape[1])]]
            y = response(stats.zscore(np.asarray(X)[:, 0]), rng.normal(size=len(G)))
            scan = rs.gwas("y ~ minority + age + male", people.assign(y=y), X=X, **options)
            hits += scan.table[test].iloc[0] < 5e-8
        rows.append([name, f"{100 * hits / runs:.1f}"])
        print(rows[-1], flush=True)
    show("Runs with p below 5e-8, %", ["Effect", "Power"], rows)


def explain(G: rs.Genotypes, runs: int) -> None:
    """A variant's effect depends on one of 20 exposures. Half are binary; all are correlated."""
    rng, rows = np.random.default_rng(37), []
    people = _people(G, rng)
    common = G[:, G.variants["frequency"].between(0.1, 0.9).to_numpy()]
    for errors in "Normal", "Exponential":
        is_first = []
        for _ in range(runs):
            E = rng.normal(size=(len(G), 20)) + 0.7 * rng.normal(size=(len(G), 1))
            E[:, ::2] = E[:, ::2] > 0.5
            exposures = pd.DataFrame(stats.zscore(E), people.index).add_prefix("e")
            X, true = common[:, [rng.integers(common.shape[1])]], f"e{rng.integers(20)}"
            g = np.asarray(X)[:, 0]
            effect = 0.4 * (g - g.min()) / g.std() * exposures[true]
            y = 0.5 * people["age"] + effect + ERRORS[errors](rng, len(G))
            scan = rs.gwas("y ~ age + male", people.join(exposures).assign(y=y), X=X)
            if scan.table["spread_p"].iloc[0] < 5e-8:
                best = scan.explain(X.columns[0], list(exposures)).index[0]
                is_first.append(true in best.replace(":", " ").split())
        rows.append([errors, len(is_first), f"{100 * np.mean(is_first):.0f}"])
    show("Of 20 exposures", ["Errors", "Runs with a variance locus", "The true one first, %"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plink")
    parser.add_argument("part", choices=["level", "power", "explain"])
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--runs", type=int, default=200)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    G = rs.read_plink(given.plink, chrom="1-22")
    if given.part == "level":
        level(G, given.cases, given.runs)
    else:
        {"power": power, "explain": explain}[given.part](G, given.runs)


if __name__ == "__main__":
    main()
