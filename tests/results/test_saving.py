"""Saved fits."""

import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import heteroscedastic
from mixed_cases import new_rows
from scipy import stats

import robustsparse as rs

REFERENCE = Path(__file__).parents[1] / "reference" / "saved-1"
KNOTS = [20, 25]


def same(loaded, res, *data, **more):
    assert type(loaded) is type(res)
    for form in ("text", "html", "csv", "json"):
        assert getattr(loaded.summary(), f"as_{form}")() == getattr(res.summary(), f"as_{form}")()
    np.testing.assert_array_equal(loaded.predict(*data, **more), res.predict(*data, **more))
    pd.testing.assert_frame_equal(loaded.cov_params(), res.cov_params())


@pytest.fixture
def again(tmp_path):
    def again(res, functions=None, **options):
        res.save(tmp_path / "fit.zip", **options)
        return rs.load(tmp_path / "fit.zip", functions)

    return again


@pytest.mark.parametrize(
    "terms",
    [
        "bs(age, knots=KNOTS) + ns(lwt, 3) + C(race, Sum):smoke + offset(10 * ptl) | poly(age, 2)",
        "cr(age, df=4, constraints='center') + te(cc(lwt, df=3), cr(ftv, df=3)) + group - 1",
        "cut(age, 3) + relevel(group, 'white') + I(lwt - mean(lwt)) + scale(ftv) + I(ptl > 0)",
        "np.log(lwt) + group.str.upper() + C(ui, contr.helmert) + ftv.astype(float) + C(day)",
    ],
)
def test_every_kind_of_term_is_replayed(births, again, terms):
    births["day"] = pd.Timestamp("1986-01-01") + pd.to_timedelta(births["ht"], "D")
    res = rs.cogper(f"bwt ~ {terms}", births, lam=5)
    loaded = again(res)
    for own in (loaded, again(loaded), pickle.loads(pickle.dumps(loaded))):
        same(own, res, births[::-7], "scale")
    pd.testing.assert_frame_equal(
        *(x.get_prediction(births[:5]).summary_frame() for x in (loaded, res))
    )


