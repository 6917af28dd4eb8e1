"""Single-variant association tests: each variant's effects, standard errors and p-values.

A *test* is of one feature of a response: its mean, its spread or a quantile. That feature's scores
s are regressed on the covariates and one variant d, among the people who have a call. The slope
d'Ps / d'Pd gets a t test, which `pvalues` corrects. P is defined in `genetics.mixed.relatives`;
without a kinship it only projects out the covariates.
See "Each variant on its own" in docs/methods.md.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import DataError
from ...inference.findings.scores import resistant_residuals
from ...solver.kernels.records import Bools, Floats, Ints
from ...storage.matrix import chunks
from ..mixed.relatives import ExactKinship, IterativeKinship, project_out
from ..storage.blocks import VariantBlock, in_blocks
from . import traits
from .interaction import interaction_tests
from .mean_refit import RefitColumns, gain_by_chance, mean_refit_correction, spread_psi
from .null_models import NullModel, NullModels, Remember
from .predicted_spread import relative_sds
from .pvalues import ScoreDistribution
from .variants import Cohort, Variants, multiply_block

# The results of each test: the effect, its standard error, the natural logarithm of the p-value,
# and whether that p-value differs from the t test's. For the interaction, the last is the joint
# test's log p.
FIELDS = "effect", "se", "log_p", "corrected"
# A variant's mean is refitted if that could move its spread by 0.3 of a standard error, or if the
# spread's own t statistic passes 3. A smaller change is taken from a quadratic approximation.
_NEGLIGIBLE = 0.3
_NOTABLE = 3.0
# After that, the spread's p-value is at least min(p before / 1.25, 100 × the mean's p).
# If t changes its sign, p before counts as 1.
# Without the slack of 1.25, λ_GC would fall below 1.
_CLEAR_MEAN = np.log(100.0)
_SLACK = np.log(1.25)
_TINY_T = 1e-6  # stands in for a smaller t statistic, since the standard error is effect / t

# By name, a response's results for some variants: "calls" has their number and their mean, and
# each test has its `FIELDS`, which are NaN for a variant that cannot be tested.
Columns = dict[str, Floats]


class Questions(NamedTuple):
    """What is asked of a response, besides its mean.

    Attributes
    ----------
    quantiles
        For each tau, the residuals of the response's quantile regression on the covariates.
    exposure
        The covariate whose interaction with each variant is tested.
    """

    spread: bool = True
    quantiles: Mapping[float, Floats] = {}
    exposure: Floats | None = None


class _Regression(NamedTuple):
    """One test's sums by variant: d'Ps, d'Pd and s'Ps among the called, and the design effect."""

    dPs: Floats
    dPd: Floats
    sPs: Floats
    df: Floats
    design_effects: Floats

    def t(self) -> Floats:
        """Return t = d'Ps / √(d'Pd · RSS / df), over the root of the design effect."""
        rss = np.maximum(self.sPs - self.dPs**2 / self.dPd, 1e-30 * self.sPs)
        return np.asarray(self.dPs / np.sqrt(self.dPd * rss / self.df * self.design_effects))


class _Fitted(NamedTuple):
    """One test's null model on one chromosome, with its `diagonal` and its scores' distribution."""

    null: NullModel
    diagonal: Floats | None
    distribution: ScoreDistribution


class ResponseTests:
    """The tests of one response y in a cohort.

    ``chromosomes`` has the number in the ``kinship`` of each variant's chromosome.

    Attributes
    ----------
    nulls
        The null models of the tests: the mean, any spread, and then the quantiles.
    """

    def __init__(
        self,
        cohort: Cohort,
        y: Floats,
        questions: Questions,
        kinship: ExactKinship | IterativeKinship | None,
        chromosomes: Ints,
        remember: Remember | None = None,
    ) -> None:
        self._cohort = cohort
        self._exposure = questions.exposure
        self._chromosomes = chromosomes
        span = cohort.span
        root = 1.0 if cohort.root is None else cohort.root
        residuals = project_out(span, (y - y.mean()) * root)
        if np.linalg.norm(residuals) <= 1e-10 * np.linalg.norm(y):
            raise DataError("The covariates fit the response exactly, so there is nothing to test.")
        self.nulls = NullModels(
            cohort.calls, chromosomes, span, residuals, kinship, cohort.root, remember
        )
        self._traits = {"mean": traits.Trait(residuals)}
        # If the spread is tested, the scores of a robust test for a shift in the mean.
        self._shift_scores: list[Floats] = []
        if questions.spread:
            self._add_spread()
        for tau, of_quantile in questions.quantiles.items():
            self._traits[f"q{tau:g}"] = traits.quantile_trait(of_quantile * root, tau)
        mean, *others = (trait.scores for trait in self._traits.values())
        self.nulls.fit(project_out(span, np.array([mean, *(s - s.mean() for s in others)])))
        self._distributions: dict[int, list[ScoreDistribution]] = {}  # by chromosome

    @property
    def names(self) -> list[str]:
        """The names of the tests: "mean", "spread", "q0.9" and so on."""
        return list(self._traits)

    def _add_spread(self) -> None:
        """Add the spread of the residuals about Huber's fit, relative to what is predicted."""
        span = self._cohort.span
        own = self.nulls.own_residuals()
        residuals = resistant_residuals(span, own, np.full(len(own), 1.0 / len(own)))
        self._sds = relative_sds(span, own)
        self._traits["spread"] = spread = traits.spread_trait(residuals / self._sds)
        assert spread.scaled_residuals is not None
        self._u = spread.scaled_residuals
        self._by_chance = gain_by_chance(self._u)
        self._shift_scores.append(project_out(span, spread_psi(self._u)))

    def fitted(self, columns: Ints) -> list[_Fitted]:
        """Return what each test needs for some variants, which share their null models."""
        nulls = self.nulls.of_job(columns)
        number = int(self._chromosomes[columns[0]])
        diagonals = [null.diagonal() for null in nulls]
        if number not in self._distributions:
            self._distributions[number] = [
                ScoreDistribution.of(null.Ps, diagonal, self._cohort)
                for null, diagonal in zip(nulls, diagonals, strict=True)
            ]
        return list(map(_Fitted, nulls, diagonals, self._distributions[number]))

    def vectors(self, fitted: Sequence[_Fitted]) -> tuple[list[Floats], list[Floats]]:
        """Return the scores and the excess variances by which a block must be multiplied."""
        excesses = []
        for _, diagonal, distribution in fitted:
            excesses += [] if distribution.excess is None else [distribution.excess]
            excesses += [] if diagonal is None else [diagonal - 1.0]
        return [*(x.null.Ps for x in fitted), *self._shift_scores], excesses

    def test(
        self,
        variants: Variants,
        fitted: Sequence[_Fitted],
        products: Iterator[tuple[Floats, Floats]],
        excess_sums: Iterator[tuple[Floats, Floats]],
    ) -> Columns:
        """Return each test's `FIELDS`. The iterators give the block's sums for the `vectors`."""
        regressions = [_regression(variants, x, next(products), excess_sums) for x in fitted]
        results: Columns = {}
        for name, of_test, regression in zip(self._traits, fitted, regressions, strict=True):
            log_p, is_corrected = of_test.distribution.log_pvalues(
                regression.t(), variants, slice(None)
            )
            if name == "spread":
                mean_log_p = results["mean"][:, FIELDS.index("log_p")]
                before = regression.t(), log_p
                regression = self._without_shifts(variants, of_test, regression, next(products))
                log_p, is_corrected = _floored_log_pvalues(
                    variants, of_test, regression, before, mean_log_p
                )
            if name == "mean":  # its standard error stays that of least squares
                is_corrected |= regression.design_effects != 1.0
                regression = regression._replace(design_effects=np.ones(len(log_p)))
            effects = _effects(self._traits[name], variants, regression)
            results[name] = np.column_stack([*effects, log_p, is_corrected])
        if self._exposure is not None:
            results["interaction"] = self._interactions(variants, fitted[0], results["mean"])
        return results

    def _interactions(
        self,
        variants: Variants,
        mean: _Fitted,
        of_mean: Floats,
    ) -> Floats:
        """Return the `interaction_tests`, given the `FIELDS` of the mean."""
        assert self._exposure is not None
        null, excess = mean.null, mean.distribution.excess
        # With a kinship, Ps over P's average diagonal stands in for independent residuals.
        residuals = null.Ps * null.sPs / (null.Ps @ null.Ps)
        variances = np.ones(len(residuals)) if excess is None else 1.0 + excess
        effect, _, log_p, _ = of_mean.T
        signed_log_p = -np.sign(effect) * log_p
        return interaction_tests(variants, self._exposure, residuals, variances, signed_log_p)

    def _without_shifts(
        self, variants: Variants, spread: _Fitted, sums: _Regression, shift: tuple[Floats, Floats]
    ) -> _Regression:
        """Return the spread's sums with each variant's effect on the mean taken out.

        ``shift`` has the cross product and the sum of squares of the shift's scores.
        """
        shift_chi2 = shift[0] ** 2 / variants.residual_squares * variants.df / shift[1]
        t_change_per_chi2 = np.sqrt(variants.kurtosis) / variants.residual_share
        matters = ((1.0 + shift_chi2) * t_change_per_chi2 > _NEGLIGIBLE) | (
            np.abs(sums.t()) > _NOTABLE
        )
        refit = np.flatnonzero(matters | self.nulls.is_exact_kinship)

        # The fit lowers the scores by χ² times the chance gain, shared out in proportion to d².
        mean_weight = variants.skewness * np.sqrt(variants.squares) * sums.dPd / variants.squares
        change = (1.0 - shift_chi2) * self._by_chance * mean_weight
        variance_ratio = np.ones(len(change))
        for chunk in chunks(len(refit), len(self._u)):
            columns = self._refit_columns(variants, refit[chunk], spread.null)
            change[refit[chunk]], variance_ratio[refit[chunk]] = mean_refit_correction(
                self._u, columns, self._by_chance
            )
        return sums._replace(dPs=sums.dPs + change, sPs=sums.sPs * variance_ratio)

    def _refit_columns(self, variants: Variants, subset: Ints, null: NullModel) -> RefitColumns:
        """Return the columns on which the scaled residuals are regressed, for some variants."""
        d = variants.residuals(subset, np.float32)
        homozygotes, called = variants.block.rarer_homozygotes(variants.rows[subset])
        span = self._cohort.span.astype(np.float32)
        homozygotes -= homozygotes @ span.T @ span
        inverse_sds = (1.0 / self._sds).astype(np.float32)
        return RefitColumns(
            additive=self.nulls.shifts_of_own_residuals(d) * inverse_sds,
            dominance=self.nulls.shifts_of_own_residuals(homozygotes) * inverse_sds,
            weights=self.nulls.score_weights(null, d),
            called=called,
        )


