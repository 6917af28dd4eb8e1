"""What `Results.findings` returns."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

from ..checks import number
from ..errors import DataError, check_choice
from ..inference.findings.multiplicity import METHODS
from ..record.record import Evidence
from ..report.findings import found_terms, of_findings
from ..report.summary import Summary


class Findings:
    """The terms that the data support, valid after selection. Print it.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate term. The column ``effect``, or in a coupled fit ``mean``,
        ``spread`` and ``skew``, holds p-values that are adjusted over all the candidates.
    found : dict
        From each of those columns to the terms at or below ``alpha``.
    sets : dict
        From each term that was found to the terms that the data cannot tell from it, itself first.
        At least one of them matters.
    """

    def __init__(self, evidence: Evidence, alpha: float, adjust: str) -> None:
        self._alpha = number("alpha", alpha, lambda x: 0 < x < 1, "between 0 and 1, such as 0.05")
        check_choice("adjust", adjust, METHODS)
        if evidence.refusal:
            raise DataError(evidence.refusal)
        self._adjust, self._cautions = adjust, evidence.cautions
        self.table: pd.DataFrame = evidence.adjusted(adjust)
        self.found: dict[str, list[Hashable]] = found_terms(self.table, alpha)
        self.sets: dict[Hashable, list[Hashable]] = evidence.rivals(self.found)

    def summary(self) -> Summary:
        """Return a report to print or to export."""
        return Summary(
            *of_findings(self.table, self.sets, self._cautions, self._alpha, self._adjust)
        )

    def __repr__(self) -> str:
        return str(self.summary())
