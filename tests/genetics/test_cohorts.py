"""Scans of untidy cohorts: missing calls, unequal spreads, several traits, and their follow-up."""

import pickle
import shutil
from pathlib import Path

import glm_cases
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from bed_reader import to_bed
from cases import reference
from scipy import stats

import robustsparse as rs
from robustsparse.cli import main
from robustsparse.genetics.mixed import relatives
from robustsparse.genetics.models.jobs import Scan

REFERENCE = Path(__file__).parents[1] / "reference"
GLM = reference("glm.json")["cases"]


def written(folder, calls, name="g", **about):
    n, p = calls.shape
    fields = {"iid": [f"p{k}" for k in range(n)], "sid": [f"rs{j}" for j in range(p)]}
    fields |= {"chromosome": (1 + 2 * np.arange(p) // p).astype(str), "allele_1": ["A"] * p}
    fields |= {"bp_position": 1 + 50_000 * np.arange(p), "allele_2": ["G"] * p}
    to_bed(folder / f"{name}.bed", calls * 1.0, fields | about)
    return rs.read_plink(folder / name)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """rs3 moves a, and rs7 does so in smokers. b is wider in the old. Some calls are missing."""
    folder, rng, n = tmp_path_factory.mktemp("cohort"), np.random.default_rng(0), 2000
    calls = 1.0 * rng.binomial(2, rng.uniform(0.2, 0.8, 40), (n, 40))
    people = pd.DataFrame({"age": rng.normal(size=n), "site": rng.choice(list("abc"), n)})
    people = people.assign(smokes=1.0 * (rng.random(n) < 0.4), diet=rng.normal(size=n))
    people["a"] = 0.5 * calls[:, 3] + 1.2 * calls[:, 7] * people["smokes"] + rng.normal(size=n)
    people["b"] = 0.3 * calls[:, 5] + np.exp(0.5 * people["age"]) * rng.normal(size=n)
    people["c"] = (people["age"] + rng.exponential(size=n)).mask(rng.random(n) < 0.03)
    people["sick"] = 1.0 * (rng.random(n) < 0.2)
    calls[:, 20:][rng.random((n, 20)) < 0.1] = np.nan
    calls[people["site"] == "b", 39] = np.nan
    G = written(folder, calls)
    return folder, calls, G, people.set_axis(G.index)


@pytest.mark.filterwarnings("ignore:.*dropped for missing values")
@pytest.mark.parametrize("seed", range(len(GLM)))
def test_as_plink2s_glm(seed, tmp_path):
    covariates = glm_cases.write(seed, tmp_path)
    formula = f"cbind(t1, t2) ~ {' + '.join(covariates)}"
    scans = rs.gwas(formula, rs.read_pheno(tmp_path / "traits"), X=rs.read_plink(tmp_path / "g"))
    for scan, expected in zip(scans.values(), GLM[seed], strict=True):
        np.testing.assert_allclose(scan.table[["n", "beta", "se"]], expected, rtol=2e-5)


def test_a_level_without_any_call_leaves_the_model(study):
    _, calls, G, people = study
    row = rs.gwas("a ~ age + site", people, X=G).table.loc["rs39"]
    called = people.assign(g=calls[:, 39]).dropna(subset="g")
    fit = sm.OLS.from_formula("a ~ age + site + g", called).fit()
    np.testing.assert_allclose([row["beta"], row["se"]], [fit.params["g"], fit.bse["g"]], 1e-9)


def test_several_traits_are_their_own_scans(study):
    *_, G, people = study
    traits = ["a", "b", "c", "sick", "log(c + 9)"]
    scans = rs.gwas(f"cbind({', '.join(traits)}) ~ age + site", people, X=G, interaction="smokes")
    assert list(scans) == traits and scans["c"].nobs == people["c"].count() < scans["a"].nobs
    for name in traits:
        alone = rs.gwas(f"{name} ~ age + site", people, X=G, interaction="smokes")
        pd.testing.assert_frame_equal(scans[name].table, alone.table, rtol=1e-4)
        assert str(scans[name]) == str(alone)
    regions = pickle.loads(pickle.dumps(scans)).summary().tables[1]
    assert regions.loc["a", ["people", "interaction"]].tolist() == [2000, 1]
    assert np.isnan(regions.loc["sick", "spread"]) and "nan" not in str(scans)
    assert "The trait is the sum a + b" in str(rs.gwas("a + b ~ age", people, X=G))
    with pytest.raises(KeyError, match="no trait 'd'"):
        scans["d"]


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("cbind(a, a) ~ age", {}, "each trait once"),
        ("cbind(a, b) ~ .", {}, "name the covariates"),
        ("cbind(a, I(2 * age)) ~ age", {}, r"I\(2 \* age\): The covariates fit"),
        ("a ~ age", {"interaction": "site"}, "two levels"),
        ("a ~ age", {"interaction": ["age"]}, "one exposure"),
        ("a ~ age", {"reweight": "yes"}, "reweight"),
    ],
)
def test_mistakes_are_named(study, formula, options, words):
    *_, G, people = study
    with pytest.raises(rs.RobustSparseError, match=words):
        rs.gwas(formula, people, X=G, **options)


