"""Building a design from a formula."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import (
    DataWarning,
    FormulaError,
    RobustSparseError,
    collected_warnings,
    warn,
)
from ..memory import check_fits_in_memory
from ..storage.dense import Dense
from ..storage.matrix import Matrix
from . import engine
from .design import INTERCEPT, Design, Side
from .expression import Expression, calling_scope
from .factors import Coding, Contrasted, categorical, count_levels, has_level, plain_values
from .formula import Atom, Bar, Formula, Part, Term
from .given import Given
from .group_labels import check_labels
from .random import Levels, RandomTerm, grouping_name, labels_of
from .recipe import FormulaRecipe, evaluate, response_of
from .selection import Completeness, RowSelection
from .smooths import is_smooth, knots_of
from .spellings import check_bare_bar, check_tensor, surface
from .table import Table
from .translate import resolve
from .values import Bools, Floats, Ints, is_factor, is_text, missing, numbers, response_numbers

_MOST_VARIABLES = 100  # up to this many, a fit keeps a copy of them for plots and marginal effects
_BYTES_PER_NAME = 300  # roughly the memory of a column's name, with its entries in lookups


def from_formula(
    text: str,
    table: Table,
    selection: RowSelection,
    on_missing: str,
    intercept: bool,
    extra_matrix: Given | None = None,
    not_in_dot: Collection[str] = (),
) -> Design:
    """Return the design of the formula ``text``. ``intercept=False`` acts as ``- 1`` on every side.

    ``on_missing`` is "drop" or "raise". ``extra_matrix`` is the ``X=`` that accompanies the
    formula, if any: its incomplete rows are left out too, but its columns are not added here.
    ``not_in_dot`` names columns of ``table`` that ``.`` does not stand for.
    """
    scope = calling_scope()
    s_is_smooth = resolve("s", True, table, scope) == ("ours", "s")
    is_number = partial(_is_number, table.take(selection.studied), scope)
    formula = Formula(text, len(table), is_number if s_is_smooth else None)
    table = table.with_index_columns(formula.groupings())
    check_bare_bar(formula.sides)
    response = Expression(formula.response, table, scope)
    not_in_dot = {*not_in_dot, *response.columns(), *formula.groupings()}
    dot_columns = [name for name in (*table.names, *table.matrices) if name not in not_in_dot]
    parts = formula.read(dot_columns)
    for part in parts:
        part.intercept &= intercept
    _check_terms(formula, parts, table, scope)
    return build(text, response, formula.atoms, parts, table, selection, on_missing, extra_matrix)


def _check_terms(
    formula: Formula, parts: Sequence[Part], table: Table, scope: Mapping[str, Any]
) -> None:
    """Refuse mgcv's tensor smooths, and an offset, random effect or response that is misplaced."""
    for atom in formula.atoms:
        if len(atom.tokens) <= 1:
            continue
        if resolve(atom.tokens[0].text, True, table, scope) in (None, ("ours", "te")):
            check_tensor(atom.tokens, [*table.matrices, *scope.keys() - table.position.keys()])
    if any(part.offsets for part in parts[1:]):
        raise FormulaError("An offset() belongs before the bar, with the mean's terms.")
    if any(part.bars for part in parts[1:]):
        raise FormulaError(
            "Random effects belong before the bar, with the mean's terms. The scale is then the "
            "spread within their groups."
        )
    response = formula.response.variable
    term_atoms = (formula.atoms[k] for part in parts for term in part.terms for k in term)
    if response and any(atom.variable == response for atom in term_atoms):
        raise FormulaError(f"The response {response!r} also stands among the terms.")


def _is_number(table: Table, scope: Mapping[str, Any], atom: Atom) -> bool:
    """Whether an atom is numeric rather than a factor. Warnings wait until the atom is built."""
    if atom.variable in table.plain:
        return True
    expression = Expression(atom, table, scope)
    with collected_warnings():
        value = expression.evaluate(table, scope)[0]
        is_contrasted = isinstance(value, Contrasted)
        return not (is_contrasted or is_factor(value, atom.label, expression.is_variable))


