"""Responses with a known truth, for real covariates."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common.cohorts import Cohort
from benchmarks.common.designs import Floats

LAWS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "skewed": lambda rng, n: (rng.lognormal(0, 0.8, n) - np.exp(0.32)) / 1.3039,
    "heavy": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
}
# The errors' law, and how one term changes it. The last three concern only the coupled fit.
ERRORS = {
    "normal": ("normal", ""),
    "skewed": ("skewed", ""),
    "heavy-tailed": ("heavy", ""),
    "heteroscedastic": ("normal", "linear"),
    "skewed and heteroscedastic": ("skewed", "linear"),
    "faintly heteroscedastic": ("normal", "faint"),
    "exponential spread": ("normal", "exponential"),
    "changing skew": ("skewed", "skew"),
}
SHARED = 0.3  # of the variance, within a cluster


def noise(rng: np.random.Generator, law: str, clusters: Floats | None, n: int) -> Floats:
    if clusters is None:
        return LAWS[law](rng, n)
    owner = pd.factorize(clusters)[0]
    shared = LAWS[law](rng, owner.max() + 1)[owner]
    return np.sqrt(SHARED) * shared + np.sqrt(1 - SHARED) * LAWS[law](rng, n)


@cache
def location(law: str, clustered: bool, target: str | float) -> float:
    """Return where a fit's target lies in errors of unit scale."""
    n = 2_000_000
    errors = noise(np.random.default_rng(0), law, np.arange(n) if clustered else None, n)
    if target == "mean" or (law != "skewed" and target == 0.5):
        return 0.0
    return stats.expectile(errors, 0.85) if target == "expectile" else np.quantile(errors, target)


def plant(
    rng: np.random.Generator, data: Cohort, errors: str
) -> tuple[Floats, Floats, Floats, int]:
    """Return y, the slopes of its mean and of its spread, and the column that changes its errors.

    Three terms have effects of about 3.5 standard errors, or of 7 on their own among many columns.
    """
    (n, p), (law, change), X = data.X.shape, ERRORS[errors], data.X
    varies = [x for x in data.terms.values() if X[:, x.start].std() > 0]
    chosen = rng.choice(len(varies), 4, replace=len(varies) < 5)
    *active, special = (varies[k].start for k in chosen)
    beta, slope, size = np.zeros(p), np.zeros(p), X.std(axis=0)
    if p < 100:
        size = 2 * np.diag(np.linalg.pinv(np.cov(X.T))) ** -0.5
    size = size / (1.0 if data.clusters is None else 1.5)
    beta[active] = rng.choice([-7.0, 7.0], 3) / size[active] / np.sqrt(n)
    x, e, spread = X[:, special], noise(rng, law, data.clusters, n), np.ones(n)
    if change in ("linear", "faint"):
        fold = 3.0 if change == "linear" else min(6 * np.ptp(x) / size[special] / np.sqrt(n), 3.0)
        spread = 1 + fold * (x - x.min()) / np.ptp(x)
        slope[special] = fold / np.ptp(x) / np.sqrt(np.mean(spread**2))
    elif change == "exponential":
        spread = np.exp(np.log(5.0) * (x - x.min()) / np.ptp(x))
    elif change == "skew":
        e *= np.where(rng.random(n) < (x - x.min()) / np.ptp(x), -1, 1)
    return X @ beta + e * spread / np.sqrt(np.mean(spread**2)), beta, slope, special
