"""The function `scan`, which fits many responses on one design, in parallel if asked."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_flag, check_jobs, check_progress
from ..design.design import Design
from ..design.labels import row_labels
from ..design.recipe import formula_of
from ..design.values import Floats
from ..errors import (
    ArgumentError,
    DataError,
    DataWarning,
    FormulaError,
    OptionError,
    RobustSparseError,
    collected_warnings,
    warn,
)
from ..genetics.models.windows import read_windows, restrict_to_window
from ..progress import Progress
from .checkpoint import Checkpoint, TableRows, digest
from .coupled import cogper
from .options import Options
from .scan_responses import PLACEHOLDER_RESPONSE, Response, read_scan
from .scan_rows import false_discovery_rates, frame_of, rows_of
from .scan_spread import with_spread_tests
from .scan_together import can_solve_together, solved_together
from .setup import SharedDesign
from .workers import Lost, on_cluster, on_processes

_SKEWED = (
    "The response is skewed and the rows are not independent, so with small groups its p-values "
    "below 0.01 can be too small, and so can its fdr. Transform it."
)


@dataclass
class ScanContext:
    """What the responses of a scan have in common, which is sent to each worker once.

    Attributes
    ----------
    fit, options
        The fit function, and the keywords to call it with.
    findings
        Whether the table is to have the p-values and sets of `Results.findings`.
    windows
        By response, the columns of ``X`` that are its candidates; empty if all are.
    models
        The cache that lets later responses reuse the first one's groups and standardization.
    """

    fit: Callable[..., Any]
    design: Design
    options: dict[str, Any]
    findings: bool = False
    windows: dict[str, Any] = field(default_factory=dict)
    models: dict[Any, Any] = field(default_factory=dict)

    @property
    def has_tests(self) -> bool:
        """Whether nothing is selected, so that each coefficient has a plain test."""
        return self.options.get("penalty") == "none"

    def rows(self, name: str, y: Response) -> TableRows:
        """Fit one response, and return its rows of the scan's table.

        Missing values get weight 0, so that the shared design needs no rebuilding.
        """
        design = self.design
        y = np.where(design.weights > 0, y, 0.0)
        is_missing = np.isnan(y)
        if np.isinf(y).any():
            raise DataError(f"{name} is infinite in {row_labels(design.index, np.isinf(y))}.")
        if is_missing.any() and self.options.get("missing") == "raise":
            raise DataError(f"{name} is missing in {row_labels(design.index, is_missing)}.")
        weights = design.weights * ~is_missing
        if np.count_nonzero(weights) < 2:
            raise DataError(f"{name} has {np.count_nonzero(weights)} usable rows; a fit needs 2.")
        design = replace(design, y=np.where(is_missing, 0.0, y), weights=weights, response=name)
        options, models = self.options, self.models
        if self.windows:
            design, options = restrict_to_window(design, self.windows[name], options)
            models = {}  # each window has other columns, so nothing can be reused
        with collected_warnings() as notes:
            if is_missing.any():
                _warn_of_lost_levels(design)
            results = self.fit(SharedDesign(design, models), **options, n_jobs=1, progress=False)
            fits = results.values() if isinstance(results, Mapping) else [results]
            rows = [
                row for res in fits for row in rows_of(res, self.findings, self.has_tests, notes)
            ]
        return [{**row, "warning": " ".join(notes) or None} for row in rows]


def _warn_of_lost_levels(design: Design) -> None:
    """Warn of each factor that has a level at which this response is always missing."""
    recipe = formula_of(design.recipe)
    has_weight = design.weights > 0
    for start, pieces in recipe.computed_terms:
        (atom, reduced), *other_factors = (factor for piece in pieces for factor in piece)
        if atom in recipe.codings and not other_factors:
            coding = recipe.codings[atom]
            columns = design.X.columns(start + np.arange(len(coding.matrix(reduced)[1])))
            # Each level has its own row of the coding, and so its own value of this sum.
            level_keys = np.sqrt(np.arange(2.0, len(columns) + 2)) @ columns
            if len(np.unique(level_keys[has_weight].round(9))) < len(coding.levels):
                warn(
                    f"{design.response} is missing for a whole level of "
                    f"{recipe.expressions[atom].label}, so that term's coefficients may not be the "
                    "contrasts that their names say. Fit this response alone.",
                    DataWarning,
                )


def _error_rows(error: Exception) -> TableRows:
    """Return the one row that stands in the table for a response that failed."""
    is_package_error = isinstance(error, RobustSparseError)
    return [{"error": str(error) if is_package_error else f"{type(error).__name__}: {error}"}]


def _attempt(shared: ScanContext, name: str, y: Response, first: bool) -> TableRows:
    """Return one response's rows, or a row with its error message.

    A mistake in the arguments is raised instead, if this is the ``first`` response.
    """
    try:
        return shared.rows(name, y)
    except Exception as error:
        if first and isinstance(error, ArgumentError | FormulaError | OptionError):
            raise  # it would be the same for every response
        return _error_rows(error)


def scan(
    responses: Any,
    rhs: str | None = None,
    data: Any = None,
    fit: Callable[..., Any] = cogper,
    *,
    windows: Mapping[Any, Any] | pd.DataFrame | None = None,
    findings: bool = False,
    checkpoint: Any = None,
    client: Any = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    **options: Any,
) -> pd.DataFrame:
    """Fit each of many responses on one design, which is built and standardized once.

    Parameters
    ----------
    responses : list of str, DataFrame, array or sparse matrix
        Columns of ``data``, or a matrix with a column for each response. A frame is matched to the
        data by its sample names, which either may hold in its index or in a column.
    rhs : str, optional
        A formula's right-hand side, in which ``.`` is every column but the responses. ``X=`` can
        replace it or add to it.
    data : DataFrame, dict or path, optional
        Holds the variables of ``rhs``, and any responses that are given by name.
    fit : callable
        A fit function, such as `gper` or `quantile`.
    windows : mapping or DataFrame, optional
        Each response's own columns of ``X``, by name, position or mask. For genotypes, also a table
        indexed by response, with its ``chromosome``, ``start`` and ``end``.
    findings : bool
        Add the columns ``pvalue``, adjusted over the response's candidates, and ``set``, as in
        `Results.findings`. The block "scale" has the test of the spread. Each finding, and each
        block's strongest candidate, then has a row even if it was not selected.
    checkpoint : path, optional
        A folder that keeps each finished response. A later call with it fits only the rest.
    client : distributed.Client, optional
        The Dask cluster to fit on.
    n_jobs : int, optional
        Processes on this machine; -1 for all processors.
    progress : {"auto", True, False}
        Whether to show a bar. "auto" shows one for a long scan in a terminal or a notebook.
    **options
        Passed to ``fit``.

    Returns
    -------
    DataFrame
        A row for each non-zero coefficient: ``response``, ``tau``, ``block``, ``group``, ``column``
        and ``coef``, with its fit's ``lam``, ``nobs``, ``converged`` and any ``warning``. A
        response that failed has one row, with its ``error``. With ``penalty="none"`` a zero has a
        row too, and there are also ``estimate``, ``std_error``, ``df`` and ``p_value`` as in
        `tidy`. A small p-value is raised if a saddlepoint test gives a larger one, and
        ``corrected`` marks it. ``fdr`` is Benjamini and Hochberg's adjustment of ``test_p`` over
        the responses, for each coefficient. For a slope of the scale, ``test_p`` is a test of
        differential variability that borrows strength across the responses. Otherwise, and with
        clusters, related rows or curves, it is ``p_value``.

    Examples
    --------
    >>> import robustsparse as rs
    >>> births = rs.datasets.load("birthwt")
    >>> table = rs.scan(["bwt", "lwt"], "age + ht + ui", births, rs.gper, select="bic")
    >>> table.groupby("response")["group"].agg(list)["bwt"]
    ['Intercept', 'ht', 'ui']
    """
    if not getattr(fit, "_is_fit_function", False):
        raise ArgumentError(f"fit must be a fit function such as rs.gper, not {fit!r}.")
    for name in ("y", "validation", "formula"):
        if name in options:
            raise ArgumentError(f"scan() has no argument {name!r}, which belongs to one response.")
    check_jobs(n_jobs)
    check_flag("findings", findings)
    check_progress(progress)
    if client is not None and n_jobs is not None:
        raise OptionError("n_jobs has no effect with client=, whose workers are all used.")
    Options.check_names(fit, options)
    (labels, values, unusable), design = read_scan(responses, rhs, data, options)
    window_of = {} if windows is None else read_windows(windows, design, labels)
    shared = ScanContext(fit, design, options, findings, window_of)
    settings = {"fit": fit.__name__, **_non_default_options(fit, options)}
    if findings:
        settings["findings"] = findings
    if window_of:
        settings["windows"] = window_of
    unusable |= {name: error for name, error in window_of.items() if isinstance(error, DataError)}
    done = {name: _error_rows(error) for name, error in unusable.items()}
    values = {name: y for name, y in values.items() if name not in unusable}

    with Progress(progress) as bar:
        store = None
        if checkpoint is not None:
            store = Checkpoint(checkpoint, design, settings)
            for name, rows in store.finished(values).items():
                # Stored tests that lack the saddlepoint correction are computed again.
                if not shared.has_tests or "corrected" in rows[0]:
                    done[name] = rows
        jobs = {name: y for name, y in values.items() if name not in done}
        if shared.has_tests and len(jobs) > 1:
            for name, rows in _solve_in_batch(shared, settings, jobs).items():
                done[name] = rows
                del jobs[name]
        bar.expect(len(jobs))
        finished = _fit_on_workers(shared, jobs, n_jobs, client, singly=store is not None)
        with closing(finished):
            for name, rows in finished:
                done[name] = rows
                if store is not None and "error" not in rows[0]:
                    store.add(name, values[name], rows)
                bar.tick()
    is_dependent = design.is_related or settings.keys() & {"cluster", "strata"}
    if shared.has_tests and is_dependent:
        _add_skewness_warnings(done, values, design.weights > 0)
    table = frame_of(labels, done, findings=findings, tests=shared.has_tests)
    if shared.has_tests:
        test_p = table["p_value"]
        if not is_dependent:
            test_p = with_spread_tests(table, _by_design(shared, values))
        table["fdr"] = false_discovery_rates(table, test_p)
        table["test_p"] = test_p
    return table


def _by_design(
    shared: ScanContext, responses: Mapping[str, Response]
) -> Iterator[tuple[Design, Mapping[str, Response]]]:
    """Yield each design with the responses that have it: all at once, unless they have windows."""
    if not shared.windows:
        yield shared.design, responses
        return
    for name, y in responses.items():
        yield restrict_to_window(shared.design, shared.windows[name], {})[0], {name: y}


def _is_skewed(y: Floats) -> bool:
    """Return whether the sample skewness, √n Σd³ / (Σd²)^1.5 for deviations d, is beyond ±1."""
    if not len(y):
        return False
    deviations = y - y.mean()
    sum_of_cubes = deviations @ (deviations * deviations)
    return bool(abs(sum_of_cubes) * np.sqrt(len(y)) > (deviations @ deviations) ** 1.5 > 0)


def _add_skewness_warnings(
    done: Mapping[str, TableRows], responses: Mapping[str, Response], has_weight: np.ndarray
) -> None:
    """Add a warning to the rows of each skewed response that was fitted."""
    for name, response in responses.items():
        y = np.asarray(response)
        if _is_skewed(y[has_weight & np.isfinite(y)]) and "error" not in done[name][0]:
            for row in done[name]:
                row["warning"] = f"{row['warning'] or ''} {_SKEWED}".lstrip()


def _solve_in_batch(
    shared: ScanContext, settings: dict[str, Any], jobs: dict[str, Response]
) -> dict[str, TableRows]:
    """Return the rows of the responses that can be solved together, by name.

    These take less time to solve than to write, so a checkpoint does not keep them. One ordinary
    fit to noise supplies the rows' labels.
    """
    if not can_solve_together(shared.design, settings):
        return {}
    noise = np.random.default_rng(0).normal(size=len(shared.design.y))
    template = _attempt(shared, PLACEHOLDER_RESPONSE, noise, first=True)
    return solved_together(shared.design, settings, jobs, template)


def _non_default_options(fit: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that differ from the defaults of ``fit``.

    A checkpoint records only these, so that it stays valid when a release adds an option.
    """
    defaults = {
        name: parameter.default for name, parameter in inspect.signature(fit).parameters.items()
    }
    defaults["cov_type"] = "cql" if fit.__name__ == "pcql" else "sandwich"
    return {
        name: value for name, value in options.items() if digest(value) != digest(defaults[name])
    }


def _fit_on_workers(
    shared: ScanContext, jobs: dict[str, Response], n_jobs: int | None, client: Any, singly: bool
) -> Generator[tuple[str, TableRows], None, None]:
    """Yield each response's name and rows as its fit finishes.

    The first response is fitted alone, which checks the options and standardizes the design for the
    others. ``singly`` asks for each result as soon as it is ready, for a checkpoint.
    """
    tasks: list[Any] = [(name, y, k == 0) for k, (name, y) in enumerate(jobs.items())]
    if client is not None:
        finished = on_cluster(_attempt, shared, tasks, client)
    else:
        finished = on_processes(_attempt, shared, tasks, n_jobs, singly)
    with closing(finished):
        for name, rows in finished:
            yield name, [{"error": str(rows)}] if isinstance(rows, Lost) else rows
