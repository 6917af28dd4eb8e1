"""False findings, coverage and power on real covariates with a planted truth.

The worst of many cells is partly bad luck. So the worst few are run again on new seeds, and those
runs alone are reported for them. --correlated runs the designs of correlated.py instead.
"""

from __future__ import annotations

import argparse
import json
import warnings
from collections.abc import Iterable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from tabulate import tabulate

import robustsparse as rs
from benchmarks.common.cohorts import DEVELOPMENT, GENOTYPES, HELD_OUT, Cohort, cohort
from benchmarks.common.designs import Floats
from benchmarks.common.planted import ERRORS, location, plant
from benchmarks.common.tables import cell
from benchmarks.simulations import correlated
from robustsparse.inference.findings.multiplicity import adjust

# Findings do not depend on lambda, so it is tuned only where the loss is tuned with it.
FITS = {
    "sales": (partial(rs.sales, lam=1e3, n_lambdas=1), "mean"),
    "gper, 0.85": (partial(rs.gper, tau=0.85, lam=1e3, n_lambdas=1), "expectile"),
    "cogper": (partial(rs.cogper, lam=1e3, n_lambdas=1, scale_ratio=1), "mean"),
    "quantile, 0.5": (partial(rs.quantile, lam=1e3, n_lambdas=1), 0.5),
    "quantile, 0.85": (partial(rs.quantile, tau=0.85, lam=1e3, n_lambdas=1), 0.85),
    "ra_lasso": (partial(rs.ra_lasso, n_lambdas=15), "mean"),
    "outlier_lasso": (partial(rs.outlier_lasso, n_lambdas=15), "mean"),
    "pcql": (partial(rs.pcql, lam=1e3, n_lambdas=1), 0.5),
}
SLOW = ("ra_lasso", "outlier_lasso", "pcql")
PEER = "least squares"
COMMON = list(ERRORS)[:5]
CELL = ["set", "errors"]
AGAIN = 1_000_000  # the first seed of a second look
WORST = {"false": 1, "cover": -1, "false spread": 1, "scale_test": 1}  # the direction of worse

Job = tuple[str, str, int, str]  # the set, the errors, the seed and the fit


def peer(data: Cohort, y: Floats, squares: bool) -> list[str]:
    """Return Holm's findings by least squares, or by Koenker's Breusch-Pagan test."""
    import statsmodels.api as sm

    design = sm.add_constant(data.X)
    model = sm.OLS(sm.OLS(y, design).fit().resid ** 2 if squares else y, design)
    if data.clusters is None:
        fit = model.fit(cov_type="nonrobust" if squares else "HC3")
    else:
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(data.clusters)[0]})
    b, V = fit.params[1:], fit.cov_params()[1:, 1:]
    tests = [
        stats.chi2.sf(
            b[x] @ np.linalg.pinv(np.nan_to_num(V[x, x], posinf=0, neginf=0)) @ b[x], len(b[x])
        )
        for x in data.terms.values()
    ]
    return [
        x for x, p in zip(data.terms, adjust(np.array(tests), "holm"), strict=True) if p <= 0.05
    ]


def judge(found: list[str], sets: dict[str, list[str]], true: set[str]) -> tuple[float, float]:
    """Return whether some set holds no true term, and the share of those that some set holds."""
    sets = [set(sets.get(term, [term])) for term in found]
    power = np.mean([any(x in members for members in sets) for x in true]) if true else np.nan
    return float(any(not members & true for members in sets)), power


