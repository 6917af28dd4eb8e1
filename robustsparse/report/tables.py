"""Numbers as text, and tables of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..design.values import Floats
from ..errors import listing
from ..inference.core.wald import ALPHA, JointTest, TTests
from ..inference.findings.multiplicity import METHODS, adjust
from ..record.record import Estimates, Section

MOST_ROWS = 500  # that are printed of one table


def number(value: float) -> str:
    """Return four significant digits, without an exponent at everyday sizes."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if value == 0 or not 1e-3 <= abs(value) < 1e7:
        return f"{value:.3e}" if value else "0"
    return f"{value:.{max(3 - math.floor(math.log10(abs(value))), 0)}f}"


def _statistic(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e4 else number(value)


def probability(value: float) -> str:
    """Return a p-value to three decimals."""
    if np.isnan(value):
        return "n/a"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _df(value: float) -> str:
    if not math.isfinite(value):
        return number(value)
    if value >= 1e7:  # as after pooling, when hardly any information is missing
        return ">1e7"
    return f"{value:.1f}" if value < 100 else f"{value:.0f}"


def level(fit: Estimates) -> str:
    """Return a fit's tau, and its everyday name if it has one."""
    return f"tau = {fit.tau:g}" + (f", the {fit.estimand}" if fit.tau == 0.5 else "")


def tidy_table(tests: TTests, index: pd.Index, alpha: float) -> pd.DataFrame:
    """Return the table of `Results.tidy`."""
    low, high = tests.interval(alpha)
    columns = {
        "estimate": tests.estimate,
        "std_error": tests.std_error,
        "df": tests.df,
        "statistic": tests.statistic,
        "p_value": tests.p_value,
        "conf_low": low,
        "conf_high": high,
        "note": tests.note,
    }
    return pd.DataFrame(columns, index)


def coefficient_table(tests: TTests, index: Any, alpha: float = ALPHA) -> pd.DataFrame:
    """Return estimates and tests under statsmodels' column names, with the df last."""
    values = tests.estimate, tests.std_error, tests.statistic, tests.p_value
    columns = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "df"]
    return pd.DataFrame(
        np.column_stack([*values, *tests.interval(alpha), tests.df]), index, columns
    )


def coefficients(
    title: str, table: pd.DataFrame, printed: np.ndarray | None = None, label: str = "coef"
) -> Section:
    """Return a `coefficient_table`, with any further columns, in the order in which it is read."""
    estimate, std_error, statistic, pvalue, low, high = table.columns[:6]
    order = [estimate, "debiased", std_error, statistic, "df", pvalue, low, high]
    order = [name for name in dict.fromkeys([*order, *table.columns]) if name in table]
    formats = dict.fromkeys(table.columns, number)
    formats |= {statistic: _statistic, pvalue: probability, "df": _df, "fmi": "{:.2f}".format}
    headers = {"coef": label}
    is_normal = np.isinf(table["df"]).any() and not np.isfinite(table["df"]).any()
    if is_normal:
        order.remove("df")
    else:
        headers |= {"z": "t", "P>|z|": "P>|t|"}
    shown = table[order].rename(columns=headers)
    return replace(section(title, shown, [formats[x] for x in order], printed), table=table)


def labelled(
    title: str,
    facts: Mapping[str, str | Sequence[object]],
    most: int = MOST_ROWS,
    printed: Mapping[str, str] | None = None,
) -> Section:
    """Return a list of labelled facts. Of a fact that is a list, ``most`` items are printed.

    ``printed`` has the labels that differ in print.
    """

    def cells(most_items: int | None) -> list[list[str]]:
        rows = []
        for name, fact in facts.items():
            if not isinstance(fact, str):
                fact = listing(fact, most_items or len(fact)) or "none"
            rows.append([f"{(printed or {}).get(name, name)}:", fact])
        return rows

    whole, brief = cells(None), cells(most)
    table = pd.DataFrame({"value": [row[1] for row in whole]}, list(facts))
    return Section(title, table, whole, (), None if brief == whole else brief)


def _cell(value: Any, show: Callable[[Any], str]) -> str:
    """Return a value as text, or nothing if it is unknown."""
    return "" if isinstance(value, float) and math.isnan(value) else show(value)


def section(
    title: str,
    table: pd.DataFrame,
    formats: Sequence[Callable[[float], str]],
    printed: Sequence[int] | np.ndarray | None = None,
) -> Section:
    """Return a table with a format for each column. A screen shows the rows ``printed``."""
    cells = [
        [str(name), *(_cell(value, show) for show, value in zip(formats, row, strict=True))]
        for name, row in zip(table.index, table.to_numpy().tolist(), strict=True)
    ]
    blank = [""] * len(formats)
    on_screen = range(len(cells)) if printed is None else printed
    brief = None
    if len(on_screen[:MOST_ROWS]) < len(cells):
        brief = [cells[k] for k in on_screen[:MOST_ROWS]]
        brief.append([f"and {len(cells) - len(brief):,} more", *blank])
    return Section(title, table, cells or [["(none)", *blank]], ["", *table.columns], brief)


def term_tests(
    title: str, table: pd.DataFrame, df_denom: Floats, printed: np.ndarray | None = None
) -> Section:
    """Return the table of a `TermTests`. Where a statistic is not chi-squared, its df are shown."""
    formats = [number, probability, "{:.0f}".format] + [probability] * (table.shape[1] - 3)
    shown = table
    if np.isfinite(df_denom).any():
        shown = table.copy()
        shown.insert(3, "df_denom", df_denom)
        formats.insert(3, _df)
    return replace(section(title, shown, formats, printed), table=table)


def test_table(tests: Mapping[Any, JointTest], terms: Sequence[Any]) -> tuple[pd.DataFrame, Floats]:
    """Return ``statistic``, ``pvalue`` and ``df_constraint`` by term, and the denominators' df."""
    rows = [tests.get(term, JointTest()) for term in terms]
    table = pd.DataFrame(rows, pd.Index(terms, tupleize_cols=False), list(JointTest._fields))
    shown = (
        table[["statistic", "pvalue"]]
        .assign(df_constraint=table["count"])
        .astype({"pvalue": float})
    )
    return shown, table["df_denom"].to_numpy(dtype=float)


def untested(tests: Mapping[Any, JointTest]) -> list[str]:
    """Return a note for each cause that keeps some terms' constraints out of their tests."""
    terms: dict[tuple[bool, str], list[Any]] = {}
    for term, test in tests.items():
        if test.note:
            terms.setdefault((bool(test.count), test.note), []).append(term)
    return [
        f"{'In the test' if is_partial else 'There is no test'} of {listing(names)}: {cause}."
        for (is_partial, cause), names in terms.items()
    ]


def adjusted(table: pd.DataFrame) -> pd.DataFrame:
    """Add the p-values as each method adjusts them. A term without one counts as 1."""
    pvalues = table["pvalue"].fillna(1.0).to_numpy()
    is_tested = table["pvalue"].notna()
    columns = {method: np.where(is_tested, adjust(pvalues, method), np.nan) for method in METHODS}
    return table.assign(**columns)
