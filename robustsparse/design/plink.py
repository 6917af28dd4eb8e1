"""Reading PLINK's files."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..checks import number
from ..errors import DataError, DataWarning, listing, warn
from ..files.tables import read_table
from ..storage.bed import Bed
from .genotypes import Genotypes, placed_names
from .groups import as_names
from .values import Bools

FilePath = str | os.PathLike[str]
MISSING_CODE = -9


def _read_fields(path: FilePath, count: int | None = None) -> pd.DataFrame:
    """Read a .bim, .fam or list of IDs. Nothing in one is a quote or a missing value."""
    options = {"header": None, "dtype": str, "na_filter": False, "quoting": csv.QUOTE_NONE}
    try:
        fields = pd.read_csv(path, sep=r"\s+", encoding_errors="replace", **options)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {str(error).strip()}") from error
    if count and (fields.shape[1] != count or (fields[count - 1] == "").any()):
        raise DataError(
            f"Cannot read {path}: every line of {Path(path).name} must have {count} fields."
        )
    return fields


def _chromosome(name: Any) -> str:
    return str(name).upper().removeprefix("CHR")


def _wanted(values: pd.Series, wanted: list[str], option: str) -> Bools:
    absent = pd.Index(wanted).difference(values.unique())
    if len(absent) == len(set(wanted)):
        raise DataError(
            f"{option} names nothing that is in the file, which has {listing(values.unique())}."
        )
    if len(absent):
        warn(
            f"{len(absent):,} names in {option} are not in the file: {listing(absent)}.",
            DataWarning,
        )
    return np.asarray(values.isin(wanted))


def _people(keep: Any) -> Any:
    if not isinstance(keep, str | os.PathLike):
        return (
            keep
            if isinstance(keep, pd.DataFrame | pd.Series)
            else [tuple(map(str, x)) if isinstance(x, tuple | list) else str(x) for x in keep]
        )
    fields = _read_fields(keep)
    header = [x.lstrip("#") for x in fields.iloc[0]]
    fields = fields.iloc[int(header[0] in ("FID", "IID")) :]
    if header[0] == "IID" or fields.shape[1] == 1:
        return fields[0].tolist()
    return list(zip(fields[0], fields[1], strict=True))


def read_plink(
    path: FilePath,
    maf: float | None = None,
    chrom: str | int | Iterable[str | int] | None = None,
    extract: FilePath | Iterable[str] | None = None,
    keep: FilePath | pd.DataFrame | Iterable[Any] | None = None,
) -> Genotypes:
    """Open a PLINK .bed file, beside its .bim and .fam, as a design that stays on disk.

    A genotype is the count of the first allele in the .bim file. A missing one becomes its
    variant's mean over all the samples in the file. Variants that share an ID are named
    ``chromosome:position:counted:other``.

    A frame or Series that goes with the genotypes must name its people: by an index of (FID, IID)
    or of IID, or by columns of those names. It may hold any of them, in any order.

    Parameters
    ----------
    path : str or path
        The files' common name, with or without ".bed".
    maf : float, optional
        The least frequency of the rarer allele, among the samples that are kept.
    chrom : str, int or list, optional
        The chromosomes to keep.
    extract : list or path, optional
        The IDs of the variants to keep, or a file of them.
    keep : list, DataFrame or path, optional
        The samples to keep: IIDs, (FID, IID) pairs, a table that names them, or a file of them.
    """
    stem = str(Path(path).expanduser().resolve()).removesuffix(".bed")
    for suffix in (".bed", ".bim", ".fam"):
        if not Path(stem + suffix).is_file():
            raise DataError(f"There is no file {stem + suffix}.")
    least = 0.0 if maf is None else number("maf", maf, lambda x: 0 <= x <= 0.5, "from 0 to 0.5")
    bim, fam = _read_fields(stem + ".bim", 6), _read_fields(stem + ".fam", 6)
    chosen = np.ones(len(bim), dtype=bool)
    if chrom is not None:
        chosen &= _wanted(bim[0].map(_chromosome), [*map(_chromosome, as_names(chrom))], "chrom")
    if extract is not None:
        ids = (
            _read_fields(extract).to_numpy().ravel()
            if isinstance(extract, str | os.PathLike)
            else extract
        )
        chosen &= _wanted(bim[1], [str(x) for x in ids if x != ""], "extract")
    try:
        columns = {"chromosome": bim[0], "position": bim[3].astype(float).astype(np.int64)}
        matrix = Bed(stem + ".bed", len(fam), len(bim), np.flatnonzero(chosen))
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {stem}.bed with its .bim and .fam: {error}") from error
    variants, names = pd.DataFrame({**columns, "counted": bim[4], "other": bim[5]}), bim[1].copy()
    shared = names.duplicated(keep=False)
    names[shared] = placed_names(variants[shared], ["counted", "other"])
    again = np.flatnonzero(names.duplicated())
    names.iloc[again] = [f"{names[k]}#{k + 1}" for k in again]
    variants = variants.set_axis(pd.Index(names, name="variant"))[chosen]
    means, missing = matrix.of_file
    samples = pd.MultiIndex.from_arrays([fam[0], fam[1]], names=["FID", "IID"])
    found = Genotypes(matrix, samples, variants.assign(frequency=means / 2, missing=missing))
    if keep is not None and chosen.any():
        found = found[np.sort(found._rows(_people(keep)))]
    frequency = found.variants["frequency"].to_numpy()
    common = np.minimum(frequency, 1.0 - frequency) >= least - 1e-12
    if not common.any():
        raise DataError(f"No variant of {stem}.bed passes the filters.")
    return found if common.all() else found[:, common]


def read_pheno(path: FilePath) -> pd.DataFrame:
    """Read one of PLINK's phenotype or covariate files, on the index (FID, IID).

    -9 and NA are missing. A file whose header starts with ``IID`` gets that index alone. The
    columns of one without a header are called ``PHENO1``, ``PHENO2`` and so on.

    Parameters
    ----------
    path : str or path
    """
    rows = read_table(path, header=False)
    spelt = [str(x) for x in rows.iloc[0]]
    first = [x.lstrip("#").upper() for x in spelt]
    count = 1 if first[0] == "IID" else 2
    if first[0] not in ("FID", "IID"):
        if "IID" in first or len(first) < 3:
            raise DataError(f"Each line of {path} must hold FID and IID, and then the values.")
        names = list(rows.columns[:2])
        table = read_table(path, header=False, text=names)
        table.columns = [*names, *(f"PHENO{k}" for k in range(1, table.shape[1] - 1))]
    elif first[count - 1 : count] != ["IID"]:
        raise DataError(f"The header of {path} must start with FID and IID, or with IID.")
    else:
        names = spelt[:count]
        table = read_table(path, header=1, text=names)
    table = table.set_index(names).rename_axis(["FID", "IID"][-count:])
    if table.index.to_frame().isna().any(axis=None) or not table.index.is_unique:
        wrong = table.index[table.index.duplicated() | table.index.to_frame().isna().any(axis=1)]
        raise DataError(f"In {path}, IDs are missing or repeated: {listing(wrong)}.")
    return table.mask(table.isin([MISSING_CODE, str(MISSING_CODE)]))
