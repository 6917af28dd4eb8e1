"""The estimators for scikit-learn."""

import numpy as np
import pytest
from cases import heteroscedastic
from sklearn import config_context
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso, LassoCV
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, TimeSeriesSplit, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import robustsparse as rs
from robustsparse import sklearn as estimators

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # those libraries' own


@pytest.mark.filterwarnings("ignore::robustsparse.RobustSparseWarning")
@pytest.mark.parametrize("name", estimators.__all__)
def test_scikit_learns_checks(name):
    estimator = getattr(estimators, name)(n_lambdas=4, cv=2)
    assert {x["status"] for x in check_estimator(estimator, on_skip=None)} <= {"passed", "skipped"}


def test_a_grid_search_keeps_the_results():
    X, y = heteroscedastic(0)
    search = GridSearchCV(estimators.CoupledRegressor(), {"lam": [0.05, 5.0]}, cv=2).fit(X, y)
    expected = rs.cogper(X=X, y=y, lam=0.05)
    np.testing.assert_allclose(search.predict(X), expected.predict(X, "mean"))
    np.testing.assert_allclose(search.best_estimator_.results_.params, expected.params)


@pytest.fixture
def sample():
    X, y = heteroscedastic(1, 90, 6)
    return X * [1, 0.1, 1, 1, 1, 1], y, np.random.default_rng(0).uniform(1, 5, 90)


def lasso(**settings):
    return estimators.ExpectileRegressor(options={"standardize": False, "tol": 1e-9}, **settings)


def test_weights_are_those_of_scikit_learns_lasso(sample):
    X, y, w = sample
    expected = Lasso(0.02, tol=1e-12).fit(X, y, sample_weight=w).coef_
    for weights in {"sample_weight": w}, {"weights": w, "sample_weight": None}:
        np.testing.assert_allclose(lasso(lam=0.02).fit(X, y, **weights).coef_, expected, atol=1e-7)
    with pytest.raises(rs.ArgumentError, match="either sample_weight or weights"):
        lasso().fit(X, y, sample_weight=w, weights=w)


def test_weights_and_clusters_are_routed(sample):
    (X, y, w), cluster = sample, np.arange(90) // 3
    with config_context(enable_metadata_routing=True):
        model = lasso(lam=0.02).set_fit_request(sample_weight=True, cluster=True)
        steps = make_pipeline(FunctionTransformer(), model.set_score_request(sample_weight=True))
        given = {"sample_weight": w, "cluster": cluster}
        found = cross_validate(steps, X, y, cv=KFold(2), params=given, return_estimator=True)
    expected = lasso(lam=0.02).fit(X[45:], y[45:], weights=w[45:], cluster=cluster[45:])
    np.testing.assert_allclose(found["estimator"][0][-1].results_.bse, expected.results_.bse)


@pytest.mark.filterwarnings("ignore::robustsparse.TuningWarning")
def test_a_splitter_gives_the_folds(sample):
    (X, y, _), groups, lam = sample, np.arange(90) % 9, [0.5, 0.1, 0.02, 0.004]
    splits = list(GroupKFold(3).split(X, groups=groups))
    expected = LassoCV(alphas=lam, cv=splits, tol=1e-12).fit(X, y).mse_path_.mean(axis=1) / 2
    for cv, given in (splits, {}), *((GroupKFold(3), {x: groups}) for x in ("groups", "cluster")):
        tuning = lasso(lam=lam, cv=cv).fit(X, y, **given).results_.tuning
        np.testing.assert_allclose(tuning.iloc[:, -2], expected, rtol=1e-6)
    with pytest.raises(rs.OptionError, match="GridSearchCV"):
        lasso(cv=TimeSeriesSplit(3)).fit(X, y)


@pytest.mark.filterwarnings("ignore::robustsparse.RobustSparseWarning")
@pytest.mark.parametrize("name", estimators.__all__)
def test_select_from_model_keeps_what_is_not_zero(sample, name):
    chosen = SelectFromModel(getattr(estimators, name)(n_lambdas=8, cv=2)).fit(*sample[:2])
    fitted = chosen.estimator_
    assert chosen.get_support()[[1, 2]].all()  # one coefficient is ten times the other
    np.testing.assert_array_equal(chosen.get_support(), fitted.coef_ != 0)
    assert type(clone(fitted).penalty) is str


def test_an_estimator_has_one_tau(sample):
    with pytest.raises(rs.OptionError, match="one tau"):
        estimators.QuantileRegressor(tau=[0.2, 0.8]).fit(*sample[:2])


def test_select_from_model_keeps_a_column_in_large_units():
    from sklearn.feature_selection import SelectFromModel

    from robustsparse.sklearn import ExpectileRegressor

    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4))
    y = X[:, 0] - X[:, 1] + rng.normal(size=300)
    selector = SelectFromModel(ExpectileRegressor(lam=0.2)).fit(X * [1e6, 1e9, 1, 1], y)
    assert selector.get_support().tolist() == [True, True, False, False]
    slopes = selector.estimator_.coef_
    np.testing.assert_array_equal(slopes, selector.estimator_.results_.params[1:])
