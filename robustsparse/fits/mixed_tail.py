"""A quantile or an expectile within groups. Its task has the whitened working response."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..design.values import Ints
from ..inference.mixed_tails import WorkingResponse
from ..mixed.dependence import Dependence
from ..record.notes import Note, NoteKind
from ..record.record import Criteria
from ..record.spec import MEAN, ModelSpec
from ..record.uncertainty import Uncertainty
from ..solver.path import SolutionPath
from ..solver.threads import single_threaded_blas
from ..tuning.search import Fit
from .inference import Inference, InferenceTarget
from .live import LiveFit
from .mixed import MixedFit
from .relatedness import independent_units
from .request import Request

_LEAST_RELIABILITY = 0.4  # two rows that share an intercept have about a half, or more
_FEWEST_UNITS = 4  # for a comparison of taus
_NO_COMPARISON = (
    "To compare taus, the rows must fall into at least four independent groups, none with over "
    "half of them. A fit with crossed random effects or a kinship needs cluster=, such as "
    "families. Or test the spread and the skew with cogper's findings()."
)


class MixedTailFit(MixedFit):
    """The fit of `quantile`, or of `sales` and `gper` beyond tau = 0.5, to related rows."""

    def __init__(
        self,
        spec: ModelSpec,
        fit: Fit,
        request: Request,
        point: SolutionPath,
        selector: LiveFit | None = None,
    ) -> None:
        super().__init__(spec, fit, request, point, selector)
        assert self.relatedness.tail is not None
        self._tail: WorkingResponse = self.relatedness.tail
        if request.has_delta:
            self.estimates = replace(self.estimates, delta=self._tail.loss.max_delta)

    @cached_property
    def criteria(self) -> Criteria:
        """The AIC and BIC of the loss itself, with a row's random effects from the other rows."""
        df_model = super().criteria.df_model
        tail = self._tail
        reml = self.relatedness.reml
        fitted_mean = reml.response - reml.marginal_residuals / reml.structure.sqrt_weights
        residuals = tail.residuals + fitted_mean - self.estimates.blocks[MEAN]
        weights = self.spec.design.weights
        n = self.estimates.nobs
        mean_loss = float(
            np.average(tail.loss.value_and_derivatives(residuals[None])[0, 0], weights=weights)
        )
        deviance = -2.0 * tail.loss.log_likelihood(mean_loss, n)
        parameter_count = self.relatedness.count + df_model + self.spec.groupings[0].side.intercept
        return Criteria(
            df_model, deviance + 2.0 * parameter_count, deviance + np.log(n) * parameter_count
        )

    def _dependence(self) -> Dependence:
        tail = self._tail
        mixed_model = self.relatedness.whitening_model
        return Dependence(mixed_model, tail_share=tail.tail_share, density_df=tail.density_df)

    def _target_of_mean(self) -> InferenceTarget:
        mean = self.relatedness.mean_mixed_model
        task = replace(self.task, X=mean.task.X, y=mean.task.y)
        return InferenceTarget(task, related=Dependence(mean), inexact=self.target().inexact)

    def uncertainty_for_comparing_taus(self, places: Ints) -> Uncertainty:
        """Return the estimates with standard errors clustered by group, for comparing taus.

        The clusters allow for the random effects that the taus share.
        """
        clusters = self.spec.clusters
        if clusters is None and self.spec.design.kinship is None:
            clusters = independent_units(self.spec.design, _FEWEST_UNITS)
        if clusters is None:
            return Uncertainty.refused(_NO_COMPARISON)
        spec = replace(self.spec, clusters=clusters)
        target = self.target()._replace(related=self._dependence()._replace(whitened=None))
        with single_threaded_blas():
            inference = Inference(spec, target, "cluster", self.request)
        return inference.uncertainty(np.isin(np.arange(len(spec.names)), places))

    def _about_estimand(self) -> list[str]:
        """Return a note that the tail is the one within a group."""
        target = self.request.target
        text = (
            f"This is the {target} within a group, given its random effects. The variances and the "
            f"predicted effects are those of the mean. For the {target} of all rows together, use "
            "cluster= instead."
        )
        return [Note(text, NoteKind.INTERPRETATION)]

    def cautions(self) -> list[str]:
        return [*self.warnings(), *super().cautions(), *self._about_estimand()]

    def warnings(self) -> list[str]:
        if self._tail.reliability >= _LEAST_RELIABILITY:
            return []
        return [
            "The other rows say little about a row's random effects: only "
            f"{self._tail.reliability:.0%} of what they leave is the row's own error. So the "
            f"{self.request.target} within a group is poorly determined, and may be too near "
            "the mean."
        ]
