"""A study from PLINK files to loci and a score."""

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed, to_bed
from cases import linked

import robustsparse as rs
from robustsparse.cli import main

N, P = 301, 200
IDS = [f"{k:04}" for k in range(N)]
NAMES = [f"rs{k}" for k in range(P)]


def write(path, values, names=NAMES, swap=False):
    count, alleles = len(names), ["A", "G"][:: -1 if swap else 1]
    place = np.array([NAMES.index(x) for x in names])
    properties = {
        "fid": ["f"] * N,
        "iid": IDS,
        "sid": names,
        "chromosome": (1 + place // 100).astype(str),
    }
    properties |= {
        "bp_position": 1 + 1000 * place,
        "allele_1": [alleles[0]] * count,
        "allele_2": [alleles[1]] * count,
    }
    to_bed(path.with_suffix(".bed"), 2 - values if swap else values, properties)
    return rs.read_plink(path)


@pytest.fixture
def values():
    found = linked(0, N, P).astype(float)
    found[np.random.default_rng(0).random(found.shape) < 0.01] = np.nan
    return found


@pytest.fixture
def G(tmp_path, values):
    return write(tmp_path / "study", values)


@pytest.fixture
def people(G):
    rng, X = np.random.default_rng(1), np.asarray(G)
    frame = pd.DataFrame({"age": rng.normal(size=N)}, G.index)
    return frame.assign(
        y=frame["age"] + X[:, 30] + rng.normal(size=N), z=X[:, 150] + rng.normal(size=N)
    )


def test_views_hold_what_bed_reader_reads(G, tmp_path):
    theirs = open_bed(tmp_path / "study.bed").read(dtype="float64")
    filled = np.where(np.isnan(theirs), np.nanmean(theirs, axis=0), theirs)
    np.testing.assert_allclose(G, filled)
    view = G[::-2, 10:][[IDS[4], IDS[300]], ["rs40", "rs12"]]
    np.testing.assert_allclose(view, filled[np.ix_([4, 300], [40, 12])])
    np.testing.assert_allclose(G[:, G.variants["chromosome"] == "2"], filled[:, 100:])
    (tmp_path / "keep").write_text("".join(f"f {x}\n" for x in IDS[:50]))
    some = rs.read_plink(
        tmp_path / "study", maf=0.33, chrom="chr1", extract=NAMES[50:], keep=tmp_path / "keep"
    )
    frequency = np.nanmean(theirs[:50, 50:100], axis=0) / 2
    assert list(some.columns) == [
        NAMES[50 + k] for k in np.flatnonzero(np.abs(frequency - 0.5) <= 0.17)
    ]
    assert list(G.windows(kb=50).iloc[[0, 49, 50, 100]]) == [
        "1:1-50000",
        "1:1-50000",
        "1:50001-100000",
        "2:100001-150000",
    ]
    for key in np.s_[:, ["rs1", "nobody"]], np.s_[[1, 1], :], np.s_[:, [P]], np.s_[:0]:
        with pytest.raises(rs.DataError):
            G[key]


def test_components_are_those_of_a_full_decomposition(G):
    mean = 2 * G.variants["frequency"].to_numpy()
    theirs = np.linalg.svd((np.asarray(G) - mean) / np.sqrt(mean * (1 - mean / 2)))[0][:, :4]
    np.testing.assert_allclose(np.abs(theirs.T @ G.pcs(4).to_numpy()), np.eye(4), atol=1e-3)


@pytest.mark.parametrize(
    ("text", "columns", "first"),
    [
        ("#FID\tIID\tbmi\n01\t007\t-9\n01\t8\t2.5\n", ["bmi"], ("01", "007")),
        ("01 007 -9.0 1\n01 8 2.5 NA\n", ["PHENO1", "PHENO2"], ("01", "007")),
        ("#IID bmi\n007 NA\n8 2.5\n", ["bmi"], "007"),
    ],
)
@pytest.mark.parametrize("name", ["traits", "traits.pheno"])
def test_phenotype_files(tmp_path, name, text, columns, first):
    (tmp_path / name).write_text(text)
    table = rs.read_pheno(tmp_path / name)
    assert (list(table), table.index[0]) == (columns, first)
    np.testing.assert_array_equal(table.iloc[:, 0], [np.nan, 2.5])


def test_a_missing_code_in_the_response_warns(G, people):
    with pytest.warns(rs.DataWarning, match="-9 in 3 rows"):
        rs.sales(X=G, y=people["y"].mask(np.arange(N) < 3, -9), lam=0.3)


def test_a_score_and_a_second_cohort(G, people, values, tmp_path):
    res = rs.cosales("y ~ age", people, X=G, unpenalized="age", lam=0.2)
    res.save(tmp_path / "fit.zip")
    loaded = rs.load(tmp_path / "fit.zip")
    loaded.write_score(tmp_path / "score")
    score, X = (
        pd.read_csv(tmp_path / "score", sep="\t", index_col="ID"),
        pd.DataFrame(np.asarray(G), G.index, NAMES),
    )
    rest = res.predict() - X[score.index] @ score["WEIGHT"]
    np.testing.assert_allclose(rest, np.polyval(np.polyfit(people["age"], rest, 1), people["age"]))
    lost = score.index[0]
    kept = [k for k in range(P - 1, -1, -1) if NAMES[k] != lost]
    other = write(tmp_path / "other", values[:, kept], [NAMES[k] for k in kept], swap=True)
    with pytest.raises(rs.DataError, match="absent='mean'"):
        loaded.predict(people, X=other)
    with pytest.warns(rs.DataWarning, match=f"1 of the {len(score)} variants"):
        found = loaded.predict(people, X=other, absent="mean")
    np.testing.assert_allclose(
        found, res.predict() - score.loc[lost, "WEIGHT"] * (X[lost] - X[lost].mean())
    )
    peak = max(loaded.plot_manhattan().collections[0].get_offsets().tolist(), key=lambda x: x[1])
    assert abs(peak[0] - 30_000) < 5000


def test_a_scan_with_windows_and_findings(G, people, tmp_path):
    regions = pd.DataFrame(
        {"chromosome": [1, 2], "start": [20e3, 140e3], "end": [60e3, 180e3]}, ["y", "z"]
    )
    options = {
        "X": G,
        "unpenalized": "age",
        "findings": True,
        "checkpoint": tmp_path / "scan",
        "select": "bic",
    }
    table = rs.scan(["y", "z"], "age", people, rs.sales, windows=regions, **options)
    alone = rs.sales("z ~ age", people, X=G[:, 140:180], unpenalized="age", select="bic")
    rows = table[table["response"] == "z"].set_index("group")
    (lead,) = alone.findings().found["effect"]
    assert rows.loc[lead, "pvalue"] == pytest.approx(
        alone.findings().table.loc[lead, "effect"], rel=1e-5
    )
    assert "rs150" in rows.loc[lead, "set"]
    np.testing.assert_allclose(rows["coef"], alone.params[rows.index], atol=1e-6)
    names = {"y": NAMES[20:60], "z": NAMES[140:180]}
    pd.testing.assert_frame_equal(
        rs.scan(["y", "z"], "age", people, rs.sales, windows=names, **options), table
    )
    with pytest.raises(rs.DataError, match="other options: windows"):
        rs.scan(["y", "z"], "age", people, rs.sales, windows={**names, "y": [1]}, **options)
    empty = rs.scan(["y"], "age", people, rs.sales, X=G, windows={"y": []})
    assert "at least one column" in empty["error"].item()


def test_the_command_line(G, people, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    people.set_axis(G._samples)[["y"]].to_csv("traits", sep=" ")
    people.set_axis(G._samples)[["age"]].to_csv("covariates", sep=" ")
    files = "--bfile study --pheno traits --covar covariates"
    assert (
        main(f"sales y {files} --findings --save fit.zip --plot m.png --write-score s".split()) == 0
    )
    assert "rs30" in capsys.readouterr().out
    assert main(f"predict fit.zip {files} --output p.csv".split()) == 0
    expected = rs.sales("y ~ age", people, X=G, unpenalized="age").predict()
    np.testing.assert_allclose(pd.read_csv("p.csv")["prediction"], expected, atol=1e-6)
    assert (
        main(
            f"gper y {files} --pcs 2 --window-kb 10 --sparse-group 0.5 --maf 0.1 --lam 0.2".split()
        )
        == 0
    )
    assert "PC2 (unpenalized)" in " ".join(capsys.readouterr().out.split())
    assert main(["sales", "y", "--pheno", "traits"]) == 2
