"""Findings for related rows: on whitened rows, and each chromosome without its own kinship.

A kinship that holds a variant's neighbours takes up its effect. So the variants of a chromosome
are assessed together against the kinship of the others (Yang et al., 2014).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...genetics.storage.markers import Markers
from ...mixed.covariance import Structure
from ...mixed.dependence import Dependence, leaving_out
from ...mixed.whitening import Pilot, pilot
from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import INTERCEPT, Layout, spans
from ...storage.dense import Dense
from ..core.refit import InferenceProblem, Refitter
from .assess import Support, assess, marginal, robust_pvalues
from .nested import Rivals, Tester

TestOf = Callable[[Floats], Tester]  # from the response that is assessed
# The scores of two rows about their own mean are equal, and would leave no residual variance.
LARGEST_SCORE_RATIO = 10.0


@dataclass(frozen=True)
class Chromosomes:
    """The number of the chromosome ``of_marker`` in the kinship and ``of_column`` in the design.

    A column on none of the kinship's has -1. ``in_design`` has the markers' columns, if any.
    """

    markers: Markers
    of_marker: Ints
    of_column: Ints
    in_design: Ints | None

    def whitened(self, number: int, found: Pilot) -> Floats:
        """Return one chromosome's markers as `leaving_out` takes them."""
        places, markers, structure = (
            np.flatnonzero(self.of_marker == number),
            self.markers,
            found.reml.structure,
        )
        if self.in_design is None:
            rows = found.whitener(markers.standardized(places))
        else:
            rows = found.task.X.columns(self.in_design[places]) - markers.center[places, None]
            rows /= markers.scale[places, None]
        ratio = found.reml.ratios[structure.first] * structure.base.turn**2
        return np.asarray(rows * found.whitener.size * np.sqrt(ratio / len(self.of_marker)))


@dataclass(frozen=True)
class Assessor:
    """Assesses a response whose rows may be related; by default they are not.

    With ``found`` the rows are whitened already. With only a ``structure`` the response gets a
    mixed model of its own first, as scores of the spread do.
    """

    structure: Structure | None = None
    chromosomes: Chromosomes | None = None
    found: Pilot | None = None
    with_heights: bool = False

    def __call__(self, refitter: Refitter, test: TestOf = lambda _: robust_pvalues) -> Support:
        """Return the evidence on the groups of a problem with one block."""
        found, question = self.found, refitter.question
        if self.structure is not None and found is None:
            found = pilot(refitter.task, self.structure, LARGEST_SCORE_RATIO)
            sampling = question.sampling._replace(related=Dependence(found))
            question = replace(question, task=found.task, sampling=sampling)
            refitter = Refitter(_afresh(question), refitter.certificates)
        if found is None or self.chromosomes is None:
            return self._assessed(refitter, test)
        return self._by_chromosome(refitter, test, found, self.chromosomes)

    def _assessed(self, refitter: Refitter, test: TestOf) -> Support:
        support = assess(refitter, test(refitter.problem.sample.y))
        return support._replace(heights=marginal(refitter)) if self.with_heights else support

    def _by_chromosome(
        self, whole: Refitter, test: TestOf, found: Pilot, chromosomes: Chromosomes
    ) -> Support:
        """Each is assessed beside what is always kept, and the clear signals elsewhere."""
        task, layout, theirs = whole.task, whole.task.layout, found.task.layout
        columns = layout.coefficient_column
        known = np.append(
            chromosomes.of_column, -1
        )  # an intercept or an added column gets the last
        part = known[np.minimum(columns[layout.first[:-1]], len(known) - 1)]
        clear = np.isin(columns, theirs.coefficient_column[found.model[theirs.coefficient_owner]])
        is_clear = np.bincount(layout.coefficient_owner, clear) > 0
        beside = (task.factors == 0) | (is_clear & (not whole.is_narrow)) | whole.is_narrow
        pvalues, share, heights = np.full((3, len(part)), np.nan)
        model, rivals, if_sparse = (
            np.zeros(len(part), dtype=bool),
            dict[int, Rivals](),
            dict[int, Ints](),
        )
        for number in np.unique(part[layout.group != INTERCEPT]).tolist():
            groups, own = np.flatnonzero((part == number) | beside), part == number
            turn = leaving_out(chromosomes.whitened(number, found)) if number >= 0 else np.asarray
            question = _part(whole.question, groups, own, turn, not whole.is_narrow)
            support = self._assessed(Refitter(question, whole.certificates), test)
            inside, mine = own[groups], groups[own[groups]]
            pvalues[mine], share[mine] = support.pvalues[inside], support.own_share[inside]
            model[mine] = support.fit.model[inside]
            if support.heights is not None:
                heights[mine] = support.heights[inside]
            for k, x in support.rivals.items():
                rivals |= {groups[k]: x._replace(groups=groups[x.groups])} if inside[k] else {}
            if_sparse |= {groups[k]: groups[x] for k, x in support.if_sparse.items() if inside[k]}
        fit = support.fit._replace(model=model | (task.factors == 0))
        return Support(pvalues, rivals, if_sparse, share, fit, not whole.is_narrow, heights)


def _afresh(question: InferenceProblem) -> InferenceProblem:
    """Forget what was kept of other rows."""
    task, layout = question.task, question.task.layout
    task = replace(task, layout=replace(layout, groups=replace(layout.groups, bases={})))
    return replace(question, task=task, full_fits={}, sandwiches={})


def _part(
    question: InferenceProblem,
    groups: Ints,
    own: Bools,
    turn: Callable[[Floats], Floats],
    is_wide: bool,
) -> InferenceProblem:
    """Return the problem of some groups, on turned rows. The ``own`` are its candidates."""
    task, layout = question.task, question.task.layout
    slopes = groups[layout.group[groups] != INTERCEPT]
    X = turn(task.X.columns(layout.coefficient_column[spans(layout.first, slopes)]))
    block = np.arange(len(X)), np.diff(layout.first)[slopes], len(slopes) < len(groups)
    task = replace(
        task,
        X=Dense(X.T),
        y=turn(task.y[None])[0],
        layout=Layout.of_blocks([block]),
        factors=(task.factors * (own | (not is_wide)))[groups],
    )
    margins = {
        int(np.searchsorted(groups, k)): np.flatnonzero(np.isin(groups, x))
        for k, x in question.margins.items()
        if k in groups
    }
    return _afresh(replace(question, task=task, margins=margins, is_part_of_wide=is_wide))
