"""Pickling the things that a formula refers to."""

from __future__ import annotations

import importlib
import pickle
from collections.abc import Mapping
from types import ModuleType
from typing import Any


class _Recipe:
    """Unpickles as whatever its instructions build."""

    def __init__(self, *instructions: Any) -> None:
        self._instructions = instructions

    def __reduce__(self) -> tuple[Any, ...]:
        return self._instructions


def _blank(kind: type) -> object:
    return object.__new__(kind)


def portable(value: Any) -> Any:
    """Stand in for a module, or for a patsy transform, which refuses to be pickled."""
    if isinstance(value, ModuleType):
        return _Recipe(importlib.import_module, (value.__name__,))
    if hasattr(value, "memorize_chunk") and not isinstance(value, type):
        return _Recipe(_blank, (type(value),), vars(value))
    return value


def picklable(values: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out what cannot be pickled, such as a lambda."""
    kept = {}
    for name, value in values.items():
        try:
            pickle.dumps(portable(value))
        except (pickle.PicklingError, AttributeError, TypeError):
            continue
        kept[name] = portable(value)
    return kept
