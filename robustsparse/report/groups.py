"""The summary's table and the plots of a fit whose groups are too wide to show by column.

A group's *contribution* is the standard deviation of its part of the linear predictor.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_flag
from ..design.values import Floats
from ..errors import listing
from ..inference.core.wald import ALPHA
from ..record.evidence import Evidence
from ..record.record import Fitted, Section
from ..record.spec import SCALE, ModelSpec
from . import plots
from .inputs import SummaryInputs
from .tables import number, section

_MOST_ROWS = 15  # of groups on a screen, beyond the findings
_MOST_DRAWN = 30
CONTRIBUTION_NOTE = "A group's contribution is the standard deviation of its part of the fit."
P_VALUES_NOTE = (
    " Its 'p alone' is adjusted only for the unpenalized terms. Its 'adjusted p' also allows for "
    "the findings and for multiple testing, so it is large for the other members of a set."
)


def _pvalue(value: float) -> str:
    """Return a p-value with the digits that a search among many groups needs."""
    return f"{value:.3f}" if value >= 0.001 else f"{value:.1e}" if value else "<1e-300"


def _by_group(
    spec: ModelSpec,
    block: int,
    contributions: Floats,
    evidence: Evidence | None,
    alpha: float = ALPHA,
) -> pd.DataFrame:
    """Return a row for each of one block's groups that was selected or found, the clearest first.

    The columns are ``size`` and ``contribution``, and with ``evidence`` also ``p alone``,
    ``adjusted p`` and ``finding``, which names the leads of the sets that hold the group.
    """
    grouping = spec.groupings[block]
    index = pd.Index(grouping.labels, dtype=object, tupleize_cols=False)
    columns = {"size": grouping.sizes, "contribution": spec.by_group(contributions, block)}
    table = pd.DataFrame(columns, index).sort_values("contribution", ascending=False, kind="stable")
    if evidence is None or evidence.refusal:
        return table[table["contribution"] > 0]
    question = list(evidence.pvalues)[block]
    findings = evidence.leads_at(alpha)[question]
    table = table[(table["contribution"] > 0) | table.index.isin(list(findings))]
    leads_of: dict[Hashable, list[Hashable]] = {}
    for lead, others in findings.items():
        for term in others:
            leads_of.setdefault(term, []).append(lead)

    def finding(term: Hashable) -> str:
        if term in findings:
            return "yes"
        return f"in the set of {listing(leads_of[term], 1)}" if term in leads_of else ""

    heights = evidence.marginal.get(question, pd.Series(dtype=float))
    tests = {
        "p alone": 10.0 ** -heights.reindex(table.index),
        "adjusted p": evidence.adjusted()[question].reindex(table.index),
        "finding": [finding(term) for term in table.index],
    }
    return table.assign(**tests).sort_values(["adjusted p", "p alone"], kind="stable")


def _of_collections(inputs: SummaryInputs, block: int) -> pd.DataFrame:
    """Return the rows of `_by_group` for the groups that are not printed column by column."""
    assert inputs.contributions is not None
    spec = inputs.estimates.spec
    table = _by_group(spec, block, inputs.contributions, inputs.evidence)
    is_collection = table.index.isin(spec.labels(inputs.printed_as_groups, block))
    # A set of one gene has a name of its own, which no row of coefficients shows.
    grouping = spec.groupings[block]
    is_term = table.index.isin([*grouping.side.terms, *grouping.names])
    return table[is_collection | ((table["size"] == 1) & ~is_term)]


def _title(spec: ModelSpec, block: int) -> str:
    if not spec.is_coupled:
        return "Groups that were selected or found"
    return f"Groups that were selected or found for the {'spread' if block == SCALE else 'mean'}"


def group_tables(inputs: SummaryInputs) -> list[Section]:
    """Return each block's table of its wide groups; none if the fit is shown by column."""
    if inputs.contributions is None:
        return []
    spec = inputs.estimates.spec
    formats: dict[str, Any] = {"size": "{:,.0f}".format, "contribution": number, "finding": str}
    sections = []
    for block in range(len(spec.groupings)):
        table = _of_collections(inputs, block)
        found_count = np.sum(table.get("finding") == "yes")
        on_screen = np.arange(min(found_count + _MOST_ROWS, len(table)))
        by_column = [formats.get(name, _pvalue) for name in table]
        sections.append(section(_title(spec, block), table, by_column, on_screen))
    return sections


