"""The sparse-group lasso, beside a conic solver."""

import cvxpy as cp
import numpy as np
import pytest
from cases import linked

import robustsparse as rs

GROUPS = np.repeat(np.arange(8), [1, 2, 3, 5, 5, 6, 8, 10])


def study(n=120, p=40):
    X, rng = linked(0, n, p) * np.linspace(1, 3, p), np.random.default_rng(0)
    X[:, 4] = 1.0
    return X, X[:, 7] - 0.5 * X[:, 30] + (1 + 0.4 * X[:, 20]) * rng.normal(size=n)


def expectile(r):
    return 0.85 * cp.sum_squares(cp.pos(r)) + 0.15 * cp.sum_squares(cp.neg(r))


@pytest.mark.parametrize("share", [0.3, 1.0])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(
    ("fit", "options", "loss"),
    [
        (rs.gper, {"tau": 0.85}, expectile),
        (rs.ra_lasso, {"delta": 0.7}, lambda r: cp.sum(cp.huber(r, 0.7))),
        (rs.cogper, {"scale_ratio": 1}, lambda r, s: cp.sum_squares(r) / 2 + expectile(r - s)),
    ],
)
def test_the_optimum_is_cvxpys(fit, options, loss, share, standardize):
    X, y = study()
    res = fit(
        X=X,
        y=y,
        groups=GROUPS,
        sparse_group=share,
        lam=0.04,
        standardize=standardize,
        tol=1e-7,
        **options,
    )
    blocks = cp.Variable((len(res.params) // 41, 41))
    fits = [b[0] + X @ b[1:] for b in blocks]
    sizes = [cp.multiply(X.std(axis=0) if standardize else 1, b[1:]) for b in blocks]
    parts = [size[np.flatnonzero(g == GROUPS)] for size in sizes for g in range(8)]
    penalty = sum((1 - share) * np.sqrt(x.size) * cp.norm(x) + share * cp.norm1(x) for x in parts)
    objective = loss(y - fits[0], *fits[1:]) / len(y) + 0.04 * penalty
    theirs = cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    blocks.value = res.params.to_numpy().reshape(-1, 41)
    assert res.converged
    assert objective.value == pytest.approx(theirs, rel=1e-6)


def test_a_screened_path_starts_at_lambda_max_and_is_stationary():
    X = linked(0, 300, 1000).astype(float)
    y = X[:, 7] - X[:, 500] + np.random.default_rng(0).normal(size=300)
    res = rs.gper(X=X, y=y, groups=np.arange(1000) // 10, sparse_group=0.5, select=None)
    assert not res.coef_path.iloc[0, 1:].any()
    assert res.at(0.999 * res.lambdas[0]).selected_groups
    for lam, params in res.coef_path.iloc[::9].iterrows():
        b, r = params.to_numpy()[1:].reshape(-1, 10), y - params.iloc[0] - X @ params.iloc[1:]
        excess = np.abs(r @ X / 300 / X.std(axis=0)).reshape(-1, 10) - lam / 2
        norms = np.linalg.norm(np.maximum(excess, 0), axis=1)
        assert np.all(norms <= lam * np.sqrt(10) * (0.5 + 2e-4))
        np.testing.assert_allclose(norms[b.any(axis=1)], lam * np.sqrt(10) / 2, rtol=1e-3)


def test_criteria_and_refit_count_single_columns():
    X, y = study(400)
    X += np.random.default_rng(1).normal(size=X.shape)
    res = rs.gper(X=X, y=y, groups=GROUPS, sparse_group=0.9, select="bic", l1_ratio=1.0)
    used = np.flatnonzero(res.params.to_numpy()[1:])
    assert res.df_model == len(used) < sum(len(res.groups[g]) for g in res.selected_groups)
    plain = rs.sales(X=X[:, used], y=y, penalty="none")
    np.testing.assert_allclose(res.refit().bse.dropna(), plain.bse, rtol=1e-6)
    assert rs.gper(X=X, y=y, groups=GROUPS, sparse_group=0.9, lam=0.1, l1_ratio=0.5).df_model > 1


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (rs.quantile, {}),
        (rs.pcql, {"penalty": "lasso"}),
        (rs.outlier_lasso, {"penalty": "lasso"}),
        (rs.gper, {"penalty": "mcp"}),
    ],
)
def test_other_combinations_are_refused(fit, options):
    X, y = study()
    with pytest.raises(rs.OptionError, match="sparse_group"):
        fit(X=X, y=y, sparse_group=0.5, **options)
