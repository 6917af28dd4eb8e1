"""Whether a term changes the errors' spread, or their skew.

One tail cannot tell: a longer upper tail may be a wider distribution, or a more lopsided one. So
the mean's residuals get three fits, of their upper expectile U, their mean M and their lower
expectile L. A term moves the spread if it moves U - L. If that is all it does, it moves L - M and U
- M in the ratio kappa of their overall sizes, and any departure from that ratio is a change of
skew. An error in the mean moves all three alike, and cancels.
"""

from __future__ import annotations

import numpy as np
from scipy.special import fdtrc

from ..errors import DataError
from ..solver.curvature import on_kink
from ..solver.kernels.records import Bools, Floats, Ints
from ..solver.layout import INTERCEPT, spans
from ..solver.losses import Loss, expectile
from ..solver.mixture import intercept
from ..solver.spread import robust_scale, tied_share
from ..tuning.forward import orthonormal
from .base import Refit, Refitter
from .calibration import Estimate, term_tests
from .wald import wald

TAU = 0.85
_LEAST_ROWS = 20
_BOUND = 1.2  # robust scales
_LOPSIDED = 0.05  # a term's p-value for skew, below which its spread must show in two measures


def studentized(refitter: Refitter, fit: Refit) -> Floats:
    """Return the residuals of a mean, enlarged to undo their leverage.

    A row with a coefficient of its own has no residual, and gets NaN.
    """
    columns = refitter.cache.weighted(np.flatnonzero(fit.model))
    span = orthonormal(columns)
    left, errors = 1.0 - np.sum(span**2, axis=0), fit.residuals[0]
    if len(errors) - len(span) < _LEAST_ROWS or len(span) > len(errors) / 2:
        raise DataError(
            f"The mean takes {len(span):,} coefficients from {len(errors):,} rows. A test of the "
            f"spread needs at least half of the rows, and {_LEAST_ROWS}, to be left."
        )
    if on_kink(errors, refitter.size).all():
        raise DataError("The mean fits the response exactly, so there is no spread to test.")
    return np.where(left > 1e-6, errors / np.sqrt(np.maximum(left, 1e-6)), np.nan)


