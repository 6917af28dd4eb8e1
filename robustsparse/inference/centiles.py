"""Centiles of a new response about its prediction, estimated from out-of-fold residuals.

The absolute residuals are regressed on the fitted scale and the fitted centre, which gives each row
a spread that is positive whatever the scale's sign. The quantiles of the residuals over their
spread are then tabulated at a few spreads, the *knots*, since the errors' shape may change with
their size. See "Centiles" in docs/methods.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from ..mixed.effects import effect_columns
from ..mixed.location_scale import NewGroup
from ..solver.kernels.records import Floats
from ..solver.spread import effective_sample_size, median, quantile
from ..storage.matrix import Matrix
from .core.sampling import Sampling
from .heaps import Bounds, Heaps

LEAST_ROWS = 20
_EVIDENCE = 1.0, 2.0  # standard errors that the scale and the centre need, to count
_ROWS_A_KNOT = 150
_MOST_KNOTS = 9
_PRIOR_ROWS = 60.0  # weight of the pooled quantiles against a knot's own, in rows
_STEP_ROWS = 10.0  # weight of the ridge on the difference between neighbouring knots, in rows
_LEAST_SPREAD = 0.02  # the lowest floor on the spread, as a share of the average
_FLOOR_LEVEL = 0.02  # the floor is otherwise this quantile of the fitted spreads
_MAX_RELATIVE_SIZE = 5.0  # in spreads: absolute residuals are winsorized here in the regressions
_STEPS = 8  # of reweighting or Fisher scoring, in each regression
_N_SCORES = 81  # normal scores at which the quantiles are tabulated
_KERNEL = 1.2  # its SD, in distances between knots; a narrower one leaves bumps as the skew changes
_BEND = 0.2  # the softplus's width, over the lesser of the floor and the spread's SD
_EXTRAPOLATION = 40.0  # normal scores by which the curves are continued: beyond any probability


class Centiles(NamedTuple):
    """The distribution of a new response: its centre plus its spread times a tabulated quantile.

    Attributes
    ----------
    slopes, floor
        The spread is ``slopes`` @ (1, scale, centre), kept above ``floor``.
    knots, scores
        The spread of each row of ``table``, and the normal score Φ⁻¹(τ) of each column.
    table
        The quantiles of the residuals over their spread, (knots, scores).
    rounding
        The width of the softplus at the floor, and the mean and the standard deviation of the
        spread's logarithm. Without these the curves have corners, as in files before format 4.
    growth
        By knot, the logarithm of a factor on the spread, for a size that is not linear in it.
    new_group
        With random effects, the model whose SD takes the place of the scale.
    heaps
        The model of any values that pile up at a floor or a ceiling. The other attributes then
        describe the rest.
    """

    slopes: Floats
    floor: float
    knots: Floats
    scores: Floats
    table: Floats
    rounding: Floats | None = None
    growth: Floats | None = None
    new_group: NewGroup | None = None
    heaps: Heaps | None = None

    def spread(self, centre: Floats, scale: Floats) -> Floats:
        """Return each row's spread: linear in its scale and centre, with a softplus floor."""
        excess = self.slopes @ [np.ones(len(centre)), scale, centre] - self.floor
        width = 0.0 if self.rounding is None else self.rounding[0]
        if not width:
            return np.asarray(self.floor + np.maximum(excess, 0.0))
        with np.errstate(invalid="ignore"):  # a row that is missing
            return np.asarray(self.floor + width * np.logaddexp(0.0, excess / width))

    def ranks(self, spread: Floats) -> Floats:
        """Return each spread's fractional rank, under a log-normal fit to the rows' spreads."""
        assert self.rounding is not None
        return np.asarray(ndtr((np.log(spread) - self.rounding[1]) / self.rounding[2]))

    def shares(self, spread: Floats) -> Floats:
        """Return each knot's weight at each spread, (spreads, knots): a normal kernel in rank."""
        if self.rounding is None:
            return _interpolation_weights(self.knots, spread)
        distances = np.subtract.outer(self.ranks(spread), self.ranks(self.knots)) * len(self.knots)
        return np.asarray(softmax(-0.5 * (distances / _KERNEL) ** 2, axis=1))

    def curves(self, centre: Floats, scale: Floats, offset: Floats, X: Matrix) -> Floats:
        """Return the quantiles at the ``scores`` for each row of a design, (rows, scores)."""
        if self.heaps is None or self.heaps.coefficients is None:
            return self._continuous_curves(centre, scale, X) + offset[:, None]
        shift, at_floor, at_ceiling = self.heaps.predict(centre + offset, scale)
        between = self._continuous_curves(centre + shift, scale, X) + offset[:, None]
        return self.heaps.mixed_in(self.scores, between, at_floor, at_ceiling)

    def _continuous_curves(self, centre: Floats, scale: Floats, X: Matrix) -> Floats:
        """Return the `curves` without the offset, for a response that lies at no heap."""
        model = self.new_group
        if model is not None:
            scale = model.sd(effect_columns(X, model.columns), centre, scale)
            centre = centre + model.mean
        spread = self.spread(centre, scale)
        shares = self.shares(spread)
        spread = spread if self.growth is None else spread * np.exp(shares @ self.growth)
        return np.asarray(centre[:, None] + spread[:, None] * (shares @ self.table))


