"""PLINK samples are matched by their IDs, and variants by their IDs and alleles."""

import json
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from hypothesis import given
from hypothesis import strategies as st

import robustsparse as rs

N, P = 40, 6
RNG = np.random.default_rng(0)
CALLS = RNG.binomial(2, 0.4, (N, P)).astype(float)
Y = 2 * CALLS[:, 0] - CALLS[:, 3] + RNG.normal(size=N) / 9
PEOPLE = pd.DataFrame({"FID": [f"f#{k // 4}" for k in range(N)], "IID": 1 + np.arange(N) % 4})
PEOPLE["y"] = Y
VARIANTS = pd.DataFrame({"sid": [f"rs{k}" for k in range(P)], "allele_1": "A", "allele_2": "G"})
VARIANTS = VARIANTS.assign(chromosome="1", bp_position=100 * np.arange(1, P + 1))
fit = partial(rs.sales, lam=0.1, tol=1e-9)


@pytest.fixture(scope="module")
def plink(tmp_path_factory):
    def plink(calls=CALLS, variants=VARIANTS, people=PEOPLE):
        path = tmp_path_factory.mktemp("plink") / "a.bed"
        ids = {"fid": people["FID"].tolist(), "iid": people["IID"].astype(str).tolist()}
        to_bed(path, np.ascontiguousarray(calls), {**ids, **variants.to_dict("list")})
        path.with_suffix(".bim").write_text(path.with_suffix(".bim").read_text().replace("\t", " "))
        return rs.read_plink(path)

    return plink


@given(st.permutations(range(N)), st.integers(20, N))
def test_any_subset_of_people(plink, order, count):
    G, rows = plink(), order[:count]
    expected, people = fit(X=CALLS[rows], y=Y[rows]).params.to_numpy(), PEOPLE.iloc[rows]
    for data in people, people.set_index(["IID", "FID"]), people.set_index("IID"):
        np.testing.assert_allclose(fit("y ~ 1", data, X=G).params, expected, atol=1e-7)
    for y in people.set_index(["FID", "IID"])["y"], pd.Series(Y, G.index).iloc[rows]:
        np.testing.assert_allclose(fit(X=G, y=y).params, expected, atol=1e-7)


def test_ids_that_could_be_anyone_are_refused(plink):
    with pytest.raises(rs.DataError, match=r"More than one sample.*\['FID', 'IID'\]"):
        fit(X=plink(), y=PEOPLE.set_index("IID")["y"])
    G = plink(people=PEOPLE.assign(IID=1 + np.arange(N)))
    for rows in [0, 7], [3]:
        with pytest.raises(rs.DataError, match="row numbers"):
            fit(X=G, y=PEOPLE["y"].drop(rows))
    assert fit(X=G, y=pd.Series(Y, 1 + np.arange(N))).params["rs0"] > 1.5
    with pytest.raises(rs.DataError, match="No row of y has genotypes"):
        fit(X=G, y=pd.Series(Y, [f"other{k}" for k in range(N)]))


def test_people_without_genotypes_are_counted(plink):
    G = plink(CALLS[3:], people=PEOPLE[3:])
    with pytest.warns(rs.DataWarning, match="3 of the 40 rows of data have no genotypes"):
        res = fit("y ~ 1", PEOPLE, X=G)
        predicted = res.predict(PEOPLE, X=G)
        with pytest.raises(rs.DataError, match="missing in the genotypes"):
            fit("y ~ 1", PEOPLE, X=G, missing="raise")
    np.testing.assert_allclose(res.params, fit(X=CALLS[3:], y=Y[3:]).params, atol=1e-7)
    assert "3 dropped" in str(res.summary())
    assert predicted[:3].isna().all()
    np.testing.assert_allclose(predicted[3:], res.fittedvalues)


@given(st.permutations(range(P)), st.lists(st.booleans(), min_size=P, max_size=P))
def test_variants_in_any_order_with_either_allele(plink, tmp_path_factory, order, swaps):
    calls = np.where(np.eye(N, P), np.nan, CALLS)
    res, path = fit(X=plink(calls), y=Y, lam=0.001), tmp_path_factory.mktemp("fit") / "fit"
    res.save(path)
    variants = VARIANTS.copy()
    variants.loc[swaps, ["allele_1", "allele_2"]] = ["g", "a"]
    second = plink(np.where(swaps, 2 - calls, calls)[:, order], variants.iloc[order])
    for model in res, rs.load(path):
        np.testing.assert_allclose(model.predict(second), res.fittedvalues)


