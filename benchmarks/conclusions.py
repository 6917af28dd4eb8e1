"""False findings, coverage and power on real covariates with a planted truth."""

from __future__ import annotations

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from cohorts import DEVELOPMENT, GENOTYPES, HELD_OUT, Cohort, cohort
from designs import Floats
from joblib import Parallel, delayed
from planted import ERRORS, location, plant
from scipy import stats
from tabulate import tabulate

import robustsparse as rs
from robustsparse.inference.multiplicity import adjust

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


def one(name: str, errors: str, seed: int, fits: list[str], plink: str | None) -> list[dict]:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([14, seed, sum(map(ord, name + errors))])
    data = cohort(name, rng, plink)
    y, beta, slope, special = plant(rng, data, errors)
    (law, change), rows, p = ERRORS[errors], [], len(beta)

    def terms(columns: Floats) -> set[str]:
        return {term for term, x in data.terms.items() if columns[x].any()}

    spreads = terms(np.arange(p) == special) if change not in ("", "skew") else set()
    for fit in fits:
        function, target = FITS[fit]
        true = beta + slope * location(law, data.clusters is not None, target)
        row = {"set": name, "errors": errors, "fit": fit, "refused": 0.0}
        res = function(X=data.given, y=y, cluster=data.clusters)
        try:
            found = res.findings()
            # sales calls a term of one column by that column's name.
            term_of = {res.params.index[1 + x.start]: term for term, x in data.terms.items()}
            found.sets = {k: [term_of.get(x, x) for x in v] for k, v in found.sets.items()}
            mean = found.found["mean" if fit == "cogper" else "effect"]
            row["false"] = judge(mean, found.sets, terms(true))[0]
            row["power"] = judge(mean, found.sets, terms(beta))[1]
            asked = (
                np.unique([*np.flatnonzero(beta), special, *rng.choice(p, 2)])
                if p >= 100
                else np.arange(p)
            )
            names = res.params.index[1 + asked]
            low, high = res.debias(list(names)).conf_int().loc[names].to_numpy().T
            covered = ((low <= true[asked]) & (true[asked] <= high))[np.isfinite(low)]
            row["cover"] = covered.mean() if len(covered) else np.nan
            if fit == "cogper":
                row["false spread"], row["spread power"] = judge(
                    found.found["spread"], found.sets, spreads
                )
                row["false skew"] = judge(
                    found.found["skew"],
                    found.sets,
                    terms((np.arange(p) == special) & (change == "skew")),
                )[0]
                if not spreads and change != "skew":
                    row["scale_test"] = float(res.scale_test(199).pvalue <= 0.05)
                if p < 100:
                    row["peer false spread"], row["peer spread power"] = judge(
                        peer(data, y, True), {}, spreads
                    )
        except rs.DataError:
            row["refused"] = 1.0
        if p < 100:
            row["peer false"], row["peer power"] = judge(peer(data, y, False), {}, terms(beta))
        rows.append(row)
    return rows


def cell(values: pd.Series) -> str:
    return f"{100 * values.mean():.1f} ({100 * values.sem():.1f})" if values.count() > 1 else ""


def worst(frame: pd.DataFrame, column: str, by: list[str], sign: int = 1) -> str:
    groups = frame.groupby(by)[column]
    means = groups.mean()[groups.count() > 1]
    return cell(groups.get_group((sign * means).idxmax())) if len(means) else ""


def gain(frame: pd.DataFrame, kind: str) -> str:
    """Our power less the peer's, in the cells where the peer's false findings stay below 7%."""
    valid = frame.groupby(["set", "errors"])[f"peer false{kind}"].transform("mean") <= 0.07
    ours = f"{kind} power".strip()
    return cell((frame[ours] - frame[f"peer {ours}"])[valid])


def report(frame: pd.DataFrame) -> None:
    def show(rows: list[list[str]], headers: list[str]) -> None:
        print("\n" + tabulate(rows, headers, "github", disable_numparse=True))

    common, cells = frame[frame["errors"].isin(list(ERRORS)[:5])], ["set", "errors"]
    headers = [
        "Any false",
        "Worst set",
        "Worst cell",
        "Coverage",
        "Worst set",
        "Worst cell",
        "Refused",
    ]
    rows = [
        [
            fit,
            cell(x["false"]),
            worst(x.assign(one=1), "false", ["set", "one"]),
            worst(x, "false", cells),
            cell(x["cover"]),
            worst(x.assign(one=1), "cover", ["set", "one"], -1),
            worst(x, "cover", cells, -1),
            cell(x["refused"]),
            gain(x, "") if FITS[fit][1] == "mean" or fit == "pcql" else "",
        ]
        for fit, x in common.groupby("fit", sort=False)
    ]
    show(rows, ["Fit", *headers, "Power less HC3's"])
    columns = ["false", "cover", "power", "peer false", "false spread", "peer false spread"]
    rows = [
        [name, *(cell(x[k]) if k in x else "" for k in columns)]
        for name, x in frame.groupby("set", sort=False)
    ]
    show(
        rows,
        [
            "Covariates",
            "Any false",
            "Coverage",
            "Power",
            "HC3: any false",
            "False spread",
            "Breusch-Pagan's",
        ],
    )
    if "false spread" in frame:
        rows = [
            [
                errors,
                cell(x["false spread"]),
                worst(x, "false spread", cells),
                cell(x["false skew"]),
                cell(x["scale_test"]),
                cell(x["spread power"]),
                gain(x, " spread"),
            ]
            for errors, x in frame[frame["fit"] == "cogper"].groupby("errors", sort=False)
        ]
        show(
            rows,
            [
                "Errors",
                "False spread",
                "Worst set",
                "False skew",
                "False scale_test()",
                "Power",
                "Less Breusch-Pagan's",
            ],
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="a cell; a fifth for the slow fits")
    parser.add_argument("--plink", help="the prefix of real genotypes")
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--fits", nargs="+", default=list(FITS), choices=FITS)
    parser.add_argument("--save", help="a CSV file for the single runs")
    given = parser.parse_args()
    names = given.sets or [*DEVELOPMENT, *HELD_OUT, *(GENOTYPES if given.plink else ())]
    jobs = [
        (
            name,
            errors,
            seed,
            [
                x
                for x in given.fits
                if (x == "cogper" or k < 5) and (x not in SLOW or seed % 5 == 0)
            ],
        )
        for name in names
        for k, errors in enumerate(ERRORS)
        for seed in range(given.runs)
    ]
    done = Parallel(n_jobs=-1)(delayed(one)(*job, given.plink) for job in jobs if job[3])
    results = pd.DataFrame([row for rows in done for row in rows])
    if given.save:
        results.to_csv(given.save, index=False)
    report(results)
