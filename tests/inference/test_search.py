"""The search for models that explain a lead away."""

from itertools import combinations

import numpy as np
import pytest

import robustsparse as rs
from robustsparse.inference.findings.subsets import NONE, best_subsets, cover


def explained(columns, response):
    return np.sum((np.linalg.qr(columns.T)[0].T @ response) ** 2)


@pytest.mark.parametrize("seed", range(5))
def test_the_best_subsets_are_those_of_an_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(18, 3)) @ rng.normal(size=(3, 40)) + rng.normal(size=(18, 40))
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    response = [3, -3, 3] @ columns[[2, 5, 9]] + 0.2 * rng.normal(size=40)
    found = best_subsets(columns, response, 3)
    for size in (1, 2, 3):
        best = max(explained(columns[list(x)], response) for x in combinations(range(1, 18), size))
        assert found.gain[np.sum(found.members != NONE, axis=1) == size].max() == pytest.approx(
            best
        )
    last = found.members[-1]
    whole = explained(columns[[*last, 0]], response)
    assert found.gain[-1] + found.further[-1] == pytest.approx(whole)


def test_a_cover_leaves_only_light_models():
    members = np.array([[1, 2], [1, 3], [4, NONE], [5, 6]])
    assert cover(members, np.array([1.0, 1.0, 0.5, 0.01]), 0.05) == [1, 4]


@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_resembles_the_sum_of_true_ones_is_no_finding(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 300))
    signal = X[:, :3].sum(axis=1)
    X[:, 3] = signal + 0.7 * X[:, 3]
    found = rs.sales(X=X, y=signal + rng.normal(size=100), lam=1e3, n_lambdas=1).findings(0.01)
    assert found.sets
    assert all({"x0", "x1", "x2"} & set(members) for members in found.sets.values())
