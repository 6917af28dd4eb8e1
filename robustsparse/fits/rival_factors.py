"""A coupled model's terms as the factors of rivals: their names, columns and variables."""

from __future__ import annotations

import copy
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..design.recipe import formula_of
from ..design.smooths import knots_of
from ..design.values import Floats, Ints
from ..inference.findings.richer_mean import uncorrelated_columns
from ..record.spec import MEAN, SCALE, ModelSpec
from ..solver.layout import INTERCEPT, concatenated_ranges
from .hypotheses import Hypotheses
from .variables import quoted


class RivalFactor(NamedTuple):
    """A term as a factor of rivals.

    Attributes
    ----------
    name
        In formula text.
    values
        Its centred, uncorrelated columns, as rows; for a spline, its variable alone.
    variables
        The columns of the data that it reads.
    line
        For a spline, its variable in formula text.
    """

    name: str
    values: Floats
    variables: frozenset[str]
    line: str = ""


class NumericTerm(NamedTuple):
    """A term that is a function of one numeric variable.

    Attributes
    ----------
    term, variable
        The term and its variable, in formula text.
    values
        The variable's values in the fitted rows.
    reads
        The columns of the data that the term reads.
    """

    term: str
    variable: str
    values: Floats
    reads: frozenset[str]


class ModelTerms:
    """Reads each tested group of a coupled model back into formula text, columns and variables."""

    def __init__(self, spec: ModelSpec, hypotheses: Hypotheses) -> None:
        self.design = spec.design
        self._hypotheses = hypotheses
        self._rows = np.flatnonzero(spec.design.weights > 0)
        self._weights = spec.design.weights[self._rows] / spec.design.weights.sum()
        self._recipe = formula_of(spec.design.recipe)
        self._sides = [grouping.side for grouping in spec.groupings]
        self._scores: dict[Hashable, Floats] | None = None

    def with_scores(self, scores: Mapping[Hashable, Floats]) -> Self:
        """Return a copy in which a collection of variables, such as a pathway, is one column.

        That is its entry in ``scores``, by term, or else its first principal component.
        """
        other = copy.copy(self)
        other._scores = dict(scores)
        return other

    def _is_scored(self, group: int) -> bool:
        """Whether a group is represented by one column, its score."""
        hypotheses = self._hypotheses
        is_adjusted_for = hypotheses.task.factors[group] == 0 and hypotheses.task.factors.any()
        return self._scores is not None and hypotheses.collections[group] and not is_adjusted_for

    def scored(self, terms: Collection[Hashable]) -> list[Hashable]:
        """Return the ``terms`` that are penalized collections in the scale, such as pathways.

        In a rival explanation, each is replaced by one column that summarizes it, its *score*.
        """
        groups = self._groups[SCALE]
        return [term for term in groups if term in terms and self._is_scored(groups[term])]

    def _score(self, group: int) -> Floats:
        """Return the one column that stands for a collection."""
        assert self._scores is not None
        term = self._hypotheses.terms[group]
        if term not in self._scores:
            columns = self.design.X.columns(self._column_indices([group]))[:, self._rows]
            columns -= (columns @ self._weights)[:, None]
            columns /= np.sqrt(columns**2 @ self._weights).clip(1e-100)[:, None]
            left = np.linalg.svd(columns * np.sqrt(self._weights), full_matrices=False)[0]
            self._scores[term] = left[:, 0] @ columns
        return self._scores[term]

    @cached_property
    def _groups(self) -> dict[int, dict[Hashable, int]]:
        """By block, the group of each term."""
        layout = self._hypotheses.task.layout
        groups: dict[int, dict[Hashable, int]] = {MEAN: {}, SCALE: {}}
        for k in self._hypotheses.in_formula_order:
            if layout.group[k] != INTERCEPT:
                groups[layout.block[k]][self._hypotheses.terms[k]] = k
        return groups

    def group(self, term: Hashable) -> int:
        """Return the group of one of the scale's terms."""
        return self._groups[SCALE][term]

    def name(self, term: Hashable) -> str:
        """Return one of the scale's terms as a formula spells it."""
        return self._name(self.group(term))

    def is_in_formula(self, name: str) -> bool:
        """Whether a name comes from the formula, and not from the columns given as ``X=``."""
        return name not in self.design.names[len(self._recipe.names) :]

    def _column_indices(self, groups: Sequence[int]) -> Ints:
        """Return the design's columns that some groups hold."""
        layout = self._hypotheses.task.layout
        return np.asarray(
            layout.coefficient_column[concatenated_ranges(layout.first, np.array(groups, int))]
        )

    def _columns(self, groups: Sequence[int]) -> Floats:
        """Return some groups' columns, as rows, over the rows of positive weight."""
        plain = [group for group in groups if not self._is_scored(group)]
        columns = self.design.X.columns(self._column_indices(plain))[:, self._rows]
        return np.vstack([columns, *map(self._score, filter(self._is_scored, groups))])

    def _variables(self, group: int) -> frozenset[str]:
        """Return the columns of the data that a group reads."""
        recipe = self._recipe
        places = set(self._column_indices([group]).tolist())
        read = {self.design.names[k] for k in places if k >= len(recipe.names)}
        read |= {
            name
            for name, k in zip(recipe.copied_variables, recipe.copied_columns, strict=True)
            if k in places
        }
        return frozenset(
            read.union(
                *(recipe.read_by(pieces) for k, pieces in recipe.computed_terms if k in places)
            )
        )

    def _name(self, group: int) -> str:
        """Return a group's name as a formula spells it. A whole term goes by its own name."""
        label = str(self._hypotheses.terms[group])
        places = self._column_indices([group])
        if len(places) == 1 and places[0] in self._recipe.copied_columns:
            return quoted(label)
        side = self._sides[self._hypotheses.task.layout.block[group]]
        ends = np.cumsum(side.sizes)
        first = np.flatnonzero(side.columns == places[0])[0]
        term = int(np.searchsorted(ends, first, side="right"))
        is_whole = set(side.columns[ends[term] - side.sizes[term] : ends[term]]) == set(places)
        return side.terms[term] if is_whole else label

    def numeric_term(self, group: int) -> NumericTerm | None:
        """Return a group as a function of one number, or of what its ``s()`` takes; else None."""
        recipe = self._recipe
        places = self._column_indices([group])
        frame = self.design.variables
        name = self._name(group)
        pieces = dict(recipe.computed_terms).get(int(places.min()), ())
        variables = (
            self._variables(group) if pieces and recipe.sole_variable(pieces) else frozenset()
        )
        for atom in (recipe.expressions[k] for k in recipe.atoms(pieces)):
            if knots_of(atom) is not None and group not in self._hypotheses.margins:
                name = atom.label
                variables = frozenset(atom.columns())
        if len(variables) == 1 and frame is not None and min(variables) in frame:
            (variable,) = variables
            values = frame[variable].to_numpy(float, na_value=np.nan)[self._rows]
            if np.isfinite(values).all():
                return NumericTerm(name, quoted(variable), values, variables)
        if len(places) == 1 and group not in self._hypotheses.margins:
            return NumericTerm(name, name, self._columns([group])[0], self._variables(group))
        return None

    def factor(self, group: int) -> RivalFactor:
        """Return a group as a factor of products. A spline stands for its variable."""
        columns = self._columns([group])
        numeric = self.numeric_term(group) if len(columns) > 1 else None
        if numeric:
            values = uncorrelated_columns(numeric.values[None], self._weights)
            return RivalFactor(numeric.term, values, numeric.reads, numeric.variable)
        return RivalFactor(
            self._name(group), uncorrelated_columns(columns, self._weights), self._variables(group)
        )
