"""Regions, unplaced variants, the Catalog's file, loci and the score of the spread."""

import hashlib
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from genetic_cases import fileset, random_counts

import robustsparse as rs

N = 600


def trait(G, signal, seed=1):
    return pd.DataFrame({"y": signal + np.random.default_rng(seed).normal(size=len(G))}, G.index)


def noisy_copies(column, count, redrawn):
    """Return variants that equal ``column``, but for a share of the calls."""
    is_redrawn = np.random.default_rng(2).random((len(column), count)) < redrawn
    return np.where(is_redrawn, random_counts(len(column), count, 3), column[:, None])


def mean_leads(scan):
    return set(scan.summary().tables[2].index)


def test_a_long_signal_is_one_region_and_an_unlinked_one_another(tmp_path):
    counts = random_counts(N, 30)
    counts[:, 1:25] = noisy_copies(counts[:, 0], 24, 0.3)
    positions = 1_000_000 * np.arange(1, 31)
    G = fileset(tmp_path / "g", counts, chromosome=["7"] * 30, bp_position=positions)
    scan = rs.gwas("y ~ 1", trait(G, 1.5 * counts[:, 0] + counts[:, 26]), X=G)
    assert (scan.table["p"] < 5e-8).sum() == 26
    assert mean_leads(scan) == {"rs0", "rs26"}
    ax = scan.plot_manhattan()
    np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 0], positions)
    assert ax.get_xlabel() == "Position on chromosome 7, Mb"
    assert [1e6 * float(label.get_text()) for label in ax.get_xticklabels()] == list(
        ax.get_xticks()
    )
    plt.close("all")


@pytest.mark.parametrize("chromosome", ["0", "3"])
def test_unplaced_variants_are_near_to_none(tmp_path, chromosome):
    counts = random_counts(N, 8)
    G = fileset(tmp_path / "g", counts, chromosome=[chromosome] * 8, bp_position=[0] * 8)
    people = trait(G, counts[:, 1] + counts[:, 5])
    scan = rs.gwas("y ~ 1", people, X=G)
    assert mean_leads(scan) == {"rs1", "rs5"}
    assert G.windows(50).is_unique
    assert len(set(scan.plot_manhattan().collections[0].get_offsets()[:, 0])) == 8
    with pytest.raises(rs.DataError, match="no known place"):
        scan.plot_region("rs1")
    assert str(rs.sales("y ~ 1", people, X=G, lam=0.1).findings()).count("unplaced") == 2
    plt.close("all")


def test_the_catalogs_file_and_its_metadata(tmp_path):
    properties = {
        "sid": ["rs7", "rs7", "rs8_A_G", "chip1", "rs9", "rs10", "rs11"],
        "chromosome": ["1", "1", "X", "MT", "0", "2", "GL000192.1"],
        "bp_position": [5, 5, 6, 7, 8, 9, 10],
        "allele_1": ["A", "T", "A", "AT", "A", "I", "A"],
    }
    G = fileset(tmp_path / "g", random_counts(N, 7), **properties)
    scan = rs.gwas("y ~ 1", trait(G, 0.0), X=G)
    path = tmp_path / "y.tsv.gz"
    with pytest.warns(rs.DataWarning, match="3 variants were left out.*rs9.*rs11.*rs10"):
        scan.write(path, metadata={"genome_assembly": "GRCh38"})
    table = pd.read_csv(path, sep="\t", keep_default_na=False)
    assert list(table["chromosome"]) == [1, 1, 23, 25]
    assert list(table["rsid"]) == ["rs7", "rs7", "rs8", "#NA"]
    lines = (tmp_path / "y.tsv.gz-meta.yaml").read_text().splitlines()
    fields = {name: json.loads(value) for name, value in (line.split(": ", 1) for line in lines)}
    assert fields["data_file_md5sum"] == hashlib.md5(path.read_bytes()).hexdigest()
    assert fields["data_file_name"] == "y.tsv.gz"
    assert fields["genome_assembly"] == "GRCh38"
    assert fields["samples"] == [{"sample_size": N}]
    scan.write(path, keep_all=True)
    assert len(pd.read_csv(path, sep="\t")) == 7


