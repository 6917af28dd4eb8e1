"""False findings in related samples, on a chromosome that has no effect on a polygenic trait.

PREFIX.pheno must hold the column that --cluster names.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
from conclusions import cell
from joblib import Parallel, delayed
from speed import show

import robustsparse as rs


def one(G: rs.Genotypes, people: pd.DataFrame, cluster: str, seed: int) -> dict[str, float]:
    """Half of the chromosomes explain half of the variance; one of the rest is searched."""
    warnings.simplefilter("ignore")
    rng, on = np.random.default_rng([18, seed]), G.variants["chromosome"]
    names = rng.permutation(on.unique())
    causal = rng.choice(np.flatnonzero(on.isin(names[1::2])), 500, replace=False)
    signal = np.asarray(G[:, causal]) @ rng.standard_normal(500)
    people = people.assign(y=signal / signal.std() + rng.standard_normal(len(G)))
    pcs, found = list(people.filter(like="PC")), {}
    for name, terms, clusters in (
        ("Nothing", [], None),
        ("Ten components", pcs, None),
        (f"Those, and cluster={cluster!r}", pcs, cluster),
    ):
        formula = "y ~ " + " + ".join(terms or "1")
        res = rs.sales(
            formula,
            people,
            X=G[:, on == names[0]],
            unpenalized=terms,
            cluster=clusters,
            lam=1e3,
            n_lambdas=1,
        )
        found[name] = float(any(x not in pcs for x in res.findings().found["effect"]))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plink")
    parser.add_argument("--cluster", required=True)
    parser.add_argument("--runs", type=int, default=100)
    given = parser.parse_args()
    G = rs.read_plink(given.plink)
    people = rs.read_pheno(given.plink + ".pheno")[[given.cluster]].join(G.pcs(10))
    runs = pd.DataFrame(
        Parallel(n_jobs=-1)(delayed(one)(G, people, given.cluster, k) for k in range(given.runs))
    )
    rows = [[name, cell(values)] for name, values in runs.items()]
    show("A chromosome without any effect", ["Adjusted for", "Runs with a finding, %"], rows)
