"""Inference after selection, against statsmodels on the models that it should amount to."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import heteroscedastic
from scipy import stats
from statsmodels.stats.multitest import multipletests

import robustsparse as rs

FITS = {
    "expectile": partial(rs.sales, tau=0.8, lam=0.2),
    "coupled": partial(rs.cosales, lam=0.2),
    "two tails": partial(rs.cosales, lam=0.2, tails=2),
    "huber": partial(rs.ra_lasso, delta=1.0, lam=0.2),
    "quantile": partial(rs.quantile, lam=0.1),
    "composite": partial(rs.pcql, lam=0.1, taus=(0.3, 0.7), loss_weights="equal"),
    "outliers": partial(rs.outlier_lasso, lam=0.02, sigma=0.6, outlier_lam=1.0),
}


@pytest.fixture(scope="module")
def wide():
    return heteroscedastic(0, 150, 200)


def orthogonal(n=64, p=55):
    """No column predicts another, and the noise is too even for any to be selected by chance."""
    from scipy.linalg import hadamard

    H = hadamard(n).astype(float)
    return H[:, 1 : p + 1], H[:, 1:] @ np.random.default_rng(0).choice([-0.1, 0.1], n - 1)


def test_with_many_rows_it_is_the_full_model(births):
    formula = "bwt ~ C(race) + smoke + lwt + age + ftv"
    res = rs.sales(formula, births, lam=150)
    theirs = smf.ols(formula, births).fit(cov_type="HC2")
    for ours in (
        res.debias(),
        res.refit().debias(),
        res.refit().at(0).debias(),
        res.debias().debias(),
    ):
        np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-6)
        np.testing.assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6)
    table = theirs.wald_test_terms(scalar=True).table.drop("Intercept")
    # Reading against t only adds caution, and little of it with so many rows.
    pairs = [(ours.wald_test_terms().table["pvalue"], table["pvalue"])]
    for mine, plain in [*pairs, [x.t_test("ftv = age").pvalue for x in (ours, theirs)]]:
        assert np.all(mine >= plain * (1 - 1e-5))
        np.testing.assert_allclose(stats.norm.isf(mine / 2), stats.norm.isf(plain / 2), rtol=0.1)
    assert len(res.selected_groups) < 5


def test_a_term_is_adjusted_for_a_confounder_that_selection_missed():
    X, noise = orthogonal()
    X[:, 1] = X[:, 0] + 0.2 * X[:, 1]
    y = 2 * X[:, 5] + 0.1 * X[:, 1] + noise
    ours = rs.sales(X=X, y=y, lam=1.0).debias(["x0", "x5"])
    theirs = sm.OLS(y, sm.add_constant(X[:, [0, 1, 5]])).fit()
    assert ours.params["x0"] == pytest.approx(theirs.params[1])
    assert ours.params.notna().sum() == 2
    alone = sm.OLS(y, sm.add_constant(X[:, 5])).fit(cov_type="HC2")
    assert (ours.params["x5"], ours.bse["x5"]) == pytest.approx((alone.params[1], alone.bse[1]))


@pytest.mark.parametrize("fit", ["expectile", "quantile"])
def test_terms_that_mask_each_other_are_fitted_exactly(fit):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 60))
    X[:, 1] = X[:, 0] + 0.05 * X[:, 1]
    y = 20 * (X[:, 0] - X[:, 1]) + 0.2 * rng.normal(size=120)
    ours = FITS[fit](X=X, y=y).debias("x0")
    assert abs(ours.params["x0"] - 20) < 3 * ours.bse["x0"] < 3


def test_clusters_and_weights():
    X, noise = orthogonal()
    y, cluster, weights = 2 * X[:, 5] + noise, np.arange(64) % 13, 1 + 0.01 * np.arange(64)
    ours = rs.sales(X=X, y=y, lam=1.0, cluster=cluster, weights=weights).debias("x5")
    alone = rs.sales(X=X[:, [5]], y=y, penalty="none", cluster=cluster, weights=weights)
    assert ours.params["x5"] == pytest.approx(
        sm.WLS(y, sm.add_constant(X[:, 5]), weights).fit().params[1]
    )
    assert ours.bse["x5"] ** 2 == pytest.approx(alone.cov_params("CR2").iloc[1, 1])


@pytest.mark.parametrize("fit", FITS)
def test_every_fit_in_any_units(wide, fit):
    X, y = wide
    res, terms = FITS[fit](X=X, y=y), ["x0", "x1", "x2", "x7", "x8"]
    ours = res.debias(terms)
    assert np.all(np.abs(ours.params[terms[1:]] - [1, -1, 0, 0]) < 4 * ours.bse[terms[1:]])
    assert ours.bse[terms[1:]].max() < 0.12
    moved = FITS[fit](X=X[:, ::-1] * 7 + 3, y=y).debias([f"x{199 - int(x[1:])}" for x in terms])
    np.testing.assert_allclose(moved.tvalues["x198"], ours.tvalues["x1"], rtol=1e-4)
    np.testing.assert_allclose(7 * moved.params["x192"], ours.params["x7"], rtol=1e-4)
    pd.testing.assert_series_equal(ours.predict(X[:3]), res.predict(X[:3]))
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(ours)).bse, ours.bse)
    assert "debiased" in str(ours.summary())


def test_null_columns_are_standard_normal_and_adjusted_over_all(wide):
    res = rs.sales(X=wide[0], y=wide[1], lam=0.2)
    ours = res.debias()
    assert ours.tvalues.iloc[4:].std() == pytest.approx(1, abs=0.15)  # three standard errors
    assert abs(ours.params["Intercept"] - 1) < 3 * ours.bse["Intercept"]
    for method, name in [("holm", "holm"), ("bh", "fdr_bh")]:
        theirs = multipletests(ours.pvalues.iloc[1:], method=name)[1]
        np.testing.assert_allclose(ours.adjusted_pvalues(method), theirs, rtol=1e-8)
    one = res.at(5.0).debias("x1")
    assert one.params["x1"] == pytest.approx(ours.params["x1"])
    assert one.adjusted_pvalues()["x1"] / one.pvalues["x1"] == pytest.approx(200)
    assert one.adjusted_pvalues().notna().sum() == 1


def test_beyond_a_thousand_columns_the_default_is_the_selected():
    X, y = heteroscedastic(1, 80, 1001)
    res = rs.sales(X=X, y=y, lam=0.3, screen=20)
    adjusted = res.debias().adjusted_pvalues()
    assert (len(adjusted), list(adjusted.dropna().index)) == (1001, res.selected_groups)


def test_whole_terms_do_not_depend_on_their_coding(wide):
    frame = pd.DataFrame(wide[0][:, :40]).add_prefix("x").assign(y=wide[1], g=np.arange(150) % 3)
    rest, genes = " + ".join(frame.columns[2:40]), {"gene": ["x2", "x3"]}
    first = rs.cosales(f"y ~ bs(x1,3) + C(g) + x0 + {rest}", frame, lam=0.2, groups=genes)
    second = rs.cogper(f"y ~ poly(x1,3) + C(g, Sum) + x0 + {rest}", frame, lam=0.2, groups=genes)
    one = first.debias(["bs(x1, 3)", "scale_C(g)", "x2"]).wald_test_terms().table.dropna()
    two = second.debias(["poly(x1,3)", "scale_C(g, Sum)", "gene"]).wald_test_terms().table.dropna()
    assert list(one.index) == ["bs(x1,3)", "gene", "scale_bs(x1,3)", "scale_C(g)", "scale_gene"]
    np.testing.assert_allclose(one, two, rtol=1e-5, atol=1e-30)


def test_a_mean_effect_does_not_leak_into_the_scale(wide):
    X, y = wide
    plain, moved = (
        rs.cosales(X=X, y=y + size * X[:, 0], lam=0.2, unpenalized="x0").debias("x0")
        for size in (0, 3)
    )
    assert moved.scale_params["x0"] == pytest.approx(plain.scale_params["x0"], rel=1e-5)
    assert moved.mean_params["x0"] == pytest.approx(plain.mean_params["x0"] + 3, rel=1e-5)


def test_a_scale_with_its_own_terms(wide):
    frame = pd.DataFrame(wide[0][:, :140]).add_prefix("x").assign(y=wide[1])
    ours = rs.cogper("y ~ . - x0 | x0 + x1", frame, lam=0.2).debias()
    oracle = rs.cogper("y ~ x1 + x2 | x0 + x1", frame, penalty="none")
    assert np.nanmax(np.abs(ours.params - oracle.params) / oracle.bse) < 0.5
    assert len(ours.adjusted_pvalues().dropna()) == 141


def test_what_cannot_be_estimated_gets_no_number(wide):
    X = wide[0][:, :50].copy()
    X[:, 4], X[:, 5], X[:, 6] = X[:, 3], 2.0, np.arange(150) == 0
    ours = rs.sales(X=X, y=wide[1], lam=0.2).debias()
    assert list(ours.params.index[ours.params.isna()]) == ["x3", "x4", "x5", "x6"]
    causes = ["are collinear", "are collinear", "is constant", "single row"]
    assert all(x in y for x, y in zip(causes, ours.tidy()["note"].iloc[4:8], strict=True))
    assert "no test of x3, x4" in str(ours.summary())
    assert np.isfinite(ours.t_test("x3 + x4").pvalue)
    assert np.isfinite(ours.t_test("x1 = x2").pvalue)


def test_refusals(wide):
    X, y = wide
    res = rs.sales(X=X, y=y, lam=0.2)
    with pytest.raises(rs.OptionError, match="Did you mean 'x12'"):
        res.debias("xx12")
    with pytest.raises(rs.OptionError, match="at least one"):
        res.debias([])
    with pytest.raises(rs.OptionError, match=r"debias\(terms="):
        res.debias("x1").t_test("x2")
    with pytest.raises(rs.OptionError, match="no intervals"):
        res.debias("x1").get_prediction()
    with pytest.raises(rs.DataError, match="beyond the fit"):
        rs.quantile(X=X, y=y, tau=0.99, lam=0.1).debias("x1")
    with pytest.raises(rs.DataError, match="exactly on the fit"):
        rs.quantile(X=X, y=np.arange(150) % 3, lam=0.1).debias("x1")
    with pytest.raises(rs.DataError, match="more columns than"):
        rs.sales(X=X[:40], y=X[:40, :20] @ 0.5 ** np.arange(20), lam=0.2).debias("x1")
