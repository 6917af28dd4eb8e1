"""Inputs that several test files share."""

import json
from pathlib import Path

import numpy as np

FORMULA = "bwt ~ bs(age,3) + bs(lwt,3) + C(race) + smoke + ht + ui"


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / name).read_text())


def heteroscedastic(seed, n=200, p=30):
    """Return X and y: x1 and x2 move the mean, and x0 the spread."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X[:, 0] = rng.uniform(size=n)
    return X, 1 + X[:, 1] - X[:, 2] + (0.1 + X[:, 0]) * rng.normal(size=n)
