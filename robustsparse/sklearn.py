"""Estimators for scikit-learn's pipelines and searches; they need the extra ``sklearn``.

Their parameters are those of the fit functions, with ``random_state`` for ``seed``, and a dict of
``options`` for any others. ``fit`` passes on what goes by row, such as ``weights=``.
A fitted estimator has ``coef_``, ``intercept_`` and ``lam_``, and the full ``results_``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from .design.values import Floats
from .errors import optional
from .models.coupled import cogper
from .models.expectile import gper
from .models.outlier import outlier_lasso
from .models.pcql import pcql
from .models.quantile import quantile
from .models.ra_lasso import ra_lasso

optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = [
    "CompositeRegressor",
    "CoupledRegressor",
    "ExpectileRegressor",
    "OutlierLasso",
    "QuantileRegressor",
    "RALasso",
]


class _Regressor(RegressorMixin, BaseEstimator):
    _function: Callable[..., Any]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, **by_row: Any) -> Self:
        """Fit, and tune lambda unless it is given."""
        X, y = validate_data(self, X, y, accept_sparse="csc", y_numeric=True, ensure_min_samples=2)
        if hasattr(self, "feature_names_in_") and isinstance(X, np.ndarray):
            X = pd.DataFrame(X, columns=self.feature_names_in_)
        given = self.get_params(deep=False)
        options, seed = given.pop("options") or {}, given.pop("random_state")
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        by_row = {name: np.asarray(values) for name, values in by_row.items()}
        self.results_ = res = self._function(
            X=X, y=y, **{**given, "seed": seed, **options, **by_row}
        )
        params = getattr(res, "mean_params", res.params).to_numpy()
        self.coef_, self.lam_ = params[-self.n_features_in_ :], res.lam
        self.intercept_ = float(params[: -self.n_features_in_].sum())
        return self

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", reset=False)

    def predict(self, X: Any) -> Floats:
        """Return what was fitted: the expectile, the quantile or the mean."""
        return np.asarray(self._checked(X) @ self.coef_ + self.intercept_)

    def predict_interval(self, X: Any, level: float = 0.9) -> Floats:
        """Return the two ends of each row's `Results.predict_interval`."""
        X = self._checked(X)
        return np.asarray(self.results_.predict_interval(X, level))


class ExpectileRegressor(_Regressor):
    """`gper` as an estimator."""

    _function = staticmethod(gper)

    def __init__(
        self,
        *,
        tau: float = 0.5,
        delta: Any = None,
        sparse_group: float = 0.0,
        penalty: str = "lasso",
        lam: float | None = None,
        l1_ratio: float = 1.0,
        n_lambdas: int = 100,
        select: str | None = "cv",
        cv: int = 5,
        groups: Any = None,
        unpenalized: Any = None,
        random_state: int | None = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.tau, self.delta, self.sparse_group = tau, delta, sparse_group
        self.penalty, self.lam, self.l1_ratio = penalty, lam, l1_ratio
        self.n_lambdas, self.select, self.cv = n_lambdas, select, cv
        self.groups, self.unpenalized, self.random_state = groups, unpenalized, random_state
        self.options = options


class CoupledRegressor(_Regressor):
    """`cogper` as an estimator. It predicts the mean, and its intervals follow the scale."""

    _function = staticmethod(cogper)

    def __init__(
        self,
        *,
        tau: float = 0.85,
        scale_ratio: Any = "auto",
        tails: int = 1,
        delta: Any = None,
        sparse_group: float = 0.0,
        penalty: str = "lasso",
        lam: float | None = None,
        l1_ratio: float = 1.0,
        n_lambdas: int = 100,
        select: str | None = "cv",
        cv: int = 5,
        groups: Any = None,
        unpenalized: Any = None,
        random_state: int | None = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.tau, self.scale_ratio, self.tails = tau, scale_ratio, tails
        self.delta, self.sparse_group, self.penalty = delta, sparse_group, penalty
        self.lam, self.l1_ratio, self.n_lambdas = lam, l1_ratio, n_lambdas
        self.select, self.cv, self.groups = select, cv, groups
        self.unpenalized, self.random_state, self.options = unpenalized, random_state, options


class QuantileRegressor(_Regressor):
    """`quantile` as an estimator."""

    _function = staticmethod(quantile)

    def __init__(
        self,
        *,
        tau: float = 0.5,
        penalty: str = "lasso",
        lam: float | None = None,
        l1_ratio: float = 1.0,
        n_lambdas: int = 100,
        select: str | None = "cv",
        cv: int = 5,
        groups: Any = None,
        unpenalized: Any = None,
        random_state: int | None = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.tau, self.penalty, self.lam = tau, penalty, lam
        self.l1_ratio, self.n_lambdas, self.select = l1_ratio, n_lambdas, select
        self.cv, self.groups, self.unpenalized = cv, groups, unpenalized
        self.random_state, self.options = random_state, options


class RALasso(_Regressor):
    """`ra_lasso` as an estimator."""

    _function = staticmethod(ra_lasso)

    def __init__(
        self,
        *,
        loss: str = "huber",
        delta: Any = "cv",
        penalty: str = "lasso",
        lam: float | None = None,
        l1_ratio: float = 1.0,
        n_lambdas: int = 100,
        select: str | None = "cv",
        cv: int = 5,
        groups: Any = None,
        unpenalized: Any = None,
        random_state: int | None = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.loss, self.delta, self.penalty = loss, delta, penalty
        self.lam, self.l1_ratio, self.n_lambdas = lam, l1_ratio, n_lambdas
        self.select, self.cv, self.groups = select, cv, groups
        self.unpenalized, self.random_state, self.options = unpenalized, random_state, options


class OutlierLasso(_Regressor):
    """`outlier_lasso` as an estimator."""

    _function = staticmethod(outlier_lasso)

    def __init__(
        self,
        *,
        threshold: str = "hard",
        sigma: float | None = None,
        penalty: str = "adaptive",
        lam: float | None = None,
        l1_ratio: float = 1.0,
        n_lambdas: int = 100,
        select: str | None = "bic",
        cv: int = 5,
        groups: Any = None,
        unpenalized: Any = None,
        random_state: int | None = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.threshold, self.sigma, self.penalty = threshold, sigma, penalty
        self.lam, self.l1_ratio, self.n_lambdas = lam, l1_ratio, n_lambdas
        self.select, self.cv, self.groups = select, cv, groups
        self.unpenalized, self.random_state, self.options = unpenalized, random_state, options


class CompositeRegressor(_Regressor):
    """`pcql` as an estimator."""

    _function = staticmethod(pcql)

    def __init__(
        self,
        *,
        loss: Any = "cqr",
        loss_weights: Any = "optimal",
        penalty: str = "scad",
        lam: float | None = None,
        l1_ratio: float = 1.0,
        n_lambdas: int = 100,
        select: str | None = "cv",
        cv: int = 5,
        groups: Any = None,
        unpenalized: Any = None,
        random_state: int | None = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.loss, self.loss_weights, self.penalty = loss, loss_weights, penalty
        self.lam, self.l1_ratio, self.n_lambdas = lam, l1_ratio, n_lambdas
        self.select, self.cv, self.groups = select, cv, groups
        self.unpenalized, self.random_state, self.options = unpenalized, random_state, options