def build(
    text: str | None,
    response: Expression | pd.Series,
    atoms: Sequence[Atom],
    parts: Sequence[Part],
    table: Table,
    selection: RowSelection,
    on_missing: str,
    extra_matrix: Given | None = None,
) -> Design:
    """Return the design of parsed sides: evaluate atoms, drop incomplete rows, lay out columns.

    ``response`` is an expression, or the values themselves if there is no formula ``text``. The
    other arguments are as in `from_formula`.
    """
    scope = calling_scope()
    studied = table.take(selection.studied)
    if isinstance(response, Expression):
        response_name = response.label
        y = selection.lifted(response_of(response, studied, scope))
    else:
        response_name = str(response.name)
        y = response.to_numpy()
        response = None
    bars = parts[0].bars
    all_parts = [*parts, *(bar.part for bar in bars)]
    terms = dict.fromkeys(term for part in all_parts for term in part.terms)
    # A term that is just a numeric column is copied from the data; the others are computed.
    plain = [term[0] for term in terms if len(term) == 1 and atoms[term[0]].variable in table.plain]
    copied: set[Term] = {(atom,) for atom in plain}
    computed = [term for term in terms if term not in copied]
    offsets = parts[0].offsets
    recipe = FormulaRecipe(
        response, _resolve_atoms(atoms, computed, offsets, table, scope), offsets
    )
    recipe.copied_variables = [str(atoms[atom].variable) for atom in plain]

    # As in R, transforms learn from every studied row, and levels from the complete ones.
    completeness = selection.completeness()
    completeness.check(y, [response_name])
    plain_columns = table.block(recipe.copied_variables)
    completeness.check(plain_columns, recipe.copied_variables)
    if extra_matrix is not None:
        extra_matrix.check(completeness)
    values, factors, suffixes = _evaluate_atoms(recipe, studied, scope, selection, completeness)
    grouping_keys = {
        grouping_name(bar.keys): [Expression(key, table, scope) for key in bar.keys] for bar in bars
    }
    group_labels = _evaluate_groupings(grouping_keys, studied, scope, selection, completeness)
    usable = selection.kept(completeness, on_missing)
    kept = usable & selection.studied  # a mask over all the input rows
    fitted = usable[selection.studied]  # the same rows, as a mask over the studied ones
    if not fitted.all():
        # Normal scores are normal only among the rows that were ranked, so rank the fitted ones.
        if recipe.response is not None and recipe.response.has_ranks:
            ranked = plain_values(recipe.response.ranked_among(fitted, studied, scope))
            y = selection.lifted(response_numbers(ranked, response_name).ravel())
        for k, expression in recipe.expressions.items():
            if expression.has_ranks:
                ranked = expression.ranked_among(fitted, studied, scope)
                values[k] = ranked if k in factors else numbers(ranked, expression.label)

    widths = recipe.widths | {k: count_levels(values[k], fitted) for k in factors}
    _check_size(computed, atoms, widths, factors, kept.sum())
    _check_curves(recipe, atoms, parts)
    recipe.codings = {k: Coding.learn(values[k], fitted, atoms[k].label) for k in factors}
    _learn_ranges(recipe, table, kept)

    placed: dict[Any, tuple[int, int]] = {}
    sides = [_lay_out(part, atoms, copied, suffixes, recipe, placed) for part in parts]
    bar_sides = [_lay_out(bar.part, atoms, copied, suffixes, recipe, placed) for bar in bars]
    for bar in bars:
        _check_double_bar(bar, atoms, recipe)
    for name, keys in grouping_keys.items():
        grouping_sides = [
            (side, bar.is_correlated)
            for side, bar in zip(bar_sides, bars, strict=True)
            if grouping_name(bar.keys) == name
        ]
        recipe.random.append(_random_term(name, keys, grouping_sides, recipe.names))
    levels = [Levels.of(labels[fitted], name) for name, labels in group_labels.items()]

    if studied is not table:
        plain_columns = plain_columns[selection.studied]
    X, offset, _ = recipe.assemble(studied, plain_columns, values, fitted)
    recipe.note_level_ranges(studied, values, fitted)
    zero_weight = usable & selection.zero_weight_rows
    if zero_weight.any() and not bars:
        X, offset, y, kept = _add_zero_weight_rows(
            recipe, table.take(zero_weight), X, offset, y, kept
        )
    variables = _copy_variables(recipe, table, kept)
    return Design(
        X=X,
        y=y[kept],
        offset=offset,
        weights=selection.weights[kept],
        input_rows=table.rows,
        kept=kept,
        names=recipe.names,
        response=response_name,
        sides=sides,
        recipe=recipe,
        formula=text,
        variables=variables,
        dropped=selection.dropped(kept),
        n_outside_subset=selection.outside,
        levels=levels,
    )


