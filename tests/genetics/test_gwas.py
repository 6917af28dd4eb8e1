"""Each variant on its own, against least squares, permutations and planted effects."""

import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from bed_reader import to_bed
from mixed_cases import families
from scipy import optimize, stats

import robustsparse as rs
from robustsparse.cli import main
from robustsparse.genetics.fits import kinships
from robustsparse.genetics.inference import association
from robustsparse.genetics.models.jobs import Scan

MODULE = sys.modules["robustsparse.genetics.models.gwas"]
REFERENCE = Path(__file__).parents[1] / "reference"


def written(folder, calls, name="g"):
    n, p = calls.shape
    about = {"iid": [f"p{k}" for k in range(n)], "sid": [f"rs{j}" for j in range(p)]}
    about |= {"chromosome": (1 + 2 * np.arange(p) // p).astype(str), "allele_1": ["A"] * p}
    about |= {"bp_position": 1 + 50_000 * np.arange(p), "allele_2": ["G"] * p}
    to_bed(folder / f"{name}.bed", calls * 1.0, about)
    return rs.read_plink(folder / name)


def rare(rng, n, p, copies):
    return rng.permuted(np.tile(np.arange(n)[:, None] < copies, p), axis=0)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """rs3 moves the mean and rs40 the spread. rs4 is linked to rs3, and rs5 is constant."""
    folder, rng, n = tmp_path_factory.mktemp("study"), np.random.default_rng(0), 1501
    calls = rng.binomial(2, rng.uniform(0.1, 0.9, 60), (n, 60)) * 1.0
    calls[:, 4], calls[:, 5] = np.where(rng.random(n) < 0.8, calls[:, 3], calls[:, 4]), 2
    people = pd.DataFrame({"age": rng.normal(50, 9, n), "site": rng.choice(list("abc"), n)})
    errors = np.exp(0.3 * calls[:, 40]) * rng.normal(size=n)
    people["y"] = 0.05 * people["age"] + 0.9 * calls[:, 3] + errors
    calls[:, 30:][rng.random((n, 30)) < 0.03] = np.nan
    G = written(folder, calls)
    people = people.set_axis(G.index)
    return folder, calls, G, people, rs.gwas("y ~ age + site", people, X=G, tau=[0.2, 0.5])


def test_the_mean_is_least_squares(study):
    _, calls, G, people, _ = study
    some = people.assign(row=range(len(G))).sample(1200, random_state=0)
    some.iloc[:7, 0] = np.nan
    res = rs.gwas("y ~ age + site", some, X=G, subset="site != 'c'")
    some = some.dropna().query("site != 'c'")
    assert res.nobs == len(some)
    for j in 0, 3, 31, 59:
        g, row = calls[some["row"], j], res.table.iloc[j]
        assert (row["n"], row["frequency"]) == (
            np.isfinite(g).sum(),
            pytest.approx(np.nanmean(g) / 2),
        )
        X = np.column_stack([g, some["age"], some["site"] == "a"])
        fit = sm.OLS(some["y"].to_numpy(), sm.add_constant(X, prepend=False), "drop").fit()
        np.testing.assert_allclose([row["beta"], row["se"]], [fit.params[0], fit.bse[0]], 1e-9)
        assert row["corrected"] or row["p"] == pytest.approx(fit.pvalues[0], 1e-8)
    assert res.table.loc["rs5", ["beta", "se", "p", "spread_p"]].isna().all()


def test_only_marked_pvalues_differ_from_their_effect_and_error(tmp_path):
    rng = np.random.default_rng(1)
    G = written(tmp_path, rng.binomial(2, np.geomspace(0.01, 0.5, 300), (800, 300)))
    table = rs.gwas("y ~ 1", {"IID": G.index, "y": rng.lognormal(size=800)}, X=G, tau=0.8).table
    for x in "", "spread_", "q0.8_":
        implied = 2 * stats.t.sf(np.abs(table[f"{x}beta"] / table[f"{x}se"]), 798)
        same = np.isclose(implied, table[f"{x}p"], rtol=1e-10, atol=0)
        assert list(same) == list(~table[f"{x}corrected"])
        assert 0 < same.sum() < 300


@pytest.mark.parametrize("draw", ["exponential", "lognormal"])
def test_pvalues_of_ten_carriers_are_those_of_permutations(tmp_path, draw):
    rng, n = np.random.default_rng(2), 2000
    y = np.sort(getattr(rng, draw)(size=n))
    carriers = [
        [*rng.choice(n - 300, 10 - k, replace=False), *range(n - 60, n)[:k]] for k in (3, 5, 6)
    ]
    G = written(tmp_path, np.array([np.isin(np.arange(n), x) for x in carriers]).T)
    table = rs.gwas("y ~ 1", {"IID": G.index, "y": y}, X=G).table
    sums = np.abs((y - y.mean())[rng.integers(n, size=(1_000_000, 10))].sum(axis=1))
    exact = np.array([np.mean(sums >= abs((y - y.mean())[x].sum())) for x in carriers])
    np.testing.assert_allclose(table["p"], exact, 0.35)
    assert 2 * stats.norm.sf(table["beta"] / table["se"])[-1] < exact[-1] / 10


def test_rare_variants_hold_their_level_under_a_skewed_trait(tmp_path):
    rng = np.random.default_rng(3)
    G = written(tmp_path, rare(rng, 1000, 8000, 10))
    traits = ({"IID": G.index, "y": rng.exponential(size=1000)} for _ in range(5))
    table = pd.concat([rs.gwas("y ~ 1", x, X=G, tau=0.9).table for x in traits])
    counts = (table[["p", "spread_p", "q0.9_p"]] < 1e-3).sum()
    assert counts.between(15, 60).all()  # 40 are expected
    assert np.sum(np.abs(table["beta"] / table["se"]) > stats.norm.isf(5e-4)) > 100


@pytest.mark.parametrize(("copies", "shift"), [(15, 4.0), (150, 1.5)])
def test_a_shift_is_no_spread(tmp_path, copies, shift):
    rng = np.random.default_rng(4)
    G = written(tmp_path, calls := rare(rng, 1000, 60, copies))
    traits = (shift * g + rng.gamma(4.0, 0.5, 1000) for g in calls.T)
    rows = [
        rs.gwas("y ~ 1", {"IID": G.index, "y": y}, X=G[:, [j]]).table for j, y in enumerate(traits)
    ]
    table = pd.concat(rows)
    assert table["p"].max() < 1e-10
    assert np.sum(table["spread_p"] < 0.05) <= 7
    assert abs(np.mean(table["spread_beta"] / table["spread_se"])) < 0.4


def test_skipping_a_refit_hardly_moves_the_spread_and_never_a_notable_one(tmp_path, monkeypatch):
    rng, n = np.random.default_rng(6), 4000
    G = written(tmp_path, calls := rng.binomial(2, np.geomspace(0.002, 0.5, 600), (n, 600)))
    data = {"IID": G.index, "y": np.exp(0.2 * calls[:, -1]) * rng.normal(size=n)}
    usual = rs.gwas("y ~ 1", data, X=G).table
    monkeypatch.setattr(association, "_NEGLIGIBLE", 0.0)
    every = rs.gwas("y ~ 1", data, X=G).table
    ours, theirs = (x["spread_beta"] / x["spread_se"] for x in (usual, every))
    assert 0 < (ours - theirs).abs().max() < 0.15
    assert ours.iloc[-1] == pytest.approx(theirs.iloc[-1], abs=1e-5) and ours.iloc[-1] > 3


def test_close_carriers_count_as_spread_only_if_their_mean_clearly_differs(tmp_path):
    rng, n = np.random.default_rng(7), 2000
    G = written(tmp_path, (np.arange(n) < 10)[:, None])
    y, found = rng.normal(size=n), []
    for centre in 0.8, 5.0:
        y[:10] = centre + np.linspace(-0.01, 0.01, 10)
        found.append(rs.gwas("y ~ 1", {"IID": G.index, "y": y}, X=G).table["spread_p"].iloc[0])
    assert found[0] > 0.05 > found[1]


def test_effects_have_their_units(tmp_path):
    rng, n = np.random.default_rng(5), 40_000
    G = written(tmp_path, calls := rng.binomial(2, [0.02, 0.3], (n, 2)))
    for j, g in enumerate(calls.T):
        e, X = 3.0 * rng.normal(size=n), G[:, [j]]
        wider = rs.gwas("y ~ 1", {"IID": G.index, "y": np.exp(-0.3 * g) * e}, X=X).table.iloc[0]
        assert abs(wider["spread_beta"] + 0.3) < max(3 * wider["spread_se"], 0.03) < 0.1
        higher = rs.gwas("y ~ 1", {"IID": G.index, "y": 1.5 * g + e}, X=X, tau=0.9).table.iloc[0]
        assert abs(higher["q0.9_beta"] - 1.5) < 3 * higher["q0.9_se"] < 0.6


def test_the_other_allele_and_other_units_change_only_signs_and_units(study):
    folder, calls, _, people, res = study
    other = written(folder, 2 - calls, "other")
    table = rs.gwas("I(7 + 10 * y) ~ age + site", people, X=other, tau=[0.2, 0.5]).table
    for name, factor in ("", -10), ("spread_", -1), ("q0.2_", -10):
        ours, error = factor * res.table[f"{name}beta"], res.table[f"{name}se"]
        assert ((table[f"{name}beta"] - ours).abs() / abs(factor) / error).max() < 1e-3
        np.testing.assert_allclose(table[f"{name}p"], res.table[f"{name}p"], 2e-3)


def test_a_summary_plots_and_a_file(study):
    folder, calls, *_, res = study
    summary = pickle.loads(pickle.dumps(res)).summary()
    assert [list(x.index) for x in summary.tables[2:4]] == [["rs3"], ["rs40"]]
    assert "1 variants have no test" in str(summary)
    middle = stats.chi2.isf(res.table["spread_p"].median(), 1)
    assert res.inflation["spread"] == pytest.approx(middle / stats.chi2.median(1))
    ax = res.plot_manhattan()
    heights = -np.log10(res.table[["p", "spread_p"]].dropna())
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], heights["p"])
    np.testing.assert_allclose(ax.collections[3].get_offsets()[:, 1], -heights["spread_p"])
    assert [x.get_text() for x in ax.texts] == ["rs3", "rs40"]
    assert res.plot_qq().collections[1].get_offsets()[0, 1] == pytest.approx(heights["p"].max())
    linkage = res.plot_region("rs3", kb=60).collections[0].get_array()
    np.testing.assert_allclose(linkage, np.sort(np.corrcoef(calls[:, 2:5].T)[1] ** 2))
    res.write(folder / "s.tsv.gz", "spread")
    file = pd.read_csv(folder / "s.tsv.gz", sep="\t", index_col="rsid")
    assert list(file)[:8] == [
        *("chromosome", "base_pair_location", "effect_allele", "other_allele", "beta"),
        *("standard_error", "effect_allele_frequency", "p_value"),
    ]
    own = res.table.drop("rs5")[["spread_beta", "spread_se", "spread_p"]]
    np.testing.assert_allclose(file[["beta", "standard_error", "p_value"]], own, 1e-5)
    pytest.importorskip("matplotlib.pyplot").close("all")


