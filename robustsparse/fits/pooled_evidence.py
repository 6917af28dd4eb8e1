"""The evidence for findings, pooled over the fits to several imputed data sets.

Each term's p-values are combined by the D2 rule. See "Pooled findings" in docs/methods.md.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..design.names import factors_of
from ..record.notes import Note, NoteKind
from ..record.record import BLOCK_OF, Estimates, Evidence, Explanation, Fitted
from ..record.spec import PREFIXES
from .group_findings import global_test_weight
from .live import LiveFit
from .pooled_leads import standardized_columns, with_common_leads
from .pooled_sets import SetPooling, pooled_by_term

_NOT_LIVE = (
    "With so many terms, pooled findings need the fits' data. Pool the fits before saving them."
)


def tested_widths(
    estimates: Estimates, block: int, terms: pd.Index, by_global_test: bool = False
) -> pd.Series:
    """Return the number of constraints in each term's test, which includes its interactions."""
    spec = estimates.spec
    grouping = spec.groupings[block]
    own = pd.Series([len(grouping.positions(term)) for term in terms], terms, dtype=float)
    for term in terms.intersection(spec.formula_terms(block)):
        edf = estimates.curves.get(f"{PREFIXES[block]}{term}")
        if edf is not None:  # a curve is tested in about as many directions as it has df
            own[term] = max(math.ceil(edf), 2)
    if by_global_test:
        for term in terms.intersection(spec.labels(spec.collections, block)):
            # Satterthwaite's df of a variance-component test: few, if the columns are correlated.
            columns = standardized_columns(spec, block, term)
            correlations = columns @ columns.T
            own[term] = max(np.trace(correlations) ** 2 / (np.sum(correlations**2) or 1.0), 1.0)
    widths = own.copy()
    in_formula = terms.intersection(spec.formula_terms(block))
    for interaction in (term for term in in_formula if ":" in term):
        margins = [term for term in in_formula if factors_of(term) < factors_of(interaction)]
        widths[margins] += own[interaction]
    return widths


def pooled_evidence(fits: Sequence[Fitted]) -> Evidence:
    """Return the evidence of the fits to all imputations as one."""
    parts = [fit.evidence for fit in fits]
    for part in parts:
        if part.refusal:
            return part
    by_global_test = False
    if any(part.is_sparse for part in parts):
        live = [fit for fit in fits if isinstance(fit, LiveFit)]
        if len(live) < len(fits):
            return Evidence({}, {}, [], _NOT_LIVE)
        parts = with_common_leads(live, parts)
        by_global_test = global_test_weight(live[0].inference.candidates) == 1
    first = parts[0]
    widths = {
        question: tested_widths(
            fits[0].estimates, BLOCK_OF[question], pvalues.index, by_global_test
        )
        for question, pvalues in first.pvalues.items()
    }
    by_question = {question: SetPooling(parts, question, widths[question]) for question in widths}
    retested = [name for name in widths if all(name in part.apparent for part in parts)]
    note = f"The p-values combine those of {len(parts):,} imputations, by the D2 rule."
    return replace(
        first,
        pvalues={question: pooled.pvalues for question, pooled in by_question.items()},
        sets={question: pooled.sets for question, pooled in by_question.items()},
        set_pvalues={question: pooled.set_pvalues for question, pooled in by_question.items()},
        if_sparse={question: pooled.if_sparse for question, pooled in by_question.items()},
        apparent={
            question: pooled_by_term([part.apparent[question] for part in parts], widths[question])
            for question in retested
        },
        explanations={question: _commonest_explanations(parts, question) for question in retested},
        marginal={
            question: _pooled_heights(parts, question, widths[question])
            for question in first.marginal
        },
        effects={question: _mean_effects(parts, question) for question in first.effects},
        cautions=[*first.cautions, Note(note, NoteKind.STANDARD_ERRORS)],
        spread_refusal=max(part.spread_refusal for part in parts),
    )


def _pooled_heights(parts: Sequence[Evidence], question: str, widths: pd.Series) -> pd.Series:
    """Return -log₁₀ of each term's pooled p-value when it is tested alone."""
    pvalues = [10.0 ** -part.marginal.get(question, np.nan * widths) for part in parts]
    return -np.log10(pooled_by_term(pvalues, widths).clip(lower=1e-300))


def _mean_effects(parts: Sequence[Evidence], question: str) -> pd.Series:
    """Return each variant's effect, averaged over the imputations in which it could lead."""
    return pd.concat([part.effects.get(question) for part in parts], axis=1).mean(axis=1)


def _commonest_explanations(
    parts: Sequence[Evidence], question: str
) -> dict[Hashable, Explanation]:
    """Return for each explained term the explanation that most imputations give."""
    counts = Counter(pair for part in parts for pair in part.explanations.get(question, {}).items())
    commonest: dict[Hashable, Explanation] = {}
    for (term, explanation), _ in counts.most_common():
        commonest.setdefault(term, explanation)
    return commonest
