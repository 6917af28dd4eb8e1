"""A fit at one lambda that can still be asked anything. Each method's own fit extends it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.labels import row_labels
from ..design.values import Bools, Floats, Ints
from ..errors import OptionError, listing, pandas_lock
from ..inference.composite import constant_variance
from ..inference.debias import MANY_TIES
from ..inference.sandwich import CLUSTERED, Covariance, with_intercepts
from ..record.record import Criteria, Estimates, Record, Report, Section, Uncertainty, facts_of
from ..record.spec import ModelSpec
from ..report import summaries
from ..report.tables import number
from ..solver.curvature import derivatives, on_kink
from ..solver.layout import INTERCEPT
from ..solver.mixture import variance
from ..solver.path import Path, position
from ..solver.penalties import Penalty
from ..solver.problem import linear_predictors
from ..solver.threads import single_threaded_blas
from ..tuning.information import information
from ..tuning.progress import Progress
from ..tuning.search import Fit, check_identified, run
from ..tuning.task import Prepared, Task
from .diagnosis import about_covariance, convergence, edge_of_grid, warn_unconverged

NO_CQL = "cov_type='cql' assumes a constant spread, which a coupled fit does not."
NO_CLUSTERS = "A cov_type for clusters needs a fit with cluster=."
_HIGH_LEVERAGE = 0.95
_NAIVE = "Errors ignore selection and are too optimistic: see debias() and docs/inference.md."


@dataclass(frozen=True)
class Request:
    """What was asked for, in the words of the summary; ``how`` has them by setting."""

    title: str
    target: str
    tau: float | None
    penalty: str
    choice: str
    cov_type: str
    how: Mapping[str, str]
    seed: int
    progress: bool | str
    screen: int | None
    refitted: bool = False


class LiveFit:
    """Has the parts of a `Record`, and works each out when it is first read.

    Attributes
    ----------
    kind, value_names
        The record's kind, and the attributes that become its ``values``.
    selector
        For a refit, the fit that selected its groups.
    """

    kind = "plain"
    value_names: tuple[str, ...] = ()

    def __init__(
        self,
        spec: ModelSpec,
        fit: Fit,
        request: Request,
        point: Path,
        selector: LiveFit | None = None,
    ) -> None:
        self.spec, self.fit, self.task, self.request = spec, fit, fit.task, request
        self.point, self.selector = point, selector
        self.worst = float(np.max([fit.worst_optimality, *point.optimality]))
        lambdas, curve, tuning = fit.path.lambdas, fit.curve, None
        if curve is not None:
            columns = {"criterion": curve.value, "se": curve.error}
            tuning = pd.DataFrame(columns, pd.Index(lambdas, name="lambda"))
        params = pd.Series(self._named(point.coefficients).toarray()[0], spec.names)
        self.estimates = Estimates(
            spec, self.kind, request.title, request.target, request.choice, params, params,
            blocks=spec.linear_predictors(spec.design.X, params.to_numpy()),
            nonzero=point.norms.toarray()[0] > 0,
            tau=request.tau,
            delta=fit.loss.reach if "delta" in request.how else None,
            cov_type=request.cov_type,
            nobs=int(np.sum(spec.design.weights > 0)),
            lam=float(point.lambdas[0]),
            lambdas=lambdas.copy(),
            lambda_min=None if fit.best is None else float(lambdas[fit.best]),
            lambda_1se=None if fit.simplest is None else float(lambdas[fit.simplest]),
            tuning=tuning,
            optimality=fit.path.optimality.copy(),
            converged=self.worst <= fit.task.allowed,
        )  # fmt: skip

    def _named(self, coefficients: sparse.csr_array) -> sparse.csr_array:
        """Return rows of the solver's coefficients in the order of ``params``."""
        return coefficients[:, np.argsort(self.spec.position)]

    # The parts of the record

    @cached_property
    def path(self) -> sparse.csr_array:
        """The ``params`` at each lambda."""
        return self._named(self.fit.path.coefficients)

    @cached_property
    def criteria(self) -> Criteria:
        """The size of the fit without its intercepts, and its AIC and BIC."""
        found = information(self.prepared(), self.point)
        size = found.df.sum() - np.sum(self.task.layout.group == INTERCEPT)
        return Criteria(float(size), float(found.aic[0]), float(found.bic[0]))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The covariance that takes the selection as given."""
        names, cov_type = self.used_names, self.request.cov_type
        screened = self.request.screen or self.request.penalty.startswith("adaptive")
        naive = self.is_shrunken or self.request.refitted or bool(screened)
        cautions = about_covariance(cov_type, self.spec.clusters) + [_NAIVE] * naive
        matrix = pd.DataFrame(self._default_sandwich.matrix, names, names, copy=False)
        return Uncertainty(matrix, cautions, naive)

    @cached_property
    def column_facts(self) -> pd.DataFrame:
        """Those of the first columns, where a formula's are, and of all that the path uses."""
        places = np.append(self.path.indices, self.spec.position[self.used])
        used, first = self.spec.column[places], np.arange(min(len(self.spec.design.names), 1000))
        return facts_of(self.spec, np.union1d(used[used >= 0], first))

    @cached_property
    def report(self) -> Report:
        """The summary."""
        with pandas_lock:
            return summaries.of_fit(self.account())

    def value(self, name: str) -> Any:
        """Return one of the method's own values."""
        return getattr(self, name)

    def record(self) -> Record:
        """Return all the parts."""
        values = {name: self.value(name) for name in self.value_names}
        parts = self.path, self.uncertainty, self.criteria, self.column_facts, self.report
        return Record(self.estimates, *parts, values)

    # Other fits

    @property
    def origin(self) -> LiveFit:
        """The fit that had all the candidates."""
        return self.selector or self

    def inference_task(self) -> Task:
        """Return the task whose coefficients inference after selection is about."""
        return self.task

    def prepared(self) -> Prepared:
        """Return the task, prepared on all its rows."""
        self.spec.checked()
        return Prepared(self.task, self.task.sample())

    def at(self, lam: float) -> Self:
        """Return the fit at another lambda."""
        found = position(self.estimates.lambdas, lam)
        with single_threaded_blas():
            if found is None:
                prepared = self.prepared()
                check_identified(prepared, lam == 0)
                point = prepared.path(np.array([lam]), self.fit.grid)
                warn_unconverged(point, 0.0, self.task)
            else:
                self.spec.checked()
                point = self.fit.path.at(found)
            request = replace(self.request, choice="given")
            return type(self)(self.spec, self.fit, request, point, self.selector)

    def unpenalized(self, penalty_groups: Bools) -> Self:
        """Return the fit of these groups, without a penalty."""
        self.spec.checked()
        factors = np.where(penalty_groups, 0.0, np.inf)
        task = replace(self.task.derived("refit"), factors=factors, penalty=Penalty())
        with single_threaded_blas():
            search = replace(self.fit.search.for_pilot(), select=None)
            fit = run(task, search, Progress(False)).noting(**self.fit.learnt)
            warn_unconverged(fit.path, fit.hidden_optimality, task)
            selected = self.request.refitted or bool(np.any(self.task.factors > 0))
            request = replace(
                self.request, penalty="none", choice="", screen=None, refitted=selected
            )
            return type(self)(self.spec, fit, request, fit.path, self.origin)

    def refit(self) -> Self:
        """Return the unpenalized fit of what is in the model."""
        return self.unpenalized(self.kept)

    # The covariance that takes the selection as given

    @property
    def is_shrunken(self) -> bool:
        """Whether a penalty acts."""
        return self.estimates.lam > 0 and bool(np.any(self.task.factors > 0))

    @property
    def kept(self) -> Bools:
        """The groups that are in the model: non-zero, or exempt from selection."""
        return self.estimates.nonzero | (self.task.factors == 0)

    @cached_property
    def used(self) -> Ints:
        """The solver's coefficients that are in the model, in the order of ``params``."""
        used = np.flatnonzero(self.kept[self.spec.layout.coefficient_owner])
        return used[np.argsort(self.spec.position[used])]

    @property
    def used_names(self) -> pd.Index:
        """Their names."""
        return self.spec.names[self.spec.position[self.used]]

    @cached_property
    def _default_sandwich(self) -> Covariance:
        return self.sandwich(self.request.cov_type)

    def sandwich(self, cov_type: str, joint: bool = False) -> Covariance:
        """Estimate their covariance; with ``joint``, keep its influences."""
        layout, used, sample = self.spec.layout, self.used, self.task.sample()
        self.spec.checked()
        if not len(used):
            return Covariance(np.zeros((0, 0)), np.zeros(0))
        column = layout.coefficient_column[used]
        clusters: Ints | None = np.arange(len(sample)) if joint else None
        if cov_type in CLUSTERED:
            if self.spec.clusters is None:
                raise OptionError(NO_CLUSTERS)
            clusters = self.spec.clusters[sample.rows]
        roles = layout.coefficient_block[used], column == INTERCEPT
        return self._estimate(sample.design(column), *roles, cov_type, clusters)

    def _estimate(
        self,
        columns: Floats,
        block: Ints,
        is_intercept: Bools,
        cov_type: str,
        clusters: Ints | None,
    ) -> Covariance:
        task, loss, sample = self.task, self.fit.loss, self.task.sample()
        fits = linear_predictors(sample, task.layout, len(loss.loadings), self.point.coefficients)
        errors, weights = loss.residuals(sample.y, fits[0]), sample.weights
        psi, curvature = derivatives(loss, errors, weights, task.response_scale())
        if cov_type != "cql":
            roles = block, is_intercept, loss.loadings, len(self.spec.groupings)
            return with_intercepts(columns, *roles, weights, psi, curvature, cov_type, clusters)
        if len(psi) > 1:
            raise OptionError(NO_CQL)
        spare = len(sample) - self.criteria.df_model - is_intercept.sum()
        factor = variance(psi**2 @ weights[:, None], curvature @ weights, np.ones(1))
        factor *= len(sample) / spare if spare > 0 else np.nan
        return constant_variance(columns, is_intercept, weights, factor)

    # Words

    def account(self) -> summaries.Account:
        """Return what the summary is made from."""
        request, penalty = self.request, self.request.penalty
        if request.screen:
            penalty += f", on the {request.screen:,} terms that are strongest alone"
            penalty += f" ({'rank' if self.task.loss.is_robust else 'F'} test)"
        exempt = (self.task.factors == 0) & (not request.refitted)
        return summaries.Account(
            self.estimates,
            self.uncertainty,
            loss=self.facts(),
            penalty=penalty + ", refitted on the selected terms" * request.refitted,
            convergence=convergence(self.task, self.worst),
            exempt=exempt if request.penalty != "none" or request.refitted else None,
            shrunken=self.is_shrunken,
            worst=self.worst,
            sections=self.sections(),
            notes=self.notes(),
        )

    def facts(self) -> dict[str, str]:
        """Describe the loss."""
        delta, how, scale = self.estimates.delta, self.request.how, self.fit.learnt.get("scale")
        if delta is None:
            return {}
        size = f" ({delta / scale:.3g} robust scales)" if scale else ""
        return {"Loss": f"{how['loss']}, delta = {number(delta)}{size}, {how['delta']}"}

    def sections(self) -> list[Section]:
        """Return the method's own tables."""
        return []

    def notes(self) -> list[str]:
        """Return the cautions that belong to this one fit."""
        edge = edge_of_grid(self.fit) if self.request.choice != "given" else None
        notes, sandwich, fitted = [edge[0]] if edge else [], self._default_sandwich, self.estimates
        unknown, sample = self.used_names[np.isnan(np.diag(sandwich.matrix))], self.task.sample()
        if len(unknown):
            notes.append(
                f"No standard error can be estimated for {listing(unknown)}: the column is "
                "constant, is collinear with others, or rests on a single row or cluster."
            )
        if len(unknown) < len(self.used) and (high := sandwich.leverage > _HIGH_LEVERAGE).any():
            rows = row_labels(self.spec.design.index[sample.rows], high)
            notes.append(
                f"The leverage is above {_HIGH_LEVERAGE} in {rows}. Some coefficients rest almost "
                "wholly on so few data, and their errors are unreliable."
            )
        if self.fit.loss.is_kinked:  # it passes through about one row for each coefficient
            errors = sample.y - fitted.blocks[0, sample.rows]
            tied = int(np.sum(on_kink(errors, self.task.response_scale())))
            notes += [
                f"{tied:,} of {fitted.nobs:,} rows lie exactly on the fit. The standard errors "
                "assume a continuous response, and are unreliable under such ties."
            ] * (tied > len(self.used) + max(MANY_TIES * fitted.nobs, 2))
        return notes
