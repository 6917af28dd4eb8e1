"""A term's columns along its variable, or at each of its levels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..checks import number
from ..design.groups import check_names
from ..design.recipe import FormulaRecipe, formula_of
from ..design.smooths import knots_of
from ..design.values import Floats, Ints, find_levels, level_text, usual_range
from ..errors import OptionError, RobustSparseError, listing
from ..record.effects import Variable, by_row
from ..record.record import Fitted, facts_of
from ..record.spec import ModelSpec

_POINTS = 100
_MOST_LINES = 6


class Line(NamedTuple):
    """``basis`` holds, for each point or level, some of the design's columns less a reference.

    ``points`` is a list if they are levels. The variable's ``observed`` values may be unknown.
    ``level`` is that of another variable, if each has a line.
    """

    label: str
    points: Any
    basis: Floats
    observed: Floats = np.zeros(0)
    level: Any = None


class Profile(NamedTuple):
    """The ``lines`` of a variable, on these ``columns`` and drawn ``against`` a reference.

    ``held`` gives the values of the variables that it interacts with.
    """

    variable: str
    terms: list[str]
    columns: Ints
    lines: list[Line]
    against: str
    held: str


def column_facts(res: Fitted, columns: Ints) -> pd.DataFrame:
    """Return those of some columns; the record's own if the fit was saved without its rows."""
    if len(res.estimates.spec.design.y) or not np.isin(columns, res.column_facts.index).all():
        return facts_of(res.estimates.spec, columns)
    return res.column_facts.loc[columns]


def _held(recipe: FormulaRecipe, is_drawn: Callable[[int], bool]) -> str:
    """Say where the drawn atoms' interactions vanish, since that is what the plot shows."""
    held: dict[str, None] = {}
    for piece in (piece for _, pieces in recipe.built for piece in pieces):
        for atom, reduced in piece if any(is_drawn(k) for k, _ in piece) else ():
            label, coding = recipe.expressions[atom].label, recipe.codings.get(atom)
            if is_drawn(atom):
                continue
            if knots_of(recipe.expressions[atom]) is not None:
                held[f"the average of {label}"] = None
            elif coding is None:
                held[f"{label} = 0"] = None
            elif len(first := np.flatnonzero(~coding.matrix(reduced)[0].any(axis=1))):
                held[f"{label} = {coding.levels[first[0]]}"] = None
            else:
                held[f"the average over {label}" if reduced else f"no level of {label}"] = None
    return " and ".join(held)


def typical(values: pd.Series) -> Any:
    """Return a median or a mode. It is one that occurs, so that a factor's code stays a level."""
    if values.dtype.kind in "iuf" and values.nunique() > 10:
        return values.quantile(0.5, interpolation="lower")
    return values.mode().iloc[0]


def as_text(values: Mapping[Any, Any]) -> list[str]:
    """Return such words as "age = 30"."""
    return [
        f"{k} = {f'{x:.4g}' if isinstance(x, float) else level_text(x)}" for k, x in values.items()
    ]


def between(low: float, high: float) -> Floats:
    """Return the points of a curve. They crowd towards the ends, where it may bend fast."""
    return np.interp(-np.cos(np.linspace(0.0, np.pi, _POINTS)), [-1.0, 1.0], [low, high])


def _observed(spec: ModelSpec, name: str) -> Floats:
    if not len(spec.design.y):
        return np.zeros(0)
    try:
        return np.asarray(by_row(spec, name).to_numpy(float, na_value=np.nan))
    except RobustSparseError:  # the fit has not kept it
        return np.zeros(0)


def _points(res: Fitted, name: str, observed: Floats) -> Any:
    """Return a grid over a number's usual range; or the list [0, 1], if it has no other values."""
    spec, recipe = res.estimates.spec, formula_of(res.estimates.spec.design.recipe)
    is_binary = len(observed) > 0 and np.isin(observed, (0, 1)).all()
    ends = usual_range(observed) or recipe.usual.get(name) or recipe.ranges.get(name)
    if not len(observed) and name in spec.design.names:
        mean, sd, *whole = column_facts(res, np.array([spec.design.names.index(name)])).iloc[0]
        ends, is_binary = ends or whole, whole == [0, 1] and np.isclose(sd**2, mean * (1 - mean))
    assert ends is not None
    return [0, 1] if is_binary else between(*ends)


def _terms(spec: ModelSpec, columns: Ints) -> list[str]:
    each = ((x.side.terms, x.term_of[np.isin(x.side.columns, columns)]) for x in spec.groupings)
    return list(dict.fromkeys(terms[k] for terms, places in each for k in places))


def _level(levels: list[Any], ref: Any, name: str) -> int:
    place = 0 if ref is None else find_levels([ref], levels)[0]
    if place < 0:
        raise OptionError(f"ref={ref!r} is no level of {name}, which has {listing(levels)}.")
    return int(place)


def _with_reference(points: Any, ref: Any, name: str) -> tuple[Any, str]:
    """Return the points and then the reference, if there is one; and its name."""
    if isinstance(points, list):
        ref = points[_level(points, ref, name)]
        return [*points, ref], as_text({name: ref})[0]
    if ref is None:
        return points, "the average"
    return np.append(points, number("ref", ref, np.isfinite, "a number")), f"{name} = {ref:g}"


def _relative(basis: Floats, count: int, means: Floats) -> Floats:
    return np.asarray(basis[:count] - (basis[count] if len(basis) > count else means))


