"""The evidence for findings, pooled over the fits to several imputed data sets.

Each term's p-values are combined by the D2 rule. See "Pooled findings" in docs/methods.md.
The terms *question*, *lead* and *set* are defined in ``record/evidence.py``.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..design.names import factors_of
from ..record.evidence import BLOCK_OF, Evidence, Explanation
from ..record.notes import Note, NoteKind
from ..record.record import Estimates, Fitted
from ..record.spec import PREFIXES
from .group_findings import global_test_weight
from .live import LiveFit
from .pooled_leads import with_common_leads
from .pooled_sets import SetPooling, pooled_by_term

_NOT_LIVE = (
    "With so many terms, pooled findings need the fits' data. Pool the fits before saving them."
)


def df_of_tests(
    estimates: Estimates, block: int, terms: pd.Index, by_global_test: bool = False
) -> pd.Series:
    """Return the number of constraints in each term's test, which includes its interactions."""
    spec = estimates.spec
    grouping = spec.groupings[block]
    own = pd.Series([len(grouping.positions(term)) for term in terms], terms, dtype=float)
    in_formula = terms.intersection(spec.formula_terms(block))
    for term in in_formula:
        edf = estimates.curves.get(f"{PREFIXES[block]}{term}")
        if edf is not None:  # a curve is tested in about as many directions as it has df
            own[term] = max(math.ceil(edf), 2)
    if by_global_test:
        for term in terms.intersection(spec.labels(spec.collections, block)):
            # Satterthwaite's df of a variance-component test: few, if the columns are correlated.
            columns = spec.standardized_columns(block, term)
            correlations = columns @ columns.T
            own[term] = max(np.trace(correlations) ** 2 / (np.sum(correlations**2) or 1.0), 1.0)
    test_df = own.copy()
    for interaction in (term for term in in_formula if ":" in term):
        margins = [term for term in in_formula if factors_of(term) < factors_of(interaction)]
        test_df[margins] += own[interaction]
    return test_df


def pooled_evidence(fits: Sequence[Fitted]) -> Evidence:
    """Return the evidence of the fits to all imputations as one."""
    imputations = [fit.evidence for fit in fits]
    for evidence in imputations:
        if evidence.refusal:
            return evidence
    by_global_test = False
    if any(evidence.is_sparse for evidence in imputations):
        live = [fit for fit in fits if isinstance(fit, LiveFit)]
        if len(live) < len(fits):
            return Evidence({}, {}, [], _NOT_LIVE)
        imputations = with_common_leads(live, imputations)
        by_global_test = global_test_weight(live[0].inference.candidates) == 1
    first = imputations[0]
    test_df = {
        question: df_of_tests(fits[0].estimates, BLOCK_OF[question], pvalues.index, by_global_test)
        for question, pvalues in first.pvalues.items()
    }
    by_question = {
        question: SetPooling(imputations, question, test_df[question]) for question in test_df
    }
    retested = [
        name for name in test_df if all(name in evidence.apparent for evidence in imputations)
    ]
    note = f"The p-values combine those of {len(imputations):,} imputations, by the D2 rule."
    return replace(
        first,
        pvalues={question: pooled.pvalues for question, pooled in by_question.items()},
        sets={question: pooled.sets for question, pooled in by_question.items()},
        set_pvalues={question: pooled.set_pvalues for question, pooled in by_question.items()},
        if_sparse={question: pooled.if_sparse for question, pooled in by_question.items()},
        apparent={
            question: pooled_by_term(
                [evidence.apparent[question] for evidence in imputations], test_df[question]
            )
            for question in retested
        },
        explanations={
            question: _commonest_explanations(imputations, question) for question in retested
        },
        marginal={
            question: _pooled_minus_log10_p(imputations, question, test_df[question])
            for question in first.marginal
        },
        effects={question: _mean_effects(imputations, question) for question in first.effects},
        cautions=[*first.cautions, Note(note, NoteKind.STANDARD_ERRORS)],
        spread_refusal=next(
            (evidence.spread_refusal for evidence in imputations if evidence.spread_refusal), ""
        ),
    )


def _pooled_minus_log10_p(
    imputations: Sequence[Evidence], question: str, test_df: pd.Series
) -> pd.Series:
    """Return -log₁₀ of each term's pooled p-value when it is tested alone."""
    pvalues = [
        10.0 ** -evidence.marginal.get(question, np.nan * test_df) for evidence in imputations
    ]
    return -np.log10(pooled_by_term(pvalues, test_df).clip(lower=1e-300))


def _mean_effects(imputations: Sequence[Evidence], question: str) -> pd.Series:
    """Return each variant's effect, averaged over the imputations in which it could lead."""
    return pd.concat([evidence.effects.get(question) for evidence in imputations], axis=1).mean(
        axis=1
    )


def _commonest_explanations(
    imputations: Sequence[Evidence], question: str
) -> dict[Hashable, Explanation]:
    """Return for each explained term the explanation that most imputations give."""
    counts = Counter(
        pair for evidence in imputations for pair in evidence.explanations.get(question, {}).items()
    )
    commonest: dict[Hashable, Explanation] = {}
    for (term, explanation), _ in counts.most_common():
        commonest.setdefault(term, explanation)
    return commonest
