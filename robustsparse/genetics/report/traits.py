"""The summary of a genome-wide scan of several traits."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from ...record.record import SummaryContent
from ...report.tables import labelled, section
from ..record import GwasRecord
from .associations import INFLATED


def traits_report(
    formula: str,
    records: Mapping[str, GwasRecord],
    counts: Mapping[str, pd.DataFrame],
    threshold: float,
) -> SummaryContent:
    """Return a line for each trait. ``counts`` has its own summary's λ_GC and regions by test."""
    people = pd.DataFrame({"people": {trait: record.nobs for trait, record in records.items()}})
    regions, inflation = (
        pd.DataFrame.from_dict({trait: of[name] for trait, of in counts.items()}, "index")
        for name in ("regions", "λ_GC")
    )
    regions = people.join(regions)
    inflation = inflation.reindex(people.index)
    heritabilities = [record.heritability for record in records.values()]
    if None not in heritabilities:
        inflation["heritability"] = heritabilities
    first = next(iter(records.values()))
    facts = {
        "Formula": formula,
        "Variants": f"{len(first.table):,}",
        "Kinship": "none" if first.heritability is None else "a mixed model",
    }
    title = f"Each trait's people, and each test's regions with p below {threshold:.2g}"
    notes = [
        "Each trait is tested on its own, among the people who have it. The threshold does not "
        "allow for the number of traits.",
        f"For one trait's variants and notes, print its results, as in scan[{first.response!r}].",
    ]
    if first.heritability is None and inflation.max().max() > INFLATED:
        notes.append(
            f"λ_GC is up to {inflation.max().max():.2f}. If the people are related or differ in "
            "ancestry, give kinship=True. Very many small effects raise it too."
        )
    sections = [
        labelled("", facts),
        section(title, regions, ["{:,.0f}".format] * regions.shape[1]),
        section("Genomic inflation, λ_GC", inflation, ["{:.3f}".format] * inflation.shape[1]),
    ]
    return SummaryContent("Genome-wide association of several traits (gwas)", sections, notes)
