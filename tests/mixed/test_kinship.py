"""A kinship: GEMMA's numbers, leaving out each chromosome, prediction, files and bad input."""

import numpy as np
import pandas as pd
import pytest
from cases import reference
from mixed_cases import families
from scipy import optimize

import robustsparse as rs
from robustsparse import memory
from robustsparse.cli import main
from robustsparse.genetics.fits import kinships
from robustsparse.mixed.dependence import whitener_without_markers
from robustsparse.storage.markers import Markers

GEMMA = reference("mixed.json")["gemma"]
pytestmark = pytest.mark.filterwarnings("ignore::robustsparse.TuningWarning")


@pytest.fixture
def study(tmp_path):
    return families(tmp_path), rs.read_plink(tmp_path / "g")


def test_it_equals_gemma(study):
    people, G = study
    np.testing.assert_allclose(G.kinship().iloc[0, :6], GEMMA["kinship"], atol=1e-5)
    for kinship in G, G.kinship().iloc[::-1]:
        res = rs.gper("y ~ age", people, penalty="none", kinship=kinship)
        np.testing.assert_allclose(res.variance_components, GEMMA["variances"], 1e-3)
    assert res.summary().tables[-1]["share"]["kinship"] == pytest.approx(GEMMA["share"], 1e-3)
    for name, expected in GEMMA["variants"].items():
        res = rs.sales("y ~ age", people, X=G[:, [name]], penalty="none", kinship=G)
        np.testing.assert_allclose([res.params[name], res.bse[name]], expected, 1e-3)


def test_cages_repeats_and_a_kinship_together(study):
    people, G = study
    data = people.iloc[np.r_[:200, :90]].reset_index()
    data["y"] += np.random.default_rng(0).normal(size=290)
    res = rs.gper("y ~ age + (1 | cage)", data, penalty="none", kinship=G.kinship())
    K, X = G.kinship()[data["IID"]].to_numpy(), np.column_stack([np.ones(290), data["age"]])
    parts = [np.equal.outer(*[data["cage"].to_numpy()] * 2), K[G.index.get_indexer(data["IID"])]]

    def solved(variances):
        inverse = np.linalg.inv(np.tensordot(variances, [*parts, np.eye(290)], 1))
        P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
        sizes = np.linalg.slogdet(X.T @ inverse @ X)[1] - np.linalg.slogdet(inverse)[1]
        return sizes + data["y"] @ P @ data["y"], P @ data["y"]

    best = np.exp(optimize.minimize(lambda x: solved(np.exp(x))[0], np.zeros(3)).x)
    np.testing.assert_allclose(res.variance_components, best, 1e-3)
    # The last forty have no trait, and get their effect from their relatives.
    found = res.predict(people.assign(cage=-1)) - res.predict(people, random=False)
    np.testing.assert_allclose(found, best[1] * K @ solved(best)[1], atol=2e-3)


@pytest.mark.parametrize("count", [5, 40])
def test_leaving_markers_out_whitens_the_rest(count):
    markers = np.random.default_rng(0).normal(size=(count, 20))
    markers /= 1.1 * np.linalg.norm(markers, 2)
    T = whitener_without_markers(markers)(np.eye(20)).T
    left = T @ (np.eye(20) - markers.T @ markers) @ T.T
    np.testing.assert_allclose(left / left[0, 0], np.eye(20), atol=1e-10)
    np.testing.assert_allclose(T.sum(axis=1), 1.0)


@pytest.mark.parametrize("own", [True, False])
def test_a_variant_is_tested_against_the_other_chromosomes(study, own):
    people, G = study
    X, first = G if own else G[:, :60], G.variants["chromosome"] == "1"
    res = rs.sales("y ~ age", people, X=X, kinship=G, unpenalized="age", lam=0.1)
    genetic, residual = res.variance_components
    others = genetic * (~first).mean() * G[:, ~first].kinship() + residual * np.eye(240)
    found = res._live.inference.findings._term_assessor
    markers = found.chromosomes.whitened_markers(0, found.fitted_mixed_model)
    T = whitener_without_markers(markers)(found.fitted_mixed_model.whitener(np.eye(240))).T
    left = T @ others.to_numpy() @ T.T
    np.testing.assert_allclose(left / left[0, 0], np.eye(240), atol=1e-8)
    assert {"age", "rs3"} <= {x for members in res.findings().sets.values() for x in members}


