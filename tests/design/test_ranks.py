"""The rank-based inverse normal transform in a formula."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robustsparse as rs


def blom(values):
    ranks = values.rank()
    return pd.Series(stats.norm.ppf((ranks - 0.375) / (ranks.count() + 0.25)), values.index)


def fit(formula, data, **options):
    return rs.sales(formula, data, penalty="none", **options)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.lognormal(size=120), "z": rng.normal(size=120)})
    frame["y"] = np.exp(np.log(frame["x"]) + rng.normal(size=120)).round(1)  # with ties
    frame.loc[:2, "y"] = np.nan
    frame.loc[frame["x"].nlargest(4).index, "z"] = np.nan
    return frame


@pytest.mark.parametrize("subset", [None, "x > 0.4"])
@pytest.mark.parametrize("term", ["{}", "poly({}, 2)", "I({} > 0.3)", "{}:z"])
def test_the_rows_in_the_fit_are_ranked(data, subset, term):
    ours = fit(f"rint(y) ~ z + {term.format('rint(x)')}", data, subset=subset)
    rows = (data.query(subset) if subset else data).dropna()
    scores = data.assign(y=blom(rows["y"]), x=blom(rows["x"])).dropna()
    theirs = fit(f"y ~ z + {term.format('x')}", scores)
    np.testing.assert_allclose(ours.resid, theirs.resid, atol=1e-7)
    np.testing.assert_allclose(ours.predict(rows[:3]), theirs.fittedvalues[:3], atol=1e-7)


def test_new_values_are_placed_among_those_of_the_fit(data, tmp_path):
    data = data.dropna()
    res = fit("y ~ rint(x)", data)
    res.save(tmp_path / "fit.zip")
    x = np.sort(data["x"])
    scores = np.sort(blom(data["x"]))
    new = pd.DataFrame({"x": [x[5], (x[7] + x[8]) / 2, 1e9, np.nan]})
    expected = np.array([scores[5], scores[7:9].mean(), scores[-1], np.nan])
    for model in res, rs.load(tmp_path / "fit.zip"):
        with pytest.warns(rs.ExtrapolationWarning, match="1 value.*rint"):
            predicted = model.predict(new)
        np.testing.assert_allclose(predicted, np.polyval(res.params[::-1], expected))


def test_what_cannot_be_ranked_is_refused(data):
    data = data.dropna()
    with pytest.raises(rs.FormulaError, match="not a factor"):
        fit("y ~ rint(factor(z > 0))", data)
    with pytest.raises(rs.FormulaError, match="one column at a time"):
        fit("y ~ rint(cbind(x, z))", data)
    with pytest.raises(rs.DataError, match="infinite"):
        fit("rint(log(y)) ~ z", data.assign(y=data["y"] - data["y"].min()))
