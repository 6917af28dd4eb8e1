"""The people and the covariates of a genome-wide scan."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...design.design import Design
from ...design.from_formula import from_formula
from ...design.named_variants import NamedVariants
from ...design.people import find_people
from ...design.selection import RowSelection
from ...design.table import Table
from ...design.values import Ints
from ...errors import (
    ArgumentError,
    DataError,
    FormulaError,
    listing,
)
from ...models.setup import warn_of_ranked_missing_codes
from ..design.genotypes import Genotypes


def covariate_design(
    formula: Any, data: Any, X: Any, subset: Any
) -> tuple[Design, pd.DataFrame, Ints]:
    """Return the covariates' design, all the data, and the row in X of each of the design's rows.

    The formula may name variants of X. People without a call for one of them are left out.
    """
    if not isinstance(X, Genotypes):
        raise ArgumentError(f"X must be genotypes from read_plink, not {type(X).__name__}.")
    if not isinstance(formula, str):
        raise ArgumentError(f"The formula must be a string, such as 'y ~ 1', not {formula!r}.")
    table = Table(data)
    selection = RowSelection.read(None, subset, table, table.rows)
    rows = find_people(X._samples, table.frame, "data", selection.studied)
    selection = replace(selection, studied=selection.studied & (rows >= 0))
    named = NamedVariants.of(formula, table, X)
    with_variants = named.completed(table, X) if named else table
    variant_names = named.names if named else []
    design = from_formula(formula, with_variants, selection, "drop", True, None, variant_names)
    if len(design.sides) > 1 or design.levels or not design.sides[0].intercept:
        raise FormulaError(
            "gwas() takes covariates with an intercept, and no bar: they serve the mean and the "
            "spread alike. For relatives, give kinship=."
        )
    warn_of_ranked_missing_codes(design)
    design = design.take(np.flatnonzero(design.weights > 0))
    rows = rows[design.kept]
    again = pd.Index(rows).duplicated()
    if again.any():
        raise DataError(
            f"gwas() needs one row for each person, but {listing(X.index[rows[again]].unique())} "
            "have more. Average them, or use cosales with (1 | IID)."
        )
    return design, table.frame, rows
