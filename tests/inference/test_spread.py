"""Scores for the spread, and their test."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robustsparse as rs
from robustsparse.inference.findings.saddlepoint import likelihood_ratio


def test_for_normal_scores_the_statistic_is_the_square():
    rng = np.random.default_rng(0)
    scores = rng.permutation(stats.zscore(stats.norm.ppf((np.arange(4000) + 0.5) / 4000)))
    weights = rng.normal(size=4000) + 0.05 * scores
    weights /= np.linalg.norm(weights)
    assert likelihood_ratio(weights, scores) == pytest.approx((weights @ scores) ** 2, rel=0.01)


def test_for_a_few_rows_of_skewed_scores_it_is_the_exponential_likelihood_ratio():
    scores = stats.zscore(stats.expon.ppf((np.arange(20_000) + 0.5) / 20_000))
    weights = np.zeros(20_000)
    weights[17_500:17_510] = 10**-0.5
    mean = 1.0 + scores[17_500:17_510].mean()
    exact = 2 * 10 * (mean - 1.0 - np.log(mean))
    assert likelihood_ratio(weights, scores) == pytest.approx(exact, rel=0.03)
    assert (weights @ scores) ** 2 > 1.5 * exact


def test_one_wild_value_in_a_rare_level_is_no_change_of_spread():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "rare": np.arange(200) < 6})
    data["y"] = data["x"] + rng.normal(size=200) + 40.0 * (np.arange(200) == 0)
    res = rs.cogper("y ~ x + rare", data, lam=1e3, n_lambdas=1)
    assert res.findings().found["spread"] == []
    assert res.scale_test().pvalue > 0.05
