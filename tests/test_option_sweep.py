"""Every two features work together, unless they are listed here as refused."""

import itertools
import os
import random
import re

import numpy as np
import pandas as pd
import pytest

import robustsparse as rs

pytestmark = pytest.mark.filterwarnings("ignore::robustsparse.RobustSparseWarning")

# By default each pair of features meets once. With this it does in every method, and is plotted.
THOROUGH = bool(os.environ.get("ROBUSTSPARSE_SWEEP"))
FAMILIES = pd.DataFrame(np.kron(np.eye(15), 0.5 + 0.5 * np.eye(8)))
METHODS = [
    {"fit": "gper"},
    {"fit": "sales", "tau": 0.9, "delta": "auto"},
    {"fit": "gper", "tau": [0.2, 0.8]},
    {"fit": "cogper"},
    {"fit": "cogper", "tau": [0.2, 0.8], "tails": 2, "delta": "auto", "scale_ratio": 2.0},
    {"fit": "quantile"},
    {"fit": "quantile", "tau": [0.25, 0.75]},
    {"fit": "ra_lasso"},
    {"fit": "ra_lasso", "loss": "catoni", "delta": 1.5},
    {"fit": "outlier_lasso"},
    {"fit": "outlier_lasso", "threshold": "scad", "sigma": 1.0},
    {"fit": "pcql"},
    {"fit": "pcql", "loss": "l1l2", "one_step": True},
]
FEATURES = [
    [
        {"penalty": "lasso"},
        {"penalty": "none"},
        {"penalty": "adaptive"},
        {"penalty": "scad"},
        {"penalty": "mcp", "lla_steps": 2},
        {"penalty": "lasso", "sparse_group": 0.5},
        {"penalty": "lasso", "l1_ratio": 0.0},
        {"penalty": "lasso", "screen": 2},
    ],
    [{}, {"select": "cv1se"}, {"select": "bic"}, {"lam": 0.05}],
    [{}, {"cluster": "id"}, {"cluster": "id", "strata": "area"}, {"cov_type": "HC0"}],
    [{}, {"weights": "w"}, {"weights": "some"}, {"subset": "z > -1"}],
    [{"curve": "bs(z, 3)"}, {"curve": "s(z)"}, {"curve": "s(z, by=arm)"}],
    [
        {},
        {"random": "(1 | id)"},
        {"random": "(1 + x | id) + (1 | area)"},
        {"random": "(1 | id) + (1 | rater)"},
        {"kinship": FAMILIES},
        {"kinship": FAMILIES, "random": "(1 | id)"},
    ],
    [{"groups": "terms"}, {"groups": "columns"}],
    [{}, {"unpenalized": "x"}],
    [{}, {"standardize": False}],
    [{}, {"fit_intercept": False}],
]
CENTILES = "(plot_)?calibration|centile(_table)?|predict_interval|predict_quantile|plot_centiles"
REFUSED_IF_LOADED = [
    ("at|debias|explain|refit|stability", "cannot be fitted again"),
    ("calibration|plot_calibration", "has no folds"),
    ("difference", "before saving"),
    (
        "means|centile_table|fittedvalues|resid|outliers|outlier_shifts|random_effects|plot_.*",
        "saved without its",
    ),
]


def refusal(options):
    """Return the words of the error that some options must give; None if they must work."""
    fit, penalty = options.get("fit"), options.get("penalty")
    is_related = "random" in options or "kinship" in options
    has_groups_only = (
        fit in ("quantile", "outlier_lasso", "pcql") or "s(" in options.get("curve", "")[:2]
    )
    rules = {
        "take no random effects": is_related and fit in ("outlier_lasso", "pcql"),
        "survey's design": is_related and "strata" in options,
        "sparse_group": "sparse_group" in options and has_groups_only,
        "needs an intercept": fit == "pcql" and "fit_intercept" in options,
        "lam has an effect only": penalty == "none" and "lam" in options,
    }
    return next((words for words, applies in rules.items() if applies), None)


def refused_uses(options):
    """Return all that a result may refuse: the methods' names, and the words of the error."""
    fit, has_taus = options["fit"], isinstance(options.get("tau"), list)
    is_related, is_coupled = "random" in options or "kinship" in options, fit.startswith("co")
    rules = [
        (CENTILES, "Only quantile fits at two or more taus", has_taus and fit != "quantile"),
        (CENTILES, "quantiles within a group", has_taus and is_related),
        ("cov_params", "no covariance between taus", has_taus and is_related),
        ("equality_test|difference", "A coupled fit's scale differs by tau", is_coupled),
        ("difference|centile_table", "at least four independent groups", is_related),
        ("random_effects|variance_components", "has no random effects", not is_related),
        ("stability", "no scale within groups", is_coupled and is_related),
        ("stability", "penalty", options["penalty"] == "none"),
        ("plot_cv|plot_path", "lambda", options["penalty"] == "none"),
        ("plot_process", "no coefficient to draw", is_coupled and "curve" in options),
        ("plot_manhattan", "needs the positions", True),
        ("t_test|wald_test|f_test", "did not select it", options["penalty"] != "none"),
    ]
    return [(names, words) for names, words, applies in rules if applies]


