"""The choice between the exact and the iterative mixed model, and how closely the two agree."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from bed_reader import to_bed
from mixed_cases import families
from scipy import optimize

import robustsparse as rs
from robustsparse import memory
from robustsparse.genetics.fits import kinships
from robustsparse.genetics.mixed.choice import Workload, prefers_exact
from robustsparse.genetics.mixed.compact import compacted


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return families(folder, 1, 50, 1200), rs.read_plink(folder / "g")


def scan(monkeypatch, study, kinship, is_exact):
    monkeypatch.setattr(kinships, "prefers_exact", lambda work: is_exact)
    return rs.gwas("y ~ age", study[0], X=study[1], kinship=kinship).table


def pairwise_kinship(G, missing):
    """As GCTA makes it: each pair is averaged over the calls that both have."""
    counts = np.asarray(G)
    is_called = 1.0 * (np.random.default_rng(0).random(counts.shape) > missing)
    Z = (counts - counts.mean(axis=0)) / counts.std(axis=0) * is_called
    return pd.DataFrame(Z @ Z.T / (is_called @ is_called.T), G.index, G.index)


@pytest.mark.parametrize("markers", [0, 20_000, 500_000])
@pytest.mark.parametrize("variants", [40_000, 10_000_000])
@pytest.mark.parametrize("tests", [1, 2, 100])
def test_fewer_people_are_never_expected_to_take_much_longer(markers, variants, tests):
    sizes = range(1000, 20_001, 100)
    scans = [Workload(n, variants, markers, 22 if markers else 1, tests) for n in sizes]
    seconds = np.array(
        [x.exact_seconds() if prefers_exact(x) else x.iterative_seconds() for x in scans]
    )
    assert (np.maximum.accumulate(seconds) < 2 * seconds).all()
    assert prefers_exact(scans[0]._replace(people=200))


def test_too_little_memory_makes_a_scan_and_a_fit_iterative(study, monkeypatch):
    people, G = study
    assert "conjugate" not in str(rs.gwas("y ~ age", people, X=G, kinship=True))
    monkeypatch.setattr(memory, "available_bytes", lambda: 6e6)
    monkeypatch.setattr(memory, "UNCHECKED_BYTES", 0)
    assert "conjugate" in str(rs.gwas("y ~ age", people, X=G, kinship=True))
    assert "conjugate" in str(rs.gper("y ~ age", people, kinship=G, penalty="none").summary())


@pytest.mark.parametrize("is_matrix", [False, True])
def test_the_standard_errors_follow_each_variant_among_siblings(study, monkeypatch, is_matrix):
    kinship = study[1].kinship() if is_matrix else True
    exact, iterative = (scan(monkeypatch, study, kinship, x) for x in (True, False))
    with_one_factor = 1.0 / np.asarray(study[1]).std(axis=0)
    errors = [np.std(np.log(se / exact["se"])) for se in (iterative["se"], with_one_factor)]
    assert errors[0] < errors[1] / 2
    assert np.std(iterative["beta"] / iterative["se"] - exact["beta"] / exact["se"]) < 0.05


@pytest.mark.parametrize("is_exact", [True, False])
def test_a_slightly_indefinite_matrix_acts_as_the_nearest_kinship(study, monkeypatch, is_exact):
    people, G = study
    K = pairwise_kinship(G, 0.25)
    values, vectors = np.linalg.eigh(K)
    assert values[0] < -0.05
    nearest = vectors * np.maximum(values, 0.0) @ vectors.T
    fixed = np.column_stack([np.ones(len(G)), people["age"]])
    y = people["y"].to_numpy()

    def deviance(h):
        V = np.eye(len(y)) + h * nearest
        determinants = np.linalg.slogdet(V)[1]
        determinants += np.linalg.slogdet(fixed.T @ np.linalg.solve(V, fixed))[1]
        return determinants + (len(y) - 2) * np.log(sm.GLS(y, fixed, V).fit().ssr)

    h = optimize.minimize_scalar(deviance, bounds=(0.01, 10), method="bounded").x
    X = np.hstack([np.asarray(G[:, [3]]), fixed])
    expected = sm.GLS(y, X, np.eye(len(y)) + h * nearest).fit()
    row = scan(monkeypatch, study, K, is_exact).iloc[3]
    np.testing.assert_allclose(
        [row["beta"], row["se"]], [expected.params[0], expected.bse[0]], 0.005 if is_exact else 0.05
    )
    with pytest.raises(rs.DataError, match="not positive semidefinite"):
        scan(monkeypatch, study, K - 0.5 * np.eye(len(y)), is_exact)


def test_a_fit_takes_a_slightly_indefinite_matrix(study):
    people, G = study
    fits = [
        rs.gper("y ~ age", people, penalty="none", kinship=pairwise_kinship(G, missing))
        for missing in (0.0, 0.02)
    ]
    np.testing.assert_allclose(*(x.variance_components for x in fits), 0.1)


def test_a_compact_copy_holds_the_calls_of_its_people(tmp_path):
    rng = np.random.default_rng(0)
    counts = np.where(rng.random((50, 30)) < 0.1, np.nan, rng.binomial(2, 0.4, (50, 30)))
    counts[:, 4] = 0.0
    to_bed(tmp_path / "g.bed", counts, {"chromosome": ["1"] * 30})
    rows = rng.permutation(50)[:21]
    markers = rs.read_plink(tmp_path / "g")._markers().take(rows)
    copy = compacted(markers)
    assert copy is not markers
    held = copy.matrix.counts(copy.used).T
    np.testing.assert_array_equal(np.where(held < 0, np.nan, held), np.delete(counts[rows], 4, 1))


def test_a_path_is_read_as_a_kinship(study, tmp_path):
    people, G = study
    K = pairwise_kinship(G, 0.1)
    (tmp_path / "k.grm.bin").write_bytes(K.to_numpy("<f4")[np.tril_indices(len(K))].tobytes())
    (tmp_path / "k.grm.id").write_text("".join(f"0\t{x}\n" for x in K.index))
    options = K, tmp_path / "k.grm.bin", str(tmp_path / "k")
    scans = [rs.gwas("y ~ age", people, X=G[:, :20], kinship=x).table["se"] for x in options]
    fits = [rs.gper("y ~ age", people, penalty="none", kinship=x).params for x in options]
    for by_frame, *by_path in scans, fits:
        np.testing.assert_allclose(by_path, [by_frame] * 2, 1e-4)
