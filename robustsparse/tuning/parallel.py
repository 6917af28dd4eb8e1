"""Running independent fits through joblib."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from ..solver.threads import single_threaded_blas

Result = TypeVar("Result")


def _limited(work: Callable[..., Result], *arguments: Any) -> Result:
    with single_threaded_blas():
        return work(*arguments)


def each(
    work: Callable[..., Result], jobs: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> list[Result]:
    """Call ``work`` with each job's arguments, and return the results in order.

    Threads are the default: the kernels release the GIL, and the jobs share X. The caller's
    ``joblib.parallel_config`` can choose processes or a cluster, so ``work`` must change nothing.
    """
    from joblib import Parallel, delayed

    calls = (delayed(_limited)(work, *arguments) for arguments in jobs)
    return list(Parallel(n_jobs=n_jobs, prefer="threads")(calls))
