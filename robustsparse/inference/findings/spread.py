"""Tests of whether the errors' spread (heteroscedasticity) or skew depends on a term.

Each residual gets a score, and the scores are assessed as any response is. That is Koenker's (1981)
form of Breusch and Pagan's (1979) test, with bounded scores so that heavy tails cannot decide it.
A *group* is the columns of one term. The *leads* are the groups that the search for findings chose,
each of which stands for any others that are nearly collinear with it.
See "The test of the spread" in docs/methods.md.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtrc, chdtri, ndtri

from ...errors import DataError
from ...solver.curvature import on_kink
from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import INTERCEPT
from ...solver.losses import expectile
from ...solver.spread import effective_sample_size
from ...tuning.forward import orthonormal, squared_correlations
from ..core.equations import of_least_squares
from ..core.estimators import Estimate
from ..core.influence import InfluenceExpansion
from ..core.refit import Refit, Refitter
from ..core.sandwich import Sandwich
from ..core.wald import ALPHA
from .assess import GroupEvidence, robust_pvalues, with_interactions
from .multiplicity import adjust
from .related import Assessor
from .richer_mean import FittedMean
from .scores import geman_mcclure_scores, skew_scores

_LEAST_ROWS = 20  # that the mean must leave
_REMOVED = 0.75  # the share of the evidence that a transform must remove, to be suggested


def gamma_deviance_pvalues(estimates: Iterable[tuple[Floats, Floats]], scores: Floats) -> Floats:
    """Return a p-value for each set of slopes, as if all scores had one distribution.

    ``estimates`` yields some slopes, (k,), with their influence weights, (k, n). Pooling needs no
    variance from a few rows, and so has far more power than a sandwich. The scores are skewed. So
    the statistic is the deviance of a gamma variable with the estimate's own skewness, which holds
    far into the tail also for a rare level. With z the standardized estimate and u half of z times
    that skewness, it is 2z² (u - log(1 + u)) / u². On the side of the short tail u is held near 0,
    where that is z².
    """
    pvalues = list[float]()
    score_sd = scores.std()
    skewness = np.mean(((scores - scores.mean()) / score_sd) ** 3)
    for slopes, weights in estimates:
        if not len(slopes):
            pvalues.append(np.nan)
            continue
        norms = np.linalg.norm(weights, axis=1)
        weights = weights / norms[:, None]
        slopes = slopes / norms
        if len(weights) > 1:
            slopes = np.linalg.lstsq(weights @ weights.T, slopes)[0]
        direction = slopes @ weights  # the one combination of the rows that the test rests on
        length = np.linalg.norm(direction) or 1e-100
        z = length / score_sd
        u = max(0.5 * z * skewness * (direction * direction @ direction) / length**3, 1e-5)
        pvalues.append(chdtrc(len(weights), 2.0 * z * z * (u - np.log1p(u)) / u**2))
    return np.array(pvalues)


class SpreadTests:
    """Tests of the spread and skew for one block's groups, on the residuals of a fitted mean.

    A ``question`` is "spread" or "skew", and ``initial`` is the result of `of_spread` or `of_skew`.

    Parameters
    ----------
    mean, fit
        The refitter of the mean, and its fit of the mean's leads.
    terms, block
        The refitter and the block that hold the groups to be tested.
    assess
        Assesses the scores, allowing for related rows.

    Attributes
    ----------
    mean
        The fitted mean.
    residuals
        The fitted mean's `resistant_residuals`.
    refitter
        The least-squares refitter of the spread's scores on the groups.
    """

    def __init__(
        self, mean: Refitter, fit: Refit, terms: Refitter, block: int, assess: Assessor
    ) -> None:
        self._assess = assess
        fixed = np.flatnonzero(self._fixed_groups(mean, fit))
        span = orthonormal(mean.cache.weighted_columns_of(fixed))
        residuals = fit.residuals[0]
        self._weights = mean.problem.sample.weights
        self.mean = FittedMean(
            span, residuals, self._weights, mean.task.loss.max_delta, mean.sampling
        )
        self._y = mean.problem.sample.y
        self._terms = terms
        self._block = block
        self._root_weights = np.sqrt(self._weights)
        distinct_values = np.unique(self._y)
        self._resolution = float(np.diff(distinct_values).min(initial=np.inf))
        if len(distinct_values) <= 2:
            raise DataError(
                "A response with two values has no spread or skew of its own: its mean fixes both."
            )
        if len(residuals) - len(span) < _LEAST_ROWS:
            raise DataError(
                f"The mean takes {len(span):,} coefficients from {len(residuals):,} rows. "
                f"A test of the spread needs {_LEAST_ROWS} rows to be left."
            )
        if on_kink(residuals, mean.y_scale).all():
            raise DataError("The mean fits the response exactly, so there is no spread to test.")
        self.residuals = self.mean.resistant_residuals()
        self._scores = {"spread": geman_mcclure_scores(self.residuals, self._weights)}
        if not self._scores["spread"].std() > 1e-9:
            raise DataError("The residuals all have one size, so there is no spread to test.")
        self._scores["skew"] = self._scores_of("skew", self.mean)
        self._baselines: dict[tuple[str, bytes], Floats] = {}
        self.refitter = self._refitter_of(self._scores["spread"])

    def _fixed_groups(self, mean: Refitter, fit: Refit) -> Bools:
        """Mark the groups of the mean on whose columns the residuals were fitted."""
        return fit.model

    def _refitter_of(self, scores: Floats) -> Refitter:
        """Return the least-squares refitter that has these scores as its response."""
        return self._terms.of_block(self._block, expectile(0.5), scores)

    def _winsorized_residuals(self, mean: FittedMean) -> tuple[Floats, Floats]:
        """Return residuals winsorized at delta, and weights that are 0 if a row has none."""
        residuals = np.clip(mean.residuals(), -mean.bound, mean.bound)
        weights = self._weights * np.isfinite(residuals)
        return np.nan_to_num(residuals), weights / weights.sum()

    def _scores_of(self, question: str, mean: FittedMean) -> Floats:
        """Return each row's score for "spread" or "skew", about some mean."""
        if question == "spread":
            return geman_mcclure_scores(mean.resistant_residuals(), self._weights)
        residuals, weights = self._winsorized_residuals(mean)
        scores = skew_scores(residuals[weights > 0], weights[weights > 0], self._resolution)
        filled = np.full(len(residuals), weights[weights > 0] @ scores)
        filled[weights > 0] = scores
        return filled

    def _test(
        self, expansions: list[InfluenceExpansion], scores: Floats, question: str = "spread"
    ) -> Floats:
        """Return each expansion's p-value: by a sandwich for the skew or with clusters.

        Otherwise the scores are taken to have one variance, and `gamma_deviance_pvalues` is used.
        """
        if question == "skew" or self.refitter.sampling.clusters is not None:
            return robust_pvalues(expansions)
        return gamma_deviance_pvalues(
            ((expansion.estimate, expansion.weights[0]) for expansion in expansions), scores
        )

    def _pvalues(
        self, scores: Floats, model: Bools, hypotheses: list[Ints], question: str
    ) -> tuple[Floats, Ints]:
        """Return the p-value and the df of each hypothesis, in a model of some scores."""
        expansions = self._regress(scores, model).of_groups(hypotheses)
        df = np.array([max(len(expansion.estimate), 1) for expansion in expansions])
        return self._test(expansions, scores, question), df

    def _weighted_columns(self, model: Bools, scores: Floats) -> tuple[Floats, Ints]:
        """Return the columns, times √w, on which a model regresses scores; and their groups."""
        refitter = self.refitter
        groups = np.flatnonzero(model & (refitter.task.layout.group != INTERCEPT))
        owners = np.repeat(groups, np.diff(refitter.problem.first)[groups])
        return refitter.cache.weighted_columns_of(groups), owners

    def _design(
        self, model: Bools, scores: Floats, extra: Floats | None = None
    ) -> tuple[Floats, Ints]:
        """Return the columns of an intercept, ``extra`` and a model, and their groups (or -1)."""
        root_weights = self._root_weights
        weighted, owners = self._weighted_columns(model, scores)
        extra = np.zeros((0, len(root_weights))) if extra is None else extra
        columns = np.vstack([np.ones(len(root_weights)), extra, weighted / root_weights])
        return columns, np.append(np.full(1 + len(extra), -1), owners)

    def _regress(self, scores: Floats, model: Bools, extra: Floats | None = None) -> Estimate:
        """Return the least-squares regression of scores on a model and any ``extra`` columns."""
        columns, owners = self._design(model, scores, extra)
        values = np.linalg.lstsq(
            (columns * self._root_weights).T, scores * self._root_weights, 1e-9
        )[0]
        equations = of_least_squares(scores - values @ columns)
        sandwich = Sandwich(
            columns=columns,
            block=np.zeros(len(columns), np.int64),
            is_intercept=np.arange(len(columns)) == 0,
            weights=self._weights,
            equations=equations,
            sampling=self.refitter.sampling,
        )
        return Estimate(np.asarray(values), owners, sandwich)

    def of_skew(self) -> GroupEvidence:
        """Assess the groups for skew. The result must still be `retested`."""
        return replace(self._assess, with_marginal_pvalues=False)(
            self._refitter_of(self._scores["skew"])
        )

    def of_spread(self) -> GroupEvidence:
        """Assess the groups for spread. The result must still be `retested`."""
        return self._assess(self.refitter, lambda scores: partial(self._test, scores=scores))

    def suspects(self, initial: GroupEvidence) -> Ints:
        """Return the groups that Benjamini and Hochberg's method finds at twice `ALPHA`."""
        adjusted = adjust(initial.pvalues, "bh", self.refitter.task.factors == 0)
        return np.flatnonzero(adjusted <= 2 * ALPHA)

    def _with_groups(self, mean: FittedMean, model: Bools) -> FittedMean:
        """Return the mean with these groups added.

        An effect on the mean that is too weak to be a lead moves residuals from their centre.
        """
        return mean.with_columns(
            self.refitter.cache.weighted_columns_of(np.flatnonzero(model)) / self._root_weights
        )

    def retested(self, question: str, initial: GroupEvidence, mean: FittedMean) -> Floats:
        """Return the p-values, after each of the `suspects` is tested again about a richer mean.

        That ``mean`` also gets the suspect itself. A suspect for the spread must also stay
        significant beside RESET's powers of the fit, and in a test of the absolute residuals. Each
        group keeps its largest p-value.
        """
        pvalues = initial.pvalues.copy()
        suspects = self.suspects(initial)
        is_lead = initial.fit.model[suspects]
        # The leads are retested together, and the other suspects one at a time.
        batches = [suspects[is_lead], *suspects[~is_lead, None]]
        for batch in filter(len, batches):
            model = self._leads_and(initial, batch)
            richer = self._with_groups(mean, model)
            scores = self._scores_of(question, richer)
            hypotheses = [with_interactions(self.refitter, k, model) for k in batch.tolist()]
            retest, _ = self._pvalues(scores, model, hypotheses, question)
            if self._assess.structure is not None:
                retest = self._as_if_whitened(
                    question, hypotheses, model, initial.pvalues[batch], retest
                )
            checks = [initial.pvalues[batch], np.nan_to_num(retest, nan=1.0)]
            if question == "spread":
                stronger = [
                    suspects[(initial.pvalues[suspects] < p) & model[suspects]] for p in checks[0]
                ]
                checks.append(self._reset_test(hypotheses, stronger, model, scores))
                checks.append(self._absolute_residual_test(hypotheses, model, richer))
            pvalues[batch] = np.nanmax(checks, axis=0)
        return pvalues

    def _leads_and(self, initial: GroupEvidence, groups: Ints) -> Bools:
        """Return the model that has the leads of ``initial`` and some further groups."""
        return np.asarray(initial.fit.model | np.isin(np.arange(len(initial.pvalues)), groups))

    def shares_removed(
        self,
        question: str,
        initial: GroupEvidence,
        groups: Ints,
        mean: FittedMean,
        credit_own_term: bool = False,
    ) -> Floats:
        """Return the share of each group's effect on the scores that another ``mean`` removes.

        With the scores' slopes b before and c after, the share is 1 - b'c / b'b. The other mean
        also gets the groups themselves. So does the fitted mean, unless ``credit_own_term`` is set.
        """
        model = self._leads_and(initial, groups)
        if credit_own_term:
            baseline = self._scores[question]
        else:
            key = question, model.tobytes()
            if key not in self._baselines:
                self._baselines[key] = self._scores_of(
                    question, self._with_groups(self.mean, model)
                )
            baseline = self._baselines[key]
        scores = np.array([baseline, self._scores_of(question, self._with_groups(mean, model))])
        columns, owners = self._design(model, baseline)
        weighted = columns * self._weights
        before, after = np.linalg.lstsq(weighted @ columns.T, weighted @ scores.T, 1e-12)[0].T
        hypotheses = (with_interactions(self.refitter, k, model) for k in groups)
        is_tested = np.array([np.isin(owners, hypothesis) for hypothesis in hypotheses])
        return np.asarray(
            1.0 - is_tested @ (before * after) / np.maximum(is_tested @ before**2, 1e-300)
        )

    def pvalue_about(self, initial: GroupEvidence, group: int, mean: FittedMean) -> float:
        """Return one group's p-value for the spread about another mean, adjusted for the leads."""
        model = self._leads_and(initial, np.array([group]))
        hypotheses = [with_interactions(self.refitter, group, model)]
        scores = self._scores_of("spread", self._with_groups(mean, model))
        pvalue, _ = self._pvalues(scores, model, hypotheses, "spread")
        if self._assess.structure is not None and initial.pvalues[group] < 1:
            pvalue = self._as_if_whitened(
                "spread", hypotheses, model, initial.pvalues[[group]], pvalue
            )
        return float(pvalue[0])

    def _as_if_whitened(
        self, question: str, hypotheses: list[Ints], model: Bools, whitened: Floats, retest: Floats
    ) -> Floats:
        """Return the p-values of a retest of related rows, which does not itself whiten them.

        The χ² of the ``whitened`` test is multiplied by that of the ``retest``, over that of the
        same unwhitened test about the fitted mean.
        """
        unwhitened, df = self._pvalues(self._scores[question], model, hypotheses, question)
        chi2_whitened = chdtri(df, np.maximum(whitened, 1e-300))
        chi2_retest = chdtri(df, np.maximum(retest, 1e-300))
        chi2_unwhitened = chdtri(df, np.maximum(unwhitened, 1e-300))
        return np.asarray(
            chdtrc(df, chi2_whitened * chi2_retest / np.maximum(chi2_unwhitened, 1e-300))
        )

    def _reset_test(
        self, hypotheses: list[Ints], stronger: list[Ints], model: Bools, scores: Floats
    ) -> Floats:
        """Return sandwich p-values adjusted for a fit's square and cube (RESET; Ramsey, 1969).

        The fit is that of the ``stronger`` terms in the ``model``. Where they move the
        spread, the scores have no common distribution, and a term can stand in for their curvature.
        A hypothesis without stronger terms gets p = 0.
        """
        pvalues = np.zeros(len(hypotheses))
        if not any(map(len, stronger)):
            return pvalues
        linear = self._regress(scores, model)
        margins = self.refitter.inference_problem.margins
        for k, (groups, rivals) in enumerate(zip(hypotheses, stronger, strict=True)):
            # A term's own interactions and margins are not its rivals.
            rivals = np.setdiff1d(rivals, np.append(groups, margins.get(int(groups[0]), groups)))
            if len(rivals):
                fitted = linear.values[np.isin(linear.owners, rivals)]
                fitted = (
                    fitted @ self.refitter.cache.weighted_columns_of(rivals) / self._root_weights
                )
                fitted /= fitted.std() or 1.0
                with_powers = self._regress(scores, model, np.vstack([fitted**2, fitted**3]))
                pvalues[k] = robust_pvalues(with_powers.of_groups([groups]))[0]
        return pvalues

    def _absolute_residual_test(
        self, hypotheses: list[Ints], model: Bools, mean: FittedMean
    ) -> Floats:
        """Return p-values from Im's (2000) form of Glejser's test; 0 unless the skew changes.

        Its scores are |r| - r · mean(sign r). Where the skew changes, the bounded scores can move
        while the distance from the mean does not.
        """
        of_skew, _ = self._pvalues(self._scores_of("skew", mean), model, hypotheses, "skew")
        is_skewed = of_skew < ALPHA
        if not is_skewed.any():
            return np.zeros(len(hypotheses))
        residuals, weights = self._winsorized_residuals(mean)
        distances = np.abs(residuals) - weights @ np.sign(residuals) * residuals
        distances[weights == 0] = weights @ distances
        return np.where(is_skewed, self._pvalues(distances, model, hypotheses, "spread")[0], 0.0)

    def stabilizing_transform(self, groups: Ints) -> str:
        """Return "log" or "sqrt" if that transform makes the spread nearly constant; else "".

        Only the dependence on ``groups`` counts. A transform helps if the spread merely follows the
        mean, as that of a log-normal response does.
        """
        y = self._y
        model = np.isin(np.arange(len(self.refitter.task.factors)), groups)
        span = orthonormal(self._weighted_columns(model, self._scores["spread"])[0])

        def evidence(scores: Floats) -> float:
            """Koenker's statistic, less its mean under a constant spread."""
            r_squared = np.sum((span @ (self._root_weights * scores)) ** 2) / (
                self._weights @ scores**2
            )
            return float(effective_sample_size(self._weights) * r_squared - len(span))

        for name, transform, applies in (
            ("log", np.log, y.min() > 0),
            ("sqrt", np.sqrt, y.min() >= 0),
        ):
            if applies and len(groups):
                scores = self._scores_of("spread", self.mean.of_response(transform(y)))
                if evidence(scores) <= (1.0 - _REMOVED) * evidence(self._scores["spread"]):
                    return name
        return ""

    def _pvalues_of_permuted(self, permuted: Floats, tested: Ints) -> Floats:
        """Return the ``tested`` groups' p-values, for each centred row of unit length, times √w."""
        problem = self.refitter.problem
        explained = squared_correlations(problem.basis, permuted)[:, problem.layout.group[tested]]
        ranks = np.diff(problem.first)[tested]
        return np.asarray(chdtrc(ranks, effective_sample_size(self._weights) * explained))

    def by_permutation(
        self, support: GroupEvidence, pvalues: Floats, count: int, seed: int
    ) -> Floats:
        """Return ``pvalues``, of the groups that ``support`` tests, adjusted by min-p.

        That is the method of Westfall and Young (1993).
        ``count`` permutations of the scores show how small the least p-value of so many correlated
        terms is by chance. The tests in the full model are hardly correlated, so they keep
        Bonferroni's adjustment.
        """
        problem = self.refitter.problem
        rng = np.random.default_rng(seed)
        tested = np.flatnonzero(np.isfinite(support.pvalues))
        # The p-values allow for the scores' skew already, so normal scores are shuffled.
        scores = ndtri((np.arange(len(self._root_weights)) + 0.5) / len(self._root_weights))
        min_pvalues = []
        for chunk in problem.sample.chunks(count):
            permuted = rng.permuted(np.tile(scores, (len(range(count)[chunk]), 1)), axis=1)
            permuted = (permuted - (permuted @ self._weights)[:, None]) * self._root_weights
            permuted /= np.linalg.norm(permuted, axis=1, keepdims=True)
            by_chance = self._pvalues_of_permuted(permuted, tested)
            min_pvalues.append(
                np.min(
                    by_chance / np.maximum(1.0 - support.full_model_weight[tested], 1e-300), axis=1
                )
            )
        n_as_small = np.searchsorted(np.sort(np.concatenate(min_pvalues)), pvalues, side="right")
        return np.minimum(
            (1 + n_as_small) / (1 + count) + pvalues * support.full_model_weight.sum(), 1.0
        )
