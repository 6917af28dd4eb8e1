"""What must not change the answer."""

import numpy as np
import pandas as pd
import pytest
from cases import heteroscedastic
from hypothesis import given
from hypothesis import strategies as st

import robustsparse as rs

pytestmark = pytest.mark.filterwarnings("ignore::robustsparse.TuningWarning")

SETTINGS = [
    {},
    {"penalty": "scad"},
    {"penalty": "mcp", "algorithm": "direct"},
    {"penalty": "scad", "lla_start": "lasso", "lla_steps": 2},
    {"penalty": "adaptive"},
    {"l1_ratio": 0.5},
    {"select": "aic"},
    {"select": "bic"},
    {"select": "ebic", "penalty": "mcp"},
]


@pytest.fixture
def data():
    X, y = heteroscedastic(4, 250, 8)
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    return frame.assign(
        y=y + 0.5 * (X[:, 7] > 0.5), h=pd.cut(X[:, 7], [-9, -0.5, 0.5, 9], labels=False)
    )


def same(first, second, rename=lambda label: label):
    blocks = ["mean_groups", "scale_groups"] if hasattr(first, "mean_groups") else []
    for block in ["selected_groups", *blocks]:
        assert {rename(x) for x in getattr(first, block)} == {
            rename(x) for x in getattr(second, block)
        }


