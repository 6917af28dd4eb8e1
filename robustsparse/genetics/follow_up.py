"""Ask what lies behind one variant's effect on the spread."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.named_variants import NamedVariants
from ..design.table import Table
from ..design.values import Bools, Ints
from ..errors import DataError
from ..models.coupled import cogper
from .design.genotypes import Genotypes, resolve_indices


class Study(NamedTuple):
    """The inputs of one trait's scan.

    Attributes
    ----------
    kept, rows
        A mask of the rows of ``data`` that were studied, and their positions in ``X``.
    kinship
        The option of that name, with the genotypes in place of True.
    adds_sex
        Whether sex joined the covariates on X.
    """

    formula: str
    data: pd.DataFrame
    kept: Bools
    rows: Ints
    X: Genotypes
    kinship: Any
    adds_sex: bool


def explain_variant(study: Study, variant: str, candidates: Any) -> pd.DataFrame:
    """Return `CoupledResults.explain` for the unpenalized fit of the covariates and one variant.

    That fit has the people who count in the variant's own test, and on X it has their sex.
    """
    X = study.X
    (column,) = resolve_indices([variant], X.columns, "variant")
    table = Table(study.data[study.kept])
    if variant in table:
        raise DataError(f"The data have a column {variant}, which hides the variant. Rename it.")
    named = NamedVariants.of(study.formula, table, X)
    data = (named.completed(table, X) if named else table).frame
    counts = X._variant_counts(variant).to_numpy()[study.rows]
    male = X._male.to_numpy()[study.rows]
    formula = study.formula
    if X._codes[column] == "Y" and X._male.any():
        counts = np.where(male, counts, np.nan)
    elif X._codes[column] == "X" and study.adds_sex:
        name = "is_male"
        while name in data:
            name += "_"
        data = data.assign(**{name: 1.0 * male})
        formula += f" + {name}"
    term = variant if variant.isidentifier() else f"`{variant}`"
    fit = cogper(
        f"{formula} + {term}",
        data.assign(**{variant: counts}),
        penalty="none",
        kinship=study.kinship,
        subset=np.isfinite(counts),
        progress=False,
    )
    return pd.DataFrame(fit.explain(variant, candidates))