def merged(values):
    return {name: x for value in values for name, x in value.items()}


def covering(features, seed=0):
    """Return allowed settings in which all allowed pairs of values meet, chosen greedily."""
    rng, rows = random.Random(seed), []
    values = [[(k, j) for j in range(len(x))] for k, x in enumerate(features)]

    def is_allowed(row):
        return refusal(merged(features[k][j] for k, j in row)) is None

    pairs = (itertools.product(*both) for both in itertools.combinations(values, 2))
    left = set(filter(is_allowed, itertools.chain(*pairs)))
    while left:
        row = list(pair := min(left))
        for choices in rng.sample(values, len(values)):
            if choices[0][0] not in dict(row):
                allowed = [x for x in rng.sample(choices, len(choices)) if is_allowed([*row, x])]
                gains = [sum(tuple(sorted([x, y])) in left for y in row) for x in allowed]
                row += allowed[np.argmax(gains) :][:1] if allowed else []
        left -= {pair}
        if len(row) == len(values):  # else the pair is refused in the one method that is given
            left -= set(itertools.combinations(sorted(row), 2))
            rows.append(merged(features[k][j] for k, j in row))
    return rows


def study():
    rng, row = np.random.default_rng(0), np.arange(120)
    data = pd.DataFrame(rng.normal(size=(120, 2)), columns=["x", "z"])
    data = data.assign(g=row % 3, id=row // 4, area=row // 40, arm=np.where(row % 2, "a", "b"))
    data = data.assign(rater=row % 7, w=rng.uniform(1, 3, 120), some=1.0 * (rng.random(120) > 0.2))
    own = 0.7 * rng.normal(size=30)[data["id"]]
    return data.assign(y=data["x"] + data["g"] + own + np.exp(data["z"] / 2) * rng.normal(size=120))


def fitted(options):
    options = dict(options)
    terms = ["x", options.pop("curve", "z"), "C(g)", options.pop("random", "")]
    formula, fit = "y ~ " + " + ".join(filter(None, terms)), options.pop("fit", "gper")
    return getattr(rs, fit)(formula, study(), n_lambdas=5, cv=3, **options)


def unexpected_refusals(res, path, expected):
    """Use a result's methods and attributes, but for two that need more, and by default plots."""
    new, unexpected = study()[:5], []
    given = {
        **dict.fromkeys(["predict", "get_prediction", "predict_interval", "centile"], (new,)),
        **dict.fromkeys(["effect", "means", "explain", "calibration"], ("x",)),
        **dict.fromkeys(["plot_term", "plot_centiles", "plot_calibration"], ("x",)),
        "centile_table": ("x", [0.0], None, 0.5),
        **dict.fromkeys(["t_test", "wald_test", "f_test"], ("x = 0",)),
        **{"predict_quantile": (new,), "save": (path,), "stability": (2,)},
        **{"at": (0.02,), "get": (0.2,), "difference": list(res) if hasattr(res, "keys") else ()},
    }
    for name in dir(res):
        is_skipped = name.startswith("_" if THOROUGH else ("_", "plot"))
        if is_skipped or name in ("marginal_model", "write_score"):
            continue
        try:
            if callable(found := getattr(res, name)):
                found = found(*given.get(name, ()))
            str(found.summary() if name in ("refit", "debias", "findings") else found)
        except rs.RobustSparseError as error:
            rules = (words for names, words in expected if re.fullmatch(names, name))
            if not any(words in str(error) for words in rules):
                unexpected.append(f"{name}: {error}")
    return unexpected


def label(options):
    return ",".join(name if name == "kinship" else f"{name}={x}" for name, x in options.items())


SETTINGS = covering([METHODS, *FEATURES])
SETTINGS += [x for method in METHODS * THOROUGH for x in covering([[method], *FEATURES])]
PAIRS = (itertools.product(*x) for x in itertools.combinations([METHODS, *FEATURES], 2))
REFUSED = [x for x in map(merged, itertools.chain(*PAIRS)) if refusal(x)]


@pytest.mark.parametrize("options", SETTINGS, ids=label)
def test_features_work_together(options, tmp_path):
    res = fitted(options)
    assert np.isfinite(res.predict(study()[:5])).all(axis=None)
    assert not unexpected_refusals(res, tmp_path / "fit", refused_uses(options))
    again = rs.load(tmp_path / "fit")
    assert str(again.summary()) == str(res.summary())
    expected = refused_uses(options) + REFUSED_IF_LOADED
    assert not unexpected_refusals(again, tmp_path / "again", expected)


@pytest.mark.parametrize("options", REFUSED, ids=label)
def test_the_listed_pairs_are_refused(options):
    with pytest.raises(rs.OptionError, match=refusal(options)):
        fitted(options)
