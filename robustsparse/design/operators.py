"""Arithmetic, comparison and logic on columns, with R's rules for missing values."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Collection
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from .values import (
    Unusable,
    find_levels,
    is_categorical,
    is_text,
    level_text,
    missing,
    numbers,
    tidy,
)

_COMPARISONS = {
    **{"Eq": operator.eq, "NotEq": operator.ne, "Lt": operator.lt, "LtE": operator.le},
    **{"Gt": operator.gt, "GtE": operator.ge},
}
_ARITHMETIC = {
    **{"Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Div": operator.truediv},
    **{"Pow": operator.pow, "Mod": operator.mod, "FloorDiv": operator.floordiv},
    **{"MatMult": operator.matmul, "LShift": operator.lshift, "RShift": operator.rshift},
}


def _number(x: Any) -> Any:
    """Make truth values count, and stop text from being repeated or joined."""
    if isinstance(x, pd.Series) and x.dtype.kind not in "fmM":
        return pd.Series(numbers(x), name=x.name)
    return numbers(x) if isinstance(x, list) else int(x) if isinstance(x, np.bool_) else x


def _arithmetic(kind: str, left: Any, right: Any) -> Any:
    left, right = _number(left), _number(right)
    _check_lengths(left, right)
    if kind != "MatMult" and {np.ndim(left), np.ndim(right)} == {1, 2}:
        # A column goes with each column of a matrix; shorter vectors go with its rows, as in NumPy.
        left, right = (
            numbers(x)[:, None] if isinstance(x, pd.Series) else x for x in (left, right)
        )
    try:
        result = _ARITHMETIC[kind](left, right)
    except (ZeroDivisionError, OverflowError):
        result = 1j
    if isinstance(result, complex):  # R's constants are floats, which give NaN or Inf here
        return _ARITHMETIC[kind](np.float64(left), np.float64(right))
    return result


def _check_lengths(left: Any, right: Any) -> None:
    """pandas would pad the shorter one, and R would repeat it."""
    if np.ndim(left) == np.ndim(right) == 1 and 1 != len(left) != len(right) != 1:
        raise Unusable(f"it combines {len(left):,} values with {len(right):,}")


def _truth(x: Any) -> Any:
    if np.ndim(x) == 0:
        return pd.NA if pd.isna(x) else bool(x)
    values = numbers(x)
    if values.ndim == 2 and values.shape[1] > 1:
        raise Unusable("logic needs single columns")
    return pd.Series(pd.arrays.BooleanArray(values.ravel() != 0, np.isnan(values.ravel())))


def _logic(combine: Callable[[Any, Any], Any], *values: Any) -> Any:
    result = reduce(combine, map(_truth, values))
    return np.nan if result is pd.NA else result


def _among(values: Any, choices: Any) -> Any:
    """As in R, a missing value is among no others, unless one of them is missing too."""
    several = np.ndim(choices) or isinstance(choices, set | frozenset | dict)
    choices = list(choices) if several else [choices]
    codes, distinct = pd.factorize(tidy(values if np.ndim(values) else [values]).astype(object))
    found = np.array(find_levels(distinct.tolist(), [x for x in choices if not pd.isna(x)])) >= 0
    result = np.append(found, any(map(pd.isna, choices)))[codes].astype(bool)
    return _truth(result if np.ndim(values) else result[0])


def _compare(kind: str, left: Any, right: Any) -> Any:
    if kind in ("In", "NotIn"):
        return _among(left, right) ^ (kind == "NotIn")
    _check_lengths(left, right)
    for column, constant in (left, right), (right, left):
        if np.ndim(constant) == 0 and pd.isna(constant):
            return _truth(np.full(len(column), np.nan)) if np.ndim(column) else np.nan
    if np.ndim(left) == 0 and np.ndim(right) == 0:
        return _COMPARISONS[kind](left, right)
    if kind in ("Eq", "NotEq"):
        for column, constant in (left, right), (right, left):
            is_level = isinstance(constant, str) or is_text(column) or is_categorical(column)
            is_column = isinstance(column, pd.Series) and column.dtype.kind != "M"
            if is_level and is_column and np.ndim(constant) == 0:
                return (_among(column, constant) ^ (kind == "NotEq")).mask(missing(column))
    absent = missing(left) | missing(right)
    left, right = _comparable(left, right), _comparable(right, left)
    result = _COMPARISONS[kind](left, right)
    values = np.where(absent if np.ndim(result) == 1 else pd.isna(left), np.nan, numbers(result))
    return _truth(values) if values.ndim == 1 else values


def _comparable(x: Any, other: Any) -> Any:
    """Read a column as the kind of what it is compared with."""
    if isinstance(x, pd.Series):
        categorical = is_categorical(x)
        if categorical and x.cat.ordered:
            return x
        is_number = isinstance(other, int | float) or np.asarray(other).dtype.kind in "iuf"
        if is_number or x.dtype.kind == "b":
            return numbers(x)
        if categorical or is_text(x):
            return x.astype(object).where(x.notna(), "").map(level_text).astype(object)
    elif isinstance(x, str) and getattr(getattr(other, "dtype", None), "kind", "") == "f":
        return float(numbers(x, "What a number is compared with"))
    return x


HELPERS = {
    "_number": _number,
    "_arithmetic": _arithmetic,
    "_compare": _compare,
    "_And": partial(_logic, operator.and_),
    "_Or": partial(_logic, operator.or_),
    "_not": partial(_logic, operator.xor, True),
}


def _helper(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class Rewriter(ast.NodeTransformer):
    """Send operators to `HELPERS`, and each call to ``_call`` with a number of its own.

    What is taken from the caller's objects alone, as in ``study["dose"]``, goes to ``_aligned``.
    """

    def __init__(self, constants: Collection[str]) -> None:
        self._calls, self._constants, self._inside = 0, constants, False

    def visit(self, node: ast.AST) -> Any:
        names = {x.id for x in ast.walk(node) if isinstance(x, ast.Name)}
        is_lookup = isinstance(node, ast.Attribute | ast.Subscript | ast.Call)
        if self._inside or not (is_lookup and names and names.issubset(self._constants)):
            return super().visit(node)
        self._inside = True
        visited, self._inside = super().visit(node), False
        return _helper("_aligned", visited)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        kind = ast.Constant(type(node.op).__name__)
        return _helper("_arithmetic", kind, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _helper("_not", self.visit(node.operand))
        return ast.UnaryOp(node.op, _helper("_number", self.visit(node.operand)))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return _helper(f"_{type(node.op).__name__}", *map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        links = [
            _helper("_compare", ast.Constant(type(op).__name__), left, right)
            for op, left, right in zip(node.ops, sides, sides[1:], strict=False)
        ]
        return _helper("_And", *links) if len(links) > 1 else links[0]

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        self._calls += 1
        call = _helper("_call", ast.Constant(self._calls), node.func, *node.args)
        call.keywords = node.keywords
        return call
