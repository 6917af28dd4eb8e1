"""Estimators for scikit-learn's pipelines and searches; they need the extra ``sklearn``.

Their parameters are those of the fit functions, with ``random_state`` for ``seed``, and a dict of
``options`` for any others. ``fit`` passes on what goes by row, such as ``cluster=``.
A fitted estimator has ``coef_``, ``intercept_`` and ``lam_``, and the full ``results_``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .design.values import Floats, Ints
from .errors import ArgumentError, OptionError, optional
from .models.coupled import cogper
from .models.expectile import gper
from .models.options import is_several
from .models.outlier import outlier_lasso
from .models.pcql import pcql
from .models.quantile import quantile
from .models.ra_lasso import ra_lasso

optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.model_selection import check_cv  # noqa: E402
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


class _Sparse(str):
    """A penalty's name that also equals "l1", by which scikit-learn knows a sparse model."""

    def __eq__(self, other: object) -> bool:
        return other == "l1" or super().__eq__(other)

    __hash__ = str.__hash__


def _gives_splits(cv: Any) -> bool:
    has_pairs = isinstance(cv, list | tuple) and any(isinstance(x, list | tuple) for x in cv[:1])
    return has_pairs or hasattr(cv, "get_n_splits") or isinstance(cv, Iterator)


def _folds(cv: Any, X: Any, y: Any, groups: Any) -> Ints:
    """Return each row's fold, from a splitter or from pairs of training and test rows."""
    splitter, folds = check_cv(cv), np.full(len(y), -1)
    takes_groups = splitter.get_metadata_routing().consumes("split", ["groups"])
    splits = list(splitter.split(X, y, groups if takes_groups else None))
    for k, (train, test) in enumerate(splits):
        folds[test] = k if len(train) + len(test) == len(y) else -1
    if np.any(folds < 0) or sum(len(test) for _, test in splits) != len(y):
        raise OptionError(
            "cv must hold out each row once and train on all the others, as KFold and GroupKFold "
            "do. For any other splitter, choose lam with GridSearchCV."
        )
    return folds


class _Regressor(RegressorMixin, BaseEstimator):
    _function: Callable[..., Any]
    __metadata_request__fit: ClassVar[dict[str, None]] = dict.fromkeys(
        ["sample_weight", "weights", "subset", "cluster", "strata", "groups"]
    )

    @property
    def penalty(self) -> str:
        """As given. ``SelectFromModel`` keeps all that is non-zero only if a fit's equals "l1"."""
        name = vars(self)["penalty"]
        selects = hasattr(self, "coef_") and name != "none" and self.l1_ratio > 0
        return _Sparse(name) if selects else name

    @penalty.setter
    def penalty(self, name: str) -> None:
        self.__dict__["penalty"] = name

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters as they were given."""
        return {**super().get_params(deep), "penalty": vars(self)["penalty"]}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, **by_row: Any) -> Self:
        """Fit, and tune lambda unless it is given.

        Other Parameters
        ----------------
        sample_weight, weights : array_like
            Two names for one thing. Only their ratios matter.
        subset, cluster, strata : array_like
            As for the fit functions.
        groups : array_like
            For a splitter that is given as ``cv``; by default ``cluster``.
        """
        # In the signature, sample_weight would promise that a weight of 2 is two rows. Here the
        # criteria, the errors and the automatic settings count rows.
        X, y = validate_data(self, X, y, accept_sparse="csc", y_numeric=True, ensure_min_samples=2)
        if hasattr(self, "feature_names_in_") and isinstance(X, np.ndarray):
            X = pd.DataFrame(X, columns=self.feature_names_in_)
        given = self.get_params(deep=False)
        options, seed = given.pop("options") or {}, given.pop("random_state")
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        by_row = {name: np.asarray(x) for name, x in by_row.items() if x is not None}
        if (weights := by_row.pop("sample_weight", None)) is not None:
            if "weights" in by_row:
                raise ArgumentError("Give either sample_weight or weights; they are the same.")
            by_row["weights"] = weights if weights.ndim else np.full(len(y), weights)
        given |= {"seed": seed, **options}
        if is_several(given.get("tau")):
            raise OptionError("An estimator predicts at one tau. Make one for each.")
        cv = 5 if given["cv"] is None else given["cv"]
        if _gives_splits(cv):
            cv = _folds(cv, X, y, by_row.pop("groups", by_row.get("cluster")))
        self.results_ = res = self._function(X=X, y=y, **{**given, "cv": cv, **by_row})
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
        cv: Any = 5,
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
        cv: Any = 5,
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
        cv: Any = 5,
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
        cv: Any = 5,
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
        cv: Any = 5,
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
        cv: Any = 5,
        groups: Any = None,
        unpenalized: Any = None,
        random_state: int | None = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.loss, self.loss_weights, self.penalty = loss, loss_weights, penalty
        self.lam, self.l1_ratio, self.n_lambdas = lam, l1_ratio, n_lambdas
        self.select, self.cv, self.groups = select, cv, groups
        self.unpenalized, self.random_state, self.options = unpenalized, random_state, options
