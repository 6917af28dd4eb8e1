"""Findings among relatives, with each chromosome left out of its own kinship (LOCO).

A kinship that holds a variant's neighbours takes up its effect. So the variants of a chromosome
are assessed together against the kinship of the others (Yang et al., 2014).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...inference.core.refit import InferenceProblem, Refitter
from ...inference.findings.assess import GroupEvidence
from ...inference.findings.nested import LeadSet
from ...mixed.covariance import RandomEffectsDesign, RowCovariance
from ...mixed.dependence import whitener_without_markers
from ...mixed.pilot import MixedPilot
from ...mixed.whitening import Whitener
from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import INTERCEPT, GroupLayout
from ...storage.dense import Dense
from ...storage.markers import Markers
from ...storage.matrix import Joined, Matrix
from ..mixed.relatives import NO_CHROMOSOME
from ..mixed.sketch import Sketch
from ..storage.calls import Calls

COVARIATE = NO_CHROMOSOME - 1  # in place of a chromosome's number, for a column that is no variant


class _ChromosomeData(NamedTuple):
    """The data for the tests of one chromosome, whitened by the kinship of the others.

    Attributes
    ----------
    tested, adjusted_for
        Masks of the chromosome's groups, and of the groups that their tests are adjusted for.
    columns
        The column of ``X`` for each coefficient of those groups, the intercept aside.
    """

    tested: Bools
    adjusted_for: Bools
    X: Matrix
    columns: Ints
    y: Floats


def _slope_columns(layout: GroupLayout, marked: Bools) -> Ints:
    """Return the design's columns for the marked groups, without the intercept."""
    return layout.columns_of(marked & (layout.group != INTERCEPT))


