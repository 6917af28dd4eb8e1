"""Adjusted means and the joint effect of several exposures, as weights on the coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..design.groups import as_names
from ..design.values import Floats
from ..errors import DataError, DataWarning, OptionError, warn
from ..solver.spread import quantile
from ..storage.matrix import chunks
from .effects import (
    Comparisons,
    Variable,
    block_places,
    labelled_by_subgroup,
    positive_weights,
    short_text,
    subgroups,
    variable_values,
)
from .spec import SCALE, ModelSpec

_QUARTILES = np.array([0.25, 0.5, 0.75])


def quartiles(specs: Sequence[ModelSpec], name: str) -> list[float]:
    """Return a variable's weighted quartiles, averaged over the imputations in ``specs``."""
    by_imputation = [
        quantile(variable_values(spec, name).to_numpy(float), positive_weights(spec), _QUARTILES)
        for spec in specs
    ]
    return list(np.mean(by_imputation, axis=0).tolist())


def _observed(spec: ModelSpec, variables: Sequence[Variable]) -> pd.DataFrame:
    """Return the fitted rows of some variables, and of those that interact with them."""
    names = {name for variable in variables for name in (variable.name, *variable.others)}
    return pd.DataFrame({name: variable_values(spec, name) for name in sorted(names)})


def joint_comparison(
    spec: ModelSpec, moves: Mapping[str, Sequence[Any]], by: Any, block: int | None
) -> Comparisons:
    """Return the average change when each variable moves from its first value to its second.

    The variables move one after another, and the steps add up to the whole change.
    """
    variables = [Variable(spec, name) for name in moves]
    frame = _observed(spec, variables).assign(**{name: start for name, (start, _) in moves.items()})
    weights = positive_weights(spec)
    rows_of = subgroups(spec, by, len(frame))
    offsets = np.zeros(len(rows_of))
    changes = np.zeros((len(rows_of), len(spec.design.names)))
    is_moved = np.zeros(len(spec.design.names), dtype=bool)
    for variable, (start, end) in zip(variables, moves.values(), strict=True):
        columns, before = variable.columns(frame, start)
        step = variable.columns(frame, end)[1] - before
        averages = np.array([np.average(step[k], 0, weights[k]) for k in rows_of.values()])
        offsets += averages[:, 0]
        changes[:, columns] += averages[:, 1:]
        is_moved[columns] = True
        frame = frame.assign(**{variable.name: end})
    places = block_places(spec, block)
    places = places[np.isin(spec.column[places], np.flatnonzero(is_moved))]
    label = ", ".join(
        f"{name}: {short_text(end)} vs {short_text(start)}" for name, (start, end) in moves.items()
    )
    index = labelled_by_subgroup(pd.Index([label], name="effect"), by, rows_of)
    return Comparisons(index, changes[:, spec.column[places]], offsets * (block != SCALE), places)


def read_moves(specs: Sequence[ModelSpec], variables: Any) -> dict[str, list[Any]]:
    """Return the two values of each exposure in a list or a dict, for `joint_comparison`.

    In a list, a number moves from its first to its third quartile, and a variable of two levels
    from its reference to the other.
    """
    if not len(variables) or len(set(variables)) < len(variables):
        raise OptionError("Name at least one exposure, and none twice.")
    moves = {}
    for name in variables:
        if isinstance(variables, Mapping):
            values = as_names(variables[name])
        else:
            values = Variable(specs[0], str(name)).levels() or quartiles(specs, str(name))[::2]
        if len(values) != 2 or pd.isna(pd.Series(values, dtype=object)).any():
            raise OptionError(f"{name} needs two values, not {values}. Give them in a dict.")
        if values[0] == values[1] and not isinstance(variables, Mapping):
            raise DataError(
                f"The first and third quartiles of {name} are both {values[0]:g}, so it would not "
                "move. Give each exposure's two values in a dict."
            )
        moves[str(name)] = values
    return moves


