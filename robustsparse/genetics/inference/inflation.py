"""Genomic control: whether the tests of many variants are inflated, as among relatives."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...inference.core.refit import Refit, Refitter
from ...solver.kernels.records import Bools, Floats, Ints
from ...tuning.forward import orthonormal, squared_correlations

_FLIPS = 19  # responses without any signal, which show how much linkage lets the median wander
# λ_GC is reported if it exceeds the first, and its logarithm lies the second number of standard
# deviations above those of the responses without a signal.
_LEAST_INFLATION = 1.1
_LEAST_DEVIATIONS = 4.0
_FEWEST_VARIANTS = 100  # for a median that is stable enough to judge
_MOST_VARIANTS = 20_000  # of a fit with groups; they are read for this alone
_LINKED = 0.2  # the squared correlation with a lead, beyond which a variant may carry its signal


def genomic_inflation(refitter: Refitter, leads: Refit, variant_columns: range) -> float | None:
    """Return λ_GC (Devlin and Roeder, 1999) if it is clearly above 1, and otherwise None.

    ``variant_columns`` are the design's columns that are variants. Each is tested on its own,
    whatever its group, but those that may carry the signal of the ``leads`` are left out. λ_GC is
    their median score statistic, over its geometric mean when each row or cluster of the residuals
    gets a random sign.
    """
    layout = refitter.task.layout
    column = layout.coefficient_column
    is_candidate = (variant_columns.start <= column) & (column < variant_columns.stop)
    is_candidate &= refitter.task.factors[layout.coefficient_owner] > 0
    if is_candidate.sum() < _FEWEST_VARIANTS:
        return None
    residuals = _residuals_and_flips(refitter)
    is_variant = np.isin(np.arange(len(leads.model)), layout.coefficient_owner[is_candidate])
    if np.diff(layout.first)[is_variant].max() == 1:
        statistics = _single_statistics(refitter, leads, is_variant, residuals)
    else:
        statistics = _grouped_statistics(refitter, leads, is_candidate, residuals)
    if statistics.shape[1] < _FEWEST_VARIANTS:
        return None
    observed, *flipped = np.log(np.maximum(np.median(statistics, axis=1), 1e-300))
    log_lambda = observed - np.mean(flipped)
    threshold = max(np.log(_LEAST_INFLATION), _LEAST_DEVIATIONS * np.std(flipped, ddof=1))
    return float(np.exp(log_lambda)) if log_lambda > threshold else None


def _residuals_and_flips(refitter: Refitter) -> Floats:
    """Return the covariates' residuals, then copies with random signs, as rows of unit length."""
    clusters = refitter.sampling.clusters
    unpenalized = refitter.task.factors == 0
    span = orthonormal(refitter.cache.weighted_columns_of(np.flatnonzero(unpenalized)))
    units = np.arange(len(refitter.problem.sample)) if clusters is None else clusters
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1 + _FLIPS, units.max() + 1))
    signs[0] = 1.0
    residuals = refitter.working_residuals(refitter.fit(unpenalized)) * signs[:, units]
    residuals -= residuals @ span.T @ span
    return _unit_rows(residuals)


def _unit_rows(rows: Floats) -> Floats:
    """Return the rows scaled to length 1; a row of zeros stays."""
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))


def _single_statistics(
    refitter: Refitter, leads: Refit, is_variant: Bools, residuals: Floats
) -> Floats:
    """Return r² by row of ``residuals`` and variant, where each variant is a group of its own.

    ``is_variant`` marks those groups. Variants that are linked with a lead are left out.
    """
    problem = refitter.problem
    group = problem.layout.group
    is_tested = is_variant & (np.diff(problem.first) > 0)
    lead_groups = np.flatnonzero(is_tested & leads.model)
    if len(lead_groups):
        columns = refitter.cache.weighted_columns_of(lead_groups)
        refitter.correlations.learn(columns)
        for batch in np.split(columns, range(16, len(columns), 16)):
            for r in refitter.correlations.of(batch):
                r_squared = np.bincount(problem.basis.owner, r * r, group.max() + 1)[group]
                is_tested &= r_squared <= _LINKED
    return squared_correlations(problem.basis, residuals)[:, group[is_tested]]


def _grouped_statistics(
    refitter: Refitter, leads: Refit, is_candidate: Bools, residuals: Floats
) -> Floats:
    """Return r² by row of ``residuals`` and variant, for variants in groups such as windows.

    ``is_candidate`` marks the variants' coefficients. The leading groups are left out, and so are
    the variants that are linked with the strongest one of such a group.
    """
    layout = refitter.task.layout
    sample = refitter.problem.sample

    def standardized(columns: Ints) -> Iterator[Floats]:
        """Yield the columns in chunks, weighted, centred and of length 1; a constant one is 0."""
        for chunk in sample.chunks(len(columns)):
            values = sample.columns(columns[chunk])
            centred = values - (values @ sample.weights)[:, None]
            varies = np.ptp(values, axis=1, keepdims=True) > 0
            yield _unit_rows(centred * np.sqrt(sample.weights) * varies)

    in_lead = is_candidate & leads.model[layout.coefficient_owner]
    strongest = np.zeros((0, len(sample)))
    for lead in np.unique(layout.coefficient_owner[in_lead]):
        members = layout.coefficient_column[in_lead & (layout.coefficient_owner == lead)]
        r = np.concatenate([chunk @ residuals[0] for chunk in standardized(members)])
        strongest = np.vstack([strongest, *standardized(members[[np.argmax(np.abs(r))]])])
    others = np.setdiff1d(
        layout.coefficient_column[is_candidate], layout.coefficient_column[in_lead]
    )
    statistics = [np.zeros((len(residuals), 0))]
    for chunk in standardized(others[:: len(others) // _MOST_VARIANTS + 1]):
        is_tested = chunk.any(axis=1) & np.all((strongest @ chunk.T) ** 2 <= _LINKED, axis=0)
        statistics.append((residuals @ chunk[is_tested].T) ** 2)
    return np.hstack(statistics)
