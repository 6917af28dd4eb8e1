"""A standardized group's basis is orthonormal, and spans what its columns span."""

import numpy as np
import pytest

import robustsparse as rs


@pytest.mark.parametrize(("apart", "rank"), [(0.0, 3), (1e-13, 3), (1e-7, 4), (1e-4, 4), (0.1, 4)])
def test_a_group_keeps_the_directions_in_which_its_columns_differ(apart, rank):
    rng = np.random.default_rng(0)
    free, y = rng.standard_normal((60, 4)), rng.standard_normal(60)
    a, b, c, d = free.T
    X = np.column_stack([a, b, a, c, a - 2 * b + apart * d, np.ones(60), -c])
    options = {"y": y + a + d, "lam": 0.05, "tau": 0.8, "tol": 1e-9}
    res = rs.gper(X=X, groups=[0] * 7, **options)
    plain = rs.gper(X=free[:, :rank], groups=[0] * rank, **options)
    assert plain.params.iloc[1:].all()
    np.testing.assert_allclose(res.predict(X), plain.predict(free[:, :rank]), atol=1e-6)
