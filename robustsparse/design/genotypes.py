"""Reading PLINK files."""

from __future__ import annotations

import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, optional
from ..memory import check_fits
from ..storage.bed import Bed


class Genotypes:
    """What `read_plink` returns; pass it as ``X=``.

    Attributes
    ----------
    shape : tuple
        The numbers of samples and of variants.
    index : Index
        The samples' IIDs, or (FID, IID) if an IID occurs more than once.
    columns : Index
        The variants' IDs.
    variants : DataFrame
        ``chromosome``, ``position``, the ``counted`` and ``other`` alleles, the counted one's
        ``frequency``, and the share of genotypes that are ``missing``.
    """

    def __init__(self, matrix: Bed, samples: pd.MultiIndex, variants: pd.DataFrame) -> None:
        self._matrix, self._samples, self.variants = matrix, samples, variants
        self.shape, self.columns = matrix.shape, variants.index
        people = samples.get_level_values("IID")
        self.index = people if people.is_unique else samples

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("Genotypes are on disk, so an array of them is always a copy.")
        n, p = self.shape
        check_fits(8.0 * n * p, f"{self!r} would become an array", "Pass them as X= instead.")
        return np.asarray(self._matrix.columns(np.arange(p)).T, dtype=dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<Genotypes: {self.shape[0]:,} samples, {self.shape[1]:,} variants>"


def _read_fields(path: str) -> pd.DataFrame:
    """Read a .bim or .fam file. Nothing in one is a comment, a quote or a missing value."""
    options = {"header": None, "dtype": str, "na_filter": False, "quoting": csv.QUOTE_NONE}
    fields = pd.read_csv(path, sep=r"\s+", encoding_errors="replace", **options)
    if fields.shape[1] != 6 or (fields[5] == "").any():
        raise ValueError(f"every line of {Path(path).name} must have 6 fields")
    return fields


def placed_names(variants: pd.DataFrame, alleles: Sequence[str]) -> list[str]:
    """Return the names that variants get if their IDs repeat."""
    fields = variants[["chromosome", "position", *alleles]].to_numpy()
    return [":".join(map(str, row)) for row in fields]


def read_plink(path: str | os.PathLike[str]) -> Genotypes:
    """Open a PLINK .bed file, beside its .bim and .fam, as a design that stays on disk.

    A genotype is the count of the first allele in the .bim file. A missing one becomes its
    variant's mean over all the samples in the file. Variants that share an ID are named
    ``chromosome:position:counted:other``. It needs the extra ``robustsparse[plink]``.

    A frame or Series that goes with the genotypes must name its people: by an index of (FID, IID)
    or of IID, or by columns of those names. It may hold any of them, in any order.

    Parameters
    ----------
    path : str or path
        The files' common name, with or without ".bed".
    """
    open_bed = optional("bed_reader", "plink").open_bed
    stem = str(Path(path).expanduser().resolve()).removesuffix(".bed")
    for suffix in (".bed", ".bim", ".fam"):
        if not Path(stem + suffix).is_file():
            raise DataError(f"There is no file {stem + suffix}.")
    try:
        bim, fam = _read_fields(stem + ".bim"), _read_fields(stem + ".fam")
        columns = {"chromosome": bim[0], "position": bim[3].astype(float).astype(np.int64)}
        variants = pd.DataFrame({**columns, "counted": bim[4], "other": bim[5]})
        # A reader that knows only the sizes is small enough to send to other processes.
        matrix = Bed(open_bed(Path(stem + ".bed"), len(fam), len(bim)))
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {stem}.bed with its .bim and .fam: {error}") from error
    names = bim[1].copy()
    shared = names.duplicated(keep=False)
    names[shared] = placed_names(variants[shared], ["counted", "other"])
    again = np.flatnonzero(names.duplicated())
    names.iloc[again] = [f"{names[k]}#{k + 1}" for k in again]
    variants = variants.assign(frequency=matrix.means / 2, missing=matrix.missing)
    samples = pd.MultiIndex.from_arrays([fam[0], fam[1]], names=["FID", "IID"])
    return Genotypes(matrix, samples, variants.set_axis(pd.Index(names, name="variant")))
