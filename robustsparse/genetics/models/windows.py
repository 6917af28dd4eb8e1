"""The option ``windows=`` of `scan`: each response gets its own columns of X, as in cis-QTLs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...design.design import Design, Side
from ...design.values import Ints, level_text
from ...errors import ArgumentError, DataError, OptionError, listing
from ...memory import check_fits_in_memory
from ...storage.dense import Dense
from ..design.genotypes import resolve_indices
from ..design.variant_columns import named_variants
from ..files.plink_codes import chromosome_code

_REGION_COLUMNS = ["chromosome", "start", "end"]


def read_windows(
    windows: Any, design: Design, responses: Iterable[str]
) -> dict[str, Ints | DataError]:
    """Return for each response the indices of its columns in ``X=``, or the error in its window.

    ``windows`` maps each response to its columns, or is a table of genomic regions.
    """
    if not design.n_matrix_columns or np.any(design.sides[0].sizes[-design.n_matrix_columns :] > 1):
        raise OptionError("windows chooses among the columns of X=, each of which must be a term.")
    names = pd.Index(design.names[-design.n_matrix_columns :])
    if isinstance(windows, pd.DataFrame):
        windows = _variants_in_regions(windows, design.variants)
    elif isinstance(windows, Mapping) and len(named := named_variants(design)):
        windows = {name: _without(window, named.index) for name, window in windows.items()}
    if not isinstance(windows, Mapping):
        raise ArgumentError(
            "windows must map each response to its columns, or be a table of regions."
        )
    windows = {str(name): window for name, window in windows.items()}
    if lacking := [name for name in responses if name not in windows]:
        raise OptionError(f"windows has none for the response {listing(lacking)}.")
    columns: dict[str, Ints | DataError] = {}
    for name in responses:
        try:
            columns[name] = np.sort(resolve_indices(windows[name], names, "column"))
        except DataError as error:
            columns[name] = DataError(f"The window of {name} cannot be used. {error}")
    return columns


def _without(window: Any, named: pd.Index) -> list[str]:
    """Return a window's IDs, less the variants that the formula names and so takes out of X."""
    ids = [window] if isinstance(window, str) else window
    if not isinstance(ids, Iterable) or not all(isinstance(name, str) for name in ids):
        raise OptionError(
            "The formula names a variant, which leaves X. So give windows by ID or as regions, and "
            "not by position."
        )
    return [name for name in ids if name not in named]


def _variants_in_regions(regions: pd.DataFrame, variants: pd.DataFrame | None) -> dict[Any, Ints]:
    """Return the indices of the variants in each region, both ends included."""
    if variants is None or not set(_REGION_COLUMNS) <= set(regions) or not regions.index.is_unique:
        raise OptionError(
            "A table of windows needs X=read_plink(...), one row for each response in its index, "
            f"and the columns {', '.join(_REGION_COLUMNS)}."
        )

    # A region's chromosome may be spelt as in the file, or in any way that PLINK knows.
    code_of = dict(variants[["chromosome", "code"]].drop_duplicates().to_numpy())
    codes = [
        code_of.get(level_text(name), chromosome_code(name)).upper()
        for name in regions["chromosome"]
    ]
    position = variants["position"].to_numpy()
    by_chromosome = variants.groupby(variants["code"].str.upper()).indices
    windows = {}
    for name, code, start, end in zip(
        regions.index, codes, regions["start"], regions["end"], strict=True
    ):
        indices = by_chromosome.get(code, np.zeros(0, np.int64))
        windows[name] = indices[(start <= position[indices]) & (position[indices] <= end)]
    return windows


def restrict_to_window(
    design: Design, window: Ints, options: dict[str, Any]
) -> tuple[Design, dict[str, Any]]:
    """Return the design that has only a window's columns of X, and the options to match."""
    first = len(design.names) - design.n_matrix_columns
    count = design.n_matrix_columns
    columns = np.append(np.arange(first), first + window)
    check_fits_in_memory(
        8.0 * len(columns) * len(design.y), "A window is held in memory", "Narrow it."
    )
    sides = [
        Side(
            side.terms[:-count] + [side.terms[k - count] for k in window.tolist()],
            np.append(side.sizes[:-count], np.ones(len(window), np.int64)),
            np.append(side.columns[:-count], first + np.arange(len(window))),
            side.intercept,
        )
        for side in design.sides
    ]
    groups = options.get("groups")
    is_named = isinstance(groups, pd.Series) and groups.index.dtype.kind not in "iu"
    if groups is not None and not is_named and not isinstance(groups, str | Mapping):
        if len(groups) != count:
            raise OptionError(f"groups has {len(groups):,} labels for {count:,} columns.")
        options = {**options, "groups": np.asarray(groups)[window]}
    X = Dense(design.X.columns(columns).T)
    names = [design.names[k] for k in columns.tolist()]
    design = replace(design, X=X, names=names, sides=sides, n_matrix_columns=len(window))
    if design.variants is not None:
        # A scan never predicts, so the recipe is needed only for the variants' positions.
        recipe: Any = design.recipe
        variants = design.variants.iloc[window]
        if hasattr(recipe, "matrix"):
            recipe = replace(recipe, matrix=replace(recipe.matrix, variants=variants))
        else:
            recipe = replace(recipe, variants=variants)
        design = replace(design, recipe=recipe)
    return design, options
