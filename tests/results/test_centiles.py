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
