"""Single-variant association tests: each variant's effects, standard errors and p-values.

A *trait* here is a feature of the response: its mean, its spread or a quantile.
The scores s of each trait are regressed on the covariates and one variant d. The slope d'Ps / d'Pd
gets a t test with a saddlepoint correction. P is defined in `genetics.mixed.relatives`; without a
kinship it only projects out the covariates.
See "Each variant on its own" in docs/methods.md.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...errors import DataError
from ...inference.core.saddlepoint import log_pvalues, saddlepoint_log_pvalues, tabulate_cgf
from ...inference.findings.scores import resistant_residuals
from ...solver.kernels.records import Floats, Ints
from ...storage.matrix import chunks
from ..mixed.relatives import ExactKinship, IterativeKinship, project_out
from ..storage.blocks import VariantBlock, in_blocks
from ..storage.calls import Calls
from . import traits
from .null_models import NullModel, NullModels
from .traits import Trait

# The results for each trait: the effect, its standard error, the natural logarithm of the p-value,
# and whether that p-value differs from the t test's.
FIELDS = "effect", "error", "log_p", "corrected"
MIN_RESIDUAL_DF = 20  # rows that the covariates must leave
_COLLINEAR = 1e-8  # a variant is not tested if the covariates leave less of its variance than this
# A variant's mean is refitted if that could move its spread by a tenth of a standard error, or if
# the spread's own t statistic passes 3.
_NEGLIGIBLE = 0.1
_NOTABLE = 3.0
# After that refit, the spread's p-value is at least min(p before / 1.25, 100 × the mean's p).
# Without the slack of 1.25, λ_GC would fall below 1.
_CLEAR_MEAN = np.log(100.0)
_SLACK = np.log(1.25)
_TINY_T = 1e-6  # stands in for a smaller t statistic, since the standard error is effect / t


class _Variants(NamedTuple):
    """The variants of a block that are not collinear with the covariates, and so can be tested.

    Attributes
    ----------
    rows
        Their indices in the ``block``. The other arrays have a row for each.
    products
        Their inner products with the covariates' basis, each trait's Ps, and any shift's scores.
    residual_squares, residual_share
        The sum of squares that the covariates leave, and its share of the variant's total.
    values, sizes
        The centred dose of each genotype class, and the number of people in it.
    """

    block: VariantBlock
    rows: Ints
    products: Floats
    residual_squares: Floats
    residual_share: Floats
    values: Floats
    sizes: Floats


class SingleVariantTests:
    """The single-variant tests of one response. Call it on each of its `jobs`.

    The traits are the mean, the spread if it is asked for, and a quantile for each tau in
    ``quantiles``, which holds the residuals of its fit to the covariates. The rows of ``span`` are
    an orthonormal basis of the covariates, and ``chromosomes`` has the number in the ``kinship`` of
    each variant's chromosome.

    Attributes
    ----------
    df
        The degrees of freedom of the t tests.
    ratios
        With a kinship: each trait's genetic variance over its residual variance.
    calibration_cv
        With an `IterativeKinship`: the coefficient of variation of d'Pd / d'd among variants, for
        the trait in which it is largest.
    """

    def __init__(
        self,
        calls: Calls,
        chromosomes: Ints,
        span: Floats,
        y: Floats,
        with_spread: bool,
        quantiles: Mapping[float, Floats],
        kinship: ExactKinship | IterativeKinship | None = None,
    ) -> None:
        self._calls = calls
        self._span = span
        self.df = len(y) - len(span) - 1
        residuals = project_out(span, y - y.mean())
        if np.linalg.norm(residuals) <= 1e-10 * np.linalg.norm(y):
            raise DataError("The covariates fit the response exactly, so there is nothing to test.")
        self._nulls = NullModels(calls, chromosomes, span, residuals, kinship)

        self._traits = [Trait(residuals)]
        # The unit vector of the robust score test for a shift in the mean, if the spread is tested.
        self._shift_scores: list[Floats] = []
        if with_spread:
            weights = np.full(len(y), 1.0 / len(y))
            spread = traits.spread_trait(
                resistant_residuals(span, self._nulls.own_residuals(), weights)
            )
            assert spread.scaled_residuals is not None
            self._traits.append(spread)
            psi = project_out(span, traits.spread_psi(spread.scaled_residuals))
            self._shift_scores.append(psi / np.linalg.norm(psi))
        self._traits += [traits.quantile_trait(r, tau) for tau, r in quantiles.items()]
        self._nulls.fit(project_out(span, np.array([trait.scores for trait in self._traits])))
        self.ratios = self._nulls.ratios
        self.calibration_cv = self._nulls.calibration_cv
        self.jobs = self._nulls.jobs

    def __call__(self, columns: Ints) -> Floats:
        """Test the variants of one job, and return a row for each.

        A row holds the number of calls, their mean, and then the `FIELDS` of each trait. The fields
        are NaN for a variant that does not vary beside the covariates.
        """
        nulls = self._nulls.of_job(columns)
        return np.vstack(
            [self._test_block(VariantBlock(self._calls, run), nulls) for run in in_blocks(columns)]
        )

    def _testable(self, block: VariantBlock, nulls: list[NullModel]) -> _Variants:
        """Multiply a block by all the vectors that its tests need, and drop collinear variants."""
        vectors = [self._span, *(null.Ps for null in nulls), *self._shift_scores]
        products = block.products(np.vstack(vectors))
        squares = block.squares - np.sum(products[:, : len(self._span)] ** 2, axis=1)
        rows = np.flatnonzero(squares > np.maximum(_COLLINEAR * block.squares, 1e-9))
        return _Variants(
            block,
            rows,
            products[rows],
            residual_squares=squares[rows],
            residual_share=squares[rows] / block.squares[rows],
            values=block.values[rows],
            sizes=block.sizes[rows],
        )

    def _test_block(self, block: VariantBlock, nulls: list[NullModel]) -> Floats:
        """Return the rows of `__call__` for one block, given each trait's null model."""
        variants = self._testable(block, nulls)
        out = np.full((len(block), 2 + len(nulls) * len(FIELDS)), np.nan)
        out[:, 0] = block.called
        out[:, 1] = np.where(block.called, block.mean, np.nan)
        for j, (trait, null) in enumerate(zip(self._traits, nulls, strict=True)):
            dPs = variants.products[:, len(self._span) + j].copy()
            dPd = null.information(block, variants.rows, variants.residual_squares)
            t = self._t_statistics(dPs, dPd, null.sPs)
            log_p, is_corrected = self._log_pvalues(t, null, variants, slice(None))
            if j == 0:  # the mean, which always precedes the spread
                mean_log_p = log_p
            if trait.scaled_residuals is not None:
                # A shift in the mean could pass for spread, so take it out and test again.
                refit = self._worth_refitting(variants, t)
                change, variance_ratio = self._refit_means(
                    variants, refit, trait.scaled_residuals, null
                )
                dPs[refit] += change
                new_t = self._t_statistics(dPs[refit], dPd[refit], variance_ratio * null.sPs)
                # Few carriers lie close to their own mean more often than the saddlepoint allows.
                # So the test before the refit must agree, unless the mean clearly differs.
                old_log_p = np.where(new_t * t[refit] > 0, log_p[refit], 0.0)
                floor = np.minimum(old_log_p - _SLACK, mean_log_p[refit] + _CLEAR_MEAN)
                new_log_p, is_saddlepoint = self._log_pvalues(new_t, null, variants, refit)
                t[refit] = new_t
                log_p[refit] = np.maximum(new_log_p, floor)
                is_corrected[refit] = is_saddlepoint | (floor > new_log_p)
            # The standard error is the effect over t. Where t is zero, take the limit.
            is_zero = np.abs(t) < _TINY_T
            slopes = np.where(is_zero, _TINY_T * np.sqrt(null.sPs / dPd / self.df), dPs / dPd)
            effects = trait.effects(slopes, variants.values, variants.sizes)
            standard_errors = effects / np.where(is_zero, _TINY_T, t)
            first = 2 + len(FIELDS) * j
            out[variants.rows, first : first + len(FIELDS)] = np.column_stack(
                [t * standard_errors, standard_errors, log_p, is_corrected]
            )
        return out

    def _t_statistics(self, dPs: Floats, dPd: Floats, sPs: Floats | float) -> Floats:
        """Return t = d'Ps / √(d'Pd · RSS / df), where RSS = s'Ps - (d'Ps)² / d'Pd."""
        rss = np.maximum(sPs - dPs**2 / dPd, 1e-30 * sPs)
        return np.asarray(dPs / np.sqrt(dPd * rss / self.df))

    def _log_pvalues(
        self, t: Floats, null: NullModel, variants: _Variants, subset: Ints | slice
    ) -> tuple[Floats, np.ndarray]:
        """Return log p for a subset's t statistics, and a mask of where the saddlepoint gave it."""
        return saddlepoint_log_pvalues(
            log_pvalues(t, self.df),
            tabulate_cgf(null.Ps),
            variants.values[subset],
            variants.sizes[subset],
            variants.residual_share[subset],
        )

    def _worth_refitting(self, variants: _Variants, spread_t: Floats) -> Ints:
        """Return the variants whose mean is refitted: under an exact kinship, all of them."""
        mean_chi2 = variants.products[:, -1] ** 2 / variants.residual_squares * self.df
        # For a rare allele this is about 1 / √carriers.
        rarity = (
            np.sqrt(np.sum(variants.sizes * variants.values**4, axis=1)) / variants.residual_squares
        )
        matters = ((1.0 + mean_chi2) * rarity > _NEGLIGIBLE) | (np.abs(spread_t) > _NOTABLE)
        return np.flatnonzero(matters | self._nulls.is_exact_kinship)

    def _refit_means(self, variants: _Variants, subset: Ints, u: Floats, null: NullModel) -> Floats:
        """Return two rows for a subset of the variants: the change in d'Ps, and the ratio of s'Ps.

        Both come from `traits.mean_refit_correction`. Single precision is enough for a correction.
        """
        rows = variants.rows[subset]
        on_covariates = variants.products[subset, : len(self._span)]
        span = self._span.astype(np.float32)
        corrections = np.empty((2, len(rows)))
        for chunk in chunks(len(rows), len(self._calls)):
            d = variants.block.centred(rows[chunk], np.float32)
            d -= on_covariates[chunk].astype(np.float32) @ span
            shifts = self._nulls.shifts_of_own_residuals(d)
            weights = self._nulls.score_weights(null, d)
            corrections[:, chunk] = traits.mean_refit_correction(u, shifts, weights)
        return corrections
