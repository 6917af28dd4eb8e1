"""A fit's curves under the user's names: their degrees of freedom, and their smoothing."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..design.design import Design
from ..design.recipe import formula_of
from ..design.smooths import SmoothColumns
from ..design.values import Floats, Ints
from ..record.spec import PREFIXES, ModelSpec
from ..solver.layout import INTERCEPT, subspace_basis
from ..solver.sample import Sample
from ..tuning.additive import CurveMaps
from ..tuning.task import Task


def edf_by_term(spec: ModelSpec, task: Task) -> dict[str, float]:
    """Return the effective degrees of freedom of each term that has curves."""
    edf: dict[str, float] = {}
    if not task.smoothed:
        return edf
    for block, curve, _ in task.smoothed.placed(spec.layout):
        grouping = spec.groupings[block]
        term = grouping.side.terms[grouping.term_of[grouping.side.columns == curve.columns[0]][0]]
        name = PREFIXES[block] + term
        edf[name] = edf.get(name, 0.0) + task.smoothed.df(block, curve)
    return edf


def curves_among(design: Design, columns: Ints) -> list[SmoothColumns]:
    """Return the design's ``s()`` curves whose columns are among ``columns``."""
    return [curve for curve in formula_of(design.recipe).curves() if curve.columns[0] in columns]


def estimated_directions(task: Task, used: Ints) -> sparse.csr_array | None:
    """Return as rows the directions in which the ``used`` coefficients are estimated.

    A curve is estimated only along its smoother's leading eigenvectors. None means that no
    direction is left out.
    """
    if task.smoothed is None:
        return None
    subspaces = task.smoothed.for_estimates(task.layout).groups.subspaces
    assert subspaces is not None
    return subspace_basis(subspaces(task.weights), task.layout.coefficient_entry[used])


def smoothing_maps(spec: ModelSpec, task: Task, places: Ints) -> CurveMaps:
    """Return the maps that smooth the curves among the estimates of some ``params``.

    What smoothing takes from a curve goes to the terms that carry it, as far as they can fit it.
    So a curve keeps its average, also within the levels of a factor.
    """
    assert task.smoothed is not None
    maps = CurveMaps(*np.tile(np.eye(len(places)), (3, 1, 1)))
    is_shown = places >= 0
    column = np.where(is_shown, spec.column[places], INTERCEPT - 1)
    sample = task.sample()
    for block, pilot in enumerate(task.smoothed.pilots):
        in_block = is_shown & (spec.block[places] == block)
        of_curves = [
            np.flatnonzero(in_block & np.isin(column, curve.columns)) for curve in pilot.curves
        ]
        present = [k for k, curve_places in enumerate(of_curves) if len(curve_places)]
        if not present:
            continue
        all_curves = np.concatenate(of_curves)
        slopes = np.zeros((len(places), len(places)))
        for k in present:
            is_parametric = np.isin(column, [INTERCEPT, *pilot.curves[k].parametric_columns])
            parametric = np.flatnonzero(in_block & is_parametric)
            curve_places = of_curves[k]
            slopes[np.ix_(parametric, curve_places)] = _regression(
                sample, column[curve_places], column[parametric]
            )
        for matrix, smoother in zip(maps, pilot.model.maps(present), strict=True):
            matrix[np.ix_(all_curves, all_curves)] = smoother
            matrix[:, all_curves] += slopes[:, all_curves] @ (np.eye(len(all_curves)) - smoother)
    return maps


def _regression(sample: Sample, columns: Ints, regressors: Ints) -> Floats:
    """Return the weighted least-squares slopes of some columns, with a row for each regressor."""
    X, Y = (sample.design(indices) * np.sqrt(sample.weights) for indices in (regressors, columns))
    lengths = np.linalg.norm(X, axis=1, keepdims=True).clip(1e-300)
    return np.asarray(np.linalg.lstsq((X / lengths).T, Y.T, 1e-9)[0] / lengths)
