"""Groups that overlap or are wide: the objective, the options, and what is shown and saved."""

import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import Composite, Objective

import robustsparse as rs

pytestmark = pytest.mark.filterwarnings("ignore::robustsparse.TuningWarning")

RANGES = {"a": (0, 6), "b": (3, 40), "c": (30, 52), "d": (50, 130), "e": (4, 6)}
SETS = {name: [f"g{k}" for k in range(*ends)] for name, ends in RANGES.items()}
COPIED = np.concatenate([np.arange(*ends) for ends in RANGES.values()])
LABELS = np.repeat(list(SETS), [len(genes) for genes in SETS.values()])


def study(n=60, seed=0):
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(n, 130)) + rng.normal(size=(n, 13)).repeat(10, axis=1)) * np.exp(
        rng.normal(size=130)
    )
    Z = X / X.std(axis=0)
    y = Z[:, :3].sum(axis=1) + Z[:, 40:50].sum(axis=1) / 3 + rng.normal(size=n)
    return pd.DataFrame(X).add_prefix("g"), y


def totals(latent):
    """Add each column's latent coefficients, in each block."""
    blocks = np.reshape(latent, (-1, 1 + len(COPIED)))
    return np.concatenate([np.append(b[0], np.bincount(COPIED, b[1:])) for b in blocks])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("n", "options"),
    [
        (60, {}),
        (170, {"l1_ratio": 0.5}),
        (60, {"standardize": False}),
        (100, {"scale_ratio": 0.3, "penalty_factor": {"b": 0.5}}),
    ],
)
def test_the_overlapping_optimum_equals_the_conic_one(n, options):
    X, y = study(n)
    weights = np.arange(n) % 3 + 1.0
    objective = Objective(X.to_numpy()[:, COPIED], y, 0.8, LABELS, weights, **options)
    fit = rs.cogper if "scale_ratio" in options else rs.gper
    res = fit(X=X, y=y, groups=SETS, tau=0.8, weights=weights, lam=0.05, tol=1e-8, **options)
    assert len(res.selected_groups) > 2
    scale = np.tile(np.append(1, X.std()), len(objective.ratios))
    np.testing.assert_allclose(res.params * scale, totals(objective.conic(0.05)) * scale, atol=5e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_overlapping_quantile_fit_equals_the_conic_one():
    X, y = study()
    base = Objective(X.to_numpy()[:, COPIED], y, 0.5, LABELS)
    copied = rs.quantile(X=base.X, y=y, groups=LABELS, tau=0.7, lam=0.03)
    objective = Composite(base, [("quantile", 0.7)], [1.0])
    value = objective.value(copied.params, copied.params.iloc[:1], 0.03)
    assert value == pytest.approx(objective.least(0.03), rel=1e-5)
    res = rs.quantile(X=X, y=y, groups=SETS, tau=0.7, lam=0.03)
    np.testing.assert_allclose(res.params, totals(copied.params), atol=1e-3)


@pytest.mark.filterwarnings("ignore::robustsparse.DataWarning")
@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (rs.sales, {"penalty": "scad"}),
        (rs.gper, {"penalty": "adaptive", "screen": 3}),
        (rs.gper, {"sparse_group": 0.5}),
        (rs.gper, {"l1_ratio": 0}),
        (rs.cosales, {"penalty": "mcp"}),
        (rs.ra_lasso, {}),
        (rs.outlier_lasso, {}),
        (rs.pcql, {"taus": (0.25, 0.75), "select": "cv"}),
    ],
)
def test_a_tuned_fit_equals_that_to_copied_columns(fit, options):
    X, y = study()
    options = {"y": y, "n_lambdas": 6, "cv": 3, **options}
    res = fit(X=X, groups=SETS, **options)
    copied = fit(X=X.to_numpy()[:, COPIED], groups=LABELS, **options)
    assert set(res.selected_groups) == set(copied.selected_groups) != set()
    np.testing.assert_allclose(res.fittedvalues, copied.fittedvalues, atol=5e-3)
    assert "c" in {name for members in res.findings().sets.values() for name in members}


def test_without_a_penalty_overlap_changes_nothing():
    X, y = study(200)
    res = rs.gper(X=X, y=y, groups=SETS, penalty="none", tol=1e-8)
    plain = rs.gper(X=X, y=y, penalty="none", tol=1e-8)
    pd.testing.assert_frame_equal(res.tidy(), plain.tidy(), atol=1e-4)
    assert res.df_model == plain.df_model == 130
    tests = rs.gper(X=X, y=y, groups=SETS, lam=0.1).debias().wald_test_terms().table
    assert tests.loc["a", "pvalue"] == pytest.approx(
        plain.wald_test(", ".join(SETS["a"])).pvalue, 1e-3
    )


