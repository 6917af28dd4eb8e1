"""Inputs that several test files share."""

import json
from pathlib import Path

import numpy as np

FORMULA = "bwt ~ bs(age,3) + bs(lwt,3) + C(race) + smoke + ht + ui"


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / name).read_text())


def linked(seed, n, p):
    """Return genotypes in which neighbouring variants are correlated, some of them fully."""
    rng = np.random.default_rng(seed)
    alleles = rng.random((p, 2 * n)) < 0.35
    for j in range(1, p):
        same = rng.random(2 * n) < rng.choice([0.0, 0.9, 0.97, 1.0], p=[0.1, 0.4, 0.4, 0.1])
        alleles[j, same] = alleles[j - 1, same]
    return alleles.reshape(p, n, 2).sum(axis=2).T.astype(np.int8)


def heteroscedastic(seed, n=200, p=30):
    """Return X and y: x1 and x2 move the mean, and x0 the spread."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X[:, 0] = rng.uniform(size=n)
    return X, 1 + X[:, 1] - X[:, 2] + (0.1 + X[:, 0]) * rng.normal(size=n)
