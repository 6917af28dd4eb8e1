"""How much memory is free, and refusing what cannot fit in it."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from .errors import DataError

SMALL = 1 << 27  # bytes that need no asking
MAX_BYTES = 4e9  # that a compressed file may expand to, unless the caller allows more
_SHARE = 0.5  # of the free memory; a fit can need as much again as its design


class _Accounting(NamedTuple):
    """Where one version of Linux's control groups keeps its figures."""

    folder: str
    limit: str
    usage: str
    prefix: str  # of the figures in memory.stat that include the groups below


_V1 = _Accounting("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_V2 = _Accounting("", "memory.max", "memory.current", "")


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


def _free_in_group(folder: Path, names: _Accounting) -> int:
    """Return the limit less what all its processes use. Cached file pages can be given back."""
    limit, used = (int((folder / x).read_text(encoding="utf-8")) for x in names[1:3])
    with suppress(OSError):
        lines = (folder / "memory.stat").read_text(encoding="utf-8").splitlines()
        figures = dict(line.split() for line in lines)
        used -= sum(int(figures.get(f"{names.prefix}{x}_file", 0)) for x in ("active", "inactive"))
    return limit - max(used, 0)


def free_in_groups(root: Path = Path("/")) -> Iterator[int]:
    """Yield what is free under each limit that a container or a cluster job has."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            names = _V1 if controllers else _V2
            for level in (Path(group), *Path(group).parents):
                folder = root.joinpath("sys/fs/cgroup", names.folder, *level.parts[1:])
                with suppress(OSError, ValueError):  # a group without a limit holds "max"
                    yield _free_in_group(folder, names)


def available() -> int:
    """Return the bytes that this process can still hope to get."""
    import psutil

    process, limits = psutil.Process(), [psutil.virtual_memory().available, *free_in_groups()]
    if hasattr(process, "rlimit") and (soft := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
        limits.append(soft - process.memory_info().vms)
    return max(int(min(limits)), 0)


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.3g} MB"


def check_fits(needed: float, what: str, advice: str) -> None:
    """Raise if ``needed`` bytes would leave no room for a fit."""
    if needed > SMALL and needed > _SHARE * (free := available()):
        raise DataError(
            f"{what}. That takes {_size(needed)}, and {_size(free)} of memory are free, of which "
            f"the fit needs half. {advice}"
        )


def check_expansion(size: float, max_bytes: float, copies: float) -> None:
    """Raise if a file's content is over the limit, or if the ``copies`` made of it cannot fit."""
    if size > max_bytes:
        raise DataError(
            f"it expands to more than {_size(max_bytes)}. If you trust it, raise max_bytes="
        )
    if copies * size > SMALL and copies * size > (free := available()):
        raise DataError(
            f"it holds at least {_size(size)}, reading that takes {_size(copies * size)} of "
            f"memory, and {_size(free)} are free"
        )
