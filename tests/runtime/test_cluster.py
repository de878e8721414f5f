"""Batches on a Dask cluster on this machine, whose workers really die."""

import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lsrem_jax as ls
from lsrem_jax.engine import backend
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from lsrem_jax.runtime import cluster, scheduling
from tests.results.examples import FLAT, plain_network

dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
NETWORKS = [plain_network(seed) for seed in range(6)]


def local_cluster(folder, threads=1, **options):
    return distributed.LocalCluster(
        threads_per_worker=threads,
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
        def __reduce__(self):
            return os._exit, (1,)

    def pack(chunk, sound=cluster._pack):
        return pickle.dumps(Deadly()) if chunk[0].network is NETWORKS[0] else sound(chunk)

    options = FLAT | {"chunk_size": 2, "checkpoint": tmp_path / "saved"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(tmp_path, n_workers=1) as workers,
        distributed.Client(workers) as client,
    ):
        with monkeypatch.context() as patch, pytest.warns(ls.ConvergenceWarning, match="2 of 6"):
            patch.setattr(cluster, "_pack", pack)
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
    parcels = [cluster._pack([Problem.of(net, "1", None, options)]) for net in NETWORKS[:2]]
    first, second = (cluster._unpack(x)[0].options.distance.function for x in parcels)
    assert first is second and first is not options.distance.function


def numbered(count, network=NETWORKS[0]):
    """Problems that can be told apart on a worker."""
    problem = Problem.of(network, "1", None, Options.of(dim=0))
    return [Problem(network, problem.design, problem.options, jitter=k) for k in range(count)]


def solved(problems, size, client):
    chunks = sorted(cluster.solve_chunks(problems, size, client), key=lambda chunk: chunk[0])
    return [attempt for _, attempts in chunks for attempt in attempts]


def test_a_late_worker_gets_work_and_a_lost_chunk_is_sent_again(tmp_path, monkeypatch):
    """The first worker never finishes. No fit is run, so the workers can be threads."""
    taken, began, helped, over = [], threading.Event(), threading.Event(), threading.Event()

    def attempt(chunk, *_):
        taken.append((distributed.get_worker().name, chunk[0].jitter, len(chunk)))
        if len(taken) == 1:
            began.set()
            over.wait(60)
        elif len(taken) == 3:
            helped.set()
        return [problem.jitter for problem in chunk]

    monkeypatch.setattr(scheduling, "attempt_problems", attempt)
    with (
        local_cluster(tmp_path, n_workers=1, processes=False) as workers,
        distributed.Client(workers, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        try:
            result = pool.submit(solved, numbered(64), None, client)
            assert began.wait(60)
            held = [k for k in workers.scheduler.tasks.copy() if k.startswith("bytes")]
            assert len(held) == 1  # one scattered chunk, for the one thread
            workers.scale(2)
            assert helped.wait(60)
            workers.sync(workers.workers[0].close, executor_wait=False)
            assert result.result(60) == list(range(64))
        finally:
            over.set()
    assert taken == [(0, 0, 32), (1, 32, 16), (1, 48, 16), (1, 0, 32)]


def test_a_chunk_that_died_beside_a_deadly_one_gets_a_run_of_its_own(tmp_path, monkeypatch):
    """Dask cancels a task whose scattered data is lost, as is done here."""
    runs, submit = [], distributed.Client.submit

    def pack(chunk, sound=cluster._pack):
        runs.append(chunk[0].jitter)
        return sound(chunk)

    def losing(self, *arguments, **keywords):
        future = submit(self, *arguments, **keywords)
        if runs[-1] == 0 or runs.count(1) <= 2:
            future.cancel()
        return future

    monkeypatch.setattr(scheduling, "attempt_problems", lambda chunk, *_: [chunk[0].jitter])
    monkeypatch.setattr(cluster, "_pack", pack)
    monkeypatch.setattr(distributed.Client, "submit", losing)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        local_cluster(tmp_path, threads=2, n_workers=1, processes=False) as workers,
        distributed.Client(workers) as client,
    ):
        deadly, sound = solved(numbered(2), 1, client)
    assert "died" in str(deadly) and sound == 1
    assert (runs.count(0), runs.count(1)) == (4, 3)


@pytest.mark.parametrize(
    ("choices", "nodes", "members", "threads", "expected"),
    [
        (backend.ACCELERATOR, 6, 4200, 1, 2048),
        (backend.ACCELERATOR, 6, 2000, 1, 1000),
        (backend.ACCELERATOR, 6, 2000, 4, 500),
        (backend.CPU, 6, 200, 1, 64),
        (backend.CPU, 100, 16, 1, 1),
    ],
)
def test_chunks_fill_the_lanes_and_leave_work_for_late_workers(
    monkeypatch, choices, nodes, members, threads, expected
):
    class Client:
        def submit(self, function, *arguments, pure):
            self.result = lambda: function(*arguments)
            return self

    monkeypatch.setenv("LSREM_MEMORY_GB", "12")
    monkeypatch.setattr(cluster, "_thread_memory", lambda: 12e9)
    with backend.forced(choices):
        length = cluster._chunk_length(numbered(members, plain_network(nodes=nodes)), Client())
    assert length(threads) == expected
