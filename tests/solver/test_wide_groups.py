"""A factor of many levels, and a ridge with more columns than rows."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsparse as rs
from robustsparse.solver.indicators import haar_map

pytestmark = pytest.mark.filterwarnings("ignore::robustsparse.RobustSparseWarning")


@given(st.integers(1, 40), st.booleans(), st.booleans(), st.integers(0, 99))
def test_the_sparse_basis_is_orthonormal_and_complete(width, has_reference, is_plain, seed):
    rng = np.random.default_rng(seed)
    level, weights = rng.integers(width + has_reference, size=60), rng.dirichlet(np.ones(60))
    X = (level == np.arange(width)[:, None]) * (1.0 if is_plain else rng.normal(size=60))
    center = X @ weights
    X -= center[:, None]
    scale = np.sqrt(X**2 @ weights)
    rows, columns, values = haar_map(center, scale * (scale > 1e-12))
    mapping = np.zeros((rows.max(initial=-1) + 1, width))
    mapping[rows, columns] = values
    basis = mapping @ X
    rank = np.linalg.matrix_rank(X, 1e-9)
    np.testing.assert_allclose(basis * weights @ basis.T, np.eye(rank), atol=1e-8)


@pytest.mark.parametrize("fit", [rs.gper, rs.cogper, rs.quantile])
def test_a_wide_factor_fits_as_under_dense_contrasts(fit):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(400) % 40, "x": rng.normal(size=400)})
    data["y"] = data["x"] + rng.normal(size=40)[data["g"]] + rng.normal(size=400)
    options = {"weights": rng.uniform(1, 3, 400), "lam": [0.05, 0.01], "tol": 1e-8, "cv": 3}
    ours, dense = (fit(f"y ~ x + {x}", data, **options) for x in ("C(g)", "C(g, Helmert)"))
    assert "C(g)" in ours.selected_groups
    np.testing.assert_allclose(ours.fittedvalues, dense.fittedvalues, atol=1e-4)


def wide():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(30, 70)).cumsum(axis=1) + 3
    return X, X[:, 0] - X[:, 40] + rng.normal(size=30), rng.uniform(1, 3, 30)


def tilted(r, tau):
    return tau * cp.square(cp.pos(r)) + (1 - tau) * cp.square(cp.neg(r))


@pytest.mark.parametrize("fit", ["sales", "cosales", "quantile"])
def test_a_wide_ridge_equals_the_conic_optimum(fit):
    (X, y, w), factors = wide(), np.r_[0.0, 3.0, np.ones(68)]
    options = {"lam": 0.3, "l1_ratio": 0, "tau": 0.8, "weights": w, "tol": 1e-6}
    options |= {"scale_ratio": 2.0} if fit == "cosales" else {}
    res = getattr(rs, fit)(X=X, y=y, unpenalized="x0", penalty_factor={"x1": 3}, **options)
    w = w / w.sum()
    levels = factors * (w @ (X - w @ X) ** 2) * 0.3 / (2 * np.sqrt(w @ (y - w @ y) ** 2))
    mean, scale = cp.Variable(71), cp.Variable(71)
    r, penalty = y - mean[0] - X @ mean[1:], levels @ cp.square(mean[1:])
    if fit == "cosales":
        loss = cp.square(r) / 2 + tilted(r - scale[0] - X @ scale[1:], 0.8)
        penalty += 2 * levels @ cp.square(scale[1:])
    else:
        loss = tilted(r, 0.8) if fit == "sales" else cp.maximum(0.8 * r, -0.2 * r)
    cp.Problem(cp.Minimize(w @ loss + penalty)).solve("CLARABEL")
    assert res.converged
    expected = np.append(mean.value, scale.value) if fit == "cosales" else mean.value
    np.testing.assert_allclose(res.params, expected, atol=2e-4)


def test_a_wide_ridge_has_the_trace_of_its_hat_matrix():
    X, y, _ = wide()
    res = rs.sales(X=X, y=y, l1_ratio=0, lam=0.3)
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    hat = Z @ np.linalg.solve(Z.T @ Z / 30 + 0.3 / y.std() * np.eye(70), Z.T / 30)
    assert res.df_model == pytest.approx(np.trace(hat))
    np.testing.assert_allclose(res.fittedvalues, y.mean() + hat @ y, atol=1e-6)
