"""The contrasts that `plot_term` draws: a term's columns along its variable, or at each level.

An atom is one factor of a formula's term, such as ``bs(age, 3)`` or ``C(race)``.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..checks import checked_number
from ..design.engine import Pieces
from ..design.groups import check_names
from ..design.recipe import FormulaRecipe, formula_of
from ..design.smooths import knots_of
from ..design.values import Floats, Ints, find_levels, level_text, usual_range
from ..errors import OptionError, RobustSparseError, listing
from ..record.effects import Variable, short_text, variable_values
from ..record.record import Fitted, column_summaries
from ..record.spec import ModelSpec

_POINTS = 100  # along a curve
_MOST_LINES = 6  # levels of ``by`` that one plot can tell apart
MOST_DISCRETE_VALUES = 10  # a numeric variable with more distinct values counts as continuous


class Line(NamedTuple):
    """One curve, or one set of levels, in the plot of a term.

    Attributes
    ----------
    label
        The line's name in a legend; empty if the plot has no ``by``.
    points
        The x values: an array for a curve, and a list for levels.
    basis
        For each point, the profile's design columns minus their values at the reference. The line
        is ``basis @ coefficients``.
    reference
        Those values at the reference.
    observed
        The variable's values in the data, for the rug; empty if they are unknown.
    level
        The level of ``by`` to which the line belongs.
    """

    label: str
    points: Any
    basis: Floats
    reference: Floats
    observed: Floats = np.zeros(0)
    level: Any = None


class Profile(NamedTuple):
    """All that the plot of one variable needs, apart from the coefficients.

    Attributes
    ----------
    variable, terms
        The name on the x axis, and the terms that are added up.
    columns
        The design columns to which each line's ``basis`` refers.
    lines
        A `Line` for each level of ``by``, or a single line.
    against
        The reference in words, such as "the average" or "age = 30".
    held
        The values at which interacting variables are held, in words.
    """

    variable: str
    terms: list[str]
    columns: Ints
    lines: list[Line]
    against: str
    held: str


def column_facts(fit: Fitted, columns: Ints) -> pd.DataFrame:
    """Return the mean, standard deviation, minimum and maximum of some design columns.

    They are computed from the rows, or read from the record of a fit that was saved without rows.
    """
    if len(fit.estimates.spec.design.y) or not np.isin(columns, fit.column_facts.index).all():
        return column_summaries(fit.estimates.spec, columns)
    return fit.column_facts.loc[columns]


def _held_text(recipe: FormulaRecipe, is_drawn: Callable[[int], bool]) -> str:
    """Return the values at which the drawn atoms' interactions vanish, such as "smoke = 0".

    A plot of a main effect shows the effect at those values.
    """
    held: dict[str, None] = {}
    for piece in (piece for _, pieces in recipe.computed_terms for piece in pieces):
        if not any(is_drawn(atom) for atom, _ in piece):
            continue
        for atom, reduced in piece:
            if not is_drawn(atom):
                held[_where_zero(recipe, atom, reduced)] = None
    return " and ".join(held)


def _where_zero(recipe: FormulaRecipe, atom: int, reduced: bool) -> str:
    """Return in words where an atom's columns are all zero.

    ``reduced`` says whether a factor is coded by contrasts, and not by a dummy for each level.
    """
    label = recipe.expressions[atom].label
    coding = recipe.codings.get(atom)
    if knots_of(recipe.expressions[atom]) is not None:
        return f"the average of {label}"
    if coding is None:
        return f"{label} = 0"
    zero_rows = np.flatnonzero(~coding.matrix(reduced)[0].any(axis=1))
    if len(zero_rows):
        return f"{label} = {coding.levels[zero_rows[0]]}"
    return f"the average over {label}" if reduced else f"no level of {label}"


def typical_value(values: pd.Series) -> Any:
    """Return the median of a continuous variable, or else the mode.

    The value is always an observed value, so that a factor's code remains a level.
    """
    if values.dtype.kind in "iuf" and values.nunique() > MOST_DISCRETE_VALUES:
        return values.quantile(0.5, interpolation="lower")
    return values.mode().iloc[0]


def equations(values: Mapping[Any, Any]) -> list[str]:
    """Return a text such as "age = 30" for each name and value."""
    return [f"{name} = {short_text(value)}" for name, value in values.items()]


def curve_grid(low: float, high: float) -> Floats:
    """Return a curve's Chebyshev points, which crowd towards the ends, where it may bend fast."""
    return np.interp(-np.cos(np.linspace(0.0, np.pi, _POINTS)), [-1.0, 1.0], [low, high])


