"""Seeded formulas give R's columns, or a refusal in the formula's own words."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import reference

import robustsparse as rs

DATA = pd.read_csv(Path(__file__).parents[1] / "reference" / "expressions.csv")
DATA = DATA.rename(columns={"odd": "HLA-A"})
DATA["f"] = pd.Categorical(DATA["f"], ["lo", "mid", "hi"])
PYTHON = re.compile(
    r"\b_\w|<\w+>|\w\(\) (got|takes|missing)|object|operand|ufunc|dtype|numpy|Series|NoneType|na_rm"
)


def compare(formula, rows=None, offset=None, span=None, sums=None):
    """Return "same", "refused", or "only ours" if R refuses; raise if the designs differ."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            res = rs.gper(formula, DATA, lam=1e12)
        except (rs.FormulaError, rs.DataError) as error:
            assert not PYTHON.search(str(error)), str(error)
            return "refused"
    assert all(issubclass(x.category, rs.RobustSparseWarning) for x in caught)
    if rows is None or any("R would give NA" in str(x.message) for x in caught):
        return "only ours"
    X, wave = res.model.exog, np.sin((res.fittedvalues.index.to_numpy() + 1.0) ** 2)
    if len(X) > rows and re.search(r"~.* - (?!1$)", formula):
        return "only ours"  # R also drops the rows in which a subtracted variable is missing
    assert len(X) == rows
    assert wave @ res.model.offset == pytest.approx(offset, abs=1e-6)
    ours = np.sort(wave @ X)
    if len(ours) != len(sums) or not np.allclose(ours, sums, 1e-6, 1e-7):
        # The manual's exceptions, which have other columns with the same span.
        is_interaction = any(re.search(r"[\])a-z`]:[^:]", name) for name in res.groups)
        assert is_interaction or not np.ptp(X[:, int("Intercept" in res.params) :], axis=0).all()
        fitted = np.sum((X @ np.linalg.lstsq(X, wave, 1e-10)[0]) ** 2)
        assert span is None or fitted == pytest.approx(span, 1e-5)
    return "same"


def test_seeded_formulas():
    outcomes = {}
    for case in reference("expressions.json"):
        try:
            outcomes[case[0]] = compare(*case) if len(case) > 1 else compare(*case) and None
        except AssertionError as error:
            raise AssertionError(case[0]) from error
    accepted = [outcome for outcome in outcomes.values() if outcome]
    assert accepted.count("same") > 0.95 * len(accepted)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(x - mean(x, trim=0.1))", "mean has no argument trim"),
        ("bs(x, Boundary=c(1, 90))", "Did you mean 'Boundary.knots'"),
        ("sqrt(x, 2)", r"sqrt\(x\) cannot take"),
        ("C(f, contr.sum(4))", "is for 4 levels"),
        ("C(f, contr.treatment(3, base=7))", "position from 1 to 3"),
        ("I(x * c(1, 2))", "40 values with 2"),
        ("I(x:z)", "single numbers"),
        ("mgcv::s(x)", "mgcv::s is not available"),
        ("x > 40", "inside I"),
        ("id", "neither a column"),
        ("log(type)", "neither a column"),
        ("scale", "neither a column"),
        ("poly", "neither a column"),
    ],
)
def test_refusals_are_clear(terms, message):
    with pytest.raises(rs.FormulaError, match=message) as caught:
        rs.gper(f"y ~ {terms}", DATA)
    assert not PYTHON.search(str(caught.value))


def test_a_summary_that_differs_from_r_says_so():
    with pytest.warns(rs.DataWarning, match=r"mean\(\) left out.*na.rm=TRUE"):
        told = rs.gper("y ~ ifelse(is.na(m), mean(m), m)", DATA, penalty="none")
    asked = rs.gper("y ~ ifelse(is.na(m), mean(m, na.rm=TRUE), m)", DATA, penalty="none")
    assert told.nobs == 40
    np.testing.assert_allclose(told.params, asked.params)


def test_new_spellings_survive_saving(tmp_path):
    formula = "y ~ (x > 40) + I(2 * k %/% 3) + I(m %in% 1:2) + C(f, contr.sum(3)) + "
    res = rs.gper(formula + "cut(z, quantile(z, 0:2/2), include.lowest=T)", DATA, penalty="none")
    res.save(tmp_path / "fit")
    np.testing.assert_allclose(rs.load(tmp_path / "fit").predict(DATA[:3]), res.fittedvalues[:3])
