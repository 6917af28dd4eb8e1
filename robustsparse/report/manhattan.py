"""The evidence for each variant, along the genome."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, OptionError
from ..record.record import Fitted
from ..record.spec import ModelSpec
from .plots import GUIDE, axes_of, label_text

_GAP = 0.01  # between chromosomes, as a share of the genome
_MOST_LABELS = 6


def _places(spec: ModelSpec, variants: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """Return each group's ``place`` and ``chromosome`` number, and each chromosome's middle."""
    number, names = pd.factorize(variants["chromosome"])
    position = variants["position"].groupby(number)
    lengths = (position.max() - position.min() + 1).to_numpy()
    starts = np.append(0.0, np.cumsum(lengths + _GAP * lengths.sum()))[:-1]
    place = starts[number] + (variants["position"] - position.transform("min")).to_numpy()
    grouping = spec.groupings[0]
    table = pd.DataFrame({"place": place, "chromosome": number})
    by_group = table.groupby(grouping.group_of[-len(variants) :]).quantile(
        0.5, interpolation="lower"
    )
    labels = pd.Index(
        [grouping.labels[k] for k in by_group.index], dtype=object, tupleize_cols=False
    )
    return by_group.set_axis(labels), pd.Series(starts + lengths / 2, names)


def manhattan(res: Fitted, ax: Any, alpha: float) -> Any:
    """Draw `Results.plot_manhattan`."""
    spec = res.estimates.spec
    if spec.design.variants is None:
        raise OptionError("plot_manhattan() needs the positions: fit with X=read_plink(...).")
    if (evidence := res.evidence).refusal:
        raise DataError(evidence.refusal)
    (ax,), found = axes_of(ax, width=10.0, height=4.4), evidence.found(alpha)
    places, middles = _places(spec, spec.design.variants)
    for sign, (question, values) in zip((1, -1), evidence.marginal.items(), strict=False):
        points = places.assign(height=sign * values).dropna()
        shades = np.where(points["chromosome"] % 2, "0.7", "0.45")
        ax.scatter(points["place"], points["height"], 5, shades, linewidths=0, rasterized=True)
        leads = points[points.index.isin(list(found[question]))]
        rivals = [x for lead in leads.index for x in found[question][lead]]
        sets = points[points.index.isin(rivals)]
        ax.scatter(
            sets["place"], sets["height"], 9, "C1", linewidths=0, label="In its set" * (sign > 0)
        )
        ax.scatter(
            leads["place"], leads["height"], 24, "C3", marker="D", label="Finding" * (sign > 0)
        )
        for name, point in leads.sort_values("height", key=abs).tail(_MOST_LABELS).iterrows():
            at, style = (point["place"], point["height"]), {"textcoords": "offset points"}
            ax.annotate(label_text(name, 24), at, (5, -2), fontsize="x-small", **style)
    ax.axhline(0.0, **GUIDE)
    ax.set_xticks(middles.to_numpy(), map(label_text, middles.index), fontsize="x-small")
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    ax.set_xlabel("Chromosome")
    ax.set_ylabel("−log₁₀ p on its own" + "\nspread (down), mean (up)" * spec.is_coupled)
    ax.set_title(label_text(spec.design.response))
    ax.legend(fontsize="small", frameon=False, loc="upper right")
    return ax
