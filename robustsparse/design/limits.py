"""A variable's detection limits: which of its values are censored, and at what."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..errors import ArgumentError, DataError, FormulaError, OptionError
from .expression import Expression, calling_scope
from .formula import Formula
from .labels import row_labels
from .selection import read_vector
from .table import Table
from .undoing import Inverse, back_transformation
from .values import Floats, Ints, numbers

_ROUNDING = 2e-7  # relative: a limit that was stored in single precision still equals itself


class CensoredVariable(NamedTuple):
    """The variable in a formula's response, with an entry of each array for every row.

    Attributes
    ----------
    raw
        The values as they are in the data.
    at_limits
        The observed value; for a censored row its limit; or NaN if the value is missing.
    side
        −1 at or below the lower limit, +1 at or above the upper limit, and else 0.
    inverse
        Takes the response, such as the variable's logarithm, back to the variable's units.
    lower, upper
        The arguments that gave its limits.
    """

    name: str
    raw: Floats
    at_limits: Floats
    side: Ints
    inverse: Inverse
    lower: Any
    upper: Any


def read_censored(formula: Any, table: Table, lower: Any, upper: Any) -> CensoredVariable:
    """Return the variable of a formula's response, compared with its limits.

    A limit may be a mapping by variable.
    """
    if not isinstance(formula, str):
        raise ArgumentError(f"The formula must be a string, not {type(formula).__name__}.")
    name, inverse = _response_variable(formula, table)
    lower, upper = (x.get(name) if isinstance(x, Mapping) else x for x in (lower, upper))
    try:
        values = numbers(table.column(name), name)
    except DataError as error:
        raise DataError(f"{error} Put any number beyond the limit for a censored value.") from error
    low = _read_limit(lower, table, "lower")
    high = _read_limit(upper, table, "upper")
    if np.any(low >= high):
        raise OptionError(
            f"lower must be less than upper; see {row_labels(table.index, low >= high)}."
        )
    side = side_of(values, low, high)
    at_limits = np.select([side < 0, side > 0], [low, high], values)
    return CensoredVariable(
        name, raw=values, at_limits=at_limits, side=side, inverse=inverse, lower=lower, upper=upper
    )


def side_of(values: Floats, low: Floats | float, high: Floats | float) -> Ints:
    """Return −1 for a value at or below its limit ``low``, +1 at or above ``high``, and else 0."""
    is_below = values <= low * (1.0 + _ROUNDING * np.sign(low))
    is_above = values >= high * (1.0 - _ROUNDING * np.sign(high))
    return np.asarray(is_above.astype(np.int64) - is_below)


def _response_variable(formula: str, table: Table) -> tuple[str, Inverse]:
    """Return the column that the response reads, and the inverse of its transformation."""
    response = Expression(Formula(formula).response, table, calling_scope())
    refusal = FormulaError(
        "The response must be one column of the data, or its logarithm, root or positive power, "
        f"unlike {response.label}. Impute that column, and compute the rest afterwards."
    )
    if len(response.columns()) != 1:
        raise refusal
    try:
        inverse, _ = back_transformation(response.label, response.is_variable)
    except OptionError as error:
        raise refusal from error
    return response.columns()[0], inverse


def _read_limit(limit: Any, table: Table, name: str) -> Floats:
    """Return each row's limit, from a number, a column's name or a vector; NaN if it has none."""
    if limit is None:
        return np.full(len(table), np.nan)
    if isinstance(limit, str) or np.ndim(limit):
        limits = numbers(read_vector(limit, table, table.rows, name), name)
        if np.array_equal(np.unique(limits[~np.isnan(limits)]), [0, 1]):
            raise DataError(
                f"{name} holds only 0 and 1, as a flag does. It must hold each row's limit, or "
                "NaN in a row that has none."
            )
        return limits
    if isinstance(limit, bool) or not isinstance(limit, Real) or np.isnan(float(limit)):
        raise OptionError(f"{name} must be a number or a column's name, not {limit!r}.")
    return np.full(len(table), float(limit))
