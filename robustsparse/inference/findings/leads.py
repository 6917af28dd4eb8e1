"""Signals among correlated terms: a lead for each, and the terms that could take its place.

Given all its neighbours, no one of several correlated terms is significant, however strong their
signal. So leads are found by forward selection, improved by exchanges, and each is tested given the
other leads. The lead or one of its rivals then matters, though the data cannot say which.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...solver.kernels.records import Bools, Ints
from ...solver.layout import INTERCEPT
from ...tuning.forward import Rule
from ..core.refit import Refit, Refitter
from .swaps import SwapSearch

_HINTS = 10
_SWEEPS = 6


class Signals(NamedTuple):
    """The fit of the leads; weaker groups that may be tested beside them; the rivals of both."""

    fit: Refit
    runners_up: Ints
    rivals: dict[int, Ints]


def signals(refitter: Refitter, forced: Bools) -> Signals:
    """Find the leads among the groups of one block that are not ``forced`` into the model."""
    has_forced = (forced & (refitter.task.factors > 0)).any()
    fit, rivals = refitter.sparse_fit(forced if has_forced else None), {}
    slopes = refitter.task.layout.group != INTERCEPT
    if not slopes.any():
        return Signals(fit, np.zeros(0, np.int64), {})
    tested = slopes & ~(forced & (refitter.task.factors > 0))
    searched: dict[bytes, Ints] = {}
    for sweep in range(_SWEEPS):
        search = SwapSearch(refitter, fit, fit.model, forced, searched)
        for lead, near in search.neighbours(np.flatnonzero(fit.model & tested)).items():
            if search.model[lead]:
                leaving, entering, rivals[lead] = search.contest(lead, near)
                if sweep < _SWEEPS - 1 and not forced[lead] and len(leaving):
                    search.exchange(leaving, entering)
        if np.array_equal(search.model, fit.model):
            break
        fit = refitter.fit(search.model)
    runners_up = refitter.missing(fit, 0, Rule(1.0, 2 * refitter.max_columns, most_steps=_HINTS))[0]
    for runner_up in runners_up.tolist():
        search = SwapSearch(
            refitter, fit, fit.model | (np.arange(len(forced)) == runner_up), forced, {}
        )
        rivals[runner_up] = search.contest(
            runner_up, search.neighbours(np.array([runner_up]))[runner_up]
        ).rivals
    return Signals(fit, runners_up, rivals)
