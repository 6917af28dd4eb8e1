"""Designs equal R's model matrices, in the fit and for new data."""

import numpy as np
import pytest
from cases import reference

import robustsparse as rs

ROWS = np.array([1, 2, 10, 68, 93, 130, 131, 189]) - 1


@pytest.mark.filterwarnings("ignore::robustsparse.ExtrapolationWarning")
@pytest.mark.parametrize("case", reference("designs.json"), ids=lambda case: case["terms"])
def test_design(births, case):
    births["gappy"] = births["lwt"].mask(births.index.isin([2, 49, 119]))
    res = rs.gper(f"bwt ~ {case['terms']}", births, penalty="none")
    X = res.model.exog
    assert res.nobs == case["n"]
    rows = res.fittedvalues.index.get_indexer(ROWS)
    np.testing.assert_allclose(X[rows], case["rows"], rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(X.sum(axis=0), case["sums"], rtol=1e-9, atol=1e-9)

    new = births.iloc[ROWS].assign(age=[10, 13, 14, 20, 30, 45, 47, 55], lwt=lambda d: d.lwt + 40)
    np.testing.assert_allclose(res.predict(new), np.array(case["new"]) @ res.params, rtol=1e-8)
