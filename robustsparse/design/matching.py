"""Finding people among a PLINK file's samples, and a fit's variants among its variants."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning, listing, warn
from ..storage.matrix import Matrix
from .genotypes import Genotypes, placed_names
from .labels import as_text
from .values import Bools, Ints, level_text

_UNSEEN = ("0", ".")  # PLINK's names for an allele that no sample has


def _ids(people: Any) -> dict[str, Any]:
    """Return the FID and the IID, as far as the index or the columns give them."""
    index, found = people.index, {}
    for k, name in enumerate(getattr(people, "columns", ())):
        if (key := str(name).lstrip("#").upper()) in ("FID", "IID"):
            found[key] = people.iloc[:, k]
    names = [str(name).lstrip("#").upper() for name in index.names]
    if "IID" not in names and not _numbers_rows(index) and "IID" not in found:
        names = {1: ["IID"], 2: ["FID", "IID"]}.get(index.nlevels, names)
    return found | {
        x: index.get_level_values(k) for k, x in enumerate(names) if x in ("FID", "IID")
    }


def _numbers_rows(index: pd.Index) -> bool:
    return index.nlevels == 1 and index.name is None and index.dtype.kind in "iuf"


def _spelt(ids: Any) -> pd.Index:
    return pd.Index([level_text(x) for x in ids.tolist()], dtype=object)


def _are_ids(numbers: pd.Index, known: pd.Index) -> bool:
    """Bare numbers pass for IDs only if they could not be the row numbers of such a table."""
    found = numbers[_spelt(numbers).isin(known)]
    if isinstance(numbers, pd.RangeIndex) or 2 * len(found) <= len(numbers):
        return False
    if len(found) == len(numbers):
        return bool(found.max() >= len(known))
    return bool(found.min() >= len(known) + len(numbers))


def find_people(genotypes: Genotypes, people: Any, name: str) -> Ints:
    """Return the sample of each row of a frame or Series; -1, with a warning, if there is none."""
    samples, ids, index = genotypes._samples, _ids(people), people.index
    known = samples.get_level_values("IID")
    if "IID" not in ids:
        if not (_numbers_rows(index) and _are_ids(index, known)):
            raise DataError(
                f"Index {name} by sample ID, as with .set_index(['FID', 'IID']) or "
                ".set_index('IID'), so that its rows can be matched to the genotypes. An index "
                "of numbers needs such a name, or it is taken for row numbers."
            )
        ids = {"IID": index}
    wanted = _spelt(ids["IID"])
    if "FID" in ids and (index.nlevels > 1 or not known.is_unique):
        known, wanted = samples, pd.MultiIndex.from_arrays([_spelt(ids["FID"]), wanted])
    repeated = known.duplicated(keep=False)
    if (unclear := wanted.isin(known[repeated])).any():
        advice = f"Index {name} by ['FID', 'IID']." if known.nlevels == 1 else "Mend the .fam file."
        raise DataError(
            f"More than one sample has the ID {listing(wanted[unclear].unique())}. {advice}"
        )
    found = np.append(np.flatnonzero(~repeated), -1)[known[~repeated].get_indexer(wanted)]
    if len(found) and found.max() < 0:
        raise DataError(
            f"No row of {name} has genotypes. Its IDs are {listing(wanted, 3)}; the genotypes' "
            f"are {listing(known, 3)}."
        )
    if (absent := found < 0).any():
        warn(
            f"{absent.sum():,} of the {len(found):,} rows of {name} have no genotypes, and count "
            f"as missing: {listing(wanted[absent])}.",
            DataWarning,
        )
    return np.asarray(found, dtype=np.int64)


def _locate(names: Sequence[str], theirs: pd.DataFrame, ours: pd.DataFrame | None) -> Ints:
    """Find variants by ID. An ID that repeats in either file has given way to a place."""
    found = theirs.index.get_indexer(names)
    lost = np.flatnonzero(found < 0)
    if ours is not None and len(lost):
        places = pd.Series(np.arange(len(theirs)), placed_names(theirs, ["counted", "other"]))
        places = places[~places.index.duplicated(keep=False)]
        for alleles in ["counted", "other"], ["other", "counted"]:
            keys = placed_names(ours.iloc[lost], alleles)
            for k, place in zip(lost.tolist(), places.reindex(keys, fill_value=-1), strict=True):
                if place >= 0 and ":" in theirs.index[place] + names[k]:
                    found[k] = place
    return np.asarray(found, dtype=np.int64)


def _agree(ours: pd.DataFrame, theirs: pd.DataFrame, alleles: Sequence[str]) -> Bools:
    """Whether their alleles, in this order, can be our counted and other ones."""
    first, second = (
        np.char.upper(x.to_numpy(dtype=str)) for x in (ours[["counted", "other"]], theirs[alleles])
    )
    unseen = np.isin(first, _UNSEEN) | np.isin(second, _UNSEEN)
    same = first == second
    return np.asarray(
        (same | unseen).all(axis=1) & ((same & ~unseen).any(axis=1) | same.all(axis=1))
    )


def select_variants(
    genotypes: Genotypes,
    names: Sequence[str],
    ours: pd.DataFrame | None,
    needed: Collection[str] | None,
) -> Matrix:
    """Return the counts of a fit's alleles, which ``ours`` lists if they are known.

    A variant that cannot be matched is an error if it is ``needed``; by default all are.
    """
    theirs = genotypes.variants
    found, flipped = _locate(names, theirs, ours), np.zeros(len(names), dtype=bool)
    faults = {"are absent": found < 0}
    if ours is None:
        warn(
            "The fit does not know its alleles: it was saved by version 0.3.0, or its X was not "
            "from read_plink. If these genotypes count other alleles, the predictions are wrong.",
            DataWarning,
        )
    else:
        there = theirs.iloc[found]
        same = _agree(ours, there, ["counted", "other"])
        flipped = _agree(ours, there, ["other", "counted"]) & ~same & (found >= 0)
        faults["have other alleles than in the fit"] = (found >= 0) & ~same & ~flipped
        uncalled = (there["missing"].to_numpy() == 1) & (ours["missing"].to_numpy() < 1)
        faults["have no calls"] = (found >= 0) & (same | flipped) & uncalled
    labels = pd.Index(names)
    used = np.ones(len(labels), dtype=bool) if needed is None else labels.isin(needed)

    def described(among: Bools) -> str:
        marked = {fault: labels[rows & among] for fault, rows in faults.items()}
        return "; ".join(
            f"{len(x):,} {fault} ({listing(as_text(x))})" for fault, x in marked.items() if len(x)
        )

    if text := described(used):
        raise DataError(f"Of the variants that the fit uses, {text}.")
    if text := described(~used):
        warn(f"Of the variants that the fit left out, {text}. That changes nothing.", DataWarning)
    return genotypes._matrix.select(np.maximum(found, 0), flipped)