def one(name: str, errors: str, seed: int, fit: str, plink: str | None) -> dict:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([14, seed, sum(map(ord, name + errors))])
    data = cohort(name, rng, plink)
    y, beta, slope, special = plant(rng, data, errors)
    (law, change), p = ERRORS[errors], len(beta)
    row = {"set": name, "errors": errors, "seed": seed, "fit": fit}

    def terms(columns: Floats) -> set[str]:
        return {term for term, x in data.terms.items() if columns[x].any()}

    changed = terms(np.arange(p) == special)
    spreads = changed if change not in ("", "skew") else set()
    if fit == PEER:
        if p < 100:
            row["false"], row["power"] = judge(peer(data, y, False), {}, terms(beta))
            row["false spread"], row["spread power"] = judge(peer(data, y, True), {}, spreads)
        return row
    function, target = FITS[fit]
    true = beta + slope * location(law, data.clusters is not None, target)
    res = function(X=data.given, y=y, cluster=data.clusters)
    try:
        found = res.findings()
        # sales calls a term of one column by that column's name.
        term_of = {res.params.index[1 + x.start]: term for term, x in data.terms.items()}
        sets = {k: [term_of.get(x, x) for x in v] for k, v in found.sets.items()}
        mean = found.found["mean" if fit == "cogper" else "effect"]
        row["false"] = judge(mean, sets, terms(true))[0]
        row["power"] = judge(mean, sets, terms(beta))[1]
        some = np.unique([*np.flatnonzero(beta), special, *rng.choice(p, 2)])
        asked = some if p >= 100 else np.arange(p)
        names = res.params.index[1 + asked]
        low, high = res.debias(list(names)).conf_int().loc[names].to_numpy().T
        covered = ((low <= true[asked]) & (true[asked] <= high))[np.isfinite(low)]
        row["cover"] = covered.mean() if len(covered) else np.nan
        if fit == "cogper":
            row["false spread"], row["spread power"] = judge(found.found["spread"], sets, spreads)
            skews = changed if change == "skew" else set()
            row["false skew"] = judge(found.found["skew"], sets, skews)[0]
            if not change:
                row["scale_test"] = float(res.scale_test().pvalue <= 0.05)
    except rs.DataError:
        return row | {"refused": 1.0}
    return row | {"refused": 0.0}


def run(jobs: Iterable[Job], plink: str | None, saved: str | None) -> pd.DataFrame:
    """Return a row for each job. Those in the file ``saved`` are not run again."""
    jobs, rows = list(dict.fromkeys(jobs)), {}
    if saved and Path(saved).exists():
        known = map(json.loads, Path(saved).read_text().splitlines())
        rows = {tuple(row.values())[:4]: row for row in known}
    work = (delayed(one)(*job, plink) for job in jobs if job not in rows)
    for row in Parallel(n_jobs=-1, return_as="generator")(work):
        rows[tuple(row.values())[:4]] = row
        if saved:
            with Path(saved).open("a") as file:
                print(json.dumps(row), file=file)
    columns = [*CELL, "seed", "fit", *WORST, "power", "spread power", "false skew", "refused"]
    return pd.DataFrame([rows[job] for job in jobs], columns=columns)


def first_look(names: list[str], fits: list[str], runs: int) -> Iterable[Job]:
    for fit, name, errors in product([*fits, PEER], names, ERRORS):
        count = runs // 5 if fit in SLOW else 4 * runs if fit == PEER else runs
        if errors in COMMON or fit in ("cogper", PEER):
            yield from ((name, errors, seed, fit) for seed in range(count))


def second_look(frame: pd.DataFrame, runs: int) -> Iterable[Job]:
    """Yield new runs of each fit's worst cell by each measure, counting its set's average too."""
    for (fit, x), (measure, sign) in product(frame.groupby("fit"), WORST.items()):
        x = x if measure == "false spread" else x[x["errors"].isin(COMMON)]
        x = x.assign(worse=sign * x[measure]).dropna(subset="worse")
        if fit != PEER and len(x):
            x["worse"] += x.groupby("set")["worse"].transform("mean")
            name, errors = x.groupby(CELL)["worse"].mean().idxmax()
            yield from ((name, errors, AGAIN + seed, fit) for seed in range(runs))


def worst(frame: pd.DataFrame, measure: str, by: list[str]) -> str:
    groups = frame.groupby(by)[measure]
    means = groups.mean()[groups.count() > 1]
    if not len(means):
        return ""
    key = (WORST[measure] * means).idxmax()
    key = key if isinstance(key, tuple) else (key,)
    return f"{cell(groups.get_group(key))}, {', '.join(key)}"


def gain(ours: pd.DataFrame, theirs: pd.DataFrame, false: str, power: str) -> str:
    """Our power less the peer's, in the cells where the peer's false findings stay below 7%."""
    valid = theirs[theirs.groupby(CELL)[false].transform("mean") <= 0.07]
    both = ours.merge(valid, on=[*CELL, "seed"], suffixes=("", " of peer"))
    return cell(both[power] - both[f"{power} of peer"])


def show(rows: list[list[str]], headers: str) -> None:
    print("\n" + tabulate(rows, headers.split("|"), "github", disable_numparse=True))


