"""Every variant on its own: a genome-wide study of the mean, the spread and quantiles."""

from __future__ import annotations

import base64
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...checks import check_jobs, check_progress
from ...design.kinship import Kinship, read_kinship_option
from ...design.values import Floats, Ints
from ...errors import (
    ConvergenceWarning,
    DataError,
    OptionError,
    collected_warnings,
    pandas_lock,
    warn,
)
from ...inference.core.refit import has_many_ties
from ...mixed.reml import fixed_span
from ...models.checkpoint import Checkpoint
from ...models.options import is_several, taus
from ...models.quantile import quantile
from ...models.setup import warn_of_missing_codes
from ...models.workers import Lost, on_cluster
from ...progress import Progress
from ...solver.curvature import on_kink
from ...solver.threads import single_threaded_blas
from ..design.genotypes import Genotypes
from ..fits.kinships import scan_kinship
from ..inference.association import MIN_RESIDUAL_DF, SingleVariantTests
from ..mixed.relatives import NO_CHROMOSOME, IterativeKinship
from ..record import GwasRecord
from ..results import GwasResults
from .covariates import covariate_design


def _fingerprint(kinship: Kinship | None) -> Any:
    """Return the values by which a checkpoint recognizes a kinship."""
    if kinship is None:
        return None
    if kinship.variants is not None:
        return [kinship.rows, kinship.variants.index, kinship.variants["frequency"]]
    matrix = kinship.among(kinship.rows)
    return np.diag(matrix), matrix.sum(axis=1).round(6)


def _run_job(association: SingleVariantTests, _: str, columns: Ints) -> Floats:
    """Test one job's variants, on a worker. The second argument is the job's name."""
    with single_threaded_blas():
        return association(columns)


def _run_jobs(
    association: SingleVariantTests, jobs: dict[str, Ints], n_jobs: int | None, client: Any
) -> Generator[tuple[str, Any], None, None]:
    """Yield each job's name and results, from threads or from a Dask cluster."""
    if client is not None:
        yield from on_cluster(_run_job, association, list(jobs.items()), client)
        return
    from joblib import Parallel, delayed

    parallel = Parallel(n_jobs or 1, "threading", "generator")
    results = parallel(
        delayed(_run_job)(association, name, columns) for name, columns in jobs.items()
    )
    with closing(results):
        yield from zip(jobs, results, strict=True)


