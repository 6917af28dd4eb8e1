"""Finding a fit's variants among those of a PLINK file."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning, listing, warn
from ..storage.matrix import Matrix
from .design import Needed
from .genotypes import Genotypes, placed_names
from .labels import as_text
from .values import Bools, Ints

_UNSEEN = ("0", ".")  # PLINK's names for an allele that no sample has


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
    needed: Needed | None,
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
    labels, constants = pd.Index(names), np.full(len(names), np.nan)
    used = np.ones(len(labels), dtype=bool) if needed is None else labels.isin(needed.names)
    if needed and needed.imputes and ours is not None:
        lacking = faults.pop("are absent") | faults.pop("have no calls")
        constants[lacking] = 2.0 * ours["frequency"].to_numpy()[lacking]
        if (lacking & used).any():
            warn(
                f"{np.sum(lacking & used):,} of the {np.sum(used):,} variants that the fit uses "
                "are absent, and count as their mean in the fit: "
                f"{listing(labels[lacking & used])}.",
                DataWarning,
            )

    def described(among: Bools) -> str:
        marked = {fault: labels[rows & among] for fault, rows in faults.items()}
        return "; ".join(
            f"{len(x):,} {fault} ({listing(as_text(x))})" for fault, x in marked.items() if len(x)
        )

    if text := described(used):
        advice = " predict(absent='mean') imputes absent ones." * ("are absent" in text)
        raise DataError(f"Of the variants that the fit uses, {text}.{advice * (ours is not None)}")
    if text := described(~used):
        warn(f"Of the variants that the fit left out, {text}. That changes nothing.", DataWarning)
    return genotypes._matrix.select(np.maximum(found, 0), flipped, constants)
