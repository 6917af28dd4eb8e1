"""A coupled fit to related rows: a mixed model of the mean, and the scale within its groups.

The scale is that of an ordinary coupled fit to the residuals within groups. That fit has a mean of
its own, near zero and never shown, which allows for the error in the first.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.values import Bools, Ints
from ..errors import OptionError
from ..inference.core.estimators import Tabulated
from ..inference.findings.related import LARGEST_SCORE_RATIO, Assessor
from ..inference.findings.scores import geman_mcclure_scores
from ..mixed.dependence import Dependence
from ..mixed.reml import fit_reml
from ..mixed.within import finest
from ..record.record import Criteria, Section
from ..record.spec import MEAN, SCALE, ModelSpec
from ..record.uncertainty import Uncertainty
from ..report.inputs import SummaryInputs
from ..solver.path import SolutionPath
from ..solver.threads import single_threaded_blas
from ..tuning.search import Fit
from ..tuning.task import Task
from .centiles import OutOfFold
from .coupled import CoupledFit
from .inference import InferenceTarget
from .live import LiveFit
from .mixed import MixedFit
from .mixed_coupled_inference import MeanAndScaleInference, joined_uncertainty
from .random_structure import structure_of
from .reported import Reported


class WithinFit(CoupledFit):
    """The coupled fit to the residuals within groups, whose sizes may be alike in related rows.

    The finest grouping gives the sandwich's clusters. Any other, and a kinship, enter a mixed model
    of the residuals' scores.
    """

    def target(self) -> InferenceTarget:
        design = self.spec.design
        genome = self.request.genome
        if len(design.levels) == 1 and design.kinship is None:
            return InferenceTarget(self.task)
        structure = structure_of(design, genome, intercepts_only=True)
        weights = self.task.sample().weights
        scores = geman_mcclure_scores(design.y, weights)
        ones = np.ones((1, len(weights)))
        reml_of_scores = fit_reml(structure, ones, scores, None, LARGEST_SCORE_RATIO)
        return InferenceTarget(
            self.task,
            related=Dependence(None, reml_of_scores, finest(structure)),
            assessor=Assessor(structure, genome.by_chromosome(design)),
            inexact=genome.inexact_columns(design),
        )


@dataclass(frozen=True)
class MeanAndScaleFits:
    """The two fits that make a coupled fit to related rows.

    Attributes
    ----------
    spec, task
        The coupled model that they stand for, on the rows as they were given.
    mean, within
        The mixed model's fit of the mean, and the coupled fit to its residuals within groups.
    """

    spec: ModelSpec
    task: Task
    mean: MixedFit
    within: CoupledFit


class MixedCoupledFit(CoupledFit):
    """The fit of `cosales` and `cogper` with random effects or a kinship.

    Each part has a lambda of its own. The path and ``at`` keep them in their ratio.
    """

    limits = ("The scale is the spread within groups, beyond their random effects.",)

    def __init__(self, parts: MeanAndScaleFits, selector: LiveFit | None = None) -> None:
        self._parts = parts
        mean = parts.mean
        within = parts.within
        self._lambda_ratio = 1.0  # the scale's over the mean's
        if mean.estimates.lam and within.estimates.lam:
            self._lambda_ratio = within.estimates.lam / mean.estimates.lam
        fit = replace(
            mean.fit,
            task=parts.task,
            loss=within.fit.loss,
            hidden_optimality=max(mean.worst_optimality, within.worst_optimality),
        )
        request = replace(mean.request, title=within.request.title, tau=within.request.tau)
        request = replace(request, cov_type="cql")  # there is no sandwich of both
        super().__init__(
            parts.spec, fit, request, self._joined_path(mean.point, within.point), selector
        )
        scale_curves = {
            term: edf
            for term, edf in within.estimates.curves.items()
            if term not in within.spec.formula_terms(MEAN)
        }
        self.estimates = replace(
            self.estimates,
            random=mean.estimates.random,
            delta=mean.estimates.delta,
            cov_type=mean.estimates.cov_type,
            curves={**mean.estimates.curves, **scale_curves},
        )

    def _joined_path(self, mean: SolutionPath, within: SolutionPath) -> SolutionPath:
        """Return the mean's path, with the scale's coefficients from the path within groups."""
        layout = self._parts.within.spec.layout

        def joined(
            of_mean: sparse.csr_array, of_within: sparse.csr_array, block: Ints
        ) -> sparse.csr_array:
            return sparse.csr_array(
                sparse.hstack([of_mean, of_within[:, np.flatnonzero(block == SCALE)]])
            )

        return replace(
            mean,
            coefficients=joined(mean.coefficients, within.coefficients, layout.coefficient_block),
            norms=joined(mean.norms, within.norms, layout.block),
        )

    @cached_property
    def _solutions(self) -> SolutionPath:
        """The mean and the scale at each of the mean's lambdas."""
        mean = self._parts.mean.fit
        within = self._parts.within
        with single_threaded_blas():
            scale = within.prepared().path(self._lambda_ratio * mean.path.lambdas, within.fit.grid)
        return self._joined_path(mean.path, scale)

    @cached_property
    def criteria(self) -> Criteria:
        """The mean's AIC and BIC, since the scale has no likelihood. The df count both."""
        criteria = self._parts.mean.criteria
        layout = self.spec.layout
        slopes = (layout.coefficient_block == SCALE) & (layout.coefficient_column >= 0)
        return criteria._replace(df_model=criteria.df_model + float(np.sum(slopes[self.used])))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The covariance and tests of ``params``, with the mean and the scale as independent."""
        mean = self._parts.mean
        within = self._parts.within
        scale = within.uncertainty if self.has_selected else within.reported()
        mean_count, scale_count = map(len, self.spec.block_names)
        joined = joined_uncertainty(mean.uncertainty, scale, mean_count, scale_count)
        coefficients = joined.tests_at(joined.places)
        estimator = Tabulated(coefficients.estimate, joined.matrix, coefficients.df)
        return replace(joined, covered=joined.places, estimator=estimator)

    @cached_property
    def out_of_fold_fit(self) -> OutOfFold | str:
        """The mean's out-of-fold predictions without random effects, with the fitted scale."""
        predictions = self._parts.mean.out_of_fold_fit
        if isinstance(predictions, str):
            return predictions
        return predictions._replace(scale=self.estimates.blocks[SCALE])

    @cached_property
    def inference(self) -> Reported:
        """The inference that is valid after selection."""
        if self.selector:
            return self.selector.inference
        parts = self._parts
        return MeanAndScaleInference(
            parts.spec,
            parts.task,
            mean=parts.mean.task_inference,
            within=parts.within.task_inference,
            pilot=parts.mean.relatedness.whitening_model,
        )

    def inputs_without_inference(self) -> SummaryInputs:
        return replace(
            super().inputs_without_inference(), scale_lam=self._parts.within.estimates.lam
        )

    @property
    def scale_ratios(self) -> pd.Series:
        """Each scale group's penalty over the mean's."""
        return self._lambda_ratio * self._parts.within.scale_ratios

    def at(self, lam: float) -> Self:
        parts = self._parts
        mean = parts.mean.at(lam)
        within = parts.within.at(self._lambda_ratio * lam)
        return type(self)(replace(parts, mean=mean, within=within), self.selector)

    def unpenalized(self, penalty_groups: Bools) -> Self:
        parts = self._parts
        block = self.spec.layout.block
        scale_groups = penalty_groups[block == SCALE]
        group_count = len(parts.within.task.factors)
        # Within groups, the scale's terms are in the hidden mean too; further intercepts all stay.
        within_groups = np.pad(
            np.tile(scale_groups, 2), (0, group_count - 2 * len(scale_groups)), constant_values=True
        )
        mean = parts.mean.unpenalized(penalty_groups[block == MEAN])
        within = parts.within.unpenalized(within_groups)
        task = replace(parts.task, factors=np.where(penalty_groups, 0.0, np.inf))
        return type(self)(MeanAndScaleFits(self.spec, task, mean, within), self.origin)

    def covariance_inputs(self) -> NoReturn:
        raise OptionError("With random effects, give cov_type= to the coupled fit itself.")

    def resampled(self) -> NoReturn:
        raise OptionError(
            "stability() has no scale within groups. Use findings(), or sales or gper for the mean."
        )

    def _about_standard_errors(self, is_naive: bool) -> list[str]:
        return self._parts.mean._about_standard_errors(is_naive)

    def _robust_scale(self) -> float | None:
        return self._parts.mean._robust_scale()

    def sections(self) -> list[Section]:
        return self._parts.mean.sections()

    @property
    def _tuned_fit(self) -> Fit:
        return self._parts.mean.fit

    def cautions(self) -> list[str]:
        return [*self._parts.mean.cautions(), *self._about_sign()]
