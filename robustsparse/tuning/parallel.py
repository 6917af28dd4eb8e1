"""Running independent fits through joblib, and so on threads, processes or a Dask cluster."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from ..errors import ArgumentError, optional
from ..solver.interrupts import watching
from ..solver.kernels.records import Ints
from ..solver.threads import single_threaded_blas

Result = TypeVar("Result")

_PATIENCE = 3  # times in a row that a cluster may lose the design without finishing a job


def _job(flag: Ints, work: Callable[..., Result], *arguments: Any) -> Result:
    with single_threaded_blas(), watching(flag):
        return work(*arguments)


def each(jobs: Iterable[tuple[Any, ...]], n_jobs: int | None) -> list[Any]:
    """Call each job's function with the arguments that follow it; return the results in order.

    Threads are the default: the kernels release the GIL, and the jobs share X. The caller's
    ``joblib.parallel_config`` can choose processes or a cluster, so a job must return its work.
    """
    flag = np.zeros(1, np.int64)
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        return [_job(flag, *job) for job in jobs]
    from joblib import Parallel, delayed

    try:
        calls = (delayed(_job)(flag, *job) for job in jobs)
        with single_threaded_blas():  # a limit that this thread holds, no other can change
            return list(Parallel(n_jobs=n_jobs, prefer="threads")(calls))
    finally:
        flag[0] = 1  # after Ctrl-C or an error, the other threads are still at work


def as_finished(
    work: Callable[[Any, str, Any], tuple[str, Result]],
    shared: Any,
    jobs: Mapping[str, Any],
    n_jobs: int | None,
    client: Any,
    singly: bool,
) -> Iterator[tuple[str, Result]]:
    """Yield ``work(shared, name, value)`` for each job as it ends, from processes or a cluster.

    Unless they must come back ``singly``, short jobs travel in batches of up to two seconds.
    """
    from joblib import Parallel, delayed, parallel_config

    def run(names: list[str], n_jobs: int | None) -> Iterator[tuple[str, Result]]:
        parallel = Parallel(
            n_jobs, batch_size=1 if singly else "auto", return_as="generator_unordered"
        )
        return iter(parallel(delayed(work)(shared, name, jobs[name]) for name in names))

    if client is None:
        yield from run(list(jobs), n_jobs)
        return
    distributed = optional("distributed", "dask")
    if not isinstance(client, distributed.Client):
        raise ArgumentError(f"client must be a distributed.Client, not {type(client).__name__}.")
    from concurrent.futures import CancelledError

    left, failures = dict.fromkeys(jobs), 0
    while left:
        try:
            with parallel_config(backend="dask", client=client, scatter=[shared]):
                results = run(list(left), -1)
            for name, result in results:
                del left[name]
                failures = 0
                yield name, result
        except (CancelledError, distributed.KilledWorker):
            # Dask repeats a lost worker's jobs, but not if the design was lost with it.
            failures += 1
            if failures == _PATIENCE:
                raise
