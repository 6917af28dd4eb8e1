"""The convex fits, against a conic solver and against the conditions for an optimum."""

import numpy as np
import pytest
from cases import heteroscedastic, linked, reference
from oracles import Objective, random_objective

import robustsparse as rs
from robustsparse.solver import smooth

BIRTHS = reference("birthwt.json")


@pytest.mark.parametrize("case", BIRTHS["cases"], ids=lambda c: f"{c['fit']}{c['arguments']}")
def test_reference_optimum(births, case):
    births["kg"], arguments = births["bwt"] / 1000, case["arguments"]
    res = getattr(rs, case["fit"])(BIRTHS["formula"], births, **arguments)
    slopes = [case["slopes"], case.get("scale_slopes")]
    expected = np.concatenate([[b, *s] for b, s in zip(case["intercepts"], slopes, strict=False)])
    np.testing.assert_allclose(res.params, expected, atol=2e-4)
    np.testing.assert_array_equal(res.params == 0, expected == 0)

    objective = Objective(
        res.model.exog[:, 1:],
        res.model.endog,
        arguments["tau"],
        groups=None if "sales" in case["fit"] else np.repeat(range(7), [3, 3, 2, 1, 1, 1, 1]),
        weights=births["lwt"].to_numpy() if "weights" in arguments else None,
        standardize=arguments.get("standardize", True),
        penalty_factor={6: 0.0} if "unpenalized" in arguments else None,
        scale_ratio=arguments.get("scale_ratio"),
    )
    assert objective.value(res.params, res.lam) == pytest.approx(case["objective"], abs=2e-8)


@pytest.mark.parametrize("seed", range(40))
def test_agrees_with_a_conic_solver(seed):
    objective = random_objective(seed)
    res = objective.fit(select=None, n_lambdas=7, lambda_min_ratio=0.02)
    assert res.converged
    for lam in res.lambdas[[2, 6]]:
        ours, theirs = res.coef_path.loc[lam], objective.conic(lam)
        assert objective.value(ours, lam) == pytest.approx(objective.value(theirs, lam), rel=1e-6)


@pytest.mark.parametrize("seed", range(100, 160))
def test_the_certificate_holds_over_all_groups(seed):
    """These designs are large enough to be screened."""
    objective = random_objective(seed, (200, 2000), ("lasso", "lasso", "scad", "mcp"))
    res = objective.fit(select=None, n_lambdas=30)
    assert res.converged
    path = res.coef_path.to_numpy()
    for k in (len(path) // 2, len(path) - 1):
        # With uncentred columns, a tenth of the intercept's allowance adds to each group's.
        assert objective.violation(path[k], res.lambdas[k]) <= 1.1e-4


@pytest.mark.parametrize("scale_ratio", [None, 0.5])
def test_the_reported_optimality_is_the_true_one(scale_ratio):
    objective = Objective(*heteroscedastic(0, 100, 1500), 0.85, scale_ratio=scale_ratio)
    res = objective.fit(select=None, n_lambdas=20, tol=1e-2)
    true = np.array([objective.violation(row, lam) for lam, row in res.coef_path.iterrows()])
    assert true.max() > 1e-3
    assert np.all(true <= res.optimality + 1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_descent_on_residuals_equals_descent_on_the_gram_matrix(seed, monkeypatch):
    objective = random_objective(seed)
    options = {"select": None, "n_lambdas": 10, "lambda_min_ratio": 0.05}
    expected = objective.fit(**options)
    monkeypatch.setattr(smooth, "gram_limit", lambda *_: 8)
    res = objective.fit(**options)
    assert res.converged
    values = [objective.value(fit.params, fit.lam) for fit in (res, expected)]
    assert values[0] == pytest.approx(values[1], rel=1e-6)


@pytest.mark.parametrize(("width", "crawling"), [(1, 120), (5, 120), (5, 25)])
def test_a_large_linked_model_meets_tol(width, crawling, monkeypatch):
    """Wide groups leave the Gram matrix behind, and return to it if descent crawls."""
    X, rng = linked(0, 400, 1600), np.random.default_rng(0)
    y = X @ rng.normal(size=1600) / 20 + rng.normal(size=400)
    objective, limits = Objective(X, y, 0.85, groups=np.arange(1600) // width), []

    def limit(n, is_brisk):
        limits.append(is_brisk)
        return 100 if is_brisk else 5 * n

    monkeypatch.setattr(smooth, "gram_limit", limit)
    monkeypatch.setattr(smooth, "_CRAWLING", crawling)
    res = objective.fit(select=None, n_lambdas=40, lambda_min_ratio=0.02)
    assert np.count_nonzero(res.params) > 250
    assert any(limits) == (width == 5)
    assert crawling == 120 or not limits[-1]
    for lam, row in res.coef_path.iloc[-12:].iterrows():
        assert objective.violation(row, lam) <= 1e-4 + 1e-9


def test_a_ridge_on_more_columns_than_a_gram_matrix_takes():
    X, y = heteroscedastic(0, 40, 1500)
    res = rs.sales(X=X, y=y, l1_ratio=0.0, lam=3.0, tol=1e-6)
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    dual = np.linalg.solve(Z @ Z.T + 40 * 3.0 / y.std() * np.eye(40), y - y.mean())
    np.testing.assert_allclose(res.params[1:] * X.std(axis=0), Z.T @ dual, atol=1e-8)
    hat = Z @ Z.T @ np.linalg.inv(Z @ Z.T + 40 * 3.0 / y.std() * np.eye(40))
    assert res.df_model == pytest.approx(np.trace(hat))


def test_the_elastic_net_is_glmnets(births):
    # glmnet(x, bwt, alpha = 0.5, lambda = 80, thresh = 1e-16), version 4.1-6
    res = rs.sales("bwt ~ age + lwt + smoke + ht + ui", births, l1_ratio=0.5, lam=80, tol=1e-8)
    np.testing.assert_allclose(
        res.params, [2727.639, 0, 2.840727, -163.1855, -396.196, -423.7094], rtol=1e-6
    )


@pytest.mark.parametrize("seed", range(10))
def test_lambda_max_is_where_the_first_group_enters(seed):
    objective = random_objective(seed)
    top = objective.fit(select=None, n_lambdas=2, lambda_min_ratio=0.999)
    sizes = [objective.sizes(row)[objective.levels(1) > 0] for row in top.coef_path.to_numpy()]
    assert not sizes[0].any()
    assert sizes[1].any()


def test_a_given_ratio_is_followed_and_the_default_stops_at_saturation():
    X, _ = heteroscedastic(0, 40, 100)
    stopped = rs.sales(X=X, y=X[:, 1], select=None)
    followed = rs.sales(X=X, y=X[:, 1], select=None, lambda_min_ratio=0.01)
    assert len(stopped.lambdas) < 100
    np.testing.assert_allclose(followed.lambdas, stopped.lambdas[0] * np.geomspace(1, 0.01, 100))


def test_a_miss_is_never_silent():
    X, y = heteroscedastic(0, 50, 100)
    with pytest.warns(rs.ConvergenceWarning, match="of 100 lambdas"):
        res = rs.sales(X=X, y=y, tau=0.9, select=None, max_iter=1)
    assert not res.converged
    assert res.optimality.max() > 1e-4
    with pytest.warns(rs.ConvergenceWarning, match="in a refit"):
        assert "NO, the numbers" in str(res.summary())
