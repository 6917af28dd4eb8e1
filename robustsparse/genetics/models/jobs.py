"""Run a genome-wide scan in jobs of a few thousand variants: on threads, a cluster or a checkpoint.

A checkpoint of format 2 has a line for each job, and one for each costly step of a null model. Each
line's numbers are little-endian doubles in base64. A checksum of its genotypes guards it.
"""

from __future__ import annotations

import base64
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...design.values import Floats, Ints
from ...errors import DataError, DataWarning, warn
from ...models.checkpoint import Checkpoint, TableRows
from ...models.workers import Lost, on_cluster
from ...progress import Progress
from ...solver.threads import single_threaded_blas
from ...storage.markers import Markers
from ..design.genotypes import Genotypes
from ..inference.association import FIELDS, run_tests
from ..inference.null_models import Remember
from ..storage.blocks import in_blocks
from ..storage.calls import Calls
from .cohorts import Part, People

CHECKPOINT_FORMAT = 2


class Job(NamedTuple):
    """Some variants of one of the scan's parts."""

    part: int
    columns: Ints


@dataclass(frozen=True)
class Scan:
    """The fitted null models of all the responses. Call it on each of its `jobs`."""

    parts: Sequence[Part]
    n_responses: int
    tests: Sequence[str]

    def empty(self, n_variants: int) -> Floats:
        """Return results for no test: (responses, variants, numbers).

        The numbers are those of the calls and their mean, and then each test's `FIELDS`.
        """
        shape = self.n_responses, n_variants, 2 + len(FIELDS) * len(self.tests)
        results = np.full(shape, np.nan)
        results[:, :, 0] = 0.0
        return results

    def jobs(self) -> list[Job]:
        """Split the variants into sets that share their null models."""
        jobs = []
        for k, part in enumerate(self.parts):
            if not part.cohorts:
                continue
            first = next(iter(part.cohorts[0].responses.values()))
            sets = (columns[np.isin(columns, part.columns)] for columns in first.nulls.jobs())
            jobs += [Job(k, columns) for columns in sets if len(columns)]
        return jobs

    def __call__(self, job: Job) -> Floats:
        """Test one job's variants, and return their rows of the results."""
        results = self.empty(len(job.columns))
        for cohort, responses, *_ in self.parts[job.part].cohorts:
            by_response = run_tests(cohort, list(responses.values()), job.columns)
            for number, by_name in zip(responses, by_response, strict=True):
                results[number, :, :2] = by_name.pop("calls")
                for name, fields in by_name.items():
                    first = 2 + len(FIELDS) * self.tests.index(name)
                    results[number, :, first : first + len(FIELDS)] = fields
        return results


def _encoded(values: Floats) -> TableRows:
    text = base64.b64encode(values.astype("<f8").tobytes()).decode()
    return [{"values": text, "shape": list(values.shape)}]


def _decoded(rows: TableRows) -> Floats:
    return (
        np.frombuffer(base64.b64decode(rows[0]["values"]), "<f8").reshape(rows[0]["shape"]).copy()
    )


def _rounded_sketch(matrix: Floats) -> str:
    """Return a few digits that any change to a matrix moves, but that its rounding hardly does."""
    left, right = (np.sin(np.arange(1.0, size + 1) ** 2) for size in matrix.shape)
    return f"{left @ matrix @ right:.8g}"


def _checksums(calls: Calls, columns: Ints) -> list[int]:
    """Return a checksum of the genotypes for each block of these variants."""
    return [calls.checksum(block) for block in in_blocks(columns)]


