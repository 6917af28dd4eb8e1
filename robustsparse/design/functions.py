"""The functions and constants that a formula may use without importing them.

Most follow R. Their parameters' names are what a user types, with ``_`` for R's dot. The parameter
``state`` holds what a transform learns from the fit's data, and reuses for new data.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from ..errors import RobustSparseError, listing, suggestion
from . import factors, ranks, smooths, splines
from .contrasts import CONTRASTS
from .splines import State
from .values import Floats, Unusable, is_categorical, level_text, missing, numbers, tidy

_LONGEST_SEQUENCE = 10**6  # refuses a mistyped range before it fills the memory
_SEQUENCE_FUZZ = 1e-10  # as in R's seq(), so that rounding error does not lose the last number
_CONSTANT_SPREAD = 1e-14  # of the centre; a column that varies less holds only rounding error


def identity(x: Any) -> Any:
    """Return x unchanged: ``I()`` and ``offset()`` matter only to the formula algebra."""
    return x


def combine(*values: Any) -> list[Any]:
    """Return R's ``c()``: the values and the elements of any vectors, in one list."""
    return [item for value in values for item in (value if np.ndim(value) else [value])]


def sequence(
    from_: Any = 1, to: Any = None, by: Any = None, length_out: Any = None
) -> list[int] | list[float]:
    """Return R's ``seq()``, and its ``from:to``."""
    if any(map(np.ndim, (from_, to, by, length_out))):
        raise Unusable("a range needs single numbers at its ends")
    if to is None and length_out is None:
        to = from_
        from_ = 1
    if length_out is None:
        if by is None:
            by = np.sign(to - from_) or 1
        length_out = np.floor((to - from_) / by + _SEQUENCE_FUZZ) + 1
    elif None not in (to, by):
        raise Unusable("seq takes only two of to, by and length.out")
    elif to is not None:
        by = (to - from_) / max(np.ceil(length_out) - 1, 1)
    if not 1 <= length_out <= _LONGEST_SEQUENCE:
        raise Unusable(f"a range must hold between 1 and {_LONGEST_SEQUENCE:,} numbers")
    values = from_ + np.arange(np.ceil(length_out)) * (1 if by is None else by)
    if (
        to is not None
        and len(values) > 1
        and np.isclose(values[-1], to, rtol=_SEQUENCE_FUZZ, atol=0.0)
    ):
        values[-1] = to
    return list(values.astype(int).tolist() if np.all(values % 1 == 0) else values.tolist())


def cbind(*columns: Any) -> Any:
    """Return the columns side by side as a matrix; a single number is repeated in every row."""
    n = max(len(column) if np.ndim(column) else 1 for column in columns)
    return np.column_stack(
        [numbers(column) if np.ndim(column) else np.full(n, numbers(column)) for column in columns]
    )


def log(x: Any, base: Any = None) -> Any:
    """Return R's ``log(x, base)``. NumPy's ``log`` would take the base for its output array."""
    if np.ndim(base) == 0 and base in (2, 10):  # exact at the base's powers, as in R
        return (np.log2 if base == 2 else np.log10)(numbers(x))
    return np.log(numbers(x)) / (1.0 if base is None else np.log(numbers(base)))


