"""Finding a fit's variants among those of a PLINK file."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...design.by_person import NeededColumns
from ...design.labels import as_text
from ...design.values import Bools, Ints
from ...errors import DataError, DataWarning, listing, warn
from ..files.plink_codes import NO_ALLELE, positional_ids
from ..storage.calls import Calls

_ALLELES = ["counted", "other"]
_SWAPPED = ["other", "counted"]


def _position_keys(variants: pd.DataFrame, alleles: Sequence[str]) -> pd.Index:
    """Return the variants' positional IDs in upper case, with the alleles in this order."""
    return pd.Index(positional_ids(variants, alleles), dtype=str).str.upper()


def _locate(
    names: Sequence[str], available: pd.DataFrame, wanted: pd.DataFrame | None
) -> tuple[Ints, Bools]:
    """Return the row in ``available`` of each named variant, or -1; and a mask of doubtful matches.

    ``wanted`` describes the named variants, if their alleles are known. A variant is matched by ID,
    or by position and alleles if either table gives it a positional ID.

    A match is doubtful for an indel whose alleles are swapped. A/AT may be an insertion and AT/A a
    deletion, so neither stands in for the other if ``wanted`` has both.
    """
    matches = available.index.get_indexer(names)
    doubtful = np.zeros(len(names), dtype=bool)
    unmatched = np.flatnonzero(matches < 0)
    if wanted is not None and len(unmatched):
        row_of_key = pd.Series(np.arange(len(available)), _position_keys(available, _ALLELES))
        row_of_key = row_of_key[~row_of_key.index.duplicated(keep=False)]
        sought = wanted.iloc[unmatched]
        swapped_keys = _position_keys(sought, _SWAPPED)
        same = row_of_key.reindex(_position_keys(sought, _ALLELES), fill_value=-1).to_numpy()
        swapped = row_of_key.reindex(swapped_keys, fill_value=-1).to_numpy()
        is_indel = (sought["counted"].str.len() != sought["other"].str.len()).to_numpy()
        has_twin = is_indel & swapped_keys.isin(_position_keys(wanted, _ALLELES))
        rows = np.where((same >= 0) | has_twin, same, swapped)
        is_positional = available.index[rows].str.contains(":") | sought.index.str.contains(":")
        has_place = sought["position"].to_numpy() > 0  # 0 means unknown
        matches[unmatched] = np.where(is_positional & has_place, rows, -1)
        doubtful[unmatched] = is_indel & (same < 0) & (matches[unmatched] >= 0)
    return np.asarray(matches, dtype=np.int64), doubtful


def _alleles_agree(wanted: pd.DataFrame, matched: pd.DataFrame, alleles: Sequence[str]) -> Bools:
    """Mark where the ``alleles`` of ``matched`` can be the counted and other ones of ``wanted``.

    An allele that no sample carries agrees with any, if the variant's other allele agrees.
    """
    first = np.char.upper(wanted[_ALLELES].to_numpy(dtype=str))
    second = np.char.upper(matched[alleles].to_numpy(dtype=str))
    unseen = np.isin(first, NO_ALLELE) | np.isin(second, NO_ALLELE)
    same = first == second
    return np.asarray(
        (same | unseen).all(axis=1) & ((same & ~unseen).any(axis=1) | same.all(axis=1))
    )


def same_variants(wanted: pd.DataFrame, available: pd.DataFrame) -> tuple[Ints, Bools]:
    """Return each wanted variant's row in ``available``, or -1; and if its alleles are swapped."""
    if not len(available):
        return np.full(len(wanted), -1), np.zeros(len(wanted), dtype=bool)
    matches = _locate(wanted.index, available, wanted)[0]
    same = _alleles_agree(wanted, available.iloc[matches], _ALLELES)
    flipped = _alleles_agree(wanted, available.iloc[matches], _SWAPPED)
    return np.where(same | flipped, matches, -1), flipped & ~same


def select_variants(
    calls: Calls,
    available: pd.DataFrame,
    names: Sequence[str],
    wanted: pd.DataFrame | None,
    needed: NeededColumns | None,
) -> Calls:
    """Return the columns ``names`` of ``calls``, counting the same alleles as a fit did.

    ``available`` describes the variants of ``calls``, and ``wanted`` those of the fit, if it knows
    them. A variant that cannot be matched is an error if it is ``needed``; by default all are.
    """
    flipped = np.zeros(len(names), dtype=bool)
    matches, doubtful = _locate(names, available, wanted)
    faults = {"are absent": matches < 0}
    if wanted is None:
        warn(
            "The fit does not know its alleles: it was saved by version 0.3.0, or its X was not "
            "from read_plink. If these genotypes count other alleles, the predictions are wrong.",
            DataWarning,
        )
    else:
        matched = available.iloc[matches]
        same = _alleles_agree(wanted, matched, _ALLELES)
        flipped = _alleles_agree(wanted, matched, _SWAPPED) & ~same & (matches >= 0)
        faults["have other alleles than in the fit"] = (matches >= 0) & ~same & ~flipped
        uncalled = (matched["missing"].to_numpy() == 1) & (wanted["missing"].to_numpy() < 1)
        faults["have no calls"] = (matches >= 0) & (same | flipped) & uncalled
    labels = pd.Index(names)
    constants = np.full(len(names), np.nan)  # the imputed count of a variant that has no calls
    used = np.ones(len(labels), dtype=bool) if needed is None else labels.isin(needed.names)
    if (doubtful & used).any():
        warn(
            f"The indels {listing(labels[doubtful & used])} were matched by place, with their "
            "alleles swapped. That is wrong if one file has an insertion there and the other a "
            "deletion.",
            DataWarning,
        )
    if needed and needed.imputes and wanted is not None:
        lacking = faults.pop("are absent") | faults.pop("have no calls")
        constants[lacking] = 2.0 * wanted["frequency"].to_numpy()[lacking]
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
            f"{len(ids):,} {fault} ({listing(as_text(ids))})"
            for fault, ids in marked.items()
            if len(ids)
        )

    if text := described(used):
        message = f"Of the variants that the fit uses, {text}."
        if "are absent" in text and wanted is not None:
            message += " predict(absent='mean') imputes absent ones."
        raise DataError(message)
    if text := described(~used):
        warn(f"Of the variants that the fit left out, {text}. That changes nothing.", DataWarning)
    matrix = calls.select(np.maximum(matches, 0), flipped)
    return matrix if wanted is None else matrix.filled(wanted["fill"].to_numpy(), constants)
