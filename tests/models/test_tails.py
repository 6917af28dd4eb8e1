"""tails=2."""

import cvxpy as cp
import numpy as np
import pytest
from cases import heteroscedastic
from oracles import Objective
from scipy.stats import expectile

import robustsparse as rs


@pytest.mark.parametrize("delta", [None, 0.7])
@pytest.mark.parametrize("intercept", [True, False])
def test_the_optimum_is_the_conic_solvers(delta, intercept):
    X, y = heteroscedastic(0, 120, 6)
    weights = np.random.default_rng(1).uniform(0.5, 2, 120)
    objective = Objective(
        X, y, 0.8, np.arange(6) // 2, weights, fit_intercept=intercept, scale_ratio=0.4, delta=delta
    )
    res = objective.fit(tails=2, lam=0.05, tol=1e-7)
    square = (lambda x: cp.huber(x, delta)) if delta else cp.square
    beta, phi = blocks = [cp.Variable(6 + intercept) for _ in range(2)]
    r, s = y - objective.design @ beta, objective.design @ phi
    total = square(r) / 2
    for tau, own in [(0.8, r - s), (0.2, r - res.kappa * s - cp.Variable())]:
        total += tau * square(cp.pos(own)) + (1 - tau) * square(cp.neg(own))
    theirs = objective.solve(objective.w @ total, blocks, 0.05)
    np.testing.assert_allclose(res.params, np.ravel(theirs), atol=1e-4)
    np.testing.assert_allclose(
        res.fittedvalues, objective.design @ (res.mean_params + res.scale_params)
    )


@pytest.mark.parametrize("tau", [0.85, 0.15])
def test_kappa_and_the_scale_under_skewed_errors(tau):
    rng = np.random.default_rng(0)
    X, errors = rng.uniform(size=(40_000, 2)), rng.exponential(size=40_000) - 1
    y = X[:, 1] + (0.1 + X[:, 0]) * errors
    res = rs.cosales(X=X, y=y, tau=tau, tails=2, penalty="none")
    near, opposite = (expectile(errors, level) - errors.mean() for level in (tau, 1 - tau))
    assert res.kappa == pytest.approx(opposite / near, rel=0.02)
    true = [0, 0, 1, 0.1 * near, near, 0]
    assert np.all(np.abs(res.params - true) < 4 * res.bse)


def test_the_covariance_is_the_sandwich_of_all_three_losses():
    X, y = heteroscedastic(0, 150, 3)
    res = rs.cosales(X=X, y=y, tails=2, penalty="none", cov_type="HC0")
    D, r, s = res.model.exog, y - res.predict(which="mean"), res.predict(which="scale")
    far = (r - res.kappa * s).to_numpy()
    bread, scores = 0, 0
    for tau, own, row in [
        (0.5, r.to_numpy(), [D, 0 * D, 0 * y]),
        (0.85, (r - s).to_numpy(), [D, D, 0 * y]),
        (0.15, far - expectile(far, 0.15), [D, res.kappa * D, 1 + 0 * y]),
    ]:
        weighted = np.column_stack(row) * np.abs(tau - (own < 0))[:, None]
        bread, scores = bread + weighted.T @ np.column_stack(row), scores + weighted * own[:, None]
    influence = np.linalg.solve(bread, scores.T)[:8]
    np.testing.assert_allclose(res.cov_params(), influence @ influence.T, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"select": "bic"}, {"delta": "auto"}, {"screen": 5}])
def test_tuned_fits_in_any_units(options):
    X, y = heteroscedastic(0, 300, 10)
    res, other = (
        rs.cosales(X=X, y=own, tails=2, penalty="scad", n_lambdas=30, **options)
        for own in (y, 5 + 1000 * y)
    )
    assert res.scale_groups == other.scale_groups
    assert res.scale_params.drop("Intercept").abs().idxmax() == "x0"
    np.testing.assert_allclose(other.fittedvalues, 5 + 1000 * res.fittedvalues, atol=0.1)
    assert res.refit().kappa == res.kappa
    assert "kappa" in str(res.summary())


def test_tails_is_one_or_two(births):
    assert rs.cogper("bwt ~ ui", births).kappa is None
    with pytest.raises(rs.OptionError, match="1 or 2"):
        rs.cogper("bwt ~ ui", births, tails=3)


def test_each_tau_prints_its_own_kappa(births):
    res = rs.cogper("lwt ~ age", births, tau=[0.7, 0.9], tails=2, lam=1)
    fact = res.summary().tables[0].loc["Tails", "value"]
    assert all(f"{own.kappa:.4f}" in fact for own in res.values())
    assert res[0.7].kappa != pytest.approx(res[0.9].kappa, abs=1e-3)
