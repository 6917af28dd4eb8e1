"""Prediction intervals and centiles, on rows that the fit has not seen."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robustsparse as rs


def children(seed, n):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.uniform(0, 10, n), "sex": rng.choice(["f", "m"], n)})
    spread = 0.2 * np.exp(0.35 * frame["age"])  # so that a linear scale crosses zero
    return frame.assign(y=3 * frame["age"] + spread * (rng.gamma(3, size=n) - 3))


def test_intervals_cover_at_every_spread():
    res, new = rs.cogper("y ~ age + sex", children(0, 4000)), children(1, 30_000)
    assert res.predict(new, "scale").min() < 0
    ends = res.predict_interval(new)
    for side in new["y"] < ends["lower"], new["y"] > ends["upper"]:
        assert (
            side.groupby(pd.qcut(new["age"], 3), observed=True).mean().between(0.025, 0.075).all()
        )
    assert stats.kstest(res.centile(new)["z"], "norm").statistic < 0.03


def test_centiles_undo_quantiles_and_survive_saving(tmp_path):
    data, new = children(0, 500), children(1, 5)
    res = rs.cogper("log(y + 50) ~ age + offset(0.01 * age)", data)
    res.save(tmp_path / "fit.zip")
    loaded, levels = rs.load(tmp_path / "fit.zip"), [0.01, 0.3, 0.97]
    curves = loaded.predict_quantile(new, levels)
    pd.testing.assert_frame_equal(curves, res.predict_quantile(new, levels))
    for q in levels:
        np.testing.assert_allclose(
            loaded.centile(new.assign(y=np.exp(curves[q]) - 50))["centile"], 100 * q
        )
    assert loaded.centile(new.assign(y=np.nan)).isna().all(axis=None)
    with pytest.warns(rs.ExtrapolationWarning):
        loaded.predict_interval(new, 0.9999)


def test_weights_count():
    rng, heavy = np.random.default_rng(0), np.arange(4000) % 2
    data = {"x": rng.normal(size=4000), "y": (10 - 9 * heavy) * rng.normal(size=4000)}
    ends = rs.gper("y ~ x", data, weights=1 + 999 * heavy).predict_interval({"x": [0]})
    np.testing.assert_allclose(ends, [[-1.645, 1.645]], atol=0.15)


def test_an_interval_is_for_a_new_cluster():
    """The columns identify each cluster, so folds that split them would leave tiny residuals."""
    rng, who = np.random.default_rng(0), np.arange(400) // 5
    X, y = rng.normal(size=(80, 200))[who], rng.normal(size=80)[who] + 0.1 * rng.normal(size=400)
    res = rs.sales(X=X, y=y, cluster=who, lam=0.02)
    assert res.predict_interval(X[:5]).eval("upper - lower").min() > 2
    np.testing.assert_allclose(res.centile(X, y=y), res.centile())


def test_a_list_of_quantiles_is_rearranged():
    data = children(0, 150)
    res = rs.quantile("y ~ bs(age, 5)", data, tau=[0.5, 0.45, 0.55], penalty="none")
    plain = res.predict()[[0.45, 0.5, 0.55]].to_numpy()
    np.testing.assert_allclose(res.predict_quantile(q=[0.45, 0.5, 0.55]), np.sort(plain), atol=1e-9)
    crossed = np.sum((np.diff(plain) < -1e-5).any(axis=1))
    assert crossed and f"in {crossed} of 150 rows" in str(res.summary())


def test_the_chart():
    data = children(0, 400)
    res = rs.cogper("y ~ age + sex", data)
    ages, median = res.plot_centiles("age", by="sex")[1].lines[3].get_data()
    np.testing.assert_allclose(median, res.predict_quantile({"age": ages, "sex": ["m"] * 100})[0.5])
    with pytest.raises(rs.OptionError, match="Did you mean 'age'"):
        res.plot_centiles("Age")


def test_refusals():
    data = children(0, 200)
    with pytest.raises(rs.DataError, match="A refit"):
        rs.gper("y ~ age", data).refit().predict_interval()
    with pytest.raises(rs.DataError, match="at least 20 rows"):
        rs.gper("y ~ age", data[:12]).centile()
    with pytest.raises(rs.OptionError, match="Only quantile fits"):
        rs.gper("y ~ age", data, tau=[0.1, 0.9]).predict_interval()


def test_centile_curves_have_no_corners():
    """A finer grid lessens the largest change of slope of a smooth curve, but not of a corner."""
    res = rs.cogper("y ~ age", children(0, 3000))
    curves = (
        res.predict_quantile({"age": np.linspace(0.1, 9.9, n)}, [0.03, 0.97]) for n in (800, 3200)
    )
    coarse, fine = (np.abs(np.diff(x, 2, axis=0)).max() * len(x) for x in curves)
    assert fine < 0.35 * coarse


@pytest.mark.parametrize(
    ("response", "inverse"),
    [
        ("log(`my y`)", np.exp),
        ("np.log10(2 * y + 1)", lambda x: (10**x - 1) / 2),
        ("log(y, base=2)", np.exp2),
        ("sqrt(y)", np.square),
        ("I(y^(1/3))", lambda x: x**3),
        ("log1p(y / 10)", lambda x: 10 * np.expm1(x)),
        ("`my y`", np.asarray),
    ],
)
def test_the_responses_own_units(response, inverse, tmp_path):
    data = children(0, 200).eval("y = y + 40")
    data["my y"] = data["y"]
    res = rs.gper(f"{response} ~ age", data)
    res.save(tmp_path / "fit.zip")
    for fit in res, rs.load(tmp_path / "fit.zip"):
        ends = fit.predict_interval(data[:3], response_scale=True)
        np.testing.assert_allclose(ends, inverse(res.predict_interval(data[:3])))
    ax = res.plot_centiles("age", response_scale=True)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], data["y"])
    assert ax.get_ylabel() in ("y", "my y")


@pytest.mark.parametrize("response", ["I(1 / y)", "I(-y)", "scale(y)", "log(y / age)"])
def test_what_cannot_be_undone(response):
    res = rs.gper(f"{response} ~ sex", children(0, 50).eval("y = y + 40"), lam=0)
    with pytest.raises(rs.OptionError, match="cannot undo"):
        res.predict_quantile(response_scale=True)


def test_calibration_counts_the_rows_below_each_centile(tmp_path):
    data, new = children(0, 600), children(1, 500)
    res = rs.cogper("y ~ age + sex", data)
    below = res.predict_quantile(new, [0.1, 0.9]).ge(new["y"], axis=0)
    for by, labels in ("age", pd.qcut(new["age"], 4)), ("sex", new["sex"]):
        table = res.calibration(by, new, q=[0.1, 0.9], bands=4)
        np.testing.assert_allclose(table[[0.1, 0.9]], below.groupby(labels, observed=True).mean())
        assert table["rows"].sum() == 500
    heights = res.plot_calibration("sex", new, q=[0.1, 0.9]).lines[1].get_ydata()
    np.testing.assert_allclose(heights, stats.norm.ppf(table[0.1]))
    res.save(tmp_path / "fit.zip")
    loaded = rs.load(tmp_path / "fit.zip")
    pd.testing.assert_frame_equal(loaded.calibration("age", new), res.calibration("age", new))
    with pytest.raises(rs.DataError, match="Give data="):
        loaded.calibration("age")


def test_calibration_shows_seven_of_many_taus():
    res = rs.quantile("y ~ age", children(0, 200), tau=np.arange(1, 20) / 20, penalty="none")
    assert list(res.calibration("age"))[1:] == [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]


def test_calibration_counts_a_tie_as_below():
    data = pd.DataFrame({"g": np.repeat(list("ab"), 50), "y": np.tile([0.1, 0.7, 0.7, 1.3, 2], 20)})
    table = rs.quantile("y ~ g", data, tau=[0.3, 0.5], penalty="none").calibration("g", data)
    np.testing.assert_allclose(table[[0.3, 0.5]], 0.6)


def test_calibration_without_data_uses_rows_that_were_held_out():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 60)), rng.normal(size=200)
    res = rs.quantile(X=X, y=y, tau=[0.1, 0.9], penalty="none")
    unseen, seen = (res.calibration(np.ones(200), **x).iloc[0] for x in ({}, {"X": X, "y": y}))
    assert unseen[0.9] < 0.85 < seen[0.9]
    heavy = rs.gper(X=X[:, :1], y=y, weights=1 + 99 * (y > 0)).calibration(np.ones(200))
    assert heavy[0.5].item() == pytest.approx(0.5, abs=0.03)
