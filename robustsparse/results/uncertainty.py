"""The covariance of a fit's coefficients, and the intervals and tests that rest on it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..design.values import Bools, Floats, Ints
from ..errors import DataError, OptionError, check_choice, listing
from ..inference.composite import constant_variance
from ..inference.sandwich import CLUSTERED, COV_TYPES, Covariance, with_intercepts
from ..inference.wald import combine, errors, wald
from ..solver.curvature import derivatives
from ..solver.layout import INTERCEPT
from ..solver.mixture import variance
from ..tuning.information import Information
from ..tuning.search import Fit
from .attributes import computed
from .contrasts import TermTests, TTest, WaldTest, interval, read_constraints
from .model import Model

NO_CQL = "cov_type='cql' assumes a constant spread, which a coupled fit does not."
NO_CLUSTERS = "A cov_type for clusters needs a fit with cluster=."


class Estimate(NamedTuple):
    """A `Covariance` with its labels."""

    matrix: pd.DataFrame
    leverage: pd.Series
    influence: Floats


class Uncertainty(ABC):
    """The part of `Results` that takes the selection as given."""

    model: Model
    params: pd.Series
    fittedvalues: pd.Series
    nobs: int
    cov_type: str
    _fit: Fit
    _fits: Any
    _cautions: Any

    @property
    @abstractmethod
    def _kept(self) -> Bools: ...

    @cached_property
    @abstractmethod
    def _information(self) -> Information: ...

    @cached_property
    def _used(self) -> Ints:
        """The solver's coefficients that are in the model, in the order of ``params``."""
        used = np.flatnonzero(self._kept[self.model._layout.coefficient_unit])
        return used[np.argsort(self.model._position[used])]

    def _sandwich(self, cov_type: str, joint: bool = False) -> Estimate:
        """Estimate the covariance of those coefficients; with ``joint``, keep its influences."""
        task, layout, used = self._fit.task, self.model._layout, self._used
        self.model._checked()
        names, sample = self.model._names[self.model._position[used]], task.sample()
        if not len(used):
            empty = pd.DataFrame(index=names, columns=names, dtype=float)
            return Estimate(empty, pd.Series(dtype=float), np.zeros((0, 0)))
        column = layout.coefficient_column[used]
        columns = np.ones((len(used), len(sample)))
        slopes = np.flatnonzero(column != INTERCEPT)
        for chunk in sample.chunks(len(slopes)):
            columns[slopes[chunk]] = sample.columns(column[slopes[chunk]])
        block = layout.coefficient_block[used]
        units: Ints | None = np.arange(len(sample)) if joint else None
        if cov_type in CLUSTERED:
            if self.model._clusters is None:
                raise OptionError(NO_CLUSTERS)
            units = self.model._clusters[sample.rows]
        found = self._estimate(columns, block, column == INTERCEPT, cov_type, units)
        rows = self.fittedvalues.index[sample.rows]
        matrix = pd.DataFrame(found.matrix, names, names, copy=False)
        return Estimate(matrix, pd.Series(found.leverage, rows), found.influence)

    def _estimate(
        self, columns: Floats, block: Ints, is_intercept: Bools, cov_type: str, units: Ints | None
    ) -> Covariance:
        task, loss, sample = self._fit.task, self._fit.loss, self._fit.task.sample()
        own, weights = loss.residuals(sample.y, self._fits[:, sample.rows]), sample.weights
        psi, curvature = derivatives(loss, own, weights, task.response_scale())
        if cov_type != "cql":
            roles = block, is_intercept, loss.loadings
            return with_intercepts(
                columns,
                *roles,
                len(self.model._groupings),
                weights,
                psi,
                curvature,
                cov_type,
                units,
            )
        if len(psi) > 1:
            raise OptionError(NO_CQL)
        spare = self.nobs - self._information.df.sum()
        factor = variance(psi**2 @ weights[:, None], curvature @ weights, np.ones(1))
        factor *= self.nobs / spare if spare > 0 else np.nan
        return constant_variance(columns, is_intercept, weights, factor)

    @cached_property
    def _default_sandwich(self) -> Estimate:
        return self._sandwich(self.cov_type)

    @computed
    def _covariance(self) -> pd.DataFrame:
        return self._default_sandwich.matrix

    def cov_params(self, cov_type: str | None = None) -> pd.DataFrame:
        """Return the covariance of ``params``; NaN outside the selected columns.

        It takes the selection as given, and so understates the uncertainty of a penalized fit.

        Parameters
        ----------
        cov_type
            "sandwich" (which is HC3), "HC0", "HC1", "HC2" or "HC3"; "cluster" or "CR3"; or
            "cql", for errors that have one distribution. By default the fit's own.
        """
        check_choice("cov_type", cov_type, (None, *COV_TYPES))
        other = cov_type is not None and cov_type != self.cov_type
        covariance = self._sandwich(str(cov_type)).matrix if other else self._covariance
        return covariance.reindex(index=self.model._names, columns=self.model._names)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for columns that were not selected or cannot be estimated."""
        errors = np.full(len(self.model._names), np.nan)
        errors[self.model._names.get_indexer(self._covariance.index)] = np.sqrt(
            np.diag(self._covariance)
        )
        return pd.Series(errors, self.model._names)

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution."""
        return pd.Series(2.0 * ndtr(-self.tvalues.abs().to_numpy()), self.model._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal intervals of level ``1 - alpha``, in columns 0 and 1."""
        return pd.DataFrame(dict(enumerate(interval(self.params, self.bse, alpha))))

    def _constraints(self, given: Any) -> tuple[Floats, Floats, Floats]:
        """Return R for the coefficients in the model, R times them, and q."""
        names = self.model._names
        matrix, null = read_constraints(given, list(names))
        inside = names.isin(self._covariance.index)
        absent = names[~inside & matrix.any(axis=0)]
        if len(absent):
            raise OptionError(self._absent(absent))
        matrix, values = matrix[:, inside], self.params.to_numpy()[inside]
        return matrix, np.where(matrix != 0, matrix * values, 0.0).sum(axis=1), null

    def _absent(self, names: pd.Index) -> str:
        return (
            f"There is no test of {listing(names)}, which the fit did not select. Use debias(), or "
            "name such terms in unpenalized=."
        )

    def t_test(self, r_matrix: Any) -> TTest:
        """Test each linear constraint on its own, such as ``"smoke = ui, 10 * age = 5"``.

        A matrix R with a column for each of ``params``, or a pair (R, q), is also accepted.
        """
        matrix, effect, null = self._constraints(r_matrix)
        return TTest(effect, errors(matrix, self._covariance.to_numpy()), null, self._cautions)

    def wald_test(self, r_matrix: Any) -> WaldTest:
        """Test linear constraints jointly; they are written as for `t_test`."""
        matrix, effect, null = self._constraints(r_matrix)
        found = wald(effect - null, combine(matrix, self._covariance.to_numpy()))
        if np.isnan(found[0]):
            raise DataError(
                "These constraints cannot be tested jointly: one follows from the others, involves "
                "a coefficient without a standard error, or they outnumber the clusters."
            )
        return WaldTest(*found, self._cautions)

    def wald_test_terms(self) -> TermTests:
        """Test each term, such as a spline or a factor, by its columns that are in the model."""
        covariance, tests = self._covariance, {}
        for term, names in self.model._terms.items():
            own = [name for name in names if name in covariance.index]
            tests[term] = (np.nan, 0, np.nan)
            if own:
                tests[term] = wald(self.params[own].to_numpy(), covariance.loc[own, own].to_numpy())
        return TermTests._of("Wald test of each term", tests, self._cautions)