def _resolve_atoms(
    atoms: Sequence[Atom],
    terms: Sequence[Term],
    offsets: Sequence[int],
    table: Table,
    scope: Mapping[str, Any],
) -> dict[int, Expression]:
    """Return the expression of each atom in ``terms`` and ``offsets``, by the atom's number."""
    needed = {atom for term in terms for atom in term}.union(offsets)
    # Atoms that were only subtracted are resolved too, so that a typing error is not ignored.
    expressions = {
        k: Expression(atom, table, scope)
        for k, atom in enumerate(atoms)
        if k in needed or atom.variable not in table.position
    }
    return {k: expressions[k] for k in sorted(needed)}


def _evaluate_atoms(
    recipe: FormulaRecipe,
    studied: Table,
    scope: Mapping[str, Any],
    selection: RowSelection,
    completeness: Completeness,
) -> tuple[dict[int, Any], set[int], dict[int, list[str]]]:
    """Evaluate the atoms on the studied rows; fill in ``recipe.widths`` and ``completeness``.

    Returns each atom's value, the numbers of the atoms that are factors, and the suffixes of each
    numeric atom's column names.
    """
    values: dict[int, Any] = {}
    factors: set[int] = set()
    suffixes: dict[int, list[str]] = {}
    for k, expression in recipe.expressions.items():
        label = expression.label
        value = evaluate(expression, studied, scope)
        if isinstance(value, Contrasted) or (
            k not in recipe.offsets and is_factor(value, label, expression.is_variable)
        ):
            factors.add(k)
            values[k] = categorical(value) if is_text(value) else value  # read text only once
            completeness.note(label, selection.lifted(missing(plain_values(values[k]))))
        else:
            values[k] = numbers(value, label)
            tags = getattr(value, "columns", range(1, values[k].shape[-1] + 1))
            suffixes[k] = [f"[{tag}]" for tag in tags] if values[k].ndim == 2 else [""]
            recipe.widths[k] = 1 if k in recipe.offsets else len(suffixes[k])
            completeness.check(selection.lifted(values[k]), [label] * len(suffixes[k]))
    return values, factors, suffixes


def _evaluate_groupings(
    grouping_keys: Mapping[str, list[Expression]],
    studied: Table,
    scope: Mapping[str, Any],
    selection: RowSelection,
    completeness: Completeness,
) -> dict[str, pd.Series]:
    """Return each studied row's label in each grouping factor, and note the missing labels."""
    group_labels = {name: labels_of(keys, studied, scope) for name, keys in grouping_keys.items()}
    for name, labels in group_labels.items():
        completeness.note(name, selection.lifted(missing(labels)))
    distinct_keys = {key.label: key for keys in grouping_keys.values() for key in keys}
    for key in distinct_keys.values():
        check_labels(labels_of([key], studied, scope), key.label)
    return group_labels


def _learn_ranges(recipe: FormulaRecipe, table: Table, rows: Bools) -> None:
    """Fill in ``recipe.ranges`` from ``rows``, so that a prediction can warn of extrapolation."""
    variables = {name for k in recipe.widths for name in recipe.expressions[k].columns()}
    for name in variables & table.plain:
        column = table.block([name])[rows]
        column = column[np.isfinite(column)]
        if column.size:
            recipe.ranges[name] = float(column.min()), float(column.max())


def _copy_variables(recipe: FormulaRecipe, table: Table, rows: Bools) -> pd.DataFrame | None:
    """Return a copy of the columns that the terms read; None if many, or not all in the frame."""
    names = recipe.variables()
    if len(names) > _MOST_VARIABLES or not set(names) <= set(table.position):
        return None
    columns = table.frame.iloc[rows, [table.position[name] for name in names]]
    return columns.set_axis(names, axis=1).copy()