def _interpolation_weights(knots: Floats, points: Floats) -> Floats:
    """Return the weights of linear interpolation between knots, (points, knots)."""
    return np.array([np.interp(points, knots, unit) for unit in np.eye(len(knots))]).T


def _fit_spread(
    abs_residuals: Floats, columns: Floats, weights: Floats, sampling: Sampling
) -> tuple[Floats, float]:
    """Return the coefficients of a linear regression of absolute residuals, and a floor for it.

    ``columns`` has ones, the scale and the centre. The rows are reweighted by 1 / spread². Backward
    elimination drops a slope that is under `_EVIDENCE` sandwich standard errors.
    """
    means = columns @ weights
    average = float(weights @ abs_residuals)
    sds = np.sqrt((columns - means[:, None]) ** 2 @ weights)
    used = np.flatnonzero(sds > 1e-9 * (np.abs(means) + average))
    used = used[used > 0]
    while len(used) and average > 0:
        design = np.vstack([columns[0], (columns[used] - means[used, None]) / sds[used, None]])
        spread = np.full(len(abs_residuals), average)
        for _ in range(_STEPS):
            irls_weights = weights / spread**2
            winsorized = np.minimum(abs_residuals, _MAX_RELATIVE_SIZE * spread)
            inverse = np.linalg.pinv(design * irls_weights @ design.T, 1e-10, hermitian=True)
            coefficients = inverse @ (design @ (irls_weights * winsorized))
            fitted = coefficients @ design
            floor = float(quantile(fitted, weights, _FLOOR_LEVEL))
            if fitted.min() <= 0:
                floor = max(floor, 0.1 * average)
            floor = max(floor, _LEAST_SPREAD * average)
            spread = np.sqrt(spread * np.maximum(fitted, floor))
        std_errors = np.linalg.norm(
            sampling.totals(inverse @ design * irls_weights * (winsorized - fitted)), axis=1
        )
        evidence = (
            np.abs(coefficients[1:])
            / np.maximum(std_errors[1:], 1e-300)
            / np.take(_EVIDENCE, used - 1)
        )
        if evidence.min() >= 1.0:
            slopes = np.zeros(len(columns))
            slopes[used] = coefficients[1:] / sds[used]
            slopes[0] = coefficients[0] - slopes @ means
            return slopes, floor
        used = np.delete(used, np.argmin(evidence))
    return np.array([average or 1.0, 0.0, 0.0]), 0.0


