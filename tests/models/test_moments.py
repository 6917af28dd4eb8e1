"""ra_mean and ra_cov."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import robustsparse as rs


def huber_mean(x, cutoff):
    return brentq(lambda m: np.clip(x - m, -cutoff, cutoff).sum(), x.min(), x.max(), xtol=1e-14)


@given(seed=st.integers(0, 999), v=st.floats(0.05, 50), confidence=st.floats(0.5, 0.999))
def test_the_papers_alpha(seed, v, confidence):
    x = np.random.default_rng(seed).lognormal(0, 2, 101)
    alpha = np.sqrt(np.log(2 / (1 - confidence)) / (101 * v**2))
    assert rs.ra_mean(x, v=v, confidence=confidence) == pytest.approx(huber_mean(x, 1 / alpha))


@given(seed=st.integers(0, 999), wild=st.sampled_from([0, 1e3, 1e30]))
def test_the_default_bound_is_that_of_the_cut_residuals(seed, wild):
    x = np.random.default_rng(seed).lognormal(0, 1.5, 150)
    x[:2] += wild
    mean = rs.ra_mean(x)
    cutoff = brentq(lambda c: np.minimum(((x - mean) / c) ** 2, 1).sum() - np.log(40), 1e-3, 1e6)
    assert np.clip(x - mean, -cutoff, cutoff).mean() == pytest.approx(0, abs=1e-8 * cutoff)
    assert rs.ra_mean(5 - 1000 * x) == pytest.approx(5 - 1000 * mean)


def test_ties_give_a_finite_answer():
    assert rs.ra_mean(np.full(50, 3.5)) == 3.5
    rare = np.r_[np.zeros(198), 1.0, 1.0]
    assert 0.005 < rs.ra_mean(rare) <= 0.01
    assert 0 < rs.ra_cov(np.column_stack([rare, np.ones(200)]))[0, 0] <= 0.01


def test_each_entry_is_the_mean_of_products():
    X = np.random.default_rng(0).standard_t(3, size=(200, 70))
    matrix = rs.ra_cov(X, v=2.0, center=False)
    cutoff = 2.0 * np.sqrt(200 / np.log(70 * 71 / 0.05))
    for j, k in [(0, 0), (3, 40), (69, 2), (69, 69)]:
        assert matrix[j, k] == pytest.approx(huber_mean(X[:, j] * X[:, k], cutoff))
    np.testing.assert_array_equal(matrix, matrix.T)
    np.testing.assert_array_equal(rs.ra_cov(X), rs.ra_cov(X, n_jobs=2))
    np.testing.assert_allclose(rs.ra_cov(X - X.mean(0), v=1e9, center=False), np.cov(X.T, ddof=0))


def test_beats_the_sample_covariance_under_heavy_tails():
    X = np.random.default_rng(1).standard_t(4, size=(300, 100)) / np.sqrt(2)
    ours, plain = (np.abs(matrix - np.eye(100)).max() for matrix in (rs.ra_cov(X), np.cov(X.T)))
    assert ours < 0.5 * plain


def test_labels_units_and_origins(births):
    frame = births[["age", "lwt", "bwt"]]
    matrix, scale = rs.ra_cov(frame), pd.Series([2.0, -1.0, 1e-3], frame.columns)
    pd.testing.assert_frame_equal(rs.ra_cov(frame * scale + 7), matrix * np.outer(scale, scale))
    pd.testing.assert_frame_equal(rs.ra_cov(pl.from_pandas(frame)), matrix)
    assert rs.ra_mean(frame)["lwt"] == rs.ra_mean(frame["lwt"])
    assert frame["age"].sum() == 4392


def test_the_projection_is_the_nearest_semidefinite_matrix():
    X = np.random.default_rng(2).standard_t(2, size=(130, 200))
    raw, nearest = rs.ra_cov(X), rs.ra_cov(X, psd=True)
    values = np.linalg.eigvalsh(raw)
    assert values[0] < -0.01
    assert np.linalg.eigvalsh(nearest)[0] > -1e-10
    assert np.linalg.norm(nearest - raw) == pytest.approx(np.linalg.norm(values[values < 0]))


def test_no_array_of_all_products():
    X = np.random.default_rng(3).normal(size=(400, 200))
    rs.ra_cov(X[:, :2])
    tracemalloc.start()
    rs.ra_cov(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * X.nbytes


def test_too_few_rows_for_the_bound():
    with pytest.warns(rs.DataWarning, match="needs 30 rows"):
        assert rs.ra_mean([1, 2, 3]) == pytest.approx(2)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (pd.DataFrame({"a": [1, 2], "b": [1, np.nan]}), {}, "'b'.*missing in row 1"),
        ([1, np.inf], {}, "infinite"),
        (pd.DataFrame({"a": ["x", "y"]}), {}, "'a'"),
        ([1], {}, "at least 2 rows"),
        (np.ones((2, 2, 2)), {}, "vector or a table"),
        (np.ones(99), {"confidence": 95}, "confidence must"),
        (np.ones(99), {"v": 0}, "v must"),
    ],
)
@pytest.mark.parametrize("function", [rs.ra_mean, rs.ra_cov])
def test_mistakes_are_named(function, x, options, message):
    with pytest.raises(rs.RobustSparseError, match=message):
        function(x, **options)
