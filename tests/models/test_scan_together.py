"""An unpenalized scan has the errors of single fits, and a false discovery rate across them."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import robustsparse as rs

RNG, N = np.random.default_rng(0), 150
DATA = pd.DataFrame({"group": RNG.choice(list("abc"), N), "age": RNG.normal(50, 9, N)})
PROBES = pd.DataFrame(RNG.lognormal(0, np.linspace(0.1, 0.8, 8), (N, 8))).add_prefix("y")
PROBES.iloc[:3, 1], PROBES["y2"], PROBES["y3"] = np.nan, 1.0, (PROBES["y3"] > 1) * 1.0
SCAN = sys.modules["robustsparse.models.scan"]


@pytest.mark.parametrize(
    ("fit", "options"), [(rs.cogper, {}), (rs.cosales, {"tau": 0.2}), (rs.gper, {"tau": 0.7})]
)
def test_they_equal_fits_of_their_own(fit, options, monkeypatch):
    alone, rows = [], SCAN.Shared.rows
    monkeypatch.setattr(SCAN.Shared, "rows", lambda *x: alone.append(x[1]) or rows(*x))
    rhs = "age + group + offset(0 * age)"
    table = rs.scan(PROBES, rhs, DATA, fit, penalty="none", **options)
    assert alone[1:] == ["y1", "y2", "y3"]
    own = fit(f"y7 ~ {rhs}", DATA.join(PROBES), penalty="none", **options).tidy()
    columns = ["std_error", "df", "p_value"]
    mine = table.query("response == 'y7'")[["coef", *columns]]
    np.testing.assert_allclose(mine, own[["estimate", *columns]], 1e-6, 1e-12)
    ages = table.query("column == 'age' and block == block.iloc[0]").dropna(subset="p_value")
    np.testing.assert_allclose(ages["fdr"], multipletests(ages["p_value"], method="fdr_bh")[1])
    warned = table.query("warning.str.contains('skewed', na=False)")["response"]
    assert set(warned) == set(PROBES.columns[PROBES.skew().abs() > 1])
    monkeypatch.setattr(SCAN, "can_solve_together", lambda *_: False)
    slow = rs.scan(PROBES, rhs, DATA, fit, penalty="none", **options)
    pd.testing.assert_frame_equal(table, slow, rtol=1e-6, atol=1e-12)


def test_a_checkpoint_without_errors_gets_them(tmp_path, monkeypatch):
    given = PROBES[["y0", "y4"]], "age", DATA, rs.quantile
    with monkeypatch.context() as patch:
        patch.setattr(SCAN.Shared, "has_tests", False)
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
    assert multipletests(slopes["p_value"], method="fdr_bh")[0].any()
    assert slopes["fdr"].min() > 0.05
    probes[:33, :40] *= 5.0
    table = rs.scan(probes[:, :400], "case", groups, rs.cogper, penalty="none")
    found = table.query("block == 'scale' and column != 'Intercept'")["fdr"].to_numpy() < 0.05
    assert found[:40].sum() >= 20 and found[40:].sum() <= 3
