"""A fit's curves under the user's names: their degrees of freedom, and their smoothing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..design.values import Floats, Ints
from ..record.spec import PREFIXES, ModelSpec
from ..solver.layout import INTERCEPT, reduction
from ..tuning.smoothness import Smoother
from ..tuning.task import Task


def degrees_of_freedom(spec: ModelSpec, task: Task) -> dict[str, float]:
    """Return the effective ones of each term that has curves."""
    found: dict[str, float] = {}
    for block, curve, _ in task.smoothed.placed(spec.layout) if task.smoothed else ():
        assert task.smoothed
        grouping = spec.groupings[block]
        term = grouping.side.terms[grouping.term_of[grouping.side.columns == curve.columns[0]][0]]
        name = PREFIXES[block] + term
        found[name] = found.get(name, 0.0) + task.smoothed.df(block, curve)
    return found


def estimated(task: Task, used: Ints) -> sparse.csr_array | None:
    """Return the directions in which some of a task's coefficients are estimated, if not all."""
    if task.smoothed is None:
        return None
    subspaces = task.smoothed.for_estimates(task.layout).groups.subspaces
    assert subspaces is not None
    return reduction(subspaces(task.weights), task.layout.coefficient_entry[used])


def smoothing(
    spec: ModelSpec, task: Task, places: Ints, of: Callable[[Smoother], Floats]
) -> Floats:
    """Return the map on estimates of some ``params`` that is made ``of`` each curve's smoother.

    A curve that is smoothed keeps its average, also within the levels of the terms that carry it.
    """
    assert task.smoothed is not None
    matrix, sample, known = np.eye(len(places)), task.sample(), places >= 0
    column = np.where(known, spec.column[places], INTERCEPT - 1)
    for block, curve, _ in task.smoothed.placed(spec.layout):
        inside, smoother = (
            known & (spec.block[places] == block),
            task.smoothed.smoother(block, curve),
        )
        own = np.flatnonzero(inside & np.isin(column, curve.columns))
        if smoother is None or not len(own):
            continue
        matrix[np.ix_(own, own)] = kept = of(smoother)
        carriers = np.flatnonzero(inside & np.isin(column, [INTERCEPT, *curve.carriers]))
        given, rows = (sample.design(column[x]) * np.sqrt(sample.weights) for x in (carriers, own))
        lengths = np.linalg.norm(given, axis=1, keepdims=True).clip(1e-300)
        slopes = np.linalg.lstsq((given / lengths).T, rows.T, 1e-9)[0] / lengths
        matrix[np.ix_(carriers, own)] = slopes @ (np.eye(len(own)) - kept)
    return matrix
