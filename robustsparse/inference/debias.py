"""Debiased estimates after selection: one Newton step on a decorrelated score.

This follows the debiased lasso (Zhang and Zhang, 2014) and double selection (Belloni, Chernozhukov
and Hansen, 2014), with forward selection in place of both lassos. A group's estimate comes from the
sparse fit, enlarged by the group and by its *neighbours*, the groups that predict its columns. A
term that selection missed then biases it only if both its effect and its correlation with the group
were too weak to be seen, and so by the product of two small numbers.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from ..progress import Progress
from ..solver.kernels.records import Bools, Ints
from ..solver.layout import INTERCEPT, concatenated_ranges
from ..solver.spread import effective_sample_size
from ..tuning.forward import ForwardRule, ForwardSelection, finish_selections
from .core.estimators import Estimate
from .core.refit import Refit, Refitter

_FALSE_ALARMS = 0.5  # the level of nodewise selection; a needless neighbour costs only precision
_FAR = 4.0  # standard errors, beyond which one step is not trusted


def adjustable_columns(refitter: Refitter) -> float:
    """Return the most columns that a term is adjusted for: half of the effective rows."""
    return 2.0 * refitter.max_columns


def debiased_estimates(
    refitter: Refitter, base: Refit, targets: Ints, progress: Progress
) -> Iterator[tuple[Ints, Estimate]]:
    """Yield some of the target groups at a time, with the `Estimate` that debiases them.

    ``base`` is the sparse fit. A group that is in both blocks has one model for the two. A group
    with too many neighbours is not yielded.
    """
    group = refitter.task.layout.group
    groups, first = np.unique(group[targets], return_index=True)
    progress.expect(len(groups))
    for k, neighbours in zip(groups, _neighbours(refitter, targets[first]), strict=True):
        progress.tick()
        if neighbours is not None:
            model = base.model | refitter.twins(neighbours)
            if refitter.problem.widest_block(model) <= adjustable_columns(refitter):
                yield targets[group[targets] == k], _one_step_estimate(refitter, base, model)


def _one_step_estimate(refitter: Refitter, base: Refit, model: Bools) -> Estimate:
    """Return the one-step estimate in a larger model, or its exact fit if the step is too long."""
    estimate = refitter.estimate(base, model)
    layout = refitter.task.layout
    start = base.coefficients[concatenated_ranges(layout.first, np.unique(estimate.owners))]
    std_errors = np.linalg.norm(estimate.sandwich.influence(), axis=0)
    if np.any(np.abs(estimate.values - start) > _FAR * std_errors):
        return refitter.estimate(refitter.fit(model))
    return estimate


def _neighbours(refitter: Refitter, targets: Ints) -> Iterator[Bools | None]:
    """Yield for each target a mask of it and its neighbours; None if they are too many.

    The neighbours come from nodewise forward selection of the target's columns on the others.
    """
    problem = refitter.problem
    layout = refitter.task.layout
    is_slope = layout.group != INTERCEPT
    rule = ForwardRule(_FALSE_ALARMS, refitter.max_columns)
    # Blocks with the same terms need one search between them.
    blocks = {
        layout.group[in_block].tobytes(): in_block
        for in_block in layout.block == refitter.blocks[:, None]
    }

    def mask_of(target: int) -> Bools:
        return np.asarray(np.arange(len(is_slope)) == target)

    def searches() -> Iterator[ForwardSelection]:
        for target in targets[is_slope[targets]]:
            response = refitter.cache.weighted_columns_of(np.array([target]))
            is_other = ~refitter.twins(mask_of(target))
            for in_block in blocks.values():
                included = layout.group[in_block & ~is_slope]
                candidates = layout.group[in_block & is_slope & is_other]
                yield ForwardSelection(problem.basis, response, included, candidates, rule)

    finished = finish_selections(problem.basis, searches())
    for target in targets:
        if not is_slope[target]:
            yield ~is_slope | _off_centre(refitter)
            continue
        of_target = [next(finished) for _ in blocks]
        if any(search.crowded for search in of_target):
            yield None
            continue
        chosen = [group for search in of_target for group in search.chosen]
        yield mask_of(target) | np.isin(layout.group, chosen)


def _off_centre(refitter: Refitter) -> Bools:
    """Mark the groups whose columns are not centred: an intercept depends on their slopes."""
    basis = refitter.problem.basis
    weights = refitter.problem.sample.weights
    ranks = np.diff(basis.first)
    owner = np.repeat(np.arange(len(ranks)), ranks)
    distance = np.bincount(owner, basis.mapped(basis.center[None])[0] ** 2, len(ranks))
    critical = chdtri(np.maximum(ranks, 1), _FALSE_ALARMS / max(len(ranks), 10))
    return np.asarray(
        refitter.task.layout.by_penalty_group(
            distance * effective_sample_size(weights) > critical, False
        )
    )