@dataclass(frozen=True)
class LocoTests:
    """Assesses a fit's groups by chromosome, each against the kinship of the other chromosomes.

    Attributes
    ----------
    markers
        The standardized genotypes that make the kinship.
    of_marker, of_column
        The chromosome's number for each marker, and for each column of the design. A variant on
        none of the kinship's chromosomes has `NO_CHROMOSOME`, and a covariate has `COVARIATE`.
    calls
        The genotypes that are the design's last columns.
    in_design
        The markers' columns in the design, if all of them are there.
    """

    markers: Markers
    of_marker: Ints
    of_column: Ints
    calls: Calls
    in_design: Ints | None

    def whitened_markers(self, number: int, pilot: MixedPilot) -> Floats:
        """Return a chromosome's whitened markers times their effects' SD, for leaving them out."""
        indices = np.flatnonzero(self.of_marker == number)
        markers = self.markers
        structure = pilot.reml.structure
        if self.in_design is None:
            rows = pilot.whitener(markers.standardized(indices))
        else:
            rows = pilot.task.X.columns(self.in_design[indices]) - markers.center[indices, None]
            rows /= markers.scale[indices, None]
        ratio = pilot.reml.ratios[structure.first] * structure.base.turn**2
        return np.asarray(rows * pilot.whitener.size * np.sqrt(ratio / len(self.of_marker)))

    def _numbers(self, columns: Ints) -> Ints:
        """Return the columns' chromosomes. An intercept or an added column is a `COVARIATE`."""
        numbers = np.append(self.of_column, COVARIATE)
        return np.asarray(numbers[np.minimum(columns, len(numbers) - 1)])

    def _exact_data(
        self, refitter: Refitter, pilot: MixedPilot, of_group: Ints, adjusted_for: Bools
    ) -> Iterator[_ChromosomeData]:
        """Yield each chromosome's data under an exact kinship. ``of_group`` has their numbers."""
        task = refitter.task
        of_group = np.maximum(of_group, NO_CHROMOSOME)  # covariates too get the whole kinship
        for number in np.unique(of_group[task.layout.group != INTERCEPT]).tolist():
            tested = of_group == number
            rewhiten = (
                whitener_without_markers(self.whitened_markers(number, pilot))
                if number >= 0
                else np.asarray
            )
            X = rewhiten(task.X.columns(_slope_columns(task.layout, tested | adjusted_for)))
            y = rewhiten(task.y[None])[0]
            yield _ChromosomeData(tested, adjusted_for, Dense(X.T), np.arange(len(X)), y)

    def _sketched_data(
        self, refitter: Refitter, pilot: MixedPilot, of_group: Ints, adjusted_for: Bools
    ) -> Iterator[_ChromosomeData]:
        """Yield each chromosome's data under a `Sketch`. ``of_group`` has their numbers.

        The variants stay packed on disk. The covariates come first, with the whole kinship.
        """
        task = refitter.task
        layout = task.layout
        reml = pilot.reml
        sketch = reml.structure.base
        root = reml.structure.sqrt_weights
        assert isinstance(sketch, Sketch)
        is_covariate = of_group == COVARIATE
        if len(_slope_columns(layout, is_covariate)):
            rows = task.X.columns(_slope_columns(layout, is_covariate | adjusted_for))
            yield _ChromosomeData(
                is_covariate, adjusted_for, Dense(rows.T), np.arange(len(rows)), task.y
            )

        # A chromosome's residuals are about the adjusting terms that lie on other chromosomes.
        first_variant = len(self.of_column) - self.calls.shape[1]
        numbers = np.unique(self.of_column[first_variant:])
        adjusting = _slope_columns(layout, adjusted_for)
        is_adjusting = np.isin(layout.coefficient_column, adjusting)
        effects = refitter.fit(adjusted_for).coefficients[is_adjusting]
        effects = effects * (self._numbers(adjusting) != numbers[:, None])
        residuals = reml.response - pilot.whitener.restored(effects @ task.X.columns(adjusting))
        loco_sketches = sketch.loco_sketches(residuals * root, reml.ratios[0].item(), numbers)

        # REML's response may be winsorized. Whiten that, then add back the clipped part.
        clipped = task.y - pilot.whitener(reml.response[None])[0]
        for number, loco_sketch in zip(numbers.tolist(), loco_sketches, strict=True):
            tested = of_group == number
            if not tested.any():
                continue
            columns = _slope_columns(layout, tested | adjusted_for | is_covariate)
            is_variant = self._numbers(columns) != COVARIATE
            covariates = pilot.whitener.restored(task.X.columns(columns[~is_variant]))
            flipped = np.zeros(is_variant.sum(), dtype=bool)
            variants = self.calls.select(columns[is_variant] - first_variant, flipped)
            whitener = Whitener(
                RowCovariance(RandomEffectsDesign([loco_sketch], root), reml.ratios)
            )
            X = whitener.matrix(Joined([Dense(covariates.T), variants]))
            columns_in_X = np.argsort(np.argsort(is_variant, kind="stable"))
            y = whitener(reml.response[None])[0] + clipped
            yield _ChromosomeData(tested, adjusted_for | is_covariate, X, columns_in_X, y)

    def __call__(
        self, refitter: Refitter, pilot: MixedPilot, assess: Callable[[Refitter], GroupEvidence]
    ) -> GroupEvidence:
        """Run ``assess`` on each chromosome, and return the evidence for all the groups.

        ``refitter`` has the whole design, whitened by the whole kinship. Each test is adjusted for
        the unpenalized groups and for the clear signals, which are the ``pilot``'s fixed terms. In
        a narrow design with an exact kinship, it is adjusted for all the groups.
        """
        task = refitter.task
        layout = task.layout
        of_group = self._numbers(layout.coefficient_column[layout.first[:-1]])
        clear = pilot.task.layout.columns_of(pilot.model)
        n_clear = np.bincount(layout.coefficient_owner, np.isin(layout.coefficient_column, clear))
        is_exact = pilot.reml.structure.directions is None
        # A sketch's calibration factor holds only beside few other variants.
        is_global = bool(refitter.problem.basis.ridge.any())
        is_narrow = refitter.is_narrow and is_exact and not is_global
        adjusted_for = (task.factors == 0) | (n_clear > 0) | is_narrow

        pvalues, own_share, heights, effects = np.full((4, len(of_group)), np.nan)
        model = task.factors == 0
        rivals: dict[int, LeadSet] = {}
        if_sparse: dict[int, Ints] = {}
        by_chromosome = self._exact_data if is_exact else self._sketched_data
        for data in by_chromosome(refitter, pilot, of_group, adjusted_for):
            groups = np.flatnonzero(data.tested | data.adjusted_for)
            problem = _chromosome_problem(
                refitter.inference_problem, groups, data, is_wide=not is_narrow
            )
            support = assess(Refitter(problem, refitter.certificates))
            # The support numbers only these groups; map the tested ones back to the whole design.
            is_tested = data.tested[groups]
            tested = groups[is_tested]
            pvalues[tested] = support.pvalues[is_tested]
            own_share[tested] = support.full_model_weight[is_tested]
            model[tested] = support.fit.model[is_tested]
            effects[tested] = support.effects[is_tested]
            if support.heights is not None:
                heights[tested] = support.heights[is_tested]
            for lead, lead_rivals in support.rivals.items():
                if is_tested[lead]:
                    rivals[groups[lead]] = lead_rivals._replace(groups=groups[lead_rivals.groups])
            for lead, members in support.if_sparse.items():
                if is_tested[lead]:
                    if_sparse[groups[lead]] = groups[members]
        fit = support.fit._replace(model=model)
        return GroupEvidence(
            pvalues, rivals, if_sparse, own_share, fit, not is_narrow, effects, heights
        )


def _chromosome_problem(
    whole: InferenceProblem, groups: Ints, data: _ChromosomeData, is_wide: bool
) -> InferenceProblem:
    """Return the ``whole`` problem restricted to these ``groups``, on one chromosome's data.

    In a wide problem only the tested groups are candidates, and the others are unpenalized.
    """
    task = whole.task
    layout = task.layout
    slopes = groups[layout.group[groups] != INTERCEPT]
    has_intercept = len(slopes) < len(groups)
    block = data.columns, np.diff(layout.first)[slopes], has_intercept
    factors = (task.factors * (data.tested | (not is_wide)))[groups]
    restricted = GroupLayout.of_blocks([block])
    if layout.groups.ridge is not None:
        restricted.groups.ridge = layout.groups.ridge[layout.group[slopes]]
    task = replace(task, X=data.X, y=data.y, layout=restricted, factors=factors)
    margins = {
        int(np.searchsorted(groups, group)): np.flatnonzero(np.isin(groups, group_margins))
        for group, group_margins in whole.margins.items()
        if group in groups
    }
    return replace(whole, task=task, margins=margins, is_part_of_wide=is_wide).afresh()