def test_a_pvalue_beyond_the_range_of_floats_is_written(study):
    folder, calls, G, people, _ = study
    res = rs.gwas("z ~ 1", people.assign(z=calls[:, 0] + 0.1 * people["y"]), X=G)
    res.write(folder / "far.tsv")
    text = pd.read_csv(folder / "far.tsv", sep="\t", dtype=str)["p_value"][0]
    assert int(text.split("e")[1]) < -308
    assert np.isfinite(res.table.iloc[0][["spread_beta", "spread_p"]].astype(float)).all()


def test_a_fit_draws_the_same_numbers_and_names_its_loci(study):
    folder, calls, G, people, res = study
    G = G[:, G.columns != "rs5"]
    fit = rs.cosales("y ~ age + site", people, X=G, unpenalized=["age", "site"], lam=0.1)
    heights = fit.plot_manhattan().collections[3].get_offsets()[:, 1]
    np.testing.assert_allclose(heights, np.log10(res.table["spread_p"].dropna()), atol=1e-3)
    fit.save(folder / "fit.zip")
    loci = rs.load(folder / "fit.zip").findings().loci
    pd.testing.assert_frame_equal(loci, fit.findings().loci)
    assert loci[["question", "lead", "chromosome", "position"]].to_numpy().tolist() == [
        ["mean", "rs3", "1", 150_001],
        ["spread", "rs40", "2", 2_000_001],
    ]
    alone = res.table["beta"]["rs3"], res.table["spread_beta"]["rs40"]
    assert loci["effect"][0] == pytest.approx(alone[0])  # it is the mean's only lead
    assert loci["effect"][1] == pytest.approx(alone[1], 0.1)
    assert str(fit.findings()).splitlines()[2].startswith("Loci")
    twin = written(folder, np.column_stack([calls[:, :4], calls[:, 3]]), "twin")
    found = rs.sales(X=twin, y=people["y"], lam=0.1).findings()
    assert found.loci["spans_chromosomes"].tolist() == [False]
    twin = written(folder, calls[:, [3, 0, 1, 3]], "apart")
    found = rs.sales(X=twin, y=people["y"], lam=0.1).findings()
    assert found.loci["spans_chromosomes"].tolist() == [True]
    assert "spans chromosomes" in " ".join(str(found).split())
    assert not hasattr(rs.sales("y ~ age", people, lam=0.1).findings(), "loci")
    pytest.importorskip("matplotlib.pyplot").close("all")


