"""Tests of the spread and the skew among wide or overlapping groups, by the global test."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import INTERCEPT
from ...tuning.forward import orthonormal
from ..core.refit import Refit, Refitter
from ..findings.richer_mean import FittedMean
from ..findings.spread import SpreadTests
from .search import GroupModel


class GroupSpreadTests(SpreadTests):
    """`SpreadTests` in which a group that is adjusted for is a random effect."""

    def _fixed_groups(self, mean: Refitter, fit: Refit) -> Bools:
        return np.asarray(mean.task.factors == 0)  # the residuals allow for the leads already

    def _model_of(self, scores: Floats, fixed: Bools) -> GroupModel:
        """Return the model of some scores, which is adjusted for the ``fixed`` groups."""
        columns = self.refitter.cache.weighted_columns_of(np.flatnonzero(fixed))
        span = orthonormal(np.vstack([self._root_weights, columns]))
        return GroupModel(self.refitter, scores * self._root_weights, span)

    def _pvalues(
        self, scores: Floats, model: Bools, hypotheses: list[Ints], question: str
    ) -> tuple[Floats, Ints]:
        forced = self.refitter.task.factors == 0
        pvalues = []
        for group, *_ in hypotheses:
            others = model & (np.arange(len(model)) != group)
            given_forced = self._model_of(scores, others & forced)
            null = given_forced.given(given_forced.as_leads(np.flatnonzero(others & ~forced)))
            pvalues.append(np.exp(given_forced.tests(null, np.array([group])).log_p[group]))
        return np.array(pvalues), np.ones(len(pvalues), np.int64)

    def _reset_test(
        self, hypotheses: list[Ints], stronger: list[Ints], model: Bools, scores: Floats
    ) -> Floats:
        return np.zeros(len(hypotheses))  # `_pvalues` has adjusted for the leads' powers

    def _is_wide(self, model: Bools) -> Bools:
        """Mark the groups of a model that cannot be fixed effects."""
        problem = self.refitter.problem
        return np.asarray(model & (problem.layout.by_penalty_group(problem.basis.ridge, 0.0) > 0))

    def _with_groups(self, mean: FittedMean, model: Bools) -> FittedMean:
        is_wide = self._is_wide(model)
        mean = super()._with_groups(mean, model & ~is_wide)
        of_mean = GroupModel(self.refitter, mean.psi * self._root_weights, mean.span)
        leads = of_mean.as_leads(np.flatnonzero(is_wide))
        explained = of_mean.given({}).residuals - of_mean.given(leads, False).residuals
        return replace(mean, fixed_residuals=mean.fixed_residuals - explained / self._root_weights)

    def _weighted_columns(self, model: Bools, scores: Floats) -> tuple[Floats, Ints]:
        """Return a model's columns and their groups. A wide group has one, its test's direction."""
        is_wide = self._is_wide(model)
        columns, owners = super()._weighted_columns(model & ~is_wide, scores)
        of_scores = self._model_of(scores, self.refitter.task.factors == 0)
        for groups, test in of_scores.batches(of_scores.given({}), np.flatnonzero(is_wide)):
            lengths = np.linalg.norm(test.directions, axis=1, keepdims=True).clip(1e-300)
            columns = np.vstack([columns, test.directions / lengths])
            owners = np.append(owners, groups)
        return columns, owners

    def _pvalues_of_permuted(self, permuted: Floats, tested: Ints) -> Floats:
        """Return each group's p-value for each permuted row s. It has length 1, so q = s′As."""
        # Only the model's columns are used, so any response will do.
        model = self._model_of(self._root_weights, self.refitter.task.layout.group == INTERCEPT)
        log_p = np.zeros((len(self.refitter.task.factors), len(permuted)))
        null = model.given({})
        for group in tested[:, None]:
            for _, test in model.batches(null, group):
                ratios = np.sum(test.hollow_products(permuted) * permuted, axis=2)
                log_p[group] = np.nan_to_num(test.log_normal_tail(ratios))
        return np.asarray(np.exp(log_p[tested].T))
