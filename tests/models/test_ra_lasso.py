"""ra_lasso, and delta= of the expectile fits."""

import numpy as np
import pytest
import statsmodels.api as sm
from cases import heteroscedastic

import robustsparse as rs


def contaminated(seed, n=200, p=40, size=1e6):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = X[:, :3].sum(axis=1) + rng.normal(size=n)
    y[: n // 20] += size
    return X, y


@pytest.mark.parametrize("select", ["cv", "cv1se", "aic", "bic", "ebic"])
@pytest.mark.parametrize("delta", ["cv", 1.0])
def test_wild_responses_do_not_decide_the_selection(select, delta):
    X, y = contaminated(0)
    res = rs.ra_lasso(X=X, y=y, select=select, delta=delta, n_lambdas=30)
    assert np.linalg.norm(res.params[1:] - (np.arange(40) < 3)) < 0.8
    assert res.converged


@pytest.mark.parametrize("select", ["cv", "bic"])
def test_delta_grows_until_the_fit_is_the_mean(select):
    """The mean of these errors is 1.65, and their median 1."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(4000, 5))
    y = X[:, 0] + rng.lognormal(size=4000)
    res = rs.ra_lasso(X=X, y=y, select=select, n_lambdas=20)
    assert res.params["Intercept"] == pytest.approx(np.exp(0.5), abs=0.12)
    assert rs.ra_lasso(X=X, y=y, delta=0.5, lam=0.01).params["Intercept"] < 1.15


@pytest.mark.parametrize("options", [{}, {"lam": 20}, {"penalty": "none"}, {"select": None}])
def test_the_chosen_delta_gives_the_same_fit(births, options):
    res = rs.ra_lasso("bwt ~ lwt + C(race) + smoke", births, n_lambdas=20, **options)
    again = rs.ra_lasso("bwt ~ lwt + C(race) + smoke", births, delta=res.delta, lam=res.lam)
    np.testing.assert_allclose(res.params, again.params, rtol=2e-3)
    assert (res.tuning is None) == bool(options)
    assert f"delta = {res.delta:.4g}" in str(res.summary()).replace(".0 ", " ")


def test_sigma2_cv_is_the_mean_squared_out_of_fold_residual():
    X, y = contaminated(2, 90, 8, 5.0)
    folds, options = np.arange(90) % 3, {"delta": 1.5, "lam": 0.2, "tol": 1e-8}
    errors = [
        y[folds == k]
        - rs.ra_lasso(X=X[folds != k], y=y[folds != k], **options).predict(X[folds == k])
        for k in range(3)
    ]
    res = rs.ra_lasso(X=X, y=y, cv=folds, **options)
    assert res.sigma2_cv == pytest.approx(np.mean(np.square(errors)))


def test_a_large_delta_is_least_squares(births):
    res = rs.ra_lasso("bwt ~ lwt + smoke", births, delta=1e9, penalty="none")
    ols = sm.OLS(res.model.endog, res.model.exog).fit()
    np.testing.assert_allclose(res.params, ols.params, rtol=1e-6)
    np.testing.assert_allclose(res.bse, ols.HC3_se, rtol=1e-6)
    np.testing.assert_allclose(res.cov_params("cql"), ols.cov_params(), rtol=1e-6)
    assert res.bic == pytest.approx(ols.bic)


def test_the_sandwich_of_hubers_loss(births):
    res = rs.ra_lasso("bwt ~ lwt + smoke", births, delta=700, penalty="none", cov_type="HC0")
    X, r = res.model.exog, res.resid.to_numpy()
    bread = np.linalg.inv(X.T * (np.abs(r) <= 700) @ X)
    expected = bread @ (X.T * np.clip(r, -700, 700) ** 2 @ X) @ bread
    np.testing.assert_allclose(res.cov_params(), expected, rtol=1e-6)


def test_a_tiny_delta_has_the_errors_of_a_median(births):
    tiny = rs.ra_lasso("bwt ~ lwt + smoke", births, delta=0.5, penalty="none")
    median = rs.quantile("bwt ~ lwt + smoke", births, penalty="none")
    np.testing.assert_allclose(tiny.bse, median.bse, rtol=0.1)


@pytest.mark.parametrize("fit", [rs.cosales, rs.cogper])
def test_an_automatic_delta_finds_the_spread_among_outliers(fit):
    X, y = heteroscedastic(3, 500, 12)
    y[::20] += 1e4
    res = fit(X=X, y=y, delta="auto", penalty="scad", n_lambdas=40)
    assert 0.3 < res.delta < 3
    assert res.scale_groups == ["x0"]
    np.testing.assert_allclose(res.mean_params[["x1", "x2"]], [1, -1], atol=0.15)
    assert fit(X=X, y=y, lam=1).delta is None


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (rs.ra_lasso, {"delta": "auto"}, "'cv' or a positive number"),
        (rs.ra_lasso, {"delta": 0}, "'cv' or a positive number"),
        (rs.ra_lasso, {"loss": "hubber"}, "Did you mean 'huber'"),
        (rs.gper, {"delta": "cv"}, "'auto' or a positive number"),
        (rs.cogper, {"delta": -1}, "'auto' or a positive number"),
        (rs.cogper, {"cov_type": "cql"}, "constant spread"),
    ],
)
def test_mistakes_are_named(births, fit, options, message):
    with pytest.raises(rs.OptionError, match=message):
        fit("bwt ~ age", births, **options)