def test_nothing_jumps_as_a_group_widens():
    """Up to a quarter of the rows a group is orthonormalized, and from a half it is scaled."""
    X, y = study(200, seed=1)
    X, y = X.to_numpy(), 0.3 * y + np.random.default_rng(0).normal(size=200)
    departures = []
    for k in 50, 51, 99, 100:
        Z = X[:, :k] - X[:, :k].mean(axis=0)
        limit = np.linalg.qr(Z)[0] * 200**0.5 if k < 60 else Z / Z.std(axis=0)
        options = {"y": y, "groups": [0] * k, "lam": 0.03, "tol": 1e-9}
        expected = rs.gper(X=limit, standardize=False, **options).fittedvalues
        departures.append(np.std(rs.gper(X=Z, **options).fittedvalues - expected) / y.std())
    assert max(departures[0], departures[3]) < 1e-6
    assert 1e-6 < min(departures[1:3]) < max(departures[1:3]) < 0.005


@pytest.mark.parametrize("width", [10, 29])
def test_a_pvalue_does_not_jump_where_the_global_test_takes_over(width):
    X, y = study(200, seed=1)
    X, y = X.to_numpy()[:, 40 : 40 + width], 0.1 * y + np.random.default_rng(0).normal(size=200)
    before, after = (
        rs.gper(X=Z, y=y, groups=[0] * Z.shape[1], lam=1).findings().table.iloc[0, 0]
        for Z in (X, np.column_stack([X, X[:, 0]]))
    )
    assert before < 0.1
    assert np.log(after) == pytest.approx(np.log(before), rel=0.1)


def test_a_wide_factor_keeps_its_invariance_to_contrasts():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(60) % 24})
    data["y"] = rng.normal(size=24)[data["g"]] + rng.normal(size=60)
    first, second = (rs.gper(f"y ~ {x}", data, lam=0.05) for x in ("C(g)", "C(g, Helmert)"))
    np.testing.assert_allclose(first.fittedvalues, second.fittedvalues, atol=1e-4)


def test_a_matrix_term_is_a_wide_group():
    X, y = study(40)
    term = rs.gper("y ~ M", {"y": y, "M": X.to_numpy()}, lam=0.1)
    group = rs.gper(X=X, y=y, groups=[0] * 130, lam=0.1)
    np.testing.assert_allclose(term.params, group.params, atol=1e-8)


def test_the_df_of_a_wide_group_are_the_trace_of_the_fits_derivative():
    X, y = study(30)

    def fitted(y):
        return rs.gper(X=X, y=y, groups=[0] * 130, lam=0.1, tol=1e-10)

    res = fitted(y)
    moved = [fitted(y + 1e-4 * unit).fittedvalues - res.fittedvalues for unit in np.eye(30)]
    assert 1 + res.df_model == pytest.approx(np.trace(moved) / 1e-4, abs=1.0)