def _check_curves(recipe: FormulaRecipe, atoms: Sequence[Atom], parts: Sequence[Part]) -> None:
    """Refuse an ``s()`` that stands where it would not be smoothed."""
    curved = {k for k, atom in recipe.expressions.items() if knots_of(atom) is not None}
    if not curved:
        return
    random = {k for bar in parts[0].bars for term in bar.part.terms for k in term}
    for k in sorted(curved):
        if not is_smooth(atoms[k].tokens) or k in random:
            raise FormulaError(
                f"The smoothness of {atoms[k].label} cannot be learnt there. Write s(x) among the "
                "fixed terms, outside any other function; or use ns(x, 3)."
            )
    for part in parts:
        for term in part.terms:
            if len(curved.intersection(term)) > 1:
                label = part.label(term, atoms)
                raise FormulaError(f"{label} multiplies two curves. {surface('x', 'z')}.")


def _check_double_bar(bar: Bar, atoms: Sequence[Atom], recipe: FormulaRecipe) -> None:
    """Warn of a factor before ``||``: here its contrasts are random, and in lme4 its levels."""
    factors = [k for term in bar.part.terms for k in term if k in recipe.codings]
    if not bar.is_correlated and len(set(factors)) + bar.part.intercept > 1 and factors:
        factor = atoms[factors[-1]].label
        grouping = grouping_name(bar.keys)
        warn(
            f"Before ||, the contrasts of {factor} with its first level are uncorrelated with the "
            f"other effects of {grouping}. lme4 gives each level an effect of its own; for that "
            f"model, write (0 + {factor} | {grouping}) as a separate term.",
            DataWarning,
        )


def _random_term(
    name: str, keys: list[Expression], sides: list[tuple[Side, bool]], column_names: list[str]
) -> RandomTerm:
    """Return all the random effects of the grouping factor ``name`` as one term.

    ``sides`` holds the effects before each of its bars, and whether that bar is single. The effects
    of a single bar form one correlated block; a double bar has one block for each term.
    """
    columns: list[int] = []
    blocks: list[int] = []
    for side, is_correlated in sides:
        sizes = list(side.sizes)
        if side.intercept:
            sizes.insert(0, 1)
            columns.append(-1)
        columns.extend(side.columns)
        block_of_term = np.zeros(len(sizes), int) if is_correlated else np.arange(len(sizes))
        blocks += (len(blocks) + np.repeat(block_of_term, sizes)).tolist()
    effects = [INTERCEPT if k < 0 else column_names[k] for k in columns]
    if len(set(effects)) < len(effects):
        raise FormulaError(
            f"{name} has the same random effect twice. For an uncorrelated slope, write "
            f"(1 | {name}) + (0 + t | {name})."
        )
    return RandomTerm(name, keys, effects, np.array(columns), np.array(blocks))


