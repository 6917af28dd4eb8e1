"""Estimates that stay normal after selection: one step on a decorrelated score.

A group's estimate comes from the sparse fit, enlarged by the group and by those that predict its
columns. A term that selection missed then biases it only if both its effect and its correlation
with the group were too weak to be seen, and so by the product of two small numbers.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..solver.kernels.records import Bools, Floats, Ints
from ..solver.layout import INTERCEPT, spans
from ..tuning.forward import Forward, Rule, finish
from ..tuning.progress import Progress
from .core.calibration import UNTESTED, Estimate, calibrate, term_tests
from .core.refit import Refit, Refitter
from .core.wald import Test

_FALSE_ALARMS = 0.5  # a needless neighbour costs only width
_FAR = 4.0  # standard errors, beyond which one step is not trusted
_WIDEST = 0.5  # columns for each row


class Debiased(NamedTuple):
    """For the coefficients of some groups, end to end; NaN where there is no estimate.

    Attributes
    ----------
    error, df
        As calibrated.
    tests
        By group.
    """

    values: Floats
    error: Floats
    df: Floats
    covariance: Floats
    tests: dict[int, Test]


def _read(refitter: Refitter, estimate: Estimate, targets: Ints) -> tuple[Floats, dict[int, Test]]:
    """Return the value, error and df of the targets' coefficients, and the targets' tests."""
    places = np.flatnonzero(np.isin(estimate.owners, targets))
    values, errors = calibrate([estimate], np.eye(len(estimate.values))[places])
    found = np.where(estimate.sandwich.estimable[places], [values, errors.error, errors.df], np.nan)
    tests = term_tests([estimate], [refitter.contrasts(estimate, group) for group in targets])
    return found, dict(zip(targets.tolist(), tests, strict=True))


def of_full_model(refitter: Refitter, fit: Refit, targets: Ints) -> Debiased:
    """Return the estimates of a fit that has every candidate."""
    estimate = refitter.estimate(fit, fit.model)
    (values, error, df), tests = _read(refitter, estimate, targets)
    places = np.flatnonzero(np.isin(estimate.owners, targets))
    covariance = estimate.sandwich.covariance().matrix[np.ix_(places, places)]
    return Debiased(values, error, df, covariance, tests)


def decorrelate(refitter: Refitter, base: Refit, targets: Ints, progress: Progress) -> Debiased:
    """Return the estimates that start from a sparse fit."""
    problem, layout = refitter.problem, refitter.task.layout
    owner = layout.coefficient_owner[spans(layout.first, targets)]
    count = refitter.sampling.totals(problem.sample.weights[None]).size
    found, influence = np.full((3, len(owner)), np.nan), np.full((count, len(owner)), np.nan)
    tests = dict.fromkeys(targets.tolist(), UNTESTED)
    # A group that is in both blocks has one model for the two.
    groups, first = np.unique(layout.group[targets], return_index=True)
    progress.expect(len(groups))
    for group, near in zip(groups, _neighbours(refitter, targets[first]), strict=True):
        places, target = layout.group[owner] == group, targets[layout.group[targets] == group]
        progress.tick()
        if near is None:
            continue
        model = base.model | refitter.twins(near)
        if problem.widest_block(model) > _WIDEST * len(problem.sample):
            continue
        estimate = _stepped(refitter, base, model)
        found[:, places], more = _read(refitter, estimate, target)
        influence[:, places] = estimate.sandwich.influence(
            np.flatnonzero(np.isin(estimate.owners, target))
        )
        tests |= more
    return Debiased(found[0], found[1], found[2], influence.T @ influence, tests)


def _stepped(refitter: Refitter, base: Refit, model: Bools) -> Estimate:
    """Take one step in a larger model, or fit it if the step is too long."""
    estimate, layout = refitter.estimate(base, model), refitter.task.layout
    start = base.coefficients[spans(layout.first, np.unique(estimate.owners))]
    errors = np.linalg.norm(estimate.sandwich.influence(), axis=0)
    if np.any(np.abs(estimate.values - start) > _FAR * errors):
        return refitter.estimate(refitter.fit(model), model)
    return estimate


def _neighbours(refitter: Refitter, targets: Ints) -> Iterator[Bools | None]:
    """Yield each target with the groups that predict its columns; None if they are too many."""
    problem, cache, layout = refitter.problem, refitter.cache, refitter.task.layout
    slopes = layout.group != INTERCEPT
    # Blocks with the same terms need one search between them.
    sides = {
        layout.group[side].tobytes(): side for side in layout.block == refitter.blocks[:, None]
    }

    def alone(target: int) -> Bools:
        return np.asarray(np.arange(len(slopes)) == target)

    def searches() -> Iterator[Forward]:
        for target in targets[slopes[targets]]:
            response, others = cache.weighted(np.array([target])), ~refitter.twins(alone(target))
            for side in sides.values():
                choices = layout.group[side & ~slopes], layout.group[side & slopes & others]
                yield Forward(
                    problem.basis, response, *choices, Rule(_FALSE_ALARMS, refitter.max_columns)
                )

    finished = finish(problem.basis, searches())
    for target in targets:
        if not slopes[target]:
            yield ~slopes | _off_centre(refitter)
            continue
        penalty_groups, side = alone(target), [next(finished) for _ in sides]
        penalty_groups |= np.isin(
            layout.group, [group for search in side for group in search.chosen]
        )
        yield None if any(search.crowded for search in side) else penalty_groups


def _off_centre(refitter: Refitter) -> Bools:
    """Mark the groups whose columns are not centred: an intercept depends on their slopes."""
    basis, weights = refitter.problem.basis, refitter.problem.sample.weights
    ranks = np.diff(basis.first)
    owner = np.repeat(np.arange(len(ranks)), ranks)
    distance = np.bincount(owner, (basis.transform @ basis.center) ** 2, len(ranks))
    critical = chdtri(np.maximum(ranks, 1), _FALSE_ALARMS / max(len(ranks), 10))
    return np.asarray(
        refitter.task.layout.by_penalty_group(distance / np.sum(weights**2) > critical, False)
    )
