"""Clumping: the significant variants of a scan as regions, each with one lead."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from ...design.values import Floats, Ints
from ..files.plink_codes import is_placed
from ..record import GwasRecord
from ..storage.calls import Calls

REGION = 500_000  # base pairs to each side of a lead
_LINKED = 0.1  # r² from which two variants are taken for one signal
_EXPLAINED = 0.25  # share of a variant's χ², or half its z, that weaker linkage must account for
_BEYOND_CHANCE = 15.0  # n r², which is χ² with 1 df for unlinked variants; p = 1e-4
_MOST_PEOPLE = 5000  # from whom r² is estimated

REGIONS_NOTE = (
    "Each variant is tested on its own, so its neighbours share its signal. A region is "
    f"{REGION // 1000} kb to each side of its strongest variant, with any further peaks on that "
    "chromosome that are linked to it. To tell separate loci apart, add the strongest variant to "
    "the formula, or use a fit's findings()."
)


def _leads_by_distance(positions: Ints, placed: np.ndarray) -> Ints:
    """Return the indices of the variants with no lead within `REGION`; the strongest come first.

    An unplaced variant is near to no other.
    """
    remaining = np.flatnonzero(placed)
    leads = np.flatnonzero(~placed).tolist()
    while len(remaining):
        leads.append(remaining[0])
        remaining = remaining[np.abs(positions[remaining] - positions[remaining[0]]) > REGION]
    return np.sort(np.array(leads, np.int64))


def _leads_by_linkage(calls: Calls, columns: Ints, heights: Floats) -> Ints:
    """Return the variants whose signal is not due to linkage with a stronger one.

    ``columns`` are the variants, the strongest first, and ``heights`` are their -log₁₀ p.

    A variant that only tags a lead has an expected χ² of r² times the lead's. So a very strong lead
    lifts even weakly linked variants above the threshold.
    """
    people = np.arange(0, len(calls), -(-len(calls) // _MOST_PEOPLE))
    genotypes = calls.columns(columns, people)
    genotypes -= genotypes.mean(axis=1, keepdims=True)
    genotypes /= np.maximum(np.linalg.norm(genotypes, axis=1, keepdims=True), 1e-300)
    chi_squared = ndtri_exp(-np.log(10.0) * heights - np.log(2.0)) ** 2
    is_lead = np.ones(len(columns), dtype=bool)
    for lead in range(len(columns)):
        if not is_lead[lead]:
            continue
        weaker = slice(lead + 1, None)
        r_squared = (genotypes[weaker] @ genotypes[lead]) ** 2
        is_lifted = r_squared * chi_squared[lead] >= _EXPLAINED * chi_squared[weaker]
        is_clear = len(people) * r_squared >= _BEYOND_CHANCE
        is_lead[weaker] &= ~(is_clear & (is_lifted | (r_squared >= _LINKED)))
    return columns[is_lead]


def region_leads(record: GwasRecord, calls: Calls, test: str, threshold: float) -> list[Hashable]:
    """Return the lead variants whose -log₁₀ p reaches ``threshold``, the strongest first.

    On each chromosome, a lead removes the weaker variants near it, and then the weaker leads that
    are in linkage disequilibrium with it.
    """
    heights = record.heights[test].to_numpy()
    positions = record.table["position"].to_numpy()
    placed = is_placed(record.codes, positions)
    hits = np.flatnonzero(heights >= threshold)
    hits = hits[np.argsort(-heights[hits], kind="stable")]
    chromosomes = record.codes.to_numpy()[hits]
    leads: list[int] = []
    for chromosome in pd.unique(chromosomes):
        columns = hits[chromosomes == chromosome]
        columns = columns[_leads_by_distance(positions[columns], placed[columns])]
        leads += _leads_by_linkage(calls, columns, heights[columns]).tolist()
    return list(record.table.index[hits[np.isin(hits, leads)]])
