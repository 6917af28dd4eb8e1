"""Responses on which a robust scale or a density could vanish."""

import pickle

import numpy as np
import pytest

import robustsparse as rs

pytestmark = [
    pytest.mark.filterwarnings("ignore::robustsparse.TuningWarning"),
    pytest.mark.filterwarnings("ignore::robustsparse.DataWarning"),
]
FITS = [
    (rs.ra_lasso, {}),
    (rs.ra_lasso, {"loss": "catoni", "select": "bic"}),
    (rs.cogper, {"delta": "auto"}),
    (rs.outlier_lasso, {}),
    (rs.quantile, {"penalty": "scad"}),
    (rs.pcql, {}),
    (rs.pcql, {"loss": "l1l2", "one_step": True, "cov_type": "HC3"}),
]
every_fit = pytest.mark.parametrize(
    ("fit", "options"), FITS, ids=lambda x: getattr(x, "__name__", str(x))
)


@every_fit
@pytest.mark.parametrize("case", ["mostly tied", "binary", "perfect", "constant", "tiny"])
def test_a_finite_answer(fit, options, case):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, size=(80, 5)).astype(float)
    y = {
        "mostly tied": np.where(rng.random(80) < 0.75, 0.0, rng.exponential(size=80) + X[:, 0]),
        "binary": (X[:, 0] + rng.normal(size=80) > 0.5) * 1.0,
        "perfect": 1 + 2 * X[:, 0] - X[:, 1],
        "constant": np.full(80, 3.0),
        "tiny": X[:6, 0] + rng.normal(size=6),
    }[case]
    res = fit(X=X[: len(y)], y=y, n_lambdas=15, **options)
    assert res.converged
    assert np.isfinite(res.params).all()
    assert "Converged" in str(res.summary())
    if case in ("perfect", "constant"):
        np.testing.assert_allclose(res.fittedvalues, y, atol=0.01)


@every_fit
def test_the_results_behave_like_any_other(births, fit, options):
    train, held_out = births[births.index % 3 > 0], births[births.index % 3 == 0]
    options = {**options, "select": "cv", "validation": held_out, "weights": "age"}
    res = fit("bwt ~ lwt + C(race) + ui + offset(ftv)", train, n_lambdas=12, **options)
    np.testing.assert_allclose(res.predict(train), res.fittedvalues)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(res)).bse, res.bse)
    if "one_step" not in options:
        np.testing.assert_allclose(res.coef_path.loc[res.lam], res.params)
    between = res.at(np.sqrt(res.lambdas[5] * res.lambdas[6]))
    for own in (between, between.refit()):
        assert own.converged
        assert np.isfinite([own.aic, own.bic, own.df_model, own.bse["Intercept"]]).all()
        assert max(map(len, str(own.summary()).splitlines())) <= 100


@every_fit
def test_a_constant_column_and_uneven_weights(fit, options):
    rng = np.random.default_rng(1)
    X = np.column_stack([rng.normal(size=(60, 2)), np.ones(60)])
    weights = rng.exponential(size=60) ** 2
    res = fit(X=X, y=X[:, 0] + rng.normal(size=60), weights=weights, n_lambdas=10, **options)
    assert res.params["x2"] == 0
    assert res.bse["Intercept"] > 0
