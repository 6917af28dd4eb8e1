"""The functions and constants that a formula may use without importing them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from . import factors, splines
from .engine import CONTRASTS
from .splines import State
from .values import is_categorical, missing, numbers, tidy


def identity(x: Any) -> Any:
    """Return x: ``I()`` and ``offset()`` matter only to the algebra."""
    return x


def combine(*values: Any) -> list[Any]:
    """Return R's ``c()``."""
    return [item for value in values for item in (value if np.ndim(value) else [value])]


def cbind(*columns: Any) -> Any:
    """Return columns side by side."""
    return np.column_stack([numbers(column) for column in columns])


def log(x: Any, base: float | None = None) -> Any:
    """Return the logarithm; NumPy's would take a base for its output array."""
    return np.log(numbers(x)) / (1.0 if base is None else np.log(base))


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Choose row by row. A value is missing only if its test or the chosen branch is."""
    if np.ndim(test) == 0:
        return yes if test else no
    truth = numbers(test)
    yes, no = (np.asarray(tidy(x) if np.ndim(x) else x, dtype=object) for x in (yes, no))
    return tidy(np.where(np.isnan(truth), np.nan, np.where(truth != 0, yes, no)))


def scale(x: Any, center: Any = True, scale: Any = True, ddof: int = 1, *, state: State) -> Any:
    """Centre and scale as R does, from the values that are present."""
    values = numbers(x)
    if not state:
        shift = np.nanmean(values, axis=0) if center is True else numbers(center)
        count = np.maximum(np.sum(~np.isnan(values), axis=0) - ddof, 1)
        spread = np.sqrt(np.nansum((values - shift) ** 2, axis=0) / count)
        constant = spread <= 1e-14 * np.abs(shift)
        spread = (
            np.where(constant, 1.0, spread) if scale is True else 1.0 if scale is False else scale
        )
        state.update(center=shift.tolist(), scale=numbers(spread).tolist())
    return (values - state["center"]) / state["scale"]


def center(x: Any, *, state: State) -> Any:
    """Subtract the mean."""
    return scale(x, scale=False, state=state)


def standardize(
    x: Any, center: bool = True, rescale: bool = True, ddof: int = 0, *, state: State
) -> Any:
    """Return patsy's ``standardize``, which divides by n where ``scale`` divides by n - 1."""
    scaled = scale(x, True, rescale, ddof, state=state)
    return scaled if center else scaled + np.divide(state["center"], state["scale"])


def as_numeric(x: Any) -> Any:
    """Return numbers, but refuse a factor, for which R would give the level codes."""
    if is_categorical(x):
        raise ValueError("it would be unclear whether a factor's codes or its labels are meant")
    return numbers(x)


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        if len(values) != getattr(function, "nin", len(values)):
            raise ValueError(f"it has {len(values)} arguments")
        return function(*map(numbers, values))

    return apply


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    def summarize(x: Any, *more: Any, na_rm: bool = True) -> Any:
        values = numbers(x)
        return function(values[~np.isnan(values)] if na_rm else values, *more)

    return summarize


_ELEMENTWISE = "sqrt exp expm1 log1p log2 log10 exp2 abs sign floor sin cos tan tanh"

FUNCTIONS: dict[str, Any] = {
    **{name: _elementwise(getattr(np, name)) for name in _ELEMENTWISE.split()},
    "ceiling": _elementwise(np.ceil),
    "pmin": _elementwise(np.minimum),
    "pmax": _elementwise(np.maximum),
    "round": lambda x, digits=0: np.round(numbers(x), digits),
    "log": log,
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "min": _summary(lambda x: x.min()),
    "max": _summary(lambda x: x.max()),
    "sd": _summary(lambda x: x.std(ddof=1)),
    "quantile": _summary(np.quantile),
    "I": identity,
    "offset": identity,
    "c": combine,
    "cbind": cbind,
    "ifelse": ifelse,
    "is.na": missing,
    "as.numeric": as_numeric,
    "as.integer": lambda x: np.trunc(as_numeric(x)),
    "scale": scale,
    "center": center,
    "standardize": standardize,
    "bs": splines.bs,
    "ns": splines.ns,
    "poly": splines.poly,
    "C": factors.contrasted,
    "factor": factors.factor,
    "as.factor": factors.factor,
    "relevel": factors.relevel,
    "cut": factors.cut,
}
STATEFUL = (
    *(scale, center, standardize, splines.bs, splines.ns, splines.poly),
    *(factors.factor, factors.relevel, factors.cut),
)
CONSTANTS: dict[str, Any] = {
    **{"TRUE": True, "T": True, "FALSE": False, "F": False, "NULL": None},
    **{"NA": np.nan, "Inf": np.inf, "pi": np.pi, "np": np, "pd": pd},
    **{"contr": CONTRASTS, "helmert": CONTRASTS.helmert, "treatment": CONTRASTS.treatment},
}
FROM_PATSY = ("cr", "cc", "te", "Treatment", "Sum", "Helmert", "Diff", "Poly")
NAMES = (*FUNCTIONS, *CONSTANTS, *FROM_PATSY)


@cache
def provided(name: str) -> Any:
    """Return what one of `NAMES` stands for."""
    if name in FROM_PATSY:
        import patsy

        return getattr(patsy, name)
    return FUNCTIONS[name] if name in FUNCTIONS else CONSTANTS[name]
