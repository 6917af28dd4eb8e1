"""Plots show the fit's own numbers."""

import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import FORMULA, heteroscedastic
from matplotlib import pyplot

import robustsparse as rs


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_paths_are_coloured_by_group_and_mark_the_choice(births):
    res = rs.cogper("bwt ~ lwt + C(race) + ui | smoke", births)
    mean, scale = res.plot_path()
    assert (legend(mean), legend(scale)) == (["lwt", "C(race)", "ui"], ["smoke"])
    lwt, black, other, ui = mean.lines[:4]
    assert black.get_color() == other.get_color() != ui.get_color()
    np.testing.assert_allclose(lwt.get_ydata(), res.coef_path["lwt"] * births["lwt"].std(ddof=0))
    assert mean.lines[-1].get_xdata()[0] == scale.lines[-1].get_xdata()[0] == res.lam


def test_a_block_may_stay_empty(births):
    mean, scale = rs.cogper("bwt ~ ui | 1", births).plot_path()
    assert scale.get_xlim() == mean.get_xlim()
    assert scale.xaxis_inverted()


def test_the_tuning_curve(births):
    res, given = rs.gper(FORMULA, births), pyplot.subplots()[1]
    assert res.plot_cv(ax=given) is given
    np.testing.assert_array_equal(given.lines[0].get_ydata(), res.tuning["criterion"])
    assert [x.get_xdata()[0] for x in given.lines[-2:]] == [res.lambda_min, res.lambda_1se]


def test_curves_and_intervals_are_statsmodels(births):
    formula = "bwt ~ age + I(age**2) + C(race)"
    res = rs.gper(formula, births, penalty="none")
    theirs = smf.ols(formula, births).fit(cov_type="HC3")
    ax = res.plot_coef(inference="naive")
    names, _, per = zip(
        *(x.get_text().partition(", per ") for x in ax.get_yticklabels()), strict=True
    )
    names, steps = list(names), [[float(x.replace(",", "") or 1)] for x in per]
    assert sorted(steps) == [[1], [1], [10], [1000]]
    ends = np.array(ax.collections[0].get_segments())[:, :, 0] / steps
    expected = theirs.conf_int().rename(lambda name: name.replace(" ", ""))
    np.testing.assert_allclose(ends, expected.loc[names], rtol=1e-6)

    ax = res.plot_term("age", inference="naive")
    age, curve = ax.lines[0].get_data()
    rows = np.zeros((len(age), 5))
    rows[:, 3], rows[:, 4] = age - births["age"].mean(), age**2 - (births["age"] ** 2).mean()
    test = theirs.t_test(rows)
    np.testing.assert_allclose(curve, test.effect, rtol=1e-6)
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    np.testing.assert_allclose(band.agg(["min", "max"]), test.conf_int(), rtol=1e-6)
    levels = res.plot_term("C(race)").lines[0].get_ydata()
    np.testing.assert_allclose(levels, [0, *theirs.params.iloc[1:3]], rtol=1e-6)


def test_a_curve_for_each_tau_follows_its_predictions(births):
    res = rs.quantile("bwt ~ bs(lwt,3) + ui", births, tau=[0.25, 0.75], penalty="none")
    ax = res.plot_term("bs(lwt, 3)")
    assert legend(ax) == ["τ = 0.25", "τ = 0.75"]
    for line, own in zip(ax.lines, res.values(), strict=False):
        rows = pd.DataFrame({"lwt": line.get_xdata(), "ui": 0})
        predicted = own.debias().get_prediction(rows).predicted_mean
        np.testing.assert_allclose(np.diff(line.get_ydata()), np.diff(predicted), atol=1e-8)


def test_outliers_are_marked_and_named(births):
    births.loc[7, "bwt"] *= 10
    res = rs.outlier_lasso(FORMULA, births)
    ax = res.plot_residuals()
    assert [text.get_text() for text in ax.texts] == ["7"]
    assert ax.collections[1].get_offsets().tolist() == [[res.fittedvalues[7], res.resid[7]]]


def test_many_columns_stay_legible():
    X, y = heteroscedastic(0, 100, 20_000)
    res = rs.sales(X=X, y=y, select=None, n_lambdas=10, lambda_min_ratio=0.1)
    names = legend(res.plot_path())
    assert len(names) == 10
    assert {"x1", "x2"} < set(names)
    assert len(res.plot_coef().get_yticklabels()) == 30 < len(res.selected_groups)


def test_what_cannot_be_drawn_is_said(births, monkeypatch):
    res = rs.gper("bwt ~ age * lwt", births, lam=1)
    for draw in (res.plot_path, res.plot_cv, lambda: res.plot_term("age:lwt")):
        with pytest.raises(rs.OptionError, match="needs"):
            draw()
    with pytest.raises(AttributeError, match=r"res\[0.2\].plot_path"):
        rs.gper("bwt ~ age", births, lam=1, tau=[0.2, 0.8]).plot_path()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(rs.MissingExtraError, match=r"robustsparse\[plot\]"):
        res.plot_coef()