def _regression(
    variants: Variants,
    fitted: _Fitted,
    products: tuple[Floats, Floats],
    excess_sums: Iterator[tuple[Floats, Floats]],
) -> _Regression:
    """Return a test's sums. Those with a kinship shrink as the missing calls shrink plain ones."""
    null, diagonal, distribution = fitted
    cross, squares = products
    imputed_squares = variants.squares - np.sum(variants.on_span**2, axis=1)
    dPd = null.information(variants.block, variants.rows, imputed_squares)
    design_effects = np.ones(len(cross))
    if distribution.excess is not None:
        design_effects = distribution.design_effects(variants, *next(excess_sums))
    called_share = squares / (null.Ps @ null.Ps)
    if diagonal is not None:  # d'Pd already allows for the called people's diagonal
        _, of_missing = next(excess_sums)
        called_share /= 1.0 - of_missing / variants.called
    return _Regression(
        cross,
        dPd * variants.residual_squares / imputed_squares,
        null.sPs * np.where(called_share > 1e-10, called_share, np.nan),
        variants.df,
        design_effects,
    )


def _floored_log_pvalues(
    variants: Variants,
    spread: _Fitted,
    refitted: _Regression,
    before: tuple[Floats, Floats],
    mean_log_p: Floats,
) -> tuple[Floats, Bools]:
    """Return the spread's log p after the mean's refit, and a mask of where it is not the t test's.

    Few carriers lie close to their own mean more often than the saddlepoint allows. So the test
    ``before`` the refit, given by its t and log p, must agree, unless the mean clearly differs.
    """
    t = refitted.t()
    log_p, is_corrected = spread.distribution.log_pvalues(t, variants, slice(None))
    old_t, old_log_p = before
    floor = np.minimum(np.where(t * old_t > 0, old_log_p, 0.0) - _SLACK, mean_log_p + _CLEAR_MEAN)
    return np.maximum(log_p, floor), is_corrected | (floor > log_p)


