"""The errors and warnings of the package."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import FrameType, ModuleType

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class RobustSparseError(Exception):
    """Base of every error that the package raises on purpose."""


class OptionError(RobustSparseError, ValueError):
    """An argument has a value that cannot be used."""


class ArgumentError(RobustSparseError, TypeError):
    """An argument is unknown, missing or of the wrong type."""


class FormulaError(RobustSparseError, ValueError):
    """A formula cannot be read or evaluated."""


class DataError(RobustSparseError, ValueError):
    """The data cannot be fitted or predicted as they are."""


class MissingExtraError(RobustSparseError, ImportError):
    """An optional library is not installed."""


class UnknownNameError(OptionError, KeyError):
    """A term, group or tau is not part of the fit."""

    __str__ = Exception.__str__  # KeyError would print the message in quotes


class RobustSparseWarning(UserWarning):
    """Base of every warning of the package."""


class ConvergenceWarning(RobustSparseWarning):
    """A fit stopped before it met ``tol``."""


class TuningWarning(RobustSparseWarning):
    """The best lambda may lie outside the range that was searched."""


class DataWarning(RobustSparseWarning):
    """The data were usable, but perhaps not as intended."""


class ExtrapolationWarning(DataWarning):
    """A basis or a centile was taken beyond what the data show."""


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Return " Did you mean ...?" for the nearest choice, or "" if none is near."""
    by_lower_case = {str(choice).lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items with commas and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Raise unless the option ``name`` holds one of ``choices``."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        allowed = ", ".join(map(repr, choices))
        raise OptionError(f"{name}={value!r} is not one of {allowed}.{suggestion(value, choices)}")


def optional(module: str, extra: str) -> ModuleType:
    """Import a library that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}; install it with: pip install 'robustsparse[{extra}]'"
        ) from error


def caller() -> tuple[FrameType, int]:
    """Return the nearest frame outside the package, and how many frames up it is."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[RobustSparseWarning]) -> None:
    """Warn at the user's own line."""
    if (collected := _collected.get()) is None:
        warnings.warn(message, category, stacklevel=caller()[1])
    else:
        collected.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings instead; ``catch_warnings`` would take every thread's."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


class _Turns:
    """Lets one thread at a time build frames.

    pandas switches warnings off and on as it works. When threads do that out of step, they stay
    off for good. The solver runs outside this lock.
    """

    def __init__(self) -> None:
        self._renew()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        with suppress(RuntimeError):  # a forked process has a new lock
            self._lock.release()


pandas_lock = _Turns()
