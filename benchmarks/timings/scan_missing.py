"""The time of scan() with missing values and with a sparse matrix, over its time without."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from scipy import sparse

import robustsparse as rs
from benchmarks.common.tables import show


def seconds(responses: Any) -> float:
    """Return the processor time of a scan that compares two groups."""
    groups = {"case": np.arange(responses.shape[0]) % 2}
    start = time.process_time()
    rs.scan(responses, "case", groups, rs.cogper, penalty="none")
    return time.process_time() - start


def main() -> None:
    rng = np.random.default_rng(0)
    seconds(rng.normal(size=(20, 100)))  # loads the compiled kernels
    pairs = {}
    for samples in 20, 128:
        Y = rng.normal(size=(samples, 12_625))
        with_gaps = np.where(rng.random(Y.shape) < 0.02, np.nan, Y)
        pairs[f"12,625 probes in {samples} samples, 2% missing"] = with_gaps, Y
    counts = rng.poisson(rng.lognormal(-1.0, 1.0, 2000), (500, 2000))
    pairs["2,000 counts in 500 cells, sparse"] = sparse.csr_array(counts), counts
    rows = []
    for name, (given, plain) in pairs.items():
        ours, baseline = seconds(given), seconds(plain)
        rows.append([name, f"{ours:.1f}", f"{baseline:.1f}", f"{ours / baseline:.2f}"])
    show("Scans", ["Responses", "Seconds", "Complete and dense", "Ratio"], rows)


if __name__ == "__main__":
    main()
