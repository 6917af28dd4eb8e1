"""Every shared option and every name on the results works for every fit function."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import robustsparse as rs

pytestmark = pytest.mark.filterwarnings("ignore::robustsparse.TuningWarning")

FORMULA = "y ~ a + b + c + d + f"
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(120, 4)), columns=list("abcd"))
DATA["f"], DATA["w"] = RNG.choice(list("uvw"), 120), RNG.uniform(1, 3, 120)
DATA["y"] = DATA.eval("3 + 2*a - b + 0.5*c") + (DATA["f"] == "v") + RNG.standard_t(4, 120)
DATA["family"] = np.arange(120) // 2
DATA.loc[5, "y"] += 15
FITS = {
    "sales": {"tau": 0.7},
    "gper": {"tau": 0.7},
    "cosales": {},
    "cogper": {},
    "ra_lasso": {},
    "outlier_lasso": {},
    "quantile": {"tau": 0.6},
    "pcql": {"taus": (0.25, 0.5, 0.75)},
}
EXPECTILES, COUPLED = ["sales", "gper", "cosales", "cogper"], ["cosales", "cogper"]
SCAD = {"penalty": "scad"}


class Case:
    """A fit function, and its results with few options."""

    def __init__(self, name, folder):
        self.name, self.folder = name, folder
        self.res = self.fit()

    def fit(self, *given, **options):
        given = given or (() if "X" in options else (FORMULA, DATA))
        options = {**FITS[self.name], "n_lambdas": 12, "cv": 3, **options}
        res = getattr(rs, self.name)(*given, **options)
        converged = all(
            x.converged for x in (res.values() if isinstance(res, rs.ResultsByTau) else [res])
        )
        assert res.summary().tables[0].loc["Converged", "value"][:3] == (
            "yes" if converged else "NO,"
        )
        assert converged or "max_iter" in options
        return res

    def moves(self, base=None, **options):
        """Whether the options change the path, or how a point on it is judged."""
        base = base or {}
        old, new = self.fit(**base) if base else self.res, self.fit(**{**base, **options})
        return new.converged and not (
            new.coef_path.equals(old.coef_path)
            and new.params.equals(old.params)
            and new.tuning.equals(old.tuning)
        )

    def path(self, name):
        return self.folder / f"{self.name}-{name}"


def matrices(case):
    X, y = DATA[list("abcd")], DATA["y"]
    expected = case.fit("y ~ a + b + c + d", DATA).params
    forms = X, X.to_numpy(), sparse.csr_array(X.to_numpy())
    return all(np.allclose(case.fit(X=own, y=y).params, expected, atol=1e-3) for own in forms)


def from_a_file(case):
    DATA.to_csv(case.path("data"), sep=";", decimal=",")
    return np.allclose(case.fit(FORMULA, case.path("data")).params, case.res.params)


def missing(case):
    data = DATA.assign(a=DATA["a"].mask(DATA.index == 0))
    with pytest.raises(rs.DataError, match="missing"):
        case.fit(FORMULA, data, missing="raise")
    return case.fit(FORMULA, data, missing="drop").nobs == 119


def max_iter(case):
    with pytest.warns(rs.ConvergenceWarning):
        return not case.fit(max_iter=1, tol=1e-10).converged


def no_intercept(case):
    if case.name == "pcql":
        with pytest.raises(rs.RobustSparseError, match="intercept"):
            case.fit(fit_intercept=False)
        return True
    return "Intercept" not in case.fit(fit_intercept=False).params


def several_taus(case):
    res = case.fit(tau=[0.3, 0.8])
    return res.params[0.8].equals(case.fit(tau=0.8).params) and res.predict(DATA).shape == (120, 2)


def saved(case):
    case.res.save(case.path("fit"))
    return all(
        own.predict(DATA).equals(case.res.predict(DATA))
        and str(own.summary()) == str(case.res.summary())
        and own.bse.equals(case.res.bse)
        and own.plot_term("a").has_data()
        for own in (rs.load(case.path("fit")), pickle.loads(pickle.dumps(case.res)))
    )


def drawn(axes):
    first = np.ravel(axes)[0]
    first.figure.canvas.draw()
    return first.has_data()


def scanned(case):
    options = {**FITS[case.name], "n_lambdas": 12, "cv": 3}
    found = rs.scan(["y"], FORMULA[3:], DATA, getattr(rs, case.name), **options)
    return np.allclose(found["coef"], case.res.params[case.res.params != 0])


def moves(base=None, **options):
    return lambda case: case.moves(base, **options)


def of_results(holds):
    return lambda case: holds(case.res)


def stable(res):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "error_bound says little")
        return res.stability(n_resamples=4)


ON_RESULTS = {
    "params": lambda r: r.params.index[0] == "Intercept" and 1.5 < r.params["a"] < 2.5,
    "lambdas": lambda r: r.lam == r.lambda_min and np.all(np.diff(r.lambdas) < 0),
    "tuning": lambda r: r.tuning["criterion"].idxmin() == r.lambda_min,
    "coef_path": lambda r: np.allclose(r.coef_path.loc[r.lam, "a"], r.params["a"]),
    "at": lambda r: r.at(0.9 * r.lambdas[0]).params["a"] < r.params["a"],
    "selected_groups": lambda r: {"a", "b"} <= set(r.selected_groups) <= set(r.groups),
    "optimality": lambda r: r.converged and r.optimality.max() <= 1e-4,
    "fittedvalues": lambda r: np.allclose(r.fittedvalues + r.resid, r.model.endog),
    "sizes": lambda r: r.nobs == 120 and r.df_model >= 2 and r.aic < r.bic,
    "predict": lambda r: np.allclose(r.predict(DATA[::-1]), r.fittedvalues[::-1]),
    "bse": lambda r: r.bse["a"] ** 2 == pytest.approx(r.cov_params().loc["a", "a"]),
    "tvalues": lambda r: r.tvalues.equals(r.params / r.bse) and r.pvalues["a"] < 1e-6,
    "conf_int": lambda r: np.isclose(r.conf_int(0.1).loc["a"].mean(), r.params["a"]),
    "cov_params": lambda r: r.cov_params("HC0").loc["a", "a"] < r.cov_params("HC3").loc["a", "a"],
    "summary": lambda r: all(
        "Intercept" in getattr(r.summary(), form)()
        for form in ("as_text", "as_html", "as_latex", "as_markdown", "_repr_html_")
    ),
    "tables": lambda r: r.summary().tables[1].loc["a", "coef"] == r.params["a"],
    "refit": lambda r: r.refit().lam == 0 and r.refit().selected_groups == r.selected_groups,
    "debias": lambda r: r.debias(["a", "d"]).pvalues[["a", "d"]].is_monotonic_increasing,
    "t_test": lambda r: np.allclose(r.t_test("a = 0").tvalue, r.tvalues["a"]),
    "wald_test": lambda r: np.allclose(r.wald_test("a = 0").statistic, r.tvalues["a"] ** 2),
    "wald_test_terms": lambda r: r.wald_test_terms().table.loc["a", "pvalue"] < 1e-6,
    "get_prediction": lambda r: np.allclose(
        r.get_prediction(DATA).summary_frame()["mean"], r.fittedvalues
    ),
    "stability": lambda r: stable(r).loc["a", "frequency"] == 1,
    "findings": lambda r: "a" in next(iter(r.findings().found.values())),
    "predict_interval": lambda r: r.predict_interval(DATA).eval("lower < upper").all(),
    "centile": lambda r: 0.8 < r.centile(DATA)["centile"].between(5, 95).mean() <= 1,
    "plot_path": lambda r: drawn(r.plot_path()),
    "plot_cv": lambda r: drawn(r.plot_cv()),
    "plot_coef": lambda r: drawn(r.plot_coef()),
    "plot_term": lambda r: drawn(r.plot_term("f")),
    "plot_residuals": lambda r: drawn(r.plot_residuals()),
}
SHARED = {
    **{name: of_results(holds) for name, holds in ON_RESULTS.items()},
    **{check.__name__: check for check in (matrices, from_a_file, missing, max_iter, no_intercept)},
    **{check.__name__: check for check in (saved, scanned)},
    **{f"penalty={x}": moves({"penalty": "lasso"}, penalty=x) for x in ("scad", "mcp", "adaptive")},
    "penalty=none": lambda c: c.fit(penalty="none").params.all(),
    "concavity": moves(SCAD, concavity=9),
    "lla_steps": moves({**SCAD, "lla_start": "zero", "lla_steps": 1}, lla_steps=2),
    "l1_ratio": moves(l1_ratio=0.5),
    "lam": lambda c: c.fit(lam=0.03).lam == 0.03 and c.fit(lam=[0.02, 0.3]).lambdas[0] == 0.3,
    "grid": lambda c: np.allclose(
        np.diff(np.log10(c.fit(penalty="lasso", n_lambdas=3, lambda_min_ratio=0.01).lambdas)),
        [-1, -1],
    ),
    "select=cv1se": lambda c: (r := c.fit(select="cv1se")).lam == r.lambda_1se >= r.lambda_min,
    **{f"select={x}": moves({"select": "cv"}, select=x) for x in ("aic", "bic", "ebic")},
    "select=None": lambda c: (r := c.fit(select=None)).lam == r.lambdas[-1],
    "cv": moves({"select": "cv"}, cv=np.arange(120) % 4),
    "validation": moves({"select": "cv"}, validation=DATA[60:]),
    "seed": moves({"select": "cv"}, seed=1),
    "groups": lambda c: c.fit(groups={"G": ["a", "d"]}).params["d"] != 0,
    "groups=columns": lambda c: len(c.fit(groups="columns").groups) == 6,
    "groups=terms": lambda c: len(c.fit(groups="terms").groups) == 5,
    "unpenalized": lambda c: c.fit(unpenalized=["d"]).coef_path["d"].all(),
    "penalty_factor": moves(penalty_factor={"a": 5}),
    "screen": lambda c: c.fit(screen=1).params[["a", "b"]].ne(0).tolist() == [True, False],
    "weights": moves(weights="w"),
    "cluster": lambda c: "60 clusters" in str(c.fit(cluster="family").summary()),
    "standardize": moves(standardize=False),
    "cov_type": lambda c: (
        c.fit(cov_type="HC0").bse["a"] ** 2 == pytest.approx(c.res.cov_params("HC0").loc["a", "a"])
    ),
    "tol": lambda c: c.fit(tol=1e-6).optimality.max() <= 1e-6,
    "n_jobs, progress": lambda c: (
        (r := c.fit(n_jobs=2, progress=True)).converged
        and r.coef_path.equals(c.res.coef_path)
        and r.tuning.equals(c.res.tuning)
    ),
}
OWN = {
    "taus": ([*EXPECTILES, "quantile"], several_taus),
    "delta": ([*EXPECTILES, "ra_lasso"], lambda c: c.moves(delta=0.7)),
    "algorithm": (
        [*EXPECTILES, "ra_lasso", "outlier_lasso"],
        lambda c: c.fit(**SCAD, algorithm="direct").converged,
    ),
    "lla_start": (
        [x for x in FITS if x != "outlier_lasso"],  # which starts from its preliminary estimate
        moves({**SCAD, "lla_start": "zero", "lla_steps": 1}, lla_start="lasso"),
    ),
    "cql": (
        [x for x in FITS if x not in COUPLED],
        lambda c: c.fit(cov_type="cql").bse["a"] != c.fit(cov_type="HC3").bse["a"],
    ),
    "scale_ratio": (COUPLED, moves(scale_ratio=0.1)),
    "mean_weight": (COUPLED, moves(mean_weight=3)),
    "tails": (COUPLED, moves(tails=2)),
    "bar": (COUPLED, lambda c: list(c.fit("y ~ a | b", DATA).scale_params.index[1:]) == ["b"]),
    "blocks": (
        COUPLED,
        of_results(
            lambda r: (
                [*r.mean_params, *r.scale_params] == list(r.params)
                and {*r.mean_groups, *r.scale_groups} == set(r.selected_groups)
            )
        ),
    ),
    "which": (
        COUPLED,
        of_results(
            lambda r: np.allclose(
                r.predict(DATA, "mean") + r.predict(DATA, "scale"), r.predict(DATA, "expectile")
            )
        ),
    ),
    "scale_test": (
        COUPLED,
        of_results(lambda r: (t := r.scale_test(199)).pvalue == t.table["pvalue"].min()),
    ),
    "catoni": (["ra_lasso"], moves(loss="catoni")),
    "sigma2_cv": (["ra_lasso"], of_results(lambda r: r.delta > 0 and r.sigma2_cv > r.resid.var())),
    **{
        x: (["outlier_lasso"], moves({"threshold": "soft"}, threshold=x))
        for x in ("hard", "scad", "mcp", "garrote")
    },
    "preliminary": (["outlier_lasso"], moves(preliminary="thresholded")),
    "outlier_lam": (["outlier_lasso"], lambda c: c.fit(outlier_lam=0.5).outlier_lam == 0.5),
    "sigma": (["outlier_lasso"], lambda c: c.fit(sigma=2).sigma == 2),
    "outliers": (
        ["outlier_lasso"],
        of_results(lambda r: 5 in r.outliers and r.outlier_shifts[5] > 10),
    ),
    "loss": (["pcql"], lambda c: len(rs.pcql(FORMULA, DATA, loss="l1l2").loss_weights) == 2),
    "loss_weights": (
        ["pcql"],
        lambda c: np.allclose(c.fit(loss_weights="equal").loss_weights, 1 / 3),
    ),
    "one_step": (["pcql"], moves(one_step=True)),
    "intercepts": (["pcql"], of_results(lambda r: len(r.intercepts) == 3 and r.sigma_w > 0)),
}
CHECKS = {**{name: (FITS, check) for name, check in SHARED.items()}, **OWN}


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    return {name: Case(name, tmp_path_factory.mktemp(name)) for name in FITS}


@pytest.mark.parametrize(("fit", "name"), [(x, k) for k, (fits, _) in CHECKS.items() for x in fits])
def test_the_interface(cases, fit, name):
    assert CHECKS[name][1](cases[fit])
