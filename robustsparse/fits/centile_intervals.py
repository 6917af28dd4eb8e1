"""The additive model and the sampling design behind the intervals of a table of centiles."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..design.design import NewRows
from ..design.recipe import formula_of
from ..design.smooths import knots_of, s
from ..design.values import Floats
from ..errors import DataError, OptionError
from ..inference.centile_intervals import CentileRows, centile_tests
from ..inference.centiles import values_at
from ..inference.core.sampling import CLUSTERED, Sampling
from ..inference.core.wald import TTests
from ..inference.heaps import Bounds
from ..record.record import Estimates
from ..record.spec import ModelSpec
from ..solver.layout import INTERCEPT
from ..solver.sample import Sample
from ..tuning.additive import Additive
from ..tuning.smoothing import curves_first
from ..tuning.smoothness import axes_of
from .curves import curves_among
from .relatedness import independent_units

_LEAST_ROWS_A_COLUMN = 5
_FEWEST_GROUPS = 4
_SECANT = 0.5  # the normal scores on either side of a centile, over which its slope is taken


class CentileIntervals:
    """The tests of a fit's centiles at some new points.

    The model has the terms of all the fit's blocks. It also gets a curve in the table's variable
    if the formula has none, since a centile may bend where the mean and the scale do not.

    Parameters
    ----------
    x_name, x, x_at_points
        The table's variable, and its values in the rows of positive weight and at the points.
    """

    def __init__(
        self, estimates: Estimates, points: NewRows, x_name: str, x: Floats, x_at_points: Floats
    ) -> None:
        spec = estimates.spec
        design = spec.checked_design()
        self._sample = sample = Sample(design.X, design.y - design.offset, design.weights)
        self._offset = design.offset[sample.rows]
        self._offset_at_points = points.offset
        self._sampling = _sampling(estimates).of_rows(sample.rows)
        used = np.union1d(spec.column, [INTERCEPT])
        curves = curves_among(design, used)
        n_plain = len(used) - sum(len(curve.columns) - 1 for curve in curves)
        if _LEAST_ROWS_A_COLUMN * n_plain > len(sample):
            raise OptionError(
                f"Intervals for centiles need {_LEAST_ROWS_A_COLUMN} rows for each of the "
                f"{n_plain:,} coefficients. Use fewer terms, or predict_quantile() without them."
            )
        order = curves_first(curves, used)
        at_points = Sample(points.X, points.offset, np.ones(len(points.offset)))
        columns = np.hstack([sample.design(order), at_points.design(order)])
        self._axes = [axes_of(curve.knots, curve.margins) for curve in curves]
        if not _has_curve(spec, x_name) and len(np.unique(x)) > 2:
            state: dict[str, list[list[float]]] = {}
            basis = s(x, state=state)
            bounded = x_at_points.clip(x.min(), x.max())
            columns = np.vstack([np.vstack([basis, s(bounded, state=state)]).T, columns])
            self._axes.insert(0, axes_of(*map(np.array, state["curve"])))
        is_constant = np.ptp(columns, axis=1) == 0
        columns -= (columns[:, : len(sample)] @ sample.weights * ~is_constant)[:, None]
        self._columns, self._at_points = np.split(columns, [len(sample)], axis=1)

    def tests(self, tau: float, scores: Floats, quantiles: Floats, bounds: Bounds) -> TTests:
        """Return the tests of the tau-quantile, starting from each row's fitted ``quantiles``.

        A row whose centile lies on a heap at one of the ``bounds`` says nothing about its slope.
        """
        wanted = ndtri(tau) + np.array([-_SECANT, 0.0, _SECANT])
        below, fitted, above = values_at(scores, quantiles, wanted).T
        is_informative = (bounds.floor < fitted) & (fitted < bounds.ceiling) & (above > below)
        if is_informative.sum() < _LEAST_ROWS_A_COLUMN * len(self._axes) + _LEAST_ROWS_A_COLUMN:
            return TTests.of(*np.full((3, len(self._offset_at_points)), np.nan))
        rows = CentileRows(
            y=self._sample.y,
            fitted=fitted - self._offset,
            slopes=(above - below) / (2.0 * _SECANT),
            weights=self._sample.weights * is_informative,
        )
        model = Additive(self._columns, self._axes)
        tests = centile_tests(model, self._at_points, rows, tau, self._sampling)
        return TTests.of(tests.estimate + self._offset_at_points, tests.std_error, tests.df)


def _has_curve(spec: ModelSpec, variable: str) -> bool:
    """Whether the formula has an ``s()`` in this variable."""
    atoms = formula_of(spec.design.recipe).expressions.values()
    return any(knots_of(atom) is not None and variable in atom.columns() for atom in atoms)


def _sampling(estimates: Estimates) -> Sampling:
    """Return the fit's sampling design. The groups of random effects serve as clusters."""
    spec = estimates.spec
    if spec.clusters is not None:
        return Sampling(estimates.cov_type, spec.clusters, spec.strata)
    if estimates.random is None and estimates.cov_type not in (*CLUSTERED, "survey"):
        return Sampling(estimates.cov_type)
    if not spec.design.is_related:
        raise DataError("The saved fit lacks its groups. Call centile_table before saving.")
    units = independent_units(spec.design, _FEWEST_GROUPS) if spec.design.kinship is None else None
    if units is None:
        raise OptionError(
            "Intervals for centiles need at least four independent groups. With crossed random "
            "effects or a kinship, give cluster=, such as families."
        )
    return Sampling("cluster", units)
