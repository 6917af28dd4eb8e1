"""A term's columns along its variable, or at each of its levels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.groups import check_names
from ..design.recipe import FormulaRecipe, formula_of
from ..design.values import Floats, Ints
from ..errors import OptionError
from ..record.record import Fitted, facts_of

_POINTS = 100


class Profile(NamedTuple):
    """``basis`` holds, for each point or level, the design's ``columns`` less a reference.

    ``held`` gives the values of the variables that it interacts with.
    """

    variable: str
    terms: list[str]
    points: Any
    columns: Ints
    basis: Floats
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
            if coding is None:
                held[f"{label} = 0"] = None
            elif len(first := np.flatnonzero(~coding.matrix(reduced)[0].any(axis=1))):
                held[f"{label} = {coding.levels[first[0]]}"] = None
            else:
                held[f"the average over {label}" if reduced else f"no level of {label}"] = None
    return " and ".join(held)


def profile(res: Fitted, name: str) -> Profile:
    """Return that of a factor, or of all numeric terms in one variable, as in ``x + I(x^2)``."""
    spec, recipe = res.estimates.spec, formula_of(res.estimates.spec.design.recipe)
    built = dict(recipe.built)
    variable: Any = name
    if name not in recipe.ranges:
        check_names("term", [name], spec.groupings, groups_too=False)
        grouping = next(part for part in spec.groupings if part.knows(name, False))
        part = grouping.term_of == grouping.term_of[grouping.positions(name, False)[0]]
        columns, label = grouping.side.columns[part], grouping.side.terms[grouping.term_of[part][0]]
        atoms = recipe.atoms(built.get(columns[0], ()))
        if len(atoms) == 1 and atoms <= set(recipe.codings):
            basis = recipe.term(
                built[columns[0]], {min(atoms): np.arange(len(recipe.codings[min(atoms)].levels))}
            )
            return Profile(
                label,
                [label],
                recipe.codings[min(atoms)].levels,
                columns,
                basis - basis[0],
                _held(recipe, atoms.__contains__),
            )
        variable = recipe.variable(built[columns[0]]) if atoms else label
        if variable is None or (not atoms and len(columns) > 1):
            raise OptionError(f"plot_term() needs a term in one variable, unlike {label}.")
    starts = [start for start, pieces in built.items() if recipe.variable(pieces) == variable]
    names = spec.design.names
    plain = (
        [names.index(variable)] if variable in names and names.index(variable) not in built else []
    )
    low, high = (
        recipe.ranges.get(variable) or column_facts(res, np.array(plain))[["min", "max"]].iloc[0]
    )
    points = np.linspace(low, high, _POINTS)
    parts = [points[:, None]] * len(plain) + [
        recipe.term(built[k], recipe.ready(recipe.atoms(built[k]), {variable: points}))
        for k in starts
    ]
    columns = np.concatenate(
        [k + np.arange(part.shape[1]) for k, part in zip(plain + starts, parts, strict=True)]
    )
    terms = dict.fromkeys(
        part.side.terms[t]
        for part in spec.groupings
        for t in part.term_of[np.isin(part.side.columns, columns)]
    )
    basis = np.hstack(parts) - column_facts(res, columns)["mean"].to_numpy()
    return Profile(
        variable,
        list(terms),
        points,
        columns,
        basis,
        _held(recipe, lambda k: variable in recipe.expressions[k].columns()),
    )
