"""Opening PLINK filesets, with PLINK's filters."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...checks import checked_integer, checked_number
from ...design.groups import as_names
from ...design.values import Bools, Floats
from ...errors import DataError, DataWarning, listing, warn
from ..files import plink_codes as codes
from ..files.plink_text import (
    FilePath,
    read_sample_list,
    read_samples,
    read_variant_list,
    read_variants,
)
from ..storage.calls import Calls
from ..storage.genotype_files import BedFile, GenotypeFile, PgenFile
from .genotypes import Genotypes

# Maps the suffix of a genotype file to those of its files of variants and of samples.
_SUFFIXES = {".bed": (".bim", ".fam"), ".pgen": (".pvar", ".psam")}
# Maps the suffix of a format that is not read to the flags with which plink2 converts it.
_CONVERSIONS = {
    **dict.fromkeys([".vcf", ".vcf.gz", ".vcf.bgz"], "--vcf {0} dosage=DS"),
    ".bcf": "--bcf {0} dosage=DS",
    ".bgen": "--bgen {0} ref-first --sample {1}.sample",
}


class _Fileset(NamedTuple):
    """An open genotype file, its table of variants, and whether each sample is male."""

    file: GenotypeFile
    variants: pd.DataFrame
    male: pd.Series


def fileset_paths(path: FilePath) -> list[str]:
    """Return the paths of a fileset's genotypes, variants and samples.

    If ``path`` has no suffix, a .bed file is preferred to a .pgen file.
    """
    name = str(Path(path).expanduser().resolve())
    for ending, flags in _CONVERSIONS.items():
        if name.lower().endswith(ending):
            stem = Path(name).name[: -len(ending)]
            check = "Check which allele is first" if ending == ".bgen" else "Drop dosage=DS if none"
            raise DataError(
                f"Convert {path} first: plink2 {flags.format(path, stem)} --max-alleles 2 "
                f"--make-pgen --out {stem} ({check}.)"
            )
    explicit = next((suffix for suffix in _SUFFIXES if name.endswith(suffix)), "")
    stem = name.removesuffix(explicit)
    existing = (suffix for suffix in _SUFFIXES if Path(stem + suffix).is_file())
    ending = explicit or next(existing, ".bed")
    return [stem + suffix for suffix in (ending, *_SUFFIXES[ending])]


def _open_fileset(path: FilePath) -> _Fileset:
    """Open one fileset's genotypes, and read its variants and samples."""
    calls_path, variants_path, samples_path = fileset_paths(path)
    for name in (calls_path, variants_path, samples_path):
        if not Path(name).is_file():
            message = f"There is no file {name}."
            if Path(name + ".zst").is_file():
                message += f" Unpack it: plink2 --zst-decompress {name}.zst {name}"
            raise DataError(message)
    variants = read_variants(variants_path)
    male = read_samples(samples_path)
    file: GenotypeFile
    try:
        if calls_path.endswith(".bed"):
            file = BedFile(calls_path, len(male), len(variants))
        else:
            n_alleles = 2 + variants["counted"].str.count(",").to_numpy()
            allele_counts = n_alleles if n_alleles.max() > 2 else None
            file = PgenFile(calls_path, len(male), len(variants), allele_counts)
    except DataError:
        raise
    except (OSError, ValueError) as error:
        suffixes = f"{Path(variants_path).suffix} and {Path(samples_path).suffix}"
        raise DataError(f"Cannot read {calls_path} with its {suffixes}: {error}") from error
    return _Fileset(file, variants, male)


def _open_filesets(path: FilePath | Iterable[FilePath]) -> list[_Fileset]:
    """Open one fileset or several, which must hold the same samples in the same order."""
    paths = [path] if isinstance(path, str | os.PathLike) else path
    filesets = [_open_fileset(name) for name in paths]
    if len({fileset.file.path for fileset in filesets}) < max(len(filesets), 1):
        raise DataError("Give at least one fileset, and none twice.")
    first = filesets[0]
    for other in filesets[1:]:
        if not other.male.index.equals(first.male.index):
            raise DataError(
                f"{other.file.path} does not hold the samples of {first.file.path} in the same "
                "order. Make them alike with plink2's --keep and --indiv-sort."
            )
    return filesets


def _variant_ids(source: FilePath | Iterable[str]) -> list[str]:
    """Return the IDs for ``extract`` or ``exclude``, from a file or from a list."""
    ids = read_variant_list(source) if isinstance(source, str | os.PathLike) else source
    return [str(name) for name in ids if name != ""]


def _wanted(values: pd.Series, named: list[str], option: str, also: Sequence[str] = ()) -> Bools:
    """Mark the values that are in ``named`` or ``also``. Warn of ``named`` ones that are absent."""
    chosen = np.asarray(values.isin([*named, *also]))
    if not chosen.any():
        raise DataError(
            f"{option} names nothing that is in the file, which has {listing(values.unique())}."
        )
    absent = pd.Index(named).difference(values.unique())
    if len(absent):
        warn(
            f"{len(absent):,} names in {option} are not in the file: {listing(absent)}.",
            DataWarning,
        )
    return chosen


