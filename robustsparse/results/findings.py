"""What `Results.findings` and `CoupledResults.scale_test` return."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
from scipy.special import chdtri

from ..checks import number
from ..errors import DataError, check_choice
from ..genetics.report.loci import loci, of_loci
from ..inference.findings.multiplicity import METHODS
from ..record.record import UNTESTED_SPREAD, Evidence, Fitted
from ..record.spec import SCALE, LackingError, ModelSpec
from ..report.findings import merged_sets, of_findings
from ..report.summary import Summary
from .contrasts import ScaleTest


class Findings:
    """The terms that the data support, valid after selection. Print it.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate term. The column ``effect``, or in a coupled fit ``mean``,
        ``spread`` and ``skew``, holds p-values that are adjusted over all the candidates.
        NaN marks a term that cannot be tested.
    found : dict
        From each of those columns to the terms at or below ``alpha``.
    sets : dict
        From each term that was found to the terms that the data cannot tell from it, itself first.
        At least one of them matters. A smaller ``alpha`` can make a set larger.
    sparse_sets : dict
        The same, with each large set cut down to the terms that remain if few terms matter.
    """

    def __init__(
        self, evidence: Evidence, alpha: float, adjust: str, spec: ModelSpec | None = None
    ) -> None:
        self._alpha = number("alpha", alpha, lambda x: 0 < x < 1, "between 0 and 1, such as 0.05")
        check_choice("adjust", adjust, METHODS)
        if evidence.refusal:
            raise DataError(evidence.refusal)
        self._adjust, self._cautions = adjust, evidence.cautions
        self.table: pd.DataFrame = evidence.adjusted(adjust)
        found = evidence.found(alpha, adjust)
        self.found: dict[str, list[Hashable]] = {name: list(x) for name, x in found.items()}
        self.sets: dict[Hashable, list[Hashable]] = merged_sets(found)
        self.sparse_sets = merged_sets(evidence.narrowed(found))
        self._loci, self._prints_loci = None, bool(evidence.effects)  # older files hold no effects
        if spec is not None and spec.design.variants is not None:
            self._loci = loci(spec, evidence, alpha, adjust)

    @property
    def loci(self) -> pd.DataFrame:
        """For genotypes, a row for each set that was found.

        It has the ``question``; the ``lead`` with its ``chromosome`` and ``position``; the set's
        ``start`` and ``end`` on that chromosome; the lead's ``effect_allele``, ``other_allele``,
        ``frequency``, and its ``effect`` beside the other leads; the adjusted ``p_value``; and the
        set's ``size``, its ``members``, and whether it ``spans_chromosomes``. An effect on the
        spread is on its logarithm. A window has no alleles or effect.
        """
        if self._loci is None:
            raise LackingError("Loci need the variants' places: fit with X=read_plink(...).")
        return self._loci.copy()

    def summary(self) -> Summary:
        """Return a report to print or to export. For genotypes it leads with the loci."""
        title, sections, notes, _ = of_findings(
            self.table,
            self.found,
            self.sets,
            self.sparse_sets,
            self._cautions,
            self._alpha,
            self._adjust,
        )
        shown, more = of_loci(self.loci) if self._prints_loci else ([], [])
        first = [len(sections), 0] if shown else []
        return Summary(title, [*sections, *shown], [*notes, *more], first)

    def __repr__(self) -> str:
        return str(self.summary())


def scale_test(fit: Fitted, permuted: Callable[[], pd.Series] | None, count: int) -> ScaleTest:
    """Return the evidence on the spread, adjusted by Holm's method or by ``count`` permutations."""
    evidence, grouping = fit.evidence, fit.estimates.spec.groupings[SCALE]
    if evidence.refusal:
        raise DataError(f"There is no spread to test. {evidence.refusal}")
    if (raw := evidence.pvalues["spread"]).isna().all():
        causes = (
            x.removeprefix(UNTESTED_SPREAD) for x in evidence.cautions if UNTESTED_SPREAD in x
        )
        raise DataError(
            next(causes, "The scale has no term that varies, so there is nothing to test.")
        )
    df = np.array([len(grouping.positions(term)) for term in raw.index])
    pvalues = permuted() if permuted else evidence.adjusted()["spread"][raw.index]
    columns = {"statistic": chdtri(df, raw.clip(lower=1e-300)), "df": df, "pvalue": pvalues}
    table = (
        pd.DataFrame(columns).iloc[np.argsort(raw.to_numpy(), kind="stable")].rename_axis("term")
    )
    how = f"by {count:,} permutations" if permuted else "by Holm's method, as in findings()"
    return ScaleTest(float(table["pvalue"].min()), table, how, evidence.cautions)
