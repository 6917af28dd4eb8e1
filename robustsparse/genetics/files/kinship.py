"""Reading a genetic relationship matrix (GRM) from the files of PLINK or GCTA."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ...files.tables import read_file_text
from ...memory import check_fits_in_memory
from .plink_text import FilePath, read_sample_list

# Maps the suffix of a matrix file to the suffix of the file that lists its people.
_ID_SUFFIX = {".rel": ".rel.id", ".rel.bin": ".rel.id", ".rel.gz": ".rel.id"}
_ID_SUFFIX |= {".grm.bin": ".grm.id", ".grm.gz": ".grm.id", ".grm": ".grm.id"}


def read_kinship(path: FilePath) -> pd.DataFrame:
    """Read the files of ``plink2 --make-rel`` or of GCTA's ``--make-grm``, for ``kinship=``.

    The matrix may be a triangle or a square, as text or in binary. Its rows and columns are
    labelled by IID, or by (FID, IID) if an IID occurs more than once.

    Parameters
    ----------
    path : str or path
        The matrix, such as ``"study.rel"`` or ``"study.grm.bin"``, or the files' common name. The
        list of people, ``.rel.id`` or ``.grm.id``, must stand beside it.
    """
    name = str(Path(path).expanduser()).removesuffix(".id")
    candidates = [(name.removesuffix(end), end) for end in _ID_SUFFIX if name.endswith(end)]
    stems = [name, *(stem for stem, _ in candidates)]
    candidates += [(stem, ending) for stem in stems for ending in _ID_SUFFIX]
    existing = [
        (stem, ending)
        for stem, ending in candidates
        if Path(stem + ending).is_file() and Path(stem + _ID_SUFFIX[ending]).is_file()
    ]
    if not existing:
        raise DataError(
            f"There is no kinship at {path}: it needs a .rel file beside its .rel.id, or a "
            ".grm.bin beside its .grm.id. Decompress a .zst file first."
        )
    stem, ending = existing[0]
    people = pd.Index(read_sample_list(stem + _ID_SUFFIX[ending]))
    people = people.set_names(["FID", "IID"][-people.nlevels :])
    if people.get_level_values("IID").is_unique:
        people = people.get_level_values("IID")
    n = len(people)
    check_fits_in_memory(
        16.0 * n * n, f"A kinship of {n:,} people is too large", "Keep fewer people."
    )
    values = _read_entries(stem + ending, n)
    if len(values) == n * n:
        matrix = values.reshape(n, n)
        if not any(row[i + 1 :].any() for i, row in enumerate(matrix)):  # zeros stand above
            for i in range(n):
                matrix[:i, i] = matrix[i, :i]
    else:
        matrix = np.empty((n, n))
        for i, row in enumerate(np.split(values, np.cumsum(np.arange(1, n)))):
            matrix[i, : i + 1] = matrix[: i + 1, i] = row
    return pd.DataFrame(matrix, people, people, copy=False)


def read_if_path(kinship: Any) -> Any:
    """Return the value of ``kinship=``, with a path replaced by the matrix in its files."""
    return read_kinship(os.fspath(kinship)) if isinstance(kinship, str | os.PathLike) else kinship


def _read_entries(path: str, n: int) -> np.ndarray:
    """Return the entries of an n × n matrix file, row by row: its lower triangle, or all."""
    triangle = n * (n + 1) // 2
    square = n * n
    try:
        if path.endswith(".bin"):
            size = Path(path).stat().st_size
            # PLINK writes single or double precision, and GCTA only single.
            is_double = size in (8 * triangle, 8 * square) and ".grm" not in path[-8:]
            values = np.fromfile(path, "<f8" if is_double else "<f4").astype(np.float64)
        else:
            values = np.array(read_file_text(path).split(), dtype=np.float64)
            # Each of GCTA's lines holds a row, a column, a number of variants and the entry.
            if ".grm" in path[-7:] and len(values) == 4 * triangle:
                values = values[3::4]
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {error}") from error
    if len(values) not in (triangle, square):
        raise DataError(
            f"{path} holds {len(values):,} numbers, which is neither the triangle nor the square "
            f"of the {n:,} people in its list."
        )
    return values