def tail_scores(tau: float, reach: float, errors: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return each row's influence on the spread and on the skew, if no term moves either.

    Each psi is divided by its mean curvature. A small error in the mean then moves all alike and
    cancels, also when the errors are skewed. They are bounded, as Huber's is: else a heavy tail
    would decide every comparison.
    """
    bound = _BOUND * robust_scale(errors, weights, tied_share(errors, weights))
    places, scores = [], []
    for loss in _losses(tau, min(reach, bound or np.inf)):
        places.append(intercept(loss, errors, weights))
        _, psi, curvature = loss.rows(errors[None] - places[-1])[:, 0]
        scores.append(psi / (curvature @ weights or 1.0))
    upper, middle, lower = scores
    kappa = (places[2] - places[1]) / (places[0] - places[1] or 1.0)
    return upper - lower, lower - middle - kappa * (upper - middle)


def _losses(tau: float, reach: float) -> list[Loss]:
    return [expectile(x).with_delta(reach) for x in (tau, 0.5, 1.0 - tau)]


class Shape:
    """The tests of one block's groups, on the residuals of a mean."""

    def __init__(self, coupled: Refitter, block: int, errors: Floats) -> None:
        self._reach, self._errors = coupled.task.loss.reach, errors
        self._refitters = [coupled.of_block(block, x, errors) for x in _losses(TAU, self._reach)]
        self._fitted: dict[bytes, list[Refit]] = {}
        self._estimated: dict[bytes, list[Estimate]] = {}

    def _estimates(self, model: Bools, extra: Floats | None = None) -> list[Estimate]:
        if (key := model.tobytes()) not in self._fitted:
            self._fitted[key] = [refitter.fit(model) for refitter in self._refitters]
            for refitter, fit in zip(self._refitters, self._fitted[key], strict=True):
                refitter.check_support(fit)
        if extra is None and key in self._estimated:
            return self._estimated[key]
        pairs = zip(self._refitters, self._fitted[key], strict=True)
        found = [refitter.estimate(fit, model, extra) for refitter, fit in pairs]
        return self._estimated.setdefault(key, found) if extra is None else found

    def _contrasts(self, estimate: Estimate, groups: Ints) -> list[Floats]:
        return [self._refitters[1].contrasts(estimate, group) for group in groups]

    def _columns(self, estimate: Estimate) -> Floats:
        problem = self._refitters[0].problem
        used = spans(problem.layout.first, np.unique(estimate.owners))
        return problem.sample.design(problem.layout.coefficient_column[used])

    def skew(self, model: Bools, groups: Ints) -> Floats:
        """Return the p-values of some of a model's groups."""
        upper, middle, lower = self._estimates(model)
        centre = self._columns(upper) @ self._refitters[0].problem.sample.weights
        rise = upper.values - middle.values
        if not centre @ rise > 0:
            return np.full(len(groups), np.nan)
        kappa = float(centre @ (lower.values - middle.values) / (centre @ rise))
        parts = [upper._replace(factor=-kappa), middle._replace(factor=kappa - 1.0), lower]
        # What is taken from each contrast is zero in these data, and carries the noise in kappa.
        terms = [
            x - np.outer(x @ rise, centre) / (centre @ rise)
            for x in self._contrasts(middle, groups)
        ]
        return np.array([test[2] for test in term_tests(parts, terms)])

    def _range(self, model: Bools, groups: Ints, extra: Floats | None = None) -> Floats:
        upper, middle, lower = self._estimates(model, extra)
        tests = term_tests([upper, lower._replace(factor=-1.0)], self._contrasts(middle, groups))
        return np.array([test[2] for test in tests])

    def _pooled(self, model: Bools, groups: Ints) -> Floats:
        """Test as if all rows had one distribution, which needs no variance from a few of them.

        That is so if no term moves the spread, and nearly so if none does more than the one
        tested. So it holds for the strongest term alone, which gets this second look at half the
        level.
        """
        weights = self._refitters[1].problem.sample.weights
        scores = tail_scores(TAU, self._reach, self._errors, weights)[0]
        refitter = self._refitters[1].of_block(0, expectile(0.5), scores)
        estimate, found = refitter.estimate(refitter.fit(model), model), []
        for contrasts in self._contrasts(estimate, groups):
            linear = estimate.sandwich.linear(contrasts)
            covariance = linear.weights[0] @ linear.weights[0].T * np.mean(linear.psi**2)
            statistic, count, _ = wald(contrasts @ np.nan_to_num(estimate.values), covariance)
            spare = len(weights) - len(estimate.values)
            found.append(fdtrc(count, spare, statistic / max(count, 1)))
        return np.array(found)

    def spread(self, model: Bools, groups: Ints) -> Floats:
        """Return the p-values of some of a model's groups."""
        found, mean = self._range(model, groups), self._refitters[1]
        is_whole = len(groups) == np.sum(model & (mean.task.layout.group != INTERCEPT))
        if is_whole and mean.sampling.clusters is None and np.isfinite(found).any():
            pooled = np.where(np.isnan(found), np.nan, self._pooled(model, groups))
            first = int(np.argmin(np.nan_to_num(pooled, nan=2.0)))
            found[first] = np.fmin(found[first], 2.0 * pooled[first])
        notable = np.flatnonzero(found < 0.5 / max(len(model), 10))
        # If the true scale is not linear, other terms can stand in for its bend.
        upper, _, lower = self._estimates(model)
        columns, weights = self._columns(upper), self._refitters[0].problem.sample.weights
        for k in notable if len(notable) > 1 else ():
            others = np.isin(upper.owners, groups[notable]) & (upper.owners != groups[k])
            scale = (upper.values - lower.values)[others] @ columns[others]
            scale -= scale @ weights
            bends = np.vstack([scale**2, scale**3])
            found[k] = np.fmax(found[k], self._range(model, groups[[k]], bends)[0])
        # Where the shape changes, the range of the expectiles can move while the variance does not.
        lopsided = notable[self.skew(model, groups[notable]) < _LOPSIDED]
        if len(lopsided):
            squares = np.minimum(self._errors**2, (3.0 * self._reach) ** 2)
            refitter = self._refitters[1].of_block(0, expectile(0.5), squares)
            estimate = refitter.estimate(refitter.fit(model), model)
            tests = term_tests([estimate], self._contrasts(estimate, groups[lopsided]))
            found[lopsided] = np.fmax(found[lopsided], [test[2] for test in tests])
        return found
