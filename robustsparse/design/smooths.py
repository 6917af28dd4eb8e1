"""``s()``: the columns of a curve whose smoothness a fit will learn, and where they stand."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .splines import State, as_vector, warn_outside, whole_number
from .tokens import Token, closing, split
from .values import Floats, Ints, Unusable, is_categorical, is_text

_KNOTS, _ROWS_A_KNOT, _LEAST_KNOTS = 20, 4, 5
_MARGIN = 10  # rows
_CHORD = 0.5  # of the range


class Curve(NamedTuple):
    """One curve of a term. Its ``columns`` are its values at the ``knots``, less that at the first.

    ``margins`` are the widths that the outermost few rows cover, at the low end and the high one.
    ``carriers`` are the columns of plain terms in its variables, such as g beside ``s(x, by=g)``.
    """

    columns: Ints
    knots: Floats
    margins: Floats
    carriers: Ints


def s(x: Any, *more: Any, by: Any = None, k: int | None = None, state: State) -> Floats:
    """Return a natural cubic spline with k knots, as centred columns.

    The knots are at quantiles of the distinct values, and crowd towards both ends as Chebyshev's
    points do. So there is room for a curve that bends fast at one end.
    """
    from scipy.interpolate import CubicSpline

    if more:
        raise Unusable(
            "s() takes one variable, then by= or k=. For a surface, use te(cr(x), cr(z))"
        )
    if by is not None:  # a formula reads it before it gets here
        raise Unusable("s(x, by=g) must be a term of its own. In an interaction, write s(x) * g")
    if is_categorical(x) or is_text(x):
        raise Unusable("s() takes a number. For a curve in each level of g, write s(x, by=g)")
    values, is_learning = as_vector(x), not state
    if is_learning:
        known = values[~np.isnan(values)]
        if len(knots := np.unique(known)) < 2:
            raise Unusable("a curve needs at least two distinct values")
        usual = np.clip(len(known) // _ROWS_A_KNOT, _LEAST_KNOTS, _KNOTS)
        if len(knots) > (count := usual if k is None else whole_number(k, "k", 3)):
            places = (1.0 - np.cos(np.linspace(0.0, np.pi, count))) / 2
            # Two knots are at least one distinct value apart.
            places = np.arange(count) + places * (len(knots) - count)
            knots = np.interp(places, np.arange(len(knots)), knots)
        share = min(_MARGIN / len(known), 0.5)
        margins = np.abs(np.quantile(known, [share, 1.0 - share]) - knots[[0, -1]])
        state.update(curve=[knots.tolist(), margins.tolist()], bounds=knots[[0, -1]].tolist())
    warn_outside(values, getattr(x, "name", None), state)
    knots = np.array(state["curve"][0])
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = np.clip(values, *state["bounds"])
    basis, beyond = spline(inside), np.flatnonzero(values != inside)
    # The slope at the very end rests on a row or two, so the line follows a chord.
    step = np.sign(values - inside)[beyond] * _CHORD * np.ptp(state["bounds"])
    slopes = (basis[beyond] - spline(inside[beyond] - step)) / step[:, None]
    basis[beyond] += (values - inside)[beyond, None] * slopes
    if is_learning:
        state["center"] = np.nanmean(basis, axis=0).tolist()
    return np.asarray(basis - state["center"])


def is_smooth(tokens: Sequence[Token]) -> bool:
    """Whether an atom is one call of a function named s."""
    is_call = [token.text for token in tokens[:2]] == ["s", "("]
    return is_call and closing(tokens, 1) == len(tokens) - 1


def without_by(tokens: Sequence[Token]) -> tuple[list[Token], Sequence[Token]]:
    """Split ``s(x, by=g)`` into ``s(x)`` and ``g``; the second is empty if there is no ``by``."""
    kept, by, commas = list(tokens[:2]), tokens[:0], [x for x in tokens if x.text == ","]
    for k, (_, argument) in enumerate(split(tokens[2:-1], ",")):
        if [token.text for token in argument[:2]] == ["by", "="]:
            by = argument[2:]
        else:
            kept += [*commas[: k > 0], *argument]
    return [*kept, tokens[-1]], by


def knots_of(expression: Any) -> tuple[Floats, Floats] | None:
    """Return those of an atom that has been evaluated, and its margins, if it is a curve."""
    found = [x["curve"] for x in expression.state.values() if isinstance(x, dict) and "curve" in x]
    return (np.array(found[0][0]), np.array(found[0][1])) if found else None