def test_the_process_is_tidy_beside_least_squares(births, tmp_path):
    res = rs.quantile("bwt ~ smoke + lwt", births, tau=[0.75, 0.25, 0.5], penalty="none")
    mean = smf.ols("bwt ~ smoke + lwt", births).fit().params
    res.save(tmp_path / "fit.zip")
    for fit in res, rs.load(tmp_path / "fit.zip"), rs.pool([res, res]):
        for ax, name in zip(fit.plot_process(), ["smoke", "lwt"], strict=True):
            table = fit.tidy().xs(name, level=1).sort_index()
            np.testing.assert_allclose(ax.lines[0].get_data(), [table.index, table["estimate"]])
            band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
            np.testing.assert_allclose(band.agg(["min", "max"]), table[["conf_low", "conf_high"]])
            assert ax.lines[1].get_ydata()[0] == pytest.approx(mean[name])
    assert res.plot_process("lwt").get_title() == "lwt"


def test_many_taus_get_a_colour_bar_and_a_binary_variable_two_levels(births):
    res = rs.gper("bwt ~ smoke + lwt", births, tau=np.arange(2, 19) / 20, penalty="none")
    ax = res.plot_term("smoke")
    assert ax.get_legend() is None and ax.figure.axes[-1].get_ylabel() == "τ"
    assert [x.get_text() for x in ax.get_xticklabels()] == ["0", "1"]
    np.testing.assert_allclose(
        [x.get_ydata()[1] for x in ax.lines[:-1]], res.tidy()["estimate"][:, "smoke"], 1e-5
    )
    assert max(map(len, str(res.summary()).splitlines())) <= 100


def test_by_and_ref_give_differences_of_predictions(births):
    res = rs.gper("bwt ~ ns(lwt, 2) * C(race) + ui", births, penalty="none")
    for ref in None, 120:
        ax = res.plot_term("lwt", by="race", ref=ref)
        assert legend(ax) == ["race = 1", "race = 2", "race = 3"]
        for race, line in zip((1, 2, 3), ax.lines, strict=False):
            rows = pd.DataFrame({"lwt": [*line.get_xdata(), 120], "race": race, "ui": 0})
            *found, start = res.predict(rows)
            start = start if ref else res.predict(births.assign(ui=0)).mean()
            np.testing.assert_allclose(line.get_ydata(), np.subtract(found, start), atol=1e-6)
    levels = res.plot_term("C(race)", ref=2).lines[0].get_ydata()
    np.testing.assert_allclose(levels[:2], [-res.params["C(race)[T.2]"], 0], atol=1e-6)
    for options, message in ({"ref": 4}, "no level"), ({"by": "rac"}, "Did you mean"):
        with pytest.raises(rs.OptionError, match=message):
            res.plot_term("C(race)", **options)


def test_the_gap_between_two_lines_of_a_factor_is_their_fitted_difference(births):
    res = rs.gper("bwt ~ C(race) * smoke + lwt", births, penalty="none")
    ax = res.plot_term("race", by="smoke")
    drawn = np.array([line.get_ydata() for line in ax.lines[:2]])
    rows = pd.DataFrame({"race": [1, 2, 3] * 2, "smoke": [0] * 3 + [1] * 3, "lwt": 100})
    predicted = res.predict(rows).to_numpy().reshape(2, 3)
    np.testing.assert_allclose(drawn, predicted - predicted[0, 0], atol=1e-6)
    assert "race = 1 and smoke = 0" in " ".join(ax.get_ylabel().split())


@pytest.mark.parametrize("tau", [0.15, 0.85])
@pytest.mark.parametrize(("term", "options"), [("x", {}), ("x", {"ref": 1}), ("f", {})])
def test_the_gap_between_an_expectile_and_the_mean_is_the_scale(tau, term, options, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 4, 2000), "f": rng.choice(["a", "b"], 2000)})
    data["y"] = data["x"] + (1 + data["x"] + (data["f"] == "b")) * rng.normal(size=2000)
    res = rs.cogper("y ~ x + f", data, tau=tau, penalty="none")
    res.save(tmp_path / "fit.zip")
    for fit in res, rs.load(tmp_path / "fit.zip"), rs.pool([res, res]):
        mean, expectile = fit.plot_term(term, **options).lines[:2]
        points = ["a", "b"] if term == "f" else mean.get_xdata()[[0, -1]]
        scales = [res.predict(data.assign(**{term: x}), "scale").mean() for x in points]
        gaps = (expectile.get_ydata() - mean.get_ydata())[[0, -1]]
        np.testing.assert_allclose(gaps, scales, rtol=0.02)


def test_coefficients_can_keep_their_own_units(births):
    res = rs.gper("bwt ~ lwt + smoke", births, penalty="none")
    assert "per" in res.plot_coef().get_yticklabels()[0].get_text()
    ax = res.plot_coef(rescale=False)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["lwt", "smoke"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), res.params[1:])


def test_an_extreme_value_does_not_stretch_a_curve(births):
    births.loc[0, "age"] = 450
    ax = rs.gper("bwt ~ age", births, penalty="none").plot_term("age")
    assert ax.lines[0].get_xdata()[-1] <= 45
    rug = np.array(ax.collections[-1].get_segments())[:, 0, 0]
    assert sorted(rug) == sorted(births["age"][births["age"] <= rug.max()]) and len(rug) > 185


def test_levels_at_many_taus_have_intervals_at_the_given_alpha(births):
    taus = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
    fits = rs.gper("bwt ~ C(race)", births, tau=taus, penalty="none")
    bars = fits.plot_term("race", alpha=0.5).collections[0].get_segments()
    expected = fits[0.2].tidy(alpha=0.5).loc["C(race)[T.2]", ["conf_low", "conf_high"]]
    np.testing.assert_allclose(bars[1][:, 1], expected.astype(float))
