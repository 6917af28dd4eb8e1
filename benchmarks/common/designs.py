"""The simulated designs of the papers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import gamma, ndtr

Floats = NDArray[np.float64]


def autoregressive(rng: np.random.Generator, n: int, p: int, rho: float = 0.5) -> Floats:
    """Return normal columns with correlation rho^|i-j|."""
    Z = rng.standard_normal((p, n))
    for j in range(1, p):
        Z[j] = rho * Z[j - 1] + np.sqrt(1 - rho**2) * Z[j]
    return Z.T


def gu_zou(
    rng: np.random.Generator, n: int, p: int, overlap: bool = False, rho: float = 0.5
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return X, y and the mean and scale coefficients of Example 1, or with overlap Example 3."""
    X = autoregressive(rng, n, p, rho)
    mean, scale = np.zeros(p), np.zeros(p)
    mean[[5, 11, 14, 19]] = 1.0
    scale[[0, 11] if overlap else [0]] = 0.7
    X[:, scale > 0] = ndtr(X[:, scale > 0])
    return X, X @ mean + (X @ scale) * rng.standard_normal(n), mean, scale


def cubic_groups(rng: np.random.Generator, n: int, groups: int) -> tuple[Floats, Floats]:
    """Return X and y of Ouhourane et al.'s section 4.2: x, x² and x³ of correlated normals."""
    Z = np.sqrt(0.5) * (rng.standard_normal((n, groups)) + rng.standard_normal((n, 1)))
    k = np.arange(1, groups + 1)
    signal = (2 / 3 * Z - Z**2 + Z**3 / 3) @ ((-1.0) ** k * np.exp(-(2 * k - 1) / 20))
    y = signal + np.sqrt(np.mean(signal**2)) / 3 * rng.standard_normal(n)
    return np.stack([Z, Z**2, Z**3], axis=2).reshape(n, -1), y


def orthonormalize(X: Floats, size: int) -> Floats:
    """Centre the columns and give each run of ``size`` of them an identity covariance."""
    blocks = (X - X.mean(axis=0)).T.reshape(-1, size, len(X)).transpose(0, 2, 1)
    basis = np.linalg.qr(blocks)[0] * np.sqrt(len(X))
    return np.asfortranarray(basis.transpose(1, 0, 2).reshape(X.shape))


def spline_scenario(
    rng: np.random.Generator,
    scenario: int,
    errors: Callable[[int], Floats] | None = None,
    strength: float = 1.0,
) -> tuple[Floats, Floats, set[int], set[int]]:
    """Return X, y and the true mean and scale groups of Ouhourane et al.'s Scenario 1 or 2.

    Each variable has three columns, its cubic B-splines without inner knots. ``errors`` replaces
    the normal errors, and ``strength`` below 1 blends the scale with its average.
    """
    n = 300
    count, mean, scale = [(50, [5, 11, 14, 19], [0]), (400, [1, 4, 9, 14], [0, 4])][scenario - 1]
    Z = autoregressive(rng, n, count)
    t = (Z - Z.min(axis=0)) / np.ptp(Z, axis=0)
    X = np.stack([3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3], axis=2).reshape(n, -1)
    X[:, :3] = ndtr(X[:, :3])
    spread = strength * ndtr(Z[:, scale]).sum(axis=1) + (1 - strength) * len(scale) / 2
    y = Z[:, mean].sum(axis=1) + spread * (errors or rng.standard_normal)(n)
    return X, y, set(mean), set(scale)


# Errors of mean 0 and variance 1.
UNIT_ERRORS: dict[str, Callable[[np.random.Generator, int], Floats]] = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "t4": lambda rng, n: rng.standard_t(4, n) / np.sqrt(2),
    "t5": lambda rng, n: rng.standard_t(5, n) / np.sqrt(5 / 3),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
}

# Fan, Li and Wang's errors, each with mean zero.
FAN_ERRORS: dict[str, Callable[[np.random.Generator, int], Floats]] = {
    "N(0,4)": lambda rng, n: 2 * rng.standard_normal(n),
    "2t3": lambda rng, n: 2 * rng.standard_t(3, n),
    "MixN": lambda rng, n: (
        np.where(rng.random(n) < 0.5, rng.normal(-1, 2, n), rng.normal(8, 1, n)) - 3.5
    ),
    "LogNormal": lambda rng, n: rng.lognormal(1, 1.2, n) - np.exp(1.72),
    "Weibull": lambda rng, n: 0.5 * (rng.weibull(0.3, n) - gamma(1 + 1 / 0.3)),
}


def fan_li_wang(
    rng: np.random.Generator, errors: str, heteroscedastic: bool
) -> tuple[Floats, Floats, Floats]:
    """Return X, y and the coefficients of their model (7.1) or (7.2)."""
    X, beta = rng.standard_normal((100, 400)), np.repeat([3.0, 0.0], [20, 380])
    spread = (X @ beta) ** 2 / (np.sqrt(3) * beta @ beta) if heteroscedastic else 1.0
    return X, X @ beta + spread * FAN_ERRORS[errors](rng, 100), beta


def katayama_fujisawa(
    rng: np.random.Generator, n: int, p: int, terms: int, share: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return X, y, the coefficients, and the shifts of 8 that a share of the rows have."""
    X, beta, shifts = autoregressive(rng, n, p, 0.3), np.zeros(p), np.zeros(n)
    beta[rng.choice(p, terms, replace=False)] = rng.choice([-1.0, 1.0], terms)
    shifts[rng.choice(n, round(share * n), replace=False)] = 8.0
    return X, X @ beta + shifts + rng.standard_normal(n), beta, shifts


def _mixture(
    rng: np.random.Generator,
    n: int,
    share: float,
    first: tuple[float, float],
    second: tuple[float, float],
) -> Floats:
    return np.where(rng.random(n) < share, rng.normal(*first, n), rng.normal(*second, n))


# Bradic, Fan and Wang's errors, each with mean zero, and Cauchy's.
BRADIC_ERRORS: dict[str, Callable[[np.random.Generator, int], Floats]] = {
    "DE": lambda rng, n: rng.laplace(size=n),
    "t4": lambda rng, n: rng.standard_t(4, n),
    "N(0,3)": lambda rng, n: np.sqrt(3) * rng.standard_normal(n),
    "Gamma(3)": lambda rng, n: rng.gamma(3, size=n) - 3,
    "Beta(3,5)": lambda rng, n: rng.beta(3, 5, n) - 3 / 8,
    "MNs": lambda rng, n: _mixture(rng, n, 0.1, (0, 5), (0, 1)),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
}


def bradic(rng: np.random.Generator, n: int, p: int, errors: str) -> tuple[Floats, Floats, Floats]:
    """Return X, y and the coefficients of their section 5.1."""
    X, beta = autoregressive(rng, n, p), np.zeros(p)
    beta[[0, 1, 4]] = 3.0, 1.5, 2.0
    return X, X @ beta + BRADIC_ERRORS[errors](rng, n), beta


def linked(rng: np.random.Generator, n: int, p: int, founders: int = 8) -> NDArray[np.int8]:
    """Return genotypes whose chromosomes are mosaics of a few founders', as in a stock of mice."""
    alleles = rng.random((p, founders)) < rng.uniform(0.15, 0.5, (p, 1))
    source, G = rng.integers(founders, size=2 * n), np.empty((p, n), np.int8)
    for j in range(p):
        crossed = rng.random(2 * n) < (0.015 if j % 500 else 1.0)
        source[crossed] = rng.integers(founders, size=crossed.sum())
        G[j] = alleles[j, source].reshape(2, n).sum(axis=0)
    return G.T