def test_a_minority_with_a_wider_spread_holds_the_level_and_weights_gain_power(tmp_path):
    rng, n = np.random.default_rng(1), 3000
    minority = np.arange(n) < 600
    own = rng.binomial(2, np.where(minority, 0.25, 0.01)[:, None], (n, 3000))
    calls = np.hstack([own, rng.binomial(2, 0.3, (n, 30))])
    G = written(tmp_path, calls)
    y = np.where(minority, 3.0, 1.0) * rng.gamma(9.0, 1 / 3, n)
    people = pd.DataFrame({"minority": minority, "e": rng.normal(size=n), "y": y}, G.index)
    for reweight in False, True:
        scan = rs.gwas(
            "y ~ minority * e", people, X=G[:, :3000], tau=0.7, interaction="e", reweight=reweight
        )
        assert scan.inflation.between(0.85, 1.15).all()
    people["y"] += 0.1 * calls[:, 3000:].sum(axis=1)
    tables = [
        rs.gwas("y ~ minority", people, X=G[:, 3000:], reweight=x).table for x in (False, True)
    ]
    plain, weighted = (stats.chi2.isf(table["p"], 1).mean() for table in tables)
    assert weighted > 1.4 * plain > 4
    assert tables[1]["beta"].mean() == pytest.approx(0.1, abs=0.02)
    np.testing.assert_allclose(tables[0]["spread_p"], tables[1]["spread_p"])


def test_weights_are_those_of_least_squares_with_each_groups_variance(study):
    _, calls, G, people = study
    y = people["a"] * np.where(people["sick"], 4.0, 1.0)
    table = rs.gwas("y ~ sick", people.assign(y=y), X=G, reweight=True).table
    weights = 1 / y.groupby(people["sick"]).transform("var")
    for j in 3, 25:
        X = sm.add_constant(np.column_stack([calls[:, j], people["sick"]]))
        fit = sm.WLS(y.to_numpy(), X, weights, "drop").fit()
        expected = [fit.params[1], fit.bse[1]]
        np.testing.assert_allclose(table.iloc[j][["beta", "se"]].astype(float), expected, atol=2e-4)


def test_a_variant_that_the_covariates_mostly_explain_has_the_sandwichs_variance(tmp_path):
    rng, n = np.random.default_rng(2), 4000
    wide, lead = np.arange(n) < 1000, rng.binomial(2, 0.4, n)
    differs = wide[:, None] & (rng.random((n, 20)) < 0.1)
    calls = np.where(differs, rng.binomial(2, 0.4, (n, 20)), lead[:, None])
    G = written(tmp_path, calls)
    people = pd.DataFrame({"wide": wide, "lead": lead}, G.index)
    people["y"] = np.where(wide, 2.0, 1.0) * rng.normal(size=n)
    table = rs.gwas("y ~ wide + lead", people, X=G).table
    is_clear = (table["beta"] / table["se"]).abs() > 1
    inflation = (table["beta"] / table["se"]) ** 2 / stats.chi2.isf(table["p"], 1)
    assert inflation[is_clear].median() == pytest.approx(4 / 1.75, rel=0.1)


