"""The findings of a genotype fit, by their place in the genome."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...design.groups import Grouping
from ...errors import listing
from ...record.evidence import BLOCK_OF, Evidence
from ...record.notes import Note, NoteKind
from ...record.record import Section
from ...record.spec import LOCATION, ModelSpec
from ...report.tables import number, section
from ..design.variant_columns import variant_columns
from ..files.plink_codes import chromosome_code, chromosome_codes, is_placed

_COLUMN_TYPES: dict[str, Any] = {
    "question": object,
    "lead": object,
    "chromosome": object,
    "position": np.int64,
    "start": np.int64,
    "end": np.int64,
    "effect_allele": object,
    "other_allele": object,
    "frequency": float,
    "effect": float,
    "p_value": float,
    "size": np.int64,
    "members": object,
    "spans_chromosomes": bool,
    "sparse_members": object,
}
_MOST_NAMES = 3  # of a sparse set, in print


def _variants_of(
    terms: Sequence[Hashable], grouping: Grouping, variants: pd.DataFrame
) -> pd.DataFrame:
    """Return the rows of ``variants``, from `variant_columns`, that some terms hold."""
    positions = np.concatenate([grouping.positions(term) for term in terms])
    return variants[variants["column"].isin(grouping.side.columns[positions])]


def _place(of_lead: pd.DataFrame, of_set: pd.DataFrame) -> dict[str, Any]:
    """Return where a set lies. It is placed at its lead's middle variant, or else at its own.

    Unplaced variants count only if the set has no others.
    """
    placed = is_placed(of_set["code"], of_set["position"])
    if placed.any():
        of_set = of_set[placed]
        of_lead = of_lead[of_lead.index.isin(of_set.index)]
    candidates = of_set if of_lead.empty else of_lead
    middle = candidates.iloc[(len(candidates) - 1) // 2]
    on_chromosome = of_set["chromosome"] == middle["chromosome"]
    return {
        "chromosome": middle["chromosome"],
        "position": middle["position"],
        "start": of_set["position"][on_chromosome].min(),
        "end": of_set["position"][on_chromosome].max(),
        "spans_chromosomes": not on_chromosome.all(),
    }


def loci(spec: ModelSpec, evidence: Evidence, alpha: float, adjust: str) -> pd.DataFrame:
    """Return the table of `Findings.loci`: a row for each set that was found and has variants."""
    variants = variant_columns(spec.design)
    findings = evidence.leads_at(alpha, adjust)
    sparse_sets = evidence.narrowed(findings)
    pvalues = evidence.adjusted(adjust)
    rows = []
    for question, sets in findings.items():
        grouping = spec.groupings[BLOCK_OF.get(question, LOCATION)]  # a question may be a tau
        for lead, others in sets.items():
            members = [lead, *others]
            of_set = _variants_of(members, grouping, variants)
            if of_set.empty or lead in evidence.unpenalized.get(question, ()):
                continue
            of_lead = _variants_of([lead], grouping, variants)
            row = dict.fromkeys(_COLUMN_TYPES) | _place(of_lead, of_set)
            row.update(question=question, lead=lead, p_value=pvalues[question][lead])
            row.update(size=len(members), members=members)
            row["sparse_members"] = [lead, *sparse_sets[question][lead]]
            if len(of_lead) == 1:  # a window has no alleles and no single effect
                variant = of_lead.iloc[0]
                row["effect_allele"] = variant["counted"]
                row["other_allele"] = variant["other"]
                row["frequency"] = variant["frequency"]
                row["effect"] = evidence.effects.get(question, {}).get(lead)
            rows.append(list(row.values()))
    return pd.DataFrame(rows, columns=list(_COLUMN_TYPES)).astype(_COLUMN_TYPES)


def _printed(table: pd.DataFrame) -> pd.DataFrame:
    """Return the loci as they are printed, without the columns that would say nothing."""
    placed = is_placed(chromosome_codes(table["chromosome"]), table["position"])
    place = table["chromosome"] + ":" + table["position"].map("{:,}".format)
    span = ((table["end"] - table["start"]) / 1000).map("{:,.0f}".format)
    shown = pd.DataFrame(
        {
            "moves": table["question"],
            "place": place.where(placed, "unplaced"),
            "alleles": (table["effect_allele"] + "/" + table["other_allele"]).fillna(""),
            "effect": table["effect"],
            "p": table["p_value"],
            "set": table["size"],
            "span, kb": span.where(placed, "").mask(table["spans_chromosomes"], "several"),
            "sparse set": [listing(names, _MOST_NAMES) for names in table["sparse_members"]],
        }
    ).set_axis(list(table["lead"]))
    is_idle = {
        "moves": set(table["question"]) == {"effect"},
        "alleles": table["effect_allele"].isna().all(),
        "effect": table["effect"].isna().all(),
        "sparse set": (table["sparse_members"].map(len) == table["size"]).all(),
    }
    return shown.drop(columns=[name for name, idle in is_idle.items() if idle])


def of_loci(table: pd.DataFrame) -> tuple[list[Section], list[str]]:
    """Return a table to print, and the notes on it."""
    if table.empty:
        return [], []
    shown = _printed(table)
    formats: dict[str, Any] = {"effect": number, "p": lambda x: f"{x:.1e}" if x else "<1e-300"}
    if "effect" in shown:
        title = "Loci: each lead's effect for a copy of its first allele, beside the other leads"
    else:
        title = "Loci: each lead is tested as a whole, beside the other leads"
    made = section(title, shown, [formats.get(x, str) for x in shown])
    notes: list[str] = []
    if "sparse set" in shown:
        text = "A sparse set is what remains of a locus's set if one variant carries its signal."
        notes.append(Note(text, NoteKind.INTERPRETATION))
    if table["effect"][table["question"] == "spread"].notna().any():
        text = "A locus's effect on the spread is the change in the spread's logarithm."
        notes.append(Note(text, NoteKind.INTERPRETATION))
    codes = table["chromosome"].map(chromosome_code)
    if table["effect"][codes.isin(["Y", "MT"])].notna().any():
        notes.append(
            "On Y and MT a fit counts the one copy as 2, so its effect there is half of that in "
            "gwas() or plink2."
        )
    if len(wide := table["lead"][table["spans_chromosomes"]]):
        notes.append(
            f"The set of {listing(wide)} spans chromosomes, so its place is not known. That "
            "points to relatives, ancestry or a misplaced variant."
        )
    whole = table.copy()
    for column in "members", "sparse_members":
        whole[column] = [", ".join(map(str, names)) for names in table[column]]
    return [replace(made, table=whole.set_index("lead"))], notes
