"""scikit-learn and marginaleffects."""

import marginaleffects as me
import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import heteroscedastic
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import robustsparse as rs
from robustsparse import sklearn as estimators

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # those libraries' own
FORMULA = "bwt ~ smoke * lwt + mother + I(lwt**2)"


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


def effects(model, **options):
    found = me.avg_comparisons(model, variables=["smoke", "lwt", "mother"], **options)
    return np.column_stack([found["estimate"], found["std_error"]])


@pytest.mark.parametrize("options", [{"penalty": "none"}, {"lam": 80, "cov_type": "HC3"}])
def test_average_effects_are_those_of_least_squares(births, options):
    births["mother"] = births.pop("group").astype("category")
    theirs = effects(smf.ols(FORMULA, births).fit(cov_type="HC3"))
    np.testing.assert_allclose(
        effects(rs.gper(FORMULA, births, **options).marginal_model()), theirs, rtol=1e-4
    )


def test_an_effect_on_the_scale(births):
    res = rs.cogper("bwt ~ lwt + C(race)", births)
    found = me.avg_comparisons(res.marginal_model("scale"), variables="race", wts="weights")
    valid, names = res.debias(), ["scale_C(race)[T.2]", "scale_C(race)[T.3]"]
    np.testing.assert_allclose(found["estimate"], valid.params[names], rtol=1e-6)
    np.testing.assert_allclose(found["std_error"], valid.bse[names], rtol=1e-4)
