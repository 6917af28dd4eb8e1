"""Running a scan's jobs on processes or a Dask cluster, where a job can take its worker with it.

A job is a name and further arguments. The first runs before any other starts. When a worker dies,
the jobs that were under way are tried again one at a time, which shows the one that is to blame.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import suppress
from typing import Any

from ..errors import ArgumentError, optional
from ..tuning.parallel import backend_override

Job = tuple[Any, ...]
Finished = Generator[tuple[str, Any], None, None]

_TRIES = 2  # on its own, before a job is given up
_RESTART = 120  # seconds that a cluster may be without workers, once it has lost some


class Lost(str):
    """Stands for the result of a job that never ended, and says why."""


_KILLED = Lost("The worker died each time that it fitted this response; it may lack memory.")


def _named(work: Callable[..., Any], shared: Any, *job: Any) -> tuple[str, Any]:
    return job[0], work(shared, *job)


def on_processes(
    work: Callable[..., Any], shared: Any, jobs: Sequence[Job], n_jobs: int | None, singly: bool
) -> Finished:
    """Yield each job's name and ``work(shared, *job)`` as it ends. The first job runs here.

    Unless they must come back ``singly``, short jobs travel in batches of up to two seconds.
    """
    from joblib import Parallel, delayed, effective_n_jobs

    def run(batch: list[Job]) -> Finished:
        size = 1 if singly or len(left) < len(jobs) - 1 else "auto"
        parallel = Parallel(n_jobs, backend_override(), "generator_unordered", batch_size=size)
        for name, result in parallel(delayed(_named)(work, shared, *job) for job in batch):
            del left[name]
            yield name, result

    yield from (_named(work, shared, *job) for job in jobs[:1])
    left = {job[0]: job for job in jobs[1:]}
    while left:
        try:
            yield from run(list(left.values()))
        except BrokenExecutor:
            for name in list(left)[: 2 * effective_n_jobs(n_jobs)]:
                for _ in range(_TRIES):
                    with suppress(BrokenExecutor):
                        yield from run([left[name]] if name in left else [])
                if left.pop(name, None):
                    yield name, _KILLED


def on_cluster(work: Callable[..., Any], shared: Any, jobs: Sequence[Job], client: Any) -> Finished:
    """Do the same on a cluster, which gets ``shared`` once, and again if every copy is lost."""
    distributed = optional("distributed", "dask")
    if not isinstance(client, distributed.Client):
        raise ArgumentError(f"client must be a distributed.Client, not {type(client).__name__}.")
    waiting, suspects, running = deque(jobs), deque[tuple[Job, int]](), dict[Any, Any]()
    sent: Any = None
    ended, room = distributed.as_completed(loop=client.loop), 1
    try:
        while waiting or suspects or running:
            if not running and (sent is None or sent.status != "finished"):
                try:
                    client.wait_for_workers(1, timeout=None if sent is None else _RESTART)
                except TimeoutError:
                    gone = Lost("The cluster lost all its workers before this response was fitted.")
                    yield from ((job[0], gone) for job in [*waiting, *(x for x, _ in suspects)])
                    return
                (sent,) = client.scatter([shared], hash=False)
            free = (not running) if suspects else room - len(running)
            for _ in range(min(free, len(suspects or waiting)) * (sent.status == "finished")):
                job, tries = suspects.popleft() if suspects else (waiting.popleft(), 0)
                future = client.submit(work, sent, *job, pure=False)
                running[future] = job, tries
                ended.add(future)
            if not running:
                continue
            job, tries = running.pop(future := next(ended))
            try:
                yield job[0], future.result()
            except (CancelledError, distributed.KilledWorker):
                if tries < _TRIES:
                    suspects.append((job, tries + 1))
                else:
                    yield job[0], _KILLED
            room = 2 * max(sum(client.nthreads().values()), 1)
    finally:
        client.cancel(list(running))