def test_few_variants_that_span_their_own_kinship(study):
    people, G = study
    res = rs.sales("y ~ age", people, X=G[:, 3::5], kinship=True, unpenalized="age")
    assert res.variance_components["kinship"] > 0 and "rs3" in res.findings().sets
    with pytest.raises(rs.DataError, match="all that varies with kinship"):
        rs.sales("y ~ age", people, X=G[:, 3::5], kinship=True, penalty="none")


def test_a_family_may_be_named_by_the_index(study):
    people = study[0].assign(FID=np.arange(240) // 6)
    expected = rs.gper("y ~ age + (1 | FID)", people, lam=0.1).fittedvalues.to_numpy()
    people = people.set_index("FID", append=True)
    np.testing.assert_allclose(
        rs.gper("y ~ age + (1 | FID)", people, lam=0.1).predict(people), expected
    )


def test_relatives_inflate_the_tests_unless_they_are_modelled(tmp_path):
    people, rng = families(tmp_path, 1, 20, 1200), np.random.default_rng(0)
    G = rs.read_plink(tmp_path / "g")
    y = pd.Series(np.repeat(2 * rng.normal(size=20), 6) + rng.normal(size=120), people.index)
    with pytest.warns(rs.DataWarning, match=r"λ_GC = [2-9].*kinship=True"):
        summary = str(rs.sales(X=G, y=y, lam=1.0).summary())
    assert "λ_GC" in summary
    assert not rs.sales(X=G, y=y, lam=1.0, kinship=True).findings().sets
    assert "λ_GC" not in str(rs.sales(X=G, y=rng.normal(size=120), lam=1.0).summary())


def test_a_spread_is_found_among_relatives(tmp_path):
    people, rng = families(tmp_path, 2, 100), np.random.default_rng(0)
    G = rs.read_plink(tmp_path / "g")
    people["y"] += np.exp(0.7 * np.asarray(G[:, 60])[:, 0]) * rng.normal(size=600)
    res = rs.cosales("y ~ age + (1 | cage)", people, X=G, kinship=True, n_lambdas=5)
    (lead,) = res.findings().found["spread"]
    assert "rs60" in res.findings().sets[lead]
    assert res.plot_manhattan().collections


@pytest.mark.parametrize("kind", ["of X", "array", "others"])
def test_new_people_get_their_polygenic_part(study, tmp_path, kind):
    people, G = study
    counts, X, kinship = np.asarray(G), G[:200], True
    if kind != "of X":
        X, kinship = (counts[:200], True) if kind == "array" else (G[:200, :50], G[:200, 20:])
    res = rs.sales("y ~ age", people[:200], X=X, kinship=kinship, lam=0.15)
    used = counts[:, 20 * (kind == "others") :]
    mean = used[:200].mean(axis=0)
    Z = (used - mean) / (
        used[:200].std(axis=0) if kind == "array" else np.sqrt(mean * (1 - mean / 2))
    )
    genetic, residual = res.variance_components
    K = genetic * Z @ Z[:200].T / Z.shape[1]
    errors = people["y"][:200] - res.predict(random=False)
    expected = K @ np.linalg.solve(K[:200] + residual * np.eye(200), errors)
    res.save(tmp_path / "fit")
    for model in res, rs.load(tmp_path / "fit"):
        new = {"data": people, "X": counts if kind == "array" else G}
        np.testing.assert_allclose(
            model.predict(**new) - model.predict(**new, random=False), expected, atol=1e-8
        )
    if kind != "array":
        model.write_score(tmp_path / "score")
        weights = pd.read_csv(tmp_path / "score", sep="\t", index_col="ID")["WEIGHT"]
        rest = res.predict(**new) - np.asarray(G[:, weights.index]) @ weights
        assert np.ptp(rest - res.params["age"] * people["age"]) < 1e-8


def test_the_files_of_plink_and_gcta(study, tmp_path):
    K = study[1].kinship().iloc[:7, :7]
    lower, values = np.tril_indices(7), K.to_numpy()
    plink, gcta = "#IID\n" + "\n".join(K.index), "".join(f"0\t{x}\n" for x in K.index)
    for name, content in {
        "a.rel": "\n".join("\t".join(map(str, x[: k + 1])) for k, x in enumerate(values)).encode(),
        "b.rel": "\n".join("\t".join(map(str, x)) for x in np.tril(values)).encode(),
        "c.rel.bin": values.tobytes(),
        "d.rel.bin": values[lower].astype("<f4").tobytes(),
        "e.grm.bin": values[lower].astype("<f4").tobytes(),
        "f.grm": "".join(
            f"{i + 1} {j + 1} 200 {values[i, j]}\n" for i, j in np.transpose(lower)
        ).encode(),
    }.items():
        (tmp_path / name).write_bytes(content)
        (tmp_path / f"{name[:5]}.id").write_text(plink if "rel" in name else gcta)
        for path in name, name[0]:
            pd.testing.assert_frame_equal(rs.read_kinship(tmp_path / path), K, atol=1e-6)
    (tmp_path / "e.grm.bin").write_bytes(content[:40])
    with pytest.raises(rs.DataError, match="neither the triangle nor the square"):
        rs.read_kinship(tmp_path / "e")


def test_the_command_line_and_a_scan(study, tmp_path, monkeypatch):
    people, G = study
    monkeypatch.chdir(tmp_path)
    people.to_csv("p", sep=" ")
    expected = rs.sales("y ~ age", people, X=G, kinship=True, unpenalized="age", lam=0.1)
    for flag in "--kinship", "--kinship g.bed":
        assert main(f"sales y~age --bfile g --pheno p --lam 0.1 {flag} --save f".split()) == 0
        pd.testing.assert_series_equal(rs.load("f").params, expected.params)
    options = {"X": G, "unpenalized": "age", "lam": 0.1, "checkpoint": "scan"}
    found = rs.scan(["y"], "age", people, rs.sales, kinship=True, **options)
    np.testing.assert_allclose(found["coef"], expected.params[expected.params != 0])
    for other in None, G[:, :99]:
        with pytest.raises(rs.DataError, match="other data"):
            rs.scan(["y"], "age", people, rs.sales, kinship=other, **options)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda K: K * np.tri(240), "not symmetric: for p"),
        (lambda K: K - 0.5 * np.eye(240), "not positive semidefinite"),
        (lambda K: K.max().max() - K, "distances"),
        (lambda K: K.iloc[3:, 3:], "lacks the people of 3 of 240 rows: p0, p1, p2"),
        (lambda K: K.iloc[:, 3:], "square"),
        (lambda K: K.mask(K > 1.1), "missing or infinite"),
        (lambda K: K.reset_index(drop=True), "same labels"),
        (lambda K: K.to_numpy(), "labelled by sample"),
        (lambda K: True, "needs the genotypes as X="),
    ],
)
def test_a_kinship_that_is_none(study, spoil, message):
    with pytest.raises(rs.RobustSparseError, match=message):
        rs.gper("y ~ age", study[0], kinship=spoil(study[1].kinship()))