def _observed_values(spec: ModelSpec, name: str) -> Floats:
    """Return a variable's values in the fitted rows; empty if the fit does not hold them."""
    if not len(spec.design.y):
        return np.zeros(0)
    try:
        return np.asarray(variable_values(spec, name).to_numpy(float, na_value=np.nan))
    except RobustSparseError:  # the fit has not kept it
        return np.zeros(0)


def _plot_points(fit: Fitted, name: str, observed: Floats) -> Any:
    """Return a grid over a numeric variable's usual range, or the list [0, 1] if it is binary."""
    spec = fit.estimates.spec
    recipe = formula_of(spec.design.recipe)
    is_binary = len(observed) > 0 and np.isin(observed, (0, 1)).all()
    ends = usual_range(observed) or recipe.usual_ranges.get(name) or recipe.ranges.get(name)
    if not len(observed) and name in spec.design.names:
        column = np.array([spec.design.names.index(name)])
        mean, sd, lowest, highest = column_facts(fit, column).iloc[0]
        ends = ends or (lowest, highest)
        # Between 0 and 1, only a binary variable has the variance mean * (1 - mean).
        is_binary = (lowest, highest) == (0, 1) and np.isclose(sd**2, mean * (1 - mean))
    assert ends is not None
    return [0, 1] if is_binary else curve_grid(*ends)


def _terms_of_columns(spec: ModelSpec, columns: Ints) -> list[str]:
    """Return the names of the terms to which some design columns belong."""
    terms: dict[str, None] = {}
    for grouping in spec.groupings:
        for term in grouping.term_of[np.isin(grouping.side.columns, columns)]:
            terms[grouping.side.terms[term]] = None
    return list(terms)


def _reference_position(levels: list[Any], ref: Any, name: str) -> int:
    """Return the position of the level ``ref`` among ``levels``, by default the first."""
    position = 0 if ref is None else find_levels([ref], levels)[0]
    if position < 0:
        raise OptionError(f"ref={ref!r} is no level of {name}, which has {listing(levels)}.")
    return int(position)


def _with_reference(points: Any, ref: Any, name: str) -> tuple[Any, str]:
    """Return the points with the reference appended, and the reference in words.

    A curve without ``ref`` is relative to its average, and nothing is appended.
    """
    if isinstance(points, list):
        ref = points[_reference_position(points, ref, name)]
        return [*points, ref], equations({name: ref})[0]
    if ref is None:
        return points, "the average"
    return np.append(
        points, checked_number("ref", ref, np.isfinite, "a number")
    ), f"{name} = {ref:g}"


def _numeric_profile(fit: Fitted, name: str, ref: Any, like: Profile | None) -> Profile:
    """Return the profile of the sum of all numeric terms in one variable, as in ``x + I(x^2)``."""
    spec = fit.estimates.spec
    recipe = formula_of(spec.design.recipe)
    built = dict(recipe.computed_terms)  # each term's pieces, by its first column
    names = spec.design.names
    observed = _observed_values(spec, name)
    points = like.lines[0].points if like else _plot_points(fit, name, observed)
    evaluated_at, against = _with_reference(points, ref, name)

    term_bases = {}  # by the term's first column
    if name in names and names.index(name) not in built:  # the variable itself is a column
        term_bases[names.index(name)] = np.array(evaluated_at, float)[:, None]
    for start, pieces in built.items():
        if recipe.sole_variable(pieces) == name:
            atom_values = recipe.prepared_atoms(recipe.atoms(pieces), {name: evaluated_at})
            term_bases[start] = recipe.term_columns(pieces, atom_values)
    columns = np.concatenate(
        [start + np.arange(term_basis.shape[1]) for start, term_basis in term_bases.items()]
    )
    means = column_facts(fit, columns)["mean"].to_numpy()
    basis = np.hstack(list(term_bases.values()))
    reference = basis[-1] if len(basis) > len(points) else means
    held = _held_text(recipe, lambda atom: name in recipe.expressions[atom].columns())
    lines = [Line("", points, basis[: len(points)] - reference, reference, observed)]
    return Profile(name, _terms_of_columns(spec, columns), columns, lines, against, held)


