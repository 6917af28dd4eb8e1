"""The estimators for scikit-learn."""

import numpy as np
import pytest
from cases import heteroscedastic
from sklearn.model_selection import GridSearchCV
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
