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

from ..errors import DataError
from ..solver.curvature import on_kink
from ..solver.kernels.losses import ABOVE, BELOW
from ..solver.kernels.records import Bools, Floats, Ints
from ..solver.layout import INTERCEPT, spans
from ..tuning.forward import Forward, Rule, finish
from ..tuning.progress import Progress
from .base import Refit, Refitter
from .sandwich import sandwich

MANY_TIES = 0.05  # of the rows
_FALSE_ALARMS = 0.5  # a needless neighbour costs only width
_FAR = 4.0  # standard errors, beyond which one step is not trusted
_LEAST_TAIL = 10  # rows
_WIDEST = 0.5  # columns for each row


class Debiased(NamedTuple):
    """For some coefficients: the estimate, and each independent unit's influence; NaN if none."""

    values: Floats
    influence: Floats


def decorrelate(
    refitter: Refitter,
    base: Refit,
    targets: Ints,
    cov_type: str,
    clusters: Ints,
    progress: Progress,
) -> Debiased:
    """Return the estimates for the coefficients of the groups ``targets``, end to end."""
    problem, layout = refitter.problem, refitter.task.layout
    owner = layout.coefficient_owner[spans(layout.first, targets)]
    values, influence = (
        np.full(len(owner), np.nan),
        np.full((clusters.max() + 1, len(owner)), np.nan),
    )
    # A group that is in both blocks has one model for the two.
    groups, first = np.unique(layout.group[targets], return_index=True)
    progress.expect(len(groups))
    for group, near in zip(groups, _neighbours(refitter, targets[first]), strict=True):
        places, target = layout.group[owner] == group, targets[layout.group[targets] == group]
        progress.tick()
        if near is None:
            continue
        penalty_groups = base.penalty_groups | refitter.twins(near)
        if problem.widest_block(penalty_groups) > _WIDEST * len(problem.sample):
            continue
        found, distance = _step(refitter, base, penalty_groups, target, cov_type, clusters)
        if distance > _FAR:
            found, _ = _step(
                refitter, refitter.fit(penalty_groups), penalty_groups, target, cov_type, clusters
            )
        values[places], influence[:, places] = found
    return Debiased(values, influence)


def _step(
    refitter: Refitter,
    fit: Refit,
    penalty_groups: Bools,
    target: Ints,
    cov_type: str,
    clusters: Ints,
) -> tuple[Debiased, float]:
    """Take Newton's step from ``fit`` in a larger model; also return its size in errors."""
    layout, sample = refitter.task.layout, refitter.problem.sample
    used = spans(layout.first, np.flatnonzero(penalty_groups))
    column, wanted = (
        layout.coefficient_column[used],
        np.isin(layout.coefficient_owner[used], target),
    )
    columns = sample.design(column)
    roles = layout.coefficient_block[used], column == INTERCEPT, refitter.task.loss.loadings
    found = sandwich(columns, *roles, sample.weights, fit.psi, fit.curvature, cov_type, clusters)
    errors = np.sqrt(np.diag(found.matrix))
    unknown = np.where(np.isnan(errors[wanted]), np.nan, 0.0)
    values = fit.coefficients.toarray()[0, used[wanted]] + found.step[wanted]
    distance = np.max(np.abs(found.step[errors > 0]) / errors[errors > 0], initial=0.0)
    return Debiased(values + unknown, found.influence[:, wanted] + unknown), float(distance)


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
                yield Forward(problem.basis, response, *choices, Rule(_FALSE_ALARMS, refitter.room))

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


def check_support(refitter: Refitter, fit: Refit) -> None:
    """Refuse data on which the estimates are not near normal."""
    loss, n = refitter.task.loss, len(refitter.problem.sample)
    width = int(np.diff(refitter.problem.first)[fit.penalty_groups].sum())
    tied = int(np.sum(on_kink(fit.residuals, refitter.size), axis=1).max())
    if tied == n or (loss.is_kinked and tied > width + max(MANY_TIES * n, 2)):
        raise DataError(
            f"{tied:,} of {n:,} rows lie exactly on the fit, so debias() cannot estimate the "
            "errors' density. For a discrete response use an expectile or Huber fit."
        )
    if refitter.shares_slopes:  # the losses share their slopes, and so their rows
        return
    for errors, (below, above) in zip(
        fit.residuals, loss.components[:, [BELOW, ABOVE]], strict=True
    ):
        tail = np.sum((errors * (above - below) >= 0) | on_kink(errors, refitter.size))
        if below != above and tail < _LEAST_TAIL:
            raise DataError(
                f"Only {tail} of {n:,} rows lie beyond the fit, and debias() needs {_LEAST_TAIL}. "
                "Use a tau nearer to 0.5."
            )
