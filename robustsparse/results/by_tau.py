"""The results of one model at several taus."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import pandas as pd

from ..errors import UnknownNameError
from . import report
from .results import Results
from .summary import Summary


class ResultsByTau(Mapping[float, Results]):
    """A mapping from tau to `Results`. Each tau was tuned on its own, on the same folds."""

    def __init__(self, results: Iterable[Results]) -> None:
        self._results = {own.tau: own for own in results if own.tau is not None}

    def __getitem__(self, tau: float) -> Results:
        for known, own in self._results.items():
            if isinstance(tau, Real) and abs(known - tau) < 1e-12:
                return own
        raise UnknownNameError(f"tau={tau!r} was not fitted; the taus are {list(self)}.")

    def __iter__(self) -> Iterator[float]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _side_by_side(self, columns: list[pd.Series]) -> pd.DataFrame:
        values = {tau: column.to_numpy() for tau, column in zip(self, columns, strict=True)}
        return pd.DataFrame(values, columns[0].index).rename_axis(columns="tau")

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a column for each tau."""
        return self._side_by_side([own.params for own in self.values()])

    def predict(self, data: Any = None, which: str | None = None) -> pd.DataFrame:
        """Return `Results.predict`, with a column for each tau."""
        return self._side_by_side([own.predict(data, which) for own in self._results.values()])

    def summary(self) -> Summary:
        """Return a report with the taus side by side."""
        return report.of_taus(list(self.values()))

    def __repr__(self) -> str:
        return f"<Results for tau in {list(self)}; see .summary()>"
