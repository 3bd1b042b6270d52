import subprocess
import sys
from collections import Counter, defaultdict

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.utils import key_split
from distributed import get_task_stream
from helpers import CUBE, assert_same, clusters

import dopt


def awkward_table(rng):
    """Clusters with a rounded column, a pile and gaps; and options to go with it."""
    p = int(rng.integers(1, 5))
    x = clusters(rng, int(rng.integers(2000, 9000)), p)
    x[:, 0] = x[:, 0].round(2)
    x[rng.random(len(x)) < 0.1, -1] = 0.25
    x[100:700, 0] = np.nan
    h = rng.choice([None, 1, 2, 3, 4])
    return x, {"transform": "linear", "lookahead": h, "commit": int(rng.integers(1, (h or 3) + 1))}


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("seed", range(12))
def test_the_tree_is_the_same_for_every_chunking_crown_and_thread_count(seed, tmp_path):
    rng = np.random.default_rng(seed)
    x, options = awkward_table(rng)
    whole = dopt.fit(x, **options)
    for data in (x, da.from_array(x, chunks=(int(rng.integers(300, 3000)), 1))):
        sizes = {"chunk_rows": rng.choice([None, 257, 2000]), "task_rows": rng.choice([40, 300, 1500, 10**6])}
        with dask.config.set(num_workers=int(rng.integers(1, 4))):
            assert_same(dopt.fit(data, **options, **sizes, scratch=tmp_path), whole)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("seed", range(4))
def test_the_tree_is_the_same_on_a_cluster(seed, client):
    x, options = awkward_table(np.random.default_rng(seed))
    sizes = {"chunk_rows": 1111, "task_rows": [200, 900, 2500, None][seed]}
    assert_same(dopt.fit(x, **options, **sizes, client=client), dopt.fit(x, **options))


def test_wrong_guesses_from_a_tiny_sample_change_nothing(monkeypatch):
    x = np.random.default_rng(0).random((60_000, 3))
    x = x[(np.floor(4 * x[:, 0]) + np.floor(8 * x[:, 1])) % 2 < 0.5 + x[:, 2]]
    whole = dopt.fit(x, **CUBE)
    monkeypatch.setattr("dopt.tasks.opt.encode._SAMPLE_ROWS", 300)
    monkeypatch.setattr("dopt.preprocess.scan._PILOT_ROWS", 300)
    assert len(whole.partition()) > 32
    assert_same(dopt.fit(x, **CUBE, chunk_rows=9000, task_rows=1000), whole)
    assert_same(dopt.fit(da.from_array(x, (9000, 3)), **CUBE, task_rows=1000), whole)


def phases_of(x, whole, **options):
    phases = []
    with dopt.support.progress.recording(phases):
        assert_same(dopt.fit(da.from_array(x, (7000, -1)), task_rows=2000, **options), whole)
    return {phase.name for phase in phases}


def test_a_right_guess_needs_no_pass_after_encoding():
    x = clusters(np.random.default_rng(0), 30_000, 3)  # so few rows are all in the sample
    assert phases_of(x, dopt.fit(x)) == {"scan", "marginals", "encode", "subtree"}


@pytest.mark.parametrize("pilot_rows", [0, 40, 400, 4000])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_first_guess_of_any_quality_gives_the_same_tree(pilot_rows, is_weighted, monkeypatch):
    monkeypatch.setattr("dopt.preprocess.scan._PILOT_ROWS", pilot_rows)
    rng = np.random.default_rng(pilot_rows)
    x = clusters(rng, 30_000, 3)
    weights = rng.gamma(3, size=len(x)) if is_weighted else None
    phases = phases_of(x, dopt.fit(x, weights=weights), weights=weights)
    assert pilot_rows > 40 or {"count", "shuffle"} <= phases


def test_a_crown_that_is_the_whole_tree():
    x = clusters(np.random.default_rng(0), 500, 2)
    assert_same(dopt.fit(x, **CUBE, task_rows=1), dopt.fit(x, **CUBE))


def test_ten_million_rows_are_counted_by_chunk_and_grown_on_both_workers(client, tmp_path):
    x = dopt.examples.get("semibeta").sample(10_000_000, seed=1).astype(np.float32)
    zarr.create_array(tmp_path / "rows.zarr", data=x, chunks=(500_000, 2), compressors=None)
    with get_task_stream(client) as stream:
        density = dopt.fit(tmp_path / "rows.zarr", transform="linear", client=client)
    tasks, workers = Counter(), defaultdict(set)
    for task in stream.data:
        tasks[key_split(task["key"])] += 1
        workers[key_split(task["key"])].add(task["worker"])
    assert tasks["scan"] == tasks["encode"] == 5
    assert tasks["count"] in (0, 5, 10)
    assert tasks["shuffle"] in (0, 5)
    assert tasks["subtree"] >= 12
    assert len(workers["encode"]) == len(workers["subtree"]) == 2
    assert_same(density, dopt.fit(x, transform="linear", task_rows=len(x)))


def test_a_store_that_changed_is_read_again(client, tmp_path):
    store = zarr.create_array(tmp_path / "rows.zarr", shape=(4000, 2), chunks=(1000, 2), dtype="f8")
    for seed in (0, 1):
        store[:] = x = clusters(np.random.default_rng(seed), 4000, 2)
        assert_same(dopt.fit(tmp_path / "rows.zarr", **CUBE, client=client), dopt.fit(x, **CUBE))


def test_data_that_changes_between_passes_is_an_error():
    calls = []

    def fickle(block):
        calls.append(1)
        return np.where(block > 0.5, np.nan, block) if len(calls) % 2 else block

    rows = da.from_array(np.linspace(0, 1, 100)).map_blocks(fickle, meta=np.empty(0))
    with pytest.warns(dopt.DoptWarning), pytest.raises(dopt.DataError, match="changed between two passes"):
        dopt.fit(rows, **CUBE)


def test_data_may_be_opened_while_a_thread_is_importing_pandas():
    script = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
from dopt.io.inputs import open_source
first = ThreadPoolExecutor().submit(__import__, "pandas")
while "pandas" not in sys.modules and not first.done():
    threading.Event().wait(0.001)
assert open_source([[1.0, 2.0]]).names == ("x0", "x1") and first.result()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
