"""Missing values, dtypes, indexes and new data."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest

import robustsparse as rs

ols = partial(rs.gper, penalty="none")


@pytest.mark.parametrize(
    "term",
    [
        *("age", "scale(age)", "center(age)", "I(age > 25)", "I(!(age > 25))", "C(age > 25)"),
        *("bs(age, 3)", "ns(age, 2)", "poly(age, 2)", "cr(age, df=3)", "age:group"),
        *("np.where(age > 25, 1, 0)", "I(age > 25).astype(int)", "age.between(20, 30)"),
        *("ifelse(age > 25, 'a', 'b')", "cut(age, 3)", "offset(age)"),
    ],
)
def test_a_missing_value_costs_its_row(births, term):
    births["age"] = births["age"].mask(births.index == 4)
    res = ols(f"bwt ~ smoke + {term}", births)
    assert list(res.fittedvalues.index) == [k for k in range(189) if k != 4]
    assert "1 dropped" in str(res.summary())
    predicted = res.predict(births)
    assert list(np.flatnonzero(predicted.isna())) == [4]
    np.testing.assert_allclose(predicted.dropna(), res.fittedvalues)
    assert res.predict(births.iloc[[4]]).isna().all()
    with pytest.raises(rs.DataError, match=r"age.*row 4"):
        ols(f"bwt ~ {term}", births, missing="raise")


def test_undefined_values_are_reported(births):
    with pytest.warns(rs.DataWarning, match=r"sqrt\(age - 16\) is undefined"):
        res = ols("bwt ~ sqrt(age - 16)", births)
    assert res.nobs == (births["age"] >= 16).sum()


@pytest.mark.parametrize("term", ["group", "C(group)", "age:group", "relevel(group, 'white')"])
@pytest.mark.parametrize(("values", "shown"), [(["green", "white"], "'green'"), ([1, 2], "1, 2")])
def test_an_unseen_level_is_an_error(births, term, values, shown):
    res = ols(f"bwt ~ {term}", births)
    with pytest.raises(rs.DataError, match=f"group has the level {shown}"):
        res.predict(births.head(2).assign(group=values))


def test_new_data_that_do_not_fit(births):
    res = ols("bwt ~ age + log(lwt)", births)
    with pytest.raises(rs.DataError, match="no column 'lwt'"):
        res.predict(births[["age"]])
    with pytest.raises(rs.DataError, match=r"age must be numeric.*'old'"):
        res.predict(births.head(2).assign(age=["20", "old"]))
    with pytest.raises(rs.DataError, match="age is infinite"):
        res.predict(births.head(1).assign(age=np.inf))


def test_no_new_rows(births):
    assert ols("bwt ~ bs(age, 3) * group + lwt", births).predict(births.head(0)).empty


@pytest.mark.parametrize("term", ["bs(age, 3)", "ns(age, 3)"])
def test_extrapolation_warns(births, term):
    res = ols(f"bwt ~ {term}", births)
    with pytest.warns(rs.ExtrapolationWarning, match="age.*14 to 45") as caught:
        assert np.isfinite(res.predict({"age": [50]})).all()
    assert caught[0].filename == __file__


def test_unused_categories_are_dropped(births):
    births["group"] = pd.Categorical(births["group"], ["none", "white", "black", "other", "few"])
    births.loc[0, ["group", "bwt"]] = "few", np.nan
    names = ["Intercept", "group[T.black]", "group[T.other]"]
    assert list(ols("bwt ~ group", births).params.index) == names


@pytest.mark.parametrize(
    "dtypes",
    [
        {"age": "Int64", "lwt": "Float64", "group": "string", "smoke": "boolean"},
        {"age": "int64[pyarrow]", "lwt": "double[pyarrow]", "group": "string[pyarrow]"},
        {"group": "large_string[pyarrow]", "smoke": "bool[pyarrow]"},
        {"age": "int8", "lwt": "uint8", "group": "category", "smoke": "bool", "bwt": "int16"},
        {"age": object, "lwt": "float32", "group": object, "smoke": object, "bwt": object},
    ],
)
def test_dtypes(births, dtypes):
    formula = "bwt ~ age*lwt + I(age*age) + I(lwt > 130) + group + smoke"
    data = births.astype(dtypes)
    before = data.copy(deep=True)
    res, expected = ols(formula, data), ols(formula, births)
    np.testing.assert_allclose(res.params, expected.params)
    np.testing.assert_allclose(expected.predict(data), res.predict(births))
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("convert", [pd.DataFrame.convert_dtypes, lambda d: d.astype(object)])
def test_missing_values_of_other_dtypes(births, convert):
    data = convert(births.assign(smoke=births["smoke"] == 1))
    for row, column in enumerate(["age", "group", "smoke", "bwt"]):
        data.loc[row, column] = pd.NA
    formula = "bwt ~ age + group + smoke + I(group == 'white'):age"
    np.testing.assert_allclose(ols(formula, data).params, ols(formula, births[4:]).params)


@pytest.mark.parametrize("kind", [lambda d: d.to_dict("list"), pl.from_pandas])
def test_other_containers(births, kind):
    formula, data = "bwt ~ bs(age, 3) + group + lwt", kind(births)
    np.testing.assert_allclose(ols(formula, data).predict(data), ols(formula, births).fittedvalues)


def test_numbers_stored_as_text(births):
    text = births.astype({"lwt": str, "race": str})
    with pytest.warns(rs.DataWarning, match="'lwt' holds numbers stored as text"):
        res = ols("bwt ~ lwt + race", text)
    np.testing.assert_allclose(res.params, ols("bwt ~ lwt + C(race)", births).params)
    text.loc[[3, 9], "lwt"] = ["?", "<100"]
    for formula in ("bwt ~ lwt", "bwt ~ .", "bwt ~ log(lwt)", "bwt ~ I(lwt * 2)"):
        with pytest.raises(rs.DataError, match=r"lwt.*'\?', '<100'"):
            ols(formula, text)
    assert len(ols("bwt ~ C(lwt)", text).params) == text["lwt"].nunique()


@pytest.mark.parametrize(
    "index",
    [
        np.arange(189) // 3,
        np.arange(189)[::-1],
        pd.MultiIndex.from_product([range(63), list("abc")]),
    ],
)
def test_any_index(births, index):
    births["age"] = births["age"].mask(births.index == 4)
    formula = "bwt ~ scale(age) + C(race)"
    expected = ols(formula, births, weights="lwt")
    births.index = index
    res = ols(formula, births, weights=births["lwt"])
    np.testing.assert_allclose(res.resid, expected.resid)
    assert res.resid.index.equals(births.index.delete(4))
    assert res.predict(births).index.equals(births.index)


def test_a_series_is_matched_by_its_index(births):
    expected = ols("bwt ~ age", births, weights="lwt").params
    np.testing.assert_allclose(
        ols("bwt ~ age", births, weights=births["lwt"][::-1]).params, expected
    )
    with pytest.raises(rs.DataError, match="index of weights"):
        ols("bwt ~ age", births, weights=births["lwt"].set_axis(births.index + 1))


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("bwt ~ age", {"age": np.inf}, "age is infinite"),
        ("bwt ~ age", {"bwt": -np.inf}, "bwt is infinite"),
        ("bwt ~ bs(age, 3)", {"age": np.inf}, "age has infinite"),
        ("bwt ~ log(ftv)", {}, r"log\(ftv\) is infinite in rows 0, 4"),
        ("group ~ age", {}, "response group must be numeric"),
        ("C(race) ~ age", {}, "is a factor"),
        ("bwt ~ day", {"day": pd.Timestamp("2020-01-01")}, "day holds datetime"),
        ("bwt ~ age + lwt", {"lwt": np.nan}, "0 of 189 rows.*lwt"),
        ("bwt ~ Intercept", {"Intercept": 2.0}, "named 'Intercept'"),
        ("bwt ~ 0", {}, "needs a term"),
    ],
)
def test_bad_data_are_named(births, formula, changes, message):
    with pytest.raises(rs.DataError, match=message):
        ols(formula, births.assign(**changes))


def test_repeated_column_names(births):
    with pytest.raises(rs.DataError, match="more than one column named 'age'"):
        ols("bwt ~ .", births[["bwt", "age", "age"]])


def test_later_changes_to_the_data_do_not_reach_the_results(births):
    data = births[["bwt", "age", "lwt"]].astype(float)
    res, expected = ols("bwt ~ .", data), ols("bwt ~ .", data).bse
    data.iloc[:50] = 0.0
    pd.testing.assert_series_equal(res.bse, expected)


def test_levels_that_look_alike(births):
    births.loc[0, "group"] = "black "
    with pytest.warns(rs.DataWarning, match="'black' and 'black '"):
        ols("bwt ~ group", births)
