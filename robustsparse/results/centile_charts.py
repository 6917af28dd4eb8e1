"""Reference centiles against one variable: their chart, and their table with intervals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from ..design.design import NewRows
from ..design.undoing import Inverse
from ..design.values import Floats
from ..errors import OptionError, collected_warnings, distinct_warnings
from ..fits.centile_intervals import CentileIntervals
from ..inference.core.wald import TTests
from ..inference.heaps import Bounds
from ..inference.pooling import pooled_tests
from ..record.record import Fitted
from ..record.spec import ModelSpec
from ..report import charts
from ..report.profiles import MOST_DISCRETE_VALUES
from ..solver.threads import single_threaded_blas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEVELS = 50


class _Chart(Protocol):
    """What a chart or a table needs of one fit's centiles; `Distribution` describes each method."""

    @property
    def _fitted(self) -> Fitted: ...
    @property
    def _bounds(self) -> Bounds: ...
    def _rows(self, data: Any, X: Any) -> NewRows: ...
    def _rows_and_response(self, data: Any, X: Any, y: Any) -> tuple[NewRows, Floats]: ...
    def _quantile_curves(self, rows: NewRows | None) -> tuple[Floats, Floats]: ...
    def _quantiles(self, rows: NewRows | None, q: Any) -> pd.DataFrame: ...
    def _back_transform(self, response_scale: bool) -> tuple[Inverse, str]: ...
    def _chart_levels(self) -> Sequence[float]: ...


class CentileCharts(ABC):
    """The chart and the table of centiles, for a single fit or for pooled ones."""

    @property
    @abstractmethod
    def _distributions(self) -> Sequence[_Chart]:
        """The fit to each imputed data set; a single fit unless the results are pooled."""

    def _mean_quantiles(self, points: pd.DataFrame, q: Any) -> pd.DataFrame:
        """Return the centiles at some values of the variables, averaged over any imputations."""
        levels = self._distributions[0]._chart_levels() if q is None else q
        with distinct_warnings():
            tables = [x._quantiles(x._rows(points, None), levels) for x in self._distributions]
        at_bound = np.isin(tables, self._distributions[0]._bounds).all(axis=0)
        return tables[0].where(at_bound, np.mean(tables, axis=0))

    def plot_centiles(
        self,
        x: str,
        by: str | None = None,
        *,
        q: Sequence[float] | None = None,
        data: Any = None,
        ax: Any = None,
        response_scale: bool = False,
    ) -> Axes | Any:
        """Draw a growth chart: centile curves against the variable ``x``, over the data.

        Other variables are held at their median, or their commonest level. The axes are returned.
        Pooled results draw their average curves over the first imputed data set.

        Parameters
        ----------
        by
            A variable with a few levels. Each gets a panel, and an array of axes is returned.
        q
            The quantiles to draw. By default seven from 0.03 to 0.97, or the taus of a list.
        data
            The rows to draw, by default the fitted rows.
        response_scale
            As for `predict_quantile`.
        """
        first = self._distributions[0]
        spec = _chartable_spec(first, "plot_centiles")
        if data is not None and spec.design.formula is None:
            raise OptionError("data has an effect only after a fit to a formula.")
        frame = charts.model_variables(spec, data)
        _, y = first._rows_and_response(data, X=None, y=None)
        y = y[spec.design.weights > 0] if data is None else y
        inverse, name = first._back_transform(response_scale)

        def quantiles(points: pd.DataFrame) -> pd.DataFrame:
            return self._mean_quantiles(points, q).apply(inverse, raw=True)

        return charts.centiles(frame, inverse(y), name, x, by, quantiles, ax)

    def centile_table(
        self,
        x: str,
        values: Sequence[float] | None = None,
        by: str | None = None,
        q: float | Sequence[float] | None = None,
        alpha: float = 0.05,
        response_scale: bool = False,
    ) -> pd.DataFrame:
        """Return the centiles of `plot_centiles` at some values of x, with confidence intervals.

        Other variables are held at their median, or their commonest level. The intervals come from
        a quantile regression at each centile, so they do not assume that the errors keep one shape.
        They allow for the learnt smoothness, and for any weights, clusters and strata.

        Parameters
        ----------
        x, values
            A numeric variable of the model, and its values. By default about ten round ones.
        by
            A variable with a few levels, each of which gets its own rows.
        q
            The quantiles. By default seven from 0.03 to 0.97, or the taus of a list.
        alpha
            The intervals have level ``1 - alpha``.
        response_scale
            Whether to undo a logarithm or a root of the response.

        Returns
        -------
        DataFrame
            By value, level and ``q``: ``estimate``, ``conf_low`` and ``conf_high``. An interval is
            widened if need be to hold the estimate, and an estimate at its very end shows that the
            chart fits badly there. A centile that lies on a heap of values has no interval.

        Examples
        --------
        >>> import robustsparse as rs
        >>> res = rs.cogper("bwt ~ lwt + smoke", rs.datasets.load("birthwt"))
        >>> res.centile_table("lwt", [110, 150], by="smoke", q=[0.1, 0.9]).shape
        (8, 3)
        """
        first = self._distributions[0]
        spec = _chartable_spec(first, "centile_table")
        inverse, _ = first._back_transform(response_scale)
        points = _points(charts.model_variables(spec, None), x, values, by)
        quantiles = self._mean_quantiles(points, q)
        taus = list(quantiles.columns)
        estimates = quantiles.to_numpy()

        tests = [_tests(chart, points, x, taus) for chart in self._distributions]
        by_tau = [pooled_tests(of_tau).interval(alpha) for of_tau in zip(*tests, strict=True)]
        low, high = np.transpose(by_tau, (1, 2, 0)).clip(*first._bounds)
        on_heap = np.isin(estimates, first._bounds)
        columns = {
            "estimate": estimates,
            "conf_low": np.where(on_heap, np.nan, np.minimum(low, estimates)),
            "conf_high": np.where(on_heap, np.nan, np.maximum(high, estimates)),
        }
        labels = points[[x] if by is None else [x, by]].iloc[
            np.arange(len(points)).repeat(len(taus))
        ]
        index = pd.MultiIndex.from_arrays(
            [*(column for _, column in labels.items()), np.tile(taus, len(points))],
            names=[*labels, "q"],
        )
        return pd.DataFrame(
            {name: inverse(cells.ravel()) for name, cells in columns.items()}, index
        )


