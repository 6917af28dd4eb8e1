"""Findings among overlapping pathways, on real expression with a planted one of 60 genes or more.

The planted score has variance 1. A set is false if it holds no planted pathway, even if its members
share genes with one. Findings do not depend on lambda, so the fits are not tuned.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tabulate import tabulate

import robustsparse as rs
from benchmarks.common.designs import Floats
from benchmarks.common.pathways import myoblasts
from benchmarks.common.simulation import arguments, repeat


class Draw(NamedTuple):
    """The scores of two planted pathways, a covariate of 0 and 1, and errors of variance 1."""

    first: Floats
    second: Floats
    sex: Floats
    normal: Floats
    skewed: Floats


class Case(NamedTuple):
    """A response, the number of planted pathways that move what is asked, and how it is fitted."""

    response: Callable[[Draw], Floats]
    true_count: int
    question: str = "effect"
    effects: str = "normal"
    fit: Callable[..., Any] = rs.gper
    tau: float = 0.5
    is_weighted: bool = False


def _spread(response: Callable[[Draw], Floats], true_count: int, effects: str = "normal") -> Case:
    return Case(response, true_count, "spread", effects, rs.cogper, 0.85)


CASES = {
    "normal": Case(lambda d: d.first + d.normal, 1),
    "equal": Case(lambda d: d.first + d.normal, 1, effects="equal"),
    "five": Case(lambda d: d.first + d.normal, 1, effects="five"),
    "skewed": Case(lambda d: d.first + d.skewed * (0.5 + d.sex), 1),
    "binary": Case(lambda d: 1.0 * (2.0 * d.first + d.normal > 1.0), 1),
    "curved": Case(lambda d: np.exp(0.5 * d.first) + 0.5 * d.normal, 1, effects="equal"),
    "weighted": Case(lambda d: 1.5 * d.first + d.normal, 1, is_weighted=True),
    "two": Case(lambda d: d.first + d.second + d.normal, 2),
    "quantile": Case(lambda d: 1.5 * d.first + d.normal, 1, fit=rs.quantile, tau=0.75),
    "only-spread": Case(lambda d: np.exp(0.5 * d.first) * d.normal, 0, effects="equal"),
    "spread-equal": _spread(lambda d: np.exp(0.5 * d.first) * d.normal, 1, "equal"),
    "spread-normal": _spread(lambda d: np.exp(0.5 * d.first) * d.normal, 1),
    "spread-strong": _spread(lambda d: np.exp(d.first) * d.normal, 1),
    "only-mean": _spread(lambda d: d.first + d.skewed, 0),
    "interaction": _spread(lambda d: 2.0 * d.first * d.sex + d.normal, 0, "equal"),
}


def _score(genes: pd.DataFrame, effects: str, rng: np.random.Generator) -> Floats:
    """Return a weighted sum of standardized genes: with normal or equal weights, or of five."""
    width = genes.shape[1]
    weights = np.ones(width) if effects == "equal" else rng.normal(size=width)
    if effects == "five":
        weights *= rng.permutation(width) < 5
    score = ((genes - genes.mean()) / genes.std()).to_numpy() @ weights
    return np.asarray(score / score.std())


def run(case: Case, rng: np.random.Generator) -> tuple[float, float, bool]:
    """Return the share of planted pathways in a set, that set's size, and if one is false."""
    X, sets = myoblasts("kegg")
    n = len(X)
    planted = rng.choice([name for name in sets if len(sets[name]) >= 60], 2, replace=False)
    scores = [_score(X[sets[name]], case.effects, rng) for name in planted]
    sex = rng.integers(2, size=n) * 1.0
    draw = Draw(*scores, sex, rng.normal(size=n), rng.exponential(size=n) - 1.0)
    data = pd.DataFrame({"y": case.response(draw), "sex": sex})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.DataWarning)
        options = {"groups": sets, "unpenalized": "sex", "tau": case.tau, "lam": 100.0}
        if case.is_weighted:  # sampling weights, which leave 60% of the effective rows
            options["weights"] = np.exp(0.7 * rng.normal(size=n))
        findings = case.fit("y ~ sex", data, X=X, **options).findings()
    true = set(planted[: case.true_count])
    leads = findings.found[case.question]
    if case.true_count or case.question == "effect":
        leads = [lead for lead in leads if lead != "sex"]
    reported = [set(findings.sets[lead]) for lead in leads]
    sizes = [len(members) for members in reported if members & true]
    share = np.mean([any(name in members for members in reported) for name in true] or np.nan)
    return share, np.mean(sizes or np.nan), len(sizes) < len(reported)


def main() -> None:
    parts, runs = arguments(__doc__, list(CASES))
    rows = []
    for name in parts:
        results = repeat(lambda rng, name=name: run(CASES[name], rng), runs or 100, stream=33)
        table = pd.DataFrame(results, columns=["found", "size", "false"])
        row = [100 * table["found"].mean(), table["size"].median(), 100 * table["false"].mean()]
        rows.append([name, *row])
        print(rows[-1], flush=True)
    print(tabulate(rows, ["", "In a set, %", "Median size", "A false set, %"], "github", ".0f"))


if __name__ == "__main__":
    main()