class GenomeCheckpoint:
    """The finished jobs and the null models that a checkpoint keeps for some genotypes."""

    def __init__(self, store: Checkpoint, X: Genotypes, groups: Sequence[People]) -> None:
        self._store = store
        self._X = X
        self._kinship = groups[0].kinship
        self._check_inputs(groups)
        if store.older_format:
            warn(
                "This checkpoint's tests have since been corrected for missing calls, unequal "
                "spreads and dominance, so its variants are tested again. Its old lines are kept.",
                DataWarning,
            )

    def _check_inputs(self, groups: Sequence[People]) -> None:
        """Raise unless the covariates, the sexes and any kinship matrix are the stored ones."""
        source = self._kinship.source if self._kinship else None
        matrices = [people.covariates for people in groups]
        matrices += [source] if isinstance(source, np.ndarray) else []
        marks: list[Any] = [_rounded_sketch(matrix) for matrix in matrices]
        if {"X", "Y"} & set(self._X._codes):
            marks.append(self._X._male.to_numpy())
        name = "or of their kinship, sexes or covariates"
        if not self._store.finished({name: marks}):
            self._store.add(name, marks, [])

    @cached_property
    def _kinship_marks(self) -> list[int]:
        """The checksums of the genotypes from which the kinship is made, if it is."""
        source = self._kinship.source if self._kinship else None
        if isinstance(source, Markers) and isinstance(source.matrix, Calls):
            return _checksums(source.matrix, source.used)
        return []

    def name(self, job: Job) -> str:
        """Return the name of a job's line. One of format 1 had no last variant."""
        first, last = self._X.columns[job.columns[[0, -1]]]
        return f"from {first} to {last}"

    def marks(self, job: Job) -> Any:
        """Return the values by which a job's variants are recognized."""
        positions = self._X.variants["position"].to_numpy()[job.columns]
        male = (
            self._X._male.to_numpy()
            if np.isin(self._X._codes[job.columns], ["X", "Y"]).any()
            else 0
        )
        return positions, _checksums(self._X._matrix, job.columns), self._kinship_marks, male

    def finished(self, jobs: Sequence[Job]) -> dict[str, Floats]:
        """Return the stored results of any of the jobs, by name."""
        saved = self._store.finished({self.name(job): self.marks(job) for job in jobs})
        return {name: _decoded(rows) for name, rows in saved.items()}

    def add(self, job: Job, results: Floats) -> None:
        """Store one job's results."""
        self._store.add(self.name(job), self.marks(job), _encoded(results))

    def remember(self, response: str) -> Remember:
        """Return what stores the costly steps of one response's null models."""

        def remembered(step: str, compute: Callable[[], Floats]) -> Floats:
            name = f"of the kinship (response {response}, {step})"
            saved = self._store.finished({name: self._kinship_marks})
            if name in saved:
                return _decoded(saved[name])
            values = compute()
            self._store.add(name, self._kinship_marks, _encoded(values))
            return values

        return remembered


def _run_job(scan: Scan, _: str, job: Job) -> Floats:
    """Test one job's variants, on a worker. The second argument is the job's name."""
    with single_threaded_blas():
        return scan(job)


def _run_jobs(
    scan: Scan, jobs: dict[str, Job], n_jobs: int | None, client: Any
) -> Generator[tuple[str, Any], None, None]:
    """Yield each job's name and results, from threads or from a Dask cluster."""
    if client is not None:
        yield from on_cluster(_run_job, scan, list(jobs.items()), client)
        return
    from joblib import Parallel, delayed

    parallel = Parallel(n_jobs or 1, "threading", "generator")
    results = parallel(delayed(_run_job)(scan, name, job) for name, job in jobs.items())
    with closing(results):
        yield from zip(jobs, results, strict=True)


def run_scan(
    scan: Scan,
    X: Genotypes,
    store: GenomeCheckpoint | None,
    bar: Progress,
    n_jobs: int | None,
    client: Any,
) -> Floats:
    """Return the results for every variant, reading and extending any checkpoint."""
    results = scan.empty(X.shape[1])
    jobs = scan.jobs()
    saved = store.finished(jobs) if store else {}
    pending = {}
    for job in jobs:
        if store and store.name(job) in saved:
            results[:, job.columns] = saved[store.name(job)]
        else:
            pending[f"from {X.columns[job.columns[0]]}"] = job
    bar.expect(len(pending))
    with closing(_run_jobs(scan, pending, n_jobs, client)) as finished:
        for name, values in finished:
            if isinstance(values, Lost):
                raise DataError(
                    f"The cluster's workers died on the variants {name}; they may lack memory."
                )
            results[:, pending[name].columns] = values
            if store:
                store.add(pending[name], values)
            bar.tick()
    return results