def rounded(x: Any, digits: int = 0) -> Any:
    """Return R's ``round()``: the nearer of the two neighbours with ``digits`` decimals.

    Distances are those of the stored numbers, in which 0.15 is nearer to 0.1. Ties go to even.
    """
    values = numbers(x)
    power = 10.0**digits
    below = np.floor(values * power)
    down, up = below / power, np.ceil(values * power) / power
    excess = (values - down) - (up - values)
    return np.where((excess > 0) | ((excess == 0) & (below % 2 == 1)), up, down)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Return ``yes`` where ``test`` is true, else ``no``; missing if the test or that branch is."""
    if np.ndim(test) == 0:
        if pd.isna(test):
            return np.nan
        return yes if test else no
    truth = numbers(test)
    yes = np.asarray(tidy(yes) if np.ndim(yes) else yes, dtype=object)
    no = np.asarray(tidy(no) if np.ndim(no) else no, dtype=object)
    if not {yes.shape, no.shape} <= {(), truth.shape}:
        raise Unusable("ifelse needs one value, or one for each row, in both branches")
    values = np.where(np.isnan(truth), np.nan, np.where(truth != 0, yes, no))
    present = ~pd.isna(values)
    kinds = set(map(type, values[present]))
    if str in kinds and len(kinds) > 1:  # as in R, all take the most general kind
        values[present] = [
            str(value).upper() if isinstance(value, bool) else level_text(value)
            for value in values[present]
        ]
    elif kinds & {int, float}:
        values = np.where(present, values, np.nan).astype(np.float64)
    return tidy(values)


def scale(x: Any, center: Any = True, scale: Any = True, ddof: int = 1, *, state: State) -> Any:
    """Return R's ``scale()``: (x − centre) / spread, both learnt from the values that are present.

    ``center`` and ``scale`` are each True to learn it, False to skip it, or the number to use. The
    learnt spread is √(Σ(x − centre)² / (n − ddof)), or 1 for a constant column.
    """
    values = numbers(x)
    if not state:
        shift = np.nanmean(values, axis=0) if center is True else numbers(center)
        count = np.maximum(np.sum(~np.isnan(values), axis=0) - ddof, 1)
        spread = np.sqrt(np.nansum((values - shift) ** 2, axis=0) / count)
        is_constant = spread <= _CONSTANT_SPREAD * np.abs(shift)
        divisor: Any
        if scale is True:
            divisor = np.where(is_constant, 1.0, spread)
        elif scale is False:
            divisor = 1.0
        else:
            divisor = scale
        state.update(center=shift.tolist(), scale=numbers(divisor).tolist())
    return (values - state["center"]) / state["scale"]


def center(x: Any, *, state: State) -> Any:
    """Return x minus its mean in the fit's data."""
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
        raise Unusable("it would be unclear whether a factor's codes or its labels are meant")
    return numbers(x)


def as_integer(x: Any) -> Any:
    """Return R's ``as.integer()``: x rounded towards zero, with infinite values as missing."""
    values = as_numeric(x)
    return np.where(np.isinf(values), np.nan, np.trunc(values))


def _elementwise(function: Callable[[Floats], Any]) -> Callable[[Any], Any]:
    """Return a NumPy function wrapped so that its argument is first read as numbers."""
    return lambda x: function(numbers(x))


def _parallel(propagating_nan: np.ufunc, skipping_nan: np.ufunc) -> Callable[..., Any]:
    """Return R's ``pmin`` or ``pmax``, from NumPy's two versions of it."""
    return lambda *values, na_rm=False: reduce(
        skipping_nan if na_rm else propagating_nan, map(numbers, values)
    )


def _flat_values(x: Any, na_rm: bool) -> Floats:
    """Return x as a flat vector of numbers, without the missing ones if ``na_rm``."""
    values = np.ravel(numbers(x))
    return values[~np.isnan(values)] if na_rm else values


def _summary(function: Callable[[Floats], Any]) -> Callable[..., Any]:
    """Return ``function`` as a summary of one column that takes R's ``na.rm``."""

    def summarize(x: Any, *, na_rm: bool = True) -> Any:
        values = _flat_values(x, na_rm)
        return function(values) if len(values) else np.nan

    return summarize


def _pooled_summary(function: Callable[[Floats], Any]) -> Callable[..., Any]:
    """Return ``function`` as a summary of all its arguments pooled, as R's ``min`` is."""
    summarize = _summary(function)
    return lambda *values, na_rm=True: summarize(
        np.concatenate([np.ravel(numbers(value)) for value in values]), na_rm=na_rm
    )


def quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, na_rm: bool = True) -> Any:
    """Return R's default (type 7) quantiles to the last digit, since a row can tie with a break."""
    values = np.sort(_flat_values(x, na_rm))
    probs = numbers(probs)
    if np.any((probs < 0) | (probs > 1)) or not len(values) or np.isnan(values[-1]):
        raise Unusable("quantile needs probs between 0 and 1, and na.rm=TRUE if values are missing")
    rank = 1 + (len(values) - 1) * probs
    low = values[np.floor(rank).astype(int) - 1]
    high = values[np.ceil(rank).astype(int) - 1]
    return np.where(low == high, low, (1 - rank % 1) * low + rank % 1 * high)[()]


def total(*values: Any, na_rm: bool = False) -> Any:
    """Return R's ``sum`` of all values; or, for one list of columns, Python's sum in each row."""
    if len(values) == 1 and isinstance(values[0], list | tuple):
        return sum(map(numbers, values[0]))
    return sum(_flat_values(value, na_rm).sum() for value in values)


total.__name__ = "sum"  # contrast_matrix recognizes C(f, sum) by this name