def _of_number(res: Fitted, name: str, ref: Any, like: Profile | None) -> Profile:
    """Add up all numeric terms in one variable, as in ``x + I(x^2)``."""
    spec, recipe = res.estimates.spec, formula_of(res.estimates.spec.design.recipe)
    built, names, observed = dict(recipe.built), spec.design.names, _observed(spec, name)
    starts = [start for start, pieces in built.items() if recipe.variable(pieces) == name]
    plain = [names.index(name)] if name in names and names.index(name) not in built else []
    points = like.lines[0].points if like else _points(res, name, observed)
    at, against = _with_reference(points, ref, name)
    parts = [np.array(at, float)[:, None]] * len(plain)
    parts += [
        recipe.term(built[k], recipe.ready(recipe.atoms(built[k]), {name: at})) for k in starts
    ]
    columns = np.concatenate(
        [k + np.arange(x.shape[1]) for k, x in zip(plain + starts, parts, strict=True)]
    )
    basis = _relative(np.hstack(parts), len(points), column_facts(res, columns)["mean"].to_numpy())
    held = _held(recipe, lambda k: name in recipe.expressions[k].columns())
    return Profile(
        name, _terms(spec, columns), columns, [Line("", points, basis, observed)], against, held
    )


def _levels_of(spec: ModelSpec, by: Variable) -> tuple[list[Any], bool]:
    """Return those that get a line, and whether each row has one of them."""
    levels = by.levels() or sorted(by_row(spec, by.name).dropna().unique())
    if len(levels) <= _MOST_LINES:
        return levels, True
    if by.levels():
        raise OptionError(
            f"by may have {_MOST_LINES} levels at most, and {by.name!r} has {len(levels):,}."
        )
    return by_row(spec, by.name).quantile(
        [0.1, 0.5, 0.9], interpolation="lower"
    ).unique().tolist(), False


def _by_level(res: Fitted, name: str, by: str, ref: Any, like: Profile | None) -> Profile:
    """Follow the whole prediction; any other variable that interacts is held at a typical value."""
    spec = res.estimates.spec
    own, other = Variable(spec, name), Variable(spec, by)
    if name == by:
        raise OptionError(f"by must be another variable than {name}.")
    (levels, is_split), lines = _levels_of(spec, other), []
    is_factor = bool(own.levels())
    moving = [own] if is_factor or ref is not None else [own, other]
    rest = set[str]().union(*(x.others for x in moving)) - {name, by}
    held = {x: typical(by_row(spec, x)) for x in sorted(rest)}
    for k, level in enumerate([x.level for x in like.lines] if like else levels):
        observed = np.zeros(0) if is_factor else _observed(spec, name)
        observed = observed[by_row(spec, by) == level] if len(observed) and is_split else observed
        points = like.lines[k].points if like else own.levels() or _points(res, name, observed)
        at, against = _with_reference(points, ref, name)
        frame = pd.DataFrame({**held, by: level, name: at})
        places, values = zip(*(x.columns(frame, frame[x.name]) for x in moving), strict=True)
        columns, first = np.unique(np.concatenate(places), return_index=True)
        basis = np.hstack([x[:, 1:] for x in values])[:, first]
        basis = _relative(basis, len(points), column_facts(res, columns)["mean"].to_numpy())
        lines.append(Line(as_text({by: level})[0], points, basis, observed, level))
    return Profile(
        name, _terms(spec, columns), columns, lines, against, " and ".join(as_text(held))
    )


def profile(
    res: Fitted, name: str, by: str | None = None, ref: Any = None, like: Profile | None = None
) -> Profile:
    """Return that of a term or a variable. ``s(x, by=g)`` gets a line for each level of g.

    It has the points and levels of the profile ``like``, if that is given.
    """
    spec, recipe = res.estimates.spec, formula_of(res.estimates.spec.design.recipe)
    built, label = dict(recipe.built), name
    if (
        name not in recipe.variables()
        or name in recipe.plain
        or spec.groupings[0].knows(name, False)
    ):
        check_names("term", [name], spec.groupings, groups_too=False)
        grouping = next(part for part in spec.groupings if part.knows(name, False))
        part = grouping.term_of == grouping.term_of[grouping.positions(name, False)[0]]
        columns, label = grouping.side.columns[part], grouping.side.terms[grouping.term_of[part][0]]
    else:
        own = [k for k, x in built.items() if name in recipe.read_by(x)]
        own.sort(key=lambda k: len(recipe.read_by(built[k])))
        if not own:
            raise OptionError(f"plot_term() needs a term, and {name} is only in an offset.")
        columns = own[0] + np.arange(recipe.width(built[own[0]]))
    atoms = recipe.atoms(pieces := built.get(columns[0], ()))
    read = sorted(recipe.read_by(pieces)) if atoms else [label]
    if len(atoms) == 1 and atoms <= set(recipe.codings) and by is None:
        levels, label = recipe.codings[min(atoms)].levels, _terms(spec, columns)[0]
        basis, first = (
            recipe.term(pieces, {min(atoms): np.arange(len(levels))}),
            _level(levels, ref, label),
        )
        against = "the first level" if ref is None else level_text(levels[first])
        lines = [Line("", levels, basis - basis[first])]
        return Profile(label, [label], columns, lines, against, _held(recipe, atoms.__contains__))
    curved = [x for k in atoms if knots_of(x := recipe.expressions[k]) is not None]
    if len(read) == 2 and (name in read or (curved and len(curved[0].columns()) == 1)):
        variable = name if name in read else curved[0].columns()[0]
        return _by_level(res, variable, by or next(x for x in read if x != variable), ref, like)
    alone = recipe.variable(pieces) if atoms else label if len(columns) == 1 else None
    if by is not None and len(read) == 1:
        return _by_level(res, read[0], by, ref, like)
    if alone is None:
        raise OptionError(
            f"plot_term() needs a term in one variable, unlike {label}. Name one, with by=."
        )
    return _of_number(res, alone, ref, like)
