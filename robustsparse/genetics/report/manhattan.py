"""Manhattan plots: each variant's -log₁₀ p along the genome, for `gwas` and for a fit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, OptionError, listing
from ...record.record import Fitted
from ...report.plots import GUIDE, axes_of, label_text
from ..design.variant_columns import named_variants
from ..files.plink_codes import is_placed
from ..record import GwasRecord
from ..storage.calls import Calls
from .associations import pvalue_text
from .regions import region_leads

_GAP = 0.01  # between chromosomes, as a share of the genome
_UNPLACED = "?"  # the label of the variants with chromosome 0 or position 0
_UNPLACED_WIDTH = 0.04  # as a share of the genome
_MOST_LABELS = 8
_APART = 0.09  # of the width and of the height, between two labels

# For each test, maps each lead to the other members of its set.
Leads = Mapping[str, Mapping[Hashable, Sequence[Hashable]]]


def _genome_axis(variants: pd.DataFrame, codes: pd.Series) -> tuple[pd.DataFrame, pd.Series]:
    """Lay the chromosomes end to end on the horizontal axis, and any unplaced variants after them.

    Return each variant's ``place`` on it and ``chromosome`` number, and each chromosome's middle.
    If there is only one chromosome, a place is the position itself.
    """
    placed = is_placed(codes, variants["position"])
    number = np.zeros(len(variants), np.int64)
    number[placed], names = pd.factorize(variants["chromosome"][placed])
    positions = variants["position"][placed]
    by_chromosome = positions.groupby(number[placed])
    first = by_chromosome.min().to_numpy()
    lengths = by_chromosome.max().to_numpy() - first + 1
    gap = _GAP * lengths.sum()
    starts = first if len(names) == 1 else np.cumsum(lengths + gap) - (lengths + gap)
    place = np.zeros(len(variants))
    place[placed] = (starts - first)[number[placed]] + positions.to_numpy()
    middles = pd.Series(starts + lengths / 2, names)
    if not placed.all():  # they get a strip of their own, in the order of the file
        width = max(_UNPLACED_WIDTH * lengths.sum(), 1.0)
        start = place.max() + 2 * gap
        place[~placed] = np.linspace(start, start + width, np.sum(~placed))
        number[~placed] = len(names)
        middles[_UNPLACED] = start + width / 2
    return pd.DataFrame({"place": place, "chromosome": number}, variants.index), middles


def _label_genome_axis(ax: Any, places: pd.DataFrame, middles: pd.Series) -> None:
    """Mark the chromosomes on the horizontal axis, or the positions if there is only one."""
    chromosomes = middles.index.drop(_UNPLACED, errors="ignore")
    if len(chromosomes) != 1:
        ax.set_xticks(middles.to_numpy(), map(label_text, middles.index), fontsize="x-small")
        ax.set_xlabel("Chromosome")
        return
    positions = places["place"][places["chromosome"] == 0]
    ticks = [x for x in ax.get_xticks() if ax.get_xlim()[0] <= x <= positions.max() and x >= 0]
    labels = [f"{x / 1e6:.9g}" for x in ticks]
    if _UNPLACED in middles:
        ticks.append(middles[_UNPLACED])
        labels.append(_UNPLACED)
    ax.set_xticks(ticks, labels, fontsize="small")
    ax.set_xlabel(f"Position on chromosome {label_text(chromosomes[0])}, Mb")


def _label_leads(ax: Any, leads: pd.DataFrame) -> None:
    """Label the strongest leads, skipping any whose label would overlap an earlier one."""
    extent = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1) * [1.0, 0.5]
    labelled: list[Any] = []
    for name, lead in leads.sort_values("height", key=abs, ascending=False).iterrows():
        point = np.array([lead["place"], lead["height"]])
        if len(labelled) < _MOST_LABELS and all(
            (abs(point - other) > _APART * extent).any() for other in labelled
        ):
            labelled.append(point)
            side = 1 if point[0] < ax.get_xlim()[1] - _APART * extent[0] else -1
            style = {"textcoords": "offset points", "ha": "left" if side > 0 else "right"}
            ax.annotate(label_text(name, 24), point, (5 * side, -2), fontsize="x-small", **style)


def _draw_manhattan(
    ax: Any,
    places: pd.DataFrame,
    middles: pd.Series,
    heights: Mapping[str, pd.Series],
    sets: Leads,
    threshold: float | None,
    *,
    title: str,
    lead_label: str,
    threshold_label: str,
) -> Any:
    """Draw the first test's ``heights`` upwards and any second one's downwards; return the axes.

    ``places`` and ``middles`` come from `_genome_axis`. The heights and the ``threshold`` are
    -log₁₀ p, and the two labels are for the legend.
    """
    (ax,) = axes_of(ax, width=10.0, height=4.6)
    leads_by_test = []
    legend: dict[str, Any] = {}
    for sign, (test, values) in zip((1, -1), heights.items(), strict=False):
        points = places.assign(height=sign * values).dropna()
        shades = np.array([[0.45] * 3, [0.7] * 3])[points["chromosome"].to_numpy(np.int64) % 2]
        ax.scatter(points["place"], points["height"], 5, shades, linewidths=0, rasterized=True)
        leads = points[points.index.isin(list(sets[test]))]
        member_names = [name for lead in leads.index for name in sets[test][lead]]
        members = points[points.index.isin(member_names)]
        member_marks = ax.scatter(members["place"], members["height"], 9, "C1", linewidths=0)
        lead_marks = ax.scatter(leads["place"], leads["height"], 24, "C3", marker="D")
        if len(leads):
            legend[lead_label] = lead_marks
        if len(members):
            legend["In its set"] = member_marks
        if threshold is not None:
            legend[threshold_label] = ax.axhline(
                sign * threshold, color="C0", linewidth=0.8, linestyle="--"
            )
        leads_by_test.append(leads)
    ax.axhline(0.0, **GUIDE)
    for leads in leads_by_test:
        _label_leads(ax, leads)
    _label_genome_axis(ax, places, middles)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    which = "\nspread (down), mean (up)" if len(heights) > 1 else f", {next(iter(heights))}"
    ax.set_ylabel("−log₁₀ p on its own" + which.removesuffix(", effect"))
    ax.set_title(label_text(title), loc="left")
    # Above the axes, where no key can pass for a variant.
    style = {"loc": "lower right", "bbox_to_anchor": (1.0, 1.0), "ncols": 3, "fontsize": "small"}
    if legend:
        ax.legend(legend.values(), legend, **style)
    return ax


def plot_gwas(
    record: GwasRecord, calls: Calls, tests: Sequence[str], threshold: float, ax: Any
) -> Any:
    """Draw the Manhattan plot of `gwas`, with a line at the -log₁₀ p ``threshold``."""
    leads = {
        test: dict.fromkeys(region_leads(record, calls, test, threshold), ()) for test in tests
    }
    heights = {test: record.heights[test] for test in tests}
    places, middles = _genome_axis(record.table, record.codes)
    return _draw_manhattan(
        ax,
        places,
        middles,
        heights,
        leads,
        threshold,
        title=record.response,
        lead_label="Strongest in its region",
        threshold_label=f"p = {pvalue_text(threshold, 0)}",
    )


def plot_fit_manhattan(res: Fitted, ax: Any, alpha: float) -> Any:
    """Draw the Manhattan plot of a fit, with its findings at level ``alpha`` marked."""
    spec = res.estimates.spec
    if spec.design.variants is None:
        raise OptionError("plot_manhattan() needs the positions: fit with X=read_plink(...).")
    evidence = res.evidence_with_marginals
    if evidence.refusal:
        raise DataError(evidence.refusal)
    grouping = spec.groupings[0]
    variants = spec.design.variants
    places, middles = _genome_axis(variants, variants["code"])
    # A group of variants is drawn at its median variant.
    places = places.groupby(grouping.group_of[-len(places) :]).quantile(0.5, interpolation="lower")
    labels = pd.Index([grouping.labels[k] for k in places.index], dtype=object, tupleize_cols=False)
    sets = evidence.leads_at(alpha)
    title = spec.design.response
    if len(named := named_variants(spec.design).index):
        title += f" (not drawn: {listing(named, 2)})"  # terms of the formula have no scan
    threshold = float(np.log10(len(places) / alpha)) if evidence.is_scanned else None
    return _draw_manhattan(
        ax,
        places.set_axis(labels),
        middles,
        evidence.marginal,
        sets,
        threshold,
        title=title,
        lead_label="Finding",
        threshold_label=f"Bonferroni's level for {100 * alpha:g}%",
    )
