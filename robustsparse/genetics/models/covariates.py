"""The people and the covariates of a genome-wide scan."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...design.design import Design
from ...design.from_formula import from_formula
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
from ..design.genotypes import Genotypes


def covariate_design(
    formula: Any, data: Any, X: Any, subset: Any
) -> tuple[Design, pd.DataFrame, Ints]:
    """Return the covariates' design, the data of its rows, and each one's row in X."""
    if not isinstance(X, Genotypes):
        raise ArgumentError(f"X must be genotypes from read_plink, not {type(X).__name__}.")
    if not isinstance(formula, str):
        raise ArgumentError(f"The formula must be a string, such as 'y ~ 1', not {formula!r}.")
    table = Table(data)
    selection = RowSelection.read(None, subset, table, table.rows)
    rows = find_people(X._samples, table.frame, "data", selection.studied)
    selection = replace(selection, studied=selection.studied & (rows >= 0))
    design = from_formula(formula, table, selection, "drop", True)
    if len(design.sides) > 1 or design.levels or not design.sides[0].intercept:
        raise FormulaError(
            "gwas() takes covariates with an intercept, and no bar: they serve the mean and the "
            "spread alike. For relatives, give kinship=."
        )
    design = design.take(np.flatnonzero(design.weights > 0))
    rows = rows[design.kept]
    people = table.frame[design.kept]
    again = pd.Index(rows).duplicated()
    if again.any():
        raise DataError(
            f"gwas() needs one row for each person, but {listing(X.index[rows[again]].unique())} "
            "have more. Average them, or use cosales with (1 | IID)."
        )
    return design, people, rows
