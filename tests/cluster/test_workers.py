"""The dashboard and the performance report in a real browser, and clusters that cannot do the work."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from helpers import ROOT, kill_all, store_rows, until

import dopt

BARS = """return window.Bokeh ? Bokeh.documents.flatMap(page => [...page.all_models])
    .filter(model => model.data && model.data["show-name"]).flatMap(model => [...model.data["name"]]) : []"""


def test_the_dashboards_bars_are_the_phases(browser, client, tmp_path, monkeypatch):
    store_rows(tmp_path / "rows.zarr", 400_000, 2)
    browser.get(client.dashboard_link)
    held, hold = [], client.get

    def get_and_hold(graph, keys, **options):  # a bar lasts only as long as its results
        held.append(hold(graph, keys, **options | {"sync": False}))
        return hold(graph, keys, **options)

    submit = client.submit
    monkeypatch.setattr(client, "get", get_and_hold)
    monkeypatch.setattr(client, "submit", lambda *given, **more: held.append(submit(*given, **more)) or held[-1])
    dopt.smooth(
        dopt.fit(tmp_path / "rows.zarr", chunk_rows=50_000, task_rows=30_000, client=client), blocks=4, client=client
    )
    until(lambda: {"scan", "count", "shuffle", "subtree", "mesh", "solve"} <= set(browser.execute_script(BARS)), 60)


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
    local = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-nanny", "--nthreads=1"]
    command = [*before, sys.executable, "-m", "distributed.cli.dask_worker", address, *local]
    with psutil.Popen(command, stderr=subprocess.DEVNULL, **options) as process:
        try:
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
@pytest.mark.parametrize(("hidden", "advice"), [("data", "Put the data"), ("out", "Set `scratch`")])
def test_a_folder_that_a_worker_cannot_see(dopt_command, hidden, advice):
    if os.geteuid() or subprocess.run(["unshare", "--mount", "true"]).returncode:
        pytest.skip("hiding a folder from one process needs root")
    Path("out").mkdir()
    hide = ["unshare", "--mount", "sh", "-c", f'mount -t tmpfs none {hidden} && exec "$@"', "-"]
    with scheduler() as address, worker(address, *hide):
        outcome = dopt_command("run", "c.yaml")
    assert (outcome.status, "cannot see" in outcome.err, advice in outcome.err) == (2, True, True)
