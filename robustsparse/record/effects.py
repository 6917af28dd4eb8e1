"""The average change in a prediction when one variable changes, as weights on the coefficients."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.groups import as_names
from ..design.recipe import formula_of
from ..design.selection import read_vector
from ..design.table import Table
from ..design.values import Floats, Ints, level_text
from ..errors import (
    ExtrapolationWarning,
    OptionError,
    RobustSparseError,
    UnknownNameError,
    collected_warnings,
    suggestion,
    warn,
)
from .spec import SCALE, ModelSpec


class Comparisons(NamedTuple):
    """Average changes in the prediction, as linear functions of the coefficients.

    Comparison k is ``offset[k] + contrasts[k] @ params[places]``, and has the label ``index[k]``.
    """

    index: pd.Index
    contrasts: Floats
    offset: Floats
    places: Ints


def _untransformed_columns(spec: ModelSpec) -> dict[str, int]:
    """Return the design's column for each variable that enters it untransformed."""
    recipe = formula_of(spec.design.recipe)
    from_matrix = {
        name: column for column, name in enumerate(spec.design.names) if column >= len(recipe.names)
    }
    return dict(zip(recipe.copied_variables, recipe.copied_columns, strict=True)) | from_matrix


class Variable:
    """One variable of a model, with the means to rebuild the columns that depend on it.

    An *atom* is one expression of the formula, such as ``bs(age, 3)``.

    Attributes
    ----------
    others
        The other variables on which those columns depend, as in an interaction.
    is_linear
        Whether the variable enters the design only as an untransformed column.
    """

    def __init__(self, spec: ModelSpec, name: str) -> None:
        recipe = formula_of(spec.design.recipe)
        self.name = name
        self._spec = spec
        self._recipe = recipe
        self._untransformed = _untransformed_columns(spec)
        self._atoms = {
            atom for atom, expression in recipe.expressions.items() if name in expression.columns()
        }
        if not self._atoms and name not in self._untransformed:
            variables = [*self._untransformed, *recipe.variables()]
            raise UnknownNameError(
                f"{name!r} is not a variable of the model.{suggestion(name, variables)}"
            )
        # The terms that hold the variable, each with its first column; and all their atoms.
        self._terms = [
            (start, pieces)
            for start, pieces in recipe.computed_terms
            if self._atoms & recipe.atoms(pieces)
        ]
        self._term_atoms = self._atoms.union(*(recipe.atoms(pieces) for _, pieces in self._terms))
        self.others = {
            variable for atom in self._term_atoms for variable in recipe.expressions[atom].columns()
        } - {name}
        self.is_linear = not self._atoms

    def levels(self) -> list[Any]:
        """Return the variable's levels with the reference first; empty if it is continuous."""
        recipe = self._recipe
        for atom in sorted(self._atoms & set(recipe.codings)):
            coding, expression = recipe.codings[atom], recipe.expressions[atom]
            if isinstance(coding.levels[0], bool) and not expression.is_variable:
                continue
            with suppress(RobustSparseError), collected_warnings():
                codes = recipe.prepared_atoms({atom}, {self.name: coding.levels})[atom]
                # The atom's levels are the variable's own if each is coded as itself.
                if np.array_equal(codes, np.arange(len(codes))):
                    reference = int(np.argmin(coding.contrasts.any(axis=1)))
                    return [
                        coding.levels[reference],
                        *coding.levels[:reference],
                        *coding.levels[reference + 1 :],
                    ]
        if len(self._spec.design.y):
            values = variable_values(self._spec, self.name).dropna().drop_duplicates().sort_values()
            codings = [recipe.codings.get(k) for k in self._atoms]
            is_relabelled = any(
                atom_coding and len(atom_coding.levels) == len(values) for atom_coding in codings
            )
            if values.dtype.kind not in "iuf" or set(values) == {0, 1} or is_relabelled:
                return values.tolist()
        return []

    def columns(self, frame: pd.DataFrame, values: Any) -> tuple[Ints, Floats]:
        """Evaluate the variable's columns on ``frame``, with the variable set to ``values``.

        Returns the columns' positions in the design, and a matrix that holds the variable's part
        of the offset followed by those columns.
        """
        recipe = self._recipe
        frame = frame.assign(**{self.name: values})
        atom_values = recipe.prepared_atoms(self._term_atoms, frame)
        recipe.warn_outside(self._atoms, Table(frame))
        parts = {start: recipe.term_columns(pieces, atom_values) for start, pieces in self._terms}
        if self.name in self._untransformed:
            if frame[self.name].dtype.kind not in "biuf":
                raise OptionError(f"The values of {self.name} must be numbers, unlike {values!r}.")
            parts[self._untransformed[self.name]] = frame[[self.name]].to_numpy(dtype=float)
        offsets = (atom_values[atom] for atom in self._atoms & set(recipe.offsets))
        offset = sum(offsets, np.zeros((len(frame), 1)))
        columns = [start + k for start, part in parts.items() for k in range(part.shape[1])]
        return np.array(columns, dtype=np.int64), np.hstack([offset, *parts.values()])