def test_screening_ranks_a_group_that_is_wider_than_the_sample():
    X, y = study(30)
    table = rs.screen(X=X, y=y, groups=np.arange(130) // 33, keep=1).table
    assert table.index[0] == 1
    assert table["pvalue"].iloc[0] < 0.01


def test_gene_sets_lose_the_genes_that_the_data_lack(tmp_path):
    X, y = study()
    lines = [[name, "", *genes, "TP53"] for name, genes in SETS.items()] + [["f", "", "BAX"]]
    (tmp_path / "sets.gmt").write_text("\n".join(map("\t".join, lines)))
    sets = {
        name: genes for name, genes in rs.read_gmt(tmp_path / "sets.gmt").items() if name != "z"
    }
    with pytest.warns(rs.DataWarning, match="2 of the sets' 132 genes.* 1 of the 6 sets") as caught:
        res = rs.gper(X=X, y=y, groups=sets, lam=0.1)
    assert len(caught) == 1
    assert res.groups == SETS
    with pytest.raises(rs.OptionError, match="one kind of identifier"):
        rs.gper(X=X.add_prefix("ENS"), y=y, groups=sets)
    with pytest.raises(rs.OptionError, match="'TP53'"):
        rs.gper(X=X, y=y, groups={"a": ["g1", "TP53"]})


def test_options_name_one_group_although_it_shares_columns():
    X, y = study()
    res = rs.gper(X=X, y=y, groups=SETS, unpenalized="a", penalty_factor={"c": np.inf}, lam=5.0)
    assert res.selected_groups == ["a"]
    with pytest.raises(rs.OptionError, match="whole group"):
        rs.gper(X=X, y=y, groups=SETS, unpenalized="g4")
    res = rs.gper(X=X, y=y, groups=SETS, lam=0.3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.DataWarning)
        table = res.stability(10, sets={"a": ["a", "e"]})
    assert set(table.index) == set("abcd")
    assert table.loc["c", "frequency"] == 1


def test_summaries_and_plots_show_groups_also_after_saving(tmp_path):
    X, y = study(100)
    res = rs.gper(X=X, y=y, groups=SETS, lam=[0.8, 0.4, 0.2], select=None)
    res.save(tmp_path / "fit.zip")
    for fit in res, rs.load(tmp_path / "fit.zip"):
        assert fit.groups == SETS
        table = fit.summary().tables[-1]
        assert list(table.index[table["finding"] == "yes"]) == sorted(
            fit.findings().found["effect"], key=list(table.index).index
        )
        assert table.loc["c", "size"] == 22
        assert "g41" not in str(fit.summary()) + str(fit.summary("naive"))
        labels = [label.get_text() for label in fit.plot_coef().get_yticklabels()]
        assert labels[0] == f"{table.index[0]}, {table['size'].iloc[0]} columns"
        ends = {
            line.get_ydata()[-1] for line in fit.plot_path().lines if len(line.get_ydata()) == 3
        }
        assert sorted(ends) == pytest.approx(sorted(table["contribution"]))
    alone = rs.gper(X=X, y=y, groups=SETS, lam=0.8 * rs.gper(X=X, y=y, groups=SETS).lambdas[0])
    contributions = alone.summary().tables[-1]["contribution"]
    assert contributions.max() == pytest.approx(np.std(alone.fittedvalues), 0.3)


def test_without_tests_the_largest_coefficients_are_drawn():
    X, _ = study(40)
    y = X["g129"] / X["g129"].std()
    ax = rs.sales(X=X, y=y, l1_ratio=0, lam=0.1).plot_coef(inference="naive")
    assert "30 largest" in ax.get_title()
    assert "g129" in [label.get_text().split(",")[0] for label in ax.get_yticklabels()]


def confounded(seed, n=150):
    """The exposure has no effect, but goes with the pathway that has one."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 200)) + rng.normal(size=(n, 20)).repeat(10, axis=1))
    X = X.add_prefix("g")
    sets = {f"P{k}": list(X.columns[20 * k : 20 * k + 40]) for k in range(9)}
    score = X[sets["P4"]] @ rng.normal(size=40)
    score /= score.std()
    data = pd.DataFrame({"trt": score + rng.normal(size=n), "y": 2 * score + rng.normal(size=n)})
    return data, X, sets


def test_an_exposure_is_adjusted_for_all_of_a_pathway_that_is_found():
    rows = []
    for seed in range(8):
        data, X, sets = confounded(seed)
        for effect in 0.0, 0.8:
            data = data.assign(y=data["y"] + effect * data["trt"])
            res = rs.gper("y ~ trt", data, X=X, groups=sets, unpenalized="trt", lam=1.0)
            row, findings = res.tidy(terms="trt").loc["trt"], res.findings()
            z = (row["estimate"] - effect) / row["std_error"]
            is_lead = any("P4" in members for members in findings.sets.values())
            rows.append([effect, z, "trt" in findings.found["effect"], is_lead])
    table = pd.DataFrame(rows, columns=["effect", "z", "is_found", "is_lead"]).query("is_lead")
    assert len(table) >= 12 and abs(table["z"].mean()) < 1
    by_effect = table.groupby("effect")["is_found"].mean()
    assert by_effect[0.0] <= 0.25 and by_effect[0.8] == 1


def test_a_pathway_that_is_too_wide_to_adjust_for_is_named():
    data, X, sets = confounded(0)
    sets = {"wide": [*sets["P3"], *sets["P5"]], "other": sets["P0"], "third": sets["P1"]}
    data["y"] += 10 * X[sets["wide"]].mean(axis=1)
    res = rs.gper("y ~ trt", data, X=X, groups=sets, unpenalized="trt", lam=1.0)
    with pytest.warns(rs.DataWarning, match="too few to adjust for all the columns of wide"):
        res.tidy(terms="trt")


def test_a_set_of_one_gene_has_a_row():
    X, _ = study()
    res = rs.gper(X=X, y=X["g45"] / X["g45"].std() + 0.1 * X["g0"], groups=SETS | {"one": ["g45"]})
    assert res.summary().tables[-1].loc["one", "finding"] == "yes"
