"""Every door gives one answer to a question, and a reviewer can recompute it."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, reference
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import robustsparse as rs

FITS = {
    "mean": rs.gper,
    "expectile": partial(rs.sales, tau=0.8),
    "coupled": partial(rs.cogper, scale_ratio=1),
    "huber": partial(rs.ra_lasso, delta=1.0),
    "quantile": partial(rs.quantile, tau=0.6),
    "composite": partial(rs.pcql, taus=(0.3, 0.7), loss_weights="equal"),
}
DESIGNS = {
    "rows": {},
    "weights": {"weights": "w"},
    "clusters": {"cluster": "unit"},
    "survey": {"cluster": "unit", "strata": "stratum", "weights": "w"},
    "HC3": {"cov_type": "HC3"},
}
NUMBERS = ["estimate", "std_error", "df", "statistic", "p_value", "conf_low", "conf_high"]


def study(seed, n=240):
    rng, unit = np.random.default_rng(seed), np.arange(n) % 16
    data = pd.DataFrame({"unit": unit, "stratum": unit // 4, "w": rng.uniform(1, 3, n)})
    data = data.assign(x=rng.normal(size=n), z=rng.normal(size=n), a=rng.integers(2, size=n))
    data["f"] = rng.choice(list("uvw"), n, p=[0.5, 0.42, 0.08])
    return data.assign(y=0.3 * data.x + 0.4 * data.a + rng.gamma(3, 0.6, n))


def doors(res, is_penalized):
    """Return the p-value for a, and that for the factor f, by every way of asking."""
    asked = {"inference": "valid"} if is_penalized else {}
    factor, terms = "f[T.v] = 0, f[T.w] = 0", res.wald_test_terms(**asked).table["pvalue"]
    single = [
        res.tidy().loc["a", "p_value"],
        res.tidy(terms="a").loc["a", "p_value"],
        res.effect("a")["p_value"].item(),
        res.effect("a", [1, 0])["p_value"].item(),
        res.t_test("a", **asked).pvalue.item(),
        res.t_test("3 * a = 0", **asked).pvalue.item(),
        res.wald_test("a", **asked).pvalue,
        terms["a"],
        res.summary().tables[1].loc["a"].filter(like="P>").item(),
        res.__maketables_coef_table__.loc["a", "p"],
    ]
    return single, [terms["f"], res.wald_test(factor, **asked).pvalue]


@settings(max_examples=40)
@given(
    st.sampled_from(list(FITS)), st.sampled_from(list(DESIGNS)), st.booleans(), st.integers(0, 99)
)
@pytest.mark.filterwarnings("ignore::robustsparse.TuningWarning")
def test_every_door_gives_one_p_value(tmp_path_factory, fit, design, is_penalized, seed):
    options = {"lam": 0.05} if is_penalized else {"penalty": "none"}
    res = FITS[fit]("y ~ x + z + a + f", study(seed), **options, **DESIGNS[design])
    res.save(path := tmp_path_factory.mktemp("doors") / "fit.zip")
    single, joint = doors(res, is_penalized)
    for other, penalized in (res.debias(), False), (rs.load(path), is_penalized):
        more = doors(other, penalized)
        single, joint = single + more[0], joint + more[1]
    single.append(res.debias().pvalues["a"])
    joint.append(res.debias().wald_test("f[T.v] = f[T.w], f[T.w] = 0").pvalue)
    np.testing.assert_allclose(single, single[0], rtol=1e-6)
    np.testing.assert_allclose(joint, joint[0], rtol=1e-5)

    row = res.tidy().loc["Intercept"]
    at_zero = {"x": [0], "z": [0], "a": [0], "f": ["u"]}
    found = res.debias().get_prediction(at_zero, "mean" if fit == "coupled" else None)
    np.testing.assert_allclose(
        found.conf_int().iloc[0], row[["conf_low", "conf_high"]].astype(float)
    )
    drawn = np.array(res.plot_term("f", Figure().subplots()).collections[0].get_segments()[1])[:, 1]
    np.testing.assert_allclose(drawn, res.debias().conf_int().loc["f[T.v]"])


@pytest.mark.parametrize("design", DESIGNS)
def test_pooling_copies_of_one_data_set_changes_only_the_df(design):
    res = rs.gper("y ~ x + z + a + f", study(0), penalty="none", **DESIGNS[design])
    pooled, alone = rs.pool([res, res, res]), res.tidy()
    single, joint = doors(pooled, False)
    np.testing.assert_allclose(single, pooled.pvalues["a"])
    np.testing.assert_allclose(joint, res.wald_test_terms().table.loc["f", "pvalue"], rtol=1e-6)
    np.testing.assert_allclose(pooled.tidy()[NUMBERS[:2]], alone[NUMBERS[:2]])
    df = alone["df"]
    np.testing.assert_allclose(pooled.df, df * (df + 1) / (df + 3))  # Barnard and Rubin's


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("columns", [3, 300])
def test_a_row_can_be_recomputed(fit, columns):
    data, X = study(1), np.random.default_rng(1).normal(size=(240, columns))
    table = FITS[fit]("y ~ x + f", data, X=X, lam=0.2).tidy(0.1, ["x", "f", "x1"]).dropna()
    assert len(table) >= 4
    np.testing.assert_allclose(table.statistic, table.estimate / table.std_error)
    np.testing.assert_allclose(table.p_value, 2 * stats.t.sf(abs(table.statistic), table.df))
    ends = stats.t.interval(0.9, table.df, table.estimate, table.std_error)
    np.testing.assert_allclose(table[["conf_low", "conf_high"]].T, ends)


def test_a_printed_row_can_be_recomputed(births):
    res = rs.cogper(FORMULA, births)
    rows = re.findall(r"(?m)^\w\S*(?: +[-<.\de]+){8}$", str(res.summary()))
    assert len(rows) == 12  # selected or not, apart from the splines
    for row in rows:
        _, estimate, error, t, df, p, low, high = (float(x.lstrip("<")) for x in row.split()[1:])
        assert t == pytest.approx(estimate / error, abs=0.01)
        least, most = (2 * stats.t.sf(abs(t) + k / 200, df + k / 20) for k in (1, -1))
        assert least - 0.001 <= p <= most + 0.001
        assert (
            stats.t.ppf(0.975, df + 0.05) - 0.01
            < (high - low) / 2 / error
            < stats.t.ppf(0.975, df - 0.05) + 0.01
        )


@pytest.mark.parametrize(
    ("name", "terms", "options"),
    [
        ("rows", "C(race) + smoke + lwt + ht", {}),
        ("groups", "ht", {}),
        ("clusters", "C(race) + smoke + lwt + ht", {"cluster": "age"}),
    ],
)
def test_errors_and_df_are_clubsandwichs(births, name, terms, options):
    theirs = pd.DataFrame(reference("contrasts.json")[name])
    ours = rs.gper(f"bwt ~ {terms}", births, lam=50, **options).tidy()
    np.testing.assert_allclose(ours["std_error"], theirs["se"], rtol=1e-6)
    widths = stats.t.ppf(0.975, ours["df"]) / stats.t.ppf(0.975, theirs["df"])
    assert 1 - 1e-9 <= widths.min() <= widths.max() < (1.001 if name == "groups" else 1.05)


def test_lists_of_taus(tmp_path):
    data = study(2)
    fits = rs.quantile("y ~ x + a + f", data, tau=[0.3, 0.7], lam=0.02)
    for table, alone in (fits.tidy(), fits[0.7].tidy()), (fits.effect("f"), fits[0.7].effect("f")):
        assert table.index.names[0] == "tau"
        pd.testing.assert_frame_equal(table.loc[0.7], alone)
    plain = rs.quantile("y ~ x + a + f", data, tau=[0.3, 0.7], penalty="none")
    fits.save(tmp_path / "fit.zip")
    for other in (plain, rs.load(tmp_path / "fit.zip")):
        pd.testing.assert_frame_equal(
            other.equality_test().table, fits.equality_test().table, rtol=1e-3
        )


def test_equality_of_taus_holds_its_level_in_a_small_survey_and_has_power():
    def pvalue(seed, slope):
        rng, unit = np.random.default_rng(seed), np.arange(400) // 40
        data = pd.DataFrame({"x": rng.uniform(size=400), "unit": unit, "stratum": unit // 2})
        data["y"] = (1 + slope * data.x) * rng.normal(size=400)
        options = {"penalty": "none", "cluster": "unit", "strata": "stratum"}
        return (
            rs.gper("y ~ x", data, tau=[0.2, 0.5, 0.8], **options)
            .equality_test()
            .table.pvalue.item()
        )

    false = sum(pvalue(seed, 0) <= 0.05 for seed in range(150))
    assert stats.binomtest(false, 150, 0.05, "greater").pvalue > 0.01
    assert sum(pvalue(seed, 5) <= 0.05 for seed in range(20)) >= 16


def test_pooled_taus_predictions_and_plots():
    data, rng = study(3), np.random.default_rng(3)
    imputed = [data.assign(x=data.x.where(data.index > 40, rng.normal(size=240))) for _ in range(4)]
    fits = [rs.gper("y ~ x * a", own, tau=[0.2, 0.8], penalty="none") for own in imputed]
    pooled, new = rs.pool(fits), data.head(3)
    each = [res[0.8].get_prediction(new) for res in fits]
    means, errors = (np.array([getattr(x, k) for x in each]) for k in ("predicted_mean", "se_mean"))
    found = pooled[0.8].get_prediction(new)
    np.testing.assert_allclose(pooled.predict(new)[0.8], means.mean(axis=0))
    np.testing.assert_allclose(
        found.se_mean**2, np.mean(errors**2, 0) + 1.25 * means.var(0, ddof=1)
    )
    effects = [res.effect("a")["estimate"] for res in fits]
    np.testing.assert_allclose(pooled.effect("a")["estimate"], np.mean(effects, axis=0))
    x, curve = pooled.plot_term("x").lines[1].get_data()
    np.testing.assert_allclose(np.diff(curve) / np.diff(x), pooled.params.loc["x", 0.8])
    assert "Coefficients, tau=0.8" in pooled.summary().as_csv()
    assert f"({pooled[0.8].bse['x']:.4g})" in str(pooled.summary())
    copies = rs.pool([fits[0]] * 2).equality_test().table["statistic"]
    np.testing.assert_allclose(copies, fits[0].equality_test().table["statistic"])
    with pytest.raises(rs.DataError, match="same taus"):
        rs.pool([fits[0], {0.2: fits[1][0.2]}])


def test_an_exported_table_has_the_numbers_to_report(births):
    from maketables import ETable

    res = rs.gper("bwt ~ lwt + smoke + ftv", births, lam=80)
    text = ETable([res], coef_fmt="b:.1f (ci95l:.1f, ci95u:.1f)").df.to_string()
    assert res.params["ftv"] == 0
    for _, row in res.tidy().iterrows():
        assert f"{row.estimate:.1f} ({row.conf_low:.1f}, {row.conf_high:.1f})" in text


def test_many_predictions_agree_with_few():
    data = study(4, 12_000)
    res = rs.gper("y ~ ns(x, 3) + f", data, penalty="none")
    many, few = (res.get_prediction(x).summary_frame().head(50) for x in (data, data.head(50)))
    np.testing.assert_allclose(many, few, rtol=0.005)
