"""The summary of a genome-wide scan of several traits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ...record.record import SummaryContent
from ...report.tables import labelled, section
from ..record import GwasRecord


def traits_report(
    formula: str,
    records: Mapping[str, GwasRecord],
    counts: Mapping[str, pd.DataFrame],
    threshold: float,
) -> SummaryContent:
    """Return a line for each trait. ``counts`` has its own summary's λ_GC and regions by test."""
    lines = {}
    for trait, record in records.items():
        line: dict[str, float] = {"people": record.nobs}
        if record.heritability is not None:
            line["heritability"] = record.heritability
        line |= {f"{test} λ_GC": value for test, value in counts[trait]["λ_GC"].items()}
        line |= {f"{test} regions": value for test, value in counts[trait]["regions"].items()}
        lines[trait] = line
    table = pd.DataFrame.from_dict(lines, "index")
    formats: Any = [
        ("{:,.0f}" if name.endswith(("people", "regions")) else "{:.2f}").format for name in table
    ]
    first = next(iter(records.values()))
    facts = {
        "Formula": formula,
        "Variants": f"{len(first.table):,}",
        "Kinship": "none" if first.heritability is None else "a mixed model",
    }
    title = f"Each trait's inflation, and its regions with p below {threshold:.2g}"
    notes = [
        "Each trait is tested on its own, among the people who have it. The threshold does not "
        "allow for the number of traits.",
        f"For one trait's variants and notes, print its results, as in scan[{first.response!r}].",
    ]
    sections = [labelled("", facts), section(title, table, formats)]
    return SummaryContent("Genome-wide association of several traits (gwas)", sections, notes)