def test_a_kinship_too_large_for_memory(study, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 4e6)
    monkeypatch.setattr(memory, "UNCHECKED_BYTES", 0)
    with pytest.raises(rs.DataError, match="kinship of 240 people is too large"):
        rs.gper("y ~ age", study[0], kinship=study[1])


@pytest.fixture(scope="module")
def larger(tmp_path_factory):
    """600 siblings, with a locus for the mean and one for the spread; the last 60 are new."""
    folder, rng = tmp_path_factory.mktemp("larger"), np.random.default_rng(0)
    people, G = families(folder, 3, 100, 1200), rs.read_plink(folder / "g")
    people["y"] += np.asarray(G[:, 3])[:, 0] * 0.4 + np.repeat(rng.normal(size=100), 6)
    people["y"] += np.exp(0.7 * np.asarray(G[:, 360])[:, 0]) * rng.normal(size=600)
    people["w"], people["family"] = rng.uniform(0.5, 2, 600), np.repeat(rng.normal(size=100), 6)
    return people, G


def share(res):
    (table,) = (x for x in res.summary().tables if "share" in x)
    return table.loc["kinship", ["share", "[0.025", "0.975]"]].to_numpy(float)


def assert_shares_agree(sketched, exact):
    """Fifteen random vectors add an error of 1 / √15 standard errors. Allow three times that."""
    np.testing.assert_allclose(sketched, exact, atol=3 / 15**0.5 * (exact[2] - exact[1]) / 3.92)


def exact_and_sketched(monkeypatch, fit):
    exact = fit()
    monkeypatch.setattr(kinships, "_MOST_EXACT_IN_A_FIT", 100)
    monkeypatch.setattr(kinships, "prefers_exact", lambda work: False)
    monkeypatch.setattr(Markers, "kinship", None)
    return exact, fit()


