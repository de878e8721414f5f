"""Batches on a Dask cluster on this machine, whose workers really die."""

import os

import numpy as np
import pytest

import lsrem_jax as ls
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from lsrem_jax.runtime import cluster
from tests.results.examples import FLAT, plain_network

dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
NETWORKS = [plain_network(seed) for seed in range(6)]


def local_cluster(folder, **options):
    return distributed.LocalCluster(
        threads_per_worker=1,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(folder),
        **options,
    )


def assert_fitted(fit):
    mean = fit.network.counts[:, *np.triu_indices(len(fit.nodes), 1)].mean()
    assert fit.converged and fit.rates()[0, 0, 1] == pytest.approx(mean)


def test_a_chunk_that_kills_its_workers_fails_alone_and_is_resumed(tmp_path, monkeypatch):
    class Deadly:
        def __call__(self):
            os._exit(1)

    def submit(self, task, sound=distributed.Client.submit, **keywords):
        deadly = isinstance(task, cluster._Parcel) and task.problems[0].network is NETWORKS[0]
        return sound(self, Deadly() if deadly else task, **keywords)

    # With one worker, Dask blames the chunks that wait behind the deadly one as well.
    options = FLAT | {"chunk_size": 2, "checkpoint": tmp_path / "saved"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(tmp_path, n_workers=1) as workers,
        distributed.Client(workers) as client,
    ):
        with monkeypatch.context() as patch, pytest.warns(ls.ConvergenceWarning, match="2 of 6"):
            patch.setattr(distributed.Client, "submit", submit)
            fits = ls.fit_batch(NETWORKS, client=client, **options)
        assert all("died" in fit.message for fit in fits[:2])
        assert len(list((tmp_path / "saved").iterdir())) == 2
        for fit in fits[2:] + ls.fit_batch(NETWORKS, client=client, **options):
            assert_fitted(fit)
        assert len(list((tmp_path / "saved").iterdir())) == 3


def test_a_worker_judges_its_own_memory(tmp_path):
    small, large = NETWORKS[0], plain_network(nodes=30)
    limit = Problem.of(large, "1", None, Options.of(dim=0)).bytes_needed() / 2
    relaxed = {f"distributed.worker.memory.{x}": False for x in ("target", "spill", "pause")}
    with (
        dask.config.set(relaxed),
        local_cluster(tmp_path, n_workers=1, processes=False, memory_limit=int(limit)) as workers,
        distributed.Client(workers) as client,
        pytest.warns(ls.ConvergenceWarning, match="1 of 2 .*Member 0: .*its worker has"),
    ):
        assert_fitted(ls.fit_batch([large, small], client=client, chunk_size=2, **FLAT)[1])


def test_a_distance_from_a_script_is_one_object_on_a_worker():
    """JAX knows a function by its identity, so another object would compile again."""
    options = Options.of(distance=lambda x, y: ((x - y) ** 4).sum())
    parcels = [cluster._Parcel([Problem.of(net, "1", None, options)]) for net in NETWORKS[:2]]
    first, second = (
        cluster._unpickled(parcel.choices[0]["distance"]).function for parcel in parcels
    )
    assert first is second and first is not options.distance.function
