"""The forms in which a scan takes its responses: with gaps, sparse, and with sample names."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import robustsparse as rs

SCAN = sys.modules["robustsparse.models.scan"]
RNG, N = np.random.default_rng(0), 24
SHEET = pd.DataFrame({"case": np.arange(N) % 2, "age": RNG.normal(size=N)})
PROBES = pd.DataFrame(RNG.normal(size=(N, 2)), columns=["cg1", "cg2"])
NAMES = np.array([f"S{k}" for k in range(N)], dtype=object)
IDS = 1000 + 7 * np.arange(N)
ORDER = RNG.permutation(N)


def scanned(responses, data=SHEET, rhs=".", **options):
    return rs.scan(responses, rhs, data, penalty="none", **options)


def shuffled(**names):
    return PROBES.assign(**names).iloc[ORDER].reset_index(drop=True)


@pytest.fixture
def alone(monkeypatch):
    """The names of the responses that get a fit of their own, after the batch's template."""
    names, rows = [], SCAN.ScanContext.rows
    monkeypatch.setattr(SCAN.ScanContext, "rows", lambda *x: names.append(x[1]) or rows(*x))
    return names


@pytest.mark.parametrize(("fit", "tau"), [(rs.cogper, 0.85), (rs.sales, 0.1)])
def test_gaps_ties_and_thin_tails_are_solved_together(fit, tau, alone, monkeypatch):
    rng = np.random.default_rng(1)
    Y = np.c_[rng.normal(size=(N, 8)) * 6.0 ** SHEET[["case"]].to_numpy(), rng.poisson(0.4, (N, 4))]
    Y[rng.random(Y.shape) < 0.06] = np.nan
    Y[::2, 0] = np.nan  # a whole group
    together = scanned(Y, fit=fit, tau=tau)
    assert alone[1:] == ["y0"]
    assert all(together["warning"].str.contains(word).any() for word in ("tied", "too few"))
    monkeypatch.setattr(SCAN, "can_solve_together", lambda *_: False)
    pd.testing.assert_frame_equal(together, scanned(Y, fit=fit, tau=tau), rtol=1e-6, atol=1e-9)


def test_missing_values_can_still_be_refused():
    gap = PROBES.assign(cg1=PROBES["cg1"].mask(SHEET.index == 3))
    errors = scanned(gap, missing="raise").groupby("response")["error"].first()
    assert "missing in row 3" in errors["cg1"] and pd.isna(errors["cg2"])


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_a_sparse_matrix_is_its_dense_one(form, alone):
    counts = np.random.default_rng(2).poisson(0.7, (N, 4)) * 1.0
    counts[5, 1] = np.nan
    sheet = SHEET.assign(age=SHEET["age"].mask(SHEET.index == 2))
    found = scanned(form(counts), sheet)
    assert not alone[1:]
    pd.testing.assert_frame_equal(found, scanned(counts, sheet))
    with pytest.raises(rs.DataError, match="a row for each sample"):
        scanned(form(counts.T))


def test_a_sparse_matrix_resumes_a_penalized_scan_of_the_dense_one(tmp_path, alone):
    counts = np.random.default_rng(2).poisson(2.0, (N, 2))
    options = {"X": SHEET, "fit": rs.sales, "lam": 0.05}
    rs.scan(counts[:, :1], checkpoint=tmp_path, **options)
    found = rs.scan(sparse.csr_array(counts), checkpoint=tmp_path, **options)
    assert alone == ["y0", "y1"]
    pd.testing.assert_frame_equal(found, rs.scan(counts, **options))


@pytest.mark.parametrize(
    ("responses", "data"),
    [
        (shuffled(sample=NAMES), SHEET.set_axis(NAMES)),
        (shuffled(sample=NAMES), SHEET.assign(sample=NAMES)),
        (shuffled(gsm=pd.Categorical(NAMES)), SHEET.assign(sample=NAMES)),
        (shuffled(sample=NAMES).set_index("sample"), SHEET.assign(sample=NAMES)),
        (shuffled(sample=NAMES).to_dict("list"), SHEET.assign(sample=NAMES).to_dict("list")),
        (shuffled(id=IDS), SHEET.assign(id=IDS * 1.0)),
        (shuffled(array=IDS), SHEET.set_axis(IDS)),
        (shuffled(sample=NAMES).set_axis(ORDER[::-1]), SHEET.assign(sample=NAMES)),
        (
            pd.concat([shuffled(sample=NAMES), PROBES[:1].assign(sample="spare")]),
            SHEET.assign(sample=NAMES),
        ),
    ],
)
def test_sample_names_are_matched(responses, data):
    pd.testing.assert_frame_equal(scanned(responses, data, "case + age"), scanned(PROBES))


@pytest.mark.parametrize("first", [0, 101])
def test_an_index_of_numbers_is_matched_to_a_column_of_ids(first):
    ids = first + np.random.default_rng(0).permutation(len(SHEET))
    responses = PROBES.set_axis(ids).sample(frac=1, random_state=1)
    table = scanned(responses, SHEET.assign(sample=ids), "case + age")
    pd.testing.assert_frame_equal(table, scanned(PROBES))
    with pytest.raises(rs.DataError, match="column 'sample' has other names"):
        scanned(PROBES.set_axis("X" + NAMES), SHEET.assign(sample=NAMES), "case + age")


def test_sample_names_are_matched_to_x_and_are_no_term():
    expected = scanned(PROBES)
    responses = shuffled(sample=NAMES)
    pd.testing.assert_frame_equal(scanned(responses, None, None, X=SHEET.set_axis(NAMES)), expected)
    pd.testing.assert_frame_equal(scanned(responses, SHEET.assign(sample=NAMES)), expected)


def test_whole_numbers_that_both_tables_hold_stay_a_response():
    data = SHEET.assign(count=IDS)
    assert set(scanned(data[["count"]], data)["response"]) == {"count"}


def test_sample_names_that_do_not_match_are_reported():
    data = SHEET.assign(sample=NAMES)
    for responses, message in [
        (shuffled(sample=NAMES).query("sample != 'S3'"), "lacks S3"),
        (shuffled(sample=np.where(NAMES == "S3", "S4", NAMES)), "repeats S4"),
        (shuffled(sample="X" + NAMES), "has other names"),
    ]:
        with pytest.raises(rs.DataError, match=message):
            scanned(responses, data)
    with pytest.warns(rs.DataWarning, match="paired by position"):
        scanned(shuffled(sample=NAMES))
