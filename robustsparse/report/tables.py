"""Numbers as text, and tables of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..inference.multiplicity import METHODS, adjust
from ..record.record import Section, Test

MOST_ROWS = 500  # that are printed of one table


def number(value: float) -> str:
    """Return four significant digits, without an exponent at everyday sizes."""
    if not np.isfinite(value):
        return "n/a" if np.isnan(value) else str(value)
    if value == 0 or not 1e-3 <= abs(value) < 1e7:
        return f"{value:.3e}" if value else "0"
    return f"{value:.{max(3 - int(np.floor(np.log10(abs(value)))), 0)}f}"


def _z(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e4 else number(value)


def probability(value: float) -> str:
    """Return a p-value to three decimals."""
    return "n/a" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


COEFFICIENT_FORMATS = (number, number, _z, probability, number, number)


def labelled(title: str, facts: dict[str, str]) -> Section:
    """Return a list of labelled facts."""
    table = pd.DataFrame({"value": facts})
    return Section(title, table, [[f"{name}:", value] for name, value in facts.items()])


def section(
    title: str,
    table: pd.DataFrame,
    formats: Sequence[Callable[[float], str]],
    most: int = MOST_ROWS,
) -> Section:
    """Return a table of numbers, with a format for each column."""
    cells = [
        [str(name), *(show(value) for show, value in zip(formats, row, strict=True))]
        for name, row in zip(table.index[:most], table.to_numpy(), strict=False)
    ]
    if len(table) > most:
        cells.append([f"and {len(table) - most:,} more", *[""] * len(formats)])
    return Section(title, table, cells or [["(none)", *[""] * len(formats)]], ["", *table.columns])


def term_tests(title: str, table: pd.DataFrame) -> Section:
    """Return the table of a `TermTests`, with any adjusted p-values that follow."""
    formats = [number, probability, "{:.0f}".format]
    return section(title, table, formats + [probability] * (table.shape[1] - 3))


def test_table(tests: Mapping[Any, Test]) -> pd.DataFrame:
    """Return ``statistic``, ``pvalue`` and ``df_constraint`` by term."""
    index = pd.Index(tests, tupleize_cols=False)
    table = pd.DataFrame(list(tests.values()), index, ["statistic", "df_constraint", "pvalue"])
    return table[["statistic", "pvalue", "df_constraint"]]


def adjusted_table(tests: Mapping[Any, Test]) -> pd.DataFrame:
    """Return `test_table`, with the p-values adjusted by each method."""
    table = test_table(tests)
    return table.assign(**{name: adjust(table["pvalue"].to_numpy(), name) for name in METHODS})
