"""Arguments: their errors, and those of the coupled fits."""

import inspect

import numpy as np
import pandas as pd
import pytest

import robustsparse as rs


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"penality": "scad"}, TypeError, "no argument 'penality'. Did you mean 'penalty'"),
        ({"alpha": 0.5}, TypeError, "Did you mean 'l1_ratio'"),
        ({"penalty": "SCAD"}, ValueError, "Did you mean 'scad'"),
        ({"select": "1se"}, ValueError, "Did you mean 'cv1se'"),
        ({"groups": "term"}, ValueError, "Did you mean 'terms'"),
        ({"unpenalized": ["smok"]}, ValueError, "'smok'.*Did you mean 'smoke'"),
        ({"penalty_factor": {"agee": 2}}, ValueError, "Did you mean 'age'"),
        ({"penalty_factor": {"age": -1}}, ValueError, r"penalty_factor\['age'\]"),
        ({"penalty_factor": [1, 2]}, TypeError, "mapping"),
        ({"weights": "lwtt"}, ValueError, "Did you mean 'lwt'"),
        ({"weights": np.arange(189) - 1}, ValueError, "weights must be.*row 0"),
        ({"weights": np.zeros(189)}, ValueError, "weights are zero"),
        *(
            ({"tau": tau}, ValueError, "tau must")
            for tau in (0, 1, 85, np.nan, "a", [], [0.2, 0.2])
        ),
        ({"tau": 0.5}, ValueError, "unidentified"),
        *(({"lam": lam}, ValueError, "lam must") for lam in (-1, np.nan, [], "cv")),
        ({"cv": 1}, ValueError, "cv must"),
        ({"cv": 500}, ValueError, "more rows"),
        ({"cv": np.zeros(189)}, ValueError, "at least two"),
        ({"scale_ratio": 0}, ValueError, "scale_ratio must"),
        ({"scale_ratio": "automatic"}, ValueError, "Did you mean 'auto'"),
        ({"mean_weight": 0}, ValueError, "mean_weight must"),
        ({"l1_ratio": 2}, ValueError, "l1_ratio must"),
        ({"penalty": "scad", "concavity": 2}, ValueError, "above 2"),
        ({"concavity": 3}, ValueError, "concavity has an effect only"),
        ({"penalty": "mcp", "algorithm": "direct", "lla_steps": 2}, ValueError, "lla_steps has"),
        ({"penalty": "none", "lam": 1}, ValueError, "lam has an effect only"),
        ({"standardize": "no"}, ValueError, "True or False"),
        ({"y": np.ones(189)}, TypeError, "either a formula"),
    ],
)
def test_mistakes_are_named(births, options, kind, message):
    with pytest.raises(kind, match=message) as caught:
        rs.cogper("bwt ~ age + smoke", births, **options)
    assert isinstance(caught.value, rs.RobustSparseError)


def test_help_shows_every_option():
    for fit in (rs.sales, rs.gper, rs.cosales, rs.cogper):
        assert inspect.signature(fit).parameters["select"].default == "cv"
        assert "lambda_min_ratio" in fit.__doc__


def test_the_scale_has_its_own_terms(births):
    births.loc[0, "age"] = np.nan
    options = {"lam": 10, "scale_ratio": 0.2, "tol": 1e-9}
    res = rs.cogper("bwt ~ C(race) + smoke | age + smoke", births, **options)
    assert list(res.scale_params.index) == ["Intercept", "age", "smoke"]
    assert list(res.params.index[-3:]) == ["scale_Intercept", "scale_age", "scale_smoke"]
    assert res.selected_groups == ["C(race)", "smoke", "age"]
    # The same fit, with prohibitive levels on the terms that each block lacks.
    ratios = {"C(race)": 1e9, "age": 0.2e-9, "smoke": 0.2}
    both = rs.cogper("bwt ~ C(race) + smoke + age", births, lam=10, tol=1e-9,
                     penalty_factor={"age": 1e9}, scale_ratio=ratios)  # fmt: skip
    pd.testing.assert_series_equal(res.params, both.params[res.params.index], rtol=1e-6)


@pytest.mark.parametrize("formula", ["bwt ~ age - 1 | age", "bwt ~ group | group - 1"])
def test_each_side_has_its_own_intercept(births, formula):
    res = rs.cogper(formula, births, lam=1e-7, scale_ratio=1)
    assert ("Intercept" in res.params) != ("scale_Intercept" in res.params)
    expected = rs.cogper(formula, births, penalty="none")
    np.testing.assert_allclose(res.params, expected.params, rtol=1e-6)
    psi = np.abs(0.85 - (res.resid < 0)) * res.resid
    assert psi @ res.predict(which="scale") / 189 == pytest.approx(0, abs=1e-3)


def test_fit_intercept_is_minus_one(births):
    res = rs.gper("bwt ~ group + age", births, fit_intercept=False, lam=5)
    pd.testing.assert_series_equal(
        res.params, rs.gper("bwt ~ group + age - 1", births, lam=5).params
    )


@pytest.mark.parametrize(("fit", "kind"), [(rs.gper, "sandwich"), (rs.pcql, "cql")])
def test_an_explicit_cov_type_is_honoured_beside_clusters(births, fit, kind):
    given = {"formula": "bwt ~ lwt + smoke", "data": births, "penalty": "none", "cluster": "age"}
    usual, explicit = fit(**given), fit(**given, cov_type=kind)
    assert (usual.cov_type, explicit.cov_type) == ("cluster", kind)
    assert explicit.cov_params().equals(usual.cov_params(kind))
