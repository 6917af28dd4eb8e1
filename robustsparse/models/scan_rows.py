"""Build the table of a scan: the rows that each fit adds, and the frame that holds them all."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..design.values import Floats
from ..errors import DataError
from ..inference.far_tails import FarTails
from ..inference.findings.multiplicity import adjust
from ..record.spec import ROLES
from ..results.results import Results
from ..solver.losses import ComponentLoss
from ..solver.threads import single_threaded_blas
from .checkpoint import TableRows

# The table's columns, with their dtypes.
_COLUMNS: dict[str, Any] = {
    "response": object,
    "tau": float,
    "block": object,
    "group": object,
    "column": object,
    "coef": float,
    "lam": float,
    "nobs": "Int64",
    "converged": "boolean",
    "warning": object,
    "error": object,
}
_FINDING_COLUMNS = {"pvalue": float, "set": object}
_TIDY_COLUMNS = ["estimate", "std_error", "df", "p_value"]
_TEST_COLUMNS = {
    "std_error": float,
    "df": float,
    "p_value": float,
    "estimate": float,
    "corrected": "boolean",
}


def _coefficient_rows(res: Results, with_zeros: bool) -> Iterator[dict[str, Any]]:
    """Yield a row for each non-zero coefficient, or ``with_zeros`` for every coefficient."""
    spec = res._spec
    values = res.params.to_numpy()
    places = np.flatnonzero((values != 0) | with_zeros)
    blocks = _block_names(res)
    for k, group in zip(places, spec.group_labels(places), strict=True):
        column = spec.design.names[spec.column[k]] if spec.column[k] >= 0 else group
        yield {
            "block": blocks[spec.block[k]],
            "group": str(group),
            "column": column,
            "coef": float(values[k]),
        }


def test_cells(numbers: Floats, pvalues: Floats) -> list[dict[str, Any]]:
    """Return the cells that each coefficient's test adds to its row.

    Each row of ``numbers`` is an estimate, standard error, df and t-test p-value. ``pvalues`` are
    the p-values after the saddlepoint correction.
    """
    return [
        dict(zip(_TIDY_COLUMNS, t_test, strict=True))
        | {"p_value": pvalue, "corrected": pvalue > t_test[-1]}
        for t_test, pvalue in zip(numbers.tolist(), pvalues.tolist(), strict=True)
    ]


def _saddlepoint_pvalues(res: Results, pvalues: Floats) -> Floats:
    """Return the t-test ``pvalues`` of all ``params``, raised where a saddlepoint test is larger.

    With clusters, related rows, a composite loss or curves they are returned unchanged.
    """
    spec, fit = res._spec, res._live
    design = spec.design
    loss = ComponentLoss(fit.fit.loss.components[:1])
    is_independent = spec.clusters is None and not design.is_related
    if not is_independent or fit.task_inference.is_composite or spec.curve_mask.any():
        return pvalues
    has_weight = design.weights > 0
    weights = design.weights[has_weight] / design.weights.sum()
    y = (design.y - design.offset)[has_weight]
    places = (np.flatnonzero(spec.block == k) for k in range(len(spec.groupings)))
    with single_threaded_blas():
        blocks = [spec.columns(design.X, block_places)[:, has_weight] for block_places in places]
        return FarTails(blocks, weights).pvalues(loss, y, res.params.to_numpy(), pvalues)


def _with_tests(res: Results, rows: TableRows, notes: list[str]) -> TableRows:
    """Return the rows with their tests. The reason for any missing test is added to ``notes``."""
    try:
        table = res.tidy().reindex(res.params.index)
    except DataError as error:
        notes.append(f"There are no standard errors. {error}")
        return [row | dict.fromkeys(_TIDY_COLUMNS, np.nan) | {"corrected": False} for row in rows]
    pvalues = _saddlepoint_pvalues(res, table["p_value"].to_numpy())
    notes += [f"{name}: {note}." for name, note in table["note"].dropna().items() if note]
    cells = test_cells(table[_TIDY_COLUMNS].to_numpy(), pvalues)
    return [row | row_cells for row, row_cells in zip(rows, cells, strict=True)]


def _block_names(res: Results) -> tuple[str, ...]:
    """Return the entries of the column ``block``: mean and scale, or what the fit estimates."""
    return ROLES if res._spec.is_coupled else (res._estimates.target,)


def _with_findings(res: Results, rows: TableRows) -> TableRows:
    """Return the rows with the adjusted p-value and the set of each tested term.

    Each finding, and each block's strongest candidate, gets a row even if it was not selected.
    """
    findings = res.findings()
    spec = res._spec
    for k, (block, question) in enumerate(zip(_block_names(res), findings.table, strict=False)):
        pvalues = findings.table[question].dropna()
        grouping = spec.groupings[k]
        leads = findings.found[question]
        penalized = pvalues.drop(spec.labels(res._live.task.factors == 0, k), errors="ignore")
        always_shown = [*leads, *penalized.nsmallest(1).index]
        by_column = {
            row["column"]: row for row in rows if row["block"] == block and "column" in row
        }
        selected = [label for column in by_column for label in _group_and_term(grouping, column)]
        tested = [label for label in selected if label in pvalues.index]
        for term in dict.fromkeys([*always_shown, *tested]):
            names = (grouping.names[j] for j in grouping.positions(term))
            term_rows = [by_column[name] for name in names if name in by_column]
            if not term_rows:
                term_rows = [{"block": block, "group": str(term), "coef": 0.0}]
                rows.extend(term_rows)
            members = ", ".join(map(str, findings.sets[term])) if term in leads else None
            for row in term_rows:
                row |= {"pvalue": float(pvalues[term]), "set": members}
    return rows


def _group_and_term(grouping: Any, column: str) -> list[Hashable]:
    """Return the labels under which a column may be tested: its group's and its term's."""
    places = grouping.positions(column, False)[:1]
    return [
        label
        for k in places
        for label in (
            grouping.labels[grouping.group_of[k]],
            grouping.side.terms[grouping.term_of[k]],
        )
    ]


def rows_of(res: Results, findings: bool, tests: bool, notes: list[str]) -> TableRows:
    """Return a fit's rows, without its warnings; a refusal of findings is added to ``notes``."""
    rows = list(_coefficient_rows(res, with_zeros=tests))
    if tests:
        rows = _with_tests(res, rows, notes)
    if findings:
        try:
            rows = _with_findings(res, rows)
        except DataError as error:
            notes.append(f"There are no p-values. {error}")
    common = {"tau": res.tau, "lam": res.lam, "nobs": res.nobs, "converged": res.converged}
    return [{**common, **row} for row in rows or [{}]]


def frame_of(
    labels: Mapping[str, Hashable], done: Mapping[str, TableRows], findings: bool, tests: bool
) -> pd.DataFrame:
    """Return the table of a scan, from each response's label and the rows that are ``done``."""
    rows = [{"response": label, **row} for name, label in labels.items() for row in done[name]]
    columns = dict(_COLUMNS)
    if findings:
        columns |= _FINDING_COLUMNS
    if tests:
        columns |= _TEST_COLUMNS
    return pd.DataFrame(
        {
            name: pd.Series([row.get(name) for row in rows], dtype=dtype)
            for name, dtype in columns.items()
        }
    )


def false_discovery_rates(table: pd.DataFrame, pvalues: pd.Series) -> Any:
    """Return the Benjamini-Hochberg adjustment of each coefficient's ``pvalues`` over responses."""
    keys = [table["tau"], table["block"], table["column"]]
    by_coefficient = pvalues.groupby(keys, dropna=False)
    return by_coefficient.transform(lambda family: adjust(family.to_numpy(), "bh"))
