"""Opening a PLINK fileset, with PLINK's filters."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..checks import number, whole
from ..errors import DataError, DataWarning, listing, warn
from ..files import plink_codes as codes
from ..files.plink_text import (
    FilePath,
    read_sample_list,
    read_samples,
    read_variant_list,
    read_variants,
)
from ..storage.bed import Bed
from .genotypes import Genotypes
from .groups import as_names
from .values import Bools, Floats


def _wanted(values: pd.Series, named: list[str], option: str, also: Sequence[str] = ()) -> Bools:
    """Mark the values that are ``named``, and those that may ``also`` be there."""
    chosen = np.asarray(values.isin([*named, *also]))
    if not chosen.any():
        raise DataError(
            f"{option} names nothing that is in the file, which has {listing(values.unique())}."
        )
    if len(absent := pd.Index(named).difference(values.unique())):
        warn(
            f"{len(absent):,} names in {option} are not in the file: {listing(absent)}.",
            DataWarning,
        )
    return chosen


def _people(keep: Any) -> Any:
    if isinstance(keep, pd.DataFrame | pd.Series):
        return keep
    ids = read_sample_list(keep) if isinstance(keep, str | os.PathLike) else keep
    spelt = (tuple(map(str, x)) if isinstance(x, tuple | list) else str(x) for x in ids)
    return list(dict.fromkeys(spelt))


def _autosomes(given: int | None, names: pd.Series) -> int:
    if given is not None:
        return whole("autosomes", given, 1)
    if (highest := codes.usual_autosomes(names)) == codes.HUMAN_AUTOSOMES:
        return highest
    warn(
        f"The file has a chromosome {highest}, so it is not human, and every numbered one was "
        "taken for an autosome. Give autosomes= if some of them stand for X, Y or MT.",
        DataWarning,
    )
    return highest


def _names(variants: pd.DataFrame) -> pd.Index:
    """Return the IDs, or places for those that have none of their own."""
    names = variants["ID"].copy()
    placed = names.duplicated(keep=False) | (names == codes.NO_ID)
    names[placed] = codes.placed_names(variants[placed], ["counted", "other"], "chromosome")
    again = np.flatnonzero(names.duplicated())
    names.iloc[again] = [f"{names[k]}#{k + 1}" for k in again]
    return pd.Index(names, name="variant")


def _allele_frequency(genotypes: Genotypes, male: Bools) -> Floats:
    """Count a man's X once, and Y in men alone."""
    frequency, code = genotypes.variants["frequency"].to_numpy(copy=True), genotypes._codes
    if len(sexual := np.flatnonzero(np.isin(code, ["X", "Y"]))):
        matrix, (copies, alleles) = genotypes[:, sexual]._matrix, np.zeros((2, len(sexual)))
        for rows, ploidy in (male, 1.0), (~male, 2.0 * (code[sexual] == "X")):
            mean, missing = matrix.take(np.flatnonzero(rows)).tally()
            called = ploidy * rows.sum() * (1.0 - missing)
            copies, alleles = copies + called * mean / 2, alleles + called
        frequency[sexual] = copies / np.maximum(alleles, 1.0)
    return frequency


def read_plink(
    path: FilePath,
    maf: float | None = None,
    chrom: str | int | Iterable[str | int] | None = None,
    extract: FilePath | Iterable[str] | None = None,
    keep: FilePath | pd.DataFrame | Iterable[Any] | None = None,
    *,
    autosomes: int | None = None,
) -> Genotypes:
    """Open a PLINK .bed file, beside its .bim and .fam, as a design that stays on disk.

    A genotype is the count of the first allele in the .bim file. A missing one becomes its
    variant's mean over all the samples in the file; in a prediction, the mean that the fit used.
    Variants that share an ID, or have none, are named ``chromosome:position:counted:other``.

    A frame or Series that goes with the genotypes must name its people: by an index of (FID, IID)
    or of IID, or by columns of those names. It may hold any of them, in any order.

    Parameters
    ----------
    path : str or path
        The files' common name, with or without ".bed".
    maf : float, optional
        The least frequency of the rarer allele, among the samples that are kept, founders or not.
    chrom : str, int or list, optional
        The chromosomes to keep, as for PLINK's ``--chr``: "1-22, X", for example.
    extract : list or path, optional
        The IDs of the variants to keep, or a file of them.
    keep : list, DataFrame or path, optional
        The samples to keep: IIDs, (FID, IID) pairs, a table that names them, or a file of them.
    autosomes : int, optional
        The species' number of them, as for ``--chr-set``; by default 22. The next four numbers
        stand for X, Y, XY and MT.
    """
    stem = str(Path(path).expanduser().resolve()).removesuffix(".bed")
    for suffix in (".bed", ".bim", ".fam"):
        if not Path(stem + suffix).is_file():
            raise DataError(f"There is no file {stem + suffix}.")
    least = 0.0 if maf is None else number("maf", maf, lambda x: 0 <= x <= 0.5, "from 0 to 0.5")
    variants, male = read_variants(stem + ".bim"), read_samples(stem + ".fam")
    autosomes = _autosomes(autosomes, variants["chromosome"])
    code = codes.chromosomes(variants["chromosome"], autosomes)
    chosen = variants["position"].to_numpy() >= 0  # PLINK's mark of a variant to leave out
    if chrom is not None:
        named, spanned = codes.chosen_chromosomes(as_names(chrom), autosomes)
        chosen &= _wanted(code.str.upper(), [x.upper() for x in named], "chrom", spanned)
    if extract is not None:
        ids = read_variant_list(extract) if isinstance(extract, str | os.PathLike) else extract
        chosen &= _wanted(variants["ID"], [str(x) for x in ids if x != ""], "extract")
    none_left = DataError(f"No variant of {stem}.bed passes the filters.")
    if not chosen.any():
        raise none_left
    try:
        matrix = Bed(stem + ".bed", len(male), len(variants), np.flatnonzero(chosen))
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {stem}.bed with its .bim and .fam: {error}") from error
    table = variants.drop(columns="ID").set_axis(_names(variants))[chosen]
    means, missing = matrix.of_file
    table = table.assign(frequency=means / 2, missing=missing)
    found = Genotypes(matrix, male.index, table, code.to_numpy()[chosen])
    if keep is not None:
        rows = np.unique(found._rows(_people(keep)))
        found, male = found[rows], male.iloc[rows]
    if not least:
        return found
    frequency = _allele_frequency(found, male.to_numpy())
    common = np.minimum(frequency, 1.0 - frequency) >= least - 1e-12
    if not common.any():
        raise none_left
    return found if common.all() else found[:, common]
