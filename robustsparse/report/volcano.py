"""Volcano plots of the table of a scan."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..checks import checked_number
from ..errors import ArgumentError, OptionError, listing, suggestion
from .plots import GUIDE, MOST_VECTOR_POINTS, axes_of, label_text, one_or_array

_NEEDED_COLUMNS = ["response", "tau", "block", "column", "coef", "estimate", "test_p", "fdr"]
_MOST_LABELS = 5  # in each panel
_LABEL_SPACING = 0.055  # the least distance between two labels, as a share of the panel's height
_SMALLEST_P = 1e-300


def plot_scan(
    table: pd.DataFrame,
    column: str,
    *,
    tau: float | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw volcano plots of one column's effects on the mean and on the spread of each response.

    A point is a response, at its ``estimate`` and the -log10 of its ``test_p``. Discoveries are
    coloured, and the strongest are named. A scan without a scale has a single panel.

    Parameters
    ----------
    table : DataFrame
        The result of `scan` with ``penalty="none"``.
    column : str
        An entry of the table's ``column``, or a term that has only one column.
    tau : float, optional
        The tau to draw, if the scan has several.
    alpha : float
        The false discovery rate at which a response counts as a discovery.
    ax : Axes or sequence of Axes, optional
        Where to draw the panels.

    Returns
    -------
    Axes or array of Axes
        The panels. To the right the spread is wider, also for a tau below 0.5, whose scale has the
        opposite sign in the table.
    """
    if not isinstance(table, pd.DataFrame) or not set(_NEEDED_COLUMNS) <= set(table.columns):
        raise ArgumentError("table must be the result of scan() with penalty='none'.")
    alpha = checked_number("alpha", alpha, lambda level: 0 < level < 1, "between 0 and 1")
    rows = _at_tau(_of_column(table, column), tau)
    blocks = list(rows["block"].unique())
    axes = axes_of(ax, len(blocks))
    for panel, block in zip(axes, blocks, strict=True):
        _draw_volcano(panel, rows[rows["block"] == block], alpha)
    return one_or_array(axes)


def _of_column(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Return the rows of a column, which may be given by its term if that has no other."""
    names = table["column"].dropna().unique().tolist()
    if column not in names:
        terms = table.get("group", table["column"])
        of_term = table.loc[terms == column, "column"].dropna().unique().tolist()
        if len(of_term) > 1:
            raise OptionError(f"{column} has the columns {listing(of_term)}; choose one.")
        if not of_term:
            raise OptionError(
                f"The scan has no column {column!r}; it has {listing(names)}."
                f"{suggestion(str(column), names)}"
            )
        column = of_term[0]
    return table[table["column"] == column]


def _at_tau(rows: pd.DataFrame, tau: float | None) -> pd.DataFrame:
    """Return the rows at one tau, which need not be given if there is no other."""
    taus = rows["tau"].dropna().unique().tolist()
    if tau is None:
        if len(taus) > 1:
            raise OptionError(f"The scan has the taus {listing(taus)}; choose one with tau=.")
        return rows
    tau = checked_number("tau", tau, lambda level: 0 < level < 1, "between 0 and 1")
    is_at_tau = np.isclose(rows["tau"].to_numpy(float), tau)
    if not is_at_tau.any():
        raise OptionError(f"The scan has no tau={tau:g}; it has {listing(taus) or 'none'}.")
    return rows[is_at_tau]


def _draw_volcano(ax: Any, rows: pd.DataFrame, alpha: float) -> None:
    """Draw the rows of one block and column."""
    block, column, tau = rows[["block", "column", "tau"]].iloc[0]
    subject = "spread" if block == "scale" else str(block)
    if block in ("expectile", "quantile"):
        subject = "mean" if block == "expectile" and tau == 0.5 else f"{tau:g} {block}"
    tested = rows.dropna(subset="test_p")
    # A fit without standard errors has no corrected estimate, but can have a test of variability.
    effects = tested["estimate"].fillna(tested["coef"]).to_numpy(float)
    if block == "scale" and tau < 0.5:
        effects = -effects
    heights = -np.log10(tested["test_p"].to_numpy(float).clip(_SMALLEST_P))
    is_discovery = tested["fdr"].to_numpy(float) <= alpha

    style = {"linewidths": 0, "rasterized": len(tested) > MOST_VECTOR_POINTS}
    ax.scatter(effects[~is_discovery], heights[~is_discovery], s=8, color="0.65", **style)
    ax.scatter(effects[is_discovery], heights[is_discovery], s=14, color="C3", **style)
    ax.axvline(0.0, **GUIDE)
    if is_discovery.any():
        ax.axhline(heights[is_discovery].min(), linestyle="--", **GUIDE)
    reach = 1.35 * (np.abs(effects).max(initial=0.0) or 1.0)  # leaves room for the names
    ax.set_xlim(-reach, reach)
    ax.set_ylim(0.0, 1.08 * heights.max(initial=1.0))
    strongest = np.argsort(-np.where(is_discovery, heights, -1.0), kind="stable")
    strongest = strongest[: min(_MOST_LABELS, is_discovery.sum())]
    _name_points(
        ax, tested["response"].to_numpy()[strongest], effects[strongest], heights[strongest]
    )

    title = f"{subject.capitalize()}: {is_discovery.sum():,} of {len(tested):,} at FDR {alpha:g}"
    if len(tested) < len(rows):
        title += f" ({len(rows) - len(tested):,} untested)"
    ax.set_title(title)
    ax.set_xlabel(f"Effect of {label_text(column)} on the {subject}")
    ax.set_ylabel("−log₁₀ p")


def _name_points(ax: Any, names: Any, effects: Any, heights: Any) -> None:
    """Name points, given from the highest down, at the nearer edge and clear of each other."""
    top = ax.get_ylim()[1]
    ceilings = {"left": top, "right": top}
    for name, effect, height in zip(names, effects, heights, strict=True):
        side = "right" if effect > 0 else "left"
        level = min(height, ceilings[side])
        ceilings[side] = level - _LABEL_SPACING * top
        ax.annotate(
            label_text(name, 16),
            (effect, height),
            (0.99 if side == "right" else 0.01, level / top),
            textcoords="axes fraction",
            horizontalalignment=side,
            verticalalignment="center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": "0.6", "linewidth": 0.5},
        )
