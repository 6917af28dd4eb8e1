"""The distribution of a new response: prediction intervals, quantiles, centiles and charts."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ..checks import check_flag, checked_integer, checked_number
from ..design.design import NewRows
from ..design.recipe import formula_of
from ..design.selection import Completeness, RowSelection, read_vector
from ..design.table import Table
from ..design.undoing import Inverse, back_transformation
from ..design.values import Floats
from ..errors import ArgumentError, ExtrapolationWarning, OptionError, pandas_lock, warn
from ..inference.centiles import scores_of, values_at
from ..inference.heaps import Bounds, bounds_of, within_bounds
from ..record.effects import variable_values
from ..record.record import Fitted
from ..record.spec import ModelSpec
from ..report.calibration import Calibration, calibration, plot
from .centile_charts import CentileCharts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHART_LEVELS = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)  # the usual lines of a growth chart
# A quantile of a response with ties is one of its values, but for the solver's rounding. A response
# within this many standard deviations of a quantile counts as equal to it.
_TIE_TOLERANCE = 1e-6


def _checked_probability(name: str, value: Any) -> float:
    """Return the argument ``name`` as a float, or raise unless it is strictly between 0 and 1."""
    return checked_number(name, value, lambda x: 0 < x < 1, "between 0 and 1, such as 0.9")


class Distribution(CentileCharts):
    """The methods of the results that rest on each row's conditional quantile function."""

    _spec: ModelSpec

    @property
    @abstractmethod
    def _fitted(self) -> Fitted:
        """The fit, or that at one of the taus."""

    @property
    def _distributions(self) -> list[Distribution]:
        return [self]

    @property
    def _bounds(self) -> Bounds:
        """The floor and the ceiling at which the response piles up, if it does."""
        design = self._spec.design
        if len(design.y):
            return bounds_of(design.y[design.weights > 0])
        centiles = self._fitted.centiles
        return (
            Bounds() if isinstance(centiles, str) or not centiles.heaps else centiles.heaps.bounds
        )

    @abstractmethod
    def _rows(self, data: Any, X: Any) -> NewRows:
        """Return the design of new data, or of the fitted rows if there are no new data."""

    @abstractmethod
    def _quantile_curves(self, rows: NewRows | None) -> tuple[Floats, Floats]:
        """Return a grid of normal scores, and each row's conditional quantiles at those scores.

        Without ``rows``, return out-of-fold quantiles of the fitted rows with positive weight.
        """

    def _quantiles(self, rows: NewRows | None, q: Any) -> pd.DataFrame:
        """Return each row's quantiles at the levels ``q``, and warn if any are extrapolated."""
        levels = [
            _checked_probability("q", level) for level in np.ravel(np.asarray(q, dtype=object))
        ]
        scores, curves = self._quantile_curves(rows)
        wanted_scores = ndtri(levels)
        if np.any((wanted_scores < scores[0] - 1e-9) | (wanted_scores > scores[-1] + 1e-9)):
            warn(
                f"The fit knows the quantiles from {ndtr(scores[0]):.3g} to "
                f"{ndtr(scores[-1]):.3g}. Those beyond were extrapolated.",
                ExtrapolationWarning,
            )
        quantiles = within_bounds(values_at(scores, curves, wanted_scores), self._bounds)
        return pd.DataFrame(quantiles, rows and rows.labels.index, levels)

    def _back_transform(self, response_scale: bool) -> tuple[Inverse, str]:
        """Return the function that converts the response to the requested units, and its label."""
        check_flag("response_scale", response_scale)
        design = self._spec.design
        response = formula_of(design.recipe).response
        is_plain = design.formula is None or bool(response and response.is_variable)
        return back_transformation(design.response, is_plain or not response_scale)

    def predict_quantile(
        self,
        data: Any = None,
        q: float | Sequence[float] = 0.5,
        *,
        X: Any = None,
        response_scale: bool = False,
    ) -> pd.DataFrame:
        """Return quantiles of a new response, in a column for each ``q``. They never cross.

        The quantiles come from out-of-fold residuals, so they do not assume normality, and they
        include the fit's own uncertainty. A list of quantile fits gives its own predictions
        instead, put in order. ``data`` and ``X`` are as for `predict`.

        With ``response_scale=True``, the quantiles of ``log(y)`` or ``sqrt(y)`` are given in y's
        own units. That is exact, as it would not be for a mean.
        """
        inverse, _ = self._back_transform(response_scale)
        quantiles = self._quantiles(self._rows(data, X), q)
        return pd.DataFrame(inverse(quantiles.to_numpy()), quantiles.index, quantiles.columns)

    def predict_interval(
        self, data: Any = None, level: float = 0.9, *, X: Any = None, response_scale: bool = False
    ) -> pd.DataFrame:
        """Return the ``lower`` and ``upper`` limit of a prediction interval for each row.

        The interval holds a new response with probability ``level``, and has equal tails. In a
        coupled fit its width follows the scale. ``response_scale`` is as for `predict_quantile`.
        """
        tail = (1.0 - _checked_probability("level", level)) / 2
        return self.predict_quantile(
            data, [tail, 1.0 - tail], X=X, response_scale=response_scale
        ).set_axis(["lower", "upper"], axis=1)

    def _rows_and_response(self, data: Any, X: Any, y: Any) -> tuple[NewRows, Floats]:
        """Return the design and the observed response of new data, or else of the fitted rows."""
        design = self._spec.design
        if data is None and X is None and y is None:
            return self._rows(None, None), design.y
        if (y is None) == (design.formula is None):
            raise ArgumentError("Give the response as in the fit: in the data, or as y= beside X.")
        if design.formula is None:
            matrix = X if data is None else data
            pair = (matrix, y)
        else:
            pair = (data, X)
        with pandas_lock:
            rows, values, _ = design.recipe.held_out(pair if design.n_matrix_columns else data)
        Completeness(rows.labels.index).check(values, [design.response])
        return rows, values

    def centile(self, data: Any = None, *, X: Any = None, y: Any = None) -> pd.DataFrame:
        """Return the ``centile`` of each row's observed response, from 0 to 100, and its ``z``.

        z is the normal score of that centile. Beyond the residuals that the fit has seen, both are
        extrapolated. After a fit to ``X=`` and ``y=``, give both.
        """
        rows, values = self._rows_and_response(data, X, y)
        scores, curves = self._quantile_curves(rows)
        z = scores_of(scores, curves, values, self._bounds)
        return pd.DataFrame({"centile": 100.0 * ndtr(z), "z": z}, rows.labels.index)

    def _chart_levels(self) -> Sequence[float]:
        """Return the quantile levels that charts show by default."""
        return _CHART_LEVELS

    def _calibration(
        self, by: Any, data: Any, X: Any, y: Any, q: Any, bands: int, weights: Any
    ) -> Calibration:
        """Return the table of `calibration`, with each band's effective sample size."""
        design = self._spec.design
        bands = checked_integer("bands", bands, 1)
        levels = self._chart_levels() if q is None else q
        if q is None and len(levels) > len(_CHART_LEVELS):  # too many to tell apart
            levels = sorted(
                {min(levels, key=lambda tau: abs(tau - usual)) for usual in _CHART_LEVELS}
            )
        if data is None and X is None and y is None:
            if weights is not None:
                raise OptionError("weights= is for new data. The fitted rows have their own.")
            quantiles = self._quantiles(None, levels)
            has_weight = design.weights > 0
            by_values = variable_values(self._spec, by)
            response = design.y[has_weight]
            weights = design.weights[has_weight]
        else:
            rows, response = self._rows_and_response(data, X, y)
            table = Table(data) if design.formula is not None else None
            by_values = read_vector(by, table, rows.labels, "by")
            quantiles = self._quantiles(rows, levels)
            weights = RowSelection.read(weights, None, table, rows.labels).weights
        is_complete = np.isfinite(quantiles.iloc[:, 0].to_numpy() + response) & (weights > 0)
        by_name = by if isinstance(by, str) else getattr(by, "name", None) or "by"
        by_values = by_values[is_complete].reset_index(drop=True).rename(by_name)
        tolerance = _TIE_TOLERANCE * np.std(response[is_complete])
        is_below = (response - tolerance)[is_complete, None] <= quantiles.to_numpy()[is_complete]
        return calibration(
            by_values, is_below, weights[is_complete], list(quantiles.columns), bands
        )

    def calibration(
        self,
        by: Any,
        data: Any = None,
        *,
        q: Sequence[float] | None = None,
        bands: int = 10,
        X: Any = None,
        y: Any = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        """Return the share of held-out rows at or below each centile, in bands of a variable.

        Each share should be near its column's ``q``. The first column counts the band's ``rows``.

        Parameters
        ----------
        by : str or vector
            A variable of the model or of ``data``, or a value for each row. A number is cut into
            ``bands`` of about equal size, and a factor keeps its levels.
        data
            Rows that the fit has not seen, with ``X`` and ``y`` as for `centile`.
            By default each fitted row is judged by the fit that left out its fold, with
            its weight. All bands together are then right by construction, but no single one is.
        q
            The quantile levels to check, with the default of `plot_centiles`. Of more than seven
            taus, the nearest to that method's seven levels are used.
        weights : str or vector, optional
            The weights of the rows of ``data``, which otherwise count equally.
        """
        return self._calibration(by, data, X, y, q, bands, weights).table

    def plot_calibration(
        self,
        by: Any,
        data: Any = None,
        *,
        q: Sequence[float] | None = None,
        bands: int = 10,
        X: Any = None,
        y: Any = None,
        ax: Any = None,
        weights: Any = None,
    ) -> Axes | Any:
        """Draw `calibration`, with 95% binomial ranges for independent rows; return the axes."""
        return plot(
            self._calibration(by, data, X, y, q, bands, weights), self._spec.design.response, ax
        )