def _test_all_variants(
    association: SingleVariantTests,
    X: Genotypes,
    store: Checkpoint | None,
    bar: Progress,
    n_jobs: int | None,
    client: Any,
) -> Floats:
    """Return the row of tests for every variant, reading and extending any checkpoint."""
    jobs = {f"from {X.columns[columns[0]]}": columns for columns in association.jobs()}
    # By these values a checkpoint recognizes a job's variants.
    marks = X.variants[["position", "frequency", "missing"]].to_numpy()
    out = np.zeros((0, 0))

    def keep(name: str, values: Floats) -> None:
        nonlocal out
        columns = jobs[name]
        if not len(out):  # the first result tells the width
            out = np.empty((X.shape[1], values.size // len(columns)))
        out[columns] = values.reshape(len(columns), -1)

    saved = (
        store.finished({name: marks[columns] for name, columns in jobs.items()}) if store else {}
    )
    for name, (row,) in saved.items():
        keep(name, np.frombuffer(base64.b64decode(row["values"]), "<f8"))
    pending = {name: columns for name, columns in jobs.items() if name not in saved}
    bar.expect(len(pending))
    with closing(_run_jobs(association, pending, n_jobs, client)) as results:
        for name, values in results:
            if isinstance(values, Lost):
                raise DataError(
                    f"The cluster's workers died on the variants {name}; they may lack memory."
                )
            keep(name, values)
            if store:
                text = base64.b64encode(values.astype("<f8").tobytes()).decode()
                store.add(name, marks[jobs[name]], [{"values": text}])
            bar.tick()
    return out


def gwas(
    formula: str,
    data: Any,
    *,
    X: Genotypes,
    kinship: bool | pd.DataFrame | Genotypes | None = None,
    tau: Any = None,
    subset: Any = None,
    n_jobs: int | None = None,
    client: Any = None,
    checkpoint: Any = None,
    progress: bool | str = "auto",
) -> GwasResults:
    """Test each variant on its own, for the mean, the spread and any quantiles.

    The effects on the mean and their standard errors are those of least squares, as in
    ``plink2 --glm``. A saddlepoint approximation corrects the p-values for rare alleles and skewed
    traits.

    Parameters
    ----------
    formula : str
        The trait and its covariates, such as ``"hdl ~ age + PC1"`` or ``"hdl ~ 1"``.
    data : DataFrame or path
        A row for each person, named as `read_plink` describes.
    X : Genotypes
        A missing call counts as its variant's mean among the people who are studied.
    kinship : True, Genotypes or DataFrame, optional
        A mixed model for relatives, as in the fit functions. Beyond 5,000 people, a kinship from
        genotypes is never formed, and the time is linear in the people.
    tau : float or list, optional
        Quantiles to test too.
    subset : optional
        The rows to study, as in the fit functions.
    n_jobs : int, optional
        Threads; -1 for all processors. The result does not depend on it.
    client : distributed.Client, optional
        A Dask cluster, whose workers can read the files.
    checkpoint : path, optional
        A folder that keeps each finished block of variants. A later call does only the rest.
    progress : {"auto", True, False}
    """
    check_jobs(n_jobs)
    check_progress(progress)
    if client is not None and n_jobs is not None:
        raise OptionError("n_jobs has no effect with client=, whose workers are all used.")
    levels = [] if tau is None or (is_several(tau) and not len(tau)) else taus(tau)
    with pandas_lock:
        design, people, rows = covariate_design(formula, data, X, subset)
    y = design.y - design.offset
    n = len(rows)
    warn_of_missing_codes(design.y, design.response)
    related = None
    if kinship is not None and kinship is not False:
        related = read_kinship_option(kinship, X, None, people)
    # A trait with two values, or with one value in most people, has no spread of its own.
    counts = np.unique(design.y, return_counts=True)[1]
    has_spread = bool(len(counts) > 2 and 2 * counts.max() <= n)
    with single_threaded_blas(), Progress(progress) as bar:
        columns = design.X.columns(np.arange(design.X.shape[1]))
        columns = np.vstack([np.ones(n), columns - columns.mean(axis=1, keepdims=True)])
        span = fixed_span(columns, np.ones(n))
        if n - len(span) < MIN_RESIDUAL_DF:
            raise DataError(
                f"The covariates take {len(span):,} coefficients from {n:,} people. The tests need "
                f"{MIN_RESIDUAL_DF} to be left."
            )
        store = None
        if checkpoint is not None:
            settings = {"fit": "gwas", "response": y, "tau": levels, "people": X.index[rows]}
            settings |= {"X": X.columns, "kinship": _fingerprint(related)}
            store = Checkpoint(checkpoint, design, settings, "variants")
        # Without covariates, a column of zeros stands in for them.
        covariates = columns[1:].T if len(columns) > 1 else columns.T * 0.0
        quantiles = {level: _quantile_residuals(level, covariates, y) for level in levels}
        mixed_model, numbers = scan_kinship(related, span, X._codes)
        is_everyone = np.array_equal(rows, np.arange(len(X)))
        calls = X._matrix if is_everyone else X._matrix.take(rows)
        association = SingleVariantTests(
            calls, numbers, span, y, has_spread, quantiles, mixed_model
        )
        values = _test_all_variants(association, X, store, bar, n_jobs, client)
    names = ["mean", "spread"] if has_spread else ["mean"]
    names += [f"q{level:g}" for level in levels]
    record = GwasRecord.of(formula, design.response, n, X._described(), names, values)
    if mixed_model is not None:
        variance_ratio = association.ratios[0] * mixed_model.unit
        record = replace(
            record,
            heritability=variance_ratio / (1.0 + variance_ratio),
            calibration_cv=association.calibration_cv
            if isinstance(mixed_model, IterativeKinship)
            else None,
            is_loco=bool(numbers.max() > NO_CHROMOSOME),
        )
    return GwasResults(record, calls)


def _quantile_residuals(tau: float, X: Floats, y: Floats) -> Floats:
    """Return the residuals of the unpenalized tau-quantile regression of y on the covariates X."""
    if X.any():
        with collected_warnings():  # of ties, which are an error here
            res = quantile(X=X, y=y, tau=tau, penalty="none", progress=False)
        residuals = np.asarray(res.resid)
        if not res.converged:
            warn(f"The covariates' fit at tau={tau:g} did not converge.", ConvergenceWarning)
    else:
        residuals = y - np.quantile(y, tau)
    tied = on_kink(residuals, float(y.std()))
    if has_many_ties(tied, X.shape[1] + 1):
        raise DataError(
            f"{tied.sum():,} of {len(y):,} people lie exactly on the {tau:g} quantile, as with a "
            "count or a detection limit, so a shift of it cannot be estimated. Use another tau."
        )
    return residuals
