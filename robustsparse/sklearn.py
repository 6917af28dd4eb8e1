"""Estimators for scikit-learn's pipelines and searches; they need the extra ``sklearn``.

Their parameters are those of the fit functions, with ``random_state`` for ``seed``, and a dict of
``options`` for any others. ``fit`` takes the arrays with a value per row, such as ``cluster=``.
A fitted estimator has ``coef_``, ``intercept_`` and ``lam_``, and the full ``results_``.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .design.values import Floats, Ints
from .errors import ArgumentError, OptionError, import_optional
from .models.coupled import cogper
from .models.expectile import gper
from .models.options import is_several
from .models.outlier import outlier_lasso
from .models.pcql import pcql
from .models.quantile import quantile
from .models.ra_lasso import ra_lasso

import_optional("sklearn", "sklearn")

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

_LEAST_IMPORTANCE = 1e-5  # SelectFromModel's default threshold for a sparse model
_DEFAULT_FOLD_COUNT = 5  # what cv=None means in scikit-learn


class _SparsePenaltyName(str):
    """A penalty's name that also equals "l1", by which scikit-learn knows a sparse model."""

    def __eq__(self, other: object) -> bool:
        return other == "l1" or super().__eq__(other)

    __hash__ = str.__hash__


def _is_splitter_or_splits(cv: Any) -> bool:
    """Return whether ``cv`` is a scikit-learn splitter, or pairs of training and test rows."""
    has_pairs = isinstance(cv, list | tuple) and len(cv) > 0 and isinstance(cv[0], list | tuple)
    return has_pairs or hasattr(cv, "get_n_splits") or isinstance(cv, Iterator)


def _fold_labels(cv: Any, X: Any, y: Any, groups: Any) -> Ints:
    """Return each row's fold, from a splitter or from pairs of training and test rows."""
    splitter = check_cv(cv)
    takes_groups = splitter.get_metadata_routing().consumes("split", ["groups"])
    splits = list(splitter.split(X, y, groups if takes_groups else None))
    folds = np.full(len(y), -1)  # -1 marks a row that no valid split holds out
    for fold, (train, test) in enumerate(splits):
        folds[test] = fold if len(train) + len(test) == len(y) else -1
    if np.any(folds < 0) or sum(len(test) for _, test in splits) != len(y):
        raise OptionError(
            "cv must hold out each row once and train on all the others, as KFold and GroupKFold "
            "do. For any other splitter, choose lam with GridSearchCV."
        )
    return folds


def _row_options(by_row: dict[str, Any], row_count: int) -> dict[str, Any]:
    """Return the per-row arguments of ``fit`` as arrays, with ``sample_weight`` as ``weights``."""
    arrays = {name: np.asarray(values) for name, values in by_row.items() if values is not None}
    weights = arrays.pop("sample_weight", None)
    if weights is not None:
        if "weights" in arrays:
            raise ArgumentError("Give either sample_weight or weights; they are the same.")
        arrays["weights"] = weights if weights.ndim else np.full(row_count, weights)
    return arrays


class _Regressor(RegressorMixin, BaseEstimator):
    """The base of the estimators. A subclass names its fit function and lists its parameters."""

    _fit_function: Callable[..., Any]
    __metadata_request__fit: ClassVar[dict[str, None]] = dict.fromkeys(
        ["sample_weight", "weights", "subset", "cluster", "strata", "groups"]
    )

    @property
    def penalty(self) -> str:
        """The penalty's name, which also equals "l1" once a sparse model is fitted.

        ``SelectFromModel`` keeps every non-zero coefficient only if the penalty equals "l1".
        """
        name = vars(self)["penalty"]
        is_sparse_fit = hasattr(self, "coef_") and name != "none" and self.l1_ratio > 0
        return _SparsePenaltyName(name) if is_sparse_fit else name

    @penalty.setter
    def penalty(self, name: str) -> None:
        self.__dict__["penalty"] = name

    @property
    def coef_(self) -> Floats:
        """The slopes.

        ``SelectFromModel`` would drop one below 1e-5, as that of a column in large units can be. So
        to scikit-learn's reader of importances alone, such a slope is just above that.
        """
        if "coef_" not in vars(self):
            raise AttributeError("An estimator has no coef_ until it is fitted.")
        slopes: Floats = vars(self)["coef_"]
        if sys._getframe(1).f_code.co_name != "_get_feature_importances":
            return slopes
        is_tiny = np.abs(slopes) < _LEAST_IMPORTANCE
        return np.where(is_tiny, _LEAST_IMPORTANCE * (np.sign(slopes) + slopes), slopes)

    @coef_.setter
    def coef_(self, slopes: Floats) -> None:
        self.__dict__["coef_"] = slopes

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the estimator's parameters, with the penalty's name as a plain string."""
        return {**super().get_params(deep), "penalty": vars(self)["penalty"]}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, **by_row: Any) -> Self:
        """Fit the model, tuning lambda unless ``lam`` is given, and return the estimator.

        Other Parameters
        ----------------
        sample_weight, weights : array_like
            The rows' weights, under either name. Only their ratios matter.
        subset, cluster, strata : array_like
            As for the fit functions.
        groups : array_like
            The rows' groups, for a splitter that is given as ``cv``; by default ``cluster``.
        """
        # sample_weight is not in the signature, where it would promise scikit-learn that a weight
        # of 2 equals two rows. The criteria, standard errors and automatic settings count rows.
        X, y = validate_data(self, X, y, accept_sparse="csc", y_numeric=True, ensure_min_samples=2)
        if hasattr(self, "feature_names_in_") and isinstance(X, np.ndarray):
            X = pd.DataFrame(X, columns=self.feature_names_in_)
        fit_options = self.get_params(deep=False)
        extra_options = fit_options.pop("options") or {}
        seed = fit_options.pop("random_state")
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        row_options = _row_options(by_row, len(y))
        fit_options |= {"seed": seed, **extra_options}
        if is_several(fit_options.get("tau")):
            raise OptionError("An estimator predicts at one tau. Make one for each.")
        cv = _DEFAULT_FOLD_COUNT if fit_options["cv"] is None else fit_options["cv"]
        if _is_splitter_or_splits(cv):
            split_groups = row_options.pop("groups", row_options.get("cluster"))
            cv = _fold_labels(cv, X, y, split_groups)
        fit_options |= {"cv": cv, **row_options}

        results = self._fit_function(X=X, y=y, **fit_options)
        self.results_ = results
        # A coupled fit predicts its mean. Any intercept comes before the slopes.
        params = getattr(results, "mean_params", results.params).to_numpy()
        self.coef_ = params[-self.n_features_in_ :]
        self.lam_ = results.lam
        self.intercept_ = float(params[: -self.n_features_in_].sum())
        return self

    def _validated_features(self, X: Any) -> Any:
        """Return ``X`` as an array or a sparse matrix, after checking it against the fit's."""
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", reset=False)

    def predict(self, X: Any) -> Floats:
        """Return the fitted expectile, quantile or mean for each row of ``X``."""
        return np.asarray(self._validated_features(X) @ self.coef_ + self.intercept_)

    def predict_interval(self, X: Any, level: float = 0.9) -> Floats:
        """Return each row's lower and upper prediction limit; see `Results.predict_interval`."""
        X = self._validated_features(X)
        return np.asarray(self.results_.predict_interval(X, level))


