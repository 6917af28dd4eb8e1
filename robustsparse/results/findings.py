"""The `Findings` class, and the tables of `CoupledResults.scale_test` and ``explain``."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from ..checks import checked_integer, checked_number
from ..design.design import Design
from ..design.groups import as_names
from ..design.names import ByName
from ..design.table import Table
from ..errors import ArgumentError, DataError, UnknownNameError, check_choice, suggestion
from ..fits.findings import FindingsSource
from ..fits.live import LiveFit
from ..fits.pooled_evidence import df_of_tests
from ..fits.rival_table import rival_table
from ..fits.stability import seed_of
from ..inference.core.wald import ALPHA
from ..inference.findings.multiplicity import METHODS, adjust
from ..record.evidence import BY_QUESTION, Evidence
from ..record.record import Fitted
from ..record.spec import PREFIXES, SCALE, MissingPartError, ModelSpec
from ..report.findings import about_explained, merged_sets, of_findings
from ..report.summary import Summary
from .contrasts import ScaleTest
from .estimated import live_fit
from .genome import Loci

# The smallest p-value that B permutations can give is 1 / (B + 1).
_DEFAULT_PERMUTATIONS = 1999  # p down to 0.0005
_FEWEST_PERMUTATIONS = 19  # p down to 0.05


class Findings:
    """The terms that the data support, by tests that are valid after selection.

    `Results.findings` returns this object. Print it for a report.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate term. The column ``effect``, or in a coupled fit ``mean``,
        ``spread`` and ``skew``, holds p-values that are adjusted over all the candidates.
        NaN marks a term that cannot be tested. Unpenalized terms are no candidates: their rows are
        adjusted among themselves. At several taus there is a column for each.
    found : dict
        For each column of ``table``, the terms whose adjusted p-value is at most ``alpha``.
    explained : dict
        For each term whose apparent effect on spread or skew disappears once the mean has a further
        term, such as an interaction, the formula text of that further term.
    sets : dict
        For each term that was found, the terms that the data cannot tell from it, itself first.
        At least one of them matters. A smaller ``alpha`` can make a set larger.
    sparse_sets : dict
        The ``sets``, with each large set cut down to the terms that remain if few terms matter.
    """

    def __init__(
        self, evidence: Evidence, alpha: float, adjust: str, spec: ModelSpec | None = None
    ) -> None:
        self._alpha = checked_number(
            "alpha", alpha, lambda x: 0 < x < 1, "between 0 and 1, such as 0.05"
        )
        check_choice("adjust", adjust, METHODS)
        if evidence.refusal:
            raise DataError(evidence.refusal)
        self._adjust = adjust
        self._evidence = evidence
        self.table: pd.DataFrame = evidence.adjusted(adjust)
        sets_by_question = evidence.leads_at(alpha, adjust)
        self.found: dict[Any, list[Hashable]] = {
            question: list(sets) for question, sets in sets_by_question.items()
        }
        self.explained: dict[Hashable, str] = {
            term: explanation.formula
            for term, explanation in evidence.explained(alpha, adjust).items()
        }
        self.sets: dict[Hashable, list[Hashable]] = merged_sets(sets_by_question)
        self.sparse_sets = merged_sets(evidence.narrowed(sets_by_question))
        self._loci = None
        if spec is not None and spec.design.variants is not None:
            self._loci = Loci(spec, evidence, alpha, adjust)

    @property
    def loci(self) -> pd.DataFrame:
        """A table of the findings of a genotype fit, with a row for each set.

        The columns are the ``question`` (such as mean or spread); the ``lead`` with its
        ``chromosome`` and ``position``; the set's ``start`` and ``end`` on that chromosome; the
        lead's ``effect_allele``, ``other_allele``, ``frequency``, and its ``effect`` adjusted for
        the other leads; the adjusted ``p_value``; and the set's ``size``, its ``members``, and
        whether it ``spans_chromosomes``. ``sparse_members`` is the set that remains if one variant
        carries the signal. An effect on the spread is on the log scale. A window has no alleles or
        effect.
        """
        if self._loci is None:
            raise MissingPartError("Loci need the variants' places: fit with X=read_plink(...).")
        return self._loci.table.copy()

    def summary(self) -> Summary:
        """Return a report to print or to export. For genotypes it leads with the loci."""
        loci, loci_notes = self._loci.for_summary() if self._loci else ([], [])
        return Summary(*of_findings(self._evidence, self._alpha, self._adjust, loci, loci_notes))

    def __repr__(self) -> str:
        return str(self.summary())


def side_by_side_evidence(by_tau: Mapping[float, Evidence]) -> Evidence:
    """Return the evidence of several fits as one, in which each tau is a question."""
    tested = {tau: evidence for tau, evidence in by_tau.items() if not evidence.refusal}
    if not tested:
        return next(iter(by_tau.values()))
    first = next(iter(tested.values()))
    untested = Evidence({"effect": np.nan * first.pvalues["effect"]}, {"effect": {}}, [])
    parts: dict[str, Any] = {name: {} for name in BY_QUESTION}
    for tau in by_tau:
        for name, part in parts.items():
            by_question = getattr(tested.get(tau, untested), name)
            if by_question:
                part[tau] = by_question["effect"]
    notes = [
        f"At tau={tau:g}: {evidence.refusal}"
        for tau, evidence in by_tau.items()
        if evidence.refusal
    ]
    notes += [note for evidence in tested.values() for note in evidence.fit_cautions]
    cautions = [note for evidence in tested.values() for note in evidence.cautions]
    return replace(
        first,
        cautions=list(dict.fromkeys(cautions)),
        fit_cautions=list(dict.fromkeys(notes)),
        **parts,
    )


def _spread_pvalues(evidence: Evidence) -> pd.Series:
    """Return each term's unadjusted p-value for the spread, or raise if there is no test."""
    if evidence.refusal:
        raise DataError(f"There is no spread to test. {evidence.refusal}")
    pvalues = evidence.pvalues["spread"]
    if pvalues.isna().all():
        raise DataError(
            evidence.spread_refusal
            or "The scale has no term that varies, so there is nothing to test."
        )
    return pvalues


