"""Put the test of differential variability into the table of a scan.

The test runs when all the fits are done, from the responses and the design alone. So it is the same
whether a response was solved in a batch, on a worker, or in an earlier run with a checkpoint.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..design.design import INTERCEPT, Design, Side
from ..design.recipe import formula_of
from ..design.values import Floats
from ..inference.moderation import VariancePrior
from ..inference.permutation_null import calibrated, permutation_count, permuted_responses
from ..inference.variability import (
    SpreadDeviances,
    is_contrast,
    moderated_pvalues,
    spread_deviances,
)
from ..solver.threads import single_threaded_blas
from ..storage.matrix import chunks
from .scan_responses import Response


class _Batch(NamedTuple):
    """Some responses with one design: their deviances, and those of their permuted copies.

    ``tested`` has the position of each tested column of the scale, by name.
    """

    names: list[str]
    tested: dict[str, int]
    observed: SpreadDeviances
    permuted: SpreadDeviances


def _columns_of(design: Design, side: Side) -> tuple[list[str], Floats]:
    """Return the names and values, (k, n), of a side's columns in the rows that have weight."""
    names = [design.names[k] for k in side.columns]
    columns = design.X.columns(side.columns)
    if side.intercept:
        names.insert(0, INTERCEPT)
        columns = np.vstack([np.ones(len(design.y)), columns])
    return names, columns[:, design.weights > 0]


def _batches(design: Design, responses: Mapping[str, Response], total: int) -> Iterator[_Batch]:
    """Yield the deviances of the responses that have one design, of a ``total`` in the scan."""
    has_weight = design.weights > 0
    _, mean_columns = _columns_of(design, design.sides[0])
    column_names, scale_columns = _columns_of(design, design.sides[-1])
    tested = {column_names[k]: int(k) for k in np.flatnonzero(is_contrast(scale_columns))}
    if not tested:
        return
    copies = permutation_count(total, scale_columns.size)
    all_names = list(responses)
    for chunk in chunks(len(all_names), mean_columns.size + scale_columns.size, copies):
        names = all_names[chunk]
        Y = np.array([np.asarray(responses[name]) for name in names])
        Y = (Y - design.offset)[:, has_weight]
        weights = design.weights[has_weight] * ~np.isnan(Y)
        Y = np.nan_to_num(Y)
        permuted = permuted_responses(mean_columns, Y, weights, names, copies)
        yield _Batch(
            names,
            tested,
            spread_deviances(mean_columns, scale_columns, Y, weights),
            spread_deviances(mean_columns, scale_columns, permuted, weights.repeat(copies, axis=0)),
        )


def _pvalues(batches: list[_Batch]) -> dict[tuple[str, str], float]:
    """Return the p-value of each response and column, borrowing strength over all the batches."""
    prior = VariancePrior.of(
        np.concatenate([batch.observed.dispersion for batch in batches]),
        np.concatenate([batch.observed.df for batch in batches]),
    )
    by_column = defaultdict(list)
    for batch in batches:
        observed = moderated_pvalues(batch.observed, prior)
        permuted = moderated_pvalues(batch.permuted, prior)
        for column, k in batch.tested.items():
            by_column[column].append((batch.names, observed[:, k], permuted[:, k]))
    pvalues = {}
    for column, parts in by_column.items():
        names, observed, permuted = map(np.concatenate, zip(*parts, strict=True))
        keys = ((name, column) for name in names.tolist())
        pvalues.update(dict(zip(keys, calibrated(observed, permuted).tolist(), strict=True)))
    return pvalues


def with_spread_tests(
    table: pd.DataFrame, designs: Iterable[tuple[Design, Mapping[str, Response]]]
) -> pd.Series:
    """Return the table's ``p_value``, with the test of variability for each slope of a scale.

    ``designs`` yields each design with its responses, whose rows must be independent. A design with
    curves keeps its p-values, because the test would not penalize their columns.
    """
    pvalues = table["p_value"].copy()
    scale_rows = table[table["block"] == "scale"]
    if scale_rows.empty:
        return pvalues
    keys = list(zip(map(str, scale_rows["response"]), scale_rows["column"], strict=True))
    fitted = {name for name, _ in keys}
    batches: list[_Batch] = []
    with single_threaded_blas():
        for design, responses in designs:
            if not formula_of(design.recipe).curves():
                usable = {name: y for name, y in responses.items() if name in fitted}
                batches += _batches(design, usable, len(fitted))
    if batches:
        pvalues[scale_rows.index] = list(map(_pvalues(batches).get, keys, scale_rows["p_value"]))
    return pvalues
