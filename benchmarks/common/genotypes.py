"""Simulated PLINK files whose neighbouring variants are linked, and errors for their traits."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

import robustsparse as rs

ERRORS = {
    "Normal": lambda rng, n: rng.standard_normal(n),
    "Exponential": lambda rng, n: rng.exponential(size=n),
    "Log-normal": lambda rng, n: rng.lognormal(size=n),
    "t, 3 df": lambda rng, n: rng.standard_t(3, n),
}
COVARIATES = [f"c{k}" for k in range(12)]


def write_genotypes(stem: Path, n: int, p: int, least: float, missing: float = 0.0) -> None:
    """In each run of 20 variants, the carriers of an allele are a stretch of one ranking."""
    rng = np.random.default_rng(0)
    with open(f"{stem}.bed", "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for _ in range(p // 20):
            ranks, shifts = rng.random((2, n), np.float32), rng.random((20, 1, 1), np.float32)
            frequency = np.exp(rng.uniform(np.log(least), np.log(0.5), (20, 1, 1)))
            carries = (ranks >= 0.5 * shifts) & (ranks < np.float32(0.5 * shifts + frequency))
            codes = (carries[:, 0] | carries[:, 1]).view(np.uint8)
            codes = np.uint8(3) - codes - 2 * (carries[:, 0] & carries[:, 1]).view(np.uint8)
            codes.ravel()[rng.integers(codes.size, size=int(missing * codes.size))] = 1
            packed = codes.view("<u4")
            file.write((packed | packed >> 6 | packed >> 12 | packed >> 18).astype(np.uint8))
    each = -(-p // 22)
    lines = (f"{1 + j // each} rs{j} 0 {1 + 5000 * (j % each)} A G\n" for j in range(p))
    Path(f"{stem}.bim").write_text("".join(lines))
    Path(f"{stem}.fam").write_text("".join(f"p{k} p{k} 0 0 1 -9\n" for k in range(n)))


def people_of(G: rs.Genotypes, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(len(G), 12)).round(4), G.index, COVARIATES)