def _people(keep: Any) -> Any:
    """Return ``keep`` or ``remove`` as a table, or a list of distinct IIDs or (FID, IID) pairs."""
    if isinstance(keep, pd.DataFrame | pd.Series):
        return keep
    ids = read_sample_list(keep) if isinstance(keep, str | os.PathLike) else keep
    spelt = (
        tuple(map(str, person)) if isinstance(person, tuple | list) else str(person)
        for person in ids
    )
    return list(dict.fromkeys(spelt))


def _removed(genotypes: Genotypes, remove: Any) -> Bools:
    """Mark the samples to remove. As in PLINK, the list may name others too, or be empty."""
    if isinstance(remove, str | os.PathLike) and not read_variant_list(remove):
        remove = []
    people = _people(remove)
    samples = genotypes._samples
    if not isinstance(people, list):
        return np.isin(np.arange(len(samples)), genotypes._rows(people))
    pairs = [person for person in people if isinstance(person, tuple)]
    iids = [person for person in people if isinstance(person, str)]
    marked: Bools = samples.get_level_values("IID").isin(iids)
    if pairs:
        marked |= samples.isin(pairs)
    if people and not marked.any():
        warn(f"No one in remove is in the file: {listing(people, 3)}.", DataWarning)
    return marked


def _autosomes(option: int | None, names: pd.Series) -> int:
    """Return the number of autosomes: the ``option``, or a guess from the chromosomes' names."""
    if option is not None:
        return checked_integer("autosomes", option, 1)
    highest = codes.guess_autosomes(names)
    if highest == codes.HUMAN_AUTOSOMES:
        return highest
    warn(
        f"The file has a chromosome {highest}, so it is not human, and every numbered one was "
        "taken for an autosome. Give autosomes= if some of them stand for X, Y or MT.",
        DataWarning,
    )
    return highest


def _unique_ids(variants: pd.DataFrame) -> pd.Index:
    """Return the variants' IDs, with a positional ID in place of any that is missing or shared."""
    names = variants["ID"].copy()
    lacks_id = names.duplicated(keep=False) | (names == codes.NO_ID)
    names[lacks_id] = codes.positional_ids(variants[lacks_id], ["counted", "other"], "chromosome")
    repeated = np.flatnonzero(names.duplicated())
    names.iloc[repeated] = [f"{names[k]}#{k + 1}" for k in repeated]
    return pd.Index(names, name="variant")


def _by_fileset(filesets: Sequence[_Fileset], values: Any) -> list[Any]:
    """Split an array that runs through all the filesets' variants into a part for each."""
    return np.split(values, np.cumsum([len(fileset.variants) for fileset in filesets])[:-1])


def _check_biallelic(filesets: Sequence[_Fileset], chosen: Bools) -> None:
    """Raise if one of the ``chosen`` variants of a .pgen file has more than two alleles."""
    for (file, variants, _), wanted in zip(filesets, _by_fileset(filesets, chosen), strict=True):
        if not isinstance(file, PgenFile):
            continue
        ids = variants["ID"][wanted & variants["counted"].str.contains(",")]
        if len(ids):
            raise DataError(
                f"{len(ids):,} variants of {file.path} have more than two alleles: {listing(ids)}. "
                f"Leave them out with exclude=, or with plink2 --pfile "
                f"{file.path.removesuffix('.pgen')} --max-alleles 2 --make-pgen --out two"
            )


def _note_shared_ids(filesets: Sequence[_Fileset], unique_ids: pd.Index) -> None:
    """Tell each file which of its variants were renamed, and what their IDs were."""
    parts = _by_fileset(filesets, unique_ids.to_numpy())
    for (file, variants, _), names in zip(filesets, parts, strict=True):
        ids = variants["ID"].to_numpy()
        is_shared = (ids != names) & (ids != codes.NO_ID)
        file.shared_ids = dict(zip(names[is_shared], ids[is_shared], strict=True))


def _allele_frequency(genotypes: Genotypes, male: Bools) -> Floats:
    """Return the counted alleles' frequencies for ``maf``: a man's X counts once, Y only in men."""
    frequency = genotypes.variants["frequency"].to_numpy(copy=True)
    sex_linked = np.flatnonzero(np.isin(genotypes._codes, ["X", "Y"]))
    if len(sex_linked):
        matrix = genotypes[:, sex_linked]._matrix
        copies, alleles = np.zeros((2, len(sex_linked)))
        female_ploidy = 2.0 * (genotypes._codes[sex_linked] == "X")
        for rows, ploidy in (male, 1.0), (~male, female_ploidy):
            mean, missing = matrix.take(np.flatnonzero(rows)).means_and_missing_rates()
            called = ploidy * rows.sum() * (1.0 - missing)
            copies = copies + called * mean / 2
            alleles = alleles + called
        frequency[sex_linked] = copies / np.maximum(alleles, 1.0)
    return frequency


