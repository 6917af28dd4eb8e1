"""Building a design from a formula."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import (
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FormulaError,
    RobustSparseError,
    collected_warnings,
    warn,
)
from ..memory import check_fits
from ..storage.dense import Dense
from ..storage.matrix import Matrix
from . import engine
from .design import INTERCEPT, Design, Needed, Rows, Side
from .expression import Expression, calling_scope
from .factors import Coding, Contrasted, categorical, count_levels, encode, has_level, plain_values
from .formula import Atom, Formula, Part, Term
from .given import Given
from .labels import row_labels
from .random import Levels, RandomTerm, grouping_name, labels_of
from .selection import Selection
from .table import Table, rows_to_predict
from .values import Bools, Floats, Ints, is_factor, is_text, missing, numbers, response_numbers

_MOST_VARIABLES = 100  # of which a fit keeps a copy, for charts and marginal effects
_BYTES_A_NAME = 300


@dataclass
class FormulaRecipe:
    """What a formula learnt from its data.

    Attributes
    ----------
    plain, plain_at
        The numeric columns that are copied as they are, and where they go.
    built
        Where each other term starts, and its pieces.
    ranges
        The least and the largest value of each variable that a numeric atom reads.
    """

    response: Expression | None
    expressions: dict[int, Expression]
    offsets: list[int]
    codings: dict[int, Coding] = field(default_factory=dict)
    widths: dict[int, int] = field(default_factory=dict)
    plain: list[str] = field(default_factory=list)
    plain_at: list[int] = field(default_factory=list)
    built: list[tuple[int, engine.Pieces]] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    random: list[RandomTerm] = field(default_factory=list)

    def rows(self, data: Any, needed: Needed | None = None) -> Rows:
        """Build the columns for new data."""
        table, scope = rows_to_predict(data), calling_scope()
        values = {
            k: _evaluate(expression, table, scope) for k, expression in self.expressions.items()
        }
        self.warn_outside(self.widths, table)
        everything = np.ones(len(table), dtype=bool)
        return self.assemble(table, table.block(self.plain), values, everything)

    def warn_outside(self, atoms: Collection[int], table: Table) -> None:
        """Warn of values beyond the data in a basis, which makes more columns than it reads."""
        bases = dict[str, str]()
        for atom in atoms:
            expression = self.expressions[atom]
            names = [name for name in expression.columns() if name in self.ranges]
            if self.widths.get(atom, 0) > len(names) and not expression.checks_range:
                bases |= dict.fromkeys(names, expression.label)
        for name, label in bases.items():
            (low, high), values = self.ranges[name], table.block([name])
            if outside := int(np.sum((values < low) | (values > high))):
                warn(
                    f"{outside:,} value(s) of {name} lie outside the range that was fitted, "
                    f"{low:g} to {high:g}, so {label} was extrapolated.",
                    ExtrapolationWarning,
                )

    def held_out(self, validation: Any) -> tuple[Rows, Floats, Table | None]:
        """Build the columns and the response of a validation frame."""
        if self.response is None:
            raise DataError("The fit was saved without its formula's response. Fit it again.")
        table = Table(validation, "validation")
        return self.rows(table), _response(self.response, table, calling_scope()), table

    def assemble(self, table: Table, plain: Floats, values: Mapping[int, Any], rows: Bools) -> Rows:
        """Multiply out the terms in the given rows."""
        n = int(rows.sum())
        ready = {atom: self._ready(atom, value, rows) for atom, value in values.items()}
        X = plain if rows.all() else plain[rows]
        if self.built:
            X, copied = np.empty((n, len(self.names)), order="F"), X
            X[:, self.plain_at] = copied
        for start, pieces in self.built:
            for piece in pieces:
                product = self.term((piece,), ready)
                X[:, start : start + product.shape[1]] = product
                start += product.shape[1]
        offset = sum((ready[atom][:, 0] for atom in self.offsets), np.zeros(n))
        return Rows(Dense(X), offset, table.rows._replace(index=table.index[rows]))

    def term(self, pieces: engine.Pieces, ready: Mapping[int, Any]) -> Floats:
        """Return a term's columns from its atoms' level numbers or columns."""
        n, products = len(next(iter(ready.values()))), []
        for piece in pieces:
            product = np.ones((n, 1))
            for atom, reduced in piece:
                columns = ready[atom]
                if atom in self.codings:
                    matrix = self.codings[atom].matrix(reduced)[0]
                    absent, columns = columns < 0, np.ascontiguousarray(matrix.T).take(columns, 1).T
                    columns[absent] = np.nan
                if len(piece) == 1:
                    product = columns
                    continue
                width = columns.shape[1] * product.shape[1]
                product = (columns[:, :, None] * product[:, None, :]).reshape(n, width)
            products.append(product)
        return products[0] if len(products) == 1 else np.hstack([np.empty((n, 0)), *products])

    def variables(self) -> list[str]:
        """Return the columns of the data that the terms read."""
        inside = (name for atom in self.expressions.values() for name in atom.columns())
        return list(dict.fromkeys([*self.plain, *inside]))

    def variable(self, pieces: engine.Pieces) -> str | None:
        """Return the one numeric variable of a term without factors, if it has only one."""
        atoms = self.atoms(pieces)
        names = {
            x for k in atoms for x in self.expressions[k].names if x[0] in ("column", "vector")
        }
        alone = len(names) == 1 and atoms.isdisjoint(self.codings)
        return min(names)[1] if alone and min(names)[1] in self.ranges else None

    @staticmethod
    def atoms(pieces: engine.Pieces) -> set[int]:
        """Return those of a term."""
        return {atom for piece in pieces for atom, _ in piece}

    def ready(self, atoms: Collection[int], data: Any) -> dict[int, Any]:
        """Evaluate some atoms alone, as `term` takes them."""
        table, scope = Table(data), calling_scope()
        values = {atom: self.expressions[atom].evaluate(table, scope)[0] for atom in atoms}
        return {k: self._ready(k, x, np.ones(len(table), dtype=bool)) for k, x in values.items()}

    def _ready(self, atom: int, value: Any, rows: Bools) -> Any:
        """Return a factor's level numbers, or a numeric atom's columns."""
        label = self.expressions[atom].label
        if atom in self.codings:
            return encode(plain_values(value)[rows], self.codings[atom].levels, label)
        columns = np.column_stack([numbers(value, label)])
        if columns.shape[1] != self.widths[atom]:
            raise FormulaError(f"{label} has {columns.shape[1]} columns, not {self.widths[atom]}.")
        return columns[rows]


def formula_of(recipe: Any) -> FormulaRecipe:
    """Return the part of any recipe that builds terms; an empty one for a matrix."""
    inner = getattr(recipe, "inner", None) or getattr(recipe, "formula", recipe)
    return inner if isinstance(inner, FormulaRecipe) else FormulaRecipe(None, {}, [])


def _evaluate(expression: Expression, table: Table, scope: Mapping[str, Any]) -> Any:
    value, explained = expression.evaluate(table, scope)
    if expression.is_variable:
        return value
    undefined = missing(plain_values(value)) & ~explained
    if undefined.any():
        warn(
            f"{expression.label} is undefined in {row_labels(table.index, undefined)}, although no "
            "input is missing there. They count as missing.",
            DataWarning,
        )
    return value


def _response(expression: Expression, table: Table, scope: Mapping[str, Any]) -> Floats:
    value = plain_values(_evaluate(expression, table, scope))
    y = response_numbers(value, expression.label)
    if y.size != len(table):
        raise FormulaError(f"The response {expression.label} must be one column.")
    return y.ravel()


def from_formula(
    text: str,
    table: Table,
    selection: Selection,
    on_missing: str,
    intercept: bool,
    beside: Given | None = None,
) -> Design:
    """Return the design of a formula. ``intercept=False`` acts as ``- 1`` on every side.

    Rows that are incomplete in the matrix ``beside`` are left out too.
    """
    scope, formula = calling_scope(), Formula(text, len(table))
    table = table.with_levels(formula.groupings())
    response = Expression(formula.response, table, scope)
    used = set(response.columns()) | formula.groupings()
    parts = formula.read([name for name in (*table.names, *table.matrices) if name not in used])
    for part in parts:
        part.intercept &= intercept
    if any(part.offsets for part in parts[1:]):
        raise FormulaError("An offset() belongs before the bar, with the mean's terms.")
    if any(part.bars for part in parts[1:]):
        raise FormulaError(
            "Random effects belong before the bar, with the mean's terms. The scale is then the "
            "spread within their groups."
        )
    key = formula.response.variable
    if key and any(formula.atoms[k].variable == key for p in parts for t in p.terms for k in t):
        raise FormulaError(f"The response {key!r} also stands among the terms.")
    return build(text, response, formula.atoms, parts, table, selection, on_missing, beside)


def build(
    text: str | None,
    response: Expression | pd.Series,
    atoms: Sequence[Atom],
    parts: Sequence[Part],
    table: Table,
    selection: Selection,
    on_missing: str,
    beside: Given | None = None,
) -> Design:
    """Evaluate the atoms, drop incomplete rows, learn the levels and lay out the columns."""
    scope, studied = calling_scope(), table.take(selection.studied)
    if isinstance(response, Expression):
        response_name, y = response.label, selection.lifted(_response(response, studied, scope))
    else:
        response_name, y, response = str(response.name), response.to_numpy(), None
    bars = parts[0].bars
    terms = dict.fromkeys(x for part in [*parts, *(bar.part for bar in bars)] for x in part.terms)
    plain = [term[0] for term in terms if len(term) == 1 and atoms[term[0]].variable in table.plain]
    copied: set[Term] = {(atom,) for atom in plain}
    needed = {atom for term in terms if term not in copied for atom in term}.union(parts[0].offsets)
    # Atoms that were only subtracted are resolved too, so that a typing error is not ignored.
    expressions = {
        k: Expression(atom, table, scope)
        for k, atom in enumerate(atoms)
        if k in needed or atom.variable not in table.position
    }
    recipe = FormulaRecipe(response, {k: expressions[k] for k in sorted(needed)}, parts[0].offsets)
    recipe.plain = [str(atoms[atom].variable) for atom in plain]

    # As in R, transforms learn from every studied row, and levels from the complete ones.
    complete = selection.completeness()
    complete.check(y, [response_name])
    block = table.block(recipe.plain)
    complete.check(block, recipe.plain)
    if beside is not None:
        beside.check(complete)
    values, factors, suffixes = {}, set(), {}
    for k, expression in recipe.expressions.items():
        label = expression.label
        values[k] = value = _evaluate(expression, studied, scope)
        contrasted = isinstance(value, Contrasted)
        if contrasted or (
            k not in recipe.offsets and is_factor(value, label, expression.is_variable)
        ):
            factors.add(k)
            values[k] = value = categorical(value) if is_text(value) else value  # read it only once
            complete.note(label, selection.lifted(missing(plain_values(value))))
        else:
            values[k] = numbers(value, label)
            tags = getattr(value, "columns", range(1, values[k].shape[-1] + 1))
            suffixes[k] = [f"[{tag}]" for tag in tags] if values[k].ndim == 2 else [""]
            recipe.widths[k] = 1 if k in recipe.offsets else len(suffixes[k])
            complete.check(selection.lifted(values[k]), [label] * len(suffixes[k]))
    keys = {grouping_name(x.keys): [Expression(k, table, scope) for k in x.keys] for x in bars}
    labels = {key: labels_of(x, studied, scope) for key, x in keys.items()}
    for key, found in labels.items():
        complete.note(key, selection.lifted(missing(found)))
    usable = selection.kept(complete, on_missing)
    kept, fitted = usable & selection.studied, usable[selection.studied]
    widths = recipe.widths | {k: count_levels(values[k], fitted) for k in factors}
    _check_size([term for term in terms if term not in copied], atoms, widths, factors, kept.sum())
    recipe.codings = {k: Coding.learn(values[k], fitted, atoms[k].label) for k in factors}

    for name in {x for k in recipe.widths for x in recipe.expressions[k].columns()} & table.plain:
        column = table.block([name])[kept]
        if (column := column[np.isfinite(column)]).size:
            recipe.ranges[name] = float(column.min()), float(column.max())

    placed: dict[Any, tuple[int, int]] = {}
    sides = [_lay_out(part, atoms, copied, suffixes, recipe, placed) for part in parts]
    laid_out = [_lay_out(bar.part, atoms, copied, suffixes, recipe, placed) for bar in bars]
    for name, expressions_of in keys.items():
        own = [
            (x, bar.is_correlated)
            for x, bar in zip(laid_out, bars, strict=True)
            if grouping_name(bar.keys) == name
        ]
        recipe.random.append(_random_term(name, expressions_of, own, recipe.names))
    levels = [Levels.of(found[fitted], name) for name, found in labels.items()]
    block = block if studied is table else block[selection.studied]
    X, offset, _ = recipe.assemble(studied, block, values, fitted)
    if (idle := usable & selection.idle).any() and not bars:
        X, offset, y, kept = _with_idle(recipe, table.take(idle), X, offset, y, kept)
    read, variables = recipe.variables(), None
    if len(read) <= _MOST_VARIABLES and set(read) <= set(table.position):
        columns = table.frame.iloc[kept, [table.position[name] for name in read]]
        variables = columns.set_axis(read, axis=1).copy()
    return Design(
        X, y[kept], offset, selection.weights[kept], table.rows, kept, recipe.names, response_name,
        sides, recipe, text, 0, variables, selection.dropped(kept), selection.outside, levels,
    )  # fmt: skip


def _random_term(
    name: str, keys: list[Expression], sides: list[tuple[Side, bool]], names: list[str]
) -> RandomTerm:
    """Join those of one grouping. Each side is correlated within itself, or term by term."""
    columns, blocks = list[int](), list[int]()
    for side, is_correlated in sides:
        sizes = [*[1] * side.intercept, *side.sizes]
        blocks += (
            len(blocks) + np.repeat(np.arange(len(sizes)) * (not is_correlated), sizes)
        ).tolist()
        columns += [*[-1] * side.intercept, *side.columns]
    effects = [INTERCEPT if k < 0 else names[k] for k in columns]
    if len(set(effects)) < len(effects):
        raise FormulaError(
            f"{name} has the same random effect twice. For an uncorrelated slope, write "
            f"(1 | {name}) + (0 + t | {name})."
        )
    return RandomTerm(name, keys, effects, np.array(columns), np.array(blocks))


def _with_idle(
    recipe: FormulaRecipe, idle: Table, X: Matrix, offset: Floats, y: Floats, kept: Bools
) -> tuple[Matrix, Floats, Floats, Bools]:
    """Add the rows of weight 0 that the recipe can code, as it would new data."""
    scope, known, y = calling_scope(), np.ones(len(idle), dtype=bool), y.copy()
    try:
        with collected_warnings():
            values = {k: _evaluate(x, idle, scope) for k, x in recipe.expressions.items()}
            for atom, coding in recipe.codings.items():
                known &= has_level(values[atom], coding.levels)
            more, shifts, _ = recipe.assemble(idle, idle.block(recipe.plain), values, known)
            if recipe.response is not None:
                y[idle.part] = _response(recipe.response, idle, scope)
    except RobustSparseError:
        return X, offset, y, kept
    every, rows = np.arange(X.shape[1]), np.flatnonzero(idle.part)[known]
    columns = more.columns(every)
    finite = np.isfinite(columns.sum(axis=0) + shifts + y[rows])
    rows = np.append(np.flatnonzero(kept), rows[finite])
    order, columns = np.argsort(rows), np.hstack([X.columns(every), columns[:, finite]])
    kept = np.isin(np.arange(len(kept)), rows)
    return Dense(columns.take(order, axis=1).T), np.append(offset, shifts[finite])[order], y, kept


def _check_size(
    terms: Sequence[Term],
    atoms: Sequence[Atom],
    widths: Mapping[int, int],
    factors: Collection[int],
    n: int,
) -> None:
    """Refuse terms whose columns, names and contrasts would not fit in memory."""
    if not terms:
        return
    sizes = [math.prod(widths[atom] for atom in term) for term in terms]
    widest = terms[sizes.index(max(sizes))]
    levels = max((widths[atom] for atom in widest if atom in factors), default=0)
    needed = sum(sizes) * (8.0 * n + _BYTES_A_NAME) + 16.0 * n * max(sizes) + 8.0 * levels**2
    label = ":".join(atoms[atom].label for atom in widest)
    what = f"The design would have {n:,} rows and up to {sum(sizes):,} columns"
    if 2 * max(sizes) < sum(sizes):
        check_fits(needed, f"{what}, from {len(terms):,} terms such as {label}", "Use fewer terms.")
    else:
        advice = "If it is an ID, leave it out or pass it as cluster=." * (
            len(widest) == 1 < levels
        )
        check_fits(needed, f"{what}, {max(sizes):,} of them from {label}", advice or "Simplify it.")


def _lay_out(
    part: Part,
    atoms: Sequence[Atom],
    copied: set[Term],
    suffixes: Mapping[int, list[str]],
    recipe: FormulaRecipe,
    placed: dict[Any, tuple[int, int]],
) -> Side:
    """Give columns to a side's terms; a term that an earlier side placed shares its columns."""
    coded = engine.code(part.terms, recipe.codings, part.intercept)
    labels, starts, widths = [], [], []
    for term in part.terms:
        key, start = coded.get(term, term), len(recipe.names)
        if term in copied:  # a genome has very many, so they take the shortest way
            labels.append(atoms[term[0]].label)
            if key not in placed:
                placed[key] = start, 1
                recipe.plain_at.append(start)
                recipe.names.append(labels[-1])
        else:
            labels.append(":".join([atoms[atom].label for atom in term]))
        if key not in placed:
            pieces = coded.get(term, (tuple((atom, False) for atom in term),))
            recipe.built.append((start, pieces))
            for piece in pieces:
                names = [""]
                for atom, reduced in piece:
                    coding = recipe.codings.get(atom)
                    tags = coding.matrix(reduced)[1] if coding else suffixes[atom]
                    names = [f"{old}:{atoms[atom].label}{tag}" for tag in tags for old in names]
                recipe.names += [name[1:] for name in names]
            placed[key] = start, len(recipe.names) - start
        start, width = placed[key]
        starts.append(start)
        widths.append(width)
    sizes: Ints = np.array(widths, dtype=np.int64)
    shifts = np.array(starts, dtype=np.int64) - np.cumsum(sizes) + sizes
    columns: Ints = np.arange(sizes.sum()) + np.repeat(shifts, sizes)
    return Side(labels, sizes, columns, part.intercept)
