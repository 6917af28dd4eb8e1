"""Building a design from a formula and ``X=`` together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import ArgumentError, collected_warnings
from ..storage.matrix import Joined
from .by_person import DerivedCovariates, MatrixByPerson, NeededColumns
from .design import Design, NewRows, Recipe, Side
from .from_formula import from_formula
from .from_matrix import MatrixRecipe, as_frame
from .given import Given, matched
from .named_variants import NamedVariants
from .people import find_people
from .recipe import formula_of
from .selection import RowSelection
from .table import Table, rows_to_predict
from .values import Floats, Ints


@dataclass(frozen=True)
class JoinedRecipe:
    """The recipe of a fit to a formula and ``X=``, whose new data are a pair (data, X).

    ``projection`` recomputes covariates that were derived from X, such as principal components.
    ``named`` has the variants that the formula reads from X; ``matrix`` lacks them.
    """

    formula: Recipe
    matrix: MatrixRecipe
    projection: DerivedCovariates | None = None
    named: NamedVariants | None = None

    def _table(self, data: Any, X: Any, name: str, imputes: bool = False) -> Table:
        """Return new data as a table, with any named variants and derived covariates they lack."""
        table = Table(data, name)
        if not isinstance(X, MatrixByPerson):
            return table
        if self.projection is not None:
            table = self.projection.completed(table, X, imputes)
        return table if self.named is None else self.named.completed(table, X, imputes)

    def _append_matrix(
        self, rows: NewRows, table: Table, X: Any, needed: NeededColumns | None
    ) -> NewRows:
        """Return the formula's ``rows`` with the columns of X appended, matched to ``table``."""
        X = as_frame(X) if isinstance(X, Mapping) else X
        whole = table.whole
        is_by_person = isinstance(X, MatrixByPerson)
        matrix = self.matrix.columns_from(X, needed) if is_by_person else self.matrix.rows(X).X
        matrix, absent = matched(matrix, X, whole.rows, whole.frame, "data", table.part)
        if table is not whole:
            matrix = matrix.take(np.flatnonzero(table.part))
            absent = absent[table.part]
        if is_by_person:
            absent = absent | self.matrix.unscored(X, needed, _rows_in(X, whole)[table.part])
        return NewRows(Joined([rows.X, matrix]), np.where(absent, np.nan, rows.offset), rows.labels)

    def rows(self, data: Any, needed: NeededColumns | None = None) -> NewRows:
        """Build the columns of a (data, X) pair."""
        if not (isinstance(data, tuple) and len(data) == 2):
            raise ArgumentError("The fit had a formula and X=, so new rows need both data and X=.")
        table = self._table(
            rows_to_predict(data[0]), data[1], "data", bool(needed and needed.imputes)
        )
        return self._append_matrix(self.formula.rows(table, needed), table, data[1], needed)

    def held_out(self, validation: Any) -> tuple[NewRows, Floats, Table | None]:
        """Build the columns and the response of a (data, X) pair."""
        if not (isinstance(validation, tuple | list) and len(validation) == 2):
            raise ArgumentError("With a formula and X=, validation must be a pair (data, X).")
        rows, y, table = self.formula.held_out(
            self._table(validation[0], validation[1], "validation")
        )
        assert table is not None
        return self._append_matrix(rows, table, validation[1], None), y, table


def _rows_in(X: MatrixByPerson, table: Table) -> Ints:
    """Return each row's place in X, or -1, without warning again of people without genotypes."""
    with collected_warnings():
        return find_people(X._samples, table.frame, "data")


def from_both(
    text: str, table: Table, X: Any, selection: RowSelection, on_missing: str, intercept: bool
) -> Design:
    """Return the design in which X's columns follow the formula's terms, on every side.

    The formula may name variants of X. They are then its variables, and leave X's columns.
    """
    X = as_frame(X)
    supplied = Given.read(X).matched(X, table.rows, table.frame, "data", selection.studied)
    named = NamedVariants.of(text, table, X) if isinstance(X, MatrixByPerson) else None
    variant_names = named.names if named else []
    if named:
        table = named.completed(table, X)
    design = from_formula(text, table, selection, on_missing, intercept, supplied, variant_names)
    if isinstance(X, MatrixByPerson):
        # A column of the data that is a term also takes the place of a variant with its name.
        in_formula = {*variant_names, *design.names}.intersection(supplied.names)
        if in_formula:
            supplied = supplied.without_variants(X, in_formula, _rows_in(X, table))
    matrix = (
        supplied.matrix if design.kept.all() else supplied.matrix.take(np.flatnonzero(design.kept))
    )
    columns = len(design.names) + np.arange(len(supplied.names))
    sides = [
        Side(
            side.terms + supplied.terms,
            np.append(side.sizes, supplied.sizes),
            np.append(side.columns, columns),
            side.intercept,
        )
        for side in design.sides
    ]
    variables = formula_of(design.recipe).variables()
    projection = X._projection(table, set(variables)) if isinstance(X, MatrixByPerson) else None
    return replace(
        design,
        X=Joined([design.X, matrix]),
        names=design.names + supplied.names,
        sides=sides,
        recipe=JoinedRecipe(design.recipe, MatrixRecipe.of(supplied), projection, named),
        n_matrix_columns=len(columns),
    )
