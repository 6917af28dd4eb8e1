"""A list of imputed data sets as ``data``: each is fitted, and the results are pooled."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import RobustSparseError, distinct_warnings
from ..results.pooled import PooledByTau, PooledResults, pool
from ..results.results import Results


@distinct_warnings()
def fit_imputations(
    fit: Callable[[Any], Any], data_sets: Sequence[Any]
) -> PooledResults | PooledByTau:
    """Return the pooled results of ``fit`` on each data set, debiased if a penalty acts."""
    fits = []
    for number, data in enumerate(data_sets, 1):
        try:
            fits.append(fit(data))
        except RobustSparseError as error:
            if number > 1:  # an error in the first is most likely common to all
                error.add_note(f"This arose in data set {number} of {len(data_sets)}.")
            raise
    if not isinstance(fits[0], Mapping):
        return pool(_valid_after_selection(fits))
    by_tau = {tau: _valid_after_selection([res[tau] for res in fits]) for tau in fits[0]}
    return pool([{tau: results[k] for tau, results in by_tau.items()} for k in range(len(fits))])


def _valid_after_selection(fits: list[Results]) -> list[Results]:
    """Return the fits, debiased if a penalty chose their terms.

    Of very many columns only the selected are debiased. Each fit then gets all that any selected.
    """
    if not any(res._record.ignores_selection for res in fits):
        return fits
    by_fit = [res._live.inference.affordable(res._live.is_used) for res in fits]
    marked = np.any(by_fit, axis=0)
    names = fits[0].params.index[marked]
    terms = None if np.all(by_fit == marked) else list(names)
    return [res.debias(terms) for res in fits]
