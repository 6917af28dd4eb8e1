"""Covariances, against statsmodels and against their definitions."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import heteroscedastic
from scipy.linalg import sqrtm

import robustsparse as rs
from robustsparse.inference.core import sandwich


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3", "sandwich"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("terms", ["C(race) + bs(age, df=3) + lwt + smoke", "0 + group + lwt"])
def test_least_squares_equals_statsmodels(births, cov_type, weighted, terms):
    weights = births["lwt"] ** weighted
    ours = rs.gper(f"bwt ~ {terms}", births, penalty="none", weights=weights, cov_type=cov_type)
    theirs = smf.wls(f"bwt ~ {terms}", births, weights=weights)
    theirs = theirs.fit(cov_type=cov_type.replace("sandwich", "HC3"))
    for name in ("params", "bse", "tvalues", "pvalues", "fittedvalues", "resid", "aic", "nobs"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7)
    np.testing.assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-7)


def test_nearly_collinear_powers(births):
    births["year"] = births["age"] + 1950
    raw = rs.sales("bwt ~ poly(year, 3, raw=TRUE) + smoke", births, penalty="none")
    theirs = smf.ols("bwt ~ bs(age, df=3) + smoke", births).fit(cov_type="HC3")
    np.testing.assert_allclose(raw.fittedvalues, theirs.fittedvalues, rtol=1e-6)
    assert raw.bse["smoke"] == pytest.approx(theirs.bse["smoke"], rel=1e-6)


@pytest.mark.parametrize(("cov_type", "power"), [("HC0", 0), ("HC2", 0.5), ("HC3", 1)])
def test_the_coupled_covariance_is_joint(births, cov_type, power):
    res = rs.cogper("bwt ~ lwt + smoke | age", births, penalty="none", mean_weight=2, weights="lwt")
    mean, scale = res.model.exog, np.column_stack([np.ones(189), births["age"]])
    rows = np.stack([np.hstack([mean, 0 * scale]), np.hstack([mean, scale])], axis=1)
    residuals = births["bwt"].to_numpy()[:, None] - rows @ res.params.to_numpy()
    curvature = np.column_stack([np.full(189, 2.0), 2 * np.abs(0.85 - (residuals[:, 1] < 0))])
    root = np.sqrt(curvature * births["lwt"].to_numpy()[:, None])
    rows, residuals = rows * root[:, :, None], residuals * root
    bread = np.linalg.inv(np.einsum("icj,ick->jk", rows, rows))
    scores = []
    for U, r in zip(rows, residuals, strict=True):
        left = np.linalg.inv(np.eye(2) - U @ bread @ U.T)
        scores.append(U.T @ {0: np.eye(2), 0.5: sqrtm(left), 1: left}[power] @ r)
    expected = bread @ np.transpose(scores) @ scores @ bread
    np.testing.assert_allclose(res.cov_params(cov_type), expected, rtol=1e-7)


def test_errors_match_the_sampling_spread():
    fits = [rs.cosales(X=X, y=y, penalty="none")
            for X, y in (heteroscedastic(seed, 400, 3) for seed in range(200))]  # fmt: skip
    spread = np.std([res.params for res in fits], axis=0)
    # A standard deviation from 200 runs has a relative error of 5%.
    np.testing.assert_allclose(np.mean([res.bse for res in fits], axis=0), spread, rtol=0.18)


def test_errors_belong_to_the_selected_columns(births):
    res = rs.sales("bwt ~ age + ftv + smoke + ui", births, lam=70)
    assert list(res.bse.dropna().index) == ["Intercept", "smoke", "ui"]
    assert res.cov_params().shape == (5, 5)
    theirs = smf.ols("bwt ~ smoke + ui", births).fit(cov_type="HC3")
    np.testing.assert_allclose(res.refit().bse.dropna(), theirs.bse)


@pytest.mark.parametrize("twins", ["lwt + I(2 * lwt)", "cbind(lwt, 2 * lwt)", "lwt + I(0 * lwt)"])
def test_what_cannot_be_estimated_is_nan(births, twins):
    res = rs.gper(f"bwt ~ smoke + {twins}", births, penalty="none")
    theirs = smf.ols("bwt ~ smoke + lwt", births).fit(cov_type="HC3")
    np.testing.assert_allclose(res.fittedvalues, theirs.fittedvalues)
    np.testing.assert_allclose(res.bse[:2], theirs.bse[:2])
    assert np.isnan(res.bse.iloc[3])
    assert np.isnan(res.bse.iloc[2]) == ("2 *" in twins)
    assert "No standard error can be estimated" in str(res.summary("naive"))
    assert ("are collinear" if "2 *" in twins else "is constant") in res.tidy()["note"].iloc[3]


@pytest.mark.parametrize("fit", [rs.gper, rs.cogper])
@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_a_level_with_one_row_has_no_error(births, fit, cov_type):
    res = fit("bwt ~ C(ftv)", births, penalty="none", tau=0.7, cov_type=cov_type)
    assert all("[T.6]" in name for name in res.bse.index[res.bse.isna()])
    assert np.isnan(res.bse["C(ftv)[T.6]"])


def test_rows_can_be_taken_in_pieces(births, monkeypatch):
    res = rs.cogper("bwt ~ C(ptl) + lwt", births, penalty="none", weights="age")
    whole = res.cov_params("HC2")
    monkeypatch.setattr(sandwich, "_AT_ONCE", 1)
    np.testing.assert_allclose(res.cov_params("HC2"), whole, rtol=1e-8)


def test_extreme_leverage_is_noted(births):
    births.loc[7, "lwt"] = 1e4
    assert "above 0.95 in row 7" in str(rs.gper("bwt ~ lwt", births, penalty="none").summary())
