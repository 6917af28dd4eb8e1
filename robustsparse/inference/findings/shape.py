"""Whether a term changes the errors' spread, or their skew.

One tail cannot tell: a longer upper tail may be a wider distribution, or a more lopsided one. So
the mean's residuals get three fits, of their upper expectile U, their mean M and their lower
expectile L. A term moves the spread if it moves U - L. If that is all it does, it moves L - M and U
- M in the ratio kappa of their overall sizes, and any departure from that ratio is a change of
skew. An error in the mean moves all three alike, and cancels.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import INTERCEPT, spans
from ...solver.losses import expectile
from ...tuning.forward import orthonormal
from ..core.calibration import Estimate, term_tests
from ..core.refit import Refit
from .residuals import Residuals, tail_losses
from .saddlepoint import likelihood_ratio
from .swaps import log_tail

_LOPSIDED = 0.05  # a term's p-value for skew, below which its spread must show in two measures


class Shape:
    """The tests of one block's groups, on the residuals of a mean."""

    def __init__(self, residuals: Residuals) -> None:
        coupled, self._errors, self._scores = residuals
        self._reach = coupled.task.loss.max_delta
        self._refitters = [coupled.of_block(1, x, self._errors) for x in tail_losses(self._reach)]
        self._fitted: dict[bytes, list[Refit]] = {}
        self._estimated: dict[bytes, list[Estimate]] = {}

    def _estimates(self, model: Bools) -> list[Estimate]:
        if (key := model.tobytes()) not in self._fitted:
            fits = [refitter.fit(model) for refitter in self._refitters]
            pairs = list(zip(self._refitters, fits, strict=True))
            for refitter, fit in pairs:
                refitter.check_support(fit)
            self._fitted[key] = fits
            self._estimated[key] = [refitter.estimate(fit, model) for refitter, fit in pairs]
        return self._estimated[key]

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
        upper, _, lower = self._estimates(model)
        if extra is not None:
            tails = zip(self._refitters[::2], self._fitted[model.tobytes()][::2], strict=True)
            upper, lower = (refitter.estimate(fit, model, extra) for refitter, fit in tails)
        tests = term_tests([upper, lower._replace(factor=-1.0)], self._contrasts(upper, groups))
        return np.array([test[2] for test in tests])

    def _pooled(self, model: Bools, groups: Ints) -> tuple[int, float]:
        """Return which group is the strongest, and its p-value if all rows had one distribution.

        That needs no variance from a few of them. It is so if no term moves the spread, and nearly
        so if none does more than the one tested. So it holds for the strongest term alone.
        """
        refitter = self._refitters[1].of_block(0, expectile(0.5), self._scores)
        fit = refitter.fit(model)
        estimate = refitter.estimate(fit, model)
        scores = self._scores - refitter.problem.sample.weights @ self._scores
        scores /= np.sqrt(np.mean(scores**2)) or 1.0
        bases = []
        for contrasts in self._contrasts(estimate, groups):
            rows = estimate.sandwich.row_weights(contrasts)[0]
            bases.append(orthonormal(rows / np.linalg.norm(rows, axis=1, keepdims=True)))
        df, squares = np.array([(len(x), np.sum((x @ scores) ** 2)) for x in bases]).T
        first = int(np.argmin(log_tail(df, squares)))
        if not squares[first]:
            return first, 1.0
        along = bases[first] @ scores @ bases[first] / np.sqrt(squares[first])
        return first, float(chdtrc(df[first], likelihood_ratio(along, scores)))

    def spread(self, model: Bools, groups: Ints) -> Floats:
        """Return the p-values of some of a model's groups."""
        found, mean = self._range(model, groups), self._refitters[1]
        is_whole = len(groups) == np.sum(model & (mean.task.layout.group != INTERCEPT))
        if is_whole and mean.sampling.clusters is None and np.isfinite(found).any():
            tested = np.flatnonzero(np.isfinite(found))
            first, pooled = self._pooled(model, groups[tested])
            found[tested[first]] = min(found[tested[first]], pooled)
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
