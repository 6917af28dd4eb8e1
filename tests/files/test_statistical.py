"""The files of Stata, SPSS, SAS and R, and Parquet."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import robustsparse as rs

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(tmp_path, suffix):
    frame = pd.DataFrame({"cigs": [0, 5, 99, 20], "smoke": [3, 1, 2, 4], "id": ["a", "", "c", "d"]})
    labels = {"cigs": {0: "none", 99: "refused"}}
    labels["smoke"] = {1: "Never", 2: "Former", 3: "Current", 4: "Current", 9: "Unused"}
    path = tmp_path / f"t.{suffix}"
    write = getattr(pyreadstat, f"write_{suffix}")
    write(frame.astype({"cigs": "int32", "smoke": "int32"}), path, variable_value_labels=labels)
    with pytest.warns(rs.DataWarning, match=r"cigs.*labelled 99 \(refused\).*na_values="):
        assert rs.read_table(path)["cigs"].tolist() == [0, 5, 99, 20]
    found = rs.read_table(path, na_values=99)
    np.testing.assert_array_equal(found["cigs"], [0, 5, np.nan, 20])
    assert found["smoke"].tolist() == ["Current", "Never", "Former", "Current"]
    assert found["smoke"].cat.categories.tolist() == ["Never", "Former", "Current"]
    assert found["id"].isna().tolist() == [False, True, False, False]
    assert rs.read_table(path, na_values=99, text="smoke")["smoke"].tolist() == list("3124")


def test_a_stata_file_from_pandas(tmp_path):
    frame = pd.DataFrame({"n": np.int8([1, 2]), "day": pd.to_datetime(["2020-01-02", None])})
    frame.assign(y=[0.5, np.nan]).to_stata(tmp_path / "t.dta", write_index=False)
    found = rs.read_table(tmp_path / "t.dta")
    assert [dtype.kind for dtype in found.dtypes] == ["i", "M", "f"]
    assert found["day"][0] == frame["day"][0]


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("rows", [1, 5, 12])
@pytest.mark.parametrize("note", ["a", "fasting sample, repeated"])
def test_transport_files_have_their_rows_and_members(tmp_path, version, rows, note):
    first = pd.DataFrame({"SEQN": np.arange(rows + 0.0), "NOTE": [note] + [""] * (rows - 1)})
    path, contents = tmp_path / "t.xpt", []
    for name, frame in ("DEMO", first), ("LAB", pd.DataFrame({"GLU": [5.5, np.nan, 0.0]})):
        pyreadstat.write_xport(frame, path, table_name=name, file_format_version=version)
        assert len(rs.read_table(path)) == len(frame)
        contents.append(path.read_bytes())
    path.write_bytes(contents[0] + contents[1][240:])
    with pytest.raises(rs.DataError, match=r"'DEMO', 'LAB'.*sheet="):
        rs.read_table(path)
    assert rs.read_table(path, sheet="DEMO")["SEQN"].tolist() == list(range(rows))
    np.testing.assert_array_equal(rs.read_table(path, sheet="LAB")["GLU"], [5.5, np.nan, 0.0])


def test_parquet_factors_stay_factors(tmp_path):
    frame = pd.DataFrame({"site": pd.Categorical([3, 1, None]), "n": [1, 2, 3]})
    frame["smoke"] = pd.Categorical(["never", "daily", None], ["never", "daily"])
    frame.to_parquet(tmp_path / "t.parquet")
    pd.testing.assert_frame_equal(rs.read_table(tmp_path / "t.parquet"), frame)


def test_r_files():
    with pytest.raises(rs.DataError, match=r"'visits', 'people'.*sheet="):
        rs.read_table(REFERENCE / "study.RData")
    people = rs.read_table(REFERENCE / "study.RData", sheet="people")
    assert people.to_dict() == {"age": {"a": 30, "b": 40}}
    for options in (
        {"path": REFERENCE / "visits.rds"},
        {"path": REFERENCE / "study.RData", "sheet": "visits"},
    ):
        visits = rs.read_table(**options)
        assert visits.iloc[1].isna().all()
        assert visits.loc[0].tolist() == [
            1.5,
            1,
            True,
            "Zürich",
            "never",
            pd.Timestamp("2020-01-02"),
        ]
        assert visits["smoke"].cat.categories.tolist() == ["never", "former", "daily"]


def test_a_workspace_with_code_matrices_and_declared_codes():
    found = rs.read_table(REFERENCE / "workspace.RData")
    assert list(found) == ["y", "z", "p.1", "p.2", "m.a", "m.b", "answer", "income", "code"]
    np.testing.assert_allclose(found["z"], (found["y"] - found["y"].mean()) / found["y"].std())
    assert found["answer"].tolist() == ["a", "<NA>", "b", "a"]
    np.testing.assert_array_equal(found["income"], [10, np.nan, 30, np.nan])
    assert found["code"].isna().tolist() == [False, True, False, False]
    pd.testing.assert_frame_equal(rs.read_table(REFERENCE / "ascii.rds"), found[["y", "answer"]])
