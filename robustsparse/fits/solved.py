"""A solved fit at one lambda: its estimates, and which terms are in its model."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.values import Bools, Floats, Ints
from ..record.record import Contributions, Criteria, Estimates
from ..record.spec import ModelSpec
from ..solver.layout import INTERCEPT
from ..solver.path import SolutionPath
from ..solver.sample import Sample
from ..tuning.information import information
from ..tuning.search import Fit
from ..tuning.task import Prepared
from .curves import edf_by_term
from .request import Request


class SolvedFit:
    """The solution at one lambda, under the user's names. The first base class of `LiveFit`.

    Attributes
    ----------
    kind
        The record's kind, which decides the class that shows the results.
    spec, request
        The model under the user's names, and the options that inference and the summary need.
    fit, task
        The tuned path, and the problem that was solved.
    point
        The solution at this lambda, as a path of length one.
    selector
        For a refit, the fit that selected its groups.
    worst_optimality
        The largest certificate of this solution, the path, the folds and any pilot fits.
    estimates
        The part of the record that is known as soon as the fit is solved.
    """

    kind = "plain"

    def __init__(
        self,
        spec: ModelSpec,
        fit: Fit,
        request: Request,
        point: SolutionPath,
        selector: SolvedFit | None = None,
    ) -> None:
        self.spec = spec
        self.fit = fit
        self.task = fit.task
        self.request = request
        self.point = point
        self.selector = selector
        self.worst_optimality = float(np.max([fit.worst_optimality, *point.optimality]))
        lambdas = fit.path.lambdas
        curve = fit.curve
        tuning = None
        if curve is not None:
            columns = {"criterion": curve.value, "se": curve.criterion_se}
            tuning = pd.DataFrame(columns, pd.Index(lambdas, name="lambda"))
        params = pd.Series(self._as_params(point.coefficients).toarray()[0], spec.names)
        self.estimates = Estimates(
            spec=spec,
            kind=self.kind,
            title=request.title,
            target=request.target,
            choice=request.choice,
            params=params,
            predictor=params,
            blocks=spec.linear_predictors(spec.design.X, params.to_numpy()),
            nonzero=point.norms.toarray()[0] > 0,
            tau=request.tau,
            delta=fit.loss.max_delta if request.has_delta else None,
            cov_type=request.cov_type,
            nobs=int(np.sum(spec.design.weights > 0)),
            lam=float(point.lambdas[0]),
            lambdas=lambdas.copy(),
            lambda_min=None if fit.best is None else float(lambdas[fit.best]),
            lambda_1se=None if fit.one_se_index is None else float(lambdas[fit.one_se_index]),
            tuning=tuning,
            optimality=fit.path.optimality.copy(),
            converged=self.worst_optimality <= fit.task.max_certificate,
            curves=edf_by_term(spec, fit.task),
        )

    def _as_params(self, coefficients: sparse.csr_array) -> sparse.csr_array:
        """Return rows of the solver's coefficients as ``params``, summed over a column's groups."""
        position = self.spec.position
        shown = coefficients[:, : len(position)]  # any others are intercepts of the loss
        stored = shown.data, position[shown.indices], shown.indptr
        params = sparse.csr_array(stored, shape=(shown.shape[0], len(self.spec.names)), copy=True)
        params.sum_duplicates()
        return params

    def prepared(self) -> Prepared:
        """Return the task, prepared on all its rows."""
        self.spec.checked_design()
        return Prepared(self.task, self.task.sample())

    @property
    def _solutions(self) -> SolutionPath:
        """The solver's path, in the layout of ``spec``."""
        return self.fit.path

    @cached_property
    def path(self) -> sparse.csr_array:
        """The ``params`` along the path, with a row for each lambda."""
        return self._as_params(self._solutions.coefficients)

    @property
    def is_shown_by_group(self) -> bool:
        """Whether the summary and the plots show whole groups, in place of their columns."""
        return self.spec.has_wide_groups and self.has_selected

    def contributions_at(self, solutions: SolutionPath) -> Floats:
        """Return the SD of each penalty group's part of the fit, as (solutions, groups)."""
        design, layout = self.spec.checked_design(), self.spec.layout
        sample = Sample(design.X, design.y, design.weights)
        coefficients = solutions.coefficients[:, : layout.first[-1]].tocsc()
        sds = np.zeros((coefficients.shape[0], len(layout.group)))
        selected = np.unique(layout.coefficient_owner[np.diff(coefficients.indptr) > 0])
        for k in selected[layout.group[selected] != INTERCEPT].tolist():
            own = slice(layout.first[k], layout.first[k + 1])
            parts = coefficients[:, own].toarray() @ sample.columns(layout.coefficient_column[own])
            sds[:, k] = np.sqrt((parts - (parts @ sample.weights)[:, None]) ** 2 @ sample.weights)
        return sds

    @cached_property
    def contributions(self) -> Contributions | None:
        """The size of each group's effect along the path, if the fit is shown by group."""
        if not self.is_shown_by_group:
            return None
        along_path = sparse.csr_array(self.contributions_at(self._solutions))
        return Contributions(self.contributions_at(self.point)[0], along_path)

    @cached_property
    def criteria(self) -> Criteria:
        """The fit's degrees of freedom without its intercepts, and its AIC and BIC."""
        criteria = information(self.prepared(), self.point)
        df_model = criteria.df.sum() - np.sum(self.task.layout.group == INTERCEPT)
        return Criteria(float(df_model), float(criteria.aic[0]), float(criteria.bic[0]))

    @property
    def is_shrunken(self) -> bool:
        """Whether a penalty shrinks any coefficient at this lambda."""
        return self.estimates.lam > 0 and bool(np.any(self.task.factors > 0))

    @property
    def groups_in_model(self) -> Bools:
        """By penalty group, whether it is in the model: non-zero, or exempt from selection."""
        return self.estimates.nonzero | (self.task.factors == 0)

    @cached_property
    def used(self) -> Ints:
        """The indices of the solver's coefficients in the model, one for each of ``params``."""
        owner = self.spec.layout.coefficient_owner
        groups = self.task.layout.groups
        is_used = self.groups_in_model[owner]
        if groups.sparse_group:
            # Any further coefficients are intercepts of the loss's components.
            values = self.point.coefficients.toarray()[0, : len(owner)]
            is_used &= (values != 0) | (self.task.factors[owner] == 0)
        if groups.left_out is not None:
            is_used &= ~np.isin(self.spec.layout.coefficient_column, groups.left_out)
        used = np.flatnonzero(is_used)
        return used[np.unique(self.spec.position[used], return_index=True)[1]]

    @property
    def used_names(self) -> pd.Index:
        """The names of the ``params`` that are in the model."""
        return self.spec.names[self.spec.position[self.used]]

    @property
    def has_selected(self) -> bool:
        """Whether the data chose the terms."""
        screened = self.request.screen or self.request.is_adaptive
        return self.is_shrunken or self.request.refitted or bool(screened)

    @property
    def is_used(self) -> Bools:
        """For each of ``params``, whether it is in the model."""
        return np.isin(np.arange(len(self.spec.names)), self.spec.position[self.used])
