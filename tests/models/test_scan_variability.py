"""The test of differential variability behind the fdr of a scan's scale."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import robustsparse as rs
from robustsparse.inference import variability
from robustsparse.inference.moderation import VariancePrior
from robustsparse.inference.permutation_null import calibrated
from robustsparse.models.scan_responses import read_scan
from robustsparse.models.scan_spread import with_spread_tests

LIMMA = json.loads((Path(__file__).parents[1] / "reference" / "limma.json").read_text())
RNG, N = np.random.default_rng(0), 48
DATA = pd.DataFrame({"case": np.arange(N) % 2, "age": RNG.normal(50, 9, N)})
PROBES = pd.DataFrame(RNG.standard_t(5, (N, 6))).add_prefix("y")
PROBES["y0"] *= 1 + 4 * DATA["case"]


def scanned(responses=PROBES, rhs="case + age", data=DATA, **options):
    return rs.scan(responses, rhs, data, penalty="none", **options)


def spread_p(table, column="case"):
    return table.query("block == 'scale' and column == @column")["test_p"].to_numpy()


def pvalues(X, Y, weights=1.0, scale_columns=slice(None)):
    """The F tests of the scale's last column, for a response in each row of Y."""
    deviances = variability.spread_deviances(X, X[scale_columns], Y, weights * np.ones(Y.shape))
    prior = VariancePrior.of(deviances.dispersion, deviances.df)
    return variability.moderated_pvalues(deviances, prior)[:, -1]


@pytest.fixture
def uncalibrated(monkeypatch):
    """Leave out the calibration, whose permutations differ if the rows do."""
    monkeypatch.setattr("robustsparse.models.scan_spread.calibrated", lambda observed, _: observed)


def two_groups(cases, controls):
    return np.array([np.ones(cases + controls), np.arange(cases + controls) < cases])


def test_the_moderation_is_limmas():
    varied, alike = LIMMA["varied"], LIMMA["alike"]
    variances, df = np.array(varied["variances"]), np.array(varied["df"], float)
    prior = VariancePrior.of(variances, df)
    assert prior[:2] == pytest.approx((varied["prior_variance"], varied["prior_df"]))
    np.testing.assert_allclose(prior.moderate(variances, df)[0], varied["posterior"], 1e-6)
    variances = np.array(alike["variances"])
    prior = VariancePrior.of(variances, df)
    assert prior.df == pytest.approx(alike["prior_df"])
    assert set(prior.moderate(variances, df)[1]) == {df.sum()}


def test_the_deviance_is_that_of_a_general_optimizer():
    X, y = np.c_[np.ones(N), DATA["case"], DATA["age"] / 10 - 5], PROBES["y0"].to_numpy()
    delta = 1.0
    for _ in range(6):
        centre = optimize.minimize(
            lambda b, d: np.hypot(y - X @ b, d).sum(), np.zeros(3), (delta,)
        ).x
        delta = variability.SMOOTHING * np.abs(y - X @ centre).mean()
    counts = 1 - np.diag(X @ np.linalg.pinv(X))
    sizes = np.sqrt((y - X @ centre) ** 2 / counts + delta**2)

    def least_loss(Z):
        def loss(g):
            return -counts @ stats.t.logpdf(sizes, variability.T_DF, scale=np.exp(Z @ g))

        return optimize.minimize(loss, np.zeros(Z.shape[1])).fun

    expected = [2 * (least_loss(np.delete(X, k, 1)) - least_loss(X)) for k in (1, 2)]
    found = variability.spread_deviances(X.T, X.T, y[None], np.ones((1, N)))
    np.testing.assert_allclose(found.deviance[0, 1:], expected, atol=2e-3)
    assert found.df[0] == pytest.approx(N - 3)


@pytest.mark.parametrize(
    ("cases", "controls", "draw"),
    [
        (10, 10, lambda rng, size: rng.normal(size=size)),
        (10, 45, lambda rng, size: rng.standard_t(3, size)),
        (30, 30, lambda rng, size: rng.lognormal(0, 0.8, size)),
        (30, 30, lambda rng, size: rng.poisson(0.5, size) * 1.0),
    ],
    ids=["small", "heavy and unequal", "skewed", "counts"],
)
def test_it_holds_its_level(cases, controls, draw):
    X = two_groups(cases, controls)
    Y = draw(np.random.default_rng(1), (4000, cases + controls)) + 3 * X[1]
    found = pvalues(X, Y)
    assert 0.025 < np.mean(found < 0.05) < 0.065
    assert np.mean(found < 0.005) < 0.009


