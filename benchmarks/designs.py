"""The simulated designs of the papers."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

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
