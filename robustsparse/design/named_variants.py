"""The variants of ``X=`` that a formula names by their IDs, as in ``ldl ~ age + rs123``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import collected_warnings
from .by_person import MatrixByPerson
from .formula import atom_of
from .people import find_people
from .table import Table
from .tokens import tokenize


def _variable_names(formula: str) -> list[str]:
    """Return the words of a formula that may be variables: not functions or their arguments."""
    tokens = tokenize(formula)
    names = []
    for k, token in enumerate(tokens):
        following = tokens[k + 1].text if k + 1 < len(tokens) else ""
        if token.text == "Q" and following == "(":
            names.append(atom_of(tokens[k : k + 4]).variable)
        elif token.kind in ("name", "quoted") and following not in ("(", "="):
            names.append(token.text.strip("`"))
    return [name for name in dict.fromkeys(names) if name is not None]


@dataclass(frozen=True)
class NamedVariants:
    """The variants that a formula reads as if they were columns of the data.

    A missing call is a missing value, as in any other variable of a formula.

    Attributes
    ----------
    variants
        The table of those variants, with the allele that is counted.
    """

    variants: pd.DataFrame

    @classmethod
    def of(cls, formula: str, table: Table, X: MatrixByPerson) -> NamedVariants | None:
        """Return the variants of X that a formula names and the data lack; None if it has none."""
        variants = X._variants_named([x for x in _variable_names(formula) if x not in table])
        return cls(variants) if len(variants) else None

    @property
    def names(self) -> list[str]:
        """The variants' IDs."""
        return list(self.variants.index)

    def completed(self, table: Table, X: MatrixByPerson, imputes: bool = False) -> Table:
        """Return ``table`` with the allele counts of those variants that it has no column for.

        With ``imputes``, a variant that X lacks counts as its mean in the fit.
        """
        lacking = self.variants[[name not in table for name in self.names]]
        if not len(lacking):
            return table
        counts = X._counts_of(lacking, imputes)
        with collected_warnings():  # those without genotypes are named when X is matched
            rows = find_people(X._samples, table.frame, "data")
        values = np.where(rows < 0, np.nan, counts[:, rows])
        return table.with_columns_appended(pd.DataFrame(values.T, table.index, list(lacking.index)))
