"""The manual's conversions from R packages give those packages' numbers."""

import numpy as np
import pytest
from cases import reference

import robustsparse as rs

RAW = {"standardize": False}
CALLS = {
    "glmnet": (rs.sales, {"lam": 0.05, "l1_ratio": 0.6}),
    "grpreg": (rs.gper, {"lam": 0.05}),
    "ernet": (rs.sales, {"lam": 0.02, "tau": 0.8, **RAW}),
    "ernet_standardized": (rs.sales, {"lam": 0.02, "tau": 0.8}),
    "cpernet": (rs.cosales, {"lam": 0.02, "tau": 0.8, "mean_weight": 2, "scale_ratio": 0.1, **RAW}),
    "gper": (rs.gper, {"lam": 0.02, "tau": 0.8, **RAW}),
    "cogper": (rs.cogper, {"lam": 0.002, "tau": 0.8, "scale_ratio": 1, **RAW}),
    "quantreg": (rs.quantile, {"lam": 4 / (2 * 189), "tau": 0.3, "groups": "columns", **RAW}),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_same_fit(births, name):
    fit, options = CALLS[name]
    res = fit("I(bwt/1000) ~ age + lwt + C(race) + smoke + ht + ui", births, tol=1e-8, **options)
    np.testing.assert_allclose(res.params, reference("peers.json")[name], atol=1e-4)
