"""Estimators give what they claim, or say that they cannot."""

import numpy as np
import pytest

import robustsparse as rs


def test_ra_lasso_fits_the_mean_of_costs():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 5))
    y = np.exp(0.3 * X[:, 0] + 1.6 * rng.normal(size=3000)) * (rng.random(3000) < 0.75)
    assert abs(rs.ra_lasso(X=X, y=y).fittedvalues.mean() - y.mean()) < y.std() / np.sqrt(3000)


@pytest.mark.parametrize("n", [400, 5000])
@pytest.mark.parametrize("groups", [None, [0, 0, 1, 1, 2, 2]])
def test_rounding_is_not_selection(n, groups):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 6))
    y = rng.lognormal(size=n) * (rng.random(n) < 0.7)
    assert rs.quantile(X=X, y=y, tau=0.1, groups=groups).selected_groups == []


def contaminated(seed, p, terms, share):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, p))
    return X, X[:, :terms].sum(axis=1) + 8 * (np.arange(200) < share * 200) + rng.normal(size=200)


@pytest.mark.parametrize("seed", range(3))
def test_outlier_lasso_holds_at_a_quarter_on_one_side(seed):
    X, y = contaminated(seed, 200, 10, 0.25)
    res = rs.outlier_lasso(X=X, y=y, n_lambdas=30)
    assert set(range(50)) <= set(res.outliers)
    assert np.sum((res.params.to_numpy()[1:] - (np.arange(200) < 10)) ** 2) < 0.4


@pytest.mark.filterwarnings("ignore::robustsparse.RobustSparseWarning")
def test_breakdowns_are_warned_of_and_modest_effects_seldom():
    def is_warned(res):
        return "has broken down" in " ".join(str(res.summary()).split())

    fits = [contaminated(seed, 400, 20, 0.3) for seed in range(5)]
    fits = [rs.outlier_lasso(X=X, y=y, n_lambdas=30) for X, y in fits]
    warned = [is_warned(res) for res in fits if res.sigma > 2]
    assert sum(warned) >= 3
    clean = [contaminated(seed, 90, 6, 0.0) for seed in range(8)]
    fits = [rs.outlier_lasso(X=X, y=y - 0.6 * X[:, :6].sum(axis=1), n_lambdas=30) for X, y in clean]
    whole = [res for res in fits if res.params.iloc[1:7].all()]
    assert sum(map(is_warned, whole)) < len(whole) / 2


def test_a_tail_is_not_called_outliers():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 3))
    y = X[:, 0] + 400 * rng.lognormal(size=20_000).round(1)
    with pytest.warns(rs.DataWarning, match="look like the tail"):
        res = rs.outlier_lasso(X=X, y=y, n_lambdas=10)
    assert res.converged
    np.testing.assert_allclose(res.debias().params, rs.sales(X=X, y=y, penalty="none").params)


def test_gross_outliers_beyond_a_tail_stay_out_of_the_debiased_fit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3))
    y = X[:, 0] + rng.gamma(1.0, size=2000) + 15.0 * (np.arange(2000) < 100)
    with pytest.warns(rs.DataWarning, match="of the .* flagged rows are not set apart"):
        res = rs.outlier_lasso(X=X, y=y, n_lambdas=10)
    clean = rs.sales(X=X[100:], y=y[100:], penalty="none")
    np.testing.assert_allclose(res.debias().params, clean.params, atol=0.01)
