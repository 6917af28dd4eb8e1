"""Growth charts."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..design.recipe import formula_of
from ..design.table import Table
from ..design.values import Floats, level_text
from ..errors import OptionError, UnknownNameError, listing, suggestion
from ..record.spec import ModelSpec
from .plots import axes_of, label_text
from .profiles import as_text, between, typical

_MOST_PANELS = 6
_MOST_COLUMNS = 100


def points(spec: ModelSpec, data: Any) -> pd.DataFrame:
    """Return the variables that the model reads, in ``data`` or else in the studied rows."""
    if data is not None:
        table, read = Table(data), formula_of(spec.design.recipe).variables()
        return table.frame.set_axis(table.names, axis=1)[[x for x in read if x in table.position]]
    design = spec.checked()
    rows = np.flatnonzero(design.weights > 0)
    if design.variables is not None:
        return design.variables.iloc[rows]
    if design.formula is not None or len(design.names) > _MOST_COLUMNS:
        raise OptionError("The fit has not kept its variables: they are too many. Give data=.")
    return pd.DataFrame(
        design.X.columns(np.arange(len(design.names)), rows).T, columns=design.names
    )


def centiles(
    frame: pd.DataFrame,
    y: Floats,
    response: str,
    names: tuple[str, str | None],
    quantiles: Callable[[pd.DataFrame], pd.DataFrame],
    ax: Any,
) -> Any:
    """Draw `Results.plot_centiles`; ``names`` are its x and by."""
    x, by = names
    for name in names[: 1 + (by is not None)]:
        if name not in frame:
            raise UnknownNameError(
                f"{name!r} is not a variable of the model.{suggestion(name, frame)}"
            )
    if frame[x].dtype.kind not in "iuf" or x == by:
        raise OptionError(f"x must be a numeric variable other than by, unlike {x!r}.")
    panels = (
        [(None, np.arange(len(frame)))]
        if by is None
        else list(frame.groupby(by, observed=True).indices.items())
    )
    if len(panels) > _MOST_PANELS:
        raise OptionError(
            f"by may have {_MOST_PANELS} levels at most, and {by!r} has {len(panels):,}."
        )
    held = {name: typical(values) for name, values in frame.items() if name not in names}
    axes = axes_of(ax, len(panels), 4.6)
    where = listing(as_text(held), 12)
    for panel, (level, rows) in zip(axes, panels, strict=True):
        along = frame[x].to_numpy(dtype=float, na_value=np.nan)[rows]
        grid = np.unique(along[~np.isnan(along)])
        grid = between(grid[0], grid[-1]) if len(grid) > 10 else grid
        curves = quantiles(pd.DataFrame({**held, **({} if by is None else {by: level}), x: grid}))
        panel.scatter(
            along, y[rows], 4, "0.6", alpha=0.5, linewidths=0, rasterized=len(rows) > 2000
        )
        for q, curve in curves.items():
            panel.plot(grid, curve, color="C0", linewidth=2.0 if q == 0.5 else 1.0)
            end, style = (grid[-1], curve.iloc[-1]), {"textcoords": "offset points", "va": "center"}
            panel.annotate(f"{100 * q:g}", end, (3, 0), fontsize="x-small", color="C0", **style)
        panel.set_xlabel(label_text(x))
        title = [f"{by} = {level_text(level)}"] * (by is not None)
        width = 120 // max(len(axes), 2)
        title += textwrap.wrap(f"at {where}" * bool(held), width)
        panel.set_title("\n".join(label_text(line, width) for line in title), fontsize="small")
        if panel is not axes[0] and ax is None:
            panel.sharey(axes[0])
    axes[0].set_ylabel(label_text(response))
    axes[0].autoscale()
    return axes[0] if by is None else np.array(axes)
