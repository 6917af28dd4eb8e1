"""Numbers as text, and tables of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import listing
from ..inference.core.wald import Test
from ..inference.findings.multiplicity import METHODS, adjust
from ..record.record import Section

MOST_ROWS = 500  # that are printed of one table


def number(value: float) -> str:
    """Return four significant digits, without an exponent at everyday sizes."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if value == 0 or not 1e-3 <= abs(value) < 1e7:
        return f"{value:.3e}" if value else "0"
    return f"{value:.{max(3 - math.floor(math.log10(abs(value))), 0)}f}"


def _z(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e4 else number(value)


def probability(value: float) -> str:
    """Return a p-value to three decimals."""
    return "n/a" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


COEFFICIENT_FORMATS: tuple[Callable[[float], str], ...] = (
    number,
    number,
    _z,
    probability,
    number,
    number,
)


def labelled(
    title: str, facts: Mapping[str, str | Sequence[object]], most: int = MOST_ROWS
) -> Section:
    """Return a list of labelled facts. Of a fact that is a list, ``most`` items are printed."""

    def cells(most: int | None) -> list[list[str]]:
        return [
            [f"{name}:", x if isinstance(x, str) else listing(x, most or len(x)) or "none"]
            for name, x in facts.items()
        ]

    whole, brief = cells(None), cells(most)
    table = pd.DataFrame({"value": [row[1] for row in whole]}, list(facts))
    return Section(title, table, whole, (), None if brief == whole else brief)


def section(
    title: str,
    table: pd.DataFrame,
    formats: Sequence[Callable[[float], str]],
    printed: Sequence[int] | np.ndarray | None = None,
) -> Section:
    """Return a table with a format for each column. A screen shows the rows ``printed``."""
    cells = [
        [str(name), *(show(value) for show, value in zip(formats, row, strict=True))]
        for name, row in zip(table.index, table.to_numpy().tolist(), strict=True)
    ]
    brief, blank = (
        [cells[k] for k in (range(len(cells)) if printed is None else printed)[:MOST_ROWS]],
        [""] * len(formats),
    )
    rest = [[f"and {len(cells) - len(brief):,} more", *blank]]
    return Section(
        title,
        table,
        cells or [["(none)", *blank]],
        ["", *table.columns],
        brief + rest if len(brief) < len(cells) else None,
    )


def term_tests(title: str, table: pd.DataFrame, printed: np.ndarray | None = None) -> Section:
    """Return the table of a `TermTests`, with any adjusted p-values that follow."""
    formats = [number, probability, "{:.0f}".format]
    return section(title, table, formats + [probability] * (table.shape[1] - 3), printed)


def test_table(tests: Mapping[Any, Test]) -> pd.DataFrame:
    """Return ``statistic``, ``pvalue`` and ``df_constraint`` by term."""
    index = pd.Index(tests, tupleize_cols=False)
    table = pd.DataFrame(list(tests.values()), index, ["statistic", "df_constraint", "pvalue"])
    return table[["statistic", "pvalue", "df_constraint"]]


def adjusted_table(tests: Mapping[Any, Test]) -> pd.DataFrame:
    """Return `test_table`, with the p-values adjusted by each method."""
    table = test_table(tests)
    return table.assign(**{name: adjust(table["pvalue"].to_numpy(), name) for name in METHODS})
