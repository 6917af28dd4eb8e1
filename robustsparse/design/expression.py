"""Evaluating an atom, such as ``bs(age, 3)``, on the fit's data and again on new data.

A *foreign* function is any that the package does not provide: the caller's, or a library's.
"""

from __future__ import annotations

import ast
import builtins
from collections import ChainMap
from collections.abc import Mapping
from functools import lru_cache, partial
from itertools import compress
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from ..errors import (
    DataError,
    DataWarning,
    FormulaError,
    RobustSparseError,
    collected_warnings,
    user_frame,
    warn,
)
from . import functions, ranks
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
_ROWWISE_TOLERANCE = 1e-9  # relative; a sum over fewer rows may be rounded differently


def calling_scope() -> Mapping[str, Any]:
    """Return the variables of the code that called the package."""
    frame = user_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@lru_cache(maxsize=256)
def _compiled(source: str, constants: frozenset[str]) -> CodeType:
    """Compile an atom's source, with its operators and calls redirected by `Rewriter`."""
    tree = Rewriter(constants).visit(ast.parse(source, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class Expression:
    """One atom of a formula, with its names resolved and with what it learnt from the fit's data.

    Attributes
    ----------
    label
        The atom as it was typed.
    source, names
        The atom as Python code in ``_0``, ``_1``, ..., and the `ResolvedName` that each stands for.
    constants
        The values of the caller's variables that are not data, by name.
    state
        The knots, centre or levels that each transform learnt, by the number of its call.
    summaries
        The value of each summary such as ``mean(x)``, by the number of its call.
    rowwise
        Whether a row's value is independent of the other rows; None until first evaluated.
    refusal
        Why an atom that was loaded from a file cannot be evaluated; None if it can.
    """

    refusal: str | None = None
    _skipped = ""  # a summary that left out missing values without being told to
    _ranked_rows: Bools | None = None  # set while `ranked_among` runs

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
        """Whether the atom has a built-in spline that warns by itself beyond its boundary knots."""
        has_spline = any(
            isinstance(learnt, dict) and "bounds" in learnt for learnt in self.state.values()
        )
        return has_spline and not ("Boundary_knots" in self.source and "ns(" in self.label)

    @property
    def has_ranks(self) -> bool:
        """Whether the atom calls ``rint()``."""
        return ("ours", "rint") in self.names

    def ranked_among(self, rows: Bools, table: Table, scope: Mapping[str, Any]) -> Any:
        """Learn the atom afresh, with ``rint()`` ranking only the mask ``rows``; return its value.

        The atom has been evaluated on ``table`` before, so its warnings are not repeated.
        """
        self.state = {}
        self.summaries = {}
        self.rowwise = None
        self._ranked_rows = rows
        with collected_warnings():
            value = self.evaluate(table, scope)[0]
        del self._ranked_rows
        if missing(plain_values(value))[rows].any():
            raise FormulaError(
                f"{self.label} is undefined for some ranks. Compute it as a column of the data."
            )
        return value

    def columns(self) -> list[str]:
        """Return the names of the data's columns that the atom reads."""
        return [name for source, name in self.names if source == "column"]

    def evaluate(self, table: Table, scope: Mapping[str, Any]) -> tuple[Any, Bools]:
        """Return the atom's value, and a mask of the rows in which one of its inputs is missing.

        The first call learns ``state``, ``summaries`` and ``rowwise``; later calls reuse them.
        """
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
        for value in compress(values, is_data):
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
            self.rowwise = not self._foreign or self._is_rowwise(values, is_data, result)
        return result, absent

    def _value(self, source: str, name: str, table: Table, scope: Mapping[str, Any]) -> Any:
        """Return the object that a name stands for; ``source`` is as in `ResolvedName`."""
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
        """Execute the atom's code with ``values`` for ``_0``, ``_1``, ..., and check its length."""

        def aligned(value: Any) -> Any:
            has_labels = isinstance(value, pd.Series | pd.DataFrame)
            if has_rows(value, len(table.whole)) and (has_labels or table is not table.whole):
                return table.align(value, f"a variable in {self.label}")
            return value

        n = len(table)
        names = {f"_{k}": value for k, value in enumerate(values)}
        constants = frozenset(
            f"_{k}" for k, name in enumerate(self.names) if name.source == "constant"
        )
        names |= {"_call": partial(self._call, n), "_aligned": aligned}
        names["__name__"] = __name__  # so that a warning points past this frame, at the user's
        with np.errstate(all="ignore"):  # the rows that come out NaN or infinite are reported
            result = eval(_compiled(self.source, constants), {**HELPERS, **names})
        bare_result = plain_values(result)
        if np.ndim(bare_result) not in (1, 2) or len(bare_result) != n:
            size = f"{len(bare_result):,} rows" if np.ndim(bare_result) else "one value"
            raise FormulaError(f"{self.label} gives {size}, where the data have {n:,} rows.")
        return result if bare_result is not result else tidy(result, getattr(result, "name", None))

    def _call(self, n: int, call_number: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Make one of the atom's function calls on n rows, learning or reusing its state.

        A call that takes columns and does not return n rows is a summary, and is remembered.
        """
        if call_number in self.summaries:
            return self.summaries[call_number]
        owner = getattr(function, "__self__", None)
        inputs = [getattr(owner, "_parent", owner), *args, *kwargs.values()]  # x.str keeps x there
        inputs = [argument for argument in inputs if has_rows(argument, n)]
        if id(function) in functions.NAME_OF:
            state = (
                self.state.setdefault(call_number, {}) if function in functions.STATEFUL else None
            )
            if function is ranks.rint and not state and self._ranked_rows is not None:
                ranked = [numbers(column)[self._ranked_rows] for column in inputs]
                functions.call(function, ranked, {}, state)
            result = functions.call(function, args, kwargs, state)
            if (
                function in functions.SUMMARIES
                and "na_rm" not in kwargs
                and any(missing(argument).any() for argument in inputs)
            ):
                self._skipped = functions.NAME_OF[id(function)]
        else:
            try:
                result = self._call_foreign(call_number, function, inputs, args, kwargs)
            except (RobustSparseError, Warning):
                raise
            except Exception as error:  # the words of the caller's own function, or a library's
                raise Unusable(error) from error
        if isinstance(result, Contrasted) or not inputs:
            return result
        if np.ndim(result) and len(result) == n:
            return tidy(result, getattr(inputs[0], "name", None))
        if self.rowwise is None:
            self.summaries[call_number] = result
        return result

    def _call_foreign(
        self, call_number: int, function: Any, inputs: list[Any], args: Any, kwargs: Any
    ) -> Any:
        """Call a function that may ignore missing values, and mark their rows as missing after."""
        absent: Any = (
            np.any([missing(argument) for argument in inputs], axis=0) if inputs else np.False_
        )
        if getattr(function, "__name__", "") in _HANDLES_MISSING:
            return function(*args, **kwargs)
        args = [_unmasked(argument) for argument in args]
        if hasattr(function, "__patsy_stateful_transform__"):
            return self._call_patsy(call_number, function, absent, args, kwargs)
        if getattr(function, "__is_stateful_transform__", False):
            kwargs = {**kwargs, "_state": self.state.setdefault(call_number, {})}
        if isinstance(getattr(function, "__self__", None), pd.Series):
            function = getattr(_unmasked(function.__self__), function.__name__)
        self._foreign |= bool(inputs)
        try:
            result = function(*args, **kwargs)
        except (TypeError, ValueError):  # a zero-padded number is read from a file as text
            if not any(map(is_text, args)):
                raise
            result = function(
                *(tidy(numbers(argument)) if is_text(argument) else argument for argument in args),
                **kwargs,
            )
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            result = pd.DataFrame(result)
        if not absent.any() or np.ndim(result) == 0 or len(result) != len(absent):
            return result
        if np.ndim(result) == 1:
            return tidy(result).mask(absent)
        return np.where(absent[:, None], np.nan, numbers(result))

    def _call_patsy(
        self, call_number: int, function: Any, absent: Any, args: Any, kwargs: Any
    ) -> Any:
        """Apply a stateful transform of patsy's to the complete rows; the others get NaN."""
        args = [
            numbers(argument)[~absent] if has_rows(argument, len(absent)) else argument
            for argument in args
        ]
        if call_number not in self.state:
            self.state[call_number] = function.__patsy_stateful_transform__()
            self.state[call_number].memorize_chunk(*args, **kwargs)
            self.state[call_number].memorize_finish()
        transformed = np.asarray(self.state[call_number].transform(*args, **kwargs))
        result = np.full((len(absent), *transformed.shape[1:]), np.nan)
        result[~absent] = transformed
        return result

    def _is_rowwise(self, values: list[Any], is_data: list[bool], result: Any) -> bool:
        """Whether the atom gives the same values when it is evaluated on half of the rows.

        A rank, a z-score or a lag does not, and new data would silently redefine it.
        """
        expected = _alternate_rows(plain_values(result))
        subset_values = [
            _alternate_rows(value) if has_data else value
            for value, has_data in zip(values, is_data, strict=True)
        ]
        try:
            with collected_warnings():
                recomputed = plain_values(
                    self._run(subset_values, Table({"row": range(len(expected))}))
                )
        except Exception:  # the caller's function may fail in any way on fewer rows
            return False
        if np.asarray(expected).dtype.kind == "f" and np.shape(recomputed) == np.shape(expected):
            return bool(
                np.allclose(
                    numbers(recomputed),
                    numbers(expected),
                    rtol=_ROWWISE_TOLERANCE,
                    atol=0.0,
                    equal_nan=True,
                )
            )
        return list(map(str, np.asarray(recomputed))) == list(map(str, np.asarray(expected)))

    def __getstate__(self) -> dict[str, Any]:
        # A constant that cannot be pickled is looked up where predict is next called.
        state = {number: portable(learnt) for number, learnt in self.state.items()}
        return {**vars(self), "constants": picklable(self.constants), "state": state}


def _alternate_rows(values: Any) -> Any:
    """Return every other row, backwards."""
    return tidy(getattr(values, "iloc", values)[::-2])


def _unmasked(value: Any) -> Any:
    """Return a nullable boolean column as NumPy's bool, which every function accepts."""
    if isinstance(value, pd.Series) and value.dtype.kind == "b":
        return value.fillna(False).astype(bool)
    return value