def scale_test(
    fit: Fitted, evidence: Evidence, n_resamples: int | None, seed: int | None
) -> ScaleTest:
    """Return the table of `CoupledResults.scale_test`, from the ``evidence`` of a coupled fit.

    Pooled evidence comes with the fit to one imputation, whose terms are permuted if that is asked.
    """
    grouping = fit.estimates.spec.groupings[SCALE]
    unadjusted = _spread_pvalues(evidence)
    df = np.array([len(grouping.positions(term)) for term in unadjusted.index])
    if n_resamples is None and seed is None:
        pvalues = evidence.adjusted()["spread"][unadjusted.index]
        # The test of any term counts the unpenalized terms and the candidates together.
        overall = np.nanmin(adjust(unadjusted.to_numpy(), "holm"))
        adjustment = "by Holm's method, as in findings()"
    else:
        count = _DEFAULT_PERMUTATIONS if n_resamples is None else n_resamples
        count = checked_integer("n_resamples", count, _FEWEST_PERMUTATIONS)
        live = live_fit(fit).origin
        pvalues = live.inference.findings.permuted(unadjusted, count, seed_of(live, seed))
        overall = np.nanmin(pvalues)
        adjustment = f"by {count:,} permutations"
    # The chi-squared value that has each term's unadjusted p-value.
    statistic = chdtri(df, unadjusted.clip(lower=1e-300))
    table = pd.DataFrame({"statistic": statistic, "df": df, "pvalue": pvalues})
    table = table.iloc[np.argsort(unadjusted.to_numpy(), kind="stable")].rename_axis("term")
    explained = about_explained(evidence.explained(ALPHA))
    notes = [*explained, *evidence.fit_cautions, *evidence.cautions]
    return ScaleTest(float(overall), table, adjustment, notes)


def _exposures(design: Design, candidates: Any) -> dict[str, pd.Series]:
    """Return the variables that ``candidates`` names or holds, in the design's rows."""
    if candidates is None:
        return {}
    if isinstance(candidates, np.ndarray) and candidates.shape == design.kept.shape:
        candidates = {"candidate": candidates}
    if isinstance(candidates, pd.Series):
        candidates = candidates.to_frame(
            "candidate" if candidates.name is None else candidates.name
        )
    if isinstance(candidates, Mapping) or hasattr(candidates, "columns"):
        supplied = Table(candidates, "candidates")
        frame = supplied.frame if supplied.rows.labelled else supplied.frame.reset_index(drop=True)
        rows = design.input_rows._replace(
            labelled=design.input_rows.labelled and supplied.rows.labelled
        )
        table = Table(rows.align(frame, "candidates"))
        names = supplied.names
    elif design.source.frame is None:
        raise ArgumentError("The fit knows only its own variables. Give candidates as a frame.")
    else:
        table = Table(design.source.frame)
        names = [str(candidate) for candidate in as_names(candidates)]
    exposures = {name: table.column(name)[design.kept] for name in names}
    for name, values in exposures.items():
        if values.dtype.kind == "f" and np.isinf(values).any():
            raise DataError(f"The candidate {name} has infinite values.")
    return exposures


def _led_by(term: Hashable, fit: LiveFit, evidence: Evidence) -> FindingsSource:
    """Return a fit's findings, with the term in place of any lead that takes its signal.

    Beside that lead the term would have no spread to explain. ``evidence`` may be pooled.
    """
    leads = evidence.apparent_leads(ALPHA)["spread"]
    is_in_set = any(others and term in (lead, *others) for lead, others in leads.items())
    if not is_in_set or term in fit.evidence.apparent_leads(ALPHA)["spread"]:
        return fit.inference.findings
    kept = {term, *(lead for lead, others in leads.items() if term not in others)}
    return fit.inference.among([None, kept]).findings


def explain(
    fits: Sequence[LiveFit], evidence: Evidence, term: Hashable, candidates: Any
) -> pd.DataFrame:
    """Return the table of `CoupledResults.explain`, for one fit or for those to all imputations."""
    pvalues = _spread_pvalues(evidence)
    terms = ByName((name, name) for name in pvalues.index)
    label = terms.find(term)
    if label is None:
        label = terms.find(str(term).removeprefix(PREFIXES[SCALE]))
    if label is None:
        raise UnknownNameError(f"{term!r} is not a term of the scale.{suggestion(term, terms)}")
    if np.isnan(pvalues[label]):
        raise DataError(f"The spread has no test of {label}, so there is nothing to explain.")
    rows = [
        _led_by(label, fit, evidence).explain(label, _exposures(fit.spec.design, candidates))
        for fit in fits
    ]
    return rival_table(rows, df_of_tests(fits[0].estimates, SCALE, pvalues.index)[label])