def group_tables_by_tau(by_tau: Sequence[SummaryInputs]) -> list[Section]:
    """Return each block's table of its wide groups, with the adjusted p-value at each tau."""
    if by_tau[0].contributions is None:
        return []
    spec = by_tau[0].estimates.spec
    shown = "adjusted p" if any(inputs.has_findings for inputs in by_tau) else "contribution"
    sections = []
    for block in range(len(spec.groupings)):
        tables = {f"{x.estimates.tau:g}": _of_collections(x, block) for x in by_tau}
        values = {tau: table.reindex(columns=[shown])[shown] for tau, table in tables.items()}
        table = pd.concat(values, axis=1, sort=False)
        found_count = 0
        if shown == "adjusted p":
            least = table.min(axis=1).to_numpy()
            table = table.iloc[np.argsort(least, kind="stable")]
            found_count = int(np.sum(least < ALPHA))
        table.insert(0, "size", [len(spec.groupings[block].positions(x)) for x in table.index])
        formats = [
            "{:,.0f}".format,
            *[number if shown == "contribution" else _pvalue] * len(tables),
        ]
        title = f"{_title(spec, block)}: the {shown} at each tau"
        on_screen = np.arange(min(found_count + _MOST_ROWS, len(table)))
        sections.append(section(title, table, formats, on_screen))
    return sections


def _draw_groups(ax: Any, tables: Sequence[pd.DataFrame], labels: Sequence[str | None]) -> None:
    """Draw each group's contribution in each fit's table; a finding's point is filled."""
    stacked = pd.concat(tables)
    if "adjusted p" in stacked:
        stacked = stacked.iloc[np.argsort(stacked["finding"] != "yes", kind="stable")]
    sizes = stacked["size"][~stacked.index.duplicated()]
    drawn = sizes.index[:_MOST_DRAWN]
    rows = np.arange(len(drawn))
    for k, (table, label) in enumerate(zip(tables, labels, strict=True)):
        table = table.reindex(drawn)
        heights = rows + 0.6 * ((k + 0.5) / len(tables) - 0.5)  # the fits share 0.6 of a row
        is_found = table.get("finding", pd.Series("yes", drawn)) == "yes"
        ax.hlines(heights, 0.0, table["contribution"].fillna(0.0), color=f"C{k}", label=label)
        faces = np.where(is_found, f"C{k}", "white")
        ax.scatter(table["contribution"], heights, 25, faces, edgecolors=f"C{k}", zorder=3)
    names = [
        plots.label_text(name) + (f", {size:,} columns" if size > 1 else "")
        for name, size in sizes[:_MOST_DRAWN].items()
    ]
    ax.set_yticks(rows, names)
    if len(tables) == 1 and "adjusted p" in stacked and len(drawn):
        pvalues = tables[0]["adjusted p"].reindex(drawn)
        right = ax.secondary_yaxis("right")
        right.set_yticks(rows, ["" if np.isnan(p) else _pvalue(p) for p in pvalues])
        right.set_ylabel("Adjusted p-value")
    if len(drawn) < len(sizes):
        ax.set_title(f"{ax.get_title()}: the {len(drawn)} clearest of {len(sizes):,}")


def mean_contributions(fits: Sequence[Fitted]) -> Floats | None:
    """Return the groups' contributions, averaged over imputations; None unless all have them."""
    sizes = [fit.contributions.at_lambda for fit in fits if fit.contributions is not None]
    return np.mean(sizes, axis=0) if len(sizes) == len(fits) else None


def coefficient_plot(
    fits: Sequence[plots.PlottedFit], ax: Any, alpha: float, with_findings: bool, rescale: bool
) -> Any:
    """Draw `Results.plot_coef`, by group if the fits selected wide groups; return the axes."""
    check_flag("rescale", rescale)
    by_tau = [plotted.fit for plotted in fits]
    sizes = [mean_contributions([x.fit for x in fit.imputations or [fit]]) for fit in fits]
    is_selection = all(plotted.fit.ignores_selection or plotted.imputations for plotted in fits)
    if not is_selection or any(contributions is None for contributions in sizes):
        return plots.forest(fits, ax, alpha, rescale)
    spec = by_tau[0].estimates.spec
    by_block: list[list[pd.DataFrame]] = [[] for _ in spec.groupings]
    for plotted, contributions in zip(fits, sizes, strict=True):
        assert contributions is not None
        evidence = plotted.evidence() if with_findings else None
        for block, tables in enumerate(by_block):
            tables.append(_by_group(spec, block, contributions, evidence, alpha))
    counts = [pd.concat(tables).index.nunique() for tables in by_block]
    n_rows = min(max(counts), _MOST_DRAWN)
    axes = plots.axes_of(ax, len(by_block), height=1.6 + n_rows * (0.18 + 0.07 * len(by_tau)))
    labels = plots.tau_labels(by_tau)
    for block, (panel, tables) in enumerate(zip(axes, by_block, strict=True)):
        panel.set_title(plots.panel_title(spec, block) + ("" if counts[block] else ": no group"))
        _draw_groups(panel, tables, labels)
        panel.set_ylim(max(n_rows, 1) - 0.4, -0.6)
        panel.axvline(0.0, **plots.GUIDE)
        legend = "\nFilled points are findings" if "finding" in tables[0] else ""
        panel.set_xlabel(plots.CONTRIBUTION + legend)
    if len(by_tau) > 1:
        axes[0].legend(fontsize="small")
    return plots.one_or_array(axes)
