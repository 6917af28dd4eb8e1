"""`read_kinship`."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import DataError
from ...files.tables import text_of
from ...memory import check_fits
from .plink_text import FilePath, read_sample_list

# By the ending of a matrix's name, that of its list of people.
_IDS = {".rel": ".rel.id", ".rel.bin": ".rel.id", ".rel.gz": ".rel.id"}
_IDS |= {".grm.bin": ".grm.id", ".grm.gz": ".grm.id", ".grm": ".grm.id"}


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
    stems = [(name.removesuffix(x), x) for x in _IDS if name.endswith(x)]
    stems += [(stem, x) for stem in (name, *(x for x, _ in stems)) for x in _IDS]
    found = [(x, y) for x, y in stems if Path(x + y).is_file() and Path(x + _IDS[y]).is_file()]
    if not found:
        raise DataError(
            f"There is no kinship at {path}: it needs a .rel file beside its .rel.id, or a "
            ".grm.bin beside its .grm.id. Decompress a .zst file first."
        )
    stem, ending = found[0]
    people = pd.Index(read_sample_list(stem + _IDS[ending]))
    people = people.set_names(["FID", "IID"][-people.nlevels :])
    if people.get_level_values("IID").is_unique:
        people = people.get_level_values("IID")
    n = len(people)
    check_fits(32.0 * n * n, f"A kinship of {n:,} people is too large", "Keep fewer people.")
    values, matrix, lower = _entries(stem + ending, n), np.zeros((n, n)), np.tril_indices(n)
    if len(values) == n * n:
        matrix = values.reshape(n, n)
        if np.triu(matrix, 1).any():
            return pd.DataFrame(matrix, people, people)
    else:
        matrix[lower] = values
    return pd.DataFrame(matrix + np.tril(matrix, -1).T, people, people)


def _entries(path: str, n: int) -> np.ndarray:
    """Return those of the lower triangle, row by row, or of the square."""
    counts = n * (n + 1) // 2, n * n
    try:
        if path.endswith(".bin"):
            size = Path(path).stat().st_size
            kind = "<f8" if size in [8 * x for x in counts] and ".grm" not in path[-8:] else "<f4"
            values = np.fromfile(path, kind).astype(np.float64)
        else:
            values = np.array(text_of(path).split(), dtype=np.float64)
            if ".grm" in path[-7:] and len(values) == 4 * counts[0]:  # two places, a count, a value
                values = values[3::4]
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {error}") from error
    if len(values) not in counts:
        raise DataError(
            f"{path} holds {len(values):,} numbers, which is neither the triangle nor the square "
            f"of the {n:,} people in its list."
        )
    return values