def test_variants_that_do_not_match_are_named(plink):
    res = fit(X=plink(), y=Y)
    assert res.selected_groups == ["rs0", "rs3"]
    other = VARIANTS.assign(allele_2=["C"] + ["G"] * 5).drop(3)
    with pytest.raises(rs.DataError, match=r"1 are absent \(rs3\); 1 have other alleles.*\(rs0\)"):
        res.predict(plink(np.delete(CALLS, 3, 1), other))
    with pytest.raises(rs.DataError, match=r"no calls \(rs0\)"):
        res.predict(plink(CALLS + np.r_[np.nan, np.zeros(5)]))
    with pytest.warns(rs.DataWarning, match=r"left out, 1 are absent \(rs5\)"):
        np.testing.assert_allclose(res.predict(plink(CALLS[:, :5], VARIANTS[:5])), res.fittedvalues)


def test_variants_without_an_id_go_by_their_place(plink):
    unnamed = VARIANTS.assign(sid=".")
    res = fit(X=plink(variants=unnamed), y=Y)
    for variants in unnamed, VARIANTS:
        second = plink(2 - CALLS, variants.assign(allele_1="G", allele_2="A"))
        np.testing.assert_allclose(res.predict(second), res.fittedvalues)


def test_a_file_without_alleles_says_so(plink, tmp_path):
    res = fit(X=plink(), y=Y)
    res.save(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        record = json.loads(new.read("fit.json"))
        del record["model"]["recipe"]["variants"]
        for name in new.namelist():
            old.writestr(name, json.dumps(record) if name == "fit.json" else new.read(name))
    with pytest.warns(rs.DataWarning, match="does not know its alleles"):
        np.testing.assert_allclose(rs.load(tmp_path / "old").predict(plink()), res.fittedvalues)


def test_genotypes_become_an_array(plink):
    np.testing.assert_array_equal(np.asarray(plink()), CALLS)


def test_a_missing_call_gets_the_fits_mean_whoever_else_is_there(plink):
    G = plink(np.where(np.eye(N, P), np.nan, CALLS))[:30]
    res = fit(X=G, y=Y[:30])
    for others in 0.0, 2.0:
        few = np.vstack([np.r_[np.nan, CALLS[0, 1:]], np.full((2, P), others)])
        found = res.predict(plink(few, people=PEOPLE[:3])).iloc[0]
        assert found == pytest.approx(res.fittedvalues.iloc[0])


def test_an_insertion_and_a_deletion_at_one_place(plink):
    both = VARIANTS.assign(sid=".", bp_position=[100, 100, 300, 400, 500, 600])
    both.loc[[0, 1, 3], ["allele_1", "allele_2"]] = [["AT", "A"], ["A", "AT"], ["C", "CG"]]
    res = fit(X=plink(variants=both), y=Y)
    second = plink(CALLS[:, ::-1], both[::-1].assign(chromosome="chr01"))
    np.testing.assert_allclose(res.predict(second), res.fittedvalues)
    with pytest.raises(rs.DataError, match=r"absent \(1:100:AT:A\)"):
        res.predict(plink(CALLS[:, 1:], both[1:]))
    both.loc[3, ["allele_1", "allele_2"]] = ["CG", "C"]
    with pytest.warns(rs.DataWarning, match="indels 1:400:C:CG were matched by place"):
        res.predict(plink(variants=both))


def test_components_leave_out_what_is_not_diploid_in_the_species(plink):
    expected = plink(CALLS[:, :3], VARIANTS[:3]).pcs(2)
    for names in ["1", "22", "25", "23", "24", "26"], ["chr1", "0", "XY", "chrx", "0Y", "M"]:
        pd.testing.assert_frame_equal(
            plink(variants=VARIANTS.assign(chromosome=names)).pcs(2), expected
        )
    with pytest.warns(rs.DataWarning, match="chromosome 29, so it is not human"):
        cattle = plink(variants=VARIANTS.assign(chromosome=["1", "23", "29", "X", "Y", "MT"]))
    pd.testing.assert_frame_equal(cattle.pcs(2), expected)


def test_a_count_or_a_status(tmp_path):
    for name in "t.txt", "t.covar":
        (tmp_path / name).write_text("#IID status male\na 0 0\nb 1 1\nc 2 0\n")
    with pytest.warns(rs.DataWarning, match="status holds 0, 1 and 2"):
        assert rs.read_pheno(tmp_path / "t.txt").count().tolist() == [3, 3]
    assert rs.read_pheno(tmp_path / "t.txt", "status").count().tolist() == [2, 3]
    assert rs.read_pheno(tmp_path / "t.covar").count().tolist() == [3, 3]
    with pytest.raises(rs.OptionError, match="Did you mean 'status'"):
        rs.read_pheno(tmp_path / "t.txt", "statu")
