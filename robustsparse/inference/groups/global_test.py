"""The global test: whether a group of any width is associated with a response.

This is the score test that the variance of the group's effects is zero (Goeman et al., 2004; SKAT,
Wu et al., 2011). With adjusted columns Z and residuals s, it is s′Ks for the kernel K = ZZ′. We
leave out the products of each row or cluster with itself (Zhong and Chen, 2011), which reflect the
spread and not the mean. That gives a *hollow* matrix A, and the ratio q = s′As / s′s.

Under normal errors of one variance, q has the tail of a weighted sum of χ² variables. For other
errors, q is first divided by a design effect. See "Wide and overlapping groups" in docs/methods.md.
Every array has a leading axis for a batch of groups, and Z is stored transposed.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...solver.kernels.records import Floats
from ...solver.quadratic_forms import log_chance_above_zero
from ..core.saddlepoint import skewness_factors
from .null_model import NullModel, Spectrum

_MOST_STEPS = 100  # of the iteration that makes a matrix hollow; enough for leverages up to 0.7
_HOLLOW = 1e-5  # the relative error at which that iteration ends
_NEGLIGIBLE = 1e-8  # tr A² over tr K², below which nothing links two units
# What REML tries for a random effect: its first component's variance over the residual variance,
# and the power of the eigenvalues to which the others' are proportional.
_LEADING_VARIANCES = np.geomspace(1e-2, 1e8, 70)
_EXPONENTS = np.array([0.5, 1.0, 2.0, 4.0])
_LEAST_OF_MOMENTS = 0.25
_LEAST_VARIANCE = 1e-3  # of a component that is worth adjusting for
_NORMAL_KURTOSIS = 3.0
_LEAST_RESIDUAL_SHARE = 0.01  # of a unit's variance, however high its leverage


class GlobalTest:
    """The global tests of a batch of groups, whose ``columns`` are (groups, k, n).

    The hollow matrix is A = K - PDP, where P projects off the fixed columns and D is zero between
    units. D is solved so that A is zero within units. Then E s′As = 0 whatever the variances and
    the correlations within clusters.
    """

    def __init__(self, null: NullModel, columns: Floats) -> None:
        self._null = null
        self.columns = columns
        self._adjusted = columns = null.adjusted(columns)
        self._kernel_eigenvalues, self._axes = Spectrum.of(columns)
        K_within = null.units.within(columns, columns)
        self._D, PDP_within = self._hollowing(K_within)
        is_diagonal = null.units.is_diagonal
        self._trace = np.sum((K_within - PDP_within)[:, is_diagonal], axis=1)
        kernel_squares = np.sum(self._kernel_eigenvalues**2, axis=1)
        removed_squares = np.sum(self._D * (2.0 * K_within - PDP_within), axis=1)
        self._trace_of_square = kernel_squares - removed_squares
        self._is_testable = self._trace_of_square > _NEGLIGIBLE * kernel_squares

    def _hollowing(self, K_within: Floats) -> tuple[Floats, Floats]:
        """Return D and the entries of PDP within units, given those of K.

        This is Richardson's iteration. With the fixed columns S, PDP = D - S′T - T′S, where
        T = SD - ½ SDS′S.
        """
        span, units = self._null.span, self._null.units
        D = K_within
        for steps_left in range(_MOST_STEPS)[::-1]:
            T = units.times(D, span)
            T -= 0.5 * (T @ span.T) @ span
            PDP_within = D - units.within(span, T) - units.within(T, span)
            error = K_within - PDP_within
            is_open = np.sum(error**2, axis=1) > _HOLLOW**2 * np.sum(K_within**2, axis=1)
            if not (steps_left and is_open.any()):
                break
            D = D + error * is_open[:, None]
        return D, PDP_within

    def hollow_products(self, residuals: Floats) -> Floats:
        """Return As for each group and each row s of ``residuals``, as (groups, rows, n)."""
        span = self._null.span
        coordinates = residuals @ self._axes.swapaxes(1, 2) * self._kernel_eigenvalues[:, None]
        removed = self._null.units.times(self._D, residuals)
        return np.asarray(coordinates @ self._axes - removed + removed @ span.T @ span)

    @cached_property
    def directions(self) -> Floats:
        """As, (groups, n): in each row, a prediction of its residual from the other units."""
        return self.hollow_products(self._null.residuals[None])[:, 0]

    @cached_property
    def _eigenvalues(self) -> tuple[Floats, Floats]:
        """The eigenvalues of A in the residuals' space, and their multiplicities.

        Those in the span of the group's columns are Ritz values. The others are small, and are
        replaced by two values that have their sum and their sum of squares.
        """
        axes = self._axes
        is_null = self._kernel_eigenvalues == 0
        compressed = -self._null.units.times(self._D, axes) @ axes.swapaxes(1, 2)
        diagonal = np.arange(axes.shape[1])
        # The components beyond the rank come first, and a low value keeps them there.
        lowest = -1.0 - 4.0 * self._kernel_eigenvalues.sum(axis=1, keepdims=True)
        compressed[:, diagonal, diagonal] += np.where(is_null, lowest, self._kernel_eigenvalues)
        ritz = np.linalg.eigvalsh(compressed) * ~is_null
        remaining = np.maximum(self._null.df - np.sum(~is_null, axis=1), 0)
        mean = (self._trace - ritz.sum(axis=1)) / np.maximum(remaining, 1)
        mean_square = (self._trace_of_square - np.sum(ritz**2, axis=1)) / np.maximum(remaining, 1)
        sd = np.sqrt(np.maximum(mean_square - mean**2, 0.0))
        values = np.column_stack([ritz, mean - sd, mean + sd])
        return values, np.column_stack([~is_null, remaining / 2, remaining / 2])

    def log_normal_tail(self, ratios: Floats) -> Floats:
        """Return log P(q > ratio) under normal errors, for ``ratios`` of shape (groups, m)."""
        values, counts = self._eigenvalues
        largest = np.max(values * (counts > 0), axis=1, keepdims=True)
        ratios = np.minimum(ratios, (1.0 - 1e-5) * largest)
        log_tail = log_chance_above_zero(values[:, None] - ratios[:, :, None], counts[:, None])
        return np.where(self._is_testable[:, None], log_tail, np.nan)

    def log_pvalues(self) -> Floats:
        """Return the logarithm of each group's p-value; NaN if no two units inform on it."""
        residuals = self._null.residuals
        ratios = self.directions @ residuals / (residuals @ residuals)
        positive = np.flatnonzero((ratios > 0) & self._is_testable)
        if len(positive):
            ratios[positive] /= _design_effects(self._null, self.directions[positive])
        return self.log_normal_tail(ratios[:, None])[:, 0]

    @cached_property
    def _reml(self) -> tuple[Floats, Floats]:
        """The variance of each component as a random effect, and its log likelihood ratio.

        If the j-th component has the variance vⱼ and the share cⱼ of s′s, that ratio is
        -½ [Σ log(1 + vⱼ) + df log(1 - Σ cⱼvⱼ / (1 + vⱼ))].

        Here vⱼ = v (λⱼ / λ₁)^γ, and REML chooses v and γ on a grid. γ = 1
        stands for independent effects of the columns, and a larger γ for effects that follow what
        the columns share. v is at least a quarter of its moment estimate, λ₁ df q / tr A², so a
        significant group is adjusted for even where a few rows decide the likelihood.
        """
        residuals, df = self._null.residuals, self._null.df
        squares = residuals @ residuals
        shares = (self._axes @ residuals) ** 2 / squares
        largest = self._kernel_eigenvalues[:, -1].clip(1e-100)
        by_moments = self.directions @ residuals * df / squares / self._trace_of_square.clip(1e-100)
        least = _LEAST_OF_MOMENTS * by_moments * largest * self._is_testable
        leading = np.maximum(_LEADING_VARIANCES, least[:, None])
        shapes = (self._kernel_eigenvalues / largest[:, None])[:, None] ** _EXPONENTS[:, None]
        signal = leading[:, :, None, None] * shapes[:, None]
        signal = signal.reshape(len(signal), -1, signal.shape[-1])
        unexplained = 1.0 - np.einsum("gtk,gk->gt", signal / (1.0 + signal), shares)
        gains = -0.5 * (np.log1p(signal).sum(axis=2) + df * np.log(unexplained.clip(1e-14)))
        return signal[np.arange(len(signal)), np.argmax(gains, axis=1)], gains.max(axis=1)

    @property
    def log_likelihood_ratios(self) -> Floats:
        """Each group's gain in the restricted log-likelihood, as a random effect."""
        return self._reml[1]

    def random_effect(self) -> Floats:
        """Return the first group as columns whose effects each have the residual variance."""
        variances = self._reml[0][0]
        kept = variances > _LEAST_VARIANCE * min(variances.max(), 1.0)
        # These combinations of the columns are the components once they are adjusted.
        loadings = (
            self._axes[0, kept] @ self._adjusted[0].T / self._kernel_eigenvalues[0, kept, None]
        )
        return np.asarray(np.sqrt(variances[kept, None]) * loadings @ self.columns[0])


