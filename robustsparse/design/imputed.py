"""Imputed data sets: how a list of them is recognized, and what each records of its making."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from ..errors import ArgumentError

# The key in a frame's ``attrs``, which pandas carries through most operations. Its value is plain
# lists and dicts, because ``to_parquet`` writes ``attrs`` as JSON.
_ATTRS_KEY = "robustsparse_censoring"


class Censoring(NamedTuple):
    """What `impute_censored` did to one variable.

    Attributes
    ----------
    variable, formula
        The variable, and the formula of its imputation model.
    predictors
        The variables that the formula's terms and offsets read.
    n_rows, n_below, n_above, n_missing
        The number of rows in the model, of those at or beyond each limit, and of the missing.
    is_weighted, is_clustered, is_stratified
        Which parts of a sampling design the model had.
    """

    variable: str
    formula: str
    predictors: list[str]
    n_rows: int
    n_below: int
    n_above: int
    n_missing: int
    is_weighted: bool
    is_clustered: bool
    is_stratified: bool


def censoring_history(frame: pd.DataFrame | None) -> list[Censoring]:
    """Return each step of `impute_censored` that led to a frame, the earliest first."""
    steps = [] if frame is None else frame.attrs.get(_ATTRS_KEY, [])
    return [Censoring(**step) for step in steps]


def latest_censoring(frame: pd.DataFrame | None) -> dict[str, Censoring]:
    """Return by variable the last step of `impute_censored` that drew its values."""
    return {step.variable: step for step in censoring_history(frame)}


def record_censoring(frame: pd.DataFrame, step: Censoring) -> None:
    """Add a step to a frame's `censoring_history`."""
    frame.attrs = {**frame.attrs, _ATTRS_KEY: [*frame.attrs.get(_ATTRS_KEY, []), step._asdict()]}


def imputations_in(data: Any) -> list[Any] | None:
    """Return the data sets if ``data`` is a list or a tuple of them, and else None."""
    if not isinstance(data, list | tuple):
        return None
    if not all(map(_is_data_set, data)):
        return None
    if len(data) < 2:
        raise ArgumentError("A list as data holds imputed data sets, and needs at least two.")
    return list(data)


def _is_data_set(item: Any) -> bool:
    """Whether an item is a whole table, and not one row or one column."""
    if isinstance(item, Mapping):
        return any(map(pd.api.types.is_list_like, item.values()))
    return isinstance(item, str | os.PathLike) or hasattr(item, "columns")
