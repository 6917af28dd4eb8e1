"""What explains a term's apparent spread or skew: the retest beside its rivals."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from ..design.design import INTERCEPT
from ..design.names import factors_of
from ..design.values import Floats, Ints
from ..errors import DataError
from ..inference.core.wald import ALPHA
from ..inference.findings.assess import GroupEvidence
from ..inference.findings.richer_mean import FittedMean, RivalTerm, select_rivals, vuong_test
from ..inference.findings.spread import SpreadTests
from ..record.evidence import Explanation
from .rival_table import LEAST_SHARE, RivalRow
from .rivals import RivalTerms

# For all of a term's rivals together. A needless rival costs little power, so it is lenient.
_SELECTION_LEVEL = 0.2
_LEAST_LEVEL = 1e-4  # a term that is still found at this level needs no explanation


def is_logarithm(response: str) -> bool:
    """Whether a response's formula text is that of a logarithm."""
    return bool(re.match(r"(np\.)?log\w*\(", response))


def _in_words(rival: RivalTerm, term: str, terms: RivalTerms) -> Explanation:
    """Return a rival of a ``term`` as a formula, a clause and a remedy."""
    name, *others = rival.names
    if rival.kind == "slope":
        grouping, *effects = others
        effects = [
            "1" if INTERCEPT in effects else "0",
            *(effect for effect in effects if effect != INTERCEPT),
        ]
        formula = f"({' + '.join([*effects, name])} | {grouping})"
        clause = f"the effect of {name} differs between the levels of {grouping}"
        return Explanation(
            formula, clause, f"{formula} in place of the present term for {grouping}"
        )
    if rival.kind == "product":
        # The factor that belongs to the term comes first.
        if others[0] in factors_of(term):
            first = others[0]
            second = name
        else:
            first = name
            second = others[0]
        formula = f"{first}:{second}"
        clause = f"{first} modifies the effect of {second}"
    elif rival.kind == "curve":
        formula = f"s({name})"
        clause = f"the effect of {name} is curved"
    elif rival.kind == "levels":
        formula = f"C({name})"
        clause = f"the effect of {name} is not linear in its values"
    else:
        formula = name
        clause = f"{name} moves the mean, whose formula lacks it"
    if not all(map(terms.is_in_formula, rival.names)):
        return Explanation(formula, clause, f"further columns for {formula}")
    if rival.kind in ("curve", "levels"):
        return Explanation(formula, clause, f"{formula} wherever the mean now has {name}")
    return Explanation(formula, clause, f"{formula} added to the mean")


