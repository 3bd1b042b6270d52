import subprocess
import sys

import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream
from helpers import CUBE, assert_same

import dopt
from dopt.cluster import workers
from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
ROWS = np.random.default_rng(0).normal(size=(500, 2))


def test_the_current_client_is_the_default(client):
    with client.as_current(), get_task_stream(client) as stream:
        dopt.fit(np.linspace(0, 1, 100), **CUBE)
    assert "subtree" in {key_split(task["key"]) for task in stream.data}


def test_threads_may_ask_for_their_memory_while_one_is_importing_distributed():
    script = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
from dopt.cluster.memory import allowance
first = ThreadPoolExecutor().submit(allowance, None)
while "distributed" not in sys.modules and not first.done():
    threading.Event().wait(0.001)
assert allowance(None) > 0 and first.result() > 0
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_a_forked_child_can_fit_on_threads_after_its_parent_has():
    script = """
import multiprocessing, dopt
rows = dopt.examples.get("ridge").sample(5000, seed=1)
def leaves(_):
    return dopt.fit(rows, chunk_rows=1000, task_rows=1000).describe()["leaves"]
own = leaves(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(leaves, [0]).get(100) == [own]
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_cluster_or_a_closed_client_is_refused_with_advice(client):
    with pytest.raises(dopt.OptionError, match=r"pass cluster\.get_client\(\)"):
        dopt.fit(ROWS, client=client.cluster)
    with Client(client.scheduler.address, set_as_default=False) as closed:
        pass
    with pytest.raises(dopt.OptionError, match="client is closed"):
        dopt.fit(ROWS, client=closed)


def test_a_client_that_is_closed_under_a_phase_is_an_error_and_no_hang(client):
    with Client(client.scheduler.address, set_as_default=False) as own:
        runner = Runner(own)
        handles = runner.hold("trial", abs, [(1,), (2,)])
    with pytest.raises(dopt.ClusterError, match="was closed"):
        runner.take(handles)


@pytest.fixture
def empty():
    """The client of an adaptive cluster, which has no worker until it has a task."""
    with (
        LocalCluster(n_workers=0, threads_per_worker=3, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, wait_count=1000)
        yield client


@pytest.mark.slow
def test_the_plan_is_for_the_threads_of_a_worker_that_is_yet_to_come(empty):
    assert Runner(empty).threads == 3
    assert_same(dopt.fit(ROWS, client=empty), dopt.fit(ROWS))


@pytest.mark.slow
def test_a_folder_is_not_taken_for_shared_until_a_worker_has_seen_it(empty):
    with Folder(None) as folder:
        folder().rmdir()  # so that no worker sees it
        assert folder.scratch_store(empty) is None


@pytest.mark.slow
def test_a_worker_that_is_yet_to_come_must_have_the_same_dopt(empty, monkeypatch):
    monkeypatch.setattr(workers, "edition", lambda: "0.0")
    with pytest.raises(dopt.ClusterError, match="Install the same one"):
        dopt.fit(ROWS, client=empty)