def _design_effects(null: NullModel, directions: Floats) -> Floats:
    """Return how far normal errors of one variance would overstate each group's statistic.

    The statistic s′As is the linear statistic a′s in the observed direction a = As. That regression
    of s on a is tested by a sandwich, and by a saddlepoint for the residuals' own distribution. The
    design effect is its R² over the R² that would give the larger of those two p-values. Clusters
    multiply it by their own design effect. This correction is our own.
    """
    a = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    slopes = a @ null.residuals
    r_squared = slopes**2 / (null.residuals @ null.residuals)
    contributions = a * (null.residuals - slopes[:, None] * a)

    def of_sandwich(variance: Floats, df: Floats) -> Floats:
        # A t statistic has about the normal deviate √(df log(1 + t²/df)) (Wallace, 1959).
        squared_deviate = df * np.log1p(slopes**2 / variance.clip(1e-100 * slopes**2) / df)
        return np.asarray(r_squared / -np.expm1(-squared_deviate / (null.df - 1)))

    leverages = np.sum(null.span**2, axis=0) + a**2
    hc2 = np.sum(contributions**2 / (1.0 - leverages).clip(_LEAST_RESIDUAL_SHARE), axis=1)
    # The df fall below the rows' as far as the direction has heavier tails than a normal one.
    hc2_df = np.minimum(_NORMAL_KURTOSIS / np.sum(a**4, axis=1), null.df - 1)
    hc2_inflation = of_sandwich(hc2, hc2_df)
    skewness_inflation = skewness_factors(null.cgf_table, a, np.sqrt(null.df * r_squared))
    design_effects = np.maximum(hc2_inflation, skewness_inflation)
    sampling = null.sampling
    if sampling.clusters is None:
        return design_effects
    # Each cluster's total is inflated by what the fit takes from its variance, as in CR2.
    shares = sampling.totals(a**2)
    fitted = shares**2 + sum(sampling.totals(a * column) ** 2 for column in null.span)
    one_minus_leverage = (1.0 - fitted / shares.clip(1e-300)).clip(_LEAST_RESIDUAL_SHARE)
    totals = sampling.deviations(contributions / np.sqrt(one_minus_leverage)[:, sampling.clusters])
    most_df = max(min(sampling.design_df, shares.shape[1] - 2), 1)
    df = np.minimum(1.0 / np.sum(shares**2, axis=1), most_df)  # Satterthwaite's
    cluster_inflation = of_sandwich(np.sum(totals**2, axis=1), df)
    return np.asarray(design_effects * cluster_inflation / hc2_inflation)