def test_dominance_is_no_spread_but_spread_beside_it_is(tmp_path):
    rng, n = np.random.default_rng(3), 3000
    calls = rng.binomial(2, [0.2, 0.8, 0.5], (n, 3))
    G, e = written(tmp_path, calls), rng.normal(size=n)
    for j, shifted in enumerate([2, 0, 1]):
        y = 2.0 * (calls[:, j] == shifted) + np.array([e, e * np.exp(0.25 * calls[:, j])])
        data = pd.DataFrame(y.T, G.index, ["same", "wider"])
        same, wider = (
            x.table.iloc[j] for x in rs.gwas("cbind(same, wider) ~ 1", data, X=G).values()
        )
        assert same["spread_p"] > 0.001 and wider["spread_p"] < 1e-8
        assert wider["spread_beta"] > 0


def test_a_very_strong_variant_is_near_its_t_test(tmp_path):
    rng = np.random.default_rng(4)
    calls = rng.binomial(2, 0.3, (400, 1))
    G = written(tmp_path, calls)
    y = 3 * calls[:, 0] + 1.5 * rng.normal(size=400)
    row = rs.gwas("y ~ 1", {"IID": G.index, "y": y}, X=G).table.iloc[0]
    exact = stats.t.logsf(row["beta"] / row["se"], 398) + np.log(2)
    assert np.log(row["p"]) == pytest.approx(exact, rel=0.11)


def test_the_interaction_is_least_squares_with_hc2(study):
    _, calls, G, people = study
    scan = rs.gwas("a ~ age", people, X=G, interaction="smokes")
    for j in 0, 7:
        data = people.assign(g=calls[:, j])
        fit = sm.OLS.from_formula("a ~ age + smokes * g", data).fit(cov_type="HC2")
        row = scan.table.iloc[j]
        expected = fit.params["smokes:g"], fit.bse["smokes:g"]
        np.testing.assert_allclose([row["interaction_beta"], row["interaction_se"]], expected, 1e-8)
    called = people.assign(g=calls[:, 39]).dropna(subset="g")
    fit = sm.OLS.from_formula("a ~ age + smokes * g", called).fit(cov_type="HC2")
    assert scan.table.loc["rs39", "interaction_beta"] == pytest.approx(fit.params["smokes:g"])
    assert scan.table.loc["rs39", "interaction_se"] == pytest.approx(fit.bse["smokes:g"], 1e-3)
    joint = sm.OLS.from_formula("a ~ age + smokes * g", people.assign(g=calls[:, 0]))
    expected = joint.fit(cov_type="HC2").wald_test("g = 0, smokes:g = 0", scalar=True).pvalue
    assert scan.table["joint_p"].iloc[0] == pytest.approx(expected, abs=0.05)
    assert list(scan.table.query("interaction_p < 1e-4").index) == ["rs7"]
    assert list(scan.table.query("joint_p < 1e-6").index) == ["rs3", "rs7"]
    assert "Interactions with smokes" in str(scan)
    assert [x.get_text() for x in scan.plot_manhattan(test="interaction").texts] == ["rs7"]
    assert len(scan.plot_qq().get_legend().texts) == 4
    pytest.importorskip("matplotlib.pyplot").close("all")


def test_explain_finds_the_exposure_or_the_dominance(study):
    _, calls, G, people = study
    scan = rs.gwas("a ~ age + rs3", people, X=G)
    assert scan.table["spread_p"].idxmin() == "rs7"
    table = scan.explain("rs7", ["diet", "smokes", "sick"])
    assert table.index[0] == "rs7:smokes" and table["share"].iloc[0] > 0.7
    assert {"C(rs7)", "rs7:age", "rs7:diet"} < set(table.index)
    pd.testing.assert_frame_equal(scan.explain("rs7", people[["diet", "smokes", "sick"]]), table)
    scaled = people.assign(y=np.exp(0.3 * calls[:, 1] + people["age"] + 0.5 * people["diet"]))
    assert rs.gwas("y ~ age", scaled, X=G).explain("rs1").index[0] == "log(y)"
    with pytest.raises(rs.DataError, match="no spread"):
        rs.gwas("sick ~ age", people, X=G).explain("rs7")


