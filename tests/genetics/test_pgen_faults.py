"""Damaged and multiallelic .pgen files, and reading one in a forked process."""

import multiprocessing
import pickle

import numpy as np
import pgenlib
import pytest
from genetic_cases import random_counts

import robustsparse as rs


def pgen(stem, counts, with_third_allele=()):
    n, p = counts.shape
    options = {"nonref_flags": False, "allele_ct_limit": 3 if with_third_allele else 2}
    with pgenlib.PgenWriter(f"{stem}.pgen".encode(), n, p, **options) as file:
        for k, column in enumerate(counts.T):
            alleles = np.column_stack([column > 1, column > 0]).astype(np.int32)
            if k in with_third_allele:
                alleles[:5] = 1, 2
            file.append_alleles(alleles.ravel(), allele_ct=2 + (k in with_third_allele))
    lines = (
        f"1\t{k + 1}\trs{k}\tA\t{'C,T' if k in with_third_allele else 'C'}\n" for k in range(p)
    )
    stem.with_suffix(".pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "".join(lines))
    stem.with_suffix(".psam").write_text("#IID\n" + "".join(f"p{k}\n" for k in range(n)))
    return stem


def test_only_variants_that_are_read_need_two_alleles(tmp_path):
    counts = random_counts(40, 6)
    stem = pgen(tmp_path / "g", counts, [2, 5])
    G = pickle.loads(pickle.dumps(rs.read_plink(stem, exclude=["rs2", "rs5"])))
    np.testing.assert_array_equal(G, counts[:, [0, 1, 3, 4]])
    with pytest.raises(rs.DataError, match="more than two alleles: rs5"):
        rs.read_plink(stem, exclude=["rs2"])


@pytest.mark.parametrize(
    ("suffix", "damage", "message"),
    [
        (".pgen", lambda content: content[:-20], "cut short"),
        (".pgen", lambda content: content[:30], "cut short"),
        (".pgen", lambda content: b"", "does not start as"),
        (".pvar", lambda content: content[: content.rindex(b"1\t50")], "they list 200 and 49"),
        (".psam", lambda content: content + b"extra\n", "they list 201 and 50"),
    ],
)
def test_damage_is_explained_in_words(tmp_path, suffix, damage, message):
    stem = pgen(tmp_path / "g", random_counts(200, 50))
    path = stem.with_suffix(suffix)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(rs.DataError, match=message):
        rs.read_plink(stem, extract=["rs0"])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_disturbs_neither_process(tmp_path):
    counts = random_counts(1000, 300)
    G = rs.read_plink(pgen(tmp_path / "g", counts))

    def check(first):
        np.testing.assert_array_equal(G[:, first : first + 50], counts[:, first : first + 50])

    check(0)
    child = multiprocessing.get_context("fork").Process(target=check, args=(200,))
    child.start()
    child.join()
    assert child.exitcode == 0
    check(50)