def _quantiles(values: Floats, weights: Floats, scores: Floats) -> tuple[Floats, float]:
    """Return the weighted quantiles of sorted values at normal scores, and the effective n.

    The k-th of n values has the plotting position k / (n + 1), so that new rows are covered.
    """
    values = values[weights > 0]
    weights = weights[weights > 0] / weights.sum()
    n = effective_sample_size(weights)
    positions = (n * (np.cumsum(weights) - weights / 2) + 0.5) / (n + 1.0)
    return np.interp(ndtr(scores), positions, values), n


def _fit_growth(sizes: Floats, shares: Floats, weights: Floats) -> Floats:
    """Return each knot's coefficient in a gamma regression of ``sizes`` on the knots' weights.

    The link is the logarithm, and a ridge penalizes the differences between neighbouring knots.
    """
    row_counts = effective_sample_size(weights) * weights
    growth = np.zeros(shares.shape[1])
    differences = np.diff(np.eye(len(growth)), axis=0)
    sizes = sizes / (weights @ sizes or 1.0)
    ridge = _STEP_ROWS * differences.T @ differences
    for _ in range(_STEPS):
        excess = np.minimum(sizes / np.exp(shares @ growth), _MAX_RELATIVE_SIZE) - 1.0
        growth += np.linalg.solve(
            shares.T * row_counts @ shares + ridge, row_counts * excess @ shares - ridge @ growth
        )
    return growth


def _normal_scores(n: float) -> Floats:
    """Return evenly spaced normal scores over the range that n rows cover."""
    return np.asarray(np.linspace(1.0, -1.0, _N_SCORES) * ndtri(1.0 / (n + 1.0)))


def _quantile_table(
    standardized: Floats, weights: Floats, shares: Floats, scores: Floats
) -> Floats:
    """Return each knot's quantiles, shrunk towards those of all rows, (knots, scores).

    ``shares`` has each knot's weight in each row, (n, knots).
    """
    order = np.argsort(standardized)
    standardized = standardized[order]
    weights = weights[order]
    pooled = _quantiles(standardized, weights, scores)[0]
    table = []
    for share in shares[order].T:
        local, n_local = _quantiles(standardized, weights * share, scores)
        # A knot's own rows say nothing beyond their extremes.
        reach = -ndtri(1.0 / (n_local + 1.0))
        excess = np.interp(np.clip(scores, -reach, reach), scores, local - pooled)
        table.append(np.maximum.accumulate(pooled + excess * n_local / (n_local + _PRIOR_ROWS)))
    return np.array(table)