def test_a_checkpoint_keeps_the_null_models_and_knows_the_genotypes(study, tmp_path, monkeypatch):
    _, calls, G, people = study
    people = people[:300]

    def run(X, **options):
        return rs.gwas("cbind(a, b) ~ age", people, X=X, checkpoint=tmp_path / "run", **options)

    first = run(G, kinship=True)
    for kind in relatives.ExactKinship, relatives.IterativeKinship:
        monkeypatch.setattr(kind, "reml_ratios", None)
    monkeypatch.delattr(Scan, "__call__")
    for name, again in run(G, kinship=True).items():
        pd.testing.assert_frame_equal(again.table, first[name].table, check_exact=True)
    with pytest.raises(rs.DataError, match="other options: reweight"):
        run(G, kinship=True, reweight=True)
    swapped = written(tmp_path, calls[[1, 0, *range(2, len(calls))]])
    with pytest.raises(rs.DataError, match="other values of the variants"):
        run(swapped, kinship=True)


def test_a_checkpoint_of_format_2_is_resumed(tmp_path, monkeypatch):
    shutil.copytree(REFERENCE / "gwas-2", tmp_path / "kept")
    G = rs.read_plink(REFERENCE / "saved-2" / "study")
    people = rs.datasets.load("birthwt").set_axis(G.index)
    fresh = rs.gwas("cbind(bwt, lwt) ~ age", people, X=G)
    monkeypatch.delattr(Scan, "__call__")
    kept = rs.gwas("cbind(bwt, lwt) ~ age", people, X=G, checkpoint=tmp_path / "kept")
    for name, scan in kept.items():
        np.testing.assert_allclose(scan.table[["beta", "se"]], fresh[name].table[["beta", "se"]])


def test_several_traits_from_a_shell(study, capsys, monkeypatch):
    folder, _, G, people = study
    monkeypatch.chdir(folder)
    people.to_csv("y.txt", sep=" ", na_rep="NA")
    words = "gwas --bfile g --pheno y.txt --pheno-name a-c --covar-name age --interaction smokes"
    more = "--reweight --write o.tsv --genome-assembly GRCh38 --plot m.png"
    assert main([*words.split(), *more.split()]) == 0
    assert "cbind(a, b, c)" in capsys.readouterr().out and Path("m.c.png").exists()
    scan = rs.gwas("b ~ age", people, X=G, interaction="smokes", reweight=True)
    for name, column in ("o.b.tsv", "p"), ("o.b.interaction.tsv", "interaction_p"):
        np.testing.assert_allclose(pd.read_csv(name, sep="\t")["p_value"], scan.table[column], 1e-4)
    assert "GRCh38" in Path("o.c.spread.tsv-meta.yaml").read_text()
    assert main(["gwas", "a ~ age + rs3", "--bfile", "g", "--pheno", "y.txt"]) == 0
    assert main(["sales", "a ~ rs3", "--bfile", "g", "--pheno", "y.txt", "--lam", "0.5"]) == 0
    assert main(["gwas", "--bfile", "g", "--pheno", "y.txt"]) == 2


def test_a_trait_that_men_cannot_inform_leaves_y_to_the_others(tmp_path):
    rng, male = np.random.default_rng(5), np.arange(200) < 100
    G = written(tmp_path, 2 * rng.binomial(1, 0.4, (200, 2)), chromosome=["1", "Y"], sex=2 - male)
    people = pd.DataFrame({"a": rng.normal(size=200), "b": rng.normal(size=200) * ~male}, G.index)
    with pytest.warns(rs.DataWarning, match="Chromosome Y is not tested for b"):
        scans = rs.gwas("cbind(a, b) ~ 1", people, X=G, reweight=True)
    assert scans["a"].table["p"].notna().all()
    assert scans["b"].table["p"].notna().tolist() == [True, False]


