"""The covariance that takes the selection as given, and what must be said about it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..design.labels import row_labels
from ..design.values import Floats, Ints
from ..errors import listing
from ..inference.base import AMPLE, MANY_TIES
from ..inference.calibration import sandwich_df
from ..inference.sandwich import Covariance, Sandwich
from ..solver.curvature import on_kink
from ..solver.kernels.losses import ABOVE, BELOW
from ..solver.losses import Loss
from ..solver.sample import Sample

_HIGH_LEVERAGE = 0.95
_HANDFUL = 5  # rows beyond the fit, or clusters
_LEAST_DF = 2.5  # as of a level with three rows


def frailty(
    sandwich: Sandwich | None, names: pd.Index, columns: Ints, sample: Sample, tail: int
) -> str:
    """Say so if standard errors rest on a handful of rows; ``tail`` counts those beyond the fit."""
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


def rows_beyond(loss: Loss, errors: Floats, size: float) -> int:
    """Count the rows on the far side of the fitted tails; all of them if the loss is symmetric."""
    lean = loss.components[:, [ABOVE]] - loss.components[:, [BELOW]]
    beyond = (errors * lean > 0) & ~on_kink(errors, size)
    return int(np.where(lean[:, 0] == 0, errors.shape[1], beyond.sum(axis=1)).min())


def notes(covariance: Covariance, names: pd.Index, rows: pd.Index, tied: int) -> list[str]:
    """Return the cautions about single coefficients and rows; ``tied`` of these lie on a kink."""
    unknown, found = names[np.isnan(np.diag(covariance.matrix))], []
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
