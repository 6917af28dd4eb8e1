"""Small PLINK filesets for the tests."""

import numpy as np
from bed_reader import to_bed

import robustsparse as rs


def fileset(stem, counts, **properties):
    """Write counts by person and variant, and open them. ``properties`` are bed-reader's."""
    n, p = counts.shape
    defaults = {
        "iid": [f"p{k}" for k in range(n)],
        "sid": [f"rs{k}" for k in range(p)],
        "chromosome": [str(1 + 2 * k // p) for k in range(p)],
        "bp_position": 1 + 10_000 * np.arange(p),
        "allele_1": ["A"] * p,
        "allele_2": ["G"] * p,
    }
    to_bed(f"{stem}.bed", np.ascontiguousarray(counts, float), defaults | properties)
    return rs.read_plink(stem)


def random_counts(n, p, seed=0):
    return np.random.default_rng(seed).binomial(2, 0.35, (n, p)).astype(float)
