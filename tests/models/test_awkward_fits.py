"""Inputs that break other packages."""

import numpy as np
import pytest
from cases import FORMULA, heteroscedastic
from scipy.stats import expectile

import robustsparse as rs

pytestmark = pytest.mark.filterwarnings("ignore::robustsparse.TuningWarning")
FITS = pytest.mark.parametrize("fit", [rs.sales, rs.gper, rs.cosales, rs.cogper])
PENALTIES = pytest.mark.parametrize("penalty", ["lasso", "scad", "adaptive", "none"])


@FITS
@PENALTIES
@pytest.mark.parametrize("standardize", [True, False])
def test_constant_terms_keep_their_names_at_zero(births, fit, penalty, standardize):
    data = births.assign(k=0.1, site="A")
    options = {"penalty": penalty, "standardize": standardize, "n_lambdas": 10}
    res = fit("bwt ~ k + site + bs(k, 3) + scale(k) + smoke + ui", data, **options)
    assert not res.params[["k", "site[T.A]", "bs(k, 3)[1]", "scale(k)"]].any()
    expected = fit("bwt ~ smoke + ui", data, **options)
    np.testing.assert_allclose(res.predict(data), expected.fittedvalues)


@FITS
def test_a_rare_level_absent_from_a_fold(births, fit):
    res = fit("bwt ~ C(ftv) + C(ptl) + ui", births, n_lambdas=20)
    assert res.converged
    assert np.isfinite(res.tuning.to_numpy()).all()


@FITS
@PENALTIES
def test_duplicate_columns_fit(births, fit, penalty):
    res = fit("bwt ~ ui + I(ui) + C(race) + group", births, penalty=penalty, n_lambdas=10)
    assert res.converged
    assert res.params["ui"] + res.params["I(ui)"] < 0


@FITS
@PENALTIES
def test_a_constant_response(births, fit, penalty):
    with pytest.warns(rs.DataWarning, match="constant"):
        res = fit(FORMULA, births.assign(bwt=0.1), penalty=penalty)
    assert res.selected_groups == []
    np.testing.assert_allclose(res.fittedvalues, 0.1)
    assert "Intercept" in str(res.summary())


@FITS
def test_a_mostly_tied_response(births, fit):
    with pytest.warns(rs.DataWarning, match="tied at 0"):
        res = fit("ptl ~ age + C(race) + smoke", births)
    assert res.converged
    assert np.isfinite(res.params).all()


@FITS
@pytest.mark.parametrize("options", [{"penalty": "scad"}, {"unpenalized": "age", "select": "bic"}])
def test_a_perfect_fit(births, fit, options):
    res = fit("y ~ age + lwt", births.assign(y=2 * births["age"]), **options)
    assert res.converged
    np.testing.assert_allclose(res.fittedvalues, 2 * births["age"], atol=1e-4)


@FITS
def test_one_predictor_and_none(births, fit):
    assert fit("bwt ~ ui", births).selected_groups == ["ui"]
    res = fit("bwt ~ 1", births, tau=0.9)
    np.testing.assert_allclose(res.fittedvalues, expectile(births["bwt"], 0.9))


@FITS
@pytest.mark.parametrize("options", [{"unpenalized": ["age", "ui"]}, {"lam": 0}])
def test_nothing_penalized(births, fit, options):
    expected = fit("bwt ~ age + ui", births, penalty="none").params
    np.testing.assert_allclose(fit("bwt ~ age + ui", births, **options).params, expected, rtol=1e-7)


@pytest.mark.parametrize("options", [{"penalty": "none"}, {"lam": 0}, {"lam": [1, 0]}])
def test_more_unpenalized_columns_than_rows(options):
    X, y = heteroscedastic(0, 20, 30)
    with pytest.raises(rs.DataError, match="31 unpenalized coefficients but only 20 rows"):
        rs.sales(X=X, y=y, **options)


def test_factor_zero_is_unpenalized(births):
    res = rs.gper(FORMULA, births, tau=0.8, penalty_factor={"ui": 0}, select=None)
    alone = rs.gper("bwt ~ ui", births, tau=0.8, penalty="none")
    np.testing.assert_allclose(res.at(res.lambdas[0]).fittedvalues, alone.fittedvalues)
    assert len(res.at(res.lambdas[1]).selected_groups) > 1


@FITS
@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp", "adaptive"])
def test_its_own_lambda_gives_the_same_fit(births, fit, penalty):
    res = fit(FORMULA, births, tau=0.85, penalty=penalty)
    for lam in (res.lam, [res.lam], res.lambdas):
        again = fit(FORMULA, births, tau=0.85, penalty=penalty, lam=lam)
        np.testing.assert_allclose(again.params, res.params, rtol=1e-9)


def test_a_group_wider_than_the_sample():
    X, y = heteroscedastic(0, 20, 60)
    res = rs.gper(X=X, y=y, groups=[0] * 60, lam=0.1, tol=1e-9)
    # The norm is that of the columns scaled one by one, and the size is their number.
    scaled = rs.gper(
        X=X / X.std(axis=0), y=y, groups=[0] * 60, lam=0.1, tol=1e-9, standardize=False
    )
    np.testing.assert_allclose(res.params[1:] * X.std(axis=0), scaled.params[1:], atol=1e-7)
    assert res.bse.isna().all()
