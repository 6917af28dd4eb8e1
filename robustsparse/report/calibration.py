"""Observed against nominal centiles, in bands of a variable."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ..design.values import Bools, Floats, level_text
from ..errors import DataError
from ..solver.spread import effective_sample_size
from .plots import GUIDE, axes_of, label_text


class Calibration(NamedTuple):
    """The ``table`` of `Results.calibration`, and the unweighted rows that each band is worth."""

    table: pd.DataFrame
    counts: Floats


def calibration(
    by: pd.Series, is_below: Bools, weights: Floats, levels: list[float], bands: int
) -> Calibration:
    """``is_below`` says, by row and level, whether the response lies below that centile."""
    if by.dtype.kind in "iuf" and by.nunique() > bands:
        number = pd.qcut(by, bands, labels=False, duplicates="drop")
        ends = by.groupby(number).agg(["min", "max"])
        names = [f"{a:.4g} to {b:.4g}" if a < b else f"{a:.4g}" for a, b in ends.to_numpy(float)]
        codes = ends.index.get_indexer(number)
    else:
        codes, found = pd.factorize(by, sort=True)
        names = list(map(level_text, found))
    if not names:
        raise DataError(f"No row has both {by.name} and the model's own variables.")
    each = [codes == k for k in range(len(names))]
    shares = [np.average(is_below[x], 0, weights[x]) for x in each]
    table = pd.DataFrame(shares, pd.Index(names, name=by.name), levels)
    table.insert(0, "rows", np.sum(each, axis=1))
    counts = [effective_sample_size(weights[x] / weights[x].sum()) for x in each]
    return Calibration(table, np.array(counts))


def plot(found: Calibration, response: str, ax: Any) -> Any:
    """Draw `Results.plot_calibration`, on a normal scale so that the tails can be read."""
    from scipy.stats import binom

    (ax,), table, counts = axes_of(ax, height=4.8), found.table.drop(columns="rows"), found.counts
    places, least = np.arange(len(table)), 0.5 / max(counts.max(), 2.0)

    def height(shares: Any) -> Floats:
        return np.asarray(ndtri(np.clip(shares, least, 1.0 - least)))

    for k, (q, shares) in enumerate(table.items()):
        low, high = np.divide(binom.interval(0.95, np.round(counts), q), np.round(counts))
        colour, is_out = f"C{k % 2 * 9}", ((shares < low) | (shares > high)).to_numpy()
        ax.fill_between(places, height(low), height(high), color=colour, alpha=0.15, linewidth=0)
        ax.axhline(ndtri(q), **GUIDE)
        ax.plot(places, height(shares), "o-", color=colour, markersize=3, linewidth=1)
        ax.scatter(places[is_out], height(shares)[is_out], 28, "C3", zorder=3)
    ticks = ndtri(table.columns.to_numpy(float))
    ax.set_yticks(ticks, [f"{100 * x:.3g}" for x in ndtr(ticks)])
    ax.set_xticks(places, [label_text(x, 20) for x in table.index], rotation=40, ha="right")
    ax.set_xlabel(label_text(table.index.name))
    ax.set_ylabel(f"Held-out rows below\neach centile of {label_text(response)}, %")
    ax.set_title("A red point lies outside the 95% range of chance", fontsize="medium")
    return ax
