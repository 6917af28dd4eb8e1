"""1,000 overlapping sets over 20,000 genes on 500 samples, beside the same fit to copied columns.

Each fit runs in a process of its own. Its memory is the rise in that process's peak, from when
the genes and the sets are in memory. So it includes the making of any copies.
"""

from __future__ import annotations

import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from tabulate import tabulate

import robustsparse as rs

SAMPLES, GENES, SETS = 500, 20_000, 1_000


def study() -> tuple[pd.DataFrame, np.ndarray, dict[str, list[str]]]:
    """Return correlated genes, a response of which one set explains half, and sets of 15 to 500."""
    rng = np.random.default_rng(0)
    genes = rng.standard_normal((GENES, SAMPLES))
    factors = rng.normal(size=(20, SAMPLES))
    for block in np.split(genes, 40):
        block += 0.1 * rng.normal(size=(len(block), 20)) @ factors
    X = pd.DataFrame(genes.T, copy=False).rename(columns="g{}".format)
    sizes = rng.lognormal(4.2, 0.8, SETS).clip(15, 500).astype(int)
    sets = {
        f"s{k}": list(X.columns[rng.choice(GENES, size, False)]) for k, size in enumerate(sizes)
    }
    score = X[sets["s1"]].to_numpy() @ rng.normal(size=sizes[1])
    return X, score / score.std() + rng.normal(size=SAMPLES), sets


def measure(copies: bool) -> tuple[float, float, float]:
    """Return the seconds of the tuned fit and of its findings, and the memory in megabytes."""
    X, y, sets = study()
    rs.gper(X=X.iloc[:, :80], y=y, groups=np.arange(80) // 40).findings()  # loads the kernels
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.process_time()
    if copies:
        sets |= {gene: [gene] for gene in X.columns.difference(set().union(*sets.values()))}
        columns = X.columns.get_indexer([gene for genes in sets.values() for gene in genes])
        labels = [name for name, genes in sets.items() for _ in genes]
        res = rs.gper(X=X.to_numpy()[:, columns], y=y, groups=labels)
    else:
        res = rs.gper(X=X, y=y, groups=sets)
    fitted = time.process_time()
    assert "s1" in res.findings().sets
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    return fitted - start, time.process_time() - fitted, megabytes


def main() -> None:
    rows = []
    for name, copies in ("Overlapping sets", False), ("Copied columns", True):
        with ProcessPoolExecutor(1) as pool:
            rows.append([name, *pool.submit(measure, copies).result()])
    print(tabulate(rows, ["", "Fit, s", "findings(), s", "Memory, MB"], "github", ".1f"))


if __name__ == "__main__":
    main()
