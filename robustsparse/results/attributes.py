"""Attributes that a loaded fit holds as values, or lacks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ..errors import DataError

Value = TypeVar("Value")

NO_ROWS = "The fit was saved without its rows. Give the data again, or save it with data=True."
NO_FIT = "A loaded fit cannot be fitted again. Do this before saving, or call the fit function."


class computed(Generic[Value]):
    """A property that gives way to a value in the instance, which is where `load` puts it."""

    def __init__(self, getter: Callable[[Any], Value]) -> None:
        self._getter, self.__doc__ = getter, getter.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        return self if instance is None else self._getter(instance)  # type: ignore[return-value]


class _LackingError(DataError, AttributeError):
    """So that ``hasattr`` says no."""


def lacking(message: str) -> Any:
    """Return an attribute that, unless it has been set, raises with this message."""

    def refuse(_: Any) -> None:
        raise _LackingError(message)

    return computed(refuse)
