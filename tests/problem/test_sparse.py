"""Responses held as their non-zero cells give the same fit as the dense array."""

import numpy as np
import pytest

import lsrem_jax as ls
from benchmarks import scenario
from lsrem_jax.problem import responses
from tests.problem.truth import PATHS


@pytest.mark.filterwarnings("ignore::lsrem_jax.errors.ConvergenceWarning")
@pytest.mark.parametrize(("nodes", "directed"), [(10, False), (7, False), (6, True), (7, True)])
def test_sparse_equals_dense(nodes, directed, monkeypatch):
    counts = np.random.default_rng(nodes).poisson(scenario.rates(PATHS[:, :nodes], 0))
    counts[4] = counts[:, 2] = 0
    network = ls.Network.from_counts(counts if directed else scenario.mirrored(counts), directed)
    options = {"dim": 1 if directed else 2, "family": "poisson", "effects": "1"}
    dense = ls.fit(network, max_iterations=12, **options)
    monkeypatch.setattr(responses, "DENSE_LIMIT", 0)
    held = responses.Responses(network, ls.Poisson()).cells(dense=False).response
    assert not isinstance(held, np.ndarray)
    sparse = ls.fit(network, max_iterations=12, **options)
    np.testing.assert_allclose(sparse.history, dense.history, rtol=1e-9)
    np.testing.assert_allclose(sparse.positions, dense.positions, atol=1e-6)
