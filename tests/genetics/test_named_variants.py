"""Variants that a formula names, and the scores of people who lack calls."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from genetic_cases import fileset, random_counts
from scipy.special import ndtri

import robustsparse as rs

N, P = 300, 30
IDS = [f"rs{k}" for k in range(P - 1)] + ["2:5:A:G"]
COUNTS = random_counts(N, P)
COUNTS[:4, 3] = np.nan


@pytest.fixture(scope="module")
def G(tmp_path_factory):
    return fileset(tmp_path_factory.mktemp("named") / "g", COUNTS, sid=IDS)


@pytest.fixture
def people(G):
    rng = np.random.default_rng(1)
    age = rng.normal(size=N)
    y = age + np.nan_to_num(COUNTS[:, 3]) * (1 + age) + COUNTS[:, 20] + rng.normal(size=N)
    return pd.DataFrame({"age": age, "y": y}, G.index)[::-1]


def as_columns(G, people, names):
    return people.join(pd.DataFrame(COUNTS, G.index, IDS)[names])


def test_one_variants_counts(G):
    expected = pd.Series(COUNTS[:, 3], G.index, name="rs3")
    pd.testing.assert_series_equal(G[::-1]._variant_counts("rs3"), expected[::-1])


@pytest.mark.parametrize(
    "terms", ["age + rs3", "age * rs3", "C(rs3) + `2:5:A:G`", "age | Q('rs3')"]
)
def test_a_named_variant_is_a_column_of_the_data(G, people, terms, tmp_path):
    named = [name for name in ("rs3", IDS[-1]) if name in terms]
    method = rs.cosales if "|" in terms else rs.sales
    ours = method(f"y ~ {terms}", people, X=G, lam=0.05)
    others = G[:, ~G.columns.isin(named)]
    theirs = method(f"y ~ {terms}", as_columns(G, people, named), X=others, lam=0.05)
    pd.testing.assert_series_equal(ours.params, theirs.params)
    assert ours.nobs == N - 4
    ours.save(tmp_path / "fit.zip")
    alleles = {"allele_1": ["G"] * P, "allele_2": ["A"] * P}
    swapped = fileset(tmp_path / "new", 2 - COUNTS[:, ::-1], sid=IDS[::-1], **alleles)
    for model in ours, rs.load(tmp_path / "fit.zip"):
        predicted = model.predict(people, X=swapped)
        np.testing.assert_allclose(predicted, theirs.predict().reindex(people.index))


def test_a_column_of_the_data_wins(G, people):
    data = people.assign(rs3=people["age"])
    ours = rs.sales("y ~ rs3", data, X=G, lam=0.05)
    theirs = rs.sales("y ~ age", people, X=G[:, G.columns != "rs3"], lam=0.05)
    np.testing.assert_allclose(ours.params, theirs.params)
    scans = (rs.gwas(f"y ~ {name}", data, X=G).table for name in ("rs3", "age"))
    pd.testing.assert_frame_equal(*scans)


def test_the_dot_does_not_stand_for_a_named_variant(G, people):
    names = rs.sales("y ~ . + age:rs3", people, X=G, lam=0.05).params.index
    assert list(names[:4]) == ["Intercept", "age", "age:rs3", "rs0"] and "rs3" not in names


def test_options_that_go_by_the_columns_of_x(G, people):
    options = {"unpenalized": "rs3", "lam": 0.05}
    others = G[:, G.columns != "rs3"]
    data = as_columns(G, people, ["rs3"])
    theirs = rs.gper("y ~ rs3", data, X=others, groups=others.windows(50), **options)
    for groups in G.windows(50), G.windows(50).to_numpy():
        ours = rs.gper("y ~ rs3", people, X=G, groups=groups, **options)
        pd.testing.assert_series_equal(ours.params, theirs.params)
    theirs = rs.sales("y ~ rs3", data, X=others, kinship=True, **options)
    ours = rs.sales("y ~ rs3", people, X=G, kinship=G, **options)
    np.testing.assert_allclose(ours.predict(people, X=G), theirs.predict(data, X=others))


def test_a_conditional_scan(G, people):
    table = rs.gwas("y ~ age * rs3", people, X=G).table
    theirs = smf.ols("y ~ age * rs3 + rs20", as_columns(G, people, ["rs3", "rs20"])).fit()
    expected = theirs.params["rs20"], theirs.bse["rs20"]
    assert tuple(table.loc["rs20", ["beta", "se"]]) == pytest.approx(expected)
    assert np.isnan(table.loc["rs3", "p"])


def test_a_named_variant_that_new_genotypes_lack(G, people):
    res = rs.sales("y ~ rs3", people, X=G, lam=0.05)
    others = G[:, G.columns != "rs3"]
    with pytest.raises(rs.DataError, match=r"absent \(rs3\)"):
        res.predict(people, X=others)
    with pytest.warns(rs.DataWarning, match="rs3"):
        imputed = res.predict(people, X=others, absent="mean")
    at_mean = people.assign(rs3=np.nanmean(COUNTS[:, 3]))
    np.testing.assert_allclose(imputed, res.predict(at_mean, X=G))


def test_names_that_cannot_be_used(G, people, tmp_path):
    with pytest.raises(rs.FormulaError, match="every variant"):
        rs.sales("y ~ rs3", people, X=G[:, ["rs3"]])
    split = fileset(tmp_path / "split", COUNTS[:, :3], sid=["rs7", "rs7", "rs8"])
    with pytest.raises(rs.FormulaError, match="`1:1:A:G`"):
        rs.gwas("y ~ rs7", people, X=split)


@pytest.mark.parametrize("lam", [0.01, 0.3])  # a score of many variants, and of very few
def test_a_person_with_almost_no_calls_gets_no_score(G, people, tmp_path, lam):
    counts = COUNTS.copy()
    counts[10, 1:] = np.nan
    counts[11, [3, 20]] = np.nan
    new = fileset(tmp_path / "new", counts, sid=IDS)
    by_formula = rs.sales("y ~ age", people, X=G, lam=lam)
    by_matrix = rs.sales(X=G, y=people["y"], lam=lam)
    for res, data in (by_formula, people), (by_matrix, None):
        with pytest.warns(rs.DataWarning, match="no call for most.*p10"):
            scores = res.predict(data, X=new)
        assert list(scores.index[scores.isna()]) == ["p10"]
        with pytest.warns(rs.DataWarning, match="average person"):
            assert res.predict(data, X=new, absent="mean").notna().all()
    assert by_formula.predict(people.drop("p10"), X=new).notna().all()


def test_a_person_with_a_third_of_the_calls_gets_a_score_and_a_warning(G, people, tmp_path):
    counts = COUNTS.copy()
    counts[10, np.arange(P) % 3 > 0] = np.nan
    res = rs.sales(X=G, y=people["y"], penalty="none")
    with pytest.warns(rs.DataWarning, match="p10"):
        assert res.predict(X=fileset(tmp_path / "new", counts, sid=IDS)).notna().all()


def test_ranks_do_not_hide_plinks_missing_code(G, people):
    people.iloc[:3, 1] = -9
    with pytest.warns(rs.DataWarning, match="ranks values of -9"):
        rs.gwas("rint(y) ~ age", people, X=G)
    with pytest.warns(rs.DataWarning, match="ranks values of -9"):
        rs.sales("rint(y) ~ age", people, X=G, lam=0.1)


def test_each_trait_of_a_scan_is_ranked_among_its_own_people(G, people):
    people["z"] = np.exp(people["age"]).mask(people["y"] > 3)
    with pytest.warns(rs.DataWarning, match="dropped for missing values"):
        scans = rs.gwas("cbind(rint(y), rint(z)) ~ rs3", people, X=G)
    for name in "y", "z":
        rows = as_columns(G, people, ["rs3"]).dropna(subset=[name, "rs3"])
        rows["score"] = ndtri((rows[name].rank() - 0.375) / (len(rows) + 0.25))
        expected = smf.ols("score ~ rs3 + rs20", as_columns(G, rows, ["rs20"])).fit().params["rs20"]
        assert scans[f"rint({name})"].table.loc["rs20", "beta"] == pytest.approx(expected)
