"""Signals among correlated terms: a lead for each, and the terms that could take its place.

Given all its neighbours, no one of several correlated terms is significant, however strong their
signal. So leads are found by forward selection, and improved by exchanges, region by region.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...solver.kernels.records import Bools, Ints
from ...solver.layout import INTERCEPT
from ...tuning.forward import Rule
from ..core.refit import Refit, Refitter
from .regions import Regions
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
    if not len(refitter.blocks):
        return Leads(fit, np.zeros(0, np.int64), {})
    searched: dict[bytes, Ints] | None = {} if with_rivals else None
    settled = set[bytes]()
    for sweep in range(_SWEEPS):
        regions, model = Regions(refitter, fit, forced), fit.model.copy()
        for leads in regions.of_leads():
            if leads.tobytes() in settled:
                continue
            search = SwapSearch(start := regions.fit_of(leads), forced, searched)
            for lead in leads.tolist():
                if search.fit.model[lead]:
                    leaving, entering, rivals[lead] = search.propose(lead, regions.near[lead])
                    if len(leaving) and sweep < _SWEEPS - 1:
                        search.exchange(leaving, entering)
            changed = search.fit.model != start.model
            model[changed] = search.fit.model[changed]
            settled |= set() if changed.any() else {leads.tobytes()}
        if np.array_equal(model, fit.model):
            break
        fit = refitter.fit(model)
    runners_up = refitter.missing(fit, 0, Rule(1.0, 2 * refitter.max_columns))[0]
    if with_rivals:
        kept = np.flatnonzero(forced & (refitter.task.layout.group != INTERCEPT))
        rivals |= sparse_rivals(regions, np.append(kept, runners_up))
    return Leads(fit, runners_up, rivals)


def sparse_rivals(regions: Regions, groups: Ints) -> dict[int, Ints]:
    """Return the terms that a sparse model could have in place of each, beside those of a fit."""
    regions.find_neighbours(groups)
    return {
        k: SwapSearch(regions.around(k), regions.forced, {}).propose(k, regions.near[k]).rivals
        for k in groups.tolist()
    }
