"""rs.screen, and screen= inside a fit."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import heteroscedastic
from scipy import stats

import robustsparse as rs

TERMS = ["bs(lwt, 3)", "C(race)", "smoke", "ui", "ftv"]


@pytest.mark.parametrize("weights", [None, "age"])
@pytest.mark.parametrize("given", ["1", "ht"])
def test_the_f_tests_are_statsmodels(births, given, weights):
    exempt = ["ht"] * (given == "ht")
    formula = "bwt ~ " + " + ".join(TERMS + exempt)
    found = rs.screen(formula, births, 2, unpenalized=exempt, weights=weights)
    w = births[weights] if weights else 1.0
    small = smf.wls(f"bwt ~ {given}", births, weights=w).fit()
    for term in TERMS:
        test = smf.wls(f"bwt ~ {given} + {term}", births, weights=w).fit().compare_f_test(small)
        np.testing.assert_allclose(found.table.loc[term, ["F", "pvalue", "df"]].tolist(), test)
    assert found.table["pvalue"].is_monotonic_increasing
    assert found.terms == list(found.table.index[:2])
    assert set(rs.gper(found.formula, births, lam=1).groups) == {*found.terms, *exempt}


def test_the_robust_ranking_tests_the_ranks():
    X, y = heteroscedastic(0, 100, 200)
    y[:4] += 1e5
    found = rs.screen(X=X, y=y, keep=2, method="robust")
    assert set(found.terms) == {"x1", "x2"} != set(rs.screen(X=X, y=y, keep=2).terms)
    assert found.table.loc["x5", "pvalue"] == pytest.approx(
        stats.pearsonr(X[:, 5], stats.rankdata(y)).pvalue
    )
    assert found.formula is None


def test_the_formula_keeps_odd_names_offsets_and_the_intercept(births):
    frame = births[["bwt", "age", "ui", "smoke"]].rename(columns={"ui": "a-b c"}).assign(same=1)
    found = rs.screen("log(bwt) ~ . + offset(age / 1000) - 1", frame, keep=3)
    assert found.formula == "log(bwt) ~ age + `a-b c` + smoke + offset(age / 1000) - 1"
    assert np.isnan(found.table.loc["same", "F"])
    assert list(rs.sales(found.formula, frame, lam=0).params.index) == ["age", "a-b c", "smoke"]


@pytest.mark.filterwarnings("ignore::robustsparse.TuningWarning")
@pytest.mark.parametrize(("fit", "method"), [(rs.sales, "f"), (rs.quantile, "robust")])
def test_every_fold_screens_again(fit, method):
    X, y = heteroscedastic(1, 61, 150)
    folds, lambdas = np.arange(61) % 3, [0.1, 0.05]
    res = fit(X=X, y=y, screen=5, cv=folds, lam=lambdas, tol=1e-7)
    assert set(res.selected_groups) <= set(rs.screen(X=X, y=y, keep=5, method=method).terms)
    total = 0.0
    for k in range(3):
        train = folds != k
        kept = [int(t[1:]) for t in rs.screen(X=X[train], y=y[train], keep=5, method=method).terms]
        own = fit(X=X[train][:, kept], y=y[train], lam=0.05, tol=1e-7)
        r = y[~train] - own.predict(X[~train][:, kept])
        total += 0.5 * np.sum(r**2 if fit is rs.sales else np.abs(r))
    assert res.tuning["criterion"].iloc[1] == pytest.approx(total / 61, rel=1e-5)


@pytest.mark.filterwarnings("ignore::robustsparse.TuningWarning")
@pytest.mark.parametrize("fit", [rs.cosales, rs.ra_lasso, rs.outlier_lasso, rs.pcql])
def test_the_fits_keep_to_the_screened_terms(fit):
    X, y = heteroscedastic(2, 300, 60)
    res = fit(X=X, y=y, screen=2, unpenalized=["x9"], n_lambdas=20)
    assert set(getattr(res, "mean_groups", res.selected_groups)) == {"x1", "x2", "x9"}
    assert fit is not rs.cosales or ("x0" in res.scale_groups and len(res.scale_groups) <= 3)
    assert res.coef_path.filter(regex="^x").any().sum() == 3
    assert "strongest alone" in str(res.summary())


def test_mistakes_are_named(births):
    with pytest.raises(rs.OptionError, match="keep must"):
        rs.screen("bwt ~ age", births, keep=0)
    with pytest.raises(rs.OptionError, match="Did you mean 'f'"):
        rs.screen("bwt ~ age", births, method="F")
    with pytest.raises(rs.OptionError, match="screen has an effect only"):
        rs.gper("bwt ~ age", births, screen=1, penalty="none")