def _chartable_spec(chart: _Chart, method: str) -> ModelSpec:
    """Return a fit's model, or raise if it has both a formula and a matrix."""
    spec = chart._fitted.estimates.spec
    if spec.design.formula is not None and spec.design.n_matrix_columns:
        raise OptionError(f"{method}() needs a fit to a formula alone, or to X= alone.")
    return spec


def _points(frame: pd.DataFrame, x: str, values: Any, by: str | None) -> pd.DataFrame:
    """Return the model's variables at each value of x and level of ``by``."""
    rows_by_level, held = charts.chart_layout(frame, x, by)
    if len(rows_by_level) > _MOST_LEVELS:
        raise OptionError(f"by should have a few levels, and {by!r} has {len(rows_by_level):,}.")
    grid = _round_values(frame[x].to_numpy(float)) if values is None else np.ravel(values)
    if grid.dtype.kind not in "iuf" or not len(grid) or not np.isfinite(grid).all():
        raise OptionError(f"values must hold at least one number for {x}, unlike {values!r}.")
    levels = [{} if by is None else {by: level} for level in rows_by_level]
    return pd.DataFrame([{**held, x: value, **level} for value in grid for level in levels])


def _round_values(x: Floats) -> Floats:
    """Return the values of x if they are few; else up to eleven round numbers within its range."""
    distinct = np.unique(x)
    if len(distinct) <= MOST_DISCRETE_VALUES:
        return distinct
    least_step = np.ptp(x) / 10
    exponent = int(np.floor(np.log10(least_step)))
    step = next(k * 10.0**exponent for k in (1, 2, 5, 10) if k * 10.0**exponent >= least_step)
    multiples = np.arange(np.ceil(x.min() / step), np.floor(x.max() / step) + 1)
    return np.round(multiples * step, -exponent) + 0.0


def _tests(chart: _Chart, points: pd.DataFrame, x: str, taus: Sequence[float]) -> list[TTests]:
    """Return for each tau the tests of one fit's centile at the ``points``."""
    estimates = chart._fitted.estimates
    design = estimates.spec.design
    observed = charts.model_variables(estimates.spec, None)[x].to_numpy(float)
    with collected_warnings(), single_threaded_blas():  # the estimates have given the warnings
        scores, curves = chart._quantile_curves(chart._rows(None, None))
        curves = curves[design.weights > 0]
        rows = chart._rows(points, None)
        intervals = CentileIntervals(estimates, rows, x, observed, points[x].to_numpy(float))
        return [intervals.tests(tau, scores, curves, chart._bounds) for tau in taus]