def _line_levels(spec: ModelSpec, by: Variable) -> tuple[list[Any], bool]:
    """Return the values of ``by`` that get a line, and whether they partition the rows.

    A numeric variable with many values gets its 10th, 50th and 90th centiles, which do not.
    """
    levels = by.levels() or sorted(variable_values(spec, by.name).dropna().unique())
    if len(levels) <= _MOST_LINES:
        return levels, True
    if by.levels():
        raise OptionError(
            f"by may have {_MOST_LINES} levels at most, and {by.name!r} has {len(levels):,}."
        )
    centiles = variable_values(spec, by.name).quantile([0.1, 0.5, 0.9], interpolation="lower")
    return centiles.unique().tolist(), False


def _profile_by_level(fit: Fitted, name: str, by: str, ref: Any, like: Profile | None) -> Profile:
    """Return the profile of the prediction along ``name``, a line for each level of ``by``.

    Any other variable that interacts is held at a typical value. The lines share one reference, so
    their gaps are fitted differences, unless ``ref`` gives each its own.
    """
    spec = fit.estimates.spec
    x_variable = Variable(spec, name)
    by_variable = Variable(spec, by)
    if name == by:
        raise OptionError(f"by must be another variable than {name}.")
    levels, partitions_rows = _line_levels(spec, by_variable)
    if like:
        levels = [line.level for line in like.lines]
    is_factor = bool(x_variable.levels())
    # A reference point within each line cancels the main effect of ``by``; a shared one does not.
    varying = [x_variable] if ref is not None else [x_variable, by_variable]
    interacting = {other for variable in varying for other in variable.others} - {name, by}
    held = {other: typical_value(variable_values(spec, other)) for other in sorted(interacting)}
    lines: list[Line] = []
    for k, level in enumerate(levels):
        observed = np.zeros(0) if is_factor else _observed_values(spec, name)
        if len(observed) and partitions_rows:
            observed = observed[variable_values(spec, by) == level]
        if like:
            points = like.lines[k].points
        else:
            points = x_variable.levels() or _plot_points(fit, name, observed)
        evaluated_at, against = _with_reference(points, ref, name)
        frame = pd.DataFrame({**held, by: level, name: evaluated_at})
        columns, basis = _design_columns(varying, frame)
        if ref is not None:
            reference = basis[-1]
            against = f"each line's own at {against}"
        elif is_factor:
            reference = lines[0].reference if lines else basis[-1]
            against += f" and {equations({by: levels[0]})[0]}"
        else:
            reference = column_facts(fit, columns)["mean"].to_numpy()
        basis = basis[: len(points)] - reference
        lines.append(Line(equations({by: level})[0], points, basis, reference, observed, level))
    terms = _terms_of_columns(spec, columns)
    return Profile(name, terms, columns, lines, against, " and ".join(equations(held)))


def _design_columns(variables: list[Variable], frame: pd.DataFrame) -> tuple[Ints, Floats]:
    """Return the design columns that any of the variables enters, and their values on ``frame``."""
    positions = []
    matrices = []
    for variable in variables:
        columns, values = variable.columns(frame, frame[variable.name])
        positions.append(columns)
        matrices.append(values[:, 1:])  # the first column is the offset
    columns, first_occurrences = np.unique(np.concatenate(positions), return_index=True)
    return columns, np.hstack(matrices)[:, first_occurrences]


