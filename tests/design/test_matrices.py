"""X= and y=, and groups."""

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from cases import heteroscedastic
from scipy import sparse

import robustsparse as rs

OPTIONS = {"tau": 0.8, "lam": 30.0, "tol": 1e-9}


@pytest.mark.parametrize(
    "build",
    [
        patsy.dmatrices,
        lambda f, d: patsy.dmatrices(f, d, return_type="dataframe"),
        formulaic.model_matrix,
        lambda f, d: formulaic.model_matrix(f, d, output="numpy"),
    ],
)
def test_library_matrices_bring_their_terms(births, build):
    formula = "bwt ~ C(race) + bs(age, df=3) + smoke"
    y, X = build(formula, births)
    res, expected = rs.gper(X=X, y=y, **OPTIONS), rs.gper(formula, births, **OPTIONS)
    assert list(res.groups) == list(expected.groups)
    np.testing.assert_allclose(res.params, expected.params)
    np.testing.assert_allclose(res.predict(X), expected.fittedvalues)


@pytest.mark.parametrize("columns", [["lwt", "smoke", "ui"], ["lwt", "group", "ui"]])
def test_a_frame_is_matched_by_name(births, columns):
    res = rs.gper(X=births[columns], y=births["bwt"], **OPTIONS)
    expected = rs.gper("bwt ~ " + " + ".join(columns), births, **OPTIONS)
    pd.testing.assert_series_equal(res.params, expected.params)
    pd.testing.assert_series_equal(res.predict(births[columns[::-1]]), expected.fittedvalues)


@pytest.mark.parametrize(
    "convert",
    [np.asfortranarray, lambda X: X.astype("int8"), lambda X: X.repeat(2, 1)[:, ::2], list],
)
def test_any_storage(convert):
    X, y = heteroscedastic(0)
    X = np.round(3 * X)
    X.flags.writeable = y.flags.writeable = False
    res = rs.sales(X=convert(X), y=y, tau=0.8)
    assert list(res.params.index[:3]) == ["Intercept", "x0", "x1"]
    np.testing.assert_allclose(res.params, rs.sales(X=X, y=y, tau=0.8).params, atol=1e-10)


def test_missing_values_in_a_matrix():
    X, y = heteroscedastic(0)
    X[0, 20], y[1] = np.nan, np.nan
    res = rs.sales(X=X, y=y)
    np.testing.assert_allclose(res.params, rs.sales(X=X[2:], y=y[2:]).params)
    assert list(res.predict(X[:3]).isna()) == [True, False, False]


def test_a_large_x_that_changes_after_the_fit_is_noticed():
    X, y = heteroscedastic(0, n=200, p=11_000)
    res = rs.sales(X=X, y=y, lam=0.5)
    X[:, 1] *= 2
    with pytest.raises(rs.DataError, match="changed after the fit"):
        res.summary()


def test_labels_out_of_order():
    X, y = heteroscedastic(1, p=6)
    res = rs.gper(X=X, y=y, groups=list("bacabc"), lam=0.2, tol=1e-9)
    assert res.groups == {"b": ["x0", "x4"], "a": ["x1", "x3"], "c": ["x2", "x5"]}
    order = [1, 3, 0, 4, 2, 5]
    tidy = rs.gper(X=X[:, order], y=y, groups=[0, 0, 1, 1, 2, 2], lam=0.2, tol=1e-9)
    np.testing.assert_allclose(res.params.to_numpy()[1:][order], tidy.params[1:], atol=1e-8)
    np.testing.assert_allclose(res.bse.to_numpy()[1:][order], tidy.bse[1:], rtol=1e-6)
    assert res.selected_groups == ["a", "c"]


def test_a_mapping_joins_terms(births):
    res = rs.gper("bwt ~ ht + C(race) + ui", births, groups={"ill": ["ht", "ui"]}, **OPTIONS)
    expected = rs.gper("bwt ~ cbind(ht, ui) + C(race)", births, **OPTIONS)
    assert res.groups["ill"] == ["ht", "ui"]
    np.testing.assert_allclose(res.fittedvalues, expected.fittedvalues)


def test_terms_and_columns_swap_the_defaults(births):
    formula = "bwt ~ C(race) + bs(lwt, 3)"
    for ours, groups, other in [(rs.sales, "terms", rs.gper), (rs.gper, "columns", rs.sales)]:
        res = ours(formula, births, groups=groups, **OPTIONS)
        pd.testing.assert_series_equal(res.params, other(formula, births, **OPTIONS).params)


def test_a_term_names_all_its_columns(births):
    res = rs.sales("bwt ~ C(race) + smoke", births, unpenalized="C( race )", lam=1e4)
    assert res.selected_groups == ["C(race)[T.2]", "C(race)[T.3]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [1, 2]}, "2 labels for 3 columns"),
        ({"groups": [1, None, 2]}, "no missing one"),
        ({"groups": {"a": ["x0", "x9"]}}, "'x9'"),
        ({"groups": {"x2": ["x0", "x1"]}}, "name of a term"),
        ({"groups": [1, 1, 2], "unpenalized": ["x0"]}, "whole group 1"),
        ({"y": np.ones(7)}, "y has 7 values"),
        ({"y": np.ones((200, 2))}, "one value for each row"),
        ({"X": np.ones((200, 2, 2))}, "must be a matrix"),
        ({"X": np.full((200, 2), "a")}, "holds text"),
        ({"X": 1j * sparse.eye(200)}, "real numbers"),
        ({"y": None}, "either a formula"),
    ],
)
def test_mistakes_are_named(options, message):
    X, y = heteroscedastic(0, p=3)
    with pytest.raises(rs.RobustSparseError, match=message):
        rs.gper(**{"X": X, "y": y, **options})


def test_folds_of_a_tall_matrix_in_either_order():
    X, y = heteroscedastic(0, 40_000, 4)
    by_row, by_column = (rs.sales(X=Z, y=y, n_lambdas=10) for Z in (X, np.asfortranarray(X)))
    np.testing.assert_allclose(by_column.tuning, by_row.tuning, rtol=1e-9)