def test_another_species_keeps_its_chromosomes(tmp_path):
    fileset(tmp_path / "g", random_counts(N, 2), chromosome=["1", "26"])
    G = rs.read_plink(tmp_path / "g", autosomes=29)
    with pytest.warns(rs.DataWarning, match="Every variant was written"):
        rs.gwas("y ~ 1", trait(G, 0.0), X=G).write(tmp_path / "y.tsv")
    assert list(pd.read_csv(tmp_path / "y.tsv", sep="\t")["chromosome"]) == [1, 26]


def test_loci_show_the_sparse_set(tmp_path):
    counts = random_counts(N, 60)
    counts[:, 1:25] = noisy_copies(counts[:, 0], 24, 0.04)
    G = fileset(tmp_path / "g", counts)
    found = rs.sales("y ~ 1", trait(G, counts[:, 0]), X=G, lam=0.1).findings()
    (locus,) = found.loci.itertuples()
    assert locus.sparse_members == found.sparse_sets[locus.lead]
    assert "rs0" in locus.sparse_members and len(locus.sparse_members) < len(locus.members)
    assert "sparse set" in str(found).splitlines()[3]


def test_a_spread_locus_has_a_weight_although_the_lasso_lacks_it(tmp_path):
    counts = random_counts(N, 10)
    G = fileset(tmp_path / "g", counts)
    people = trait(G, 0.0).mul(np.exp(0.4 * counts[:, 7]), axis=0)
    res = rs.cosales("y ~ 1", people, X=G, lam=10.0)
    assert res.params["scale_rs7"] == 0
    res.write_score(tmp_path / "score")
    score = pd.read_csv(tmp_path / "score", sep="\t", index_col="ID")
    assert score.loc["rs7", "WEIGHT"] == 0
    assert score["SPREAD"].to_dict() == {
        "rs7": pytest.approx(0.4, abs=0.15)
    }  # three standard errors


def test_a_named_variant_is_a_locus_and_has_its_weight(tmp_path):
    counts = random_counts(N, 10)
    G = fileset(tmp_path / "g", counts)
    people = trait(G, counts[:, 4] + counts[:, 7])
    res = rs.sales("y ~ rs4", people, X=G, lam=0.05)
    assert res.findings().loci.set_index("lead")["position"].to_dict() == {
        "rs4": 40_001,
        "rs7": 70_001,
    }
    res.write_score(tmp_path / "score")
    weights = pd.read_csv(tmp_path / "score", sep="\t", index_col="ID")["WEIGHT"]
    score = np.asarray(G[:, weights.index]) @ weights
    np.testing.assert_allclose(score + res.params["Intercept"], res.predict())
    with pytest.warns(rs.DataWarning, match=r"score lacks C\(rs4\)"):
        rs.sales("y ~ C(rs4)", people, X=G, lam=0.05).write_score(tmp_path / "score")


def test_windows_warn_of_inflation_only_if_there_is_structure(tmp_path):
    rng = np.random.default_rng(0)
    ancestry = np.arange(N) % 2
    frequencies = 0.4 + np.outer(ancestry - 0.5, rng.normal(0, 0.1, 400))
    G = fileset(tmp_path / "g", rng.binomial(2, frequencies))
    people = trait(G, 2.0 * ancestry + np.asarray(G)[:, 5]).assign(ancestry=ancestry)
    options = {"X": G, "groups": G.windows(200), "lam": 5.0}
    with pytest.warns(rs.DataWarning, match="inflated"):
        rs.gper("y ~ 1", people, **options).findings()
    text = str(rs.gper("y ~ ancestry", people, unpenalized="ancestry", **options).findings())
    assert "inflated" not in text
    title, header = text.splitlines()[2:4]
    assert title.startswith("Loci") and "effect" not in title
    assert header.split() == ["place", "p", "set", "span,", "kb"]
