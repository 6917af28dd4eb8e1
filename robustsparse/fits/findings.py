"""The evidence for a fit's findings, under the user's names."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..design.values import Floats
from ..errors import DataError
from ..inference.core.refit import InferenceProblem, Refitter
from ..inference.core.wald import ALPHA
from ..inference.findings.assess import Support, assess, marginal
from ..inference.findings.leads import find_leads
from ..inference.findings.multiplicity import adjust
from ..inference.findings.spread import Spread
from ..record.record import UNTESTED_SPREAD, Evidence
from ..record.spec import MEAN, PREFIXES, SCALE, ModelSpec
from ..solver.layout import INTERCEPT
from ..solver.threads import single_threaded_blas
from . import causes
from .diagnosis import about_covariance, warn_refits
from .hypotheses import Hypotheses

_ASSUMPTIONS = {
    True: "With so many columns for the rows, the findings assume that few terms matter.",
    False: "Each finding holds beside all terms outside its set, however many of those matter.",
}


class FindingsOf:
    """Assesses the candidates of one fit."""

    def __init__(
        self,
        spec: ModelSpec,
        hypotheses: Hypotheses,
        problem: InferenceProblem,
        cautions: Sequence[str],
    ) -> None:
        self._spec, self._hypotheses, self._problem = spec, hypotheses, problem
        self._cautions = cautions

    def _refitters(self) -> tuple[Refitter, Refitter]:
        """Return that of all blocks, and that of the mean alone."""
        self._spec.checked()
        whole = Refitter(replace(self._problem, task=self._hypotheses.for_findings()))
        return whole, whole.of_mean() if self._spec.is_coupled else whole

    @cached_property
    def _assessed(self) -> tuple[Evidence, dict[str, Support]]:
        whole, mean = self._refitters()
        try:
            location = assess(mean)
        except DataError as error:
            return Evidence({}, {}, [], causes.of_refusal(error, self._hypotheses)), {}
        name = "mean" if self._spec.is_coupled else "effect"
        found, plotted, cautions = {name: location}, {name: mean}, list(self._cautions)
        if self._spec.is_coupled:
            try:
                spread = Spread(mean, location.fit, whole, SCALE)
                found |= {"spread": spread.of_spread(), "skew": spread.of_skew()}
                plotted["spread"] = spread.refitter
                cautions += self._about_transform(spread, found["spread"])
            except DataError as error:
                nothing = np.full(np.sum(whole.task.layout.block == SCALE), np.nan)
                found |= dict.fromkeys(
                    ["spread", "skew"], location._replace(pvalues=nothing, rivals={})
                )
                cautions.insert(0, f"{UNTESTED_SPREAD}{error}")
        warn_refits(whole)
        cautions.append(_ASSUMPTIONS[any(x.is_sparse for x in found.values())])
        cautions += about_covariance(self._problem.sampling)
        pvalues, sets, set_pvalues = {}, {}, {}
        for name, support in found.items():
            terms = self._terms(name)
            pvalues[name] = self._by_term(name, support.pvalues)
            sets[name] = {
                terms[k]: [terms[j] for j in x.groups.tolist()] for k, x in support.rivals.items()
            }
            set_pvalues[name] = {terms[k]: x.pvalues for k, x in support.rivals.items()}
        heights = {}
        if self._spec.design.variants is not None:
            heights = {name: self._by_term(name, marginal(x)) for name, x in plotted.items()}
        return Evidence(pvalues, sets, cautions, "", heights, set_pvalues), found

    @property
    def evidence(self) -> Evidence:
        """The p-values and sets of every candidate."""
        with single_threaded_blas():
            return self._assessed[0]

    def _about_transform(self, spread: Spread, found: Support) -> list[str]:
        if not (remedy := spread.remedy(np.flatnonzero(adjust(found.pvalues, "holm") <= ALPHA))):
            return []
        response = self._spec.design.response
        return [
            f"The spread only follows the mean: most of the evidence for it goes if the response "
            f"is {remedy}({response}). Consider fitting that."
        ]

    def _first(self, question: str) -> int:
        """Return the first group of the block that a question is about."""
        block = SCALE if question in ("spread", "skew") else MEAN
        return int(np.searchsorted(self._problem.task.layout.block, block))

    def _terms(self, question: str) -> list[Hashable]:
        return self._hypotheses.terms[self._first(question) :]

    def _by_term(self, question: str, values: Floats) -> pd.Series:
        """Label the values of one block's groups, in the order of the formula. An ID gets NaN."""
        layout, first = self._problem.task.layout, self._first(question)
        order = np.array(self._hypotheses.as_given)
        block = SCALE if question in ("spread", "skew") else MEAN
        order = order[(layout.block[order] == block) & (layout.group[order] != INTERCEPT)]
        ids = (
            [
                x
                for x in self._spec.groupings[block].side.terms
                if PREFIXES[block] + x in self._hypotheses.ids
            ]
            if self._hypotheses.ids
            else []
        )
        terms = [*(self._hypotheses.terms[k] for k in order.tolist()), *ids]
        values = np.append(values[order - first], np.full(len(ids), np.nan))
        return pd.Series(values, pd.Index(terms, dtype=object, tupleize_cols=False))

    def permuted(self, count: int, seed: int) -> pd.Series:
        """Return the p-values for the spread, adjusted by permutations."""
        with single_threaded_blas():
            (whole, mean), found = self._refitters(), self._assessed[1]
            spread = Spread(mean, found["mean"].fit, whole, SCALE)
            return self._by_term("spread", spread.by_permutation(found["spread"], count, seed))

    def common_errors(self) -> Floats | None:
        """Return the residuals of the leads' fit; None if their spread depends on a term."""
        _, mean = self._refitters()
        try:
            fit = find_leads(mean, mean.task.factors == 0, with_rivals=False).fit
            spread = Spread(mean, fit, mean, MEAN)
        except DataError:
            return None
        varies = np.any(adjust(spread.of_spread().pvalues, "holm") <= ALPHA)
        return None if varies else spread.residuals
