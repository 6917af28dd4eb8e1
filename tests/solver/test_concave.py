"""SCAD, MCP and the adaptive lasso."""

from dataclasses import replace

import numpy as np
import pytest
from cases import heteroscedastic
from oracles import Objective, random_objective

import robustsparse as rs

ROUTES = [{}, {"algorithm": "direct"}, {"lla_start": "lasso"}]
ROUTES += [{"algorithm": "direct", "lla_start": "lasso"}]


@pytest.mark.parametrize("route", ROUTES, ids=str)
@pytest.mark.parametrize("seed", range(12))
def test_ends_at_a_stationary_point(seed, route):
    objective = random_objective(seed, penalties=("scad", "mcp"))
    res = objective.fit(select=None, n_lambdas=12, lambda_min_ratio=0.05, **route)
    assert res.converged
    assert max(objective.violation(row, lam) for lam, row in res.coef_path.iterrows()) <= 1.1e-4


@pytest.mark.parametrize("seed", [95, 376])
def test_groups_past_the_knee_do_not_stall_an_ill_conditioned_fit(seed):
    objective = random_objective(seed, penalties=("lasso", "lasso", "scad", "mcp"))
    res = objective.fit(select=None, n_lambdas=[100, 15][seed % 2])
    assert res.converged
    assert objective.violation(res.params, res.lam) <= 1.1e-4


@pytest.mark.parametrize("start", ["zero", "lasso"])
@pytest.mark.parametrize("penalty", ["scad", "mcp"])
@pytest.mark.parametrize("scale_ratio", [None, 0.3])
def test_steps_equal_a_conic_solvers(start, penalty, scale_ratio):
    X, y = heteroscedastic(1, 80, 12)
    objective = Objective(X, y, 0.8, np.arange(12) // 2, penalty=penalty, scale_ratio=scale_ratio)
    params = replace(objective, penalty="lasso").fit(tol=1e-8).params * (start == "lasso")
    for steps in (1, 2, 3):
        params = objective.conic(0.12, objective.slopes(objective.sizes(params), 0.12))
        res = objective.fit(lam=0.12, lla_steps=steps, lla_start=start, tol=1e-8)
        np.testing.assert_allclose(res.params, params, atol=2e-4)


@pytest.mark.parametrize("algorithm", ["lla", "direct"])
def test_an_orthonormal_design_gives_the_textbook_thresholds(algorithm):
    noise = np.random.default_rng(0).normal(size=(50, 6))
    X = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(50)
    z = np.array([0.5, 1.5, -2.5, 2.9, 3.5, -5.0])
    options = {"X": X, "y": X @ z, "lam": 1.0, "algorithm": algorithm, "tol": 1e-9}
    scad = [0, 0.5, -(2.7 * 2.5 - 3.7) / 1.7, (2.7 * 2.9 - 3.7) / 1.7, (2.7 * 3.5 - 3.7) / 1.7, -5]
    np.testing.assert_allclose(rs.sales(penalty="scad", **options).params[1:], scad, atol=1e-7)
    mcp = [0, 1.0, -2.5, 2.9, 3.5, -5]
    res = rs.sales(penalty="mcp", concavity=2, **options)
    np.testing.assert_allclose(res.params[1:], mcp, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"algorithm": "direct"}, {"lla_steps": 3}], ids=str)
def test_a_lambda_gives_one_answer_however_it_is_asked_for(options):
    """Here the objective has many stationary points."""
    X, y = heteroscedastic(2, 60, 300)
    options = {"X": X, "y": y, "tau": 0.9, "penalty": "mcp", "select": None, **options}
    res = rs.sales(**options)
    on_grid, between = res.lambdas[60], res.lambdas[60] * 0.99
    for lam in (on_grid, between):
        for given in (lam, [5 * lam, lam]):
            again = rs.sales(lam=given, **options)
            np.testing.assert_allclose(again.params, res.at(lam).params, atol=1e-3)


def test_adaptive_weights_come_from_the_tuned_lasso():
    X, y = heteroscedastic(3, 80, 12)
    objective = Objective(X, y, 0.8, np.arange(12) // 2)
    pilot = objective.sizes(objective.fit(tol=1e-8).params)[0]
    factors = [y.std() * np.sqrt(2) / size if size else np.inf for size in pilot]
    expected = replace(objective, penalty_factor=dict(enumerate(factors))).fit(lam=0.01, tol=1e-8)
    res = replace(objective, penalty="adaptive").fit(lam=0.01, tol=1e-8)
    assert 0 < np.count_nonzero(pilot) < 6
    np.testing.assert_allclose(res.params, expected.params, atol=1e-6)
