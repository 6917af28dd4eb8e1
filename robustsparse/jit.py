"""How kernels are compiled and cached."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which vectorizes them; NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


# numba compiles a function anew for a constant argument. ``variable(0)`` is not a constant to it.
variable = cast(Callable[[int], int], np.int64)


def _source_digest() -> str:
    sources = sorted([Path(__file__), *Path(__file__).parent.glob("solver/kernels/*.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


_DIGEST = _source_digest()


class _ForgivingCache(FunctionCache):
    """A file that is damaged, or that cannot be written, costs a compilation and nothing else."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can fail in any way
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # it reads the index first, which may still be damaged
            super().save_overload(signature, compiled)


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls, and keep it on disk with all that it calls."""
    # numba names the cache after the function and checks only the function's own file. The
    # digest in the name retires the cache when a callee in any kernel file changes.
    function.__qualname__ += f"_{_DIGEST}"
    kernel = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no writable cache folder: compile in every process
        kernel._cache = _ForgivingCache(function)
    return cast(Function, kernel)


def inner(function: Function) -> Function:
    """Compile a kernel that only other kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=True, **_OPTIONS)(function))


def once(function: Function) -> Function:
    """Write a large kernel into its only caller, so that its code is not optimized twice."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def leaf(function: Function) -> Function:
    """Compile an inner kernel that allocates nothing, and so needs no reference counts."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def tiny(function: Function) -> Function:
    """Compile a leaf that is called for every column, and would spend its time on its arguments."""
    options = {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


class _Notice(event.Listener):
    """Explain the one long wait. numba sends this event only when its cache misses."""

    shown = False

    def on_start(self, started: Any) -> None:
        if not self.shown and started.data["dispatcher"].py_func.__qualname__.endswith(_DIGEST):
            self.shown = True
            print("robustsparse: compiling the solver for this machine ...", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
