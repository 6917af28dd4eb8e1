"""Evaluating an atom on the fit's data, and again on new data with what it learnt."""

from __future__ import annotations

import ast
import builtins
from collections import ChainMap
from collections.abc import Mapping
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from ..errors import (
    DataError,
    DataWarning,
    FormulaError,
    RobustSparseError,
    caller,
    collected_warnings,
    warn,
)
from . import functions
from .factors import Contrasted, plain_values
from .formula import Atom
from .operators import HELPERS, Rewriter
from .pickling import picklable, portable
from .table import Table
from .tokens import Token
from .translate import translate
from .values import Bools, Unusable, has_rows, is_text, missing, numbers, tidy

# Foreign functions that are about missing values, and so may turn one into a value.
_HANDLES_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "fillna", "nan_to_num"}


def calling_scope() -> Mapping[str, Any]:
    """Return the variables of the code that called the package."""
    frame = caller()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@lru_cache(maxsize=256)
def _compiled(source: str, constants: frozenset[str]) -> CodeType:
    tree = Rewriter(constants).visit(ast.parse(source, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class Expression:
    """One atom, with its names resolved.

    Attributes
    ----------
    state
        By call: a transform's knots or centre.
    summaries
        By call: the value of a summary such as ``mean(x)``.
    rowwise
        Whether it gives a row the same value among any others; None until it is known.
    refusal
        Why a loaded atom cannot be evaluated, if so.
    """

    refusal: str | None = None
    _skipped = ""  # a summary that left out missing values without being told to

    def __init__(self, atom: Atom, table: Table, scope: Mapping[str, Any]) -> None:
        self.label = atom.label
        tokens = atom.tokens or [Token("quoted", f"`{atom.variable}`", "")]
        self.source, self.names = translate(tokens, table, scope)
        self.constants = {name: scope[name] for source, name in self.names if source == "constant"}
        self.state: dict[int, Any] = {}
        self.summaries: dict[int, Any] = {}
        self._foreign = "[" in self.source  # whether it uses anything that might look across rows
        self.rowwise: bool | None = None

    @property
    def is_variable(self) -> bool:
        """Whether the atom is just a name."""
        return self.source == "_0"

    @property
    def checks_range(self) -> bool:
        """Whether it has a spline of ours that warns by itself, beyond its boundary knots."""
        has_spline = any(isinstance(x, dict) and "bounds" in x for x in self.state.values())
        return has_spline and not ("Boundary_knots" in self.source and "ns(" in self.label)

    def columns(self) -> list[str]:
        """Return the columns of the data that it reads."""
        return [name for source, name in self.names if source == "column"]

    def evaluate(self, table: Table, scope: Mapping[str, Any]) -> tuple[Any, Bools]:
        """Return the value, and the rows in which one of its variables is missing."""
        if self.refusal:
            raise FormulaError(self.refusal)
        if self.rowwise is False:
            raise FormulaError(
                f"{self.label} cannot be evaluated on new data, because its value in one row "
                "depends on the other rows. Compute it as a column of the data instead."
            )
        values = [self._value(source, name, table, scope) for source, name in self.names]
        is_data = [source in ("column", "vector") for source, _ in self.names]
        absent = np.zeros(len(table), dtype=bool)
        for value in (value for value, flag in zip(values, is_data, strict=True) if flag):
            absent |= missing(value)
        try:
            result = self._run(values, table)
        except (RobustSparseError, Warning):
            raise
        except Exception as error:
            is_clear = isinstance(error, Unusable) or self._foreign
            cause = error if is_clear else "its operators do not suit these values"
            raise FormulaError(f"Cannot evaluate {self.label}: {cause}") from error
        if (
            self.rowwise is None
            and self._skipped
            and not missing(plain_values(result))[absent].all()
        ):
            warn(
                f"In {self.label}, {self._skipped}() left out missing values. R would give NA "
                "there; write na.rm=TRUE if this is what you want.",
                DataWarning,
            )
        if self.rowwise is None:
            self.rowwise = not self._foreign or self._same_on_some_rows(values, is_data, result)
        return result, absent

    def _value(self, source: str, name: str, table: Table, scope: Mapping[str, Any]) -> Any:
        if source in ("ours", "builtin"):
            return functions.provided(name) if source == "ours" else getattr(builtins, name)
        if source == "constant" and name in self.constants:
            return self.constants[name]
        if source == "column" or (source == "vector" and name in table):
            return table.column(name)
        if name not in scope:
            raise DataError(f"{self.label} needs {name!r}. Define it again, or add it to the data.")
        if source == "constant":
            return scope[name]
        if np.ndim(scope[name]) and len(scope[name]) != len(table.whole):  # it is of other data
            raise DataError(
                f"The variable {name!r}, which is not in the data, has {len(scope[name]):,} "
                f"values, but the data have {len(table.whole):,} rows."
            )
        return table.align(scope[name], f"the variable {name!r}")

    def _run(self, values: list[Any], table: Table) -> Any:
        def aligned(value: Any) -> Any:
            has_labels = isinstance(value, pd.Series | pd.DataFrame)
            if has_rows(value, len(table.whole)) and (has_labels or table is not table.whole):
                return table.align(value, f"a variable in {self.label}")
            return value

        names, n = {f"_{k}": value for k, value in enumerate(values)}, len(table)
        constants = frozenset(f"_{k}" for k, x in enumerate(self.names) if x.source == "constant")
        names |= {"_call": partial(self._call, n), "_aligned": aligned}
        names["__name__"] = __name__  # so that a warning points past this frame, at the user's
        with np.errstate(all="ignore"):  # the rows that come out NaN or infinite are reported
            result = eval(_compiled(self.source, constants), {**HELPERS, **names})
        inner = plain_values(result)
        if np.ndim(inner) not in (1, 2) or len(inner) != n:
            size = f"{len(inner):,} rows" if np.ndim(inner) else "one value"
            raise FormulaError(f"{self.label} gives {size}, where the data have {n:,} rows.")
        return result if inner is not result else tidy(result, getattr(result, "name", None))

    def _call(self, n: int, number: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if number in self.summaries:
            return self.summaries[number]
        owner = getattr(function, "__self__", None)
        inputs = [getattr(owner, "_parent", owner), *args, *kwargs.values()]  # x.str keeps x there
        inputs = [x for x in inputs if has_rows(x, n)]
        if id(function) in functions.NAME_OF:
            state = self.state.setdefault(number, {}) if function in functions.STATEFUL else None
            result = functions.call(function, args, kwargs, state)
            if (
                function in functions.SUMMARIES
                and "na_rm" not in kwargs
                and any(missing(x).any() for x in inputs)
            ):
                self._skipped = functions.NAME_OF[id(function)]
        else:
            try:
                result = self._call_foreign(number, function, inputs, args, kwargs)
            except (RobustSparseError, Warning):
                raise
            except Exception as error:  # the words of the caller's own function, or a library's
                raise Unusable(error) from error
        if isinstance(result, Contrasted) or not inputs:
            return result
        if np.ndim(result) and len(result) == n:
            return tidy(result, getattr(inputs[0], "name", None))
        if self.rowwise is None:
            self.summaries[number] = result
        return result

    def _call_foreign(
        self, number: int, function: Any, inputs: list[Any], args: Any, kwargs: Any
    ) -> Any:
        """Call a function that may know nothing of missing values, and put them back after."""
        absent: Any = np.any([missing(x) for x in inputs], axis=0) if inputs else np.False_
        if getattr(function, "__name__", "") in _HANDLES_MISSING:
            return function(*args, **kwargs)
        args = [_unmasked(x) for x in args]
        if hasattr(function, "__patsy_stateful_transform__"):
            return self._call_patsy(number, function, absent, args, kwargs)
        if getattr(function, "__is_stateful_transform__", False):
            kwargs = {**kwargs, "_state": self.state.setdefault(number, {})}
        if isinstance(getattr(function, "__self__", None), pd.Series):
            function = getattr(_unmasked(function.__self__), function.__name__)
        self._foreign |= bool(inputs)
        try:
            result = function(*args, **kwargs)
        except (TypeError, ValueError):  # a zero-padded number is read from a file as text
            if not any(map(is_text, args)):
                raise
            result = function(*(tidy(numbers(x)) if is_text(x) else x for x in args), **kwargs)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            result = pd.DataFrame(result)
        if not absent.any() or np.ndim(result) == 0 or len(result) != len(absent):
            return result
        if np.ndim(result) == 1:
            return tidy(result).mask(absent)
        return np.where(absent[:, None], np.nan, numbers(result))

    def _call_patsy(self, number: int, function: Any, absent: Any, args: Any, kwargs: Any) -> Any:
        args = [numbers(x)[~absent] if has_rows(x, len(absent)) else x for x in args]
        if number not in self.state:
            self.state[number] = function.__patsy_stateful_transform__()
            self.state[number].memorize_chunk(*args, **kwargs)
            self.state[number].memorize_finish()
        present = np.asarray(self.state[number].transform(*args, **kwargs))
        result = np.full((len(absent), *present.shape[1:]), np.nan)
        result[~absent] = present
        return result

    def _same_on_some_rows(self, values: list[Any], is_data: list[bool], result: Any) -> bool:
        """Catch a rank, a z-score or a lag, which new data would silently redefine."""
        expected = _some_rows(plain_values(result))
        some = [_some_rows(x) if flag else x for x, flag in zip(values, is_data, strict=True)]
        try:
            with collected_warnings():
                again = plain_values(self._run(some, Table({"row": range(len(expected))})))
        except Exception:  # the caller's function may fail in any way on fewer rows
            return False
        if np.asarray(expected).dtype.kind == "f" and np.shape(again) == np.shape(expected):
            return bool(np.allclose(numbers(again), numbers(expected), 1e-9, 0.0, equal_nan=True))
        return list(map(str, np.asarray(again))) == list(map(str, np.asarray(expected)))

    def __getstate__(self) -> dict[str, Any]:
        # A constant that cannot be pickled is looked up where predict is next called.
        state = {number: portable(kept) for number, kept in self.state.items()}
        return {**vars(self), "constants": picklable(self.constants), "state": state}


def _some_rows(values: Any) -> Any:
    """Return every other row, backwards."""
    return tidy(getattr(values, "iloc", values)[::-2])


def _unmasked(x: Any) -> Any:
    """Return a nullable boolean column as NumPy's bool, which every function accepts."""
    if isinstance(x, pd.Series) and x.dtype.kind == "b":
        return x.fillna(False).astype(bool)
    return x
