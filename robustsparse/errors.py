"""The package's errors and warnings, and helpers that word, raise and collect them."""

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

# The list that receives warnings within `collected_warnings`; None elsewhere.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
# The messages so far within `distinct_warnings`; None elsewhere.
_given: ContextVar[set[str] | None] = ContextVar("given", default=None)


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
    """A basis or a centile was evaluated beyond the range that the data support."""


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Return " Did you mean ...?" for the nearest choice, or "" if none is near."""
    by_lower_case = {str(choice).lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first ``most`` items with commas and count the others: "a, b and 3 more"."""
    texts = [str(item) for item in items]
    overflow = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + overflow


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Raise unless the option ``name`` holds one of ``choices``."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        allowed = ", ".join(map(repr, choices))
        raise OptionError(f"{name}={value!r} is not one of {allowed}.{suggestion(value, choices)}")


def import_optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the ``extra`` to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}; install it with: pip install 'robustsparse[{extra}]'"
        ) from error


def user_frame() -> tuple[FrameType, int]:
    """Return the nearest stack frame outside the package, and its ``stacklevel`` for a warning."""
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame = frame.f_back
        depth += 1
    return frame, depth


def warn(message: str, category: type[RobustSparseWarning]) -> None:
    """Issue a warning that points at the user's line, or add it to `collected_warnings`."""
    collected = _collected.get()
    given = _given.get()
    if collected is not None:
        collected.append(message)
        return
    if given is not None:
        if message in given:
            return
        given.add(message)
    warnings.warn(message, category, stacklevel=user_frame()[1])


@contextmanager
def distinct_warnings() -> Iterator[None]:
    """Give each of this thread's warnings only once, as when a step is repeated for imputations."""
    token = _given.set(set())
    try:
        yield
    finally:
        _given.reset(token)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that receives the messages of this thread's `warn` calls, which stay silent.

    ``warnings.catch_warnings`` would capture the warnings of every thread.
    """
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


class _ForkSafeLock:
    """A re-entrant lock that lets one thread at a time build data frames, and survives a fork.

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


pandas_lock = _ForkSafeLock()