@pytest.mark.parametrize("options", SETTINGS, ids=str)
@pytest.mark.parametrize("fit", [rs.sales, rs.gper, rs.cosales, rs.cogper])
def test_units_origins_and_order(data, fit, options):
    terms = ["a", "bs(b, 4)", "c", "poly(d, 2)", "e", "f", "g", "C(h)"]
    options = {"tau": 0.85, "n_lambdas": 30, **options}
    first = fit("y ~ " + " + ".join(terms), data, **options)
    moved = data.assign(y=1000 * data.y - 5e4, a=data.a / 1e4 + 3, b=7 * data.b + 100, c=-data.c)
    second = fit("y ~ " + " + ".join(terms[::-1]), moved, **options)
    same(first, second)
    assert second.lam == pytest.approx(1000 * first.lam)
    np.testing.assert_allclose((second.predict(moved) + 5e4) / 1000, first.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("options", SETTINGS, ids=str)
@pytest.mark.parametrize("fit", [rs.gper, rs.cogper])
@pytest.mark.parametrize(
    "terms",
    [
        "poly(a, 3, raw=TRUE) + poly(b, 3) + c + e + C(h, Sum)",
        "cbind(a, a^2, a^3, a - a^2) + bs(b, 3) + c + e + relevel(factor(h), '2')",
    ],
)
def test_bases_and_contrasts(data, fit, options, terms):
    options = {"tau": 0.85, "n_lambdas": 30, **options}
    first = fit("y ~ bs(a, 3) + bs(b, 3) + c + e + C(h)", data, **options)
    second = fit(f"y ~ {terms}", data, **options)
    place = {label: k for res in (first, second) for k, label in enumerate(res.groups)}
    same(first, second, place.get)
    np.testing.assert_allclose(second.fittedvalues, first.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp"])
def test_order_of_many_columns(penalty):
    X, y = heteroscedastic(5, 80, 1500)
    order = np.random.default_rng(0).permutation(1500)
    first, second = (rs.cosales(X=Z, y=y, penalty=penalty) for Z in (X, X[:, order]))
    np.testing.assert_allclose(second.fittedvalues, first.fittedvalues, atol=1e-6)


@given(seed=st.integers(0, 1000), tau=st.floats(0.05, 0.45), coupled=st.booleans())
def test_weights_are_repeated_rows(seed, tau, coupled):
    X, y = heteroscedastic(seed, 60, 6)
    counts = np.random.default_rng(seed).integers(0, 4, size=60)
    fit, extra = (rs.cogper, {"scale_ratio": 0.3}) if coupled else (rs.gper, {})
    options = {"tau": tau, "groups": [0, 1, 2] * 2, "l1_ratio": 0.8, "n_lambdas": 8, "tol": 1e-9}
    folds = np.arange(60) % 3
    weighted = fit(X=X, y=y, weights=counts / 7, cv=folds, **options, **extra)
    X, y, folds = (np.repeat(values, counts, axis=0) for values in (X, y, folds))
    repeated = fit(X=X, y=y, cv=folds, **options, **extra)
    np.testing.assert_allclose(weighted.coef_path, repeated.coef_path, atol=1e-7)
    np.testing.assert_allclose(weighted.tuning, repeated.tuning, rtol=1e-6)


@given(seed=st.integers(0, 1000), tau=st.floats(0.05, 0.45))
def test_the_lower_tail_mirrors_the_upper(seed, tau):
    X, y = heteroscedastic(seed, 80, 6)
    lower = rs.cosales(X=X, y=y, tau=tau, n_lambdas=10, tol=1e-9)
    upper = rs.cosales(X=X, y=-y, tau=1 - tau, n_lambdas=10, tol=1e-9)
    np.testing.assert_allclose(lower.params, -upper.params, atol=1e-7)


ROBUST = [
    (rs.ra_lasso, {}),
    (rs.ra_lasso, {"loss": "catoni", "penalty": "scad", "select": "bic"}),
    (rs.ra_lasso, {"penalty": "adaptive", "l1_ratio": 0.5}),
    (rs.gper, {"delta": "auto", "tau": 0.8}),
    (rs.cogper, {"delta": "auto", "screen": 4}),
    (rs.outlier_lasso, {}),
    (rs.outlier_lasso, {"threshold": "scad", "preliminary": "thresholded", "select": "cv"}),
    (rs.quantile, {"tau": 0.3}),
    (rs.quantile, {"penalty": "scad"}),
    (rs.quantile, {"penalty": "mcp", "select": "bic"}),
    (rs.quantile, {"penalty": "adaptive", "l1_ratio": 0.5}),
    (rs.pcql, {}),
    (rs.pcql, {"loss": "l1l2"}),
    (rs.pcql, {"one_step": True, "select": "ebic"}),
]


@pytest.mark.parametrize(("fit", "options"), ROBUST, ids=lambda x: getattr(x, "__name__", str(x)))
@pytest.mark.filterwarnings("ignore:.* flagged rows are not set apart")  # heteroscedastic errors
def test_robust_fits_ignore_units_origins_order_and_bases(data, fit, options):
    data.loc[::25, "y"] += 30
    first = fit("y ~ a + bs(b, 3) + c + d + e + C(h)", data, n_lambdas=15, **options)
    moved = data.assign(y=1000 * data.y - 5e4, a=data.a / 1e4 + 3, b=7 * data.b + 100, c=-data.c)
    second = fit("y ~ C(h, Sum) + e + d + c + poly(b, 3) + a", moved, n_lambdas=15, **options)
    same(first, second, lambda label: label.removeprefix("bs(").removeprefix("poly(")[:3])
    np.testing.assert_allclose((second.predict(moved) + 5e4) / 1000, first.fittedvalues, atol=1e-4)
    np.testing.assert_allclose(second.bse["c"], 1000 * first.bse["c"], rtol=1e-3)


@pytest.mark.parametrize(
    ("fit", "options"), [(rs.quantile, {"tau": 0.37}), (rs.ra_lasso, {"delta": 0.4})]
)
def test_robust_weights_are_repeated_rows(fit, options):
    X, y = heteroscedastic(6, 60, 6)
    counts, folds = np.random.default_rng(6).integers(0, 4, size=60), np.arange(60) % 3
    options = {"groups": [0, 1, 2] * 2, "n_lambdas": 8, "tol": 1e-6, **options}
    weighted = fit(X=X, y=y, weights=counts / 7, cv=folds, **options)
    X, y, folds = (np.repeat(values, counts, axis=0) for values in (X, y, folds))
    repeated = fit(X=X, y=y, cv=folds, **options)
    np.testing.assert_allclose(weighted.coef_path, repeated.coef_path, atol=1e-4)
    np.testing.assert_allclose(weighted.tuning, repeated.tuning, rtol=1e-3)
