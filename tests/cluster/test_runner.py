import subprocess
import sys

import numpy as np
import pytest
from dask.utils import key_split
from distributed import get_task_stream
from helpers import CUBE

import dopt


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