@pytest.mark.parametrize("kind", ["counts", "methylation"])
def test_permutations_correct_the_far_tail_of_irregular_responses(kind):
    rng, case = np.random.default_rng(4), np.arange(20) < 10
    Y = rng.poisson(rng.lognormal(-0.5, 1, 3000), (20, 3000)) * 1.0
    if kind == "methylation":
        Y = (rng.random(Y.shape) < rng.random(3000)) + rng.normal(0, 0.05, Y.shape)
    assert np.sum(pvalues(two_groups(10, 10), Y.T) < 0.002) > 40  # 6 are expected
    responses, design = read_scan(Y, "case", {"case": 1.0 * case}, {})
    rows = pd.DataFrame(
        {"response": list(responses.labels), "block": "scale", "column": "case", "p_value": 1.0}
    )
    found = with_spread_tests(rows, [(design, responses.values)])
    assert np.sum(found < 0.002) <= 15


def test_the_calibration_undoes_a_distortion_and_never_lowers_a_p_value():
    uniform = (np.arange(10_000) + 1.0) / 10_000
    truth = np.array([1e-9, 1e-4, 0.03, 0.5, 1.0, np.nan])
    np.testing.assert_allclose(calibrated(truth**2, uniform**2), truth, 1e-6)
    np.testing.assert_allclose(calibrated(truth, np.sqrt(uniform)), truth, 1e-12)


def test_unequal_weights_keep_the_level():
    rng = np.random.default_rng(2)
    found = pvalues(two_groups(40, 40), rng.normal(size=(2000, 80)), rng.lognormal(0, 0.7, 80))
    assert 0.025 < np.mean(found < 0.05) < 0.065


def test_borrowing_strength_adds_power_in_small_groups():
    X = two_groups(10, 10)
    Y = np.random.default_rng(3).normal(size=(1000, 20))
    Y[:60, :10] *= 6
    together = pvalues(X, Y)[:60]
    alone = np.concatenate([pvalues(X, y[None]) for y in Y[:60]])
    brown_forsythe = stats.levene(Y[:60, :10], Y[:60, 10:], axis=1).pvalue
    assert np.sum(together < 3e-4) > max(np.sum(alone < 3e-4), 2 * np.sum(brown_forsythe < 3e-4))


def test_fdr_adjusts_test_p_which_is_p_value_except_for_slopes_of_the_scale(uncalibrated):
    table = scanned()
    assert list(table)[-3:] == ["corrected", "fdr", "test_p"]
    is_slope = (table["block"] == "scale") & (table["column"] != "Intercept")
    assert table["test_p"][~is_slope].equals(table["p_value"][~is_slope])
    X = np.c_[np.ones(N), DATA["age"], DATA["case"]].T
    np.testing.assert_allclose(spread_p(table), pvalues(X, PROBES.to_numpy().T), 1e-5)
    for _, rows in table.dropna(subset="test_p").groupby(["block", "column"]):
        np.testing.assert_allclose(rows["fdr"], stats.false_discovery_control(rows["test_p"]))
    assert list(table[is_slope].query("fdr < 0.05")["response"]) == ["y0"]


def test_units_means_order_and_tau_do_not_matter(request):
    expected = spread_p(scanned())
    rescaled = PROBES * [1e-6, -1, 1e6, 2, 3, 4] + 1
    np.testing.assert_allclose(spread_p(scanned(rescaled.iloc[::-1, ::-1]))[::-1], expected, 1e-5)
    np.testing.assert_allclose(spread_p(scanned(tau=[0.2, 0.7])), expected.repeat(2), 1e-9)
    with_offset = scanned(PROBES.add(DATA["age"] ** 2, axis=0), "case + age + offset(age^2)")
    np.testing.assert_allclose(spread_p(with_offset), expected, 1e-5)
    request.getfixturevalue("uncalibrated")
    shifted = PROBES.add(DATA["age"] + 5 * DATA["case"], axis=0)
    np.testing.assert_allclose(spread_p(scanned(shifted)), spread_p(scanned()), 1e-5)


