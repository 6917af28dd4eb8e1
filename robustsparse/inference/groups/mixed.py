"""A mixed model's variances beside the wide groups that clearly move the response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...mixed.pilot import MixedPilot, with_random_columns
from ...solver.kernels.records import Bools
from ...tuning.curves import CurveBasis
from ...tuning.task import Task
from ..core.refit import InferenceProblem, Refitter
from ..core.sampling import Sampling
from .search import lead_effects, standardize_columns


def beside_wide_groups(
    pilot: MixedPilot, task: Task, curves: Sequence[CurveBasis], collections: Bools
) -> MixedPilot:
    """Return the pilot mixed model of a task, with the leads of the global test as random effects.

    The pilot's own selection cannot hold a wide group. Its effect would stay in the residuals, add
    to the variances, and pass for spread.
    """
    white = pilot.task.derived("refit")
    factors = np.where(pilot.model, 0.0, white.factors)
    if not np.any(collections & (factors > 0)):
        return pilot
    white = standardize_columns(replace(white, factors=factors), collections)
    leads = lead_effects(Refitter(InferenceProblem(white, Sampling("HC2"), {})))
    if not leads:
        return pilot
    # The effects are combinations of whitened columns. The same ones of the data's undo that.
    columns = task.layout.columns_of(np.isin(np.arange(len(factors)), list(leads)))
    whitened = white.X.columns(columns)
    whitened -= whitened.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(whitened, axis=1, keepdims=True).clip(1e-300)
    loadings = np.linalg.lstsq((whitened / lengths).T, np.vstack(list(leads.values())).T, 1e-9)[0]
    effects = (loadings / lengths).T @ task.X.columns(columns) / pilot.whitener.size
    return with_random_columns(pilot, task, curves, effects)
