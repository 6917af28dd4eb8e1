"""Conclusions that hold under correlation, skew and rare levels, and their summary."""

import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, linked
from scipy import stats

import robustsparse as rs

QUICK = {"lam": 1e3, "n_lambdas": 1}


def test_noise_on_linked_variants_gives_few_findings():
    G, clusters, count = linked(0, 600, 60), np.arange(600) // 4, 0
    for seed in range(40):
        y = np.random.default_rng(seed).lognormal(size=600)
        res = rs.sales(X=G, y=y, cluster=clusters if seed % 2 else None, **QUICK)
        count += (
            bool(res.findings().found["effect"]) or res.debias().adjusted_pvalues().min() < 0.05
        )
    assert stats.binomtest(count, 40, 0.05, "greater").pvalue > 0.01


def test_mean_spread_and_skew_are_told_apart():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 2, (4000, 4)), columns=["a", "b", "c", "d"])
    errors = (rng.gamma(4, size=4000) - 4) / 2 * (1 - 2 * data["c"])
    data["y"] = data["a"] + (1 + data["b"]) * errors
    res = rs.cogper("y ~ .", data)
    assert res.findings(0.01).found == {"mean": ["a"], "spread": ["b"], "skew": ["c"]}
    roles = res.summary().tables[3]["value"]
    assert (roles["Spread only"], roles["Skew"]) == ("b", "c")
    assert "a" in (roles["Mean only"], roles["Mean and spread"])


@pytest.mark.parametrize("fit", [rs.sales, rs.cosales, rs.quantile])
def test_a_signal_among_copies_is_a_set(fit):
    G = np.hstack([linked(1, 500, 300), linked(2, 500, 300)])
    G[:, 151] = G[:, 150]
    y = 0.8 * G[:, 150] + np.random.default_rng(0).normal(size=500)
    (members,) = fit(X=G, y=y, **QUICK).findings(0.01).sets.values()
    assert {"x150", "x151"} <= set(members)
    assert len(members) < 15


def test_stability_counts_by_set():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 100))
    X[:, 1:5] = X[:, [0]] + 0.05 * X[:, 1:5]
    res = rs.sales(X=X, y=X[:, :5].mean(axis=1) + rng.normal(size=200), lam=0.3)
    (lead,) = res.findings().sets
    assert res.stability(20)["frequency"].max() < 1
    assert res.stability(20, sets=True).loc[lead, "frequency"] == 1


def test_one_stray_answer_does_not_hide_a_factor():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"school": ["low", "high"] * 200 + ["unknown"], "x": rng.normal(size=401)})
    data["y"] = (data["school"] == "high") + rng.normal(size=401)
    assert rs.gper("y ~ school + x", data).findings().table.loc["school", "effect"] < 0.001


def test_the_default_summary_shows_the_debiased_estimates(births):
    res = rs.gper(FORMULA, births, lam=60)
    table, valid = res.summary().tables[1], res.debias()
    for column, values in [
        ("coef", res.params),
        ("debiased", valid.params),
        ("P>|z|", valid.pvalues),
    ]:
        np.testing.assert_allclose(table[column], values[table.index], rtol=1e-9)
    assert str(res.summary()).count("\n* ") <= 4
    np.testing.assert_array_equal(res.summary("naive").tables[1]["std err"], res.bse.dropna())


def test_a_main_effect_beside_an_unselected_interaction_is_explained(births):
    res = rs.gper("bwt ~ smoke * ftv + ui", births, lam=100)
    assert {"smoke", "smoke:ftv"} & set(res.selected_groups) == {"smoke"}
    assert "Beside an interaction" in str(res.summary())
    assert "Beside an interaction" not in str(
        rs.gper("bwt ~ smoke + ftv + ui", births, lam=100).summary()
    )


def test_errors_that_rest_on_a_handful_of_rows_warn():
    X = np.random.default_rng(0).normal(size=(100, 3))
    res = rs.quantile(X=X[:, :2], y=X[:, 0] + X[:, 2], tau=0.99, penalty="none")
    with pytest.warns(rs.DataWarning, match="beyond the fit"):
        assert len(res.bse) == 3


def test_quantile_errors_follow_the_local_spread():
    rng, wide = np.random.default_rng(0), np.arange(8000) % 2
    y = (1 + 19 * wide) * rng.normal(size=8000)
    res = rs.quantile("y ~ wide", {"y": y, "wide": wide}, tau=0.9, penalty="none")
    exact = np.sqrt(0.09 / 4000) / stats.norm.pdf(stats.norm.ppf(0.9)) * np.array([1, 20])
    np.testing.assert_allclose(res.get_prediction({"wide": [0, 1]}).se_mean, exact, rtol=0.2)


def test_quantile_errors_hold_in_a_thin_tail():
    """The 21 rows on the fit are as many as the kernel finds beside them."""
    slopes, errors = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        res = rs.quantile(
            X=rng.normal(size=(2000, 20)), y=rng.lognormal(size=2000), tau=0.95, penalty="none"
        )
        slopes.append(res.params[1:])
        errors.append(res.bse[1:])
    exact = np.sqrt(0.95 * 0.05 / 2000) / stats.lognorm.pdf(stats.lognorm.ppf(0.95, 1), 1)
    assert np.mean(errors) == pytest.approx(exact, rel=0.1)
    assert np.mean(np.abs(slopes) > 1.96 * np.array(errors)) < 0.07


@pytest.mark.filterwarnings("ignore:.*rows")
def test_quantile_errors_allow_for_a_noisy_density():
    """Ten rows lie above the fit. A t statistic on so few has a variance of about 1.3."""
    z = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        res = rs.quantile(
            X=rng.normal(size=(100, 4)), y=rng.normal(size=100), tau=0.9, penalty="none"
        )
        z.append(res.params[1:] / res.bse[1:])
    assert 0.8 < np.mean(np.square(z)) < 1.25


def test_exports_hold_every_term():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 40))).add_prefix("v").add_suffix("_")
    summary = rs.sales(X=X, y=X["v0_"] + rng.normal(size=300)).debias().summary()
    assert all(name in summary.as_csv() and name in summary.as_json() for name in X)


def test_a_refit_keeps_a_scale_term_in_the_mean():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=3000)
    data = {"x": x, "y": 0.3 * x + (1 + 2 * x) * rng.normal(size=3000)}
    res = rs.cogper("y ~ x", data, lam=0.5, scale_ratio=0.01)
    assert (res.mean_groups, res.scale_groups) == ([], ["x"])
    np.testing.assert_allclose(res.refit().params, rs.cogper("y ~ x", data, penalty="none").params)
