"""Clusters, tests and interval predictions, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import heteroscedastic
from statsmodels.iolib.summary2 import summary_col

import robustsparse as rs

FORMULA = "bwt ~ C(race) + smoke + lwt + ui"
CONSTRAINTS = "C(race)[T.2] = C(race)[T.3], 10 * lwt + smoke = -100"
NAIVE = {"inference": "naive"}


@pytest.fixture(params=["HC3", "cluster"])
def pair(births, request):
    cluster = {"cluster": "age"} if request.param == "cluster" else {}
    ours = rs.gper(FORMULA, births, penalty="none", weights="lwt", **cluster)
    theirs = smf.wls(FORMULA, births, weights=births["lwt"])
    return ours, theirs.fit(cov_type=request.param, cov_kwds=cluster and {"groups": births["age"]})


def test_the_covariance(pair):
    ours, theirs = pair
    np.testing.assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-7)
    np.testing.assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-6)


@pytest.mark.parametrize("constraints", [CONSTRAINTS, np.eye(6)[2:4], (np.eye(6)[[4]], [3.0])])
def test_constraints(pair, constraints):
    ours, theirs = pair[0].t_test(constraints, **NAIVE), pair[1].t_test(constraints)
    pd.testing.assert_frame_equal(ours.summary_frame(0.1), theirs.summary_frame(alpha=0.1))
    ours, theirs = (
        pair[0].wald_test(constraints, **NAIVE),
        pair[1].wald_test(constraints, scalar=True),
    )
    assert [ours.statistic, ours.pvalue] == pytest.approx([theirs.statistic, theirs.pvalue])
    assert "Standard errors" in repr(ours)


def test_terms(pair):
    ours, theirs = pair[0].wald_test_terms(**NAIVE), pair[1].wald_test_terms(scalar=True)
    pd.testing.assert_frame_equal(ours.table, theirs.table, check_dtype=False)


def test_predictions(pair, births):
    new = births.head(6).assign(lwt=[90, 100, np.nan, 120, 130, 400.0])
    ours = pair[0].get_prediction(new, **NAIVE).summary_frame(0.1)
    theirs = pair[1].get_prediction(new.dropna(), weights=1).summary_frame(0.1)
    np.testing.assert_allclose(ours.dropna(), theirs[ours.columns], rtol=1e-7)
    assert ours.loc[2].isna().all()
    pd.testing.assert_series_equal(pair[0].get_prediction().predicted_mean, pair[0].fittedvalues)


@pytest.mark.parametrize(
    ("which", "row"),
    [("mean", [1, 1, 0, 0]), ("scale", [0, 0, 1, 30]), ("expectile", [1, 1, 1, 30])],
)
def test_a_coupled_prediction_is_a_contrast(births, which, row):
    res = rs.cogper("bwt ~ smoke | age", births, penalty="none")
    found, test = res.get_prediction({"smoke": [1], "age": [30]}, which), res.t_test(row)
    np.testing.assert_allclose(found.conf_int(), test.conf_int())
    terms = res.wald_test_terms().table
    assert list(terms.index) == ["Intercept", "smoke", "scale_Intercept", "scale_age"]
    np.testing.assert_allclose(terms["pvalue"], res.tidy()["p_value"])


def test_what_was_not_selected_is_not_tested(births):
    res = rs.gper("bwt ~ C(race) + ftv + ui", births, lam=60)
    with pytest.raises(rs.OptionError, match="no test of ftv"):
        res.t_test("ftv = ui")
    tests = res.wald_test_terms()
    assert np.isnan(tests.table.loc["ftv", "pvalue"])
    assert "too optimistic" in repr(tests)
    assert "too optimistic" in repr(res.t_test("ui"))
    with pytest.raises(rs.OptionError, match="Cannot read the constraints"):
        res.t_test("uii = 0")
    with pytest.raises(rs.DataError, match="follows from the others"):
        res.wald_test("ui = 0, 2 * ui = 0")


@pytest.mark.parametrize(
    "fit", [rs.gper, rs.cogper, rs.ra_lasso, rs.outlier_lasso, rs.quantile, rs.pcql]
)
def test_copies_of_a_row_in_one_cluster_add_nothing(fit):
    X, y = heteroscedastic(0, 401, 3)
    options = {"penalty": "none", **({"delta": 0.8} if fit is rs.ra_lasso else {})}
    once = fit(X=X, y=y, cov_type="HC1", **options)
    cluster = np.repeat(np.arange(401), 4)
    copied = fit(X=X[cluster], y=y[cluster], cluster=cluster, **options)
    assert copied.cov_type == "cluster"
    # A kernel's width, and an outlier's threshold, do change with the number of rows.
    smooth = fit in (rs.gper, rs.cogper, rs.ra_lasso)
    np.testing.assert_allclose(copied.bse, once.bse, rtol=0.005 if smooth else 0.25)


def test_cr3_is_the_jackknife_over_clusters(births):
    res = rs.gper(FORMULA, births, penalty="none", cluster="age", cov_type="CR3")
    moves = np.array(
        [
            smf.ols(FORMULA, births[births["age"] != age]).fit().params - res.params
            for age in set(births["age"])
        ]
    )
    np.testing.assert_allclose(res.cov_params(), moves.T @ moves, rtol=1e-6)
    rows = rs.cogper(FORMULA, births, penalty="none", cluster=np.arange(189))
    np.testing.assert_allclose(rows.cov_params("CR3"), rows.cov_params("HC3"), rtol=1e-6)


def test_a_cluster_stays_in_one_fold(births):
    res = rs.gper(FORMULA, births, cluster="age")
    assert pd.Series(res._live.fit.search.folds).groupby(births["age"]).nunique().max() == 1
    assert "each of 24 clusters" in str(res.summary())
    assert rs.gper(FORMULA, births, cluster="age", cov_type="HC1").cov_type == "HC1"


def test_a_clusters_own_dummy_has_no_error(births):
    births["clinic"] = np.arange(189) % 9
    res = rs.gper("bwt ~ lwt + C(clinic)", births, penalty="none", cluster="clinic")
    theirs = smf.ols("bwt ~ lwt + C(clinic)", births)
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": births["clinic"]})
    assert res.bse.dropna().to_dict() == {"lwt": pytest.approx(theirs.bse["lwt"])}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "cluster"}, "needs a fit with cluster="),
        ({"cluster": "race"}, "more clusters than the 3"),
        ({"cluster": np.ones(189)}, "two different labels"),
        ({"cluster": np.r_[np.nan, np.arange(188)]}, "missing in row 0"),
        ({"cluster": "age", "cv": np.arange(189) % 3}, "different folds"),
    ],
)
def test_mistakes_are_named(births, options, message):
    with pytest.raises(rs.RobustSparseError, match=message):
        rs.gper(FORMULA, births, **options)


@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_the_covariance_between_taus(births, cov_type):
    """An expectile fit is weighted least squares, and two of them are one stacked regression."""
    extra = {"cluster": "age"} if cov_type == "cluster" else {}
    fits = rs.gper(FORMULA, births, tau=[0.2, 0.8], penalty="none", cov_type=cov_type, **extra)
    weights = np.concatenate([np.abs(tau - (res.resid < 0)) for tau, res in fits.items()])
    stacked = sm.WLS(np.tile(births["bwt"], 2), np.kron(np.eye(2), fits[0.2].model.exog), weights)
    groups = np.tile(births["age"] if extra else np.arange(189), 2)
    theirs = stacked.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    factor = 24 / 23 * 188 / 183 if extra else 1.0
    np.testing.assert_allclose(fits.cov_params(), factor * theirs.cov_params(), rtol=1e-6)
    race = (np.eye(12)[:6] - np.eye(12)[6:])[1:3]
    table = fits.equality_test(**NAIVE).table
    expected = theirs.wald_test(race, scalar=True).statistic / factor
    assert table.loc["C(race)", "statistic"] == pytest.approx(expected)
    assert list(table.index) == ["C(race)", "smoke", "lwt", "ui"]


def test_unequal_quantile_effects_are_found():
    X, y = heteroscedastic(1, 800, 3)
    table = rs.quantile(X=X, y=y, tau=[0.1, 0.5, 0.9], penalty="none").equality_test().table
    assert table.loc["x0", "pvalue"] < 1e-6 < 0.01 < table.loc[["x1", "x2"], "pvalue"].min()
    with pytest.raises(rs.OptionError, match="coupled"):
        rs.cogper(X=X, y=y, tau=[0.1, 0.9], lam=0.1).equality_test()


def test_other_packages_make_tables_of_results(births):
    import maketables

    fits = [
        rs.gper("bwt ~ ui + ftv", births, lam=60),
        rs.cogper("bwt ~ ui", births, penalty="none"),
    ]
    table = summary_col(fits, stars=True, info_dict={"N": lambda res: str(res.nobs)}).as_text()
    latex = maketables.ETable(fits).make(type="tex")
    assert f"({fits[1].bse['ui']:.4f})" in table
    assert f"{fits[0].tidy().loc['ui', 'estimate']:.0f}"[:3] in latex
    assert "189" in latex
    assert "scale" in latex