def _missing_rate(genotypes: Genotypes, male: Bools) -> Floats:
    """Return each variant's share of missing calls, for ``geno``; on Y, among men only."""
    rate = genotypes.variants["missing"].to_numpy(copy=True)
    on_y = np.flatnonzero(genotypes._codes == "Y")
    if len(on_y):
        rate[on_y] = (
            genotypes[:, on_y]._matrix.take(np.flatnonzero(male)).means_and_missing_rates()[1]
        )
    return rate


def read_plink(
    path: FilePath | Iterable[FilePath],
    maf: float | None = None,
    chrom: str | int | Iterable[str | int] | None = None,
    extract: FilePath | Iterable[str] | None = None,
    keep: FilePath | pd.DataFrame | Iterable[Any] | None = None,
    *,
    autosomes: int | None = None,
    exclude: FilePath | Iterable[str] | None = None,
    remove: FilePath | pd.DataFrame | Iterable[Any] | None = None,
    geno: float | None = None,
) -> Genotypes:
    """Open PLINK's .bed or .pgen files, as a design that stays on disk.

    A genotype is the count of the first allele in the .bim file, or the dosage of the alternate
    allele in the .pvar file. A missing one becomes its variant's mean over all the samples in the
    file; in a prediction, the mean that the fit used.
    Variants that share an ID, or have none, are named ``chromosome:position:counted:other``.

    A frame or Series that goes with the genotypes must name its people: by an index of (FID, IID)
    or of IID, or by columns of those names. It may hold any of them, in any order.

    Parameters
    ----------
    path : str, path or list
        The files' common name, with or without ".bed" or ".pgen"; or several filesets of the same
        people, such as one for each chromosome. A .pgen file needs the extra ``pgen``.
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
    exclude, remove : optional
        The variants and the samples to leave out, given as for ``extract`` and ``keep``.
    geno : float, optional
        The largest share of missing calls that a variant may have, among the samples that are kept.
    """
    min_maf = (
        0.0 if maf is None else checked_number("maf", maf, lambda x: 0 <= x <= 0.5, "from 0 to 0.5")
    )
    max_missing = (
        1.0 if geno is None else checked_number("geno", geno, lambda x: 0 <= x <= 1, "from 0 to 1")
    )
    filesets = _open_filesets(path)
    variants = pd.concat([fileset.variants for fileset in filesets], ignore_index=True)
    male = filesets[0].male
    autosomes = _autosomes(autosomes, variants["chromosome"])
    code = codes.chromosome_codes(variants["chromosome"], autosomes)
    chosen = variants["position"].to_numpy() >= 0  # PLINK leaves out a negative position
    if chrom is not None:
        named, spanned = codes.chosen_chromosomes(as_names(chrom), autosomes)
        chosen &= _wanted(code.str.upper(), [name.upper() for name in named], "chrom", spanned)
    if extract is not None:
        chosen &= _wanted(variants["ID"], _variant_ids(extract), "extract")
    if exclude is not None:
        chosen &= ~variants["ID"].isin(_variant_ids(exclude)).to_numpy()
    files = [fileset.file for fileset in filesets]
    none_left = DataError(
        f"No variant of {listing([file.path for file in files], 2)} passes the filters."
    )
    if not chosen.any():
        raise none_left
    _check_biallelic(filesets, chosen)
    unique_ids = _unique_ids(variants)
    _note_shared_ids(filesets, unique_ids)
    matrix = Calls(files, np.flatnonzero(chosen))
    table = variants.drop(columns="ID").set_axis(unique_ids)[chosen]
    means, missing = matrix.file_tally
    table = table.assign(frequency=means / 2, missing=missing)
    genotypes = Genotypes(matrix, male, table, code.to_numpy()[chosen])
    rows = np.arange(len(genotypes)) if keep is None else np.unique(genotypes._rows(_people(keep)))
    if remove is not None:
        rows = rows[~_removed(genotypes, remove)[rows]]
    if not len(rows):
        raise DataError("keep and remove leave no sample.")
    if len(rows) < len(genotypes):
        genotypes = genotypes[rows]
        male = male.iloc[rows]
    passes = np.ones(genotypes.shape[1], dtype=bool)
    if min_maf:
        frequency = _allele_frequency(genotypes, male.to_numpy())
        passes &= np.minimum(frequency, 1.0 - frequency) >= min_maf - 1e-12
    if max_missing < 1:
        passes &= _missing_rate(genotypes, male.to_numpy()) <= max_missing + 1e-12
    if not passes.any():
        raise none_left
    return genotypes if passes.all() else genotypes[:, passes]
