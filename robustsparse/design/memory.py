"""Memory while a design is built: refusing one that cannot fit, and sparing the collector."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import DataError

_SMALL = 1 << 27  # bytes that need no asking
_SHARE = 0.5  # of the free memory; a fit can need as much again as its design
# A container's or a cluster job's limit, by version of Linux's control groups.
_LIMITS = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}


@contextmanager
def collector_paused() -> Iterator[None]:
    """A genome's terms are so many short-lived objects that they would set off full collections."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def available() -> int:
    """Return the bytes that this process can still hope to get."""
    import psutil

    process = psutil.Process()
    used, limits = process.memory_info(), [psutil.virtual_memory().available]
    if hasattr(process, "rlimit") and (soft := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
        limits.append(soft - used.vms)
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _LIMITS:
                folder, name = _LIMITS[controller]
                for own in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):
                        file = Path("/sys/fs/cgroup", folder, *own.parts[1:], name)
                        limits.append(int(file.read_text(encoding="utf-8")) - used.rss)
    return max(int(min(limits)), 0)


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"


def check_fits(needed: float, what: str, advice: str) -> None:
    """Raise if ``needed`` bytes would leave no room for a fit."""
    if needed > _SMALL and needed > _SHARE * (free := available()):
        raise DataError(
            f"{what}. That takes {_size(needed)}, and {_size(free)} of memory are free, of which "
            f"the fit needs half. {advice}"
        )
