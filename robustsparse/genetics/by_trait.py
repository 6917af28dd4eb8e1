"""The results of a genome-wide scan of several traits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from ..errors import UnknownNameError, suggestion
from ..report.summary import Summary
from .record import GENOME_WIDE
from .report.traits import traits_report
from .results import GwasResults


class GwasByTrait(Mapping[str, GwasResults]):
    """A mapping from each trait of ``cbind()`` to its `GwasResults`. Print it for an overview."""

    def __init__(self, formula: str, results: Mapping[str, GwasResults]) -> None:
        self._formula = formula
        self._results = dict(results)

    def __getitem__(self, trait: str) -> GwasResults:
        if trait not in self._results:
            raise UnknownNameError(f"There is no trait {trait!r}.{suggestion(trait, self)}")
        return self._results[trait]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def summary(self, threshold: float = GENOME_WIDE) -> Summary:
        """Return a line for each trait: its people, and by test its λ_GC and its regions."""
        summaries = {trait: results.summary(threshold) for trait, results in self.items()}
        records = {trait: results._record for trait, results in self.items()}
        counts = {trait: summary.tables[1] for trait, summary in summaries.items()}
        return Summary(*traits_report(self._formula, records, counts, threshold))

    def __repr__(self) -> str:
        return str(self.summary())
