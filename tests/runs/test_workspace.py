"""Workers and drivers are killed for real."""

import errno
import os
import resource
import signal
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
from dask.utils import key_split
from distributed import Client, LocalCluster, SchedulerPlugin
from helpers import (
    assert_same,
    checkpoints_of,
    is_alive,
    kill_after,
    listening,
    orders,
    ripples,
    started,
    status_of,
    store_rows,
    until,
)

import dopt
from dopt.cluster.runner import Runner
from dopt.models.opt.lookahead.subtree import grow

CONFIG = "data: {path: rows.zarr}\nfit: {chunk_rows: 100_000, task_rows: 20_000, lookahead: 4}\noutput: out\n"


class Assassin(SchedulerPlugin):
    """Kills the worker that finishes the second task of each phase, results and all."""

    def __init__(self, nannies, phases):
        self.nannies, self.phases, self.finished, self.killed, self.dead = nannies, phases, [], [], set()

    def transition(self, key, start, finish, *_, worker=None, **__):
        if (start, finish) != ("processing", "memory"):
            return
        self.finished.append(phase := key_split(key))
        is_due = phase in self.phases and self.finished.count(phase) >= (11 if phase == "solve" else 2)
        # A dead worker's last words may still come, and a new one may work before its nanny knows that it has started.
        pids = {nanny.worker_address: nanny.pid for nanny in self.nannies.values()}
        if is_due and phase not in self.killed and worker not in self.dead and pids.get(worker):
            os.kill(pids[worker], signal.SIGKILL)
            self.dead.add(worker)
            self.killed.append(phase)


PHASES = ["scan", "marginals", "encode", "count", "shuffle", "subtree", "mesh", "assemble", "solve"]


