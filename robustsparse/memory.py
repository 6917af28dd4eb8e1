"""Measuring the free memory, and refusing work that cannot fit in it before allocating."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from .errors import DataError

UNCHECKED_BYTES = (
    1 << 27
)  # bytes; a request up to this size is granted without measuring the free memory
MAX_BYTES = 4e9  # the default limit on the size to which a compressed file may expand
# The share of the free memory that a design may take; its fit can need as much again.
_DESIGN_SHARE = 0.5


class _CgroupFiles(NamedTuple):
    """Where one version of Linux's control groups (cgroups) keeps its memory statistics."""

    folder: str  # under /sys/fs/cgroup
    limit: str  # the file that holds the limit, in bytes
    usage: str  # the file that holds the bytes in use
    prefix: str  # starts the keys of memory.stat that include the descendant cgroups


_CGROUP_V1 = _CgroupFiles("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_CGROUP_V2 = _CgroupFiles("", "memory.max", "memory.current", "")


@contextmanager
def garbage_collector_paused() -> Iterator[None]:
    """Pause Python's garbage collector within a ``with`` block.

    A genome's terms are so many short-lived objects that they would set off full collections.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _free_in_cgroup(folder: Path, files: _CgroupFiles) -> int:
    """Return a cgroup's memory limit less the bytes that its processes use.

    Cached file pages count as free, because the system can reclaim them.
    """
    limit = int((folder / files.limit).read_text(encoding="utf-8"))
    used = int((folder / files.usage).read_text(encoding="utf-8"))
    with suppress(OSError):
        lines = (folder / "memory.stat").read_text(encoding="utf-8").splitlines()
        statistics = dict(line.split() for line in lines)
        for key in ("active_file", "inactive_file"):
            used -= int(statistics.get(files.prefix + key, 0))
    return limit - max(used, 0)


def free_in_cgroups(root: Path = Path("/")) -> Iterator[int]:
    """Yield the free bytes under each cgroup limit, such as a container's or a cluster job's.

    The limits are those of this process's cgroup and of its ancestors. ``root`` is the root of the
    file system.
    """
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, cgroup = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            files = _CGROUP_V1 if controllers else _CGROUP_V2
            for ancestor in (Path(cgroup), *Path(cgroup).parents):
                folder = root.joinpath("sys/fs/cgroup", files.folder, *ancestor.parts[1:])
                with suppress(OSError, ValueError):  # a cgroup without a limit holds "max"
                    yield _free_in_cgroup(folder, files)


def available_bytes() -> int:
    """Return the bytes that this process can still allocate.

    The result is the least that the system, the cgroups and the address-space limit allow.
    """
    import psutil

    process = psutil.Process()
    free_bytes = [psutil.virtual_memory().available, *free_in_cgroups()]
    if hasattr(process, "rlimit"):
        soft_limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if soft_limit >= 0:  # negative if there is no limit
            free_bytes.append(soft_limit - process.memory_info().vms)
    return max(int(min(free_bytes)), 0)


def _format_bytes(count: float) -> str:
    """Format a count of bytes in GB or MB."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.3g} MB"


def fits_in_memory(needed: float) -> bool:
    """Whether allocating ``needed`` bytes would leave room for a fit."""
    return needed <= UNCHECKED_BYTES or needed <= _DESIGN_SHARE * available_bytes()


def check_fits_in_memory(needed: float, what: str, advice: str) -> None:
    """Raise `DataError` if allocating ``needed`` bytes would leave no room for a fit.

    The message opens with ``what``, which describes the allocation, and ends with ``advice``.
    """
    if not fits_in_memory(needed):
        free = available_bytes()
        raise DataError(
            f"{what}. That takes {_format_bytes(needed)}, and {_format_bytes(free)} of memory are "
            f"free, of which the fit needs half. {advice}"
        )


def check_expansion(size: float, max_bytes: float, copies: float) -> None:
    """Raise `DataError` if a file whose content expands to ``size`` bytes is too large to read.

    The content must not exceed ``max_bytes``, and the ``copies`` of it that reading makes must fit
    in the free memory. The caller puts the file's name before the message.
    """
    if size > max_bytes:
        raise DataError(
            f"it expands to more than {_format_bytes(max_bytes)}. If you trust it, raise max_bytes="
        )
    needed = copies * size
    if needed <= UNCHECKED_BYTES:
        return
    free = available_bytes()
    if needed > free:
        raise DataError(
            f"it holds at least {_format_bytes(size)}, reading that takes {_format_bytes(needed)} "
            f"of memory, and {_format_bytes(free)} are free"
        )
