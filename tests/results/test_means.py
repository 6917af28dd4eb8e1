"""Adjusted means, joint effects and differences between taus, against R and against predictions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import reference

import robustsparse as rs

DATA = pd.read_csv(Path(__file__).parents[1] / "reference" / "survey.csv")
DATA = DATA.assign(h=np.where(DATA["x1"] > 0, "u", "v"), b=1 * (DATA["g"] == "b"))
SURVEY = {"weights": "w", "cluster": "psu", "strata": "stratum"}
R = reference("means.json")


def average(res, data, which=None, **values):
    return np.average(res.predict(data.assign(**values), which), weights=data["w"])


def test_as_emmeans_and_svypredmeans():
    plain = rs.gper("y ~ x + h + g", DATA, penalty="none").means("g")
    np.testing.assert_allclose(plain["estimate"], R["emmeans"]["estimate"], 1e-6)
    np.testing.assert_allclose(plain["std_error"], R["emmeans"]["se"], 0.1)  # ours are robust
    survey = rs.gper("y ~ x + h + b", DATA, penalty="none", **SURVEY).means("b")
    np.testing.assert_allclose(survey["estimate"], R["survey"]["estimate"], 1e-6)
    np.testing.assert_allclose(survey["std_error"], R["survey"]["se"], 1e-6)


@pytest.mark.parametrize("design", [{"weights": "w"}, SURVEY])
def test_means_and_joint_effects_are_averages_of_predictions(design):
    formula = "y ~ ns(x, 2) * g + x2 * x + offset(0.3 * x)"
    res = rs.gper(formula, DATA, penalty="none", **design)
    table = res.means("x", [-1, 1], by=DATA["h"])
    joint = res.effect({"x": [-1, 1], "x2": [0, 2], "g": ["c", "a"]}, by=DATA["h"])
    for level, rows in DATA.groupby("h"):
        expected = [average(res, rows, x=x) for x in (-1, 1)]
        np.testing.assert_allclose(table.loc[level, "estimate"], expected, 1e-6)
        change = average(res, rows, x=1, x2=2, g="a") - average(res, rows, x=-1, x2=0, g="c")
        assert joint.loc[level, "estimate"].item() == pytest.approx(change)
    np.testing.assert_allclose(
        res.effect({"x": [-1, 1]}).iloc[:, :3], res.effect("x", [-1, 1]).iloc[:, :3]
    )


def test_a_list_moves_from_the_first_to_the_third_quartile():
    res = rs.gper("y ~ x + x2 + h + g", DATA, penalty="none")
    low, high = np.quantile(DATA[["x", "x2"]], [0.25, 0.75], 0, method="averaged_inverted_cdf")
    test = res.t_test(f"{high[0] - low[0]} * x + {high[1] - low[1]} * x2 + h[T.v]")
    row = res.effect(["x", "x2", "h"]).iloc[0]
    np.testing.assert_allclose(row[["estimate", "std_error"]].tolist(), [*test.effect, *test.sd])
    assert list(res.means("x").index[::2]) == pytest.approx([low[0], high[0]])
    for wrong, words in (["x", "g"], "g needs two values"), (["x", "x"], "twice"), ([], "at least"):
        with pytest.raises(rs.OptionError, match=words):
            res.effect(wrong)
    with pytest.raises(rs.OptionError, match="in a dict"):
        res.effect(["x", "x2"], [0, 1])
    rare = rs.gper("y ~ x + z", DATA.assign(z=(DATA["x2"] - 1.5).clip(0)), penalty="none")
    with pytest.raises(rs.DataError, match="would not move"):
        rare.effect(["x", "z"])


def test_the_means_of_each_block_of_a_coupled_fit_add_up():
    res = rs.cogper("y ~ x + g + offset(x2)", DATA, tau=0.8)
    mean, scale, whole = (
        res.means("g", which=x)["estimate"] for x in ("mean", "scale", "expectile")
    )
    np.testing.assert_allclose(mean + scale, whole)
    np.testing.assert_allclose(scale[1:] - scale["a"], res.effect("g", which="scale")["estimate"])


def test_imputations_are_pooled_at_the_same_values():
    fits = [
        rs.quantile("y ~ z + g", DATA.assign(z=DATA[f"x{k}"]), tau=[0.25, 0.75], penalty="none")
        for k in (1, 2, 3)
    ]
    pooled = rs.pool(fits)
    table = pooled[0.75].means("z")
    each = [res[0.75].means("z", table.index) for res in fits]
    estimates, errors = (np.array([x[name] for x in each]) for name in ("estimate", "std_error"))
    np.testing.assert_allclose(table["estimate"], estimates.mean(axis=0))
    total = np.mean(errors**2, axis=0) + 4 / 3 * estimates.var(axis=0, ddof=1)
    np.testing.assert_allclose(table["std_error"], np.sqrt(total))
    assert len(pooled.means("g")) == 6 and len(pooled.effect(["z"])) == 2
    expected = np.mean([res.difference(0.75, 0.25)["estimate"] for res in fits], axis=0)
    np.testing.assert_allclose(pooled.difference(0.75, 0.25)["estimate"], expected)


def test_a_difference_has_the_variance_of_a_bootstrap(tmp_path):
    rng, n = np.random.default_rng(0), 1500
    x = rng.uniform(0, 2, n)
    data = pd.DataFrame({"x": x, "y": (1 + x) * rng.normal(size=n)})
    res = rs.quantile("y ~ x", data, tau=[0.4, 0.5, 0.7], penalty="none")
    table, tidy = res.difference(0.7, 0.4), res.tidy()
    np.testing.assert_allclose(table["estimate"], tidy["estimate"][0.7] - tidy["estimate"][0.4])
    draws = []
    for _ in range(100):
        rows = rng.integers(n, size=n)
        model = sm.QuantReg(data["y"].to_numpy()[rows], sm.add_constant(x[rows]))
        draws.append(model.fit(0.7, p_tol=1e-3).params - model.fit(0.4, p_tol=1e-3).params)
    np.testing.assert_allclose(table["std_error"], np.std(draws, axis=0), rtol=0.25)
    with pytest.raises(rs.OptionError, match="two different taus"):
        res.difference(0.5, 0.5)
    res.save(tmp_path / "fit.zip")
    with pytest.raises(rs.DataError, match="before saving"):
        rs.load(tmp_path / "fit.zip").difference(0.7, 0.4)


def test_a_wide_fit_has_differences_but_no_means():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(80, 200))).add_prefix("v")
    res = rs.gper(X=X, y=X["v0"] + rng.normal(size=80), tau=[0.3, 0.7], lam=0.1)
    with pytest.raises(rs.OptionError, match="effect"):
        res.means("v0")
    assert np.isfinite(res.difference(0.7, 0.3).loc["v0", "std_error"])


def test_means_by_visit_warn_of_dropout_and_the_first_visit_gives_everyone():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(400) // 4, "visit": np.arange(400) % 4})
    data["base"] = rng.normal(size=100)[data["id"]]
    data["y"] = data["base"] + 0.3 * rng.normal(size=100)[data["id"]] + 0.1 * rng.normal(size=400)
    data = data[(data["visit"] < 2) | (data["base"] < 0)].assign(arm=lambda d: d["id"] % 2)
    res = rs.gper("y ~ s(visit) + arm + base + (1 + visit | id)", data, penalty="none")
    with pytest.warns(rs.DataWarning, match="those who remain"):
        res.means("arm", by="visit")
    means = res.means("visit", [0, 3], by=data["visit"] == 0).loc[True, "estimate"]
    np.testing.assert_allclose(means, data.query("visit == 0")["y"].mean(), atol=0.05)
    assert len(res.plot_term("visit", by="arm").lines) == 3