class ExpectileRegressor(_Regressor):
    """Penalized expectile regression, `gper`, as a scikit-learn estimator."""

    _fit_function = staticmethod(gper)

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
        self.tau = tau
        self.delta = delta
        self.sparse_group = sparse_group
        self.penalty = penalty
        self.lam = lam
        self.l1_ratio = l1_ratio
        self.n_lambdas = n_lambdas
        self.select = select
        self.cv = cv
        self.groups = groups
        self.unpenalized = unpenalized
        self.random_state = random_state
        self.options = options


class CoupledRegressor(_Regressor):
    """Coupled regression of the mean and the scale, `cogper`, as a scikit-learn estimator.

    The estimator predicts the mean, and its prediction intervals follow the scale.
    """

    _fit_function = staticmethod(cogper)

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
        self.tau = tau
        self.scale_ratio = scale_ratio
        self.tails = tails
        self.delta = delta
        self.sparse_group = sparse_group
        self.penalty = penalty
        self.lam = lam
        self.l1_ratio = l1_ratio
        self.n_lambdas = n_lambdas
        self.select = select
        self.cv = cv
        self.groups = groups
        self.unpenalized = unpenalized
        self.random_state = random_state
        self.options = options


class QuantileRegressor(_Regressor):
    """Penalized quantile regression, `quantile`, as a scikit-learn estimator."""

    _fit_function = staticmethod(quantile)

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
        self.tau = tau
        self.penalty = penalty
        self.lam = lam
        self.l1_ratio = l1_ratio
        self.n_lambdas = n_lambdas
        self.select = select
        self.cv = cv
        self.groups = groups
        self.unpenalized = unpenalized
        self.random_state = random_state
        self.options = options


class RALasso(_Regressor):
    """Penalized mean regression for heavy tails, `ra_lasso`, as a scikit-learn estimator."""

    _fit_function = staticmethod(ra_lasso)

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
        self.loss = loss
        self.delta = delta
        self.penalty = penalty
        self.lam = lam
        self.l1_ratio = l1_ratio
        self.n_lambdas = n_lambdas
        self.select = select
        self.cv = cv
        self.groups = groups
        self.unpenalized = unpenalized
        self.random_state = random_state
        self.options = options


class OutlierLasso(_Regressor):
    """Penalized regression that flags outliers, `outlier_lasso`, as a scikit-learn estimator."""

    _fit_function = staticmethod(outlier_lasso)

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
        self.threshold = threshold
        self.sigma = sigma
        self.penalty = penalty
        self.lam = lam
        self.l1_ratio = l1_ratio
        self.n_lambdas = n_lambdas
        self.select = select
        self.cv = cv
        self.groups = groups
        self.unpenalized = unpenalized
        self.random_state = random_state
        self.options = options


class CompositeRegressor(_Regressor):
    """Penalized composite quasi-likelihood, `pcql`, as a scikit-learn estimator."""

    _fit_function = staticmethod(pcql)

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
        self.loss = loss
        self.loss_weights = loss_weights
        self.penalty = penalty
        self.lam = lam
        self.l1_ratio = l1_ratio
        self.n_lambdas = n_lambdas
        self.select = select
        self.cv = cv
        self.groups = groups
        self.unpenalized = unpenalized
        self.random_state = random_state
        self.options = options
