"""Findings for related rows, which are whitened first."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from ...mixed.covariance import RandomEffectsDesign
from ...mixed.dependence import Dependence
from ...mixed.pilot import MixedPilot, fit_mixed_pilot
from ...solver.kernels.records import Floats
from ..core.refit import Refitter
from ..groups.search import assess_groups
from .assess import GroupEvidence, assess, marginal, robust_pvalues
from .nested import Tester

ByChromosome = Callable[[Refitter, MixedPilot, Callable[[Refitter], GroupEvidence]], GroupEvidence]
TestOf = Callable[[Floats], Tester]  # makes the test, given the response that is assessed
# The scores of two rows about their own mean are equal, and would leave no residual variance.
LARGEST_SCORE_RATIO = 10.0


@dataclass(frozen=True)
class Assessor:
    """Runs `assess` on a response whose rows may be related; by default they are not.

    A problem that has groups with ridged norms gets `assess_groups` instead.

    Attributes
    ----------
    structure
        The random effects or kinship. If no fitted mixed model is given too, the response first
        gets one of its own, as the scores for the spread do.
    chromosomes
        With a kinship of markers, assesses each chromosome with that chromosome left out of it.
    fitted_mixed_model
        The fitted mixed model, if the rows are whitened already.
    with_marginal_pvalues
        Whether to compute the `marginal` p-values too, for a plot.
    """

    structure: RandomEffectsDesign | None = None
    chromosomes: ByChromosome | None = None
    fitted_mixed_model: MixedPilot | None = None
    with_marginal_pvalues: bool = False

    def __call__(
        self, refitter: Refitter, test: TestOf = lambda _: robust_pvalues
    ) -> GroupEvidence:
        """Return the evidence on the groups of a problem with one block."""
        mixed_model = self.fitted_mixed_model
        question = refitter.inference_problem
        if self.structure is not None and mixed_model is None:
            curves = refitter.task.smoothed.curves if refitter.task.smoothed else ()
            mixed_model = fit_mixed_pilot(
                refitter.task, self.structure, curves, LARGEST_SCORE_RATIO
            )
            sampling = question.sampling._replace(related=Dependence(mixed_model))
            question = replace(question, task=mixed_model.task, sampling=sampling)
            refitter = Refitter(question.afresh(), refitter.certificates)
        if mixed_model is None or self.chromosomes is None:
            return self._assessed(refitter, test)
        return self.chromosomes(refitter, mixed_model, lambda part: self._assessed(part, test))

    def _assessed(self, refitter: Refitter, test: TestOf) -> GroupEvidence:
        """Return the evidence on a problem whose rows are independent or whitened."""
        if refitter.problem.basis.ridge.any():
            return assess_groups(refitter)
        support = assess(refitter, test(refitter.problem.sample.y))
        return (
            support._replace(heights=marginal(refitter)) if self.with_marginal_pvalues else support
        )
