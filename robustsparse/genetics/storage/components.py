"""Principal components of a matrix that is only read in passes."""

from __future__ import annotations

import numpy as np

from ...storage.matrix import Floats, Ints, Matrix, chunks

_SPARE = 10  # random vectors beyond those that are asked for
_MOST_PASSES = 40
_SETTLED = 1e-4  # of an eigenvalue


def principal_components(
    X: Matrix, columns: Ints, center: Floats, scale: Floats, count: int, seed: int
) -> tuple[Floats, bool]:
    """Return the leading eigenvectors of ZZ' as columns, and whether they have settled.

    Z is the standardized ``columns``. The method is randomized block Krylov iteration (Musco and
    Musco, 2015), which needs far fewer passes than the power method where eigenvalues are close.
    """
    n = len(X)
    block = np.random.default_rng(seed).standard_normal((min(count + _SPARE, n), n))
    basis, images = np.zeros((2, 0, n))
    for _ in range(_MOST_PASSES):
        for _ in range(2):
            block -= block @ basis.T @ basis
            block = np.linalg.qr(block.T)[0].T[: n - len(basis)]
        image = np.zeros(block.shape)
        for chunk in chunks(len(columns), n):
            Z = X.columns(columns[chunk])
            Z -= center[chunk, None]
            image += (block @ Z.T / scale[chunk] ** 2) @ Z
        basis, images = np.vstack([basis, block]), np.vstack([images, image])
        values, mix = np.linalg.eigh(basis @ images.T)
        values, mix = values[::-1][:count], mix[:, ::-1][:, :count]
        vectors = basis.T @ mix
        errors = np.linalg.norm(images.T @ mix - vectors * values, axis=0)
        settled = bool(np.all(errors <= _SETTLED * values + 1e-12 * values[0]))
        if settled or len(basis) == n:
            break
        block = image
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)]), settled
