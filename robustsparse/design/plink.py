"""Reading PLINK files."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import DataError, optional
from ..storage.bed import Bed


class Genotypes:
    """What `read_plink` returns; pass it as ``X=``.

    Attributes
    ----------
    shape : tuple
        The numbers of samples and of variants.
    index, columns : Index
        The samples' IDs, and the variants'.
    variants : DataFrame
        ``chromosome``, ``position``, the ``counted`` and ``other`` alleles, the counted one's
        ``frequency``, and the share of genotypes that are ``missing``.
    """

    def __init__(self, matrix: Bed, index: pd.Index, variants: pd.DataFrame) -> None:
        self._matrix, self.index, self.variants = matrix, index, variants
        self.shape, self.columns = matrix.shape, variants.index

    def __repr__(self) -> str:
        return f"<Genotypes: {self.shape[0]:,} samples, {self.shape[1]:,} variants>"


def read_plink(path: str | os.PathLike[str]) -> Genotypes:
    """Open a PLINK .bed file, beside its .bim and .fam, as a design that stays on disk.

    A genotype is the count of the first allele in the .bim file. A missing one becomes its
    variant's mean over all the samples in the file. Variants that share an ID are named
    ``chromosome:position:counted:other``. It needs the extra ``robustsparse[plink]``.

    A frame or Series that goes with the genotypes must be indexed by sample ID. It may hold
    any of the samples, in any order.
    """
    open_bed = optional("bed_reader", "plink").open_bed
    stem = str(Path(path).expanduser().resolve()).removesuffix(".bed")
    for suffix in (".bed", ".bim", ".fam"):
        if not Path(stem + suffix).is_file():
            raise DataError(f"There is no file {stem + suffix}.")
    try:
        bed = open_bed(Path(stem + ".bed"))
        columns = {"chromosome": bed.chromosome, "position": bed.bp_position}
        variants = pd.DataFrame({**columns, "counted": bed.allele_1, "other": bed.allele_2})
        names, samples = pd.Series(bed.sid), pd.Index(bed.iid, name="IID")
        # A reader that knows only the sizes is small enough to send to other processes.
        matrix = Bed(open_bed(Path(stem + ".bed"), len(samples), len(names)))
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {stem}.bed with its .bim and .fam: {error}") from error
    shared = names.duplicated(keep=False)
    names[shared] = [":".join(map(str, row)) for row in variants[shared].to_numpy()]
    again = np.flatnonzero(names.duplicated())
    names.iloc[again] = [f"{names[k]}#{k + 1}" for k in again]
    variants = variants.assign(frequency=matrix.means / 2, missing=matrix.missing)
    return Genotypes(matrix, samples, variants.set_axis(pd.Index(names, name="variant")))
