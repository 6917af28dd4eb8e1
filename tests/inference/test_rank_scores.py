"""A quantile's findings rest on its rank scores too."""

import numpy as np
import pytest
from scipy import stats

import robustsparse as rs


def test_a_long_tail_gives_few_false_findings():
    found = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(400, 20)), rng.lognormal(size=400)
        found.append(bool(rs.quantile(X=X, y=y, tau=0.85, lam=1e3).findings().found["effect"]))
    assert sum(found) <= stats.binom.ppf(0.95, 150, 0.05)


def test_two_groups_average_walds_test_and_moods():
    rng = np.random.default_rng(0)
    x = np.arange(2000) % 2
    y = 0.2 * x + rng.normal(size=2000)
    res = rs.quantile(X=x[:, None], y=y, lam=1e3)
    mood = stats.median_test(y[x == 0], y[x == 1], correction=False).pvalue
    wald, ours = res.debias().pvalues.iloc[1], res.findings().table["effect"].iloc[0]
    z = stats.norm.isf(np.array([wald, mood, ours]) / 2)
    assert z[2] == pytest.approx(z[:2].mean(), abs=0.01)
