"""Every variant on its own: a genome-wide study of the mean, the spread and quantiles."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...checks import check_flag, check_jobs, check_progress
from ...design.kinship import Kinship
from ...design.values import Floats
from ...errors import DataWarning, OptionError, pandas_lock, warn
from ...models.checkpoint import Checkpoint
from ...models.options import is_several, taus
from ...progress import Progress
from ...solver.threads import single_threaded_blas
from ..by_trait import GwasByTrait
from ..design.genotypes import Genotypes
from ..follow_up import Study
from ..inference.selective_calls import selectively_called
from ..mixed.relatives import NO_CHROMOSOME, IterativeKinship, project_out
from ..record import GwasRecord
from ..report.associations import about_selective_calls
from ..results import GwasResults
from .cohorts import CohortBuilder, People
from .jobs import CHECKPOINT_FORMAT, GenomeCheckpoint, Scan, run_scan
from .responses import Response, cbind_arguments, group_by_people, is_sum, read_responses


def _fingerprint(kinship: Kinship | None) -> Any:
    """Return the values by which a checkpoint recognizes a kinship."""
    if kinship is None:
        return None
    if kinship.variants is not None:
        return [kinship.rows, kinship.variants.index, kinship.variants["frequency"]]
    matrix = kinship.among(kinship.rows)
    return np.diag(matrix), matrix.sum(axis=1).round(6)


def _checkpoint(
    folder: Any,
    responses: Sequence[Response],
    groups: Sequence[People],
    X: Genotypes,
    options: dict[str, Any],
) -> GenomeCheckpoint:
    """Open a checkpoint, which recognizes the responses, the people and the ``options``."""
    first, *others = responses
    settings = {
        "fit": "gwas",
        "response": first.design.y - first.design.offset,
        "people": X.index[first.rows],
        "X": X.columns,
        "kinship": _fingerprint(groups[0].kinship),
        **options,
    }
    if others:
        settings["other responses"] = [(x.design.y - x.design.offset, x.rows) for x in others]
        settings["their covariates"] = [
            (np.sum(people.covariates**3, axis=1).astype(np.float32), _fingerprint(people.kinship))
            for people in groups[1:]
        ]
    store = Checkpoint(folder, first.design, settings, "variants", CHECKPOINT_FORMAT)
    return GenomeCheckpoint(store, X, groups)


def _record(
    response: Response, number: int, scan: Scan, values: Floats, variants: pd.DataFrame
) -> GwasRecord:
    """Return the record of the response with this number, given its ``values`` by variant."""
    own = [x for x in scan.parts[0].cohorts if number in x.responses]
    has_spread = "spread" in own[0].responses[number].names
    record = GwasRecord.of(
        response.formula,
        response.design.response,
        len(response.rows),
        variants,
        scan.tests,
        values,
        has_spread,
    )
    record = replace(record, is_sum=is_sum(response.formula))
    _, tests, kinship, chromosomes = own[-1]
    if kinship is not None:
        cohort, y = own[0].cohort, response.design.y - response.design.offset
        called = np.where(variants["code"] == "Y", np.nan, values[:, 0])
        if len(y) == len(cohort.calls):  # unless the scan is of men on Y alone
            count = selectively_called(cohort.calls, project_out(cohort.span, y), called)
            record = replace(record, n_selectively_called=count)
        if record.n_selectively_called:
            warn(about_selective_calls(record), DataWarning)
        nulls = tests[number].nulls
        variance_ratio = nulls.ratios[0] * kinship.unit
        record = replace(
            record,
            heritability=variance_ratio / (1.0 + variance_ratio),
            calibration_cv=nulls.calibration_cv if isinstance(kinship, IterativeKinship) else None,
            is_loco=bool(chromosomes.max() > NO_CHROMOSOME),
        )
    return record


def gwas(
    formula: str,
    data: Any,
    *,
    X: Genotypes,
    kinship: bool | pd.DataFrame | Genotypes | str | os.PathLike[str] | None = None,
    tau: Any = None,
    reweight: bool = False,
    interaction: str | None = None,
    subset: Any = None,
    n_jobs: int | None = None,
    client: Any = None,
    checkpoint: Any = None,
    progress: bool | str = "auto",
) -> Any:
    """Test each variant on its own, for the mean, the spread and any quantiles.

    Without a kinship or weights, the effects on the mean and their standard errors are those of
    ``plink2 --glm``. The p-values also allow for a spread that differs with the covariates, for
    rare alleles and for skewed traits. A trait with two values, or with one value in most people,
    gets no test of the spread.

    Parameters
    ----------
    formula : str
        The trait and its covariates, such as ``"hdl ~ age + PC1"`` or ``"hdl ~ 1"``. With
        ``"cbind(ldl, crp) ~ age"``, several traits are tested in one pass, each among the people
        who have it. A variant's ID as a covariate gives a conditional scan.
    data : DataFrame or path
        A row for each person, named as `read_plink` describes.
    X : Genotypes
        Each variant is tested among the people who have a call. Sex is a covariate on X, and only
        men count on Y. An effect on Y or MT is for the one copy.
    kinship : True, Genotypes, DataFrame or path, optional
        A mixed model for relatives, as in the fit functions. A large study is solved
        iteratively.
    tau : float or list, optional
        Quantiles to test too.
    reweight : bool
        Weight each person by the inverse of the variance that the covariates predict. That gains
        power if the spread differs with the covariates. The test of the spread needs no weights.
    interaction : str, optional
        An exposure, numeric or of two levels, which becomes a covariate if it is not one. The table
        gains the test of each variant's product with it, and the joint test of both.
    subset : optional
        The rows to study, as in the fit functions.
    n_jobs : int, optional
        Threads; -1 for all processors. The result does not depend on it.
    client : distributed.Client, optional
        A Dask cluster, whose workers can read the files.
    checkpoint : path, optional
        A folder that keeps the finished variants and the mixed model. A later call does only
        the rest.
    progress : {"auto", True, False}

    Returns
    -------
    GwasResults
        Or for ``cbind()``, a mapping from each trait's name to its `GwasResults`.
    """
    check_jobs(n_jobs)
    check_progress(progress)
    if client is not None and n_jobs is not None:
        raise OptionError("n_jobs has no effect with client=, whose workers are all used.")
    levels = [] if tau is None or (is_several(tau) and not len(tau)) else taus(tau)
    check_flag("reweight", reweight)
    with pandas_lock:
        responses = read_responses(formula, data, X, subset, interaction)
        groups = group_by_people(responses, X, kinship, interaction)
    tests = ["mean", "spread", *(f"q{level:g}" for level in levels)]
    options = {"reweight": reweight, "interaction": interaction}
    options = {name: value for name, value in options.items() if value}
    names = [response.design.response for response in responses]
    with single_threaded_blas(), Progress(progress) as bar:
        store = None
        if checkpoint is not None:
            store = _checkpoint(checkpoint, responses, groups, X, {"tau": levels, **options})
        builder = CohortBuilder(X, names, levels, reweight, store.remember if store else None)
        scan = Scan(builder.parts(groups), len(names), tests + ["interaction"] * bool(interaction))
        values = run_scan(scan, X, store, bar, n_jobs, client)
    variants = X._described()
    adds_sex = ["X" in X._codes and people.with_sex(X) is not None for people in groups]
    results = []
    for number, response in enumerate(responses):
        (group,) = (k for k, people in enumerate(groups) if number in people.responses)
        record = _record(response, number, scan, values[number], variants)
        record = replace(record, reweight=reweight, interaction=groups[group].exposure_name)
        study = Study(
            response.formula,
            response.frame,
            response.design.kept,
            response.rows,
            X,
            X if kinship is True else kinship,
            adds_sex[group],
        )
        results.append(GwasResults(record, study))
    if not cbind_arguments(formula):
        return results[0]
    return GwasByTrait(formula, dict(zip(names, results, strict=True)))
