"""Spellings from statsmodels, odd names, the caller's variables, and mistakes."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import robustsparse as rs

ols = partial(rs.gper, penalty="none")


@pytest.mark.parametrize(
    "terms",
    [
        "C(race)",
        'C(group, Treatment(reference="white"))',
        "C(group, Treatment(1))",
        "C(race, Sum)",
        "C(race, Sum(omit=1))",
        "C(race, Helmert) + C(ht, Diff)",
        "C(race, Poly)",
        "C(race, levels=[3, 2, 1])",
        "C(race, [[1, 0], [0, 1], [-1, -2]])",
        "C(race) * smoke",
        "np.log(lwt) + I(age ** 2)",
        "bs(age, df=5, degree=2, lower_bound=10, upper_bound=50)",
        "cr(age, df=4) - 1",
        "cc(age, df=4, constraints='center')",
        "te(cr(age, df=3), cr(lwt, df=3)) - 1",
        "center(age) + standardize(lwt)",
        "I((age > 25) & ~(smoke == 1))",
        "np.where(age > 25, lwt, 0)",
        'Q("age")',
        "race.map({1: 0.0, 2: 5.0, 3: 1.0})",
        "(age + lwt + smoke) ** 2",
    ],
)
def test_equals_statsmodels(births, terms):
    ours, theirs = ols(f"bwt ~ {terms}", births), smf.ols(f"bwt ~ {terms}", births).fit()
    np.testing.assert_allclose(ours.model.exog, theirs.model.exog, atol=1e-10)
    new = births.iloc[[5, 60, 130]]
    np.testing.assert_allclose(ours.predict(new), theirs.predict(new), rtol=1e-7)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ours)).predict(new), ours.predict(new))


@pytest.mark.parametrize("terms", ["C(race):C(smoke)", "C(race):C(smoke) - 1", "age:C(race):C(ui)"])
def test_interactions_without_their_margins_span_the_same(births, terms):
    theirs = smf.ols(f"bwt ~ {terms}", births).fit()
    ours = ols(f"bwt ~ {terms}", births)
    assert len(ours.params) == len(theirs.params)
    np.testing.assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-8)


def test_names_follow_the_order_and_spelling_given(births):
    res = ols("bwt ~ ui + C( race ) + bs(age,3) + group:ht", births)
    assert list(res.groups) == ["ui", "C( race )", "bs(age,3)", "group:ht"]
    assert list(res.params.index[:4]) == ["Intercept", "ui", "C( race )[T.2]", "C( race )[T.3]"]
    assert res.groups["bs(age, 3)"] == [f"bs(age,3)[{k}]" for k in (1, 2, 3)]
    with pytest.raises(KeyError, match="Did you mean 'bs"):
        res.groups["bs(age,4)"]


ODD = ["gene.1", "HLA-A", "1389163_at", "1377", "my var", "class", "âge", "a^b|c~d", "C", "scale"]


@pytest.mark.parametrize("name", ODD)
@pytest.mark.parametrize("form", ["`{}`", 'Q("{}")'])
def test_odd_names(births, name, form):
    renamed, quoted = births.rename(columns={"age": name}), form.format(name)
    for terms in ("{}", "bs({}, 3) + C(race)", "I({}^2):smoke", "scale({})"):
        expected = ols("bwt ~ " + terms.format("age"), births).fittedvalues
        res = ols("bwt ~ " + terms.format(quoted), renamed)
        np.testing.assert_allclose(res.predict(renamed), expected)


@pytest.mark.parametrize("name", ["gene.1", "class", "âge", "1389163_at"])
def test_names_that_need_no_quotes(births, name):
    res = ols(f"bwt ~ {name} + log({name})", births.rename(columns={"age": name}))
    np.testing.assert_allclose(res.params, ols("bwt ~ age + log(age)", births).params)


@pytest.mark.parametrize("pair", [("HLA-A", "HLA.A"), ("my var", "my_var"), ("my var", "myvar")])
def test_similar_names_keep_their_own_state(births, pair):
    renamed = births.rename(columns=dict(zip(["age", "lwt"], pair, strict=True)))
    res = ols("bwt ~ bs(`{}`, 4) + bs(`{}`, 4)".format(*pair), renamed)
    expected = ols("bwt ~ bs(age, 4) + bs(lwt, 4)", births).fittedvalues
    np.testing.assert_allclose(res.predict(renamed.head()), expected.head())


@pytest.mark.parametrize("response", ["scale(`gene.1`)", 'Q("gene.1")', "log(gene.1)", "gene.1/2"])
def test_dot_leaves_out_the_response(births, response):
    data = births[["bwt", "age", "group"]].rename(columns={"bwt": "gene.1"})
    assert list(ols(f"{response} ~ .", data).groups) == ["age", "group"]


def test_dot_never_evaluates_names(births):
    names = ["1/0", "a`b", "exit()", 7]
    data = births[["bwt", "age", "lwt", "group", "smoke"]].set_axis(["bwt", *names], axis=1)
    assert list(ols("bwt ~ .", data).groups) == list(map(str, names))
    assert len(ols("bwt ~ (.)^2", data).groups) == 10


def test_dot_bypasses_the_engine(monkeypatch):
    from robustsparse.design import engine, expression

    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3000))).add_prefix("g")
    built = []
    monkeypatch.setattr(engine, "SimpleFormula", None)
    monkeypatch.setattr(engine, "DefaultFormulaParser", None)
    run = expression.Expression._run
    monkeypatch.setattr(expression.Expression, "_run", lambda *a: built.append(1) or run(*a))
    res = rs.sales("g0 ~ . - g1", data, lam=0.5)
    np.testing.assert_allclose(res.predict(data), res.fittedvalues)
    assert len(res.params) == 2999
    assert len(built) == 1  # the response


def test_offset(births):
    births["z"] = 10.0 * births["lwt"]
    res = rs.gper("bwt ~ age + smoke + offset(z)", births, tau=0.8, lam=5)
    shifted = rs.gper("I(bwt - z) ~ age + smoke", births, tau=0.8, lam=5)
    np.testing.assert_allclose(res.params, shifted.params)
    np.testing.assert_allclose(res.predict(births), shifted.fittedvalues + births["z"])
    np.testing.assert_allclose(res.resid, shifted.resid)


def test_callers_variables_and_functions(births):
    degree, scale = 2, 10  # noqa: F841 (the formula uses them)
    z = births["lwt"].to_numpy()  # noqa: F841

    def halve(x):
        return x / 2

    res = ols("bwt ~ poly(age, degree) + halve(z) + scale(I(ftv * scale))", births)
    expected = ols("bwt ~ poly(age, 2) + I(lwt / 2) + scale(ftv)", births)
    np.testing.assert_allclose(res.params, expected.params)
    np.testing.assert_allclose(res.predict(births), expected.fittedvalues)
    new = births.head().assign(z=births["lwt"])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(res)).predict(new), res.fittedvalues[:5])
    with pytest.raises(rs.DataError, match="'z'"):
        res.predict(births.head())


def test_matrix_is_one_term(births):
    G = births[["age", "lwt"]].to_numpy()
    res = ols("bwt ~ G + smoke", births)
    assert res.groups["G"] == ["G[1]", "G[2]"]
    np.testing.assert_allclose(res.params, ols("bwt ~ age + lwt + smoke", births).params)
    new = {"G": G[:3], "smoke": births["smoke"].to_numpy()[:3]}
    np.testing.assert_allclose(res.predict(new), res.fittedvalues[:3])


@pytest.mark.parametrize("term", ["bs(age, df=5)", "patsy.bs(age, df=5)"])
def test_patsys_spline_does_not_relearn_its_knots(births, term):
    bs = patsy.bs  # noqa: F841
    res = ols(f"bwt ~ {term}", births)
    np.testing.assert_allclose(res.predict(births.head(20)), res.fittedvalues[:20])


@pytest.mark.parametrize("term", ["I(age - mean(age))", "I(age / age.std())", "cut(age, 3)"])
def test_summaries_are_remembered(births, term):
    res = ols(f"bwt ~ {term}", births)
    np.testing.assert_allclose(res.predict(births.head(3)), res.fittedvalues[:3])


@pytest.mark.parametrize(
    "term", ["age.rank()", "age.cumsum()", "np.roll(age, 1)", "I(age - age[0])", "pd.qcut(age, 2)"]
)
def test_a_term_that_depends_on_other_rows_refuses_new_data(births, term):
    res = ols(f"bwt ~ {term}", births)
    with pytest.raises(rs.FormulaError, match="depends on the other rows"):
        res.predict(births.head())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("bwt ~ . - agee", "'agee'.*Did you mean 'age'"),
        ("bwt ~ age - log(lwtt)", "'lwtt'"),
        ("bwt ~ bss(age, 3)", "Did you mean 'bs'"),
        ("bwt ~ poly(smoke, 2)", "2 distinct values"),
        ("bwt ~ poly(age, lwt)", "one variable"),
        ("bwt ~ bs(age, 2)", "at least 3"),
        ("bwt ~ 1377", "backticks"),
        ("bwt ~ HLA-A", "`HLA-A`"),
        ("bwt ~ age * 2", r"inside I\(\)"),
        ("bwt ~ (age - 1)", "outside any brackets"),
        ("bwt ~ age:(1 | race)", "not a term|[Rr]andom effects"),
        ("bwt ~ age | smoke", "only in cosales and cogper"),
        ("bwt ~ age +", "ends where"),
        ("bwt ~ age lwt", "Cannot read"),
        ("bwt ~ log(age", "closing"),
        ("bwt ~ bwt + age", "also stands among"),
        ("bwt ~ age:offset(lwt)", "interaction"),
        ("bwt ~ mean(age)", "189 rows"),
        ("bwt ~ relevel(factor(ftv), ref=1)", "as a position"),
        ("bwt ~ C(group, Treatment('green'))", "green"),
        ("age + lwt", "response ~ terms"),
    ],
)
def test_mistakes_are_named(births, formula, message):
    with pytest.raises(rs.FormulaError, match=message):
        ols(formula, births.assign(**{"HLA-A": 1.0}))


@pytest.mark.parametrize(
    "basis",
    ["bs(age, 4)", "ns(age, 3, Boundary.knots=c(18, 30))", "poly(age, 2)", "poly(age, 2, raw=TRUE)",
     "cr(age, df=3) - 1", "cc(age, df=3) - 1", "te(cr(age, df=3), cr(lwt, df=3)) - 1"],
)  # fmt: skip
def test_every_basis_warns_outside_its_range(births, basis, tmp_path):
    res = rs.gper(f"bwt ~ {basis}", births, penalty="none")
    res.save(tmp_path / "fit")
    for model in res, rs.load(tmp_path / "fit"):
        model.predict(births)
        with pytest.warns(rs.ExtrapolationWarning, match="1 value.* of age"):
            model.predict({"age": [20, 240], "lwt": [120, 120]})
    with pytest.warns(rs.ExtrapolationWarning):
        res.effect("age", [20, 240])
