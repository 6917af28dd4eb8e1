"""The text of `methods_text`: one paragraph from the descriptions of some fits, and references."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from ..errors import DataError
from ..record.record import Estimates, Fitted
from .references import REFERENCES

_POOLED_FINDINGS = (
    "These tests were combined over the imputations by the D2 rule (Li et al., 1991)."
)


def in_prose(items: Iterable[object], most: int = 12) -> str:
    """Return items as they stand in a sentence: "a, b and c". Beyond ``most`` they are counted."""
    texts = [str(item) for item in items]
    if len(texts) > most:
        texts[most:] = [f"{len(texts) - most:,} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def methods_text(by_tau: Sequence[Fitted], imputation: Sequence[str] = ()) -> str:
    """Return the paragraph on one model's fits at each tau, followed by its references.

    ``imputation`` has the sentences on how several data sets were imputed and pooled.
    """
    descriptions = [fit.description for fit in by_tau if fit.description is not None]
    if len(descriptions) < len(by_tau):
        raise DataError("The fit was saved before it could describe its methods. Fit it again.")
    estimates = [fit.estimates for fit in by_tau]
    # At tau = 0.5 the method may have a plainer name, which would be wrong for the other taus.
    first = descriptions[-1 if estimates[0].tau == 0.5 else 0]
    findings = _merged([description.findings for description in descriptions], estimates)
    sentences = [
        f"We modelled {_estimand(estimates)} {first.model}",
        *_merged([description.steps for description in descriptions], estimates),
        *(imputation or first.single_imputation),
        *findings,
    ]
    if imputation and findings:
        sentences.append(_POOLED_FINDINGS)
    paragraph = " ".join([*sentences, first.software])
    cited = [
        reference
        for citation, reference in REFERENCES.items()
        if re.search(rf"(\(|; ){re.escape(citation)}", paragraph)
    ]
    return "\n\n".join(
        [paragraph, "References", "\n".join(sorted(cited))] if cited else [paragraph]
    )


def _estimand(by_tau: Sequence[Estimates]) -> str:
    """Return what the fits estimate, such as "the 0.1 and 0.9 quantiles"."""
    first = by_tau[0]
    if len(by_tau) == 1:
        levels = f"the {first.estimand}"
    else:
        levels = f"the {in_prose((f'{fit.tau:g}' for fit in by_tau), 30)} {first.target}s"
    return f"the mean and {levels}" if first.spec.is_coupled else levels


def _merged(sentences: Sequence[Sequence[str]], by_tau: Sequence[Estimates]) -> list[str]:
    """Return the sentences of all taus in order. One that holds only for some taus names them."""
    distinct = list(sentences[0])
    for of_tau in sentences[1:]:
        for k, sentence in enumerate(of_tau):
            if sentence not in distinct:
                distinct.insert(distinct.index(of_tau[k - 1]) + 1 if k else 0, sentence)
    merged = []
    for sentence in distinct:
        taus = [
            fit.tau for fit, of_tau in zip(by_tau, sentences, strict=True) if sentence in of_tau
        ]
        if len(taus) < len(by_tau):
            levels = in_prose((f"{tau:g}" for tau in taus), 30)
            sentence = f"At τ = {levels}, {sentence[0].lower()}{sentence[1:]}"
        merged.append(sentence)
    return merged