def _add_zero_weight_rows(
    recipe: FormulaRecipe, zero_weight: Table, X: Matrix, offset: Floats, y: Floats, kept: Bools
) -> tuple[Matrix, Floats, Floats, Bools]:
    """Return ``X``, ``offset``, ``y`` and ``kept`` with the rows of weight 0 added, in row order.

    These rows are coded as new data would be, and any that cannot be coded stay out. ``y`` and
    ``kept`` have an entry for every input row; ``X`` and ``offset`` only for the kept rows.
    """
    scope = calling_scope()
    codable = np.ones(len(zero_weight), dtype=bool)
    y = y.copy()
    try:
        with collected_warnings():
            values = {
                k: evaluate(expression, zero_weight, scope)
                for k, expression in recipe.expressions.items()
            }
            for atom, coding in recipe.codings.items():
                codable &= has_level(values[atom], coding.levels)
            new_X, new_offset, _ = recipe.assemble(
                zero_weight, zero_weight.block(recipe.copied_variables), values, codable
            )
            if recipe.response is not None:
                y[zero_weight.part] = response_of(recipe.response, zero_weight, scope)
    except RobustSparseError:
        return X, offset, y, kept
    all_columns = np.arange(X.shape[1])
    rows = np.flatnonzero(zero_weight.part)[codable]
    columns = new_X.columns(all_columns)
    finite = np.isfinite(columns.sum(axis=0) + new_offset + y[rows])
    rows = np.append(np.flatnonzero(kept), rows[finite])
    order = np.argsort(rows)
    columns = np.hstack([X.columns(all_columns), columns[:, finite]])
    kept = np.isin(np.arange(len(kept)), rows)
    return (
        Dense(columns.take(order, axis=1).T),
        np.append(offset, new_offset[finite])[order],
        y,
        kept,
    )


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
    n_levels = max((widths[atom] for atom in widest if atom in factors), default=0)
    # The matrix with its names, two working copies of the widest term, and a contrast matrix.
    n_bytes = sum(sizes) * (8.0 * n + _BYTES_PER_NAME) + 16.0 * n * max(sizes) + 8.0 * n_levels**2
    label = ":".join(atoms[atom].label for atom in widest)
    description = f"The design would have {n:,} rows and up to {sum(sizes):,} columns"
    if 2 * max(sizes) < sum(sizes):
        check_fits_in_memory(
            n_bytes, f"{description}, from {len(terms):,} terms such as {label}", "Use fewer terms."
        )
    else:
        if len(widest) == 1 and n_levels > 1:
            advice = "If it is an ID, leave it out or pass it as cluster=."
        else:
            advice = "Simplify it."
        check_fits_in_memory(n_bytes, f"{description}, {max(sizes):,} of them from {label}", advice)


def _lay_out(
    part: Part,
    atoms: Sequence[Atom],
    copied: set[Term],
    suffixes: Mapping[int, list[str]],
    recipe: FormulaRecipe,
    placed: dict[Any, tuple[int, int]],
) -> Side:
    """Assign columns of the design matrix to a side's terms, and record them in ``recipe``.

    ``placed`` holds the first column and the width of each term that has columns so far, and is
    updated. A term that an earlier side coded in the same way shares that side's columns.
    """
    coded = engine.code(sorted(part.lines + part.terms, key=len), recipe.codings, part.intercept)
    labels, starts, widths = [], [], []
    for term in part.terms:
        key = coded.get(term, term)
        start = len(recipe.names)
        if term in copied:  # a genome has very many, so they take the shortest way
            labels.append(atoms[term[0]].label)
            if key not in placed:
                placed[key] = start, 1
                recipe.copied_columns.append(start)
                recipe.names.append(labels[-1])
        else:
            labels.append(part.label(term, atoms))
        if key not in placed:
            pieces = coded.get(term, (tuple((atom, False) for atom in term),))
            recipe.computed_terms.append((start, pieces))
            for piece in pieces:
                recipe.names += _column_names(
                    piece, atoms, suffixes, recipe.codings, part.by.get(term)
                )
            placed[key] = start, len(recipe.names) - start
        start, width = placed[key]
        starts.append(start)
        widths.append(width)
    sizes: Ints = np.array(widths, dtype=np.int64)
    shifts = np.array(starts, dtype=np.int64) - np.cumsum(sizes) + sizes
    columns: Ints = np.arange(sizes.sum()) + np.repeat(shifts, sizes)
    return Side(labels, sizes, columns, part.intercept)


def _column_names(
    piece: Sequence[tuple[int, bool]],
    atoms: Sequence[Atom],
    suffixes: Mapping[int, list[str]],
    codings: Mapping[int, Coding],
    by_label: str | None,
) -> list[str]:
    """Return the names of the columns of one piece of a term; the first atom varies fastest.

    A term ``s(x, by=g)`` is named by its ``by_label``, followed by the suffixes of both atoms.
    """
    names = [""]
    for atom, reduced in piece:
        coding = codings.get(atom)
        atom_suffixes = coding.matrix(reduced)[1] if coding else suffixes[atom]
        stem = f":{atoms[atom].label}" if by_label is None else ""
        names = [f"{name}{stem}{suffix}" for suffix in atom_suffixes for name in names]
    if by_label is None:
        return [name.removeprefix(":") for name in names]
    return [by_label + name for name in names]