def test_an_unpenalized_covariate_is_no_locus(study):
    _, calls, G, people, _ = study
    copy = calls[:, 3] + np.random.default_rng(1).normal(0, 0.01, len(calls))
    data = people.assign(score=copy, y=people["y"] + copy)
    found = rs.sales("y ~ score", data, X=G, unpenalized="score", lam=0.1).findings()
    assert found.sets.get("score", ["score"]) == ["score"] and "score" not in set(
        found.loci["lead"]
    )
    # As a candidate, the covariate cannot be told from the variant that it copies.
    sets = rs.sales("y ~ score", data, X=G, lam=0.1).findings().sets
    assert any({"score", "rs3"} <= set(members) for members in sets.values())


def test_threads_a_cluster_and_a_checkpoint_change_nothing(study, tmp_path, monkeypatch):
    *_, G, people, _ = study
    monkeypatch.setattr("robustsparse.genetics.storage.blocks.BLOCK_SIZE", 16)
    run = lambda **more: rs.gwas("y ~ age", people, X=G, **more).table  # noqa: E731
    table = run()
    pd.testing.assert_frame_equal(run(n_jobs=2, checkpoint=tmp_path), table, check_exact=True)
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, dashboard_address=None, n_workers=2) as client:
        pd.testing.assert_frame_equal(run(client=client), table, check_exact=True)
    log, calls, call = tmp_path / "responses.jsonl", [], Scan.__call__
    log.write_bytes(log.read_bytes()[:-30])
    monkeypatch.setattr(Scan, "__call__", lambda *x: calls.append(x[1]) or call(*x))
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path), table, check_exact=True)
    assert [list(x.columns) for x in calls] == [list(range(48, 60))]
    with pytest.raises(rs.DataError, match="other options: response"):
        rs.gwas("I(-y) ~ age", people, X=G, checkpoint=tmp_path)


