"""The results of one fit at one lambda."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.names import ByName
from ..design.values import Bools, Floats
from ..errors import OptionError, pandas_lock
from ..solver.layout import INTERCEPT
from ..solver.path import Path, position
from ..solver.penalties import Penalty
from ..solver.problem import linear_predictors
from ..solver.sample import Sample
from ..solver.threads import single_threaded_blas
from ..tuning.information import Information, information
from ..tuning.progress import Progress
from ..tuning.search import Fit, check_identified, run
from ..tuning.task import Prepared, Task
from . import report, resampling
from .attributes import NO_FIT, computed, lacking
from .diagnosis import warn_unconverged
from .model import Model
from .plottable import Plottable
from .predicting import Predicting
from .summary import Section, Summary
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    from .debiased import DebiasedResults


@dataclass(frozen=True)
class Description:
    """What was asked for, in the words of the summary."""

    title: str
    target: str
    tau: float | None
    penalty: str
    choice: str
    cov_type: str
    how: Mapping[str, str]
    seed: int
    progress: bool | str
    refitted: bool = False


class Results(Uncertainty, Predicting, Plottable):
    """A fitted path, seen at one lambda. The fit functions make these.

    Attributes
    ----------
    params : Series
        The intercept, then the columns in the order of the terms, exact zeros included.
    lam : float
        The lambda that ``params`` belong to.
    lambdas : ndarray
        The path's lambdas, descending.
    fittedvalues : Series
        The fitted expectile, quantile or mean of each complete row.
    tau, delta : float or None
        The level, and the residual beyond which the loss is linear, where the loss has them.
    model
        The data as fitted: ``endog``, ``exog``, ``exog_names``, ``formula`` and so on.
    """

    _fit: Fit = lacking(NO_FIT)
    _point: Path = lacking(NO_FIT)
    _selector: Results | None = None  # for a refit, the fit that selected its groups

    def __init__(self, model: Model, fit: Fit, description: Description, point: Path) -> None:
        self.model, self._fit, self._description, self._point = model, fit, description, point
        self.tau, self.cov_type = description.tau, description.cov_type
        self.delta = fit.loss.reach if "delta" in description.how else None
        self.lam, self.lambdas = float(point.lambdas[0]), fit.path.lambdas.copy()
        self.params = pd.Series(self._named(point.coefficients).toarray()[0], index=model._names)
        self.nobs = int(np.sum(model.weights > 0))
        self._evaluate()

    @cached_property
    def _fits(self) -> Floats:
        """The solver's blocks on the model's rows. They differ from ours in hidden intercepts."""
        task, design = self._fit.task, self.model._checked()
        sample = Sample(design.X, design.y, np.ones(len(design.y)))
        blocks = len(task.loss.loadings)
        return linear_predictors(sample, task.layout, blocks, self._point.coefficients)[0]

    def _named(self, coefficients: sparse.csr_array) -> sparse.csr_array:
        """Return rows of the solver's coefficients in the order of ``params``."""
        return coefficients[:, np.argsort(self.model._position)]

    # The path

    @computed
    def _path(self) -> sparse.csr_array:
        return self._named(self._fit.path.coefficients)

    @property
    def coef_path(self) -> pd.DataFrame:
        """The coefficients, with a row for each of ``lambdas``."""
        index = pd.Index(self.lambdas, name="lambda")
        return pd.DataFrame(self._path.toarray(), index, self.model._names)

    @computed
    def tuning(self) -> pd.DataFrame | None:
        """The criterion and its standard error by lambda, or None if nothing was tuned."""
        curve = self._fit.curve
        if curve is None:
            return None
        index = pd.Index(self.lambdas, name="lambda")
        return pd.DataFrame({"criterion": curve.value, "se": curve.error}, index)

    @computed
    def lambda_min(self) -> float | None:
        """The lambda at which the criterion is least."""
        return None if self._fit.best is None else float(self.lambdas[self._fit.best])

    @computed
    def lambda_1se(self) -> float | None:
        """The largest lambda whose held-out loss is within one standard error of the least."""
        return None if self._fit.simplest is None else float(self.lambdas[self._fit.simplest])

    @computed
    def optimality(self) -> Floats:
        """At each of ``lambdas``, the largest violation of stationarity over its group's level.

        For a loss with kinks it is the relative duality gap, which must meet ``tol / 100``.
        """
        return self._fit.path.optimality.copy()

    @computed
    def converged(self) -> bool:
        """Whether every lambda met ``tol``, in the folds and pilot fits too."""
        return bool(self._worst_optimality <= self._fit.task.allowed)

    @property
    def _worst_optimality(self) -> float:
        return float(np.max([self._fit.worst_optimality, *self._point.optimality]))

    def at(self, lam: float) -> Self:
        """Return the results at another lambda, solving for it if it is not on the path."""
        if not isinstance(lam, Real) or not 0 <= lam < np.inf:
            raise OptionError(f"lam must be a number of at least 0, not {lam!r}.")
        found = position(self.lambdas, lam)
        with single_threaded_blas():
            if found is None:
                prepared = self._prepared()
                check_identified(prepared, lam == 0)
                point = prepared.path(np.array([float(lam)]), self._fit.grid)
                warn_unconverged(point, 0.0, self._fit.task)
            else:
                self.model._checked()
                point = self._fit.path.at(found)
            moved = type(self)(
                self.model, self._fit, replace(self._description, choice="given"), point
            )
        moved._selector = self._selector
        return moved

    def refit(self) -> Self:
        """Return the unpenalized fit of the selected groups, and of each block's own."""
        refitted = self._unpenalized(self._kept)
        refitted._selector = self._origin
        return refitted

    def _unpenalized(self, units: Bools) -> Self:
        self.model._checked()
        task = replace(
            self._fit.task.plain(),
            factors=np.where(units, 0.0, np.inf),
            penalty=Penalty(),
            balance=None,
            screen=None,
        )
        with single_threaded_blas():
            search = replace(self._fit.search.for_pilot(), select=None)
            fit = run(task, search, Progress(False))
            warn_unconverged(fit.path, fit.hidden_optimality, task)
            selected = self._description.refitted or bool(np.any(self._fit.task.factors > 0))
            description = replace(self._description, penalty="none", choice="", refitted=selected)
            return type(self)(self.model, fit, description, fit.path)

    def _prepared(self) -> Prepared:
        self.model._checked()
        return Prepared(self._fit.task, self._fit.task.sample())

    # Inference after selection

    @property
    def _origin(self) -> Results:
        """The fit that had all the candidates."""
        return self._selector or self

    def _inference_task(self) -> Task:
        return self._fit.task

    def debias(self, terms: Any = None) -> DebiasedResults:
        """Return results whose intervals and p-values stay valid after selection.

        With ten rows for each column they are those of the model with every term. Otherwise each
        term takes one step on a decorrelated score. Neither depends on lambda.

        Parameters
        ----------
        terms : str or sequence, optional
            Terms, columns or groups. By default all of them if there are at most 1,000 columns,
            and else the selected ones. In a coupled fit a name stands for both blocks, unless it
            starts with ``scale_``.
        """
        from .debiased import DebiasedCoupledResults, DebiasedResults

        coupled = len(self.model._groupings) == 2
        return (DebiasedCoupledResults if coupled else DebiasedResults)(self._origin, terms)

    def stability(
        self,
        n_resamples: int = 100,
        *,
        lam: float | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Return how often each group is selected in complementary halves of the rows.

        Parameters
        ----------
        n_resamples
            The number of halves, which is even. A cluster stays within one half.
        lam
            That of the halves. By default √2 times the fit's, as they are that much noisier.
        seed, n_jobs
            By default the fit's.

        Returns
        -------
        DataFrame
            By group, the most frequent first: ``frequency``, and ``error_bound`` on the expected
            number of noise groups among those at least as frequent. A coupled fit also has both
            for each block, with the prefixes ``mean_`` and ``scale_``.
        """
        return resampling.stability(self._origin, n_resamples, lam, seed, n_jobs)

    # Groups

    @cached_property
    def _nonzero(self) -> Bools:
        """By unit."""
        return np.asarray(self._point.norms.toarray()[0] > 0)

    @property
    def _kept(self) -> Bools:
        """The units that are in the model: non-zero, or exempt from selection."""
        return self._nonzero | (self._fit.task.factors == 0)

    @cached_property
    def groups(self) -> dict[Hashable, list[str]]:
        """The names of each group's columns. Spaces in a key do not matter."""
        groups: dict[Hashable, list[str]] = {}
        for grouping in self.model._groupings:
            for label, names in grouping.columns_by_group().items():
                groups[label] = list(dict.fromkeys([*groups.get(label, ()), *names]))
        return ByName(groups)

    @property
    def selected_groups(self) -> list[Hashable]:
        """The groups with non-zero coefficients, in the order of the terms."""
        groupings = self.model._groupings
        chosen = {x for k in range(len(groupings)) for x in self.model._labels(self._nonzero, k)}
        return [x for x in dict.fromkeys(x for g in groupings for x in g.labels) if x in chosen]

    # Size and fit

    @cached_property
    def _information(self) -> Information:
        return information(self._prepared(), self._point)

    @computed
    def df_model(self) -> float:
        """The rank of the selected groups, without intercepts; a ridge part lowers it."""
        return float(self._information.df.sum() - np.sum(self._fit.task.layout.group == INTERCEPT))

    @computed
    def aic(self) -> float:
        """Akaike's criterion, as ``select="aic"`` uses it."""
        return float(self._information.aic[0])

    @computed
    def bic(self) -> float:
        """The Bayesian criterion, as ``select="bic"`` uses it."""
        return float(self._information.bic[0])

    # Reports

    def summary(self) -> Summary:
        """Return a report to print, or to export as HTML, LaTeX, Markdown, CSV or JSON."""
        return self._summary

    @computed
    def _summary(self) -> Summary:
        with pandas_lock:
            return report.of_fit(self)

    def save(self, path: str | os.PathLike[str], data: bool = False) -> None:
        """Write a file that `load` reads in this and every later version.

        Parameters
        ----------
        data
            Whether to include the rows, for ``fittedvalues``, ``resid`` and ``plot_residuals``.
            Without them the file still holds the summary, which lists any flagged outliers.
        """
        from .saving.fits import save

        save(self, path, data)

    # For the subclasses

    @computed
    def _cautions(self) -> list[str]:
        return report.about_errors([self])

    def _own_facts(self) -> dict[str, str]:
        return {}

    def _own_sections(self) -> list[Section]:
        return []

    def _own_notes(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        tau = "" if self.tau is None else f"tau={self.tau:g}, "
        return (
            f"<{self._description.title}: {tau}lam={self.lam:.4g}, "
            f"{len(self.selected_groups):,} groups selected; see .summary()>"
        )