def _warn_of_dropout(spec: ModelSpec, subgroups: Iterable[Any]) -> None:
    """Warn if a mixed model's subgroups, such as visits, hold overlapping but unequal groups."""
    if not spec.design.levels:
        return
    finest = max(spec.design.levels, key=lambda grouping: len(grouping.labels))
    members = [set(finest.codes[rows].tolist()) for rows in subgroups]
    sizes = [len(groups) for groups in members]
    if sum(sizes) > len(finest.labels) and min(sizes) < len(finest.labels):
        warn(
            "The levels of by hold different people or groups, so each mean is adjusted to those "
            "who remain. Give that variable first, and mark the first visit's rows with by.",
            DataWarning,
        )


class AdjustedMeans:
    """The average predictions when a variable is set to each of some values in every row.

    Attributes
    ----------
    comparisons
        The averages as linear functions of the coefficients, by subgroup and then by value.
    """

    def __init__(
        self, spec: ModelSpec, name: str, values: Sequence[Any], by: Any, block: int | None
    ) -> None:
        self._spec = spec
        self._has_offset = block != SCALE
        self._rows = np.flatnonzero(spec.checked_design().weights > 0)
        self._weights = positive_weights(spec)
        self._places = block_places(spec, block)
        variable = Variable(spec, name)
        frame = _observed(spec, [variable])
        self._columns, observed = variable.columns(frame, frame[name])
        # For each value, how the offset and the variable's columns differ from what was observed.
        self._changes = [variable.columns(frame, value)[1] - observed for value in values]
        self._subgroups = subgroups(spec, by, len(frame))
        if isinstance(by, str):  # labels by row are a deliberate choice of rows
            _warn_of_dropout(spec, self._subgroups.values())
        index = labelled_by_subgroup(pd.Index(values, name=name), by, self._subgroups)
        self.comparisons = Comparisons(index, *self._averages(), self._places)

    def _shares(self) -> Floats:
        """Return each row's share of each subgroup's weight: (subgroups, rows)."""
        shares = np.zeros((len(self._subgroups), len(self._rows)))
        for of_subgroup, rows in zip(shares, self._subgroups.values(), strict=True):
            of_subgroup[rows] = self._weights[rows] / self._weights[rows].sum()
        return shares

    def _averages(self) -> tuple[Floats, Floats]:
        """Return the average column of each coefficient, and the average offset."""
        design, shares = self._spec.design, self._shares()
        columns = np.arange(len(design.names))
        pieces = (columns[chunk] for chunk in chunks(len(columns), len(self._rows)))
        observed = [shares @ design.X.columns(piece, self._rows).T for piece in pieces]
        # The last column is the intercept's, whose number is -1.
        means = np.hstack([*observed, np.ones((len(shares), 1))])
        means = np.repeat(means, len(self._changes), axis=0)
        changes = np.stack([shares @ change for change in self._changes], axis=1)
        changes = changes.reshape(len(means), -1)
        means[:, self._columns] += changes[:, 1:]
        offsets = np.repeat(shares @ design.offset[self._rows], len(self._changes)) + changes[:, 0]
        return means[:, self._spec.column[self._places]], offsets * self._has_offset

    def influence_of_covariates(self, coefficients: Floats) -> Floats:
        """Return how each row's covariates move each average, were the coefficients known.

        ``coefficients`` are those at the places of `comparisons`. The result is (averages, rows).
        """
        design, column = self._spec.design, self._spec.column[self._places]
        slopes = np.bincount(column[column >= 0], coefficients[column >= 0], len(design.names))
        predicted = design.offset[self._rows] * self._has_offset
        for chunk in chunks(len(slopes), len(self._rows)):
            columns = np.arange(len(slopes))[chunk]
            predicted = predicted + slopes[chunk] @ design.X.columns(columns, self._rows)
        of_changes = np.append(self._has_offset, slopes[self._columns])
        by_value = [predicted + change @ of_changes for change in self._changes]
        return np.array([share * (x - share @ x) for share in self._shares() for x in by_value])
