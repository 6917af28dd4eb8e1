"""The parts of a fit's record that need inference or further fits, worked out when first read."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..design.values import Ints
from ..inference.centiles import Centiles
from ..inference.core.estimators import Tabulated
from ..inference.core.wald import ALPHA, JointTest
from ..progress import Progress
from ..record.evidence import Evidence
from ..record.record import column_summaries
from ..record.uncertainty import Uncertainty
from ..solver.losses import expectile
from ..solver.threads import single_threaded_blas
from . import naive
from .centiles import REFITTED, OutOfFold, out_of_fold_predictions
from .heaps import about_heaped_response
from .inference import Inference, InferenceTarget
from .misfit import about_misfit
from .naive_fit import FitWithCovariance
from .reported import Reported
from .variables import quoted

_LEADING_COLUMNS = 1000  # a formula's columns come first, and plots may need any of them


class FitWithInference(FitWithCovariance):
    """A fit with its tests, its evidence for findings, and its centiles.

    Attributes
    ----------
    selector
        For a refit, the fit that chose its terms.
    source
        For debiased results, the fit that they come from.
    """

    selector: FitWithInference | None
    source: FitWithInference | None = None

    def target(self) -> InferenceTarget:
        """Return the task whose coefficients are estimated and tested after selection."""
        return InferenceTarget(self.task)

    @property
    def _cov_type(self) -> str:
        """The covariance type from which the inference after selection starts."""
        return self.request.cov_type

    @property
    def inference(self) -> Reported:
        """The inference that is valid after selection."""
        return self.task_inference

    @cached_property
    def task_inference(self) -> Inference:
        """The inference about this fit's own task, or that of the fit which selected its terms."""
        if self.selector:
            return self.selector.task_inference
        self.spec.checked_design()
        with single_threaded_blas(), Progress(self.request.progress):
            return Inference(self.spec, self.target(), self._cov_type, self.request)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The covariance and tests of ``params``.

        They take the selection as given. `debiased` replaces them in the copy that it returns.
        """
        uncertainty = naive.uncertainty(self.covariance_inputs(), *self._naive_covariance)
        curves = [self.spec.term_places[term] for term in self.estimates.curves]
        curves = [places for places in curves if np.isin(places, uncertainty.places).all()]
        if not curves:
            return uncertainty
        # A smoothed curve has no Wald test, so it gets the test that is valid after selection.
        valid = self.reported(np.concatenate(curves))
        curve_tests = {
            tuple(np.searchsorted(uncertainty.places, places).tolist()): valid.joint_test_at(places)
            for places in curves
        }
        assert isinstance(uncertainty.estimator, Tabulated)
        return replace(
            uncertainty, estimator=replace(uncertainty.estimator, stored_joint_tests=curve_tests)
        )

    @property
    def ignores_selection(self) -> bool:
        """Whether the standard errors of ``params`` take the data's choice of terms as given."""
        return self.has_selected and not self.source

    def reported(self, places: Ints | None = None) -> Uncertainty:
        """Return the estimates and tests that are valid after selection.

        They cover the given ``places`` in ``params``, or by default all of them; of more than 1,000
        columns that need debiasing one by one, only the selected.
        """
        if self.source:
            return self.uncertainty
        if places is None:
            return self.inference.uncertainty(self.inference.affordable(self.is_used))
        return self.inference.uncertainty(np.isin(np.arange(len(self.spec.names)), places))

    def uncertainty_for_comparing_taus(self, places: Ints) -> Uncertainty:
        """Return the estimates of some ``params``, in a form that can be compared between taus."""
        return self.reported(places)

    @cached_property
    def mean_uncertainty(self) -> Uncertainty:
        """The terms' effects on the mean, to compare with those on a quantile or an expectile."""
        target = self._target_of_mean()
        with single_threaded_blas():
            inference = Inference(self.spec, target, self._cov_type, self.request)
        return inference.uncertainty(inference.affordable(self.is_used))

    def _target_of_mean(self) -> InferenceTarget:
        """Return the target of inference under least squares in place of the fit's loss."""
        return InferenceTarget(replace(self.task, loss=expectile(0.5)))

    @cached_property
    def term_tests(self) -> dict[Hashable, JointTest]:
        """After debiasing, the test of each candidate as a whole."""
        return self.inference.term_tests(self.uncertainty)

    @property
    def evidence(self) -> Evidence:
        """The p-values and sets from which findings are made, with the fit's cautions."""
        with Progress(self.request.progress):
            return self._with_cautions(self.inference.findings.evidence)

    @property
    def evidence_with_marginals(self) -> Evidence:
        """The evidence for findings, with each variant's marginal p-value for a Manhattan plot."""
        return self._with_cautions(self.inference.findings.with_marginal_pvalues)

    def _with_cautions(self, evidence: Evidence) -> Evidence:
        """Return the evidence with the cautions about this fit's data and model."""
        if evidence.refusal:
            return evidence
        return replace(evidence, fit_cautions=[*self.cautions(), *self.misfit])

    def cautions(self) -> list[str]:
        """Return the notes that are about the data or the model, and not about lambda."""
        return about_heaped_response(self.spec.design)

    @property
    def misfit(self) -> list[str]:
        """A note on the curves that the model lacks, unless the findings already name them."""
        variables = self.inference.curved_variables
        if variables and self.spec.is_coupled:
            explained = self.inference.findings.evidence.explained(ALPHA)
            named = {explanation.formula for explanation in explained.values()}
            variables = [name for name in variables if f"s({quoted(name)})" not in named]
        return about_misfit(variables)

    @cached_property
    def out_of_fold_fit(self) -> OutOfFold | str:
        """The out-of-fold predictions, or the reason that there are none."""
        if self.request.refitted:
            return REFITTED
        return out_of_fold_predictions(self.fit, self.point, self.estimates, self.request.seed)

    @cached_property
    def centiles(self) -> Centiles | str:
        """The centiles of a new response, or the reason that there are none."""
        predictions = self.out_of_fold_fit
        if isinstance(predictions, str):
            return predictions
        relatedness = self.request.relatedness
        with Progress(self.request.progress):
            return predictions.centiles(self.spec.design, relatedness.reml if relatedness else None)

    @cached_property
    def column_facts(self) -> pd.DataFrame:
        """The mean, SD and range of the columns that the path uses, and of the leading ones."""
        places = np.append(self.path.indices, self.spec.position[self.used])
        on_path = self.spec.column[places]
        leading = np.arange(min(len(self.spec.design.names), _LEADING_COLUMNS))
        return column_summaries(self.spec, np.union1d(on_path[on_path >= 0], leading))
