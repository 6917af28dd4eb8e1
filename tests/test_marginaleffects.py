"""marginaleffects gives the numbers of effect() and predict(), for every type of column."""

import marginaleffects as me
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import robustsparse as rs

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # that library's own
FORMULA = "bwt ~ smoke * lwt + mother + I(lwt**2)"


def effects(model, **options):
    found = me.avg_comparisons(model, variables=["smoke", "lwt", "mother"], **options)
    return np.column_stack([found["estimate"], found["std_error"]])


@pytest.mark.parametrize("options", [{"penalty": "none"}, {"lam": 80, "cov_type": "HC3"}])
def test_average_effects_are_those_of_least_squares(births, options):
    births["mother"] = births.pop("group").astype("category")
    theirs = effects(smf.ols(FORMULA, births).fit(cov_type="HC3"))
    np.testing.assert_allclose(
        effects(rs.gper(FORMULA, births, **options).marginal_model()), theirs, rtol=1e-4
    )


def test_an_effect_on_the_scale(births):
    res = rs.cogper("bwt ~ lwt + C(race)", births)
    found = me.avg_comparisons(res.marginal_model("scale"), variables="race", wts="weights")
    valid, names = res.debias(), ["scale_C(race)[T.2]", "scale_C(race)[T.3]"]
    np.testing.assert_allclose(found["estimate"], valid.params[names], rtol=1e-6)
    np.testing.assert_allclose(found["std_error"], valid.bse[names], rtol=1e-4)


# A term, and how to store a column of small whole numbers for it.
KINDS = {
    "codes": ("C({})", lambda x: x),
    "small codes": ("factor({})", lambda x: x.astype("uint8")),
    "float codes": ("C({})", lambda x: x.astype(float)),
    "fractions": ("C({})", lambda x: x / 4),
    "nullable codes": ("C({})", lambda x: x.astype("Int64")),
    "releveled": ("relevel(factor({}), 'REF')", lambda x: x),
    "labelled": ("factor({}, labels=c('u', 'v', 'w'))", lambda x: x),
    "categories of numbers": ("{}", lambda x: pd.Categorical(x, np.unique(x)[::-1])),
    "digits": ("{}", lambda x: x.astype(str)),
    "padded digits": ("C({})", lambda x: x.map("{:03d}".format)),
    "words": ("{}", lambda x: "level " + x.astype(str)),
    "categories of words": ("{}", lambda x: ("k" + x.astype(str)).astype("category")),
    "truth": ("{}", lambda x: x > x.min()),
    "nullable truth": ("{}", lambda x: (x > x.min()).astype("boolean")),
    "zero or one": ("{}", lambda x: 1 * (x > x.min())),
    "count": ("poly({}, 2)", lambda x: x.astype("int8")),
    "single precision": ("I({}^2)", lambda x: x.astype("float32")),
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(
    st.lists(st.integers(0, 9), min_size=3, max_size=3, unique=True),
    st.sampled_from(["site", "body.mass", "two words", "response"]),
    st.booleans(),
)
def test_every_type_of_column(kind, codes, name, subgroup):
    rng, (term, stored) = np.random.default_rng(0), KINDS[kind]
    site, dose = pd.Series(np.tile(codes, 30)), rng.normal(size=90)
    data = pd.DataFrame({name: stored(site), "dose": dose, "w": rng.uniform(1, 3, 90)})
    data["y"] = site**2 + site * dose + rng.normal(size=90)
    data["w"] *= (dose > -0.5) | (not subgroup)
    term = term.format(f"`{name}`").replace("REF", str(codes[1]))
    res = rs.gper(f"y ~ {term} * dose", data, weights="w", penalty="none", cov_type="HC1")
    model, values = res.marginal_model(), sorted(data[name].drop_duplicates().tolist())[:2]
    found = me.avg_comparisons(model, variables={name: values}, wts="weights")
    expected = res.effect(name, values)
    for column in "estimate", "std_error":
        np.testing.assert_allclose(found[column], expected[column], rtol=1e-4)
    new = data[[name, "dose"]][:3]
    np.testing.assert_allclose(me.predictions(model, newdata=new)["estimate"], res.predict(new))
    if kind not in ("count", "single precision", "categories of numbers", "releveled"):
        found = me.avg_comparisons(model, variables=name, wts="weights")["estimate"]
        np.testing.assert_allclose(sorted(found), sorted(res.effect(name)["estimate"]))


def test_numbers_stand_for_the_codes_that_they_spell(births):
    res = rs.gper("bwt ~ race", births.astype({"race": str}), penalty="none")
    for pair in [1, 2], ["1", "2"]:
        found = me.avg_comparisons(res.marginal_model(), variables={"race": pair})["estimate"]
        np.testing.assert_allclose(found, res.params["race[T.2]"])
    grid = me.predictions(res.marginal_model(), newdata=me.datagrid(res.marginal_model(), race=[3]))
    np.testing.assert_allclose(grid["estimate"], births["bwt"][births["race"] == 3].mean())


def test_a_joint_test_is_of_the_coefficients_that_it_names(births):
    res = rs.gper("bwt ~ C(race) * lwt + smoke", births, penalty="none", cov_type="HC1")
    found = me.hypotheses(res.marginal_model(), joint=["smoke"])
    assert found["statistic"][0] == pytest.approx(res.tvalues["smoke"] ** 2)
    assert found["p_value"][0] == pytest.approx(res.tidy()["p_value"]["smoke"], rel=0.2)


def test_other_rows_may_lack_values_and_hold_any_columns(births):
    res = rs.gper("bwt ~ smoke * lwt", births, penalty="none")
    data = births.drop(columns="group").assign(band=pd.cut(births["age"], [0, 22, 50]))
    data["lwt"] = data["lwt"].mask(data.index < 9)
    with pytest.warns(rs.DataWarning, match="9 rows with missing"):
        found = me.avg_predictions(res.marginal_model(data=data), by="band")["estimate"]
    np.testing.assert_allclose(found, res.predict(data).groupby(data["band"], observed=True).mean())


def test_its_average_prediction_ignores_weights_as_the_manual_says(births):
    res = rs.gper("bwt ~ lwt", births, weights="lwt", penalty="none")
    found = me.avg_predictions(res.marginal_model(), wts="weights")["estimate"][0]
    assert found == pytest.approx(res.fittedvalues.mean())


def test_a_grid_holds_a_factor_with_numeric_codes_at_its_commonest_level(births):
    from marginaleffects import datagrid

    model = rs.gper("bwt ~ lwt + C(race)", births, penalty="none").marginal_model()
    assert datagrid(newdata=model.get_modeldata(), lwt=[100])["race"].to_list() == [1]
