"""Signals among correlated terms: a lead for each, and the terms that could take its place.

Given all its neighbours, no one of several correlated terms is significant, however strong their
signal. So leads are found by forward selection, and improved by exchanges.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...solver.kernels.records import Bools, Ints
from ...solver.layout import INTERCEPT
from ...tuning.forward import Rule
from ..core.refit import Refit, Refitter
from .swaps import SwapSearch

_SWEEPS = 6  # exchanges need not settle, where the loss is not least squares


class Leads(NamedTuple):
    """The fit of the leads; weaker groups that may be tested beside them; the rivals of both."""

    fit: Refit
    runners_up: Ints
    rivals: dict[int, Ints]


def find_leads(refitter: Refitter, forced: Bools, with_rivals: bool) -> Leads:
    """Add leads to the groups of one block that are ``forced`` into the model.

    Rivals are the terms that a sparse model could have in a lead's place.
    """
    fit, rivals = refitter.sparse_fit(forced, may_fill=not with_rivals), {}
    examined = (refitter.task.layout.group != INTERCEPT) & (with_rivals | ~forced)
    if not len(refitter.blocks):
        return Leads(fit, np.zeros(0, np.int64), {})
    searched: dict[bytes, Ints] = {}
    for sweep in range(_SWEEPS if (fit.model & examined).any() else 0):
        search = SwapSearch(refitter, fit, fit.model, forced, searched if with_rivals else None)
        for lead, near in search.neighbours(np.flatnonzero(fit.model & examined)).items():
            if search.model[lead]:
                leaving, entering, rivals[lead] = search.propose(lead, near)
                if len(leaving) and not forced[lead] and sweep < _SWEEPS - 1:
                    search.exchange(leaving, entering)
        if np.array_equal(search.model, fit.model):
            break
        fit = refitter.fit(search.model)
    runners_up = refitter.missing(fit, 0, Rule(1.0, 2 * refitter.max_columns))[0]
    for k in runners_up.tolist() if with_rivals else ():
        rivals[k] = sparse_rivals(refitter, fit, k)
    return Leads(fit, runners_up, rivals)


def sparse_rivals(refitter: Refitter, fit: Refit, group: int) -> Ints:
    """Return the terms that a sparse model could have in place of one, beside those of a fit."""
    model = fit.model | (np.arange(len(fit.model)) == group)
    search = SwapSearch(refitter, fit, model, refitter.task.factors == 0, {})
    return search.propose(group, search.neighbours(np.array([group]))[group]).rivals
