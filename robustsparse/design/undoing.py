"""Undoing a response's logarithm or root, from its spelling in the formula."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable

import numpy as np

from ..errors import OptionError
from .values import Floats

Inverse = Callable[[Floats], Floats]
_CALLS: dict[str, Inverse] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda x: 10.0**x,
    "sqrt": lambda x: np.maximum(x, 0.0) ** 2,
    "cbrt": lambda x: x**3,
    "I": lambda x: x,
}
_ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}


def _number(node: ast.expr) -> float:
    """Return the value of plain arithmetic; NaN for anything else."""
    if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
        return float(_ARITHMETIC[type(node.op)](_number(node.left), _number(node.right)))
    value = node.value if isinstance(node, ast.Constant) else None
    return float(value) if isinstance(value, int | float) else np.nan


def _step(node: ast.expr) -> tuple[Inverse, ast.expr] | None:
    """Return the inverse of the outermost operation, if it rises, and what it acts on."""
    if isinstance(node, ast.Call) and node.args:
        name = ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")
        more = [_number(x) for x in (*node.args[1:], *(x.value for x in node.keywords))]
        if name == "log" and len(more) == 1 and more[0] > 1:
            return (lambda x: more[0] ** x), node.args[0]
        return (_CALLS[name], node.args[0]) if name in _CALLS and not more else None
    if not isinstance(node, ast.BinOp):
        return None
    kind, inner, c = type(node.op), node.left, _number(node.right)
    if np.isnan(c) and kind in (ast.Add, ast.Mult):
        inner, c = node.right, _number(node.left)
    if kind in (ast.Add, ast.Sub) and np.isfinite(c):
        return (lambda x: x - c if kind is ast.Add else x + c), inner
    if kind in (ast.Mult, ast.Div) and c > 0:
        return (lambda x: x / c if kind is ast.Mult else x * c), inner
    return (
        ((lambda x: np.maximum(x, 0.0) ** (1.0 / c)), inner) if kind is ast.Pow and c > 0 else None
    )


def undoing(response: str, is_variable: bool) -> tuple[Inverse, str]:
    """Return what takes a response back to its variable's units, and that variable's name."""
    quoted = re.findall(r"`[^`]*`|Q\([^)]*\)", response)
    text = re.sub(r"`[^`]*`|Q\([^)]*\)", "_", response).replace("^", "**")
    try:
        node = ast.Name(response) if is_variable else ast.parse(text, mode="eval").body
    except SyntaxError:
        node = ast.Tuple([])
    steps = list[Inverse]()
    while found := _step(node):
        steps.append(found[0])
        node = found[1]
    if not isinstance(node, ast.Name | ast.Attribute):
        raise OptionError(
            f"response_scale=True undoes a logarithm, a root or a positive power of one variable, "
            f"and cannot undo {response}. Transform the quantiles yourself."
        )

    def inverse(values: Floats) -> Floats:
        for step in steps:
            values = step(values)
        return values

    return inverse, quoted[0].strip("`") if quoted and not is_variable else ast.unparse(node)
