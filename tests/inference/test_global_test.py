"""The variance-component test of a group, and the findings that rest on it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robustsparse as rs
from robustsparse.inference.core.sampling import Sampling
from robustsparse.inference.groups.global_test import GlobalTest
from robustsparse.inference.groups.null_model import NullModel
from robustsparse.solver.quadratic_forms import log_chance_above_zero


def global_test(columns, y, covariates=(), clusters=None, weights=None):
    weights = np.ones(len(y)) / len(y) if weights is None else weights / weights.sum()
    root = np.sqrt(weights)
    span = np.linalg.qr((np.vstack([np.ones(len(y)), *covariates]) * root).T)[0].T
    null = NullModel(y * root, span, weights, Sampling("HC2", clusters))
    return GlobalTest(null.with_equal_variances, columns * root)


@pytest.mark.parametrize(("k", "df"), [(1, 30), (5, 8), (40, 300)])
def test_the_saddlepoint_is_near_the_f_distribution(k, df):
    """Far out, its relative error for one χ² variable tends to 17%."""
    pvalues = np.array([0.9, 0.5, 1e-2, 1e-6, 1e-12])
    weights = np.column_stack([np.full(5, 1 / k), -stats.f.isf(pvalues, k, df) / df])
    np.testing.assert_allclose(
        np.exp(log_chance_above_zero(weights, np.array([k, df]))), pvalues, 0.17
    )


@pytest.mark.parametrize("width", [4, 25, 90])
@pytest.mark.parametrize("clustered", [False, True])
def test_the_hollow_matrix_and_its_tail_equal_dense_ones(width, clustered):
    rng = np.random.default_rng(0)
    clusters = rng.permutation(np.arange(40) % 17) if clustered else None
    Z, age = rng.exponential(size=(width, 40)) + rng.normal(size=40), rng.normal(size=40)
    test = global_test(Z[None], rng.normal(size=40), [age], clusters)
    C = np.column_stack([np.ones(40), age])
    P = np.eye(40) - C @ np.linalg.pinv(C)
    within = np.eye(40, dtype=bool) if clusters is None else clusters == clusters[:, None]
    # Solve for the entries of D at once, by least squares.
    K = P @ Z.T @ Z @ P / 40
    system = np.kron(P, P)[np.ix_(within.ravel(), within.ravel())]
    D = np.zeros((40, 40))
    D[within] = np.linalg.lstsq(system, K[within])[0]
    A = K - P @ D @ P
    np.testing.assert_allclose(test.hollow_products(P)[0], A, atol=1e-3 * np.abs(A).max())
    s = rng.normal(size=(200_000, 40)) @ P
    ratios = np.sum(s @ A * s, axis=1) / np.sum(s * s, axis=1)
    tail = np.exp(test.log_normal_tail(np.quantile(ratios, [0.5, 0.95, 0.999])[None]))
    np.testing.assert_allclose(tail[0], [0.5, 0.05, 0.001], rtol=0.25)


def rejections(draw, level, runs=40):
    """The share of 100 groups in each run that is rejected, over the level."""
    rng = np.random.default_rng(0)
    return np.mean([draw(rng).log_pvalues() < np.log(level) for _ in range(runs)]) / level


def skewed_groups(rng, n):
    return rng.normal(size=(100, 12, n)) + 2 * np.exp(rng.normal(size=(100, 1, n)))


def test_the_level_holds_for_few_cases_beside_skewed_columns():
    y = 1.0 * (np.arange(40) < 4)
    assert rejections(lambda rng: global_test(skewed_groups(rng, 40), y), 0.002) < 1.5


def test_a_group_that_moves_the_spread_does_not_move_the_mean():
    def draw(rng):
        x = rng.normal(size=100)
        groups = rng.normal(size=(100, 8, 100)) + rng.normal(size=(100, 1, 100)) * np.exp(x / 2)
        return global_test(groups, np.exp(x / 2) * rng.normal(size=100))

    # An extreme case, in which normal theory rejects over ten times too often.
    assert rejections(draw, 0.01) < 2.5


def test_the_level_holds_in_clusters_and_under_sampling_weights():
    clusters = np.arange(120) // 6

    def clustered(rng):
        groups = rng.normal(size=(100, 8, 120)) + rng.normal(size=(100, 8, 20))[..., clusters]
        return global_test(
            groups, rng.normal(size=120) + rng.normal(size=20)[clusters], (), clusters
        )

    def weighted(rng):
        groups = rng.normal(size=(100, 8, 120))
        return global_test(groups, rng.normal(size=120), weights=np.exp(rng.normal(size=120)))

    assert 0.4 < rejections(clustered, 0.01) < 1.5
    assert 0.4 < rejections(weighted, 0.01) < 1.5


def pathways(seed, n=200):
    """Twelve sets of 40 genes, each sharing half with the next, and a factor common to all."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 260)) + rng.normal(size=(n, 26)).repeat(10, axis=1)
    X = pd.DataFrame(X + 0.7 * rng.exponential(size=(n, 1))).add_prefix("g")
    sets = {f"s{k}": list(X.columns[20 * k : 20 * k + 40]) for k in range(12)}
    return rng, X, sets


