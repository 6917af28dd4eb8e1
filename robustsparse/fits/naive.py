"""The covariance that takes the selection as given, and what must be said about it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..design.labels import row_labels
from ..design.values import Floats, Ints
from ..errors import listing
from ..inference.core.calibration import sandwich_df
from ..inference.core.composite import constant_variance
from ..inference.core.equations import Equations
from ..inference.core.refit import AMPLE, MANY_TIES
from ..inference.core.sandwich import Covariance, Sandwich
from ..record.record import Estimates, Uncertainty
from ..record.spec import ModelSpec
from ..solver.curvature import on_kink
from ..solver.kernels.losses import ABOVE, BELOW
from ..solver.layout import INTERCEPT
from ..solver.losses import Loss
from ..tuning.task import Task
from .diagnosis import about_covariance
from .inference import sampling_of

_NAIVE = "Errors ignore selection and are too optimistic: see debias() and docs/inference.md."
_HIGH_LEVERAGE = 0.95
_HANDFUL = 5  # rows beyond the fit, or clusters
_LEAST_DF = 2.5  # as of a level with three rows


class Model(NamedTuple):
    """The coefficients that a fit uses, and what its loss gives to their covariance."""

    spec: ModelSpec
    task: Task
    loss: Loss
    estimates: Estimates
    used: Ints
    names: pd.Index
    has_selected: bool
    errors: Callable[[], Floats]
    equations: Callable[[Floats], Equations]
    variances: Callable[[], tuple[float, float | None]]


def sandwich_of(model: Model, cov_type: str) -> Sandwich | None:
    """Return that of the coefficients in the model; None if there is none, or under "cql"."""
    model.spec.checked()
    layout, sample, sampling = (
        model.spec.layout,
        model.task.sample(),
        sampling_of(model.spec, cov_type),
    )
    if cov_type == "cql" or not len(model.used):
        return None
    column = layout.coefficient_column[model.used]
    columns = sample.design(column)
    roles = layout.coefficient_block[model.used], column == INTERCEPT
    return Sandwich(
        columns, *roles, sample.weights, model.equations(columns), sampling.of_rows(sample.rows)
    )


def covariance_of(model: Model, sandwich: Sandwich | None) -> Covariance:
    """Estimate theirs; without a sandwich, for errors that have one distribution."""
    if sandwich:
        return sandwich.covariance(sandwich.widening)
    if not len(model.used):
        return Covariance(np.zeros((0, 0)), np.zeros(0))
    column, sample = model.spec.layout.coefficient_column[model.used], model.task.sample()
    return constant_variance(
        sample.design(column), column == INTERCEPT, sample.weights, *model.variances()
    )


def estimate(model: Model) -> tuple[Covariance, str]:
    """Return the covariance of the fit's own type, and its few_rows_warning."""
    sandwich = sandwich_of(model, model.estimates.cov_type)
    return covariance_of(model, sandwich), _few_rows_warning(model, sandwich)


def uncertainty(model: Model, covariance: Covariance, few_rows_warning: str) -> Uncertainty:
    """Label a covariance, and add its cautions."""
    names, sampling, calibration = (
        model.names,
        sampling_of(model.spec, model.estimates.cov_type),
        None,
    )
    cautions = about_covariance(sampling) + [_NAIVE] * model.has_selected
    matrix = pd.DataFrame(covariance.matrix, names, names, copy=False)
    if sampling.strata:
        columns = {"error": np.sqrt(np.diag(matrix)), "df": float(sampling.design_df)}
        calibration = pd.DataFrame(columns, names)
    return Uncertainty(matrix, cautions, model.has_selected, None, calibration, few_rows_warning)


def _few_rows_warning(model: Model, sandwich: Sandwich | None) -> str:
    """Say so if standard errors rest on a handful of rows."""
    names, sample = model.names, model.task.sample()
    columns, tail = model.spec.layout.coefficient_column[model.used], len(sample)
    if model.estimates.tau is not None:
        tail = _rows_beyond(model.loss, model.errors(), model.task.response_scale())
    remedy = "so the standard errors are unreliable"
    if tail < _HANDFUL:
        return f"Only {tail} of {len(sample):,} rows lie beyond the fit, {remedy}."
    if sandwich is None or AMPLE * len(names) > len(sample):
        return ""
    remedy += ". The intervals and p-values of debias() allow for that."
    if (clusters := sandwich.sampling.clusters) is not None and clusters.max() < _HANDFUL:
        return f"There are only {clusters.max() + 1} clusters, {remedy}"
    # A spline's last coefficient often rests on one row, but nobody reads it alone.
    discrete = np.array(
        [len(np.unique(sample.design(columns[[k]]))) in (2, 3) for k in range(len(names))]
    )
    places = np.flatnonzero(discrete & sandwich.estimable)
    few = places[sandwich_df(sandwich, places) < _LEAST_DF]
    return f"For {listing(names[few])} the data hold only a handful of rows, {remedy}" * bool(
        len(few)
    )


def _rows_beyond(loss: Loss, errors: Floats, size: float) -> int:
    """Count the rows on the far side of the fitted tails; all of them if the loss is symmetric."""
    lean = loss.components[:, [ABOVE]] - loss.components[:, [BELOW]]
    beyond = (errors * lean > 0) & ~on_kink(errors, size)
    return int(np.where(lean[:, 0] == 0, errors.shape[1], beyond.sum(axis=1)).min())


def notes(model: Model, covariance: Covariance, few_rows_warning: str) -> list[str]:
    """Return the cautions about single coefficients and rows."""
    names, sample = model.names, model.task.sample()
    rows, errors = (
        model.spec.design.index[sample.rows],
        sample.y - model.estimates.blocks[0, sample.rows],
    )
    tied = int(np.sum(on_kink(errors, model.task.response_scale()))) * model.loss.is_kinked
    unknown, found = (
        names[np.isnan(np.diag(covariance.matrix))],
        [few_rows_warning] * bool(few_rows_warning),
    )
    if len(unknown):
        found.append(
            f"No standard error can be estimated for {listing(unknown)}: the column is "
            "constant, is collinear with others, or rests on a single row or cluster."
        )
    if len(unknown) < len(names) and (high := covariance.leverage > _HIGH_LEVERAGE).any():
        found.append(
            f"The leverage is above {_HIGH_LEVERAGE} in {row_labels(rows, high)}. Some "
            "coefficients rest almost wholly on so few data, and their errors are unreliable."
        )
    if tied > len(names) + max(MANY_TIES * len(rows), 2):  # it passes through a row a coefficient
        found.append(
            f"{tied:,} of {len(rows):,} rows lie exactly on the fit. The standard errors "
            "assume a continuous response, and are unreliable under such ties."
        )
    return found
