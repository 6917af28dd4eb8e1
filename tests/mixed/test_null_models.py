"""A scan's null models with a kinship, against dense linear algebra."""

import pickle

import numpy as np
import pytest
from mixed_cases import families

import robustsparse as rs
from robustsparse.design.kinship import read_kinship_option
from robustsparse.genetics.fits import kinships
from robustsparse.genetics.inference.null_models import NullModels
from robustsparse.genetics.storage.blocks import VariantBlock
from robustsparse.mixed.reml import fixed_span


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return families(folder), rs.read_plink(folder / "g")


@pytest.fixture(params=["exact", "iterative"])
def method(request, monkeypatch):
    monkeypatch.setattr(kinships, "prefers_exact", lambda work: request.param == "exact")
    return request.param


def fitted(study, root, remember=None):
    """Return the null models of the weighted trait, the covariates' basis and the residuals."""
    people, G = study
    span = fixed_span(np.vstack([np.ones(len(G)), people["age"]]), root)
    y = people["y"].to_numpy() * root
    y = y - y @ span.T @ span
    kinship = read_kinship_option(True, G, None, people)
    engine, numbers = kinships.scan_kinship(kinship, span, G._codes, root=root)
    nulls = NullModels(G._matrix, numbers, span, y, engine, root=root, remember=remember)
    nulls.own_residuals()
    nulls.fit(y[None])
    return nulls, span, y


def test_weights_scale_the_kinship_and_the_variants(study, method):
    G = study[1]
    root = np.random.default_rng(0).uniform(0.5, 2.0, len(G))
    nulls, span, y = fitted(study, root)
    columns = nulls.jobs()[0]
    (null,) = nulls.of_job(columns)
    others = G.variants["chromosome"] != G.variants["chromosome"].iloc[columns[0]]
    K = others.mean() * G[:, others].kinship().to_numpy() * np.outer(root, root)
    inverse = np.linalg.inv(np.eye(len(G)) + nulls.ratios[0] * K)
    P = inverse - inverse @ span.T @ np.linalg.solve(span @ inverse @ span.T, span @ inverse)
    assert np.linalg.norm(null.Ps - P @ y) < 1e-3 * np.linalg.norm(y)

    block = VariantBlock(G._matrix, columns)
    d = block.centred(slice(None)) * root
    squares = np.sum(d**2, axis=1) - np.sum((d @ span.T) ** 2, axis=1)
    ratios = null.information(block, np.arange(len(block)), squares) / np.sum(d @ P * d, axis=1)
    if method == "exact":
        np.testing.assert_allclose(ratios, 1.0, 1e-5)
    else:
        assert ratios.mean() == pytest.approx(1.0, abs=0.1)


def test_a_resumed_scan_does_not_refit(study, method):
    stored = {}

    def remember(name, compute):
        stored[name] = compute()
        return stored[name]

    root = np.ones(len(study[1]))
    first = fitted(study, root, remember)[0]
    resumed = fitted(study, root, lambda name, compute: stored[name])[0]
    resumed = pickle.loads(pickle.dumps(resumed))
    columns = first.jobs()[-1]
    np.testing.assert_array_equal(resumed.of_job(columns)[0].Ps, first.of_job(columns)[0].Ps)
    assert stored and all(name.startswith(method) for name in stored)
