"""What findings say, in a table and a few sentences."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from ..errors import listing
from ..record.record import Report
from .tables import labelled, probability, section

Terms = Mapping[str, Sequence[Hashable]]
_MOST_ROWS = 20  # of the terms without evidence, on a screen
_MOST_NAMES = 10
_VERBS = {"effect": "an effect of", "mean": "a change in the mean with"}
_VERBS |= {"spread": "a change in the spread with", "skew": "a change in the skew with"}
_ADJUSTMENTS = {
    "holm": ("Holm", "the chance of any false finding"),
    "bh": ("Benjamini-Hochberg", "the expected share of false findings"),
}


def found_terms(table: pd.DataFrame, alpha: float) -> dict[str, list[Hashable]]:
    """Return for each column the terms at or below ``alpha``."""
    return {
        name: table.index[column.to_numpy() <= alpha].tolist() for name, column in table.items()
    }


def with_sets(sets: Mapping[Hashable, Sequence[Hashable]]) -> Callable[[Hashable], str]:
    """Return a function that names a term, and says so if it only leads a set."""

    def show(term: Hashable) -> str:
        others = list(sets.get(term, ()))[1:]
        if len(others) > 2:
            return f"{term} (or one of {len(others):,} like it)"
        return f"{term} (or {' or '.join(map(str, others))})" if others else str(term)

    return show


def about_skew(found: Terms) -> list[str]:
    """Return a note if a scale coefficient could be misread."""
    terms = [x for x in found.get("skew", ()) if x not in found["spread"]]
    return [
        f"The data show a change of skew, and not of spread, with {listing(terms)}. A scale "
        "coefficient follows one tail, and responds to both."
    ] * bool(terms)


def of_findings(
    table: pd.DataFrame,
    sets: Mapping[Hashable, Sequence[Hashable]],
    cautions: Sequence[str],
    alpha: float,
    adjust: str,
) -> Report:
    """Return the report. A screen shows every term that was found, and the next strongest."""
    found, (method, bounded), show = (
        found_terms(table, alpha),
        _ADJUSTMENTS[adjust],
        with_sets(sets),
    )
    least, rows = np.fmin.reduce(table.to_numpy(), axis=1), None
    if len(table) > len(sets) + _MOST_ROWS:
        rows = np.argsort(least, kind="stable")[: len(sets) + _MOST_ROWS]
        rows = np.sort(rows[least[rows] < 1.0])
    title = f"P-values, adjusted over {len(table):,} candidate terms ({method})"
    sections = [section(title, table, [probability] * table.shape[1], rows)]
    if shared := {str(lead): members[1:] for lead, members in sets.items() if len(members) > 1}:
        title = "Terms that the data cannot tell from a finding; at least one of each set matters"
        sections.append(labelled(title, shared, _MOST_NAMES))
    notes = [
        f"The data support {_VERBS[name]} {listing(map(show, terms), _MOST_NAMES)}."
        if terms
        else f"The data do not show {_VERBS[name]} any term."
        for name, terms in found.items()
        if table[name].notna().any()
    ]
    notes += about_skew(found)
    notes.append(
        f"The tests hold after selection, and keep {bounded} to {100 * alpha:g}%"
        f"{' in each column' * (len(found) > 1)}. No finding does not mean no effect."
    )
    return Report("Findings", sections, [*notes, *cautions])
