"""All that we ask of formulaic: the algebra of terms, and which factors lose a level.

It sees only placeholders, never the user's names or data. That keeps out its quirks with odd
names, missing values, dtypes and the state of transforms.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Collection, Sequence
from itertools import filterfalse
from typing import Any

import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, OrderedSet, Term

from ..errors import DataError, FormulaError
from ..memory import check_fits

_BYTES_A_TERM = 2000  # in formulaic's objects and ours
_HIGHEST_POWER = 64  # far more than could fit

# A term's columns come in pieces; each piece is a product of (atom, reduced to contrasts?).
Pieces = tuple[tuple[tuple[int, bool], ...], ...]


def _nested(inner: Any, outer: Any) -> Any:
    whole = functools.reduce(operator.mul, outer)
    return OrderedSet(term * whole for term in inner)


class _Resolver(DefaultOperatorResolver):
    """R's ``a %in% b`` is ``a:b``; formulaic's adds b."""

    @property
    def operators(self) -> list[Operator]:
        within = Operator("in", arity=2, precedence=250, associativity="left", to_terms=_nested)
        return [within, *(known for known in super().operators if known.symbol != "in")]


def _atom(factor: Factor) -> int:
    return int(factor.expr[1:])


def _most_terms(root: Any) -> int:
    """Bound the number of terms from a syntax tree, which can be thousands of levels deep."""
    nodes, counts = [root], dict[int, int]()
    for node in nodes:
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        sizes = [counts[id(part)] for part in getattr(node, "args", ())]
        symbol, count = node.operator.symbol if len(sizes) == 2 else "+", sum(sizes) or 1
        if symbol in (":", "*"):
            count = math.prod(sizes) + count * (symbol == "*")
        elif symbol in ("^", "**"):
            power = min(int(getattr(node.args[1], "token", "1")), sizes[0], _HIGHEST_POWER)
            count = sum(math.comb(sizes[0], k + 1) for k in range(power))
        counts[id(node)] = min(count, 10**30)
    return counts[id(root)]


def expand(algebra: str, typed: str, rows: int) -> list[tuple[int, ...]]:
    """Expand an expression in the placeholders v0, v1, ... into terms, if they fit in memory."""
    parser = DefaultFormulaParser(operator_resolver=_Resolver(), include_intercept=False)
    try:
        count = _most_terms(parser.get_ast(algebra))
        what = f"{typed[:80]} gives up to {count:,} terms on {rows:,} rows"
        check_fits(count * (8.0 * rows + _BYTES_A_TERM), what, "Use fewer interactions.")
        terms: Any = parser.get_terms(algebra)
        return [tuple(map(_atom, term.factors)) for term in terms]
    except DataError:
        raise
    except (FormulaicError, TypeError, ValueError, StopIteration) as error:
        raise FormulaError(
            f"Cannot read {typed!r}. Terms are joined by + - * : / %in% or ^ with a whole "
            "number; arithmetic goes inside I(), and odd names inside backticks."
        ) from error


def code(
    terms: Sequence[tuple[int, ...]], factors: Collection[int], intercept: bool
) -> dict[tuple[int, ...], Pieces]:
    """Return the pieces of each term with a factor, such that no term repeats an earlier one."""
    mixed = set(filterfalse(set(factors).isdisjoint, terms))
    if not mixed:
        return {}
    numeric_parts = {frozenset(atom for atom in term if atom not in factors) for term in mixed}
    asked = [term for term in terms if term in mixed or frozenset(term) in numeric_parts]
    stand_ins = {
        f"v{atom}": pd.Categorical(["a", "b"]) if atom in factors else [0.0, 1.0]
        for term in asked
        for atom in term
    }
    formula = [Term([Factor("1", eval_method="literal")])] * intercept
    formula += [Term([Factor(f"v{atom}", eval_method="lookup") for atom in term]) for term in asked]
    matrix: Any = SimpleFormula(formula, _ordering="none").get_model_matrix(
        pd.DataFrame(stand_ins), context={}, output="numpy"
    )
    return {
        term: tuple(
            tuple((_atom(scoped.factor), scoped.reduced) for scoped in piece.factors)
            for piece in structure.scoped_terms
        )
        for term, structure in zip(asked, matrix.model_spec.structure[intercept:], strict=True)
        if term in mixed
    }
