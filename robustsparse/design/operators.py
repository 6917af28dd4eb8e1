"""Arithmetic, comparison and logic on columns, with R's rules for missing values."""

from __future__ import annotations

import ast
import operator
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .values import is_categorical, is_text, level_text, missing, numbers, tidy

_COMPARISONS = {
    **{"Eq": operator.eq, "NotEq": operator.ne, "Lt": operator.lt, "LtE": operator.le},
    **{"Gt": operator.gt, "GtE": operator.ge},
}


def _number(x: Any) -> Any:
    """Make truth values count, and stop text from being repeated or joined."""
    if isinstance(x, pd.Series) and x.dtype.kind not in "fmM":
        return pd.Series(numbers(x), name=x.name)
    return numbers(x) if isinstance(x, list) else x


def _truth(x: Any) -> Any:
    if np.ndim(x) == 0:
        return bool(x)
    values = numbers(x)
    return pd.Series(pd.arrays.BooleanArray(values != 0, np.isnan(values)))


def _compare(kind: str, left: Any, right: Any) -> Any:
    if np.ndim(left) == 0 and np.ndim(right) == 0:
        return _COMPARISONS[kind](left, right)
    if kind in ("In", "NotIn"):
        wanted = {level_text(item) for item in (right if np.ndim(right) else [right])}
        found = [level_text(item) in wanted for item in tidy(left).tolist()]
        return _truth(np.where(missing(left), np.nan, np.array(found) == (kind == "In")))
    absent = missing(left) | missing(right)
    left, right = _comparable(left, right), _comparable(right, left)
    result = _COMPARISONS[kind](left, right)
    values = np.where(absent if np.ndim(result) == 1 else pd.isna(left), np.nan, numbers(result))
    return _truth(values) if values.ndim == 1 else values


def _comparable(x: Any, other: Any) -> Any:
    """Read a column as the kind of the constant that it is compared with, as R does."""
    if isinstance(x, pd.Series):
        categorical = is_categorical(x)
        if categorical and x.cat.ordered:
            return x
        if isinstance(other, int | float) or x.dtype.kind == "b":
            return numbers(x)
        if categorical or is_text(x):
            return x.astype(object).where(x.notna(), "").map(level_text).astype(object)
    elif isinstance(x, str) and getattr(getattr(other, "dtype", None), "kind", "") == "f":
        return float(numbers(x, "What a number is compared with"))
    return x


HELPERS = {
    "_number": _number,
    "_compare": _compare,
    "_And": lambda *values: reduce(operator.and_, map(_truth, values)),
    "_Or": lambda *values: reduce(operator.or_, map(_truth, values)),
    "_not": lambda x: _truth(x) ^ True,
}


def _helper(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class Rewriter(ast.NodeTransformer):
    """Send operators to `HELPERS`, and each call to ``_call`` with a number of its own."""

    def __init__(self) -> None:
        self._calls = 0

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = (_helper("_number", self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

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
