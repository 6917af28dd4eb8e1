"""Whatever has labels is matched by them, or refused."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsparse as rs

N = 24
RNG = np.random.default_rng(0)
BASE = pd.DataFrame(RNG.normal(size=(N, 3)), columns=["a", "b", "z"])
BASE = BASE.assign(y=BASE.eval("2*a - b") + RNG.normal(size=N), w=RNG.uniform(1, 9, N))
BASE = BASE.assign(g=np.arange(N) // 2, fold=np.arange(N) // 8)
INDEXES = [
    pd.RangeIndex(N),
    pd.Index(RNG.permutation(N)),
    pd.Index(100 + np.arange(N)),
    pd.Index([f"p{k}" for k in range(N)]),
    pd.MultiIndex.from_product([list("uvw"), range(8)], names=["site", "visit"]),
]
ORDERS, LABELS = st.permutations(range(N)), st.sampled_from(INDEXES)
fit = partial(rs.sales, lam=[0.5, 0.01], tol=1e-9)
pytestmark = pytest.mark.filterwarnings("ignore::robustsparse.TuningWarning")


def same(res, expected):
    np.testing.assert_allclose(res.params, expected.params, atol=1e-7)
    np.testing.assert_allclose(res.bse, expected.bse, rtol=1e-5)
    np.testing.assert_allclose(res.tuning, expected.tuning, rtol=1e-5)


@given(LABELS, st.lists(ORDERS, min_size=5, max_size=5), st.booleans())
def test_any_shuffle_of_the_arguments(index, orders, as_dict):
    d = BASE.set_axis(index)
    X, *vectors = (
        d[name].iloc[order]
        for name, order in zip([["a", "b"], "y", "w", "g", "fold"], orders, strict=True)
    )
    y, w, g, fold = (x.to_dict() if as_dict else x for x in vectors)
    expected = fit("y ~ a + b", BASE, weights="w", cluster="g", cv="fold")
    same(fit(X=X, y=y, weights=w, cluster=g, cv=fold), expected)
    same(fit("y ~ 1", d, X=X, weights=w, cluster=g, cv=fold), expected)
    columns = {"y": vectors[0], "a": X["a"], "b": d["b"]}
    same(fit("y ~ a + b", columns, weights=w, cluster=g, cv=fold), expected)


@pytest.mark.filterwarnings("error::robustsparse.DataWarning")
@given(LABELS, ORDERS, ORDERS, st.integers(12, N), st.integers(12, N))
def test_any_subset_gives_the_same_or_says_so(index, first, second, rows, responses):
    d = BASE.set_axis(index)
    part = d.iloc[first[:rows]]
    try:
        res = fit(X=part[["a", "b"]], y=d["y"].iloc[second[:responses]], lam=0.01)
    except (rs.DataError, rs.DataWarning):
        assert set(first[:rows]) != set(second[:responses])
    else:
        np.testing.assert_allclose(res.params, fit("y ~ a + b", part, lam=0.01).params, atol=1e-7)


@given(LABELS, ORDERS, ORDERS)
def test_offsets_variables_validation_sets_and_scans(index, first, second):
    d = BASE.set_axis(index)
    data, other = d.iloc[first], d.iloc[second]
    dose, study = other["z"], {"b": other["b"]}  # noqa: F841
    expected = fit("y ~ a + b + offset(z)", BASE, cv="fold")
    same(fit("y ~ a + study['b'] + offset(dose)", data, cv="fold"), expected)
    held_out = data[["b", "a"]], other["y"]
    same(fit(X=d[["a", "b"]], y=d["y"], validation=held_out), fit("y ~ a + b", d, validation=d))
    slopes = fit("y ~ a + b", d, lam=0.01).params
    for responses in ["y"], other[["y"]], data[["y"]].to_numpy():
        found = rs.scan(responses, "a + b", data, rs.sales, lam=0.01, tol=1e-9)
        np.testing.assert_allclose(found["coef"], slopes, atol=1e-7)


@given(st.permutations(["a", "b", "z", "w"]))
def test_new_rows_and_groups_go_by_column_name(names):
    groups = pd.Series({"a": "one", "b": "two", "z": "one", "w": "three"})[names]
    res = rs.gper(X=BASE[["a", "b", "z"]], y=BASE["y"], groups=groups, lam=0.01)
    assert res.groups["one"] == ["a", "z"]
    new = BASE.loc[[3], names]
    for row in new, new.iloc[0], new.to_dict("list"), new.iloc[0].to_dict(), pl.from_pandas(new):
        assert res.predict(row).tolist() == pytest.approx([res.fittedvalues[3]])
    by_formula = rs.gper("y ~ a + b + z", BASE, lam=0.01)
    assert by_formula.predict(new.iloc[0])[3] == pytest.approx(by_formula.fittedvalues[3])


def test_a_default_index_goes_by_position():
    expected = fit("y ~ a + b", BASE)
    same(fit(X=BASE[["a", "b"]].set_axis(INDEXES[3]), y=BASE["y"]), expected)
    with pytest.warns(rs.DataWarning, match="paired by position"):
        same(fit(X=BASE[["a", "b"]].set_axis(1 + np.arange(N)), y=BASE["y"]), expected)


def test_labels_that_cannot_be_matched_are_refused():
    d = BASE.iloc[::-1]
    X, y = d[["a", "b"]].to_numpy(), d["y"].to_numpy()
    for call, message in [
        (lambda: fit(X=X, y=y, weights=d["w"]), "have no labels"),
        (lambda: fit("y ~ a", d.to_dict("list"), cluster=d["g"]), "have no labels"),
        (lambda: fit("y ~ a + b", {"y": d["y"], "a": BASE["a"], "b": X[:, 1]}), "different ind"),
        (lambda: fit(X=d[["a"]], y=d["y"].rename(lambda k: k // 2)), "y repeats"),
        (lambda: fit(X=d[["a", "b"]], y=y, groups=pd.Series([1, 2], ["b", "c"])), "lacks a"),
        (lambda: fit(X=d[["a", "b"]], y=y).predict(pd.Series({"a": 1, "c": 2})), "no column 'b'"),
        (lambda: rs.pcql("y ~ a", d, loss="l1l2", loss_weights={"l2": 1, "l1": 0}), "labels of"),
    ]:
        with pytest.raises(rs.RobustSparseError, match=message):
            call()


def test_a_frame_with_factors_but_no_labels_takes_those_of_y():
    d = BASE.assign(f=np.where(BASE["b"] > 0, "u", "v")).iloc[::-1]
    same(fit(X=pl.from_pandas(d[["a", "f"]]), y=d["y"]), fit("y ~ a + f", d))


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (["1", "2", "3a"], [1, 2]),
        (["1.0", "2.50", "x"], [1.0, 2.5]),
        ([1, 2, 3], ["1", "02"]),
        (["TRUE", "FALSE", "unsure"], [True, False]),
        (pd.to_datetime(["2020-01-01", "2021-01-01", "2022-01-01"]), ["2020-01-01", "2021-01-01"]),
    ],
)
def test_a_level_matches_its_own_text(fitted, new):
    res = rs.gper("y ~ C(site)", BASE.assign(site=list(fitted) * 8), penalty="none")
    np.testing.assert_allclose(res.predict({"site": new}), res.fittedvalues[:2])


@pytest.mark.parametrize("new", ["42", 42])
def test_codes_with_other_zeros_are_other_levels(new):
    res = rs.gper("y ~ C(icd)", BASE.assign(icd=["042", "0042", "V10"] * 8), penalty="none")
    with pytest.raises(rs.DataError, match=r"42.*not among the levels"):
        res.predict({"icd": [new]})