def _factor_profile(spec: ModelSpec, pieces: Pieces, columns: Ints, ref: Any) -> Profile:
    """Return the profile of a term that is a single factor: each level against the reference."""
    recipe = formula_of(spec.design.recipe)
    (factor,) = recipe.atoms(pieces)
    levels = recipe.codings[factor].levels
    term = _terms_of_columns(spec, columns)[0]
    basis = recipe.term_columns(pieces, {factor: np.arange(len(levels))})
    reference = _reference_position(levels, ref, term)
    against = "the first level" if ref is None else level_text(levels[reference])
    lines = [Line("", levels, basis - basis[reference], basis[reference])]
    held = _held_text(recipe, lambda atom: atom == factor)
    return Profile(term, [term], columns, lines, against, held)


def _find_term(spec: ModelSpec, name: str) -> tuple[str, Ints]:
    """Return the label and the design columns of the term that ``name`` stands for.

    A variable that is not itself a term stands for the term that has it with the fewest others.
    """
    recipe = formula_of(spec.design.recipe)
    is_term = any(grouping.has_name(name, groups_too=False) for grouping in spec.groupings)
    is_in_term = any(name in recipe.read_by(pieces) for _, pieces in recipe.computed_terms)
    if (
        name not in recipe.variables()
        or (name in recipe.copied_variables and (is_term or not is_in_term))
        or spec.groupings[0].has_name(name, groups_too=False)
    ):
        check_names("term", [name], spec.groupings, groups_too=False)
        grouping = next(
            grouping for grouping in spec.groupings if grouping.has_name(name, groups_too=False)
        )
        term = grouping.term_of[grouping.positions(name, groups_too=False)[0]]
        return grouping.side.terms[term], grouping.side.columns[grouping.term_of == term]
    built = dict(recipe.computed_terms)
    starts = [start for start, pieces in built.items() if name in recipe.read_by(pieces)]
    if not starts:
        raise OptionError(f"plot_term() needs a term, and {name} is only in an offset.")
    simplest = min(starts, key=lambda start: len(recipe.read_by(built[start])))
    return name, simplest + np.arange(recipe.width(built[simplest]))


def profile(
    fit: Fitted, name: str, by: str | None = None, ref: Any = None, like: Profile | None = None
) -> Profile:
    """Return the `Profile` of a term or a variable. ``s(x, by=g)`` gets a line for each level.

    If ``like`` is given, its points and levels are used, so that imputations can be pooled.
    """
    spec = fit.estimates.spec
    recipe = formula_of(spec.design.recipe)
    label, columns = _find_term(spec, name)
    pieces = dict(recipe.computed_terms).get(columns[0], ())
    atoms = recipe.atoms(pieces)
    variables = sorted(recipe.read_by(pieces)) if atoms else [label]
    if len(atoms) == 1 and atoms <= set(recipe.codings) and by is None:
        return _factor_profile(spec, pieces, columns, ref)

    expressions = [recipe.expressions[atom] for atom in atoms]
    smooths = [expression for expression in expressions if knots_of(expression) is not None]
    if len(variables) == 2 and (name in variables or (smooths and len(smooths[0].columns()) == 1)):
        x_name = name if name in variables else smooths[0].columns()[0]
        by = by or next(other for other in variables if other != x_name)
        return _profile_by_level(fit, x_name, by, ref, like)
    if by is not None and len(variables) == 1:
        return _profile_by_level(fit, variables[0], by, ref, like)

    numeric_variable = None
    if atoms:
        numeric_variable = recipe.sole_variable(pieces)
    elif len(columns) == 1:  # a column of the data, copied as it is
        numeric_variable = label
    if numeric_variable is None:
        raise OptionError(
            f"plot_term() needs a term in one variable, unlike {label}. Name one, with by=."
        )
    return _numeric_profile(fit, numeric_variable, ref, like)
