"""A fit at one lambda that still has its data, and the other fits that derive from it.

`LiveFit` ends a chain of base classes, each with one job:

    SolvedFit          solved.py         the estimates, and what is in the model
    FitWithCovariance  naive_fit.py      the covariance that takes the selection as given
    FitWithInference       record_parts.py   inference after selection, findings and centiles
    FitWithSummary     summary.py        the words and inputs of the summary
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..design.values import Bools
from ..errors import OptionError
from ..progress import Progress
from ..record.record import INFERENCE, Record
from ..solver.path import lambda_index
from ..solver.penalties import Penalty
from ..solver.threads import single_threaded_blas
from ..tuning.search import Fit, check_identified, fit_and_tune
from .diagnosis import warn_unconverged
from .naive_fit import NO_CQL
from .summary import FitWithSummary

__all__ = ["NO_CQL", "LiveFit"]


class LiveFit(FitWithSummary):
    """A fit that has the parts of a `Record`, and works each out when it is first read.

    Each method's own fit extends this class.

    Attributes
    ----------
    value_names
        The attributes that become the record's ``values``.
    """

    value_names: tuple[str, ...] = ()
    selector: LiveFit | None
    source: LiveFit | None

    def value(self, name: str) -> Any:
        """Return one of the attributes that ``value_names`` lists."""
        return getattr(self, name)

    def record(self) -> Record:
        """Work out every part, and return the fit as a `Record` that can be saved."""
        values = {name: self.value(name) for name in self.value_names}
        if self.source:
            valid = uncertainty = self.uncertainty.tabulated(self.spec)
        else:
            uncertainty = self.uncertainty
            valid = self._summary_estimates[1].tabulated(self.spec)
        return Record(
            estimates=self.estimates,
            path=self.path,
            uncertainty=uncertainty,
            valid=valid,
            criteria=self.criteria,
            column_facts=self.column_facts,
            evidence=self.evidence_with_marginals,
            reports={inference: self.report(inference) for inference in INFERENCE},
            values=values,
            centiles=self.centiles,
            contributions=self.contributions,
            description=self.description,
        )

    @property
    def origin(self) -> LiveFit:
        """The fit that had all the candidates: a refit's selector, or else this fit."""
        return self.selector or self

    def at(self, lam: float) -> Self:
        """Return the fit at another lambda, which is solved only if it is not on the path."""
        on_path = lambda_index(self.estimates.lambdas, lam)
        with single_threaded_blas():
            if on_path is None:
                prepared = self.prepared()
                check_identified(prepared, lam == 0)
                point = prepared.path(np.array([lam]), self.fit.grid)
                warn_unconverged(point, 0.0, self.task)
            else:
                self.spec.checked_design()
                point = self.fit.path.at(on_path)
            request = replace(self.request, choice="given", is_lambda_given=True)
            return type(self)(self.spec, self.fit, request, point, self.selector)

    def unpenalized(self, penalty_groups: Bools) -> Self:
        """Return the fit of the marked penalty groups alone, without a penalty."""
        self.spec.checked_design()
        factors = np.where(penalty_groups, 0.0, np.inf)
        task = replace(self.task.derived("refit"), factors=factors, penalty=Penalty())
        groups = task.layout.groups
        if groups.sparse_group:
            # A sparse group lasso selects within groups, so their zero columns stay out too.
            left_out = np.setdiff1d(groups.columns, task.layout.coefficient_column[self.used])
            groups = replace(groups, bases=None, sparse_group=0.0, left_out=left_out)
            task = replace(task, layout=replace(task.layout, groups=groups))
        with single_threaded_blas():
            search = replace(self.fit.search.for_pilot(), select=None)
            fit = fit_and_tune(task, search, Progress(False))
            fit = replace(fit, robust_scale=self.fit.robust_scale, mixture=self.fit.mixture)
            warn_unconverged(fit.path, fit.hidden_optimality, task)
            is_selected = self.request.refitted or bool(np.any(self.task.factors > 0))
            request = replace(
                self.request,
                penalty="none",
                choice="",
                has_penalty=False,
                is_adaptive=False,
                screen=None,
                is_lambda_given=False,
                refitted=is_selected,
            )
            return type(self)(self.spec, fit, request, fit.path, self.origin)

    def refit(self) -> Self:
        """Return the unpenalized fit of the groups that are in the model."""
        return self.unpenalized(self.groups_in_model)

    def debiased(self, terms: Any) -> Self:
        """Return a copy whose ``params`` are debiased. The path and the predictions stay."""
        inference = self.inference
        debiased = copy.copy(self)
        marked = inference.affordable(self.is_used)
        if terms is not None:
            marked = self.spec.mask_of_terms(terms)
            if not len(inference.hypotheses.penalty_groups(marked)):
                raise OptionError("terms must name at least one term that the fit could select.")
        debiased.source = self
        debiased.uncertainty = inference.debias(marked)
        if self.spec.is_coupled:
            kind = "debiased coupled"
            debiased.value_names = (*self.value_names, "term_tests")
        else:
            kind = "debiased"
            debiased.value_names = ("term_tests",)
        params = debiased.uncertainty.tests_at(np.arange(len(marked))).estimate
        debiased.estimates = replace(
            self.estimates,
            kind=kind,
            params=pd.Series(params, self.spec.names),
            cov_type=inference.cov_type,
            converged=inference.certificate <= 1.0,
        )
        return debiased

    def resampled(self) -> Fit:
        """Return the fit that `stability` repeats on halves of the rows."""
        self.spec.checked_design()
        return self.fit
