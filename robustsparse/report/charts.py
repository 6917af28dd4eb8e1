"""Growth charts: centile curves against one variable, drawn over the data."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..design.recipe import formula_of
from ..design.table import Table
from ..design.values import Floats, Ints, level_text
from ..errors import OptionError, UnknownNameError, listing, suggestion
from ..record.spec import ModelSpec
from .plots import MOST_VECTOR_POINTS, axes_of, label_text
from .profiles import MOST_DISCRETE_VALUES, curve_grid, equations, typical_value

_MOST_PANELS = 6
_MOST_COLUMNS = 100  # of a matrix X that is copied into a frame of variables


def model_variables(spec: ModelSpec, data: Any) -> pd.DataFrame:
    """Return the model's variables, from ``data`` or else the fitted rows of positive weight."""
    if data is not None:
        table = Table(data)
        variables = formula_of(spec.design.recipe).variables()
        present = [name for name in variables if name in table.position]
        return table.frame.set_axis(table.names, axis=1)[present]
    design = spec.checked_design()
    rows = np.flatnonzero(design.weights > 0)
    if design.variables is not None:
        return design.variables.iloc[rows]
    if design.formula is not None or len(design.names) > _MOST_COLUMNS:
        raise OptionError("The fit has not kept its variables: they are too many. Give data=.")
    return pd.DataFrame(
        design.X.columns(np.arange(len(design.names)), rows).T, columns=design.names
    )


def chart_layout(
    frame: pd.DataFrame, x: str, by: str | None
) -> tuple[dict[Any, Ints], dict[Any, Any]]:
    """Return the rows of each level of ``by``, and the values at which other variables are held.

    ``frame`` holds the model's variables. Without ``by``, all rows stand under the key None.
    """
    names = [x] if by is None else [x, by]
    for name in names:
        if name not in frame:
            raise UnknownNameError(
                f"{name!r} is not a variable of the model.{suggestion(name, frame)}"
            )
    if frame[x].dtype.kind not in "iuf" or x == by:
        raise OptionError(f"x must be a numeric variable other than by, unlike {x!r}.")
    rows_by_level = (
        {None: np.arange(len(frame))} if by is None else frame.groupby(by, observed=True).indices
    )
    held = {name: typical_value(values) for name, values in frame.items() if name not in names}
    return rows_by_level, held


def centiles(
    frame: pd.DataFrame,
    y: Floats,
    response: str,
    x: str,
    by: str | None,
    quantiles: Callable[[pd.DataFrame], pd.DataFrame],
    ax: Any,
) -> Any:
    """Draw the growth chart of `Results.plot_centiles`, and return the axes.

    ``frame`` holds the model's variables and ``y`` the response, whose label is ``response``.
    ``quantiles`` predicts a column for each centile from a frame of variables.
    """
    rows_by_level, held = chart_layout(frame, x, by)
    if len(rows_by_level) > _MOST_PANELS:
        raise OptionError(
            f"by may have {_MOST_PANELS} levels at most, and {by!r} has {len(rows_by_level):,}."
        )
    held_text = listing(equations(held), 12)
    axes = axes_of(ax, len(rows_by_level), height=4.6)
    title_width = 120 // max(len(axes), 2)
    for panel, (level, rows) in zip(axes, rows_by_level.items(), strict=True):
        x_values = frame[x].to_numpy(dtype=float, na_value=np.nan)[rows]
        grid = np.unique(x_values[~np.isnan(x_values)])
        if len(grid) > MOST_DISCRETE_VALUES:
            grid = curve_grid(grid[0], grid[-1])
        fixed = held if by is None else {**held, by: level}
        curves = quantiles(pd.DataFrame({**fixed, x: grid}))
        is_crowded = len(rows) > MOST_VECTOR_POINTS
        panel.scatter(
            x_values, y[rows], s=4, c="0.6", alpha=0.5, linewidths=0, rasterized=is_crowded
        )
        _draw_centile_curves(panel, grid, curves)
        panel.set_xlabel(label_text(x))
        title_lines = [] if by is None else [f"{by} = {level_text(level)}"]
        if held:
            title_lines += textwrap.wrap(f"at {held_text}", title_width)
        title = "\n".join(label_text(line, title_width) for line in title_lines)
        panel.set_title(title, fontsize="small")
        if panel is not axes[0] and ax is None:
            panel.sharey(axes[0])
    axes[0].set_ylabel(label_text(response))
    axes[0].autoscale()
    return axes[0] if by is None else np.array(axes)


def _draw_centile_curves(ax: Any, grid: Floats, curves: pd.DataFrame) -> None:
    """Draw each column of ``curves``, with its centile at the right end and a bold median."""
    for q, curve in curves.items():
        ax.plot(grid, curve, color="C0", linewidth=2.0 if q == 0.5 else 1.0)
        ax.annotate(
            f"{100 * q:g}",
            xy=(grid[-1], curve.iloc[-1]),
            xytext=(3, 0),
            textcoords="offset points",
            va="center",
            fontsize="x-small",
            color="C0",
        )
