"""An unpenalized scan has the errors of single fits, and a false discovery rate across them."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import robustsparse as rs
from robustsparse.inference.core.saddlepoint import short_tail_test

RNG, N = np.random.default_rng(0), 150
DATA = pd.DataFrame({"group": RNG.choice(list("abc"), N), "age": RNG.normal(50, 9, N)})
PROBES = pd.DataFrame(RNG.lognormal(0, np.linspace(0.1, 0.8, 8), (N, 8))).add_prefix("y")
PROBES.iloc[:3, 1], PROBES["y2"], PROBES["y3"] = np.nan, 1.0, (PROBES["y3"] > 1) * 1.0
SCAN = sys.modules["robustsparse.models.scan"]


@pytest.mark.parametrize(
    ("fit", "options"), [(rs.cogper, {}), (rs.cosales, {"tau": 0.2}), (rs.gper, {"tau": 0.7})]
)
def test_they_equal_fits_of_their_own(fit, options, monkeypatch):
    alone, rows = [], SCAN.ScanContext.rows
    monkeypatch.setattr(SCAN.ScanContext, "rows", lambda *x: alone.append(x[1]) or rows(*x))
    rhs = "age + group + offset(0 * age)"
    table = rs.scan(PROBES, rhs, DATA, fit, penalty="none", **options)
    assert alone[1:] == ["y2"]
    own = fit(f"y7 ~ {rhs}", DATA.join(PROBES), penalty="none", **options)
    mine, columns = table.query("response == 'y7'"), ["estimate", "std_error", "df"]
    np.testing.assert_allclose(mine["coef"], own.params, 1e-6, 1e-12)
    np.testing.assert_allclose(mine[columns], own.tidy()[columns], 1e-6, 1e-12)
    tested = table.dropna(subset="p_value")
    plain = 2 * stats.t.sf((tested["estimate"] / tested["std_error"]).abs(), tested["df"])
    assert list(tested["corrected"]) == list(~np.isclose(tested["p_value"], plain, 1e-9, 0))
    ages = table.query("column == 'age' and block == block.iloc[0]").dropna(subset="p_value")
    np.testing.assert_allclose(ages["fdr"], multipletests(ages["p_value"], method="fdr_bh")[1])
    monkeypatch.setattr(SCAN, "can_solve_together", lambda *_: False)
    slow = rs.scan(PROBES, rhs, DATA, fit, penalty="none", **options)
    pd.testing.assert_frame_equal(table, slow, rtol=1e-6, atol=1e-12)


def test_a_checkpoint_without_errors_gets_them(tmp_path, monkeypatch):
    given = PROBES[["y0", "y4"]], "age", DATA, rs.quantile
    with monkeypatch.context() as patch:
        patch.setattr(SCAN.ScanContext, "has_tests", False)
        rs.scan(*given, penalty="none", checkpoint=tmp_path)
    assert (
        "df" not in json.loads((tmp_path / "responses.jsonl").read_text().split("\n")[1])["rows"][0]
    )
    table = rs.scan(*given, penalty="none", checkpoint=tmp_path)
    pd.testing.assert_frame_equal(table, rs.scan(*given, penalty="none"))
    assert table["fdr"].notna().all()


def test_skewed_probes_give_no_false_spread_and_true_ones_are_found():
    rng, groups = np.random.default_rng(1), {"case": np.arange(128) < 33}
    probes = rng.exponential(size=(128, 4000))
    table = rs.scan(probes, "case", groups, rs.cogper, penalty="none")
    slopes = table.query("block == 'scale' and column != 'Intercept'")
    plain = 2 * stats.t.sf((slopes["estimate"] / slopes["std_error"]).abs(), slopes["df"])
    assert multipletests(plain, method="fdr_bh")[0].any()
    assert slopes["fdr"].min() > 0.05
    probes[:33, :40] *= 5.0
    table = rs.scan(probes[:, :400], "case", groups, rs.cogper, penalty="none")
    slopes = table.query("block == 'scale' and column != 'Intercept'")
    # One group carries nearly all of the variance, so the df are about its own, as in Welch's test.
    assert slopes["df"][:40].median() == pytest.approx(33, abs=6)
    assert (slopes["p_value"][:40] < 0.05).sum() >= 32 and not slopes["corrected"][:40].any()
    by_p_value = multipletests(slopes["p_value"].fillna(1.0), method="fdr_bh")[0]
    assert by_p_value[:40].any() and by_p_value[40:].sum() <= 3
    # A calibrated test makes 5% of its discoveries falsely on average, and not at most.
    by_fdr = slopes["fdr"].to_numpy() < 0.05
    assert by_fdr[:40].sum() >= 36
    assert by_fdr[40:].sum() <= stats.binom.ppf(0.99, by_fdr.sum(), 0.05)


def test_a_skewed_response_in_clusters_gets_a_warning():
    table = rs.scan(PROBES, "age", DATA, rs.gper, penalty="none", cluster=np.arange(N) // 3)
    warned = table.query("warning.str.contains('skewed', na=False)")["response"]
    assert set(warned) == set(PROBES.columns[PROBES.skew().abs() > 1])


def test_the_far_tail_of_an_expectile_holds_and_a_shift_is_still_found():
    rng, groups = np.random.default_rng(2), {"case": np.arange(200) < 20}
    probes = rng.normal(size=(200, 10_000))
    probes[:20, :100] -= 1.5
    table = rs.scan(probes, "case", groups, rs.gper, tau=0.85, penalty="none")
    slopes = table.query("column != 'Intercept'")
    plain = 2 * stats.t.sf((slopes["estimate"] / slopes["std_error"]).abs(), slopes["df"])
    assert np.sum(plain[100:] < 1e-3) >= 25  # 10 are expected
    assert np.sum(slopes["p_value"][100:] < 1e-3) <= 15
    assert np.sum(slopes["p_value"][:100] < 1e-3) >= 75


def test_the_saddlepoint_agrees_with_random_draws():
    rng, multipliers = np.random.default_rng(3), (np.arange(200) < 20) - 0.1
    scores = np.sort(rng.exponential(size=200))
    scores[:140] = rng.permutation(scores[:140])  # the first group lacks large scores
    sums = rng.choice(scores, (100_000, 200)) @ multipliers
    share = np.mean(sums <= multipliers @ scores)
    assert 1e-4 < share < 0.02
    assert short_tail_test(multipliers, scores) == pytest.approx(2 * share, rel=0.2)


def test_a_coefficient_of_zero_keeps_its_row():
    y = np.tile(np.random.default_rng(0).normal(size=61), 2)
    sheet = {"case": np.arange(122) < 61}
    table = rs.scan({"y": y}, "case", sheet, rs.quantile, penalty="none")
    assert table["coef"][1] == 0 and table["p_value"][1] > 0.9