def test_chunks_and_resuming_do_not_matter(tmp_path, monkeypatch):
    options = {"weights": 1 + np.arange(N) % 3}
    expected = scanned(**options)
    scanned(PROBES[["y1", "y4"]], checkpoint=tmp_path, **options)
    monkeypatch.setattr("robustsparse.storage.matrix._CHUNK_ELEMENTS", 1)
    monkeypatch.setattr("robustsparse.storage.matrix._LEAST_CHUNK_COLUMNS", 1)
    pd.testing.assert_frame_equal(scanned(checkpoint=tmp_path, **options), expected, rtol=1e-10)
    assert not np.allclose(spread_p(expected), spread_p(scanned()), 0.01)


def test_a_missing_value_is_a_row_left_out_and_a_weight_near_zero(uncalibrated):
    expected = spread_p(scanned(PROBES[2:], data=DATA[2:]))
    gaps = PROBES.copy()
    gaps[:2] = np.nan
    np.testing.assert_allclose(spread_p(scanned(gaps)), expected, 1e-5)
    faint = scanned(weights=np.where(np.arange(N) < 2, 1e-7, 1.0))
    np.testing.assert_allclose(spread_p(faint), expected, 1e-4)


def test_the_scale_may_have_its_own_terms_or_a_window(uncalibrated):
    y = PROBES[["y0"]]
    X = np.c_[np.ones(N), DATA].T
    expected = pvalues(X, y.to_numpy().T, scale_columns=slice(2))
    assert spread_p(scanned(y, "case + age | case")) == pytest.approx(expected)
    windowed = rs.scan(y, X=DATA, windows={"y0": ["case"]}, penalty="none")
    assert spread_p(windowed) == pytest.approx(spread_p(scanned(y, "case")))
    cells = scanned(y, "0 + C(case) + age")
    assert spread_p(cells, "age") == pytest.approx(spread_p(scanned(y), "age"))
    levels = cells.query("column != 'age'")
    assert levels["test_p"].equals(levels["p_value"])


def test_clusters_and_curves_keep_their_own_test():
    for table in scanned(cluster=np.arange(N) // 2), scanned(PROBES[["y1"]], "case + s(age)"):
        assert table["test_p"].equals(table["p_value"])


def test_a_response_that_cannot_show_a_contrast_has_no_test_and_lends_nothing():
    awkward = PROBES.assign(flat=1.0, lost=PROBES["y1"].mask(DATA["case"] == 1), text="a")
    found = spread_p(scanned(awkward.drop(columns="lost")))
    np.testing.assert_allclose(found[:6], spread_p(scanned()))
    assert np.isnan(spread_p(scanned(awkward))[6:]).all()


def test_the_volcano_plots_show_the_table():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    table = scanned(tau=[0.2, 0.8])
    for tau, sign in (0.2, -1), (0.8, 1):
        mean, spread = rs.plot_scan(table, "case", tau=tau)
        rows = table.query("block == 'scale' and column == 'case' and tau == @tau")
        points = np.c_[sign * rows["estimate"], -np.log10(rows["test_p"])]
        others, discoveries = (dots.get_offsets() for dots in spread.collections)
        np.testing.assert_allclose(np.vstack([discoveries, others]), points)
        assert discoveries[0, 0] > 0
        assert [text.get_text() for text in spread.texts] == ["y0"]
        assert mean.get_xlabel() == "Effect of case on the mean"
    assert "0.9 expectile" in rs.plot_scan(scanned(fit=rs.gper, tau=0.9), "age").get_xlabel()
    pyplot.close("all")
    for given, options, message in [
        (table, {}, "choose one with tau="),
        (table, {"tau": 0.5}, "no tau=0.5"),
        (table, {"column": "cases"}, "no column 'cases'"),
        (table, {"alpha": 5}, "alpha"),
        (table.drop(columns="test_p"), {}, "penalty='none'"),
    ]:
        with pytest.raises(rs.RobustSparseError, match=message):
            rs.plot_scan(given, **{"column": "case", **options})
