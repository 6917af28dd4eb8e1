"""Rows outside ``subset=``, or of weight 0, leave no trace but a survey's count of units."""

import numpy as np
import pandas as pd
import pytest
from cases import reference
from hypothesis import given
from hypothesis import strategies as st

import robustsparse as rs

DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}
FORMULA = "y ~ ns(age, 3) + band + scale(x) * sex"


def survey():
    rng, rows = np.random.default_rng(4), np.arange(600)
    data = pd.DataFrame({"stratum": rows % 10, "psu": rows // 10 % 3, "w": rng.uniform(1, 4, 600)})
    data = data.assign(age=rng.uniform(0, 80, 600), x=rng.normal(size=600))
    data["sex"] = rng.choice(["f", "m"], 600)
    data["band"] = np.array(list("abcd"))[(data["age"] // 20).astype(int)]
    data["y"] = 10.0 * (data["band"] == "c") + 20 * (data["band"] == "d") + rng.normal(size=600)
    data["y"] += data["x"] * data["age"] / 10
    data.loc[(data["stratum"] == 3) & (data["psu"] > 0), "age"] = 5.0  # adults in one unit alone
    data["adult"] = data["age"] >= 20
    return data.set_axis([f"p{k}" for k in rows])


@pytest.fixture
def data():
    """The children's rows are as awkward as they can be."""
    data = survey()
    children = data.index[~data["adult"]]
    data.loc[children[:90], "x"] = np.nan
    data.loc[children[90], "x"] = np.inf
    data.loc[children[91], "sex"] = "unknown"
    return data


def ways(data):
    adult = data["adult"]
    for subset in (
        "adult",
        "age >= 20 & !is.na(age)",
        adult[::-1],
        adult.to_numpy(),
        list(1 * adult),
    ):
        yield {"subset": subset, "weights": "w"}
    yield {"weights": data["w"] * adult}


@pytest.mark.parametrize("fit", [rs.gper, rs.cogper, rs.quantile, rs.ra_lasso, rs.outlier_lasso])
@pytest.mark.filterwarnings("ignore:The . flagged rows")
def test_it_is_the_fit_to_those_rows(data, fit):
    expected = fit(FORMULA, data[data["adult"]], weights="w", n_lambdas=8)
    for options in list(ways(data))[1::4]:
        res = fit(FORMULA, data, n_lambdas=8, **options)
        pd.testing.assert_series_equal(res.params, expected.params, atol=1e-6)
        pd.testing.assert_frame_equal(res.tidy(), expected.tidy(), atol=1e-6)
        pd.testing.assert_frame_equal(res.effect("x", by="sex"), expected.effect("x", by="sex"))
        assert res.nobs == expected.nobs
        assert "dropped" not in str(res.summary())


def test_every_spelling_and_every_plot(data):
    def drawn(res):
        axes = res.plot_term("age"), res.plot_residuals(), *res.plot_centiles("age", by="sex")
        return np.array([ax.dataLim.get_points() for ax in axes])

    expected = rs.gper(FORMULA, data[data["adult"]], weights="w", penalty="none")
    for options in ways(data):
        res = rs.gper(FORMULA, data, penalty="none", missing="raise", **options)
        pd.testing.assert_series_equal(res.bse, expected.bse)
    np.testing.assert_allclose(drawn(res), drawn(expected))
    assert len(res.marginal_model().get_modeldata()) == expected.nobs


@pytest.mark.parametrize("option", ["subset", "weights"])
def test_a_subgroup_of_a_survey_equals_svyglm(option):
    """R: svyglm(y ~ band + x * age, subset(svydesign(~psu, strata=~stratum, ...), adult))."""
    data, expected = survey(), reference("subgroup.json")
    options = {**DESIGN, option: "adult" if option == "subset" else data["w"] * data["adult"]}
    res = rs.gper("y ~ band + x * age", data, penalty="none", **options)
    assert list(res.params.index[1:3]) == ["band[T.c]", "band[T.d]"]
    np.testing.assert_allclose(res.params, expected["coef"], rtol=1e-7)
    np.testing.assert_allclose(res.bse, expected["se"], rtol=1e-7)
    assert res.tidy()["df"].max() == expected["df"]


def test_rows_of_weight_zero_keep_their_fitted_values():
    data = survey()
    held = (np.arange(600) % 4 == 0) | ~data["adult"]
    res = rs.gper("y ~ bs(age, 4) + sex + offset(x)", data, weights=1.0 * ~held, penalty="none")
    with pytest.warns(rs.ExtrapolationWarning):
        pd.testing.assert_series_equal(res.fittedvalues, res.predict(data))
    pd.testing.assert_series_equal(res.resid, data["y"] - res.fittedvalues, check_names=False)
    res = rs.gper("y ~ band", data, weights=1.0 * ~held, penalty="none")
    assert res.fittedvalues.index.equals(data.index[data["band"] != "a"])


def test_vectors_from_outside_go_with_all_the_rows(data):
    dose, study = data["age"][::-1], {"dose": data["age"].to_numpy()}  # noqa: F841
    expected = rs.gper("y ~ bs(age, 4)", data[data["adult"]], penalty="none").params.to_numpy()
    for term in "bs(dose, 4)", "bs(study['dose'], 4)":
        res = rs.gper(f"y ~ {term}", data, subset="dose >= 20", penalty="none")
        np.testing.assert_allclose(res.params, expected)


@given(st.lists(st.booleans(), min_size=40, max_size=40).filter(lambda x: sum(x) > 12))
def test_matrices_frames_and_both(mask):
    data, mask = survey()[:40], np.array(mask)
    X, options = data[["x", "age"]].mask(~mask[:, None] & (np.eye(40, 2) > 0)), {"lam": 0.1}
    for matrix in X, X.to_numpy(), X.assign(sex=data["sex"]):
        y = data["y"].to_numpy()
        res = rs.sales(X=matrix, y=y, subset=mask, **options)
        expected = rs.sales(X=matrix[mask], y=y[mask], **options)
        pd.testing.assert_series_equal(res.params, expected.params)
    res = rs.sales("y ~ sex", data, X=X, subset=mask, **options)
    expected = rs.sales("y ~ sex", data[mask], X=X[mask], **options)
    pd.testing.assert_series_equal(res.fittedvalues, expected.fittedvalues)


def test_validation_screen_and_scan_follow_it(data):
    adults, options = data[data["adult"]], {"weights": "w", "n_lambdas": 6}
    first = adults.index.isin(data.index[:400])
    res = rs.gper("y ~ band + x", data[:400], validation=data[400:], subset="adult", **options)
    expected = rs.gper("y ~ band + x", adults[first], validation=adults[~first], **options)
    pd.testing.assert_frame_equal(res.tuning, expected.tuning)
    found = rs.screen("y ~ band + x", data, subset="adult").table
    pd.testing.assert_frame_equal(found, rs.screen("y ~ band + x", adults).table)
    found = rs.scan(["y"], "band + x", data, rs.gper, subset="adult", **options)
    pd.testing.assert_frame_equal(found, rs.scan(["y"], "band + x", adults, rs.gper, **options))


def test_a_scan_says_when_a_response_lacks_a_level():
    data = survey()
    data = data.assign(z=data["y"].mask(data["band"] == "a"), v=data["y"].mask(data["x"] > 2))
    found = rs.scan(["z", "v"], "band", data, rs.gper, lam=0.01).groupby("response")["warning"]
    assert "a whole level of band" in found.first()["z"]
    assert pd.isna(found.first()["v"])


def test_an_unknown_subset_counts_as_missing(data):
    data = data.assign(pregnant=np.where(data["sex"] == "f", 0.0, np.nan))
    with pytest.warns(rs.DataWarning, match=r"dropped for missing values, in subset"):
        res = rs.gper("y ~ age", data, subset="adult & pregnant == 0", penalty="none")
    men, children = np.sum(data["adult"] & (data["sex"] == "m")), np.sum(~data["adult"])
    facts = res.summary().as_csv() + str(res.summary())
    assert f"({men} dropped for missing values) ({children} more are outside" in facts


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("age", "true or false in each row, but holds"),
        ("sex", "true or false in each row, but holds"),
        ([0, 5, 7], r"index\.isin"),
        ([True, False], "has 2 values"),
        ("age > 200", "true in no row"),
        ("agee > 2", "Did you mean 'age'"),
        ("age = 2", "Cannot read"),
        ("", "empty"),
        (True, "subset is True"),
    ],
)
def test_a_subset_that_is_none(data, subset, message):
    with pytest.raises(rs.RobustSparseError, match=message):
        rs.gper("y ~ age", data, subset=subset)
