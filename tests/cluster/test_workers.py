"""The dashboard and the performance report in a real browser, and clusters that cannot do the work."""

import asyncio
import json
import os
import shutil
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client
from helpers import ROOT, assert_same, kill_all, status_of, store_rows, until

import dopt
from dopt.cluster.connection import connect
from dopt.cluster.options import ClusterOptions

BARS = """return window.Bokeh ? Bokeh.documents.flatMap(page => [...page.all_models])
    .filter(model => model.data && model.data["show-name"]).flatMap(model => [...model.data["name"]]) : []"""


@pytest.mark.usefixtures("no_first_guess")
def test_the_dashboards_bars_are_the_phases(browser, client, tmp_path, monkeypatch):
    store_rows(tmp_path / "rows.zarr", 400_000, 2)
    held, submit, compute = [], client.submit, client.compute  # a bar lasts only as long as its results
    monkeypatch.setattr("distributed.Future.release", lambda _: None)
    monkeypatch.setattr(client, "submit", lambda *given, **more: held.append(submit(*given, **more)) or held[-1])
    monkeypatch.setattr(client, "compute", lambda *given, **more: held.append(compute(*given, **more)) or held[-1])
    dopt.smooth(
        dopt.fit(tmp_path / "rows.zarr", chunk_rows=50_000, task_rows=30_000, client=client), blocks=4, client=client
    )
    browser.set_script_timeout(180)
    browser.get(client.dashboard_link)  # only now, since on a busy machine it would fall far behind the updates
    try:
        until(lambda: {"scan", "count", "shuffle", "subtree", "mesh", "solve"} <= set(browser.execute_script(BARS)))
    finally:
        browser.get("about:blank")
    monkeypatch.undo()


@contextmanager
def scheduler():
    from distributed import LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        Path("s.json").write_text(json.dumps({"address": cluster.scheduler_address}))
        Path("c.yaml").write_text("data: {path: data/rows.zarr}\ncluster: {scheduler_file: s.json}\noutput: out")
        store_rows("data/rows.zarr", 300_000, 2)
        yield cluster.scheduler_address


@contextmanager
def worker(address, *before, **options):
    name = uuid.uuid4().hex
    local = [f"--name={name}", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-nanny", "--nthreads=1"]
    command = [*before, sys.executable, "-m", "distributed.cli.dask_worker", address, *local]
    with (
        Client(address, set_as_default=False) as client,
        psutil.Popen(command, stderr=subprocess.DEVNULL, **options) as process,
    ):
        try:
            until(lambda: name in [own["name"] for own in client.scheduler_info()["workers"].values()])
            yield
        finally:
            kill_all(process)


@pytest.mark.slow
def test_a_scheduler_with_no_worker_or_another_dopt(dopt_command):
    with scheduler() as address:
        assert "No worker came in 1 s" in dopt_command("run", "c.yaml", "--set", "cluster.wait=1").err
        assert "not the file of a running" in dopt_command("run", "c.yaml", "--set", "cluster.scheduler_file=x").err
        shutil.copytree(ROOT / "dopt", "other/dopt")
        Path("other/dopt/extra.py").write_text("# one more file")
        with worker(address, cwd="other"):
            outcome = dopt_command("run", "c.yaml")
        assert (outcome.status, "Install the same one" in outcome.err) == (2, True)


@pytest.mark.slow
def test_a_run_whose_last_worker_has_gone_ends_with_an_error(dopt_command):
    with ThreadPoolExecutor() as pool, scheduler() as address:
        with worker(address):
            slow = "fit={method: depth-first, max_depth: 40, chunk_rows: 5000}"
            run = pool.submit(dopt_command, "run", "c.yaml", "--set", "cluster.wait=2", "--set", slow)
            until(lambda: status_of("out").get("phase"))
        assert "No worker came in 2 s" in run.result(180).err


@pytest.mark.slow
def test_a_call_that_is_under_way_when_the_run_gives_up_on_its_workers_returns(dopt_command):
    async def outlast(client):
        while client.status != "closed":
            await asyncio.sleep(0.02)
        await asyncio.sleep(0.5)
        return "returned"

    with scheduler() as address, ExitStack() as workers:
        workers.enter_context(worker(address))
        with connect(ClusterOptions.check({"address": address, "wait": 0.1})) as client:
            workers.close()
            assert client.sync(outlast, client, callback_timeout=120) == "returned"


@contextmanager
def blind_workers(folder):
    """A scheduler with two workers, each of which sees an empty folder of its own in place of this one."""
    if os.geteuid() or subprocess.run(["unshare", "--mount", "true"]).returncode:
        pytest.skip("hiding a folder from one process needs root")
    Path(folder).mkdir(exist_ok=True)
    hide = ["unshare", "--mount", "sh", "-c", f'mount -t tmpfs none {folder} && exec "$@"', "-"]
    with scheduler() as address, worker(address, *hide), worker(address, *hide):
        yield address


@pytest.mark.slow
@pytest.mark.parametrize("hidden", ["data", "out"])
def test_a_run_needs_no_folder_that_the_workers_see(dopt_command, hidden):
    with blind_workers(hidden):
        outcome = dopt_command("run", "c.yaml")
        stated = dopt_command("run", "c.yaml", "--force", "--set", "fit.scratch=out/far")
    assert (outcome.status, "stays on them" in outcome.err) == (0, hidden == "out")
    assert_same(dopt.load("out/model.zarr"), dopt.fit("data/rows.zarr"))
    assert ("Set `scratch`" in stated.err) == (hidden == "out")


@pytest.mark.slow
def test_every_method_runs_with_no_shared_disk(tmp_path, monkeypatch, dopt_command):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150_000, 2)) @ [[1, 1], [0, 1]]
    copies = x[:20_000][rng.integers(20_000, size=60_000)]
    small = {"chunk_rows": 20_000, "task_rows": 15_000}
    with blind_workers("own") as address, Client(address, set_as_default=False) as client:
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "own"))
        steps, merged = (dopt.fit(rows, client=client, **small) for rows in (x, copies))
        smooth = dopt.smooth(steps, blocks=4, client=client)
        estimated = dopt.estimate(x, client=client, effort="quick", **small)
        compared = dopt.compare(x, copies + 0.1, client=client, chunk_rows=20_000, permutations=9)
        steps.save("own/m.zarr")
        store_rows("own/rows.zarr", 1000, 2)
        scores = dopt_command("score", "own/m.zarr", "own/rows.zarr", "--scheduler", address).out
    assert_same(steps, dopt.fit(x))
    assert_same(merged, dopt.fit(copies))
    assert np.abs(smooth.logpdf(x) - dopt.smooth(steps, blocks=4).logpdf(x)).mean() < 1e-3
    assert np.abs(estimated.logpdf(x) - dopt.estimate(x, effort="quick").logpdf(x)).mean() < 1e-3
    assert compared.describe() == dopt.compare(x, copies + 0.1, permutations=9).describe()
    assert scores == dopt_command("score", "own/m.zarr", "own/rows.zarr").out