def birthwt_study():
    G = rs.read_plink(REFERENCE / "saved-2" / "study")
    return G, rs.datasets.load("birthwt").set_axis(G.index)


def test_a_checkpoint_of_format_1_opens_and_is_corrected(tmp_path, monkeypatch):
    shutil.copytree(REFERENCE / "gwas-1", tmp_path / "kept")
    G, people = birthwt_study()
    fresh = rs.gwas("bwt ~ age", people, X=G).table
    with pytest.warns(rs.DataWarning, match="tested again"):
        kept = rs.gwas("bwt ~ age", people, X=G, checkpoint=tmp_path / "kept").table
    pd.testing.assert_frame_equal(kept, fresh)
    assert json.loads((tmp_path / "kept" / "scan.json").read_text())["format"] == 2
    old_lines = (REFERENCE / "gwas-1" / "responses.jsonl").read_bytes()
    assert (tmp_path / "kept" / "responses.jsonl").read_bytes().startswith(old_lines)
    monkeypatch.delattr(Scan, "__call__")
    again = rs.gwas("bwt ~ age", people, X=G, checkpoint=tmp_path / "kept").table
    pd.testing.assert_frame_equal(again, fresh)


def test_a_kinship_gives_generalized_least_squares_without_each_chromosome(tmp_path, monkeypatch):
    people = families(tmp_path, count=80)
    G, n = rs.read_plink(tmp_path / "g"), len(people)
    res = rs.gwas("y ~ age", people, X=G, kinship=True, tau=0.5)
    fixed, y, K = np.column_stack([np.ones(n), people["age"]]), people["y"], G.kinship().to_numpy()

    def deviance(h):
        V = np.eye(n) + h * K
        inner = fixed.T @ np.linalg.solve(V, fixed)
        squares = sm.GLS(y, fixed, V).fit().ssr
        return np.linalg.slogdet(V)[1] + np.linalg.slogdet(inner)[1] + (n - 2) * np.log(squares)

    h = optimize.minimize_scalar(deviance, bounds=(0.01, 10), method="bounded").x
    for j in 3, 170:
        others = G[:, G.variants["chromosome"] != G.variants["chromosome"].iloc[j]]
        V = np.eye(n) + 0.75 * h * others.kinship().to_numpy()
        fit = sm.GLS(y.to_numpy(), np.hstack([np.asarray(G[:, [j]]), fixed]), V).fit()
        row = res.table.iloc[j]
        np.testing.assert_allclose([row["beta"], row["se"]], [fit.params[0], fit.bse[0]], 1e-3)
    framed = rs.gwas("y ~ age", people, X=G, kinship=G.kinship())
    assert "No chromosome could be left out" in " ".join(str(framed).split())
    monkeypatch.setattr(kinships, "prefers_exact", lambda work: False)
    large = rs.gwas("y ~ age", people, X=G, kinship=True, tau=0.5)
    assert "conjugate gradients" in str(large)
    for x in "", "spread_", "q0.5_":
        z = [r.table[f"{x}beta"] / r.table[f"{x}se"] for r in (res, large)]
        assert np.std(z[0] - z[1]) < 0.12 * np.std(z[0])