@pytest.mark.parametrize("weights", [None, "w"])
def test_many_people_get_the_exact_estimates_without_the_matrix(larger, monkeypatch, weights):
    people, G = larger
    options = {"X": G[:, :4], "kinship": G, "penalty": "none", "weights": weights}

    def fit():
        res = rs.sales("y ~ age + family", people[:540], **options)
        return res.tidy(), share(res), res.predict(people[540:], X=G), res.summary()

    exact, sketched = exact_and_sketched(monkeypatch, fit)
    errors = exact[0]["std_error"]
    assert (abs(sketched[0]["estimate"] - exact[0]["estimate"]) < 0.1 * errors).all()
    np.testing.assert_allclose(sketched[0]["std_error"], errors, 0.05)
    assert_shares_agree(sketched[1], exact[1])
    np.testing.assert_allclose(sketched[2], exact[2], atol=0.1 * exact[2].std())
    assert ["conjugate gradients" in str(x[3]) for x in (exact, sketched)] == [False, True]


def test_many_people_get_the_exact_findings_without_the_matrix(larger, monkeypatch):
    people, G = larger

    def fit():
        res = rs.cosales("y ~ age", people, X=G, kinship=True, unpenalized="age", n_lambdas=10)
        # On the last two chromosomes every variant has a small effect.
        return (
            res.findings().loci.query("chromosome <= '2'"),
            share(res),
            res.tidy(terms=["age", "rs3"]),
        )

    exact, sketched = exact_and_sketched(monkeypatch, fit)
    assert list(sketched[0]["lead"]) == list(exact[0]["lead"]) == ["rs3", "rs360"]
    np.testing.assert_allclose(sketched[0]["effect"], exact[0]["effect"], 0.1)
    np.testing.assert_allclose(*(np.log(x[0]["p_value"]) for x in (sketched, exact)), 0.2)
    assert_shares_agree(sketched[1], exact[1])
    np.testing.assert_allclose(
        *(x[2].loc["age"][:2].astype(float) for x in (sketched, exact)), 0.03
    )
    assert "gwas()" in sketched[2]["note"]["rs3"]


def test_a_sketch_leaves_the_background_to_the_kinship(larger, monkeypatch):
    people, G = larger
    monkeypatch.setattr(kinships, "_MOST_EXACT_IN_A_FIT", 100)
    res = rs.sales("y ~ age", people, X=G, kinship=True, select=None)
    assert 50 < res.df_model < 80 and len(res.lambdas) < 100


def test_a_sketchs_moments_are_those_of_its_columns(larger, monkeypatch):
    people, G = larger
    monkeypatch.setattr(kinships, "_MOST_EXACT_IN_A_FIT", 100)
    res = rs.sales("y ~ age", people, X=G[:, :40], kinship=G, weights="w", lam=0.1)
    found, shares = (
        res._live.relatedness.whitening_model,
        people["w"].to_numpy() * (people["age"] > 0),
    )
    X = found.whitener(np.vstack([people["age"], np.asarray(G[:, :40]).T]))
    np.testing.assert_allclose(found.task.X.columns(np.arange(41)), X, atol=1e-9)
    np.testing.assert_allclose(found.whitener.restored(X)[0], people["age"], atol=1e-9)
    shares = shares.to_numpy() / shares.sum()
    expected = X @ shares, (X - (X @ shares)[:, None]) ** 2 @ shares
    np.testing.assert_allclose(found.task.X.moments(shares), expected, atol=1e-9)


@pytest.mark.parametrize("options", [{"kinship": True}, {"tau": 0.8}])
def test_a_fit_draws_the_scan_with_its_line(study, options):
    people, G = study
    res = rs.sales("y ~ age", people, X=G, unpenalized="age", lam=0.1, **options)
    ax = res.plot_manhattan()
    assert "Bonferroni" in ax.get_legend().get_texts()[-1].get_text()
    if "tau" in options:
        errors = rs.sales("y ~ age", people, tau=0.8, penalty="none").resid
        people = people.assign(y=errors * np.where(errors > 0, 0.8, 0.2))
    scan = rs.gwas("y ~ age", people, X=G, kinship=options.get("kinship"))
    heights = ax.collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(heights, -np.log10(scan.table["p"]), atol=1e-3)
