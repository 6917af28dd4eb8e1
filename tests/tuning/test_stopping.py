"""Short cuts in tuning leave the choice and the reported fit as they are."""

import numpy as np
import pytest
from cases import linked
from scipy import sparse
from scipy.optimize import linprog

import robustsparse as rs
from robustsparse.solver import merging
from robustsparse.tuning import composite, validation


def study(n=600, p=700):
    X, rng = linked(0, n, p), np.random.default_rng(0)
    return X, X[:, ::70] @ rng.normal(size=p // 70) * 0.4 + rng.normal(size=n)


@pytest.mark.parametrize("options", [{}, {"penalty": "mcp"}, {"select": "bic"}, {"n_jobs": 2}])
def test_stopping_early_finds_the_same_lambda(options):
    X, y = study()
    short, whole = (rs.sales(X=X, y=y, lambda_min_ratio=x, **options) for x in (None, 0.01))
    assert len(short.lambdas) < len(whole.lambdas) == 100
    np.testing.assert_allclose(short.tuning, whole.tuning[: len(short.lambdas)], rtol=1e-3)
    assert short.lam == pytest.approx(whole.lam)
    assert "stopped early" in " ".join(short.plot_cv().get_title().split())
    far = whole.lambdas[len(short.lambdas) + 3]
    np.testing.assert_allclose(*(x.at(far).fittedvalues for x in (short, whole)), atol=0.02)


def test_a_curve_that_rises_first_is_followed_to_its_minimum():
    """Two near copies matter only by their difference, so noise enters long before they do."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 150))
    X[:, 1] = X[:, 0] + 0.03 * X[:, 1]
    y = (X[:, 1] - X[:, 0]) / 0.03 + rng.normal(size=2000)
    short, whole = (rs.sales(X=X, y=y, lambda_min_ratio=x) for x in (None, 1e-4))
    assert whole.tuning["criterion"].min() < 0.7 * whole.tuning["criterion"].iloc[0]
    assert short.lam == pytest.approx(whole.lam)


def test_rounded_folds_choose_as_well_as_exact_ones(monkeypatch):
    X, y = study(200, 210)
    options = {"X": X, "y": y, "tau": 0.8, "n_lambdas": 15, "lambda_min_ratio": 0.1}
    exact = rs.quantile(**options).tuning["criterion"]
    monkeypatch.setattr(composite, "_LARGE", 100)
    res = rs.quantile(**options)
    assert not res.tuning["criterion"].equals(exact)
    assert exact[res.lam] < 1.01 * exact.min()


def tall(n):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(0, 5, (n, 3)), np.arange(n) < 4, rng.lognormal(size=n)])
    return X, np.round(X @ [1, 0.3, 0, 5, 0.2] + (1 + X[:, 0]) * rng.standard_t(3, n), 1)


@pytest.mark.parametrize(("fit", "stride"), [(rs.sales, 1), (rs.cosales, 4), (rs.quantile, 4)])
def test_thinned_folds_give_the_same_curve(fit, stride, monkeypatch):
    """A path with sharp corners is followed closely only at the lambdas that are solved."""
    X, y = tall(10_000)
    thinned = fit(X=X, y=y, tau=0.8)
    assert thinned.converged
    assert thinned.optimality.max() <= 1e-4
    monkeypatch.setattr(validation, "TALL", np.inf)
    exact = fit(X=X, y=y, tau=0.8).tuning["criterion"]
    curves = (x.to_numpy()[::stride] for x in (thinned.tuning["criterion"], exact))
    np.testing.assert_allclose(*curves, rtol=2e-3)
    assert exact[thinned.lam] < 1.0001 * exact.min()


def test_merged_rows_reach_the_linear_programs_optimum():
    X, y = tall(10_000)
    res = rs.quantile(X=X, y=y, tau=0.9, lam=0.01, standardize=False)
    bounds = [(-0.1 / len(y), 0.9 / len(y))] * len(y)
    dual = linprog(
        -y, sparse.csr_array(np.vstack([X.T, -X.T])), [0.01] * 10, [np.ones(len(y))], [0], bounds
    )
    ours = np.mean(res.resid * (0.9 - (res.resid < 0))) + 0.01 * res.params.iloc[1:].abs().sum()
    assert ours == pytest.approx(-dual.fun, rel=1e-6)


def test_merged_rows_give_a_composite_path(monkeypatch):
    X, y = tall(3000)
    options = {"X": X, "y": y, "groups": [0, 0, 1, 2, 3], "taus": (0.1, 0.5, 0.8), "select": None}
    options |= {"loss_weights": "equal", "penalty": "lasso", "n_lambdas": 12}
    merged = rs.pcql(**options)
    monkeypatch.setattr(merging, "_LEAST_ROWS", np.inf)
    assert merged.converged
    np.testing.assert_allclose(
        *(x._live.fit.path.loss for x in (merged, rs.pcql(**options))), rtol=1e-5
    )


@pytest.mark.parametrize("fit", [rs.sales, rs.cosales])
def test_less_exact_folds_choose_as_well_and_leave_the_path_exact(fit, monkeypatch):
    X, y = study()
    options = {"X": X, "y": y, "tau": 0.8, "n_lambdas": 30, "lambda_min_ratio": 0.03}
    quick, tight = fit(**options), fit(**options, tol=1e-8)
    monkeypatch.setattr(validation, "_LARGE", np.inf)
    exact = fit(**options, tol=1e-8).tuning["criterion"].to_numpy()
    assert quick.converged
    assert quick.optimality.max() <= 1e-4
    assert exact[quick.tuning["criterion"].argmin()] < 1.001 * exact.min()
    np.testing.assert_allclose(quick.tuning["criterion"], exact, rtol=2e-3)
    np.testing.assert_allclose(tight.tuning["criterion"], exact, rtol=1e-5)