def test_a_trait_of_two_values_has_only_a_mean(study):
    *_, G, people, _ = study
    res = rs.gwas("I(y > 4) ~ age", people, X=G)
    assert res.table["spread_p"].isna().all() and res.table["p"].idxmin() == "rs3"
    assert list(res.inflation.index) == ["mean"] and "differences in risk" in str(res)
    assert rs.gwas("pmax(y, 5) ~ age", people, X=G).table["spread_beta"].isna().all()


@pytest.mark.parametrize(
    ("formula", "change", "words"),
    [
        ("y ~ age | site", {}, "no bar"),
        ("y ~ age + (1 | site)", {}, "kinship="),
        ("y ~ 0 + age", {}, "intercept"),
        ("I(2 * age) ~ age", {}, "exactly"),
        ("I(0 * y) ~ age", {}, "exactly"),
        ("I(y > 4) ~ age", {"tau": 0.5}, "exactly on the 0.5 quantile"),
        ("pmax(y, 3) ~ 1", {"tau": 0.1}, "detection limit"),
        ("y ~ age", {"tau": 1.5}, "between 0 and 1"),
        ("y ~ age", {"X": np.ones((3, 3))}, "read_plink"),
        ("y ~ age", {"subset": "age > 72"}, "to be left"),
        ("y ~ age", {"n_jobs": 2, "client": 1}, "no effect"),
    ],
)
def test_mistakes_are_named(study, formula, change, words):
    *_, G, people, _ = study
    with pytest.raises(rs.RobustSparseError, match=words):
        rs.gwas(formula, people, **{"X": G, **change})


def test_people_who_are_repeated_or_lack_genotypes(study):
    *_, G, people, res = study
    with pytest.raises(rs.DataError, match="one row for each person"):
        rs.gwas("y ~ age", pd.concat([people, people[:1]]), X=G)
    more = pd.concat([people[:1].set_axis(["x"]).assign(site="d"), people]).rename_axis("IID")
    with pytest.warns(rs.DataWarning, match="no genotypes"):
        table = rs.gwas("y ~ age + site", more, X=G).table
    np.testing.assert_allclose(table["p"], res.table["p"])


def test_the_command(study, capsys, monkeypatch):
    folder, *_, people, res = study
    monkeypatch.chdir(folder)
    people.to_csv("y.txt", sep=" ")
    words = "gwas y --bfile g --pheno y.txt --covar-name age site --tau 0.2 --write o.tsv"
    assert main([*words.split(), "--plot", "m.png", "--plot-qq", "q.png"]) == 0
    assert "rs40" in capsys.readouterr().out and Path("q.png").exists()
    for name, own in ("o.tsv", "p"), ("o.spread.tsv", "spread_p"), ("o.q0.2.tsv", "q0.2_p"):
        found = pd.read_csv(name, sep="\t")["p_value"]
        np.testing.assert_allclose(found, res.table[own].dropna(), 1e-4)
    assert main([*words.split()[:-1], "g.bim"]) == 2