class Explainer:
    """Tests the suspects of a coupled fit again, beside one richer mean that they all share.

    Parameters
    ----------
    spread
        The tests of the spread and the skew.
    supports
        The results of those tests about the fitted mean, by question.
    rivals
        The builder of the rivals' columns.
    terms
        The name of each of the scale's groups.
    leads
        The terms that lead the findings of the mean.
    """

    def __init__(
        self,
        spread: SpreadTests,
        supports: Mapping[str, GroupEvidence],
        rivals: RivalTerms,
        terms: Sequence[Hashable],
        leads: Collection[Hashable],
    ) -> None:
        self._spread = spread
        self._supports = supports
        self._rivals = rivals
        self._terms = terms
        self._adjusters = rivals.adjusters(leads)
        self._bonferroni_count = rivals.bonferroni_count(self._adjusters)
        self._suspects = {
            question: spread.suspects(support) for question, support in supports.items()
        }
        groups = np.unique(np.concatenate(list(self._suspects.values())))
        suspects = [terms[k] for k in groups]
        # The spread that a pathway's interaction leaves shows in many pathways, and not only in it.
        scored = [term for term in rivals.scored(leads) if term not in suspects]
        self._chosen_rivals = self._select(suspects + scored) if suspects else []

    @cached_property
    def _mean_of_all_terms(self) -> FittedMean:
        """The mean in which rivals are tested, so that none stands in for a weak term."""
        return self._rivals.beside(self._spread.mean, self._adjusters)

    @cached_property
    def _richer_mean(self) -> FittedMean:
        """The fitted mean with the rivals that were chosen."""
        return self._spread.mean.with_rivals(self._chosen_rivals)

    def _test(self, rival: RivalTerm) -> tuple[float, float]:
        """Return a rival's own p-value and gain.

        A missing curve or interaction makes the slopes of groups differ too. So a random slope is
        tested beside the fixed rivals that were chosen.
        """
        fixed = (
            [chosen for chosen in self._chosen_rivals if chosen.slope is None]
            if rival.slope
            else []
        )
        return self._mean_of_all_terms.with_rivals(fixed).test(rival)

    def _name(self, group: int) -> str:
        """Return the name of one of the scale's groups, as a formula spells it."""
        return self._rivals.name(self._terms[group])

    def _select(self, terms: Sequence[Hashable]) -> list[RivalTerm]:
        """Return the rivals of some terms that forward selection adds to the mean."""
        groups = [self._rivals.group(term) for term in terms]
        mean = self._rivals.beside(self._mean_of_all_terms, groups)
        shortlist = self._rivals.shortlist(terms, self._adjusters, mean)
        return select_rivals(mean, shortlist, _SELECTION_LEVEL / self._bonferroni_count)

    def retested(self, question: str) -> Floats:
        """Return the p-values of "spread" or "skew": the larger of those about both means."""
        return self._spread.retested(question, self._supports[question], self._richer_mean)

    def _shares(
        self, question: str, groups: Ints, mean: FittedMean, rival: RivalTerm | None
    ) -> Floats:
        """Return the share of each group's effect that a richer ``mean`` removes.

        That mean has one ``rival``, or all the chosen if it is None. With the scores' slopes b₀
        before and b₁ after, the share is 1 − b₀′b₁ / b₀′b₀.
        """
        is_own_term = rival is None or rival.kind == "term"
        return self._spread.shares_removed(
            question, self._supports[question], groups, mean, is_own_term
        )

    def explanations(self, question: str, retested: Floats) -> dict[Hashable, Explanation]:
        """Return a rival for each suspect whose evidence has gone, if one explains it.

        That is the first, in the order of selection, which is significant and removes much of the
        suspect's effect.
        """
        explanations: dict[Hashable, Explanation] = {}
        groups = self._suspects[question]
        groups = groups[retested[groups] * len(retested) > _LEAST_LEVEL]
        if len(groups):
            groups = groups[self._shares(question, groups, self._richer_mean, None) >= LEAST_SHARE]
        absent_terms = [
            absent for k in groups for absent in self._rivals.absent_from_mean(self._terms[k])
        ]
        for rival in [*absent_terms, *self._chosen_rivals]:
            if rival.kind == "term":
                suspects = groups[[self._name(k) == rival.names[0] for k in groups]]
            else:
                suspects = groups
            if not len(suspects):
                continue
            richer = self._spread.mean.with_rivals([rival])
            explained = suspects[self._shares(question, suspects, richer, rival) >= LEAST_SHARE]
            if len(explained) and self._bonferroni_count * self._test(rival)[0] <= ALPHA:
                for k in explained:
                    explanations[self._terms[k]] = _in_words(rival, self._name(k), self._rivals)
                groups = np.setdiff1d(groups, explained)
        return explanations

    def _row(self, rival: RivalTerm, group: int) -> RivalRow | None:
        """Return the row of a rival, unless it adds nothing to the mean."""
        p_value, gain = self._test(rival)
        if not np.isfinite(gain):
            return None
        richer = self._spread.mean.with_rivals([rival])
        spread_p = self._spread.pvalue_about(self._supports["spread"], group, richer)
        share = self._shares("spread", np.array([group]), richer, rival).item()
        formula = _in_words(rival, self._name(group), self._rivals).formula
        return RivalRow(formula, p_value, max(len(rival.columns), 1), spread_p, share, gain)

    def _log_row(self, group: int) -> list[RivalRow]:
        """Return a list with the row of the response's logarithm, or empty if it has none.

        The p-value is that of Vuong's (1989) one-sided test.
        """
        response = self._rivals.design.response
        logarithm = self._rivals.log_response()
        if logarithm is None or is_logarithm(response):
            return []
        log_response, log_jacobian = logarithm
        mean = self._mean_of_all_terms
        transformed = mean.of_response(log_response)
        untransformed = mean.of_response(self._rivals.response())
        support = self._supports["spread"]
        p_value, gain = vuong_test(untransformed, transformed, log_jacobian)
        spread_p = self._spread.pvalue_about(support, group, transformed)
        share = self._spread.shares_removed(
            "spread", support, np.array([group]), transformed
        ).item()
        return [RivalRow(f"log({response})", p_value, 1, spread_p, share, gain)]

    def rows(self, term: Hashable, exposures: Mapping[str, pd.Series]) -> list[RivalRow]:
        """Return a row for each rival of a term's spread.

        ``exposures`` are variables from outside the model, whose products with the term are rivals
        too.
        """
        group = list(self._terms).index(term)
        rivals = self._rivals.of_term(term, self._adjusters)
        for name, values in exposures.items():
            product = self._rivals.with_exposure(term, name, values)
            if product is None:
                raise DataError(
                    f"The product of {term} with the candidate {name} cannot be tested: {name} is "
                    "constant, is part of that term, or has too many levels for the rows."
                )
            rivals.append(product)
        distinct = {(rival.kind, frozenset(rival.names)): rival for rival in rivals}
        of_other_terms = [
            rival
            for rival in self._chosen_rivals
            if (rival.kind, frozenset(rival.names)) not in distinct
        ]
        rows = self._log_row(group)
        rows += filter(None, (self._row(rival, group) for rival in distinct.values()))
        # Another term's rival is listed only if it bears on this one.
        other_rows = filter(None, (self._row(rival, group) for rival in of_other_terms))
        rows += [row for row in other_rows if row.share >= LEAST_SHARE]
        return rows
