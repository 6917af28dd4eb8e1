"""Whether a design's observed values can tell anything about its censored ones."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..design.design import Design
from ..design.labels import row_labels
from ..design.values import Bools, Floats, Ints, level_text
from ..errors import DataError, DataWarning, listing, warn
from ..mixed.reml import fixed_span
from ..tuning.additive import Additive

_LEAST_VALUES = 10  # distinct and observed; fewer cannot show the errors' shape
_ROWS_A_COEFFICIENT = 2  # observed values, the fewest that are accepted
_AMPLE_ROWS_A_COEFFICIENT = 5  # with fewer there is a warning
_MOST_LEVELS = 50  # of a variable whose values are named in a message


def check_identified(
    design: Design, name: str, is_observed: Bools, is_censored: Bools, terms: list[Additive]
) -> None:
    """Raise if the model of the variable ``name`` cannot be estimated; warn if it hardly can.

    A row that is neither observed nor censored is missing. ``terms`` holds the models of the median
    and of the scale.
    """
    n_observed = int(is_observed.sum())
    n_distinct = len(np.unique(design.y[is_observed]))
    if n_distinct < _LEAST_VALUES:
        raise DataError(
            f"{name} has {n_distinct} distinct observed values, and a model of a continuous "
            f"variable needs {_LEAST_VALUES}. Check that any limits are in the units of {name}. A "
            "category, such as detected or not, needs another imputation package."
        )
    unpenalized = [model.unpenalized_columns() for model in terms]
    n_coefficients = sum(map(len, unpenalized))
    few_values = (
        f"{n_observed:,} observed values of {name} are few for the {n_coefficients:,} coefficients "
        "of its median and its scale. Use fewer terms, at least for the scale: 'y ~ x + z | x'."
    )
    if n_observed < _ROWS_A_COEFFICIENT * n_coefficients:
        raise DataError(few_values)
    variances = np.max(
        [_prediction_variances(columns, is_observed) for columns in unpenalized], axis=0
    )
    unknown = np.isinf(variances)
    if unknown.any():
        raise DataError(
            f"{name} has no observed value in the {unknown.sum():,} rows "
            f"{_describe(design, unknown)}, so nothing shows where their values lie. Join that "
            "level to another, drop its term, or leave those rows out with subset=."
        )
    is_far = variances > 1.0 + 1e-6  # so far that the fit there is less certain than one value
    if is_far.any():
        warn(
            f"The predictors of {name} in {row_labels(design.index, is_far)} are unlike those of "
            "the rows where it was observed, so its draws there may be wild. Check for miscoding.",
            DataWarning,
        )
    if n_observed < _AMPLE_ROWS_A_COEFFICIENT * n_coefficients:
        warn(few_values, DataWarning)
    n_censored = int(is_censored.sum())
    if n_censored > n_observed:
        warn(
            f"Most values of {name} ({n_censored / (n_censored + n_observed):.0%}) are censored. "
            "Results then rest on the assumed shape of the errors, which the data cannot check. "
            "Consider a quantile beyond the limit, or whether it was detected at all.",
            DataWarning,
        )


def warn_if_constant_in_clusters(name: str, values: Floats, clusters: Ints | None) -> None:
    """Warn if a variable belongs to whole clusters, such as a baseline value in long data."""
    if clusters is None or clusters.max() + 1 == len(clusters):
        return
    if pd.Series(values).groupby(clusters).nunique().max() == 1:
        warn(
            f"{name} is the same in all rows of a cluster, but each row gets its own draw. That "
            "biases a mixed model badly. Impute it with one row for each cluster, and then merge.",
            DataWarning,
        )


def _prediction_variances(columns: Floats, is_observed: Bools) -> Floats:
    """Return each row's x′(X′X)⁻¹x, where X has the observed rows; infinite beyond their span."""
    span = fixed_span(columns, np.ones(len(is_observed)))
    observed = span[:, is_observed]
    shares, axes = np.linalg.eigh(observed @ observed.T)
    squares = (axes.T @ span) ** 2
    is_seen = shares > 1e-10
    is_beyond = squares[~is_seen].sum(axis=0) > 1e-8
    return np.where(is_beyond, np.inf, 1.0 / shares[is_seen] @ squares[is_seen])


def _describe(design: Design, rows: Bools) -> str:
    """Say in words which rows are marked: by their levels where that is possible."""
    own_levels = []
    shared_levels = []
    for name, values in () if design.variables is None else design.variables.items():
        if values.nunique() > _MOST_LEVELS:
            continue
        levels = values[rows].unique()
        elsewhere = set(values[~rows])
        own_levels += [f"{name} = {level_text(x)}" for x in levels if x not in elsewhere]
        if len(levels) == 1:
            shared_levels.append(f"{name} = {level_text(levels[0])}")
    if own_levels:
        return f"with {listing(own_levels)}"
    if shared_levels:
        return f"with {' and '.join(shared_levels)}"
    return f"that a term sets apart ({row_labels(design.index, rows)})"
