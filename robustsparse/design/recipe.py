"""What a formula learnt from its data, and how it builds the columns for any rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import (
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FormulaError,
    warn,
)
from ..storage.dense import Dense
from . import engine
from .by_person import NeededColumns
from .design import NewRows
from .expression import Expression, calling_scope
from .factors import Coding, encode, plain_values
from .labels import row_labels
from .random import RandomTerm
from .smooths import SmoothColumns, knots_of
from .table import Table, rows_to_predict
from .values import Bools, Floats, missing, numbers, response_numbers

_LEVEL_MARGIN = 0.1  # of a level's own range; the levels of a sample never have quite the same ends


@dataclass
class FormulaRecipe:
    """What a formula learnt from its data, with which it builds the same columns for any rows.

    Atoms are known by their numbers. A term is given by its `engine.Pieces`.

    Attributes
    ----------
    response
        The response's expression; None if ``y=`` was passed, or if a saved fit lacks it.
    expressions
        The expression of each atom that has to be evaluated.
    offsets
        The atoms that are ``offset()`` calls.
    codings, widths
        The coding of each atom that is a factor, and the number of columns of each other atom.
    copied_variables, copied_columns
        The numeric variables that are copied unchanged, and their columns in the design matrix.
    computed_terms
        The first column and the pieces of each other term.
    names
        The names of all the columns.
    ranges
        The minimum and maximum of each variable that a numeric atom reads.
    level_ranges
        Keyed by the atoms (smooth, factor that multiplies it): the smooth's variable, and its
        minimum and maximum in each level, of shape (levels, 2).
    random
        The random effects, with one entry for each grouping factor.
    usual_ranges
        Each numeric variable's `usual_range`. Only a loaded fit has these, as it may lack its rows.
    """

    response: Expression | None
    expressions: dict[int, Expression]
    offsets: list[int]
    codings: dict[int, Coding] = field(default_factory=dict)
    widths: dict[int, int] = field(default_factory=dict)
    copied_variables: list[str] = field(default_factory=list)
    copied_columns: list[int] = field(default_factory=list)
    computed_terms: list[tuple[int, engine.Pieces]] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    level_ranges: dict[tuple[int, int], tuple[str, Floats]] = field(default_factory=dict)
    random: list[RandomTerm] = field(default_factory=list)
    usual_ranges: dict[str, tuple[float, float]] = field(default_factory=dict)

    def rows(self, data: Any, needed: NeededColumns | None = None) -> NewRows:
        """Build the columns for new data, which may lack a random slope that is not ``needed``."""
        table = rows_to_predict(data)
        scope = calling_scope()
        absent = self._absent_slopes(table, needed) if needed else set()
        if absent:
            return self._without_terms(absent).rows(table)
        values = {
            k: evaluate(expression, table, scope) for k, expression in self.expressions.items()
        }
        self.warn_outside(self.widths, table)
        self.warn_outside_levels(values, table)
        all_rows = np.ones(len(table), dtype=bool)
        return self.assemble(table, table.block(self.copied_variables), values, all_rows)

    def _absent_slopes(self, table: Table, needed: NeededColumns) -> set[int]:
        """Return the first column of each random slope that is neither in ``table`` nor needed."""
        slopes = {column for term in self.random for column in term.columns.tolist() if column >= 0}
        if not slopes:
            return set()
        terms = [
            (start, 1, {name})
            for name, start in zip(self.copied_variables, self.copied_columns, strict=True)
        ]
        terms += [
            (start, self.width(pieces), self.read_by(pieces))
            for start, pieces in self.computed_terms
        ]
        return {
            start
            for start, width, variables in terms
            if start in slopes
            and not all(name in table for name in variables)
            and not any(name in needed.names for name in self.names[start : start + width])
        }

    def _without_terms(self, starts: Collection[int]) -> FormulaRecipe:
        """Return a copy that leaves zeros in the terms whose first columns are ``starts``."""
        plain = [
            (name, column)
            for name, column in zip(self.copied_variables, self.copied_columns, strict=True)
            if column not in starts
        ]
        built = [(start, pieces) for start, pieces in self.computed_terms if start not in starts]
        atoms = set(self.offsets).union(*(self.atoms(pieces) for _, pieces in built))
        return replace(
            self,
            copied_variables=[name for name, _ in plain],
            copied_columns=[column for _, column in plain],
            computed_terms=built,
            expressions={k: expression for k, expression in self.expressions.items() if k in atoms},
            widths={k: width for k, width in self.widths.items() if k in atoms},
        )

    def matrix_columns(self) -> list[int]:
        """Return the columns of the terms that read a matrix, and not only single variables."""
        matrices = set()
        for atom, width in self.widths.items():
            expression = self.expressions[atom]
            reads_matrix = set(expression.columns()) - self.ranges.keys()  # a matrix has no range
            if width > 1 and (expression.is_variable or reads_matrix):
                matrices.add(atom)
        return [
            column
            for start, pieces in self.computed_terms
            if self.atoms(pieces) & matrices
            for column in range(start, start + self.width(pieces))
        ]

    def warn_outside(self, atoms: Collection[int], table: Table) -> None:
        """Warn if a basis among ``atoms`` is extrapolated beyond the range that was fitted.

        An atom counts as a basis if it makes more columns than it reads, as ``poly(x, 3)`` does.
        """
        bases = dict[str, str]()
        for atom in atoms:
            expression = self.expressions[atom]
            names = [name for name in expression.columns() if name in self.ranges]
            if self.widths.get(atom, 0) > len(names) and not expression.checks_range:
                bases |= dict.fromkeys(names, expression.label)
        for name, label in bases.items():
            low, high = self.ranges[name]
            values = table.block([name])
            outside = int(np.sum((values < low) | (values > high)))
            if outside:
                warn(
                    f"{outside:,} value(s) of {name} lie outside the range that was fitted, "
                    f"{low:g} to {high:g}, so {label} was extrapolated.",
                    ExtrapolationWarning,
                )

    def note_level_ranges(self, table: Table, values: Mapping[int, Any], rows: Bools) -> None:
        """Fill in ``level_ranges`` from the fitted ``rows``; ``values`` are the atoms' values."""
        curves = {k for k, atom in self.expressions.items() if knots_of(atom) is not None}
        for _, pieces in self.computed_terms:
            atoms = self.atoms(pieces)
            for curve, factor in itertools.product(atoms & curves, atoms & self.codings.keys()):
                names = [name for name in self.expressions[curve].columns() if name in self.ranges]
                if len(names) == 1:
                    x = pd.Series(table.block(names)[rows, 0])
                    levels = x.groupby(self._prepare_atom(factor, values[factor], rows))
                    ends = levels.agg(["min", "max"]).to_numpy()
                    self.level_ranges[curve, factor] = names[0], ends

    def warn_outside_levels(self, values: Mapping[int, Any], table: Table) -> None:
        """Warn of rows that lie within a curve's range, but clearly beyond that of their level."""
        for (curve, factor), (name, ends) in self.level_ranges.items():
            if curve not in values or factor not in values:
                continue
            codes = self._prepare_atom(factor, values[factor], np.ones(len(table), dtype=bool))
            x = table.block([name])[:, 0]
            low, high = ends[codes].T
            is_outside = np.maximum(low - x, x - high) > _LEVEL_MARGIN * (high - low)
            is_outside &= (codes >= 0) & (x >= ends.min()) & (x <= ends.max())
            if is_outside.any():
                first = np.argmax(is_outside)
                warn(
                    f"{is_outside.sum():,} value(s) of {name} lie outside the range of their own "
                    f"level of {self.expressions[factor].label}, so its curve was extrapolated. "
                    f"Level {self.codings[factor].levels[codes[first]]} was seen from "
                    f"{low[first]:g} to {high[first]:g}.",
                    ExtrapolationWarning,
                )

    def held_out(self, validation: Any) -> tuple[NewRows, Floats, Table | None]:
        """Build the columns and the response of a validation frame."""
        if self.response is None:
            raise DataError("The fit was saved without its formula's response. Fit it again.")
        table = Table(validation, "validation")
        return self.rows(table), response_of(self.response, table, calling_scope()), table

    def assemble(
        self, table: Table, plain: Floats, values: Mapping[int, Any], rows: Bools
    ) -> NewRows:
        """Return the design matrix and the offset for the mask ``rows`` of ``table``.

        ``plain`` holds the variables that are copied, and ``values`` the value of each atom. Both
        have all the rows of ``table``.
        """
        n = int(rows.sum())
        prepared = {atom: self._prepare_atom(atom, value, rows) for atom, value in values.items()}
        X = plain if rows.all() else plain[rows]
        if len(self.copied_variables) < len(self.names):
            copied = X
            X = np.zeros((n, len(self.names)), order="F")
            X[:, self.copied_columns] = copied
        for start, pieces in self.computed_terms:
            for piece in pieces:
                product = self.term_columns((piece,), prepared)
                X[:, start : start + product.shape[1]] = product
                start += product.shape[1]
        offset = sum((prepared[atom][:, 0] for atom in self.offsets), np.zeros(n))
        return NewRows(Dense(X), offset, table.rows._replace(index=table.index[rows]))

    def term_columns(self, pieces: engine.Pieces, prepared: Mapping[int, Any]) -> Floats:
        """Return a term's columns, of shape (n, width): row-wise Kronecker products of its atoms.

        ``prepared`` holds each factor's level codes, (n,), and each numeric atom's columns, (n, k).
        """
        n = len(next(iter(prepared.values())))
        products = []
        for piece in pieces:
            product = np.ones((n, 1))
            for atom, reduced in piece:
                columns = prepared[atom]
                if atom in self.codings:
                    matrix = self.codings[atom].matrix(reduced)[0]
                    absent = columns < 0
                    columns = np.ascontiguousarray(matrix.T).take(columns, axis=1).T
                    columns[absent] = np.nan
                if len(piece) == 1:
                    product = columns
                    continue
                width = columns.shape[1] * product.shape[1]
                product = (columns[:, :, None] * product[:, None, :]).reshape(n, width)
            products.append(product)
        return products[0] if len(products) == 1 else np.hstack([np.empty((n, 0)), *products])

    def variables(self) -> list[str]:
        """Return the names of the data's columns that the terms read."""
        in_atoms = (name for atom in self.expressions.values() for name in atom.columns())
        return list(dict.fromkeys([*self.copied_variables, *in_atoms]))

    def sole_variable(self, pieces: engine.Pieces) -> str | None:
        """Return the one numeric variable of a term without factors, if it has only one."""
        atoms = self.atoms(pieces)
        inputs = {
            name
            for k in atoms
            for name in self.expressions[k].names
            if name.source in ("column", "vector")
        }
        if len(inputs) != 1 or not atoms.isdisjoint(self.codings):
            return None
        variable = inputs.pop().name
        return variable if variable in self.ranges else None

    def curves(self) -> list[SmoothColumns]:
        """Return the smooths of the ``s()`` terms, sorted by the name of their first column.

        A term has one smooth for each column that ``s()`` multiplies, such as each level of g.
        """
        knots = {}
        for atom, expression in self.expressions.items():
            knots_and_margins = knots_of(expression)
            if knots_and_margins is not None:
                knots[atom] = knots_and_margins
        curved = {
            start: pieces
            for start, pieces in self.computed_terms
            if self.atoms(pieces) & knots.keys()
        }
        curves = []
        for start, pieces in curved.items():
            parametric = self._parametric_columns(self.atoms(pieces) & knots.keys(), curved)
            for piece in pieces:
                # Lay the piece's columns out with an axis for each atom; the first varies fastest.
                shape = [self._atom_width(atom, reduced) for atom, reduced in reversed(piece)]
                stop = start + math.prod(shape)
                grid = np.arange(start, stop).reshape(shape)
                start = stop
                for axis, (atom, _) in enumerate(reversed(piece)):
                    by_curve = np.moveaxis(grid, axis, -1).reshape(-1, shape[axis])
                    if atom in knots:
                        curves += [
                            SmoothColumns(columns, *knots[atom], np.array(parametric, np.int64))
                            for columns in by_curve
                        ]
        return sorted(curves, key=lambda curve: self.names[curve.columns[0]])

    def _parametric_columns(self, smooths: Collection[int], curved: Collection[int]) -> list[int]:
        """Return the columns of the unsmoothed terms that read only the variables of some smooths.

        ``smooths`` are atoms, and ``curved`` the first columns of all the terms with an ``s()``.
        """
        variables = self._linked_variables(smooths)
        columns = [
            column
            for name, column in zip(self.copied_variables, self.copied_columns, strict=True)
            if name in variables
        ]
        for start, pieces in self.computed_terms:
            if start not in curved and self.read_by(pieces) <= variables:
                columns += range(start, start + self.width(pieces))
        return columns

    def _linked_variables(self, atoms: Collection[int]) -> set[str]:
        """Return the variables of ``atoms``, and those of every term that shares one of them."""
        direct = {name for k in atoms for name in self.expressions[k].columns()}
        by_term = (self.read_by(pieces) for _, pieces in self.computed_terms)
        return direct.union(*(variables for variables in by_term if variables & direct))

    def read_by(self, pieces: engine.Pieces) -> set[str]:
        """Return the names of the data's columns that a term reads."""
        return {name for k in self.atoms(pieces) for name in self.expressions[k].columns()}

    def width(self, pieces: engine.Pieces) -> int:
        """Return the number of a term's columns."""
        return sum(
            math.prod(self._atom_width(atom, reduced) for atom, reduced in piece)
            for piece in pieces
        )

    def _atom_width(self, atom: int, reduced: bool) -> int:
        """Return the number of an atom's columns; a ``reduced`` factor has only its contrasts."""
        coding = self.codings.get(atom)
        return len(coding.matrix(reduced)[1]) if coding else self.widths[atom]

    @staticmethod
    def atoms(pieces: engine.Pieces) -> set[int]:
        """Return the numbers of the atoms in a term."""
        return {atom for piece in pieces for atom, _ in piece}

    def prepared_atoms(self, atoms: Collection[int], data: Any) -> dict[int, Any]:
        """Evaluate only ``atoms`` on ``data``, and return them as `term_columns` takes them."""
        table = Table(data)
        scope = calling_scope()
        values = {atom: self.expressions[atom].evaluate(table, scope)[0] for atom in atoms}
        self.warn_outside_levels(values, table)
        all_rows = np.ones(len(table), dtype=bool)
        return {atom: self._prepare_atom(atom, value, all_rows) for atom, value in values.items()}

    def _prepare_atom(self, atom: int, value: Any, rows: Bools) -> Any:
        """Return a factor's level codes, (n,), or a numeric atom's columns, (n, k), in ``rows``."""
        label = self.expressions[atom].label
        if atom in self.codings:
            return encode(plain_values(value)[rows], self.codings[atom].levels, label)
        columns = np.column_stack([numbers(value, label)])
        if columns.shape[1] != self.widths[atom]:
            raise FormulaError(f"{label} has {columns.shape[1]} columns, not {self.widths[atom]}.")
        return columns[rows]


def formula_of(recipe: Any) -> FormulaRecipe:
    """Return the `FormulaRecipe` within any recipe; an empty one for a fit to a matrix."""
    inner = getattr(recipe, "inner", None) or getattr(recipe, "formula", recipe)
    return inner if isinstance(inner, FormulaRecipe) else FormulaRecipe(None, {}, [])


def evaluate(expression: Expression, table: Table, scope: Mapping[str, Any]) -> Any:
    """Return an atom's value, and warn of rows where it is missing although its inputs are not."""
    value, input_missing = expression.evaluate(table, scope)
    if expression.is_variable:
        return value
    undefined = missing(plain_values(value)) & ~input_missing
    if undefined.any():
        warn(
            f"{expression.label} is undefined in {row_labels(table.index, undefined)}, although no "
            "input is missing there. They count as missing.",
            DataWarning,
        )
    return value


def response_of(expression: Expression, table: Table, scope: Mapping[str, Any]) -> Floats:
    """Evaluate the response on ``table``, and return it as a vector of numbers."""
    value = plain_values(evaluate(expression, table, scope))
    y = response_numbers(value, expression.label)
    if y.size != len(table):
        raise FormulaError(f"The response {expression.label} must be one column.")
    return y.ravel()
