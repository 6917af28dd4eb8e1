"""PLINK 2's files, lists of filesets, and the kernels on packed genotypes."""

import pickle

import numpy as np
import pandas as pd
import pgenlib
import pytest
import statsmodels.api as sm
from bed_reader import to_bed

import robustsparse as rs
from robustsparse.cli import main
from robustsparse.tuning import forward

N, P = 203, 24
RNG = np.random.default_rng(0)
CALLS = np.where(RNG.random((N, P)) < np.linspace(0, 0.1, P), np.nan, RNG.binomial(2, 0.3, (N, P)))
DOSAGES = np.round(16384 * np.clip(CALLS + 0.2 * RNG.normal(size=(N, P)), 0, 2)) / 16384
IDS = [f"p{k}" for k in range(N)]
PEOPLE = pd.DataFrame({"IID": IDS, "y": CALLS[:, 0] + RNG.normal(size=N)})


def bed(stem, columns=range(P), ids=IDS):
    about = {"iid": ids, "sid": [f"rs{j}" for j in columns], "allele_1": ["A"] * len(columns)}
    about |= {"chromosome": [str(1 + j // 8) for j in columns], "allele_2": ["G"] * len(columns)}
    to_bed(f"{stem}.bed", CALLS[:, columns], about | {"bp_position": [1 + j for j in columns]})
    return stem


def pgen(stem, values, columns=range(P), alternate="A"):
    with pgenlib.PgenWriter(f"{stem}.pgen".encode(), N, len(columns), dosage_present=True) as file:
        file.append_dosages_batch(np.ascontiguousarray(np.nan_to_num(values.T[columns], nan=-9)))
    lines = (f"{1 + j // 8}\t{1 + j}\trs{j}\tG\t{alternate}\t.\n" for j in columns)
    header = "##fileformat=PVARv1.0\n#CHROM\tPOS\tID\tREF\tALT\tINFO\n"
    stem.with_suffix(".pvar").write_text(header + "".join(lines))
    stem.with_suffix(".psam").write_text("#IID\tSEX\n" + "".join(f"{x}\tNA\n" for x in IDS))
    return stem


def filled(values):
    return np.where(np.isnan(values), np.nanmean(values, axis=0), values)


@pytest.mark.parametrize("kind", ["pgen", "beds", "both"])
def test_all_that_works_on_one_bed_file_works_on_others(tmp_path, kind):
    first = (pgen if kind == "both" else lambda x, _, y: bed(x, y))(tmp_path / "a", CALLS, range(8))
    paths = (
        pgen(tmp_path / "p", CALLS) if kind == "pgen" else [first, bed(tmp_path / "b", range(8, P))]
    )
    usual, G = rs.read_plink(bed(tmp_path / "g")), pickle.loads(pickle.dumps(rs.read_plink(paths)))
    pd.testing.assert_frame_equal(G.variants, usual.variants)
    np.testing.assert_allclose(G[[9, 2], [20, 1, 9]], filled(CALLS)[[9, 2]][:, [20, 1, 9]])
    np.testing.assert_allclose(G.pcs(2), usual.pcs(2), atol=1e-8)
    for kinship in None, True:
        ours, theirs = (rs.gwas("y ~ 1", PEOPLE[3:], X=x, kinship=kinship) for x in (G, usual))
        pd.testing.assert_frame_equal(ours.table, theirs.table, atol=1e-5)
    ours, theirs = (rs.sales("y ~ 1", PEOPLE, X=x, lam=0.05, n_jobs=2) for x in (G, usual))
    np.testing.assert_allclose(ours.predict(PEOPLE, X=usual), theirs.predict(PEOPLE, X=G))
    assert list(ours.findings().loci["lead"]) == ["rs0"]


def test_dosages(tmp_path, capsys):
    G = rs.read_plink(pgen(tmp_path / "p", DOSAGES))
    np.testing.assert_allclose(G, filled(DOSAGES))
    table = rs.gwas("y ~ 1", PEOPLE, X=G).table
    for j in 0, P - 1:
        fit = sm.OLS(PEOPLE["y"].to_numpy(), sm.add_constant(DOSAGES[:, j]), "drop").fit()
        np.testing.assert_allclose(table[["beta", "se"]].iloc[j], [fit.params[1], fit.bse[1]])
    PEOPLE.to_csv(tmp_path / "y.txt", sep=" ", index=False)
    assert main(["gwas", "y", "--pfile", str(tmp_path / "p"), "--pheno", f"{tmp_path}/y.txt"]) == 0
    assert "rs0" in capsys.readouterr().out


def test_exclude_remove_and_geno(tmp_path):
    (tmp_path / "people").write_text("0 p1\n0 p7\n0 stranger\n")
    (tmp_path / "none").write_text("")
    stem = bed(tmp_path / "g")
    G = rs.read_plink(stem, exclude=["rs2", "rs99"], remove=tmp_path / "people", geno=0.05)
    rows = np.setdiff1d(np.arange(N), [1, 7])
    columns = np.setdiff1d(np.flatnonzero(np.isnan(CALLS[rows]).mean(axis=0) <= 0.05), 2)
    assert list(G.columns) == [f"rs{j}" for j in columns] and 5 < len(columns) < P - 5
    assert list(G.index) == [IDS[k] for k in rows]
    assert rs.read_plink(stem, exclude=tmp_path / "none", remove=tmp_path / "none").shape == (N, P)
    assert list(rs.read_plink(stem, keep=IDS[:3], remove=PEOPLE[:2]).index) == ["p2"]
    with pytest.raises(rs.DataError, match="no sample"):
        rs.read_plink(stem, remove=IDS)
    with pytest.warns(rs.DataWarning, match="No one in remove"):
        rs.read_plink(stem, remove=["stranger"])


def test_files_that_cannot_be_read_say_what_to_do(tmp_path):
    usual, short = bed(tmp_path / "g"), pgen(tmp_path / "short", CALLS)
    short.with_suffix(".psam").write_text("#IID\nonly\n")
    for path, words in (
        (tmp_path / "x.vcf.gz", "plink2 --vcf .* --make-pgen"),
        (tmp_path / "x.bgen", "plink2 --bgen .* --sample x.sample"),
        (pgen(tmp_path / "many", CALLS, alternate="A,C"), "--max-alleles 2"),
        ([usual, bed(tmp_path / "h", ids=IDS[::-1])], "in the same order"),
        ([usual, f"{usual}.bed"], "none twice"),
        ([], "at least one"),
        (short, "with its .pvar and .psam"),
    ):
        with pytest.raises(rs.DataError, match=words):
            rs.read_plink(path)


@pytest.mark.parametrize("rows", [np.arange(N), RNG.permutation(N)[:70]])
def test_packed_products_are_those_of_the_decoded_matrix(tmp_path, rows):
    calls, X = rs.read_plink(bed(tmp_path / "g"))._matrix.take(rows), filled(CALLS)[rows]
    vectors, weights = RNG.normal(size=(19, len(rows))), RNG.normal(size=(P, 19))
    assert calls.is_packed
    np.testing.assert_allclose(calls.products(vectors), vectors @ X, atol=1e-11)
    shares = np.abs(vectors[0]) / np.abs(vectors[0]).sum()
    expected = shares @ X, shares @ (X - shares @ X) ** 2
    np.testing.assert_allclose(calls.moments(shares), expected, atol=1e-12)
    found = calls.packed(slice(None)).combined(weights, np.nanmean(CALLS, axis=0))
    np.testing.assert_allclose(found, (X @ weights).T, atol=1e-11)
    tally = np.nanmean(CALLS[rows], axis=0), np.isnan(CALLS[rows]).mean(axis=0)
    np.testing.assert_allclose(calls.means_and_missing_rates(), tally)


def test_a_shortlist_finds_the_same_loci_in_fewer_passes(monkeypatch):
    rng, passes, advance = np.random.default_rng(1), [], forward.ForwardSelection.advance
    X = rng.normal(size=(900, 2100))
    y = X[:, :2000:50].sum(axis=1) + rng.normal(size=900)
    monkeypatch.setattr(
        forward.ForwardSelection, "advance", lambda *x: passes.append(1) or advance(*x)
    )
    found = rs.sales(X=X, y=y, lam=1e3, n_lambdas=1).findings().found["effect"]
    assert found == [f"x{j}" for j in range(0, 2000, 50)]
    assert len(passes) < 25
