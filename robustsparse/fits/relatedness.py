"""A design's mixed model under the user's names: its variances and its predicted effects."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from ..design.design import INTERCEPT, Design
from ..design.kinship import Kinship
from ..design.random import RandomTerm, check_levels
from ..design.recipe import formula_of
from ..design.values import Floats, Ints
from ..errors import DataError, listing
from ..inference.groups.mixed import beside_wide_groups
from ..inference.mixed_tails import WorkingResponse, working_response
from ..mixed.covariance import RowCovariance, linked_row_labels
from ..mixed.pilot import MixedPilot, fit_mixed_pilot
from ..mixed.reml import LARGEST_RATIO, AbsorbedError
from ..record import random
from ..record.random import KINSHIP, RandomPart
from ..record.record import Section
from ..record.spec import ModelSpec
from ..solver.kernels.losses import ABOVE, BELOW
from ..solver.losses import ComponentLoss
from ..storage.markers import Markers
from ..tuning.task import Task
from .genome import Genome
from .mixed_checks import (
    about_exact_fit,
    check_ties,
    check_variances_identified,
    warn_of_sampling_weights,
)
from .random_structure import structure_of
from .variance_table import variance_table

_SINGULAR = 1e-6  # a smaller ratio of eigenvalues is a correlation of ±1 in all but rounding


def independent_units(design: Design, least: int) -> Ints | None:
    """Return each row's independent unit: a set of rows that no grouping joins to any other.

    The result is None with fewer than ``least`` units, or if one has over half of the rows.
    """
    if not design.levels:
        return None
    units = linked_row_labels([levels.codes for levels in design.levels])
    row_counts = np.bincount(units)
    return units if len(row_counts) >= least and 2 * row_counts.max() <= len(units) else None


class Relatedness:
    """The REML variances of one design's response, which all fits to it take as known.

    Attributes
    ----------
    names
        The name of each grouping, and last that of any kinship.
    mean_mixed_model, reml
        The mixed model of the response's mean, and its variances.
    tail
        For a quantile or an expectile, its working response.
    whitening_model
        The mixed model of what is fitted, with the task on whitened rows: that of the working
        response if there is one, and else ``mean_mixed_model``.
    """

    def __init__(self, spec: ModelSpec, task: Task, genome: Genome) -> None:
        design = spec.design
        self._genome = genome
        self.design = design
        self._terms = formula_of(design.recipe).random
        self._task = task
        self._curves = formula_of(design.recipe).curves()
        self.tail: WorkingResponse | None = None
        self.names = [term.name for term in self._terms]
        if design.kinship is not None:
            self.names.append(KINSHIP)
        check_levels(self._terms, design.levels)
        structure = structure_of(design, genome)
        self._identifiability_notes = check_variances_identified(self._terms, structure)
        try:
            self.mean_mixed_model: MixedPilot = fit_mixed_pilot(task, structure, self._curves)
        except AbsorbedError as error:
            raise DataError(
                f"The fixed terms hold all that varies with {self.names[error.which]}, so nothing "
                "is left to its random effects. Keep one or the other."
            ) from None
        if design.levels and spec.has_wide_groups:
            collections = spec.collections[: len(task.factors)]
            self.mean_mixed_model = beside_wide_groups(
                self.mean_mixed_model, task, self._curves, collections
            )
        self.whitening_model = self.mean_mixed_model
        self.reml = self.mean_mixed_model.reml
        reml = self.reml
        # Each grouping's covariance matrix of effects, in the units of the user's variables.
        self._covariances = [
            reml.variance * effects.turn.T @ ratio @ effects.turn
            for effects, ratio in zip(reml.structure.effects, reml.ratios, strict=True)
        ]
        for term, ratio in zip(self._terms, reml.ratios, strict=False):
            if np.trace(ratio) > 0.5 * LARGEST_RATIO:
                raise DataError(about_exact_fit(term.name, self.winsorized_count))
        warn_of_sampling_weights(design)

    @property
    def winsorized_count(self) -> int:
        """The number of rows that a robust loss clipped before the variances were estimated."""
        change = np.abs(self._task.y - self.reml.response)
        return int(np.sum(change > 1e-9 * np.ptp(self._task.y)))

    def for_tail(self, loss: ComponentLoss, automatic_delta: float = 0.0) -> Relatedness:
        """Return a copy with the same variances, whose model is of a loss's working response."""
        if loss.is_kinked:
            below, above = loss.components[0, [BELOW, ABOVE]]
            check_ties(self.design, self.reml.structure, self._task.y, above / (below + above))
        other = copy.copy(self)
        other.tail = working_response(
            self._task, loss, self.mean_mixed_model, self._curves, automatic_delta
        )
        other.whitening_model = other.tail.model
        return other

    @property
    def _labels(self) -> list[list[str]]:
        """By grouping, and last for any kinship, the label of each random effect."""
        labels = [[f"{effect} | {term.name}" for effect in term.effects] for term in self._terms]
        if self.design.kinship is not None:
            labels.append([KINSHIP])
        return labels

    @cached_property
    def variances(self) -> pd.Series:
        """The variance of each random effect, and of a residual of weight 1."""
        values = [*np.concatenate([np.diag(covariance) for covariance in self._covariances])]
        residual = self.reml.variance * self.design.weights.mean()
        return pd.Series([*values, residual], [*np.concatenate(self._labels).tolist(), "Residual"])

    @property
    def count(self) -> int:
        """The number of variances and covariances, the residual's aside."""
        return sum(int(np.tril(effects.free).sum()) for effects in self.reml.structure.effects)

    def predicted(self, fixed: Floats) -> RandomPart:
        """Return the random effects' best linear unbiased predictions, given the ``fixed`` fit."""
        reml = self.reml
        root = self.reml.structure.sqrt_weights
        design = self.design
        residuals = (reml.response - fixed + (self.tail.distance if self.tail else 0.0)) * root
        exact = reml.structure.about(residuals[None], reml.ratios)
        covariance = (
            reml.covariance if exact is reml.structure else RowCovariance(exact, reml.ratios)
        )
        scores = covariance.solved(residuals[None])[0]
        effects = {}
        by_grouping = zip(
            self._terms,
            design.levels,
            reml.structure.effects,
            reml.covariance.blups(residuals),
            strict=False,
        )
        for term, levels, grouped, values in by_grouping:
            effects[term.name] = pd.DataFrame(values @ grouped.turn, levels.labels, term.effects)
        polygenic = None
        kinship = design.kinship
        if kinship is not None:
            dual = np.bincount(kinship.rows, scores * root, len(kinship.people))
            values, polygenic = _polygenic_predictions(
                kinship, dual * self._covariances[-1].item() / reml.variance
            )
            effects[KINSHIP] = pd.DataFrame({INTERCEPT: values}, kinship.people)
        return RandomPart(self.variances, polygenic, effects, (residuals - scores) / root)

    @cached_property
    def section(self) -> Section:
        """The summary's table of variances, with their shares and correlations."""
        return variance_table(
            self.design, self.reml, self.variances, self._labels, self._covariances
        )

    def notes(self) -> list[str]:
        """Return how the variances were found, if not exactly, and what is amiss in them."""
        reml = self.reml
        notes = [*self._identifiability_notes, *self._genome.about_kinship(self.design, reml)]
        if not reml.converged:
            notes.append("REML did not converge. Try fewer random effects.")
        zero_variances = self.variances.index[self.variances <= 0]
        if len(zero_variances):
            notes.append(
                f"The variance of {listing(zero_variances)} is estimated at zero. The data do "
                "not show it, though it may exist: see the interval of its grouping's share."
            )
        singular = _singular_groupings(self._terms, reml.ratios, self._covariances)
        if singular:
            notes.append(
                f"The effects of {listing(singular)} are estimated as perfectly correlated: the "
                "data cannot tell them apart. Consider fewer, or || for uncorrelated ones."
            )
        if reml.total > 1e-3 * LARGEST_RATIO:
            notes.append("The residual variance is estimated at zero: the random effects fit all.")
        winsorized_count = self.winsorized_count
        if winsorized_count:
            notes.append(
                f"The variances and the predicted effects are robust: {winsorized_count:,} "
                "outlying residuals were winsorized first. For those of an ordinary mixed model, "
                "use sales or gper."
            )
        if np.ptp(self.design.weights) > 0:
            notes.append(
                "Beside random effects or a kinship, the weights are precision weights, as in "
                "lme4. They do not correct for unequal sampling."
            )
        return notes


def _singular_groupings(
    terms: Sequence[RandomTerm], ratios: Sequence[Floats], covariances: Sequence[Floats]
) -> list[str]:
    """Return the names of the groupings whose effects all vary, but are perfectly correlated."""
    names = []
    for term, ratio, covariance in zip(terms, ratios, covariances, strict=False):
        eigenvalues = np.linalg.eigvalsh(ratio)
        if np.diag(covariance).all() and eigenvalues[0] < _SINGULAR * eigenvalues[-1]:
            names.append(term.name)
    return names


def _polygenic_predictions(
    kinship: Kinship, dual: Floats
) -> tuple[Floats, random.PolygenicPredictor | None]:
    """Return the polygenic effect K · ``dual`` of everyone in the kinship.

    A kinship of markers also gives the markers' weights, which predict it for other people.
    """
    source = kinship.source
    if not isinstance(source, Markers):
        return source @ dual, None
    weights, center = np.zeros((2, source.matrix.shape[1]))
    weights[source.used] = source.weights(dual)
    center[source.used] = source.center
    marker_weights = random.PolygenicPredictor(weights, center, kinship.variants, kinship.is_of_x)
    return source.matrix.centred_sum(weights, center), marker_weights
