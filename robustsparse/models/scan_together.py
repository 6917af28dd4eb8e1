"""Solve a scan's responses in batches, if there are few terms, no penalty and independent rows.

Responses that lack equally many rows share a batch, in which each has its own rows of the design.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from ..design.design import Design
from ..design.values import Bools, Floats
from ..errors import collected_warnings
from ..inference.batched_expectiles import fit_expectile_batch
from ..inference.core.influence import THIN_TAIL
from ..inference.far_tails import FarTails
from ..solver.losses import expectile
from ..solver.threads import single_threaded_blas
from ..storage.matrix import chunks
from .checkpoint import TableRows
from .scan_responses import Response
from .scan_rows import test_cells
from .setup import _warn_of_degenerate_response

_EXPECTILE_FITS = "sales", "gper", "cosales", "cogper"
# Beyond this condition number or leverage, each response needs the care of a fit of its own.
_MAX_CONDITION = 1e6
_MAX_LEVERAGE = 0.99


def _regressors(design: Design) -> Floats:
    """Return the intercept and the design's columns, each as a row."""
    return np.vstack([np.ones(len(design.y)), design.X.columns(design.sides[0].columns)])


def _is_regular(X: Floats) -> Bools:
    """Mark the designs, (designs, k, n), that are well conditioned and have no extreme leverage."""
    unit_columns = X / np.linalg.norm(X, axis=2, keepdims=True).clip(1e-300)
    Q, R = np.linalg.qr(unit_columns.swapaxes(1, 2))
    leverage = np.sum(Q**2, axis=2).max(axis=1)
    return np.asarray((np.linalg.cond(R) < _MAX_CONDITION) & (leverage < _MAX_LEVERAGE))


def can_solve_together(design: Design, settings: Mapping[str, Any]) -> bool:
    """Return whether a scan's responses can be solved in batches.

    That needs an unpenalized expectile fit at one tau, independent rows of equal weight, and a
    well-conditioned design with an intercept and at most √n columns. ``settings`` holds the name of
    the fit function and the options that are not at their defaults.
    """
    n, p = design.X.shape
    is_plain = settings["fit"] in _EXPECTILE_FITS and np.ndim(settings.get("tau", 0.5)) == 0
    is_plain &= settings.keys() - {"tau", "missing"} == {"fit", "penalty"}
    is_plain &= not design.is_related and not np.ptp(design.weights) and design.variants is None
    if not (is_plain and len(design.sides) == 1 and design.sides[0].intercept and p * p <= n):
        return False
    return bool(_is_regular(_regressors(design)[None])[0])


def _batches(
    design: Design, responses: Mapping[str, Response], allows_missing: bool
) -> Iterator[tuple[list[str], Floats, Floats]]:
    """Yield names, columns and values less the offset, for responses with equally many rows.

    The values are (responses, rows) and the columns are (1 or responses, k, rows). A response is
    left out if it is constant or infinite, or if its own rows are not a design for a batch.
    """
    X = _regressors(design)
    n = X.shape[1]
    # With fewer rows than the square of its slopes, a fit's tests take another starting point.
    least_rows = max((len(X) - 1) ** 2, len(X) + 2) if allows_missing else n
    by_count = defaultdict(list)
    for name, y in responses.items():
        by_count[n - np.count_nonzero(np.isnan(y))].append(name)
    for count, names in by_count.items():
        if count < least_rows:
            continue
        for chunk in chunks(len(names), X.size):
            Y = np.array([np.asarray(responses[name]) for name in names[chunk]])
            rows = np.nonzero(~np.isnan(Y))[1].reshape(len(Y), count)
            Y = np.take_along_axis(Y, rows, axis=1)
            usable = np.isfinite(Y).all(axis=1) & (Y.max(axis=1) > Y.min(axis=1))
            columns = X[None]
            if count < n:
                columns = X[:, rows].swapaxes(0, 1)
                usable &= _is_regular(columns)
                columns = columns[usable]
            if usable.any():
                usable_names = [names[chunk.start + k] for k in np.flatnonzero(usable)]
                yield usable_names, columns, (Y - design.offset[rows])[usable]


def _tie_warnings(design: Design, name: str, response: Response) -> list[str]:
    """Return the warning that a fit of its own gives a response that is mostly tied, if any."""
    y = np.asarray(response)
    ordered = np.sort(y[~np.isnan(y)])
    if 2 * np.count_nonzero(ordered == ordered[len(ordered) // 2]) <= len(ordered):
        return []
    with collected_warnings() as notes:
        weights = design.weights * ~np.isnan(y)
        _warn_of_degenerate_response(replace(design, y=y, weights=weights, response=name))
    return list(notes)


def solved_together(
    design: Design,
    settings: Mapping[str, Any],
    responses: Mapping[str, Response],
    template: TableRows,
) -> dict[str, TableRows]:
    """Return by name the table's rows for each response that the batched solver could fit.

    ``template`` holds the rows of an ordinary fit on this design, whose labels are copied. The
    responses that are left out need a fit of their own, which can warn about them.
    """
    is_coupled = settings["fit"].startswith("co")
    block_count = 2 if is_coupled else 1
    if len(template) != len(_regressors(design)) * block_count:
        return {}
    tau = template[0]["tau"]
    loss = expectile(0.5 if is_coupled else tau)
    prefixes = ["scale_" if row["block"] == "scale" else "" for row in template]
    thin_notes = [
        f"{prefix}{row['column']}: {THIN_TAIL}."
        for prefix, row in zip(prefixes, template, strict=True)
    ]
    solved = {}
    with single_threaded_blas():
        for names, X, Y in _batches(design, responses, settings.get("missing") != "raise"):
            batch = fit_expectile_batch(X, Y, tau, is_coupled)
            weights = np.full(Y.shape[1], 1.0 / Y.shape[1])
            far_tails = [FarTails([columns] * block_count, weights) for columns in X]
            for k in np.flatnonzero(batch.is_solved):
                name = names[k]
                coefficients = batch.coefficients[k]
                own_tails = far_tails[k if len(X) > 1 else 0]
                pvalues = own_tails.pvalues(loss, Y[k], coefficients, batch.tests[k, :, -1])
                notes = _tie_warnings(design, name, responses[name])
                notes += compress(thin_notes, batch.is_thin[k])
                common = {"nobs": Y.shape[1], "warning": " ".join(notes) or None}
                tests = test_cells(batch.tests[k], pvalues)
                solved[name] = [
                    {**row, **common, "coef": coef, **cells}
                    for row, coef, cells in zip(template, coefficients.tolist(), tests, strict=True)
                ]
    return solved