def extremes(*values: Any, na_rm: bool = True) -> Any:
    """Return R's ``range``, the minimum and maximum; or Python's if all arguments are integers."""
    if all(isinstance(x, int) for x in values):
        return range(*values)
    return _pooled_summary(lambda x: [x.min(), x.max()])(*values, na_rm=na_rm)


_ELEMENTWISE = "sqrt exp expm1 log1p log2 log10 exp2 abs sign floor trunc sin cos tan tanh"
_SUMMARIES = {
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "sd": _summary(lambda x: x.std(ddof=1)),
    "var": _summary(lambda x: x.var(ddof=1)),
    "IQR": _summary(lambda x: np.ptp(quantile(x, [0.25, 0.75], na_rm=False))),
    "min": _pooled_summary(np.min),
    "max": _pooled_summary(np.max),
}
SUMMARIES = tuple(_SUMMARIES.values())  # unlike R's, they leave out missing values by default

FUNCTIONS: dict[str, Any] = {
    **{name: _elementwise(getattr(np, name)) for name in _ELEMENTWISE.split()},
    **_SUMMARIES,
    "ceiling": _elementwise(np.ceil),
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "round": rounded,
    "log": log,
    "quantile": quantile,
    "sum": total,
    "range": extremes,
    "seq": sequence,
    "I": identity,
    "offset": identity,
    "c": combine,
    "cbind": cbind,
    "ifelse": ifelse,
    "is.na": lambda x: missing(x),
    "as.numeric": as_numeric,
    "as.integer": as_integer,
    "scale": scale,
    "center": center,
    "standardize": standardize,
    "rint": ranks.rint,
    "bs": splines.bs,
    "ns": splines.ns,
    "poly": splines.poly,
    "s": smooths.s,
    "C": factors.contrasted,
    "factor": factors.factor,
    "as.factor": factors.factor,
    "relevel": factors.relevel,
    "cut": factors.cut,
}
# The functions that take the argument ``state``.
STATEFUL = (
    scale,
    center,
    standardize,
    ranks.rint,
    splines.bs,
    splines.ns,
    splines.poly,
    smooths.s,
    factors.factor,
    factors.relevel,
    factors.cut,
)
CONSTANTS: dict[str, Any] = {
    "TRUE": True,
    "T": True,
    "FALSE": False,
    "F": False,
    "NULL": None,
    "NA": np.nan,
    "Inf": np.inf,
    "pi": np.pi,
    "np": np,
    "pd": pd,
    "contr": CONTRASTS,
    "helmert": CONTRASTS.helmert,
    "treatment": CONTRASTS.treatment,
    "SAS": CONTRASTS.SAS,
    "NA_real_": np.nan,
    "NA_integer_": np.nan,
    "NaN": np.nan,
}
FROM_PATSY = ("cr", "cc", "te", "Treatment", "Sum", "Helmert", "Diff", "Poly")
NAMES = (*FUNCTIONS, *CONSTANTS, *FROM_PATSY)
# A function's name by its id(); the first name, if it has two.
NAME_OF = {id(function): name for name, function in reversed(FUNCTIONS.items())}


def call(function: Any, args: Sequence[Any], kwargs: dict[str, Any], state: State | None) -> Any:
    """Call one of `FUNCTIONS`, and word any error with R's names for the arguments."""
    name = NAME_OF[id(function)]
    parameters = inspect.signature(function).parameters
    r_names = [
        parameter.strip("_").replace("_", ".") for parameter in parameters if parameter != "state"
    ]
    for key in kwargs:
        if (
            key == "state"
            or key not in parameters
            or parameters[key].kind is parameters[key].VAR_POSITIONAL
        ):
            typed = key.strip("_").replace("_", ".")
            raise Unusable(f"{name} has no argument {typed}.{suggestion(typed, r_names)}")
    if state is not None:
        kwargs = {**kwargs, "state": state}
    try:
        return function(*args, **kwargs)
    except (Unusable, RobustSparseError, Warning):
        raise
    except Exception as error:
        raise Unusable(f"{name}({listing(r_names, 9)}) cannot take these arguments") from error


@cache
def provided(name: str) -> Any:
    """Return the function, constant or module that one of `NAMES` stands for."""
    if name in FROM_PATSY:
        import patsy

        return getattr(patsy, name)
    return FUNCTIONS[name] if name in FUNCTIONS else CONSTANTS[name]
