"""A list of data sets as data: the pooled findings, and saving."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import reference

import robustsparse as rs
from robustsparse.fits.pooled_evidence import df_of_tests
from robustsparse.fits.pooled_leads import _common_sets
from robustsparse.inference.pooling import pooled_pvalues

THEIRS = reference("pooled.json")


def study(seed=0, n=300):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "u"])
    data["near"] = data["x"] + 0.05 * rng.normal(size=n)
    return data.assign(y=data["x"] + np.exp(0.5 * data["z"]) * rng.normal(size=n))


def jittered(data, names, sd, m=3):
    rng = np.random.default_rng(1)
    return [
        data.assign(**{k: data[k] + sd * rng.normal(size=len(data)) for k in names})
        for _ in range(m)
    ]


def test_pooled_tests_are_mitmls():
    for term, count in ("g", 2), ("x", 1):
        theirs = THEIRS["D2"][term]
        ours = pooled_pvalues(np.array(theirs["single"])[:, None], count)
        assert ours[0] == pytest.approx(theirs["pooled"], rel=1e-6, abs=0)
    data = pd.read_csv(Path(__file__).parents[1] / "reference" / "survey.csv")
    imputed = [data.assign(x=data[f"x{k}"]) for k in range(1, 6)]
    res = rs.gper("y ~ x + g", imputed, penalty="none", cov_type="cql")
    assert res.wald_test_terms().table.loc["g", "pvalue"] == pytest.approx(THEIRS["D1"], rel=1e-6)


@pytest.mark.parametrize(
    "name", ["sales", "cosales", "quantile", "ra_lasso", "outlier_lasso", "pcql"]
)
@pytest.mark.filterwarnings("ignore::robustsparse.RobustSparseWarning")
def test_every_fit_function_pools_its_debiased_fits(name):
    imputed, fit = jittered(study(n=120), ["y"], 0.2, m=2), getattr(rs, name)
    res = fit("y ~ x + z", imputed, n_lambdas=5, cv=3)
    by_hand = rs.pool([fit("y ~ x + z", data, n_lambdas=5, cv=3).debias() for data in imputed])
    pd.testing.assert_frame_equal(res.tidy(), by_hand.tidy())
    assert "x" in next(iter(res.findings().found.values()))
    assert "What each term moves" in str(res.summary())


def test_copies_of_one_data_set_have_its_findings():
    data, formula = study(), "y ~ x + near + z * u"
    single, pooled = (rs.cogper(formula, own, lam=0.05) for own in (data, [data] * 3))
    assert len(single.findings().sets[single.findings().found["mean"][0]]) == 2
    pd.testing.assert_frame_equal(pooled.findings().table, single.findings().table)
    assert pooled.findings().sets == single.findings().sets
    pd.testing.assert_frame_equal(pooled.explain("z"), single.explain("z"))
    for options in {}, {"n_resamples": 99}:
        pd.testing.assert_frame_equal(*(x.scale_test(**options).table for x in (pooled, single)))


def test_a_signal_is_found_once_although_its_lead_changes():
    data = study()
    swapped = data.rename(columns={"x": "near", "near": "x"})
    leads = [rs.gper("y ~ x + near + u", own).findings().found["effect"] for own in (data, swapped)]
    assert leads[0] != leads[1]
    sets = rs.gper("y ~ x + near + u", [data, swapped] * 2).findings().sets
    assert [sorted(members) for members in sets.values()] == [["near", "x"]]


@pytest.mark.filterwarnings("ignore::robustsparse.DataWarning")
@pytest.mark.parametrize("random", ["", " + (1 | id)"])
def test_among_many_terms_every_imputation_tests_the_same_lead(random, tmp_path):
    """Each imputation gives the p-value 1 to a term that is not its own lead."""
    rng, n = np.random.default_rng(0), 240
    X = rng.normal(size=(n, 1010))
    X[:, 1] = 0.85 * X[:, 0] + 0.5 * X[:, 1]
    errors = rng.normal(size=n)
    data = pd.DataFrame({"id": np.arange(n) // 8, "noise": rng.normal(size=n)})
    imputed = [data.assign(y=X[:, k] + np.exp(0.6 * X[:, k]) * errors) for k in (0, 1, 0, 0, 0, 0)]
    options = {"X": X, "lam": 0.3, "scale_ratio": 1.0}
    second = rs.cosales("y ~ 1" + random, imputed[1], **options).findings()
    assert second.found["spread"] == ["x1"] and second.table.loc["x0", "spread"] == 1
    res = rs.cosales("y ~ 1" + random, imputed, **options)
    findings = res.findings()
    assert findings.found["mean"] == findings.found["spread"] == ["x0"]
    assert findings.sets == {"x0": ["x0", "x1"]}
    assert res.explain("x0", "noise").loc["x0:noise", "spread_p"] < 1e-3
    res.save(tmp_path / "fit")
    assert str(rs.load(tmp_path / "fit").findings()) == str(findings)


def test_a_sets_other_member_is_explained_in_place_of_its_lead():
    data = study().assign(near=lambda d: d["z"] + 0.05 * d["u"])
    res = rs.cogper("y ~ x + z + near", data, penalty="none")
    lead, member = res.findings().sets[res.findings().found["spread"][0]]
    for term in lead, member:
        assert res.explain(term).loc[f"{term}:x", "spread_p"] < 1e-6


def test_maketables_and_the_chart_take_pooled_results():
    from maketables import ETable

    data = study()
    res = rs.gper("y ~ x", jittered(data, ["y"], 0.1), penalty="none")
    assert ETable([res], model_stats=["N"]).df.iloc[-1, 0] == "300"
    x, median = res.plot_centiles("x", q=[0.5]).lines[0].get_data()
    np.testing.assert_allclose(res.centile_table("x", x[:3], q=0.5)["estimate"], median[:3])
    with pytest.raises(AttributeError, match="single data set"):
        res.plot_path()


def test_what_only_some_imputations_show_is_no_finding():
    data = study()
    imputed = [data.assign(y=data["y"] + slope * data["u"]) for slope in (0.6, 0.0, 0.1, 0.5)]
    assert rs.gper("y ~ x + u", imputed[0]).findings().found["effect"] == ["x", "u"]
    assert rs.gper("y ~ x + u", imputed).findings().found["effect"] == ["x"]


def test_an_interaction_explains_a_pooled_spread():
    data = study(n=600).assign(a=lambda d: 1.0 * (d["u"] > 0.8))
    data["y"] = 2.5 * data["a"] * data["x"] + np.random.default_rng(2).normal(size=600)
    res = rs.cogper("y ~ a + x", jittered(data, ["y"], 0.1), penalty="none")
    assert not res.findings().found["spread"]
    assert set(res.findings().explained["a"].split(":")) == {"a", "x"}
    assert res.explain("a").index[0] == "a:x"
    with pytest.raises(rs.OptionError, match="cogper"):
        rs.gper("y ~ a + x", [data, data], penalty="none").scale_test()


def test_a_wide_design_has_estimates_of_whatever_any_imputation_selected():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 1100))
    imputed = [pd.DataFrame({"y": 2 * X[:, 0] + 2 * X[:, k] + rng.normal(size=80)}) for k in (1, 2)]
    res = rs.sales("y ~ 1", imputed, X=X, lam=0.9)
    assert res.params[["x0", "x1", "x2"]].notna().all()


@pytest.mark.parametrize("tau", [0.8, [0.3, 0.8]])
def test_pooled_results_are_saved_whole(tau, tmp_path):
    data = study().assign(psu=np.arange(300) % 20, stratum=np.arange(300) % 10)
    data["band"] = pd.cut(data["u"], [-9, 0, 9])
    imputed = rs.impute_censored("y ~ x + z + band", data, -1.0, m=2)
    res = rs.gper("y ~ x + z + band", imputed, tau=tau, lam=0.02, cluster="psu", strata="stratum")
    res.save(tmp_path / "first", data=True)
    rs.load(tmp_path / "first").save(tmp_path / "second", data=True)
    loaded = rs.load(tmp_path / "second")
    assert type(loaded) is type(res)
    for text in "summary", "findings", "methods_text":
        assert str(getattr(loaded, text)()) == str(getattr(res, text)())
    pd.testing.assert_frame_equal(loaded.tidy(), res.tidy())
    pd.testing.assert_frame_equal(*(x.means("band").iloc[:, :2] for x in (loaded, res)))
    if tau == 0.8:
        pd.testing.assert_frame_equal(*(x.centile_table("x", q=0.5) for x in (loaded, res)))
    else:
        pd.testing.assert_frame_equal(loaded.equality_test().table, res.equality_test().table)


def test_a_list_that_is_no_imputation_is_refused():
    data = study()
    with pytest.raises(rs.ArgumentError, match="at least two"):
        rs.gper("y ~ x", [data])
    with pytest.raises(rs.ArgumentError, match="DataFrame"):
        rs.gper("y ~ x", data.to_dict("records"))
    with pytest.raises(rs.RobustSparseError) as error:
        rs.gper("y ~ x", [data, data.drop(columns="x")])
    assert "data set 2 of 2" in error.value.__notes__[0]


def test_only_a_correlated_term_stands_in_for_a_lead():
    rng = np.random.default_rng(0)
    lead, noise, other, y = rng.normal(size=(4, 300))
    data = pd.DataFrame({"lead": lead, "twin": lead + 0.3 * noise, "other": other, "y": y})
    spec = rs.gper("y ~ lead + twin + other", data, penalty="none")._spec
    by_imputation = [{"lead": []}, {"twin": []}, {"other": []}]
    assert _common_sets(spec, "effect", ["lead"], by_imputation) == {"lead": ["twin"]}


def test_a_global_test_of_copies_of_one_column_has_one_degree_of_freedom():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 8))
    X[:, 1:4] = X[:, :1] + 0.01 * X[:, 1:4]
    res = rs.gper(X=X, y=rng.normal(size=400), groups=["alike"] * 4 + ["unlike"] * 4)
    terms = pd.Index(["alike", "unlike"])
    df = df_of_tests(res._estimates, 0, terms, by_global_test=True)
    np.testing.assert_allclose(df, [1, 4], rtol=0.05)