def test_matrices_taus_and_debiased_results(births, again):
    X, y = heteroscedastic(0, 189, 30)
    res = rs.gper("bwt ~ group", births, X=X, groups=[("g", k // 2) for k in range(30)], lam=30)
    same(again(res), res, births, X=X)
    assert again(res).groups == res.groups
    res = rs.gper(X=births[["age", "group"]], y=y, tau=[0.2, 0.8], penalty="none")
    same(again(res), res, births)
    pd.testing.assert_frame_equal(again(res).equality_test().table, res.equality_test().table)
    res = rs.cosales(X=X, y=y, lam=0.1).debias(["x0", "x1"])
    same(again(res), res, X)
    pd.testing.assert_series_equal(again(res).adjusted_pvalues(), res.adjusted_pvalues())
    pd.testing.assert_series_equal(again(res).bse, res.bse)


def test_rows_are_saved_only_when_asked(again, tmp_path):
    X, y = heteroscedastic(0, 20_000, 3)
    y[7] += 50
    res = rs.outlier_lasso(X=X, y=y, lam=0.001, sigma=1.0, outlier_lam=0.2)
    loaded = again(res)
    assert (tmp_path / "fit.zip").stat().st_size < y.nbytes / 4
    for use in (lambda: loaded.resid, loaded.predict, lambda: loaded.model.exog):
        with pytest.raises(rs.DataError, match="data=True"):
            use()
    with pytest.raises(rs.DataError, match="before saving"):
        loaded.debias()
    loaded = again(res, data=True)
    pd.testing.assert_series_equal(loaded.resid, res.resid)
    assert list(loaded.outliers) == [7]
    for use in (loaded.refit, loaded.debias, loaded.stability, lambda: loaded.at(1.0)):
        with pytest.raises(rs.DataError, match="before saving"):
            use()


def double(x):
    return 2 * x


def test_the_callers_functions_must_be_passed_again(births, again):
    res = rs.gper("bwt ~ double(age) + stats.norm.cdf(ftv)", births, lam=1)
    loaded = again(res)
    assert str(loaded.summary()) == str(res.summary())
    with pytest.raises(rs.FormulaError, match=r"functions=\{'double'"):
        loaded.predict(births)
    same(again(res, {"double": double, "stats.norm.cdf": stats.norm.cdf}), res, births)
    with pytest.warns(rs.DataWarning, match="will not predict"):
        again(rs.gper("bwt ~ age.pow(2)", births, lam=1))


def edited(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        record = json.loads(old.read("fit.json"))
        change(record)
        for name in old.namelist():
            new.writestr(name, json.dumps(record) if name == "fit.json" else old.read(name))
    return target


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("open(PATH, 'w')", ["ours", "I"]),
        ("_0(PATH, 'w')", ["builtin", "open"]),
        ("_0.save(PATH, 1)", ["ours", "np"]),
        ("_0.Series([1]).to_csv(PATH)", ["ours", "pd"]),
        ("_0.to_csv(PATH)", ["column", "age"]),
        ("_0.mkdir(PATH)", ["constant", "os"]),
        ("_0.mkdir(PATH)", ["vector", "os"]),
        ("_0.__globals__['np'].save(PATH, 1)", ["ours", "log"]),
        ("_0(1).__class__", ["ours", "log"]),
        ("[_0(PATH, 'w') for _0 in [open]]", ["ours", "I"]),
    ],
)
def test_a_file_cannot_run_code(births, tmp_path, source, name):
    def change(record):
        atom = record["model"]["recipe"]["atoms"]["$mapping"][1][0]
        atom.update(source=source.replace("PATH", repr(str(tmp_path / "made"))), names=[name])

    rs.gper("bwt ~ log(age)", births, lam=1).save(tmp_path / "fit")
    with pytest.raises(rs.FormulaError, match="saved fit"):
        rs.load(edited(tmp_path / "fit", tmp_path / "bad", change)).predict(births)
    assert sorted(os.listdir(tmp_path)) == ["bad", "fit"]


def test_damaged_and_newer_files(births, tmp_path):
    good, bad = REFERENCE / "cogper.zip", tmp_path / "bad"
    content, expected = good.read_bytes(), rs.load(good).predict(births)
    for broken in (b"", content[:-30], pickle.dumps(1)):
        bad.write_bytes(broken)
        with pytest.raises(rs.DataError, match="damaged"):
            rs.load(bad)
    for k in range(0, len(content), len(content) // 40):  # a flipped bit is noticed or harmless
        bad.write_bytes(content[:k] + bytes([content[k] ^ 4]) + content[k + 1 :])
        try:
            pd.testing.assert_series_equal(rs.load(bad).predict(births), expected)
        except rs.DataError as error:
            assert "damaged" in str(error)
    with pytest.raises(rs.DataError, match=r"format 99.*Upgrade"):
        rs.load(edited(good, bad, lambda record: record.update(format=99)))


def test_a_failed_save_leaves_the_old_file(births, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(rs.DataError, match="No space"):
        rs.gper("bwt ~ age", births, lam=1).save(tmp_path / "fit")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


EXPECTED = json.loads((REFERENCE / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_format_1_open_whole(births, name):
    loaded, expected = rs.load(REFERENCE / f"{name}.zip"), EXPECTED[name]
    assert str(loaded.summary()).split() == expected["summary"].split()
    more = {"X": np.sin(np.outer(np.arange(189), [1, 2, 3]))[:5]} if name == "joined" else {}
    np.testing.assert_allclose(loaded.predict(births[:5], **more), expected["predicted"], 1e-10)
    for res in loaded.values() if name == "taus" else [loaded]:
        assert len(res.coef_path) == len(res.lambdas) == len(res.optimality)
        assert res.selected_groups
        assert res.wald_test_terms().table["pvalue"].notna().any()


SECOND = REFERENCE.with_name("saved-2")
SHOWN = json.loads((SECOND / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", SHOWN)
def test_files_of_format_2_open_whole(births, name):
    loaded, expected = rs.load(SECOND / f"{name}.zip"), SHOWN[name]
    new = rs.read_plink(SECOND / "study")[:5] if name == "genotypes" else births[:5]
    assert str(loaded.summary()).split() == expected["summary"].split()
    np.testing.assert_allclose(loaded.predict(new), expected["predicted"], 1e-10)
    if "interval" in expected:
        np.testing.assert_allclose(loaded.predict_interval(new), expected["interval"], 1e-10)
    if "findings" in expected:
        # The findings are worded anew, but their table and their sets are the file's.
        findings, (table, *rest) = loaded.findings(), expected["findings"].split("\n\n")
        assert str(findings).split("\n\n")[0].split() == table.split()
        sets = [f"{lead}: {', '.join(x[1:])}" for lead, x in findings.sets.items() if x[1:]]
        assert bool(sets) == ("cannot tell" in rest[0])
        assert all(members in " ".join(rest[0].split()) for members in sets)


OLDER = json.loads((SECOND / "tests.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", OLDER)
def test_older_files_keep_their_tests(again, name):
    """The numbers are those that 0.4.2 read from these files."""
    loaded = rs.load(REFERENCE.parent / name)
    for res in loaded, again(loaded):
        found = np.column_stack([res.bse, res.pvalues, res.conf_int(0.1)])
        np.testing.assert_allclose(found, np.array(OLDER[name], dtype=float), rtol=1e-8)
    table = loaded.tidy()
    if "optimistic" in str(loaded.wald_test_terms()):
        assert table["p_value"].isna().all() and "fit it again" in table["note"].iloc[0]
    else:
        np.testing.assert_allclose(table["p_value"], loaded.pvalues, atol=0.03)


THIRD = REFERENCE.with_name("saved-3")
REPORTED = json.loads((THIRD / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", REPORTED)
def test_files_of_format_3_open_whole(name):
    loaded, expected = rs.load(THIRD / f"{name}.zip"), REPORTED[name]
    assert str(loaded.summary()).split() == expected["summary"].split()
    numbers = loaded.tidy().drop(columns="note")
    np.testing.assert_allclose(numbers, np.array(expected["tidy"], dtype=float), 1e-8)
    tests = loaded.equality_test() if name == "taus" else loaded.wald_test_terms(inference="valid")
    np.testing.assert_allclose(tests.table["pvalue"], np.array(expected["tests"], dtype=float))
    if name != "taus":
        assert [loaded.findings(x).sets for x in (0.05, 1e-4)] == expected["sets"]


FOURTH = REFERENCE.with_name("saved-4")
CURVED = json.loads((FOURTH / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", CURVED)
def test_files_of_format_4_open_whole(births, name):
    loaded, expected, new = rs.load(FOURTH / f"{name}.zip"), CURVED[name], births[:5]
    assert str(loaded.summary()).split() == expected["summary"].split()
    found = {
        "tidy": loaded.tidy()[["estimate", "std_error"]],
        "quantiles": loaded.predict_quantile(new, [0.3, 0.7], response_scale=True),
        "curve": loaded.plot_term("lwt", ref=120).lines[0].get_xydata()[[0, -1]],
    }
    if name == "taus":
        found["mean"] = [x.get_ydata()[0] for x in loaded.plot_process("smoke").lines]
    for key, values in found.items():
        np.testing.assert_allclose(values, np.array(expected[key], dtype=float), 1e-8, 1e-12)


def test_a_file_of_format_5_opens_whole():
    folder = REFERENCE.with_name("saved-5")
    expected = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    loaded = rs.load(folder / "explained.zip")
    assert str(loaded.summary()).split() == expected["summary"].split()
    assert str(loaded.findings()).split() == expected["findings"].split()
    assert loaded.findings().explained == expected["explained"]
    np.testing.assert_allclose(loaded.tidy()[["estimate", "std_error"]], expected["tidy"], 1e-8)
    joint = loaded.wald_test("bmi = 0, diet = 0", inference="valid")
    assert joint.pvalue == pytest.approx(expected["joint"], rel=1e-8)


def test_a_file_of_format_6_opens_whole():
    folder = REFERENCE.with_name("saved-6")
    expected = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    loaded, new = rs.load(folder / "within.zip"), pd.DataFrame(expected["new"])
    assert str(loaded.summary()).split() == expected["summary"].split()
    np.testing.assert_allclose(loaded.predict_interval(new), expected["interval"], 1e-8)
    test = loaded.t_test("t + arm = 0", inference="valid")
    np.testing.assert_allclose([test.sd[0], test.pvalue[0]], expected["test"], 1e-8)
    with pytest.warns(rs.ExtrapolationWarning):
        loaded.predict(new.assign(x=3.5, dose="b"), random=False)


def test_a_file_of_format_7_opens_whole():
    folder = REFERENCE.with_name("saved-7")
    expected = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    taus, binary = rs.load(folder / "taus.zip"), rs.load(folder / "binary.zip")
    assert str(taus.summary()) == expected["text"]
    assert taus.summary().as_markdown() == expected["markdown"]
    assert taus.summary().as_csv() == expected["csv"]
    assert str(binary.summary()) == expected["binary"]
    with pytest.raises(rs.DataError, match="two values"):
        binary.scale_test()


def test_a_file_of_format_8_opens_whole():
    folder = REFERENCE.with_name("saved-8")
    expected = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    loaded = rs.load(folder / "overlap.zip")
    assert str(loaded.summary()) == expected["text"]
    assert loaded.summary().as_csv() == expected["csv"]
    new = pd.DataFrame(expected["new"])
    np.testing.assert_allclose(loaded.predict(X=new), expected["predicted"], rtol=1e-12)
    assert loaded.findings().found["effect"] == expected["found"]


def test_files_of_format_9_open_whole():
    folder = REFERENCE.with_name("saved-9")
    expected = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    pooled, taus, floor = (rs.load(folder / f"{name}.zip") for name in ("pooled", "taus", "floor"))
    for name, loaded in ("pooled", pooled), ("taus", taus):
        texts = [str(loaded.summary()), str(loaded.findings()), loaded.methods_text()]
        assert texts == expected[name]
    np.testing.assert_allclose(pooled.means("smoke").iloc[:, :2], expected["means"], rtol=1e-8)
    np.testing.assert_allclose(taus.equality_test().table["pvalue"], expected["equality"])
    new = {"lwt": [100, 160], "y": [0, 500]}
    np.testing.assert_allclose(floor.centile(new)["centile"], expected["centiles"], rtol=1e-8)


def test_saved_loadings_project_new_people():
    few = rs.read_plink(REFERENCE.with_name("saved-2") / "study")[:3]
    found = rs.load(THIRD / "projected.zip").predict(pd.DataFrame(index=few.index), X=few)
    np.testing.assert_allclose(found, [0.4982, 1.8261, -0.0083], atol=1e-3)


def test_saved_random_effects_and_polygenic_weights_predict():
    found = rs.load(THIRD / "repeated.zip").predict(new_rows(), "mean")
    np.testing.assert_allclose(found, [1.0771, 2.8053, 0.9859, 0.3178], atol=1e-4)
    few = rs.read_plink(REFERENCE.with_name("saved-2") / "study")[:3]
    found = rs.load(THIRD / "kinship.zip").predict(X=few)
    np.testing.assert_allclose(found, [-1.2383, 1.1027, -0.2059], atol=1e-4)


def test_a_new_process_reads_it(births, tmp_path):
    res = rs.cogper("bwt ~ bs(age,3) + C(race)", births, lam=5)
    res.save(tmp_path / "fit")
    code = "import sys, robustsparse as rs; res = rs.load(sys.argv[1])\n"
    code += "print(res.summary(), res.predict(rs.datasets.load('birthwt')).tolist())"
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit"], text=True)
    assert printed == f"{res.summary()} {res.predict(births).tolist()}\n"