def score(X, genes):
    total = X[genes].sum(axis=1)
    return ((total - total.mean()) / total.std()).to_numpy()


def test_one_signal_gives_one_set_that_holds_its_pathway():
    sets_found = []
    for seed in range(15):
        rng, X, sets = pathways(seed)
        y = 1.5 * score(X, sets["s5"]) + rng.normal(size=200)
        sets_found.append(list(rs.gper(X=X, y=y, groups=sets, lam=9).findings().sets.values()))
    assert all(any("s5" in members for members in run) for run in sets_found)
    assert sum(map(len, sets_found)) <= 17
    assert np.median([len(run[0]) for run in sets_found]) == 1


def test_groups_that_share_the_genes_that_matter_form_a_set():
    rng, X, sets = pathways(0)
    y = X["g105"] - X["g115"] + rng.normal(size=200)
    (members,) = rs.gper(X=X, y=y, groups=sets, lam=9).findings().sets.values()
    assert set(members) == {"s4", "s5"}


def test_findings_do_not_depend_on_units_order_or_standardizing():
    rng, X, sets = pathways(1)
    y = score(X, sets["s2"]) + score(X, sets["s9"]) + rng.normal(size=200)
    table = rs.gper(X=X, y=y, groups=sets, tau=0.8, lam=9).findings().table
    other = (X * np.exp(rng.normal(size=260)) + 5).iloc[:, ::-1]
    again = rs.gper(X=other, y=1000 * y, groups=sets, tau=0.8, lam=1e6, standardize=False)
    np.testing.assert_allclose(again.findings().table.loc[table.index], table, rtol=1e-3)
    assert set(table.index[table["effect"] < 0.05]) == {"s2", "s9"}


def test_the_mean_and_the_spread_are_told_apart():
    rng, X, sets = pathways(2, n=400)
    y = 2 * score(X, sets["s2"]) + np.exp(0.6 * score(X, sets["s9"])) * rng.normal(size=400)
    res = rs.cogper(X=X, y=y, groups=sets, lam=9)
    assert res.findings().found == {"mean": ["s2"], "spread": ["s9"], "skew": []}
    assert res.scale_test(n_resamples=99).table["pvalue"].iloc[0] == pytest.approx(0.01)
    assert res.explain("s9")["spread_p"].max() < 1e-4


def test_an_interaction_with_a_pathway_is_not_spread():
    rng, X, sets = pathways(3, n=400)
    data = pd.DataFrame({"dose": rng.exponential(size=400)})
    data["y"] = 2 * score(X, sets["s2"]) * (1 + 0.5 * data["dose"]) + rng.normal(size=400)
    findings = rs.cogper("y ~ dose", data, X=X, groups=sets, unpenalized="dose", lam=9).findings()
    assert findings.found["spread"] == []
    assert findings.explained["dose"] == "dose:s2"


def test_a_covariate_is_adjusted_for_the_pathway_that_it_follows():
    rng, X, sets = pathways(4)
    signal = score(X, sets["s2"])
    data = pd.DataFrame({"age": signal + rng.normal(size=200), "sex": rng.normal(size=200)})
    data["y"] = 2 * signal + data["sex"] + rng.normal(size=200)
    res = rs.gper("y ~ age + sex", data, X=X, groups=sets, unpenalized=["age", "sex"], lam=9)
    assert set(res.findings().found["effect"]) == {"sex", "s2"}


@pytest.mark.parametrize("fit", [rs.gper, rs.cogper])
def test_pathways_beside_random_effects_and_a_curve(fit):
    rng, X, sets = pathways(5)
    data = pd.DataFrame({"id": np.arange(200) // 4, "age": rng.uniform(0, 3, 200)})
    data["y"] = score(X, sets["s7"]) + np.sin(2 * data["age"]) + rng.normal(size=200)
    data["y"] += 2 * rng.normal(size=50)[data["id"]]
    res = fit("y ~ s(age) + (1 | id)", data, X=X, groups=sets, unpenalized="s(age)", lam=9)
    findings = res.findings()
    (lead,) = findings.sets.keys() - {"s(age)"}
    assert "s7" in findings.sets[lead]
    assert "s(age)" in findings.sets
    assert res.variance_components["Residual"] == pytest.approx(1, abs=0.3)