def report(frame: pd.DataFrame, again: pd.DataFrame) -> None:
    theirs, ours = frame[frame["fit"] == PEER], frame[frame["fit"] != PEER]
    rows = []
    for fit, x in ours[ours["errors"].isin(COMMON)].groupby("fit", sort=False):
        rows.append([fit])
        for measure in ("false", "cover"):
            rows[-1] += [cell(x[measure]), worst(x, measure, ["set"])]
            rows[-1].append(worst(again[again["fit"] == fit], measure, CELL))
        is_mean = FITS[fit][1] == "mean" or fit == "pcql"
        rows[-1] += [cell(x["refused"]), gain(x, theirs, "false", "power") * is_mean]
    worse = "Worst set|Worst cell"
    show(rows, f"Fit|Any false|{worse}|Coverage|{worse}|Refused|Power less HC3's")
    rows = []
    for name, x in ours.groupby("set", sort=False):
        other = theirs[theirs["set"] == name]
        rows.append([name, *(cell(x[k]) for k in ("false", "cover", "power"))])
        rows[-1] += [cell(other["false"]), cell(x["false spread"]), cell(other["false spread"])]
    show(rows, "Covariates|Any false|Coverage|Power|HC3: any false|False spread|Breusch-Pagan's")
    coupled, rows = ours[ours["fit"] == "cogper"], []
    for errors, x in [*coupled.groupby("errors", sort=False), ("all", coupled)]:
        measures = "false spread", "false skew", "scale_test", "spread power"
        rows.append([errors, *(cell(x[k]) for k in measures)])
        rows[-1].append(gain(x, theirs, "false spread", "spread power"))
    show(rows, "Errors|False spread|False skew|False scale_test()|Power|Less Breusch-Pagan's")
    for measure in ("false spread", "scale_test"):
        print(f"\nWorst set for {measure}: {worst(coupled, measure, ['set'])}")
        print(f"Worst cell: {worst(again, measure, CELL)}")


def on_correlated(names: list[str], fit: str, runs: int, again: int, plink: str | None) -> None:
    def of(cells: list[tuple[str, float, str]], seeds: range) -> pd.DataFrame:
        jobs = [(*cell, seed) for cell in cells for seed in seeds]
        work = (delayed(correlated.one)(FITS[fit][0], *job, plink) for job in jobs)
        keys = pd.DataFrame(jobs, columns=["design", "ratio", "truth", "seed"])
        return keys.join(pd.DataFrame(Parallel(n_jobs=-1)(work)))

    first = of(list(product(names, correlated.RATIOS, correlated.TRUTHS)), range(runs))
    for table in correlated.tables(first):
        print(f"\n{fit}\n\n{tabulate(table, 'keys', 'github', floatfmt='.1f')}")
    cells = first[first["ratio"] >= 1.5].groupby(["design", "ratio", "truth"])
    print(f"\nFrom 1.5 rows a column, any false: {cell(cells.obj['false'])}")
    lone = cells["found"].mean().xs("lone", level="truth", drop_level=False)
    changes = first.groupby(["design", "ratio", "truth"])[["row", "column"]].mean().abs()
    worst = {"false": cells["false"].mean().nlargest(3), "found": lone.nsmallest(3)}
    for measure, values in (worst | {x: changes[x].nlargest(2) for x in changes}).items():
        for key in values.index if again else ():
            fresh = of([key], range(AGAIN, AGAIN + again))
            print(f"Again, {measure} in {key}: {cell(fresh[measure])}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=25, help="a cell; a fifth for the slow fits")
    parser.add_argument("--again", type=int, default=200, help="runs of each worst cell")
    parser.add_argument("--plink", help="the prefix of real genotypes")
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--fits", nargs="+", default=list(FITS), choices=FITS)
    parser.add_argument(
        "--save", help="a file for the single runs, from which a later call goes on"
    )
    parser.add_argument("--correlated", action="store_true")
    given = parser.parse_args()
    if given.correlated:
        names = [*correlated.SIMULATED, *correlated.REAL, *["100 variants"] * bool(given.plink)]
        for fit in given.fits:
            on_correlated(given.sets or names, fit, given.runs, given.again, given.plink)
        parser.exit()
    names = given.sets or [*DEVELOPMENT, *HELD_OUT, *(GENOTYPES if given.plink else ())]
    first = run(first_look(names, given.fits, given.runs), given.plink, given.save)
    report(first, run(second_look(first, given.again), given.plink, given.save))