def _effects(trait: traits.Trait, variants: Variants, sums: _Regression) -> tuple[Floats, Floats]:
    """Return the effects, and the effects over t as their standard errors; at t = 0, the limit."""
    t = sums.t()
    is_zero = np.abs(t) < _TINY_T
    null_errors = np.sqrt(sums.sPs / sums.dPd / sums.df * sums.design_effects)
    slopes = np.where(is_zero, _TINY_T * null_errors, sums.dPs / sums.dPd)
    effects = trait.effects(np.nan_to_num(slopes), variants.values, variants.sizes)
    standard_errors = effects / np.where(is_zero, _TINY_T, t)
    return t * standard_errors, standard_errors


def run_tests(cohort: Cohort, responses: Sequence[ResponseTests], columns: Ints) -> list[Columns]:
    """Return the results of each of a cohort's responses, for variants that share null models."""
    fitted = [response.fitted(columns) for response in responses]
    vectors = [response.vectors(x) for response, x in zip(responses, fitted, strict=True)]
    scores, excesses = (
        np.reshape([row for rows in of_kind for row in rows], (-1, len(cohort.calls)))
        for of_kind in zip(*vectors, strict=True)
    )
    results: list[Columns] = [{"calls": np.empty((len(columns), 2))} for _ in responses]
    for places in in_blocks(np.arange(len(columns))):
        block = VariantBlock(cohort.calls, columns[places])
        variants, *sums = multiply_block(cohort, block, scores, excesses)
        products, excess_sums = (zip(a.T.copy(), b.T.copy(), strict=True) for a, b in sums)
        calls = np.column_stack([block.called, np.where(block.called, block.mean, np.nan)])
        for response, of_tests, result in zip(responses, fitted, results, strict=True):
            result["calls"][places] = calls
            for name, fields in response.test(variants, of_tests, products, excess_sums).items():
                untested = np.full((len(columns), len(FIELDS)), np.nan)
                result.setdefault(name, untested)[places[variants.rows]] = fields
    return results
