"""The table of `explain`: the rivals of one term's spread, ranked, and pooled over imputations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..inference.core.wald import ALPHA
from ..inference.findings.multiplicity import adjust
from ..inference.pooling import pooled_pvalues

LEAST_SHARE = 1 / 3  # of a term's effect, that a rival must remove to count as explaining it


class RivalRow(NamedTuple):
    """One rival of one term, as a row of the table of `explain`.

    Attributes
    ----------
    formula, p_value, df
        The rival in formula text, the p-value of adding it to the mean, and its number of columns.
    spread_p, share
        The term's p-value for spread once the mean has the rival, and the share of its effect that
        the rival removes.
    gain
        The rise in the mean's normal log-likelihood, less the rival's number of columns.
    """

    formula: str
    p_value: float
    df: int
    spread_p: float
    share: float
    gain: float

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """The sort key: rivals that explain, then the significant, each class by its gain."""
        is_significant = self.p_value <= ALPHA
        return not (is_significant and self.share >= LEAST_SHARE), not is_significant, -self.gain


def rival_table(by_imputation: Sequence[Sequence[RivalRow]], term_df: float) -> pd.DataFrame:
    """Return the rivals that every imputation has, the best first.

    The rivals' own p-values are adjusted by Holm's (1979) method.
    A single fit counts as one imputation. ``term_df`` counts the constraints in the term's test.
    """
    by_formula = [{row.formula: row for row in rows} for rows in by_imputation]
    shared = [formula for formula in by_formula[0] if all(formula in rows for rows in by_formula)]
    rows = [_pooled([rows[formula] for rows in by_formula], term_df) for formula in shared]
    adjusted = adjust(np.array([row.p_value for row in rows]), "holm")
    rows = [row._replace(p_value=p) for row, p in zip(rows, adjusted, strict=True)]
    rows.sort(key=lambda row: row.rank)
    index = pd.Index([row.formula for row in rows], dtype=object, name="rival")
    values = [(row.p_value, row.spread_p, row.share) for row in rows]
    return pd.DataFrame(values, index, ["p_value", "spread_p", "share"], dtype=float)


def _pooled(rows: Sequence[RivalRow], term_df: float) -> RivalRow:
    """Return one rival's row, with its p-values combined by the D2 rule and the rest averaged."""
    pvalues = np.array([[row.p_value, row.spread_p] for row in rows])
    p_value, spread_p = pooled_pvalues(pvalues, np.array([rows[0].df, term_df]))
    share, gain = np.mean([[row.share, row.gain] for row in rows], axis=0)
    return rows[0]._replace(p_value=p_value, spread_p=spread_p, share=share, gain=gain)
