"""Intervals for centiles, and centiles of a response with a floor or a ceiling."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robustsparse as rs
from robustsparse.inference.heaps import bounds_of, fit_heaps


def growth(seed, n=800):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.uniform(0, 10, n), "sex": rng.choice(["f", "m"], n)})
    return data.assign(y=np.exp(np.sin(data["age"] / 2) + 0.3 * rng.normal(size=n)))


def test_the_table_has_the_charts_centiles():
    res = rs.cogper("log(y) ~ s(age) + sex", growth(0))
    table = res.centile_table("age", by="sex", response_scale=True)
    assert table.index.names == ["age", "sex", "q"] and len(table) == 9 * 2 * 7
    new = table.index.to_frame(index=False).drop_duplicates(["age", "sex"])
    chart = res.predict_quantile(new, table.index.unique("q"), response_scale=True)
    np.testing.assert_allclose(table["estimate"], chart.to_numpy().ravel())
    np.testing.assert_allclose(np.log(table), res.centile_table("age", by="sex"))
    wider = res.centile_table("age", by="sex", alpha=0.01, response_scale=True)
    assert (wider["conf_low"] <= table["conf_low"]).all()
    assert table["estimate"].between(table["conf_low"], table["conf_high"]).all()
    with pytest.raises(rs.OptionError, match="at least one number"):
        res.centile_table("age", ["old"])


def test_the_intervals_cover_even_where_the_formula_lacks_a_curve():
    covered = []
    for seed in range(12):
        res = rs.gper("log(y) ~ age", growth(seed), penalty="none")
        table = res.centile_table("age", [1, 3, 5, 7, 9], q=[0.1, 0.5, 0.9]).reset_index()
        truth = np.sin(table["age"] / 2) + 0.3 * stats.norm.ppf(table["q"])
        covered.append(truth.between(table["conf_low"], table["conf_high"]))
    assert np.mean(covered) > 0.9


def test_the_width_is_that_of_a_sample_quantile_and_follows_the_design():
    rng, n = np.random.default_rng(0), 8000
    data = pd.DataFrame({"x": np.arange(n) % 2, "y": rng.normal(size=n), "id": np.arange(n)})

    def width(data, formula="y ~ x", **options):
        table = rs.gper(formula, data, penalty="none", **options).centile_table("x", q=0.9)
        return (table["conf_high"] - table["conf_low"]).mean()

    expected = 2 * 1.96 * np.sqrt(0.09 / (n / 2)) / stats.norm.pdf(stats.norm.ppf(0.9))
    assert width(data) == pytest.approx(expected, rel=0.1)
    assert width(data, weights=np.where(data["id"] < n / 4, 1, 1e-9)) == pytest.approx(
        2 * expected, rel=0.2
    )
    copies = pd.concat([data[: n // 4]] * 4, ignore_index=True)
    assert width(copies, cluster="id") == pytest.approx(2 * expected, rel=0.2)
    copies["y"] += 0.02 * rng.normal(size=n)
    assert width(copies, "y ~ x + (1 | id)") == pytest.approx(2 * expected, rel=0.2)


def costs(n=4000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.uniform(0, 10, n)})
    is_zero = rng.random(n) < 0.7 - 0.05 * data["age"]
    return data.assign(y=np.where(is_zero, 0.0, rng.gamma(2, 1 + data["age"] / 3)))


@pytest.mark.parametrize("sign", [1, -1])
def test_centiles_are_those_of_the_two_parts(sign, tmp_path):
    new = pd.DataFrame({"age": [1.0, 5.0, 9.0], "y": 0.0})
    zeros = 0.7 - 0.05 * new["age"]
    res = rs.cogper("y ~ age", costs().assign(y=lambda d: sign * d["y"]))
    res.save(tmp_path / "fit")
    for own in res, rs.load(tmp_path / "fit"):
        centiles = 50 - sign * (50 - own.centile(new)["centile"])
        np.testing.assert_allclose(centiles, 50 * zeros, atol=3)
        levels = 0.5 + sign * np.array([-0.49999, -0.3, 0.4])
        with pytest.warns(rs.ExtrapolationWarning):
            quantiles = sign * own.predict_quantile(new, levels).to_numpy()
        assert not quantiles[:, :2].any()
        truth = stats.gamma.ppf((0.9 - zeros) / (1 - zeros), 2, scale=1 + new["age"] / 3)
        np.testing.assert_allclose(quantiles[:, 2], truth, rtol=0.1)
    table = res.centile_table("age", [5], q=levels[1:])
    assert table["conf_low"].isna().tolist() == [True, False]


@pytest.mark.filterwarnings("ignore:.*no model of that heap")
def test_quantile_fits_and_mixed_models_keep_within_the_bounds():
    data = costs(600).assign(id=np.arange(600) // 3)
    for res in (
        rs.quantile("y ~ age", data, tau=[0.1, 0.5, 0.9], penalty="none"),
        rs.gper("y ~ age + (1 | id)", data, penalty="none"),
    ):
        assert res.predict_quantile(data, [0.1, 0.5]).min(axis=None) == 0
        assert res.centile(data[data["y"] == 0])["centile"].max() < 50


def test_a_skewed_response_is_at_its_floor_no_more_often_than_the_data_say():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=3000)})
    data["y"] = np.exp(data["x"] + rng.normal(size=3000)) * (rng.random(3000) > 0.2)
    assert rs.cogper("y ~ x", data).predict_quantile(data, 0.4).min(axis=None) > 0


def test_calibration_weights_new_rows():
    data = growth(0)
    res = rs.gper("y ~ age", data, penalty="none")
    is_kept = data["y"] < 1.5
    weighted = res.calibration("sex", data.assign(w=1.0 * is_kept), weights="w")
    pd.testing.assert_frame_equal(weighted, res.calibration("sex", data[is_kept]))
    with pytest.raises(rs.OptionError, match="new data"):
        res.calibration("age", weights=np.ones(800))


def test_intervals_need_four_independent_groups():
    def table(n_groups):
        data = growth(0, 120).assign(id=np.arange(120) % n_groups)
        data["y"] += data["id"]
        return rs.gper("y ~ age + (1 | id)", data, penalty="none").centile_table("age")

    assert table(4)["conf_low"].notna().all()
    with pytest.raises(rs.OptionError, match="four independent groups"):
        table(3)


def test_the_chance_of_a_heap_levels_off_far_from_the_data():
    rng = np.random.default_rng(0)
    centre, scale = rng.normal(size=(2, 500))
    y = np.maximum(centre + rng.normal(size=500), 0)
    heaps = fit_heaps(y, bounds_of(y), centre, scale, np.full(500, 1 / 500))
    far, farther = heaps.predict(np.array([20.0, 200.0]), np.zeros(2)).T
    np.testing.assert_allclose(far, farther, atol=1e-3)