def _one_unit_apart(variable: Variable, frame: pd.DataFrame) -> list[tuple[Ints, Floats]]:
    """Return `Variable.columns` at the observed values, and at those values plus 1."""
    observed = frame[variable.name].astype(float)
    with collected_warnings() as range_warnings:  # the largest values always leave a spline's range
        evaluated = [variable.columns(frame, observed + step) for step in (0.0, 1.0)]
    if not variable.is_linear and np.mean(observed + 1.0 > observed.max()) > 0.5 and range_warnings:
        warn(
            f"One more {variable.name} takes most rows beyond the data. Give values=.",
            ExtrapolationWarning,
        )
    return evaluated


def comparisons(spec: ModelSpec, name: str, values: Any, by: Any, block: int | None) -> Comparisons:
    """Return the contrasts behind `Results.effect`, for one block or, with None, for their sum.

    Each of ``values`` is compared with the first. They default to a factor's levels; a continuous
    variable is raised by 1 instead. The change is averaged within each subgroup of ``by``.
    """
    variable = Variable(spec, str(name))
    values = variable.levels() if values is None else as_names(values)
    if len(values) == 1 or pd.isna(pd.Series(values, dtype=object)).any():
        raise OptionError(f"An effect of {name} needs at least two values, not {values}.")
    if variable.others or by is not None or not (values or variable.is_linear):
        needed = (variable.name, *variable.others)
        frame = pd.DataFrame({column: variable_values(spec, column) for column in needed})
        weights = positive_weights(spec)
    else:
        # Without an interaction the other variables cancel, so a saved fit needs no rows.
        frame = pd.DataFrame({variable.name: [0.0]})
        weights = np.ones(1)
    if values:
        labels = [f"{name}: {level_text(value)} vs {level_text(values[0])}" for value in values[1:]]
        evaluated = [variable.columns(frame, value) for value in values]
    else:
        labels = [f"{name}: +1"]
        evaluated = _one_unit_apart(variable, frame)
    columns, reference = evaluated[0]
    rows_of = subgroups(spec, by, len(frame))
    mean_changes = np.array(
        [
            np.average((changed - reference)[rows], axis=0, weights=weights[rows])
            for rows in rows_of.values()
            for _, changed in evaluated[1:]
        ]
    )
    index = labelled_by_subgroup(pd.Index(labels, name="effect"), by, rows_of)
    places = block_places(spec, block)
    places = places[np.isin(spec.column[places], columns)]
    contrasts = mean_changes[:, 1 + pd.Index(columns).get_indexer(spec.column[places])]
    offset = mean_changes[:, 0] * (block != SCALE)  # the scale has no offset
    return Comparisons(index, contrasts, offset, places)


def positive_weights(spec: ModelSpec) -> Floats:
    """Return the weights of the rows that have any."""
    weights = spec.checked_design().weights
    return np.asarray(weights[weights > 0])


def block_places(spec: ModelSpec, block: int | None) -> Ints:
    """Return the positions in ``params`` of one block, or with None of all."""
    return np.flatnonzero((spec.block == block) | (block is None))


def short_text(value: Any) -> str:
    """Return a value for a label, with four digits if it is a float."""
    return f"{value:.4g}" if isinstance(value, float) else level_text(value)


def variable_values(spec: ModelSpec, by: Any) -> pd.Series:
    """Return the values of ``by``, a variable's name or a vector, in the rows that have weight."""
    design = spec.checked_design()
    rows = np.flatnonzero(design.weights > 0)
    if not isinstance(by, str):
        return read_vector(by, None, design.input_rows, "by")[design.kept].iloc[rows]
    if design.variables is not None and by in design.variables:
        return design.variables[by].iloc[rows].reset_index(drop=True)
    untransformed = _untransformed_columns(spec)
    if by in untransformed:
        return pd.Series(design.X.columns(np.array([untransformed[by]]), rows)[0])
    raise OptionError(
        f"The fit has not kept a variable {by!r}: it keeps those of the formula, up to 100. "
        "For by=, give the column itself."
    )


def subgroups(spec: ModelSpec, by: Any, count: int) -> dict[Hashable, Ints]:
    """Return the rows at each level of ``by``; without ``by``, all ``count`` rows as one group."""
    if by is None:
        return {None: np.arange(count)}
    codes, levels = pd.factorize(variable_values(spec, by), sort=True)
    if not len(levels):
        raise OptionError("by is missing in every fitted row.")
    return {level: np.flatnonzero(codes == k) for k, level in enumerate(levels)}


def labelled_by_subgroup(labels: pd.Index, by: Any, levels: Iterable[Hashable]) -> pd.Index:
    """Return ``labels`` once for each of the ``levels`` of ``by``, if that is given."""
    if by is None:
        return labels
    title = by if isinstance(by, str) else getattr(by, "name", None) or "by"
    return pd.MultiIndex.from_product([list(levels), labels], names=[title, labels.name])