def fit_centiles(
    residuals: Floats, centre: Floats, scale: Floats, weights: Floats, sampling: Sampling
) -> Centiles:
    """Return the centiles estimated from each row's out-of-fold residual, centre and scale."""
    columns = np.array([np.ones(len(residuals)), scale, centre])
    n = effective_sample_size(weights)
    abs_residuals = np.abs(residuals - median(residuals, weights))

    # The spread, with a softplus at its floor.
    slopes, floor = _fit_spread(abs_residuals, columns, weights, sampling)
    bend = _BEND * min(floor, float(np.sqrt(np.cov(slopes @ columns, aweights=weights))))
    centiles = Centiles(
        slopes=slopes,
        floor=floor,
        knots=np.zeros(0),
        scores=_normal_scores(n),
        table=np.zeros(0),
        rounding=np.array([bend, 0.0, 1.0]),
    )
    spread = centiles.spread(centre, scale)

    # Knots that are evenly spaced in the spread's rank.
    log_spread = np.log(spread)
    log_mean = weights @ log_spread
    log_sd = max(np.sqrt(np.cov(log_spread, aweights=weights)), 1e-9)
    centiles = centiles._replace(rounding=np.array([bend, log_mean, log_sd]))
    n_knots = int(np.clip(n // _ROWS_A_KNOT, 1, _MOST_KNOTS))
    low, high = quantile(centiles.ranks(spread), weights, np.array([0.5, n_knots - 0.5]) / n_knots)
    knot_ranks = np.linspace(low, high, n_knots).clip(1e-3, 1 - 1e-3)
    centiles = centiles._replace(knots=np.exp(log_mean + log_sd * ndtri(knot_ranks)))

    # The size and the shape of the residuals at each knot.
    shares = centiles.shares(spread)
    growth = _fit_growth(abs_residuals / spread, shares, weights)
    standardized = residuals / (spread * np.exp(shares @ growth))
    table = _quantile_table(standardized, weights, shares, centiles.scores)
    return centiles._replace(table=table, growth=growth)


def of_new_group(
    model: NewGroup, standardized: Floats, winsorized: Floats, weights: Floats
) -> Centiles:
    """Return centiles with a mixed model's mean and SD, and its standardized residuals' shape.

    Dropout distorts the mean and the SD of those residuals, so they are standardized again. Both
    moments are taken from the ``winsorized`` residuals, to which the model was fitted.
    """
    mean = weights @ winsorized
    standardized = (standardized - mean) / (np.sqrt(weights @ (winsorized - mean) ** 2) or 1.0)
    scores = _normal_scores(effective_sample_size(weights))
    order = np.argsort(standardized)
    table = _quantiles(standardized[order], weights[order], scores)[0]
    slopes = np.array([0.0, 1.0, 0.0])
    return Centiles(slopes, 0.0, np.ones(1), scores, table[None], new_group=model)


def _extrapolated(scores: Floats, curves: Floats) -> tuple[Floats, Floats]:
    """Return the scores and curves with a far point at each end, on a straight line.

    Each line has the curve's slope over its outermost unit of the normal score.
    """
    lower = int(np.clip(np.searchsorted(scores, scores[0] + 1.0), 1, len(scores) - 1))
    upper = int(np.clip(np.searchsorted(scores, scores[-1] - 1.0) - 1, 0, len(scores) - 2))
    inner = [lower, upper]
    slopes = (curves[:, [0, -1]] - curves[:, inner]) / (scores[[0, -1]] - scores[inner])
    low, high = (curves[:, [0, -1]] + slopes * [-_EXTRAPOLATION, _EXTRAPOLATION]).T
    longer_scores = np.r_[scores[0] - _EXTRAPOLATION, scores, scores[-1] + _EXTRAPOLATION]
    return longer_scores, np.column_stack([low, curves, high])


def values_at(scores: Floats, curves: Floats, wanted: Floats) -> Floats:
    """Return each row's quantiles at the ``wanted`` normal scores, (rows, wanted).

    ``curves`` has each row's quantiles at the ``scores``, as `Centiles.curves` returns them.
    """
    scores, curves = _extrapolated(scores, curves)
    return np.asarray(curves @ _interpolation_weights(scores, wanted).T)


def scores_of(scores: Floats, curves: Floats, y: Floats, bounds: Bounds) -> Floats:
    """Return the normal score of each row's response.

    Where a curve is flat, as at one of the response's ``bounds``, tied values share the middle one
    of their centiles.
    """
    scores, curves = _extrapolated(scores, curves)
    rows = np.arange(len(y))
    ends = []
    for below in curves < y[:, None], curves <= y[:, None]:
        k = np.clip(below.sum(axis=1), 1, len(scores) - 1)
        low = curves[rows, k - 1]
        high = curves[rows, k]
        share = np.divide(y - low, high - low, out=1.0 * (y > low), where=high > low)
        ends.append(scores[k - 1] + np.clip(share, 0.0, 1.0) * (scores[k] - scores[k - 1]))
    least = np.where(y <= bounds.floor, scores[0], ends[0])
    most = np.where(y >= bounds.ceiling, scores[-1], ends[1])
    middle = ndtri((ndtr(least) + ndtr(most)) / 2).clip(least, most)
    return np.where(np.isnan(y + curves[:, 0]), np.nan, middle)