def test_a_checkpoint_notices_a_change_within_a_centred_kinship(study, tmp_path):
    *_, G, people = study
    K = G[:100].kinship()
    rs.gwas("a ~ age", people[:100], X=G, kinship=K, checkpoint=tmp_path)
    K.iloc[:4, :4] += 0.01 * np.kron([[0, 1], [1, 0]], [[1, -1], [-1, 1]])
    with pytest.raises(rs.DataError, match="other values"):
        rs.gwas("a ~ age", people[:100], X=G, kinship=K, checkpoint=tmp_path)


def test_one_carrier_with_the_largest_value_has_the_pvalue_of_its_rank(tmp_path):
    y = np.sort(np.random.default_rng(6).lognormal(0, 1.5, 400))
    G = written(tmp_path, np.eye(400)[:, -3:])
    table = rs.gwas("y ~ 1", {"IID": G.index, "y": y}, X=G).table
    assert table["p"].iloc[-1] == pytest.approx(1 / 400, rel=0.5)
    assert table[["p", "spread_p"]].min().min() >= 0.999 / 400


def test_a_binary_trait_holds_its_level_with_weights(tmp_path):
    rng, group = np.random.default_rng(7), np.arange(2000) < 1000
    G = written(tmp_path, rng.binomial(2, rng.uniform(0.2, 0.5, (2, 4000))[1 * group]))
    data = {"IID": G.index, "group": group, "y": rng.random(2000) < np.where(group, 0.3, 0.02)}
    assert 0.88 < rs.gwas("y ~ group", data, X=G, reweight=True).inflation["mean"] < 1.12


def test_a_strong_interaction_with_a_skewed_or_rare_exposure_is_found(study):
    _, calls, G, people = study
    for e in np.exp(1.5 * people["age"]), 1.0 * (people["age"] > 1.9):
        data = people.assign(e=e, y=people["diet"] + 20 * calls[:, 0] * e)
        assert (
            rs.gwas("y ~ 1", data, X=G[:, :1], interaction="e").table["interaction_p"].min() < 5e-8
        )


def test_a_kinship_that_knows_only_the_called_does_not_inflate_their_tests(tmp_path):
    rng, n = np.random.default_rng(8), 400
    calls = 1.0 * rng.binomial(2, 0.4, (n, 4000))
    calls[160:] = np.nan
    G = written(tmp_path, calls)
    Z = rng.normal(size=(n, 300)) * (np.arange(n) < 160)[:, None] / np.sqrt(300)
    K = pd.DataFrame(Z @ Z.T, G.index, G.index)
    data = pd.DataFrame({"y": 2 * Z @ rng.normal(size=300) + rng.normal(size=n)}, G.index)
    with pytest.warns(rs.DataWarning, match="who has a call"):  # the called vary more
        assert 0.88 < rs.gwas("y ~ 1", data, X=G, kinship=K).inflation["mean"] < 1.12


def test_every_test_holds_its_level_if_only_the_extremes_have_calls(tmp_path):
    rng, n = np.random.default_rng(9), 1000
    y, calls = rng.normal(size=n), 1.0 * rng.binomial(2, 0.3, (n, 4000))
    calls[np.abs(y) < 0.9] = np.nan
    G = written(tmp_path, calls)
    data = {"IID": G.index, "y": y, "e": rng.normal(size=n)}
    assert rs.gwas("y ~ 1", data, X=G, tau=0.8, interaction="e").inflation.between(0.88, 1.12).all()


def test_calls_that_follow_the_trait_are_named_beside_a_kinship(study, tmp_path):
    _, calls, G, people = study
    people, calls = people[:300], calls[:300, :20].copy()
    calls[people["diet"].abs() < 0.8, :5] = np.nan
    calls[people["age"] < 0, 5:10] = np.nan
    X, K = written(tmp_path, calls), G[:300].kinship()
    with pytest.warns(rs.DataWarning, match="about 5 variants, who has a call depends on diet"):
        scan = rs.gwas("diet ~ 1", people, X=X, kinship=K)
    assert "far too small" in " ".join(str(scan).split())
    rs.gwas("diet ~ 1", people, X=X, kinship=K, subset="abs(diet) >= 0.8")
