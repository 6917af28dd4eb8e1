"""A term's columns along its variable, or at each of its levels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.from_formula import FormulaRecipe
from ..design.groups import check_names
from ..design.values import Floats, Ints
from ..errors import OptionError
from ..record.record import Fitted, facts_of

_POINTS = 100


class Profile(NamedTuple):
    """``basis`` holds, for each point or level, the design's ``columns`` less a reference."""

    variable: str
    terms: list[str]
    points: Any
    columns: Ints
    basis: Floats


def _formula(recipe: Any) -> FormulaRecipe:
    inner = getattr(recipe, "inner", None) or getattr(recipe, "formula", recipe)
    return inner if isinstance(inner, FormulaRecipe) else FormulaRecipe(None, {}, [])


def _facts(res: Fitted, columns: Ints) -> pd.DataFrame:
    """The record's own are for a fit that was saved without its rows."""
    if len(res.estimates.spec.design.y) or not np.isin(columns, res.column_facts.index).all():
        return facts_of(res.estimates.spec, columns)
    return res.column_facts.loc[columns]


def profile(res: Fitted, name: str) -> Profile:
    """Return that of a factor, or of all numeric terms in one variable, as in ``x + I(x^2)``."""
    spec, recipe = res.estimates.spec, _formula(res.estimates.spec.design.recipe)
    built = dict(recipe.built)
    variable: Any = name
    if name not in recipe.ranges:
        check_names("term", [name], spec.groupings, groups_too=False)
        grouping = next(part for part in spec.groupings if part.knows(name, False))
        part = grouping.term_of == grouping.term_of[grouping.positions(name, False)[0]]
        columns, label = grouping.side.columns[part], grouping.side.terms[grouping.term_of[part][0]]
        atoms = {atom for piece in built.get(columns[0], ()) for atom, _ in piece}
        if len(atoms) == 1 and atoms <= set(recipe.codings):
            basis = recipe.term(
                built[columns[0]], {min(atoms): np.arange(len(recipe.codings[min(atoms)].levels))}
            )
            return Profile(
                label, [label], recipe.codings[min(atoms)].levels, columns, basis - basis[0]
            )
        variable = recipe.variable(built[columns[0]]) if atoms else label
        if variable is None or (not atoms and len(columns) > 1):
            raise OptionError(f"plot_term() needs a term in one variable, unlike {label}.")
    starts = [start for start, pieces in built.items() if recipe.variable(pieces) == variable]
    names = spec.design.names
    plain = (
        [names.index(variable)] if variable in names and names.index(variable) not in built else []
    )
    low, high = recipe.ranges.get(variable) or _facts(res, np.array(plain))[["min", "max"]].iloc[0]
    points = np.linspace(low, high, _POINTS)
    parts = [points[:, None]] * len(plain) + [
        recipe.along(built[k], variable, points) for k in starts
    ]
    columns = np.concatenate(
        [k + np.arange(part.shape[1]) for k, part in zip(plain + starts, parts, strict=True)]
    )
    terms = dict.fromkeys(
        part.side.terms[t]
        for part in spec.groupings
        for t in part.term_of[np.isin(part.side.columns, columns)]
    )
    basis = np.hstack(parts) - _facts(res, columns)["mean"].to_numpy()
    return Profile(variable, list(terms), points, columns, basis)
