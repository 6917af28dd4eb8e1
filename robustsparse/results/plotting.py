"""The plotting methods of `Results`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..report import plots
from .estimated import Estimated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plotting(Estimated):
    """The part of `Results` that draws."""

    def plot_path(self, ax: Any = None) -> Any:
        """Draw the coefficients against lambda, coloured by group, and return the axes.

        A fit of wide or overlapping groups draws each group's contribution in their place.
        A coupled fit has a panel for the mean and another for the scale, so it takes and returns a
        pair of axes.
        """
        return plots.path(self._record, ax)

    def plot_cv(self, ax: Axes | None = None) -> Axes:
        """Draw the tuning criterion against lambda, and return the axes."""
        return plots.tuning(self._record, ax)

    def plot_residuals(self, ax: Axes | None = None) -> Axes:
        """Draw the residuals against the fitted values, with any outliers, and return the axes."""
        return plots.residuals(self._record, ax)