@contextmanager
def losing_workers(phases):
    """A client whose cluster loses a worker in each of some phases."""
    ports = {"dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),  # or it gives up on one that dies twice
        dask.config.set({"distributed.scheduler.allowed-failures": 20}),  # or on a task that chances to see four die
        LocalCluster(
            2, threads_per_worker=1, host="127.0.0.1", worker_dashboard_address="127.0.0.1:0", **ports
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assassin = Assassin(cluster.workers, phases)
        cluster.scheduler.add_plugin(assassin)
        yield client
    assert assassin.killed == phases


@pytest.mark.slow
@pytest.mark.usefixtures("piloted")
@pytest.mark.parametrize(("scratch", "moving"), [(None, "regroup"), ("workers", "rechunk")])
def test_a_worker_killed_in_each_phase_of_a_piloted_fit_changes_nothing(tmp_path, monkeypatch, scratch, moving):
    monkeypatch.setattr("dopt.cluster.scratch.FolderScratch.max_fan", 4)
    x = store_rows(tmp_path / "rows.zarr", 400_000, 2)
    with losing_workers(["scan", "encode", moving, "subtree"]) as client:
        steps = dopt.fit(tmp_path / "rows.zarr", chunk_rows=50_000, scratch=scratch, client=client)
    assert_same(steps, dopt.fit(x))


@pytest.mark.slow
def test_a_worker_killed_in_each_phase_of_an_estimate_changes_nothing(tmp_path):
    x = store_rows(tmp_path / "rows.zarr", 200_000, 2)
    with losing_workers(["marginals", "members", "em"]) as client:
        density = dopt.estimate(tmp_path / "rows.zarr", chunk_rows=25_000, client=client)
    assert np.abs(density.logpdf(x) - dopt.estimate(x).logpdf(x)).mean() < 1e-3


@pytest.mark.slow
def test_a_worker_killed_in_each_phase_of_a_chain_changes_nothing():
    table = orders(1500)
    with losing_workers(["conditionals", "pilots", "links"]) as client:
        density = dopt.estimate(table, effort="quick", client=client)
    np.testing.assert_allclose(density.logpdf(table), dopt.estimate(table, effort="quick").logpdf(table), atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("small_sample")
def test_a_worker_killed_while_a_chain_is_refined_changes_nothing():
    table, _ = ripples(80_000)
    with losing_workers(["refine", "grids"]) as client:
        density = dopt.estimate(table, effort="quick", client=client)
    np.testing.assert_allclose(density.logpdf(table), dopt.estimate(table, effort="quick").logpdf(table), atol=1e-9)


@pytest.mark.slow
def test_a_killed_chain_resumes_from_its_conditionals(dopt_command):
    orders(20_000).to_parquet("rows.parquet")
    dopt_command("import", "rows.parquet", "rows.zarr")
    kill_after("links", 1, "estimate", "rows.zarr", "-o", "m.zarr")
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr("dopt.models.chain.sample.ChainSample.telling")  # which only a full conditional asks
        outcome = dopt_command("estimate", "rows.zarr", "-o", "m.zarr")
    assert (outcome.status, "Resuming from" in outcome.err) == (0, True)
    fresh = orders(200, 1)
    np.testing.assert_allclose(dopt.load("m.zarr").logpdf(fresh), dopt.estimate("rows.zarr").logpdf(fresh), atol=1e-9)


@pytest.mark.slow
def test_a_killed_estimate_resumes_from_its_members(tmp_path, dopt_command):
    x = store_rows("rows.zarr", 200_000, 3)
    kill_after("em", 1, "estimate", "rows.zarr", "-o", "m.zarr")
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr("dopt.tasks.estimate.members.fit_centred")
        outcome = dopt_command("estimate", "rows.zarr", "-o", "m.zarr")
    assert (outcome.status, "Resuming from" in outcome.err) == (0, True)
    assert np.abs(dopt.load("m.zarr").logpdf(x) - dopt.estimate(x).logpdf(x)).mean() < 1e-3


@pytest.mark.slow
@pytest.mark.usefixtures("no_first_guess")
def test_a_worker_killed_in_each_phase_with_no_shared_disk_changes_nothing(tmp_path):
    x = store_rows(tmp_path / "rows.zarr", 400_000, 2)
    with losing_workers(["scan", "marginals", "encode", "count", "shuffle", "rechunk", "subtree"]) as client:
        steps = dopt.fit(tmp_path / "rows.zarr", chunk_rows=50_000, task_rows=30_000, scratch="workers", client=client)
    assert_same(steps, dopt.fit(x))


@pytest.mark.slow
@pytest.mark.usefixtures("no_first_guess")
def test_a_worker_killed_in_each_phase_changes_nothing(tmp_path):
    x = store_rows(tmp_path / "rows.zarr", 400_000, 2)
    with losing_workers(PHASES) as client:
        steps = dopt.fit(tmp_path / "rows.zarr", chunk_rows=50_000, task_rows=30_000, client=client)
        smooth = dopt.smooth(steps, blocks=8, client=client)._cube
    assert_same(steps, dopt.fit(x))
    expected = dopt.smooth(steps, blocks=8)._cube
    assert expected.mesh.integrals().sum(axis=0) @ np.abs(smooth.values - expected.values) < 1e-4


@pytest.fixture
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.yaml").write_text(CONFIG)
    return store_rows("rows.zarr", 1_000_000, 5)


def subtrees():
    return checkpoints_of("subtree")


def kill_half_way(*command):
    kill_after("subtree", 6, *command)


def test_a_killed_driver_resumes_from_its_phases_and_subtrees(rows, dopt_command, client):
    from distributed import get_task_stream

    kill_half_way("run", "c.yaml")
    assert dopt_command("status", "out").out.split()[:2] == ["state", "died"]
    before = len(subtrees())
    with get_task_stream(client) as stream:
        outcome = dopt_command("run", "c.yaml", "--scheduler", client.scheduler.address)
    assert outcome.status == 0
    assert int(outcome.err.split("Resuming from ")[1].split()[0]) > before
    assert {key_split(task["key"]) for task in stream.data} == {"subtree"}
    assert_same(dopt.load("out/model.zarr"), dopt.fit(rows, lookahead=4))
    assert not Path("out/.work").exists()
    assert dopt_command("status", "out").out.split()[:2] == ["state", "done"]


@pytest.mark.slow
def test_a_run_whose_codes_were_on_the_workers_resumes_from_its_subtrees(rows, dopt_command, client):
    from distributed import get_task_stream

    command = ["run", "c.yaml", "--scheduler", client.scheduler.address, "--set", "fit.scratch=workers"]
    kill_half_way(*command)
    before = len(subtrees())
    grown = []
    for again in [], ["--force"]:
        until(lambda: not any(client.processing().values()))
        with get_task_stream(client) as stream:
            assert dopt_command(*command, *again).status == 0
        grown.append(sum(key_split(task["key"]) == "subtree" for task in stream.data))
        assert_same(dopt.load("out/model.zarr"), dopt.fit(rows, lookahead=4))
    assert grown[0] + before == grown[1]


@pytest.mark.slow
def test_finished_subtrees_are_not_grown_again(rows, dopt_command, monkeypatch):
    command = ["fit", "rows.zarr", "-o", "m.zarr", "--task-rows", "20000", "--lookahead", "4", "--scratch", "far"]
    kill_half_way(*command)
    grown, before = [], len(subtrees())
    monkeypatch.setattr("dopt.tasks.opt.subtrees.grow", lambda *given: grown.append(1) or grow(*given))
    assert dopt_command(*command).status == 0
    resumed = len(grown)
    assert dopt_command(*command, "--force").status == 0
    assert len(grown) - resumed == resumed + before
    assert sorted(path.name for path in [*Path().iterdir(), *Path("far").iterdir()]) == [
        "c.yaml",
        "far",
        "m.zarr",
        "rows.zarr",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("change", ["data", "options"])
def test_a_change_starts_anew(rows, dopt_command, change):
    import zarr

    kill_half_way("run", "c.yaml")
    if change == "data":
        rows[:1000] = zarr.open_array("rows.zarr")[:1000] = rows[:1000] / 2
    alpha = 0.5 if change == "data" else 2
    outcome = dopt_command("run", "c.yaml", *["--set", "fit.alpha=2"] * (change == "options"))
    assert "Starting anew" in outcome.err
    assert_same(dopt.load("out/model.zarr"), dopt.fit(rows, lookahead=4, alpha=alpha))


@pytest.mark.slow
def test_two_runs_cannot_share_an_output_and_ending_one_ends_its_workers(rows, dopt_command):
    with started("run", "c.yaml", "--workers", "2", "--set", "fit.lookahead=7") as driver:
        until(lambda: status_of("out").get("workers") == 2)
        assert listening(driver) == {"127.0.0.1"}
        second = dopt_command("run", "c.yaml", "--force")
        assert (second.status, "Another run is writing" in second.err) == (2, True)
        assert "ssh -N -L" in dopt_command("status", "out").out
        workers = driver.children(recursive=True)
        driver.terminate()
        assert driver.wait(120) == 130
        until(lambda: not any(map(is_alive, workers)))
    assert status_of("out")["state"] == "interrupted"


@pytest.mark.slow
def test_a_file_that_cannot_be_written_is_named_and_the_earlier_result_stays(rows, dopt_command):
    assert dopt_command("run", "c.yaml", "--set", "fit.max_depth=3").status == 0
    earlier = dopt.load("out/model.zarr")
    with started(
        "run",
        "c.yaml",
        "--force",
        stderr=subprocess.PIPE,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**6,) * 2),
    ) as driver:
        assert "Cannot use scratch space in" in driver.communicate()[1]
    assert driver.returncode == 1
    assert_same(dopt.load("out/model.zarr"), earlier)


@pytest.mark.slow
def test_a_full_disk_is_named_and_the_run_resumes_once_there_is_room(rows, dopt_command):
    Path("out").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=30m", "small", "out"], capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        full = dopt_command("run", "c.yaml")
        assert (full.status, "No space left on device. Make room" in full.err) == (1, True)
        subprocess.run(["mount", "-o", "remount,size=99m", "out"], check=True)
        assert "Resuming" in dopt_command("run", "c.yaml").err
        assert_same(dopt.load("out/model.zarr"), dopt.fit(rows, lookahead=4))
    finally:
        subprocess.run(["umount", "--lazy", "out"], check=True)


def test_a_file_system_with_no_locks_takes_a_run_with_a_warning(dopt_command, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    Path("c.yaml").write_text("data: {example: ridge, n: 100}\noutput: out")
    outcome = dopt_command("run", "c.yaml")
    assert (outcome.status, "has no locks" in outcome.err) == (0, True)


@pytest.mark.slow
def test_cancel_ends_a_run_on_this_machine(dopt_command):
    Path("c.yaml").write_text(
        "data: {example: normal4, n: 5000}\nfit: {method: depth-first, max_depth: 13}\noutput: out"
    )
    with started("run", "c.yaml") as driver:
        until(lambda: status_of("out").get("phase"))
        assert dopt_command("cancel", "out").status == 0
        assert driver.wait(120) == 130
    assert "no log" in dopt_command("logs", "out").err
    assert dopt_command("logs", "elsewhere").status == 2


class Releases(SchedulerPlugin):
    """Counts the results of a phase that the driver has taken and let go."""

    def __init__(self, phase):
        self.phase, self.count = phase, 0

    def transition(self, key, start, finish, *_, **__):
        self.count += start == "memory" and key_split(key) == self.phase


@pytest.mark.slow
@pytest.mark.parametrize("way", ["each", "reduce"])
def test_work_that_is_done_stays_done_when_every_worker_ends(tmp_path, way):
    gate = tmp_path / "gate"

    def mark(k):
        """The first six tasks finish, and the others wait at the gate."""
        for ticket in range(6):
            with suppress(FileExistsError):
                (tmp_path / f"ticket{ticket}").mkdir()
                break
        else:
            while not gate.exists():
                time.sleep(0.02)
        Path(tmp_path, f"done-{k}-{uuid.uuid4().hex}").touch()
        return 1

    with ThreadPoolExecutor() as pool, losing_workers([]) as client:
        releases = Releases("trial" if way == "each" else "scan")
        client.cluster.scheduler.add_plugin(releases)
        runner = Runner(client)
        if way == "each":
            work = pool.submit(lambda: sum(runner.each("trial", mark, [(k,) for k in range(16)])))
        else:
            work = pool.submit(runner.reduce, "scan", da.zeros((16, 1), chunks=1), lambda _, k: mark(k), sum)
        until(lambda: releases.count == 6)
        workers = [psutil.Process(nanny.pid) for nanny in client.cluster.workers.values()]
        for worker in workers:
            worker.kill()
        until(lambda: not any(map(is_alive, workers)))
        gate.touch()
        assert work.result(180) == 16
    assert len(list(tmp_path.glob("done-*"))) == 16


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
def test_a_signal_that_lands_in_a_finalizer_still_ends_the_command(name):
    script = f"""
import signal, time
import dopt.cli.main as main

class Garbage:
    def __del__(self):
        signal.raise_signal(signal.{name})

@main.cli.command()
def work():
    Garbage()
    time.sleep(60)

main.main()
"""
    assert subprocess.run([sys.executable, "-c", script, "work"]).returncode == 130
