"""Which columns of a design are the counts of variants."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...design.design import Design
from ...design.joined import JoinedRecipe
from ...design.recipe import formula_of


def named_variants(design: Design) -> pd.DataFrame:
    """Return the table of the variants that the design's formula reads from X; it may be empty."""
    recipe = design.recipe
    return (
        recipe.named.variants
        if isinstance(recipe, JoinedRecipe) and recipe.named
        else pd.DataFrame()
    )


def variant_columns(design: Design) -> pd.DataFrame:
    """Return the table of the variants whose counts are in the design, each with its ``column``.

    They are X's variants, after any that the formula names as terms on their own.
    """
    assert design.variants is not None
    first = len(design.names) - len(design.variants)
    of_x = design.variants.assign(column=first + np.arange(len(design.variants)))
    formula = formula_of(design.recipe)
    column_of = dict(zip(formula.copied_variables, formula.copied_columns, strict=True))
    terms = [name for name in named_variants(design).index if name in column_of]
    if not terms:
        return of_x
    of_formula = named_variants(design).loc[terms]
    return pd.concat([of_formula.assign(column=[column_of[name] for name in terms]), of_x])
