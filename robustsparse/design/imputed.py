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


class ImputationStep(NamedTuple):
    """What `impute_censored` did to one variable.

    Attributes
    ----------
    variable, formula
        The variable, and the formula of its imputation model.
    predictors
        The variables that the formula's terms and offsets read.
    lower, upper
        Each limit that some value reached: a number, the name of a column, or "" for a vector.
    has_missing
        Whether missing values were drawn too.
    n_rows
        The number of rows of the data.
    sampling
        The parts of a sampling design that the model had, such as "weights".
    rounds
        The rounds of chained equations between two imputations; 0 for a variable on its own.
    """

    variable: str
    formula: str
    predictors: list[str]
    lower: float | str | None
    upper: float | str | None
    has_missing: bool
    n_rows: int
    sampling: list[str]
    rounds: int


def censoring_history(frame: pd.DataFrame | None) -> list[ImputationStep]:
    """Return each step of `impute_censored` that led to a frame, the earliest first."""
    steps = [] if frame is None else frame.attrs.get(_ATTRS_KEY, [])
    return [ImputationStep(**step) for step in steps]


def record_censoring(frame: pd.DataFrame, step: ImputationStep) -> None:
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
