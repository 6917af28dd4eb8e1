"""Imputation of values beyond a detection limit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import reference
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import robustsparse as rs
from robustsparse.inference.censored import likelihood

FORMULA = "y ~ x + g"


def study(seed=0, n=600):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(list("abc"), n)})
    return data.assign(y=data["x"] + rng.gamma(4, 0.5, n) - 2, id=np.arange(n) // 20)


def drawn(frames, name="y"):
    return np.array([frame[name] for frame in frames])


def test_with_normal_errors_the_likelihood_is_survregs():
    data = pd.read_csv(Path(__file__).parents[1] / "reference" / "survey.csv")
    theirs = reference("pooled.json")["tobit"]
    y, side = data["y"].clip(-0.5, 2).to_numpy(), np.digitize(data["y"], [-0.5, 2]) - 1
    predictors = np.zeros((4, len(y)))
    predictors[0], predictors[1] = (
        np.polyval(theirs["coef"][::-1], data["x"]),
        np.log(theirs["scale"]),
    )
    constant = np.sum(side == 0) * stats.norm.logpdf(0)
    total = likelihood.log_likelihood(predictors, y, side).sum() + constant
    assert total == pytest.approx(theirs["loglik"], rel=1e-10)
    assert np.abs(likelihood.scores(predictors, y, side)[:2].sum(axis=1)).max() < 1e-5


def test_the_density_the_tails_the_scores_and_the_draws_are_of_one_distribution():
    y = np.linspace(-40, 120, 40_001)
    predictors = np.tile([[0.3], [-0.2], [0.6], [0.25]], len(y))

    def log_likelihood(side, at=predictors):
        return likelihood.log_likelihood(at, y, np.full(len(y), side))

    below = cumulative_trapezoid(np.exp(log_likelihood(0)) * stats.norm.pdf(0), y, initial=0)
    np.testing.assert_allclose(np.exp(log_likelihood(-1)), below, atol=1e-4)
    np.testing.assert_allclose(np.exp(log_likelihood(1)), 1 - below, atol=1e-4)
    for side in -1, 0, 1:
        steps = 1e-6 * np.eye(4)[:, :, None]
        slopes = [
            log_likelihood(side, predictors + h) - log_likelihood(side, predictors - h)
            for h in steps
        ]
        scores = likelihood.scores(predictors, y, np.full(len(y), side))
        np.testing.assert_allclose(scores, np.array(slopes) / 2e-6, rtol=1e-4, atol=1e-6)
    for side in -1, 1:
        rng = np.random.default_rng(0)
        draws = likelihood.draw_beyond(predictors, np.ones(len(y)), np.full(len(y), side), rng)
        ranks, at_limit = np.interp(draws, y, below), np.interp(1, y, below)
        start, width = (0, at_limit) if side < 0 else (at_limit, 1 - at_limit)
        assert stats.kstest(ranks, "uniform", (start, width)).pvalue > 0.001


def test_imputing_restores_the_slope_and_removes_the_false_spread():
    data = study(n=3000)
    substituted = data.assign(y=data["y"].clip(-0.4))
    naive = rs.cogper(FORMULA, substituted, penalty="none")
    assert naive.params["x"] < 0.7 and naive.findings().found["spread"] == ["x"]
    assert "impute_censored" in str(naive.summary())
    res = rs.cogper(FORMULA, rs.impute_censored(FORMULA, substituted, -0.4, m=5), penalty="none")
    assert res.params["x"] == pytest.approx(1, abs=0.07)
    assert not res.findings().found["spread"]


def test_a_true_spread_and_a_curve_survive():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(-3, 3, 3000), "z": rng.integers(2, size=3000)})
    data["y"] = np.sin(1.5 * data["x"]) + (0.5 + 0.5 * data["z"]) * rng.normal(size=3000)
    imputed = pd.concat(rs.impute_censored("y ~ s(x) + z", data, lower=-0.4, m=8))
    errors = imputed["y"] - np.sin(1.5 * imputed["x"])
    np.testing.assert_allclose(errors.groupby(imputed["z"]).std(), [0.5, 1.0], rtol=0.12)
    assert errors.groupby(imputed["x"].round()).mean().abs().max() < 0.15


def test_only_censored_values_change_whatever_was_substituted():
    data = study().assign(y=lambda d: np.exp(d["y"]), low=lambda d: 0.3 + 0.2 * (d.index % 2))
    data = data.set_axis(data.index[::-1] // 2)
    data.iloc[:5, data.columns.get_loc("y")] = np.nan
    is_below, is_above = data["y"] <= data["low"], data["y"] >= 6
    results = []
    for substitute in data["y"], 0.0, data["low"].astype("float32"):
        own = data.assign(y=data["y"].mask(is_below, substitute))
        before = own.copy()
        results.append(drawn(rs.impute_censored("log(y) ~ x", own, "low", 6, m=2)))
        pd.testing.assert_frame_equal(own, before)
        assert not own.attrs
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])
    first, second = results[0]
    np.testing.assert_array_equal(first[~is_below & ~is_above], data["y"][~is_below & ~is_above])
    assert np.all((first > 0) & (first < data["low"]) | ~is_below) and np.all(first[is_above] > 6)
    assert np.all((first != second)[is_below | is_above])


def test_the_draws_follow_the_units_and_an_offset():
    data = study()
    plain = drawn(rs.impute_censored(FORMULA, data, -0.5, m=2))
    other = data.assign(y=1e6 + 1e3 * data["y"], x=2000 - 0.01 * data["x"])
    rescaled = (drawn(rs.impute_censored("y ~ C(g, Sum) + x", other, 1e6 - 500, m=2)) - 1e6) / 1e3
    np.testing.assert_allclose(rescaled, plain, atol=1e-3)
    moved = data.assign(y=data["y"] + data["id"], low=data["id"] - 0.5)
    with_offset = drawn(rs.impute_censored(f"{FORMULA} + offset(id)", moved, "low", m=2))
    np.testing.assert_allclose(with_offset - data["id"].to_numpy(), plain, atol=1e-4)


def test_two_variables_get_independent_draws_from_one_seed():
    data = study()
    data["z"] = data["y"]
    first = rs.impute_censored("y ~ x", data, -0.5, m=4)
    both = rs.impute_censored("z ~ x", first, -0.5)
    assert len(both) == 4
    np.testing.assert_array_equal(drawn(both), drawn(first))
    y, z = (np.diff(drawn(both, name)[:, data["y"] <= -0.5], axis=0).ravel() for name in "yz")
    assert abs(stats.spearmanr(y, z)[0]) < 0.15
    with pytest.raises(rs.OptionError, match="imputed once"):
        rs.impute_censored("z ~ x", first, -0.5, m=20)


@pytest.mark.parametrize("sign", [1, -1])
def test_rounded_values_leave_no_dip_at_the_limit(sign):
    y = sign * stats.norm.ppf(np.arange(0.5, 5000) / 5000)
    data = pd.DataFrame({"y": np.round(4 * y) / 4})
    limit = {"lower" if sign > 0 else "upper": -0.5 * sign}
    draws = drawn(rs.impute_censored("y ~ 1", data, m=400, **limit))[:, sign * data["y"] <= -0.5]
    assert np.all(sign * draws <= -0.5)
    assert sign * draws.mean() == pytest.approx(stats.truncnorm(-np.inf, -0.5).mean(), abs=0.06)


def test_chained_equations_restore_the_correlation_of_two_censored_variables():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 1500), columns=["a", "b"]
    )
    seen = data.clip(lower=-0.2).assign(b=lambda d: d["b"].mask(d.index < 200))
    limits = {"a": -0.2, "b": -0.2}
    imputed = rs.impute_censored(["a ~ b", "b ~ a"], seen, limits, m=3, impute_missing=True)
    np.testing.assert_allclose(pd.concat(imputed).cov(), data.cov(), atol=0.08)
    np.testing.assert_array_equal(imputed[2].where(seen > -0.2), seen.where(seen > -0.2))
    text = rs.gper("a ~ b", imputed, penalty="none").methods_text()
    assert "b was at or below a limit of -0.2 or missing" in text and "5 rounds" in text


def test_a_miscoded_predictor_is_named_and_does_not_inflate_the_scale():
    data = study()
    data["y"] = data["x"] + np.exp(-0.3 * data["x"]) * (data["y"] - data["x"])
    data.loc[7, ["x", "y"]] = -60.0, -5.0
    with pytest.warns(rs.DataWarning, match="row 7 are unlike"):
        draws = drawn(rs.impute_censored("y ~ x", data, -0.5, m=5))[:, 7]
    assert np.all(draws > -120)


def test_the_fit_knows_what_was_really_imputed():
    data = study().assign(early=lambda d: 2 * d["y"])
    imputed = [x.assign(late=2 * x["y"]) for x in rs.impute_censored("y ~ x", data, -0.5, m=2)]
    assert "y was at or below" in rs.gper("late ~ x", imputed, penalty="none").methods_text()
    for formula, X, words in (
        ("early ~ x", None, "computed again"),
        ("late ~ x + g", None, "y was imputed without g"),
        ("y ~ x", data[["id"]], "without the columns of X"),
    ):
        with pytest.warns(rs.DataWarning, match=words):
            rs.gper(formula, imputed, X=X, penalty="none")
    in_part = rs.impute_censored("y ~ x", data, -0.5, m=2, subset="g == 'a'")
    n_left = np.sum((data["g"] != "a") & (data["y"] <= -0.5))
    with pytest.warns(rs.DataWarning, match=f"{n_left} of the fitted values"):
        rs.gper("y ~ x", in_part, penalty="none")
    assert "imputed once" in rs.gper("y ~ x", imputed[0], penalty="none").methods_text()


def test_the_design_and_the_subset_count():
    data = study(n=1200)
    copies = pd.concat([data.assign(person=data.index, copy=k) for k in range(4)])

    def between(**design):
        return drawn(rs.impute_censored("y ~ x", copies, -0.5, m=100, **design)).mean(axis=1).std()

    # Four copies of a person tell as much as one; and within a person's stratum nothing varies.
    with pytest.warns(rs.DataWarning, match="one row for each cluster"):
        assert between(cluster="person") > 1.5 * between()
    assert between(cluster="copy", strata="person") < 0.7 * between()
    is_a = data["g"] == "a"
    data.loc[~is_a, "y"] -= 2 * (data["y"] < 0)
    in_subset = drawn(rs.impute_censored("y ~ x", data, -0.5, m=2, subset="g == 'a'"))
    alone = drawn(rs.impute_censored("y ~ x", data[is_a], -0.5, m=2))
    np.testing.assert_allclose(in_subset[:, is_a], alone)
    np.testing.assert_array_equal(in_subset[0, ~is_a], data["y"][~is_a])
    data.loc[~is_a, "y"] += 3
    weighted = drawn(rs.impute_censored("y ~ x", data, -0.5, m=30, weights=np.where(is_a, 1, 1e-6)))
    alone = drawn(rs.impute_censored("y ~ x", data[is_a], -0.5, m=30))
    assert weighted[:, is_a].mean() == pytest.approx(alone.mean(), abs=0.05)


def test_a_missing_covariate_keeps_its_effect_on_the_spread():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=6000)})
    data["y"] = 0.4 * data["x"] + np.exp(0.25 * data["x"]) * rng.normal(size=6000)
    gaps = data.assign(x=data["x"].mask(data.index % 2 == 0))
    imputed = rs.impute_censored("x ~ s(y)", gaps, impute_missing=True, m=4)
    pooled, whole = (rs.cogper("y ~ x", own, penalty="none").params for own in (imputed, data))
    np.testing.assert_allclose(pooled[["x", "scale_x"]], whole[["x", "scale_x"]], rtol=0.12)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (FORMULA, {"lower": None}, "Give a limit"),
        (FORMULA, {"upper": -1}, "lower must be less"),
        (FORMULA, {"lower": True}, "a number or a column"),
        (FORMULA, {"lower": "limit"}, "no column 'limit'"),
        (FORMULA, {"lower": np.arange(600) % 2 == 0}, "as a flag does"),
        (FORMULA, {"rounds": 3}, "several formulas"),
        ([FORMULA, "x ~ y"], {}, "by variable"),
        ([FORMULA, "x ~ y"], {"lower": {"z": 0}}, "has no formula"),
        (FORMULA, {"lower": 50}, "0 distinct observed"),
        ("y ~ x + (1 | id)", {}, "cluster="),
        ("I(y / x) ~ g", {}, "one column of the data"),
        ("abs(y) ~ g", {}, "one column of the data"),
        ("g ~ x", {}, "must be numeric"),
        ("y ~ x + low", {}, "rows with low = a"),
        ("y ~ x | low", {}, "rows with low = a"),
        ("y ~ C(id) * x * g", {}, "are few for"),
    ],
)
def test_what_cannot_be_identified_or_read_is_refused(formula, options, words):
    data = study().assign(low=lambda d: np.where(d["y"] < -2, "a", "b"))
    with pytest.raises(rs.RobustSparseError, match=words):
        rs.impute_censored(formula, data, **{"lower": -0.5, "m": 2, **options})


def test_doubtful_uses_are_warned_of():
    data = study()
    with pytest.warns(rs.DataWarning, match="Most values"):
        rs.impute_censored(FORMULA, data, 0.5, m=2)
    with pytest.warns(rs.DataWarning, match="No value of y"):
        assert rs.impute_censored(FORMULA, data, -50, m=2)[1].equals(data)
    with pytest.warns(rs.DataWarning, match="left as they are"):
        rs.impute_censored(FORMULA, data.assign(x=data["x"].mask(data.index < 30)), -0.5, m=2)
    imputed = rs.impute_censored("x ~ g", data, -0.5, m=2)
    with pytest.warns(rs.DataWarning, match="x was imputed without y"):
        rs.gper(FORMULA, imputed, penalty="none")
    imputed = rs.impute_censored(FORMULA, data, -0.5, m=2)
    with pytest.warns(rs.DataWarning, match="without random effects"):
        rs.gper(f"{FORMULA} + (1 | id)", imputed, penalty="none")
    assert "one imputation of y" in str(rs.gper(FORMULA, imputed[0], penalty="none").summary())


def test_few_observed_values_are_warned_of():
    with pytest.warns(rs.DataWarning, match="are few for the 8 coefficients"):
        rs.impute_censored(FORMULA, study(n=40), -0.5, m=2)
