"""What the findings of a genotype fit add: each variant's own evidence, and each lead's effect."""

from __future__ import annotations

import numpy as np

from ...design.design import Design
from ...design.values import Floats
from ...inference.core.refit import Refitter
from ...inference.findings.assess import GroupEvidence
from ...inference.findings.multiplicity import adjust
from ...record.spec import ModelSpec
from ...solver.kernels.losses import ABOVE, BELOW
from ...tuning.forward import orthonormal
from ..inference import traits
from ..inference.association import FIELDS, Questions, ResponseTests, run_tests
from ..inference.variants import MIN_RESIDUAL_DF, Cohort
from ..storage.calls import Calls
from .kinships import scan_kinship

_HIGHEST_LEVEL = 0.25  # the largest false discovery rate at which a finding still gets its effect


def variant_of_group(spec: ModelSpec, refitter: Refitter) -> np.ndarray:
    """Return for each group its index among the variants, or -1 if it is not a single variant."""
    layout = refitter.task.layout
    design = spec.design
    place = layout.coefficient_column[layout.first[:-1]] - (
        len(design.names) - design.n_matrix_columns
    )
    is_one = (np.diff(layout.first) == 1) & (place >= 0) & (place < design.n_matrix_columns)
    return np.where(is_one, place, -1)


def can_scan(spec: ModelSpec) -> bool:
    """Whether `gwas` could test this fit's terms: single variants, with a row for each person."""
    design = spec.design
    kinship = design.kinship
    if not isinstance(design.x_argument, Calls) or design.levels or spec.clusters is not None:
        return False
    is_single = all(
        grouping.sizes[grouping.group_of[-design.n_matrix_columns :]].max() == 1
        for grouping in spec.groupings
    )
    is_unweighted = spec.strata is None and not np.ptp(design.weights[design.weights > 0])
    one_row_each = kinship is None or np.bincount(kinship.rows).max() == 1
    return bool(is_single and is_unweighted and one_row_each and design.sides[0].intercept)


def scan_neg_log10_p(design: Design, mean: Refitter, with_spread: bool) -> Floats:
    """Return -log₁₀ p of each variant's test in `gwas`, of shape (1 + with_spread, variants).

    The covariates are the fit's unpenalized terms. Under a check loss, the row is the test of that
    quantile. Under a loss that `gwas` lacks, the response is the covariates' working residuals.
    """
    unpenalized = mean.task.factors == 0
    loss = mean.task.loss
    calls = design.x_argument
    assert isinstance(calls, Calls) and design.variants is not None
    calls = calls.take(np.flatnonzero(design.weights > 0))
    null_fit = mean.fit(unpenalized)
    span = orthonormal(mean.cache.weighted_columns_of(np.flatnonzero(unpenalized)))
    if len(calls) - len(span) < MIN_RESIDUAL_DF:
        return np.full((1 + with_spread, calls.shape[1]), np.nan)
    y = mean.problem.sample.y if with_spread else mean.working_residuals(null_fit)
    quantiles = {}
    if loss.is_kinked and len(loss.components) == 1:
        below, above = loss.components[0, [BELOW, ABOVE]]
        tau = above / (below + above)
        quantiles[tau] = null_fit.residuals[0]
    kinship, numbers = scan_kinship(design.kinship, span, design.variants["code"])
    cohort = Cohort(calls, span, span)
    tests = ResponseTests(cohort, y, Questions(with_spread, quantiles), kinship, numbers)
    names = tests.names[len(quantiles) :]  # a quantile replaces the mean
    log_p = np.empty((len(names), calls.shape[1]))
    for columns in tests.nulls.jobs():
        (results,) = run_tests(cohort, [tests], columns)
        log_p[:, columns] = [results[name][:, FIELDS.index("log_p")] for name in names]
    return np.asarray(log_p / -np.log(10.0))


def lead_effects(
    refitter: Refitter, support: GroupEvidence, residuals: Floats | None = None
) -> Floats:
    """Return the effect of each single column that may lead a finding, adjusted for the leads.

    The result has an entry for each group, NaN for all others. If the response is the spread's
    scores of these ``residuals``, the effects are on the logarithm of the spread.
    """
    layout = refitter.task.layout
    model = support.fit.model
    is_single = np.diff(layout.first) == 1
    is_wanted = is_single & (model | (adjust(support.pvalues, "bh") <= _HIGHEST_LEVEL))
    effects = np.where(is_wanted, support.effects, np.nan)
    for k in np.flatnonzero(is_wanted & np.isnan(effects)):
        with_group = model | (np.arange(len(model)) == k)
        effects[k] = refitter.fit(with_group).coefficients[layout.first[k]]
    leads = np.flatnonzero(np.isfinite(effects))
    if residuals is not None and len(leads):
        values = refitter.problem.sample.design(layout.coefficient_column[layout.first[leads]])
        values = np.ascontiguousarray(values - values.mean(axis=1, keepdims=True))
        sizes = np.ones_like(values)  # each person is a genotype class of their own
        effects[leads] = traits.spread_trait(residuals).effects(effects[leads], values, sizes)
    return effects
