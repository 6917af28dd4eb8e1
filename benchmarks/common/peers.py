"""Running other packages, and judging any solver's path by the same certificate."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common.designs import Floats

_NOT_INSTALLED = 3
ONE_THREAD = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def run_peer(
    name: str, X: Floats, y: Floats, lambdas: Floats, size: int, tau: float, kind: str
) -> tuple[float, Floats] | None:
    """Return a peer's best time and its coefficients by lambda, or None if it is not installed.

    ``kind`` is "single", "coupled" or "huber", for which ``tau`` is delta.
    adelie needs NumPy 1; ADELIE_PYTHON names the interpreter of an environment that has it.
    """
    here = Path(__file__).parent
    command = ["Rscript", str(here / "peers.R")]
    if name == "adelie":
        command = [os.environ.get("ADELIE_PYTHON", sys.executable), str(here / "peer_adelie.py")]
    result = _run(command, [name, kind, *X.shape, size, tau], X=X.T, y=y, lambdas=lambdas)
    if result is None:
        return None
    return result[0], result[1:].reshape(-1, (X.shape[1] + 1) * (1 + (kind == "coupled")))


def run(words: list[str], folder: Path) -> tuple[float, str]:
    start = time.perf_counter()
    ended = subprocess.run(words, cwd=folder, env=ONE_THREAD, capture_output=True, text=True)
    return time.perf_counter() - start if not ended.returncode else np.nan, ended.stdout


def run_on_real(package: str, job: str, X: Floats, y: Floats, extra: Floats = ()) -> Floats:
    """Return the seconds of a job in real.R, and what it found; NaN if it is not installed."""
    command = ["Rscript", str(Path(__file__).parent / "real.R")]
    result = _run(command, [package, job, *X.shape], X=X.T, y=y, extra=extra)
    return np.full(2, np.nan) if result is None else result


def _run(command: list[str], arguments: list[object], **arrays: Floats) -> Floats | None:
    if shutil.which(command[0]) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for file, values in arrays.items():
            np.asarray(values, dtype=float).tofile(Path(folder, file))
        line = [*command, folder, *map(str, arguments)]
        done = subprocess.run(line, env=ONE_THREAD, capture_output=True)
        if done.returncode == _NOT_INSTALLED:
            return None
        if done.returncode:
            raise RuntimeError(f"{arguments[0]} failed:\n{done.stderr.decode()}")
        return np.fromfile(Path(folder, "result"))


def violations(
    X: Floats,
    y: Floats,
    lambdas: Floats,
    path: Floats,
    size: int,
    tau: float,
    penalty: str = "lasso",
    concavity: float = 0.0,
) -> Floats:
    """Return each group's violation of stationarity over its level, by lambda, block and group.

    This is for ``standardize=False`` and ``scale_ratio=1``, and shares no code with the package.
    """
    blocks = path.reshape(len(path), -1, X.shape[1] + 1)
    fits = blocks[:, :, :1] + (blocks[:, :, 1:].reshape(-1, X.shape[1]) @ X.T).reshape(
        len(path), -1, len(y)
    )
    r = y - fits.sum(axis=1)
    psi = np.repeat((2 * np.abs(tau - (r < 0)) * r)[:, None], blocks.shape[1], axis=1)
    if blocks.shape[1] == 2:
        psi[:, 0] += y - fits[:, 0]
    shape = (*blocks.shape[:2], -1, size)
    pull = (psi.reshape(-1, len(y)) @ X / len(y)).reshape(shape)
    theta = blocks[:, :, 1:].reshape(shape)
    norm = np.linalg.norm(theta, axis=3)
    slope = level = np.sqrt(size) * lambdas[: len(path), None, None]
    if penalty == "scad":
        slope = np.clip((concavity * level - norm) / (concavity - 1), 0, level)
    if penalty == "mcp":
        slope = np.maximum(level - norm / concavity, 0)
    shrink = np.divide(slope, norm, out=np.zeros_like(norm), where=norm > 0)
    gap = np.linalg.norm(pull - shrink[..., None] * theta, axis=3) - level * (norm == 0)
    return np.maximum(gap, 0) / level
