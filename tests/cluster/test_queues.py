"""A real one-node Slurm, and the scripts for the other queues."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import ROOT, assert_same, listening, need, status_of, store_rows, until

import dopt
from dopt.cluster.queues import log_tail

OUT = Path("it's $HOME; 100%j `id`")
CLUSTER = {"kind": "slurm", "workers": 2, "host": "127.0.0.1", "dashboard": "127.0.0.1:0", "memory": "2GB"}


@pytest.fixture(scope="module")
def slurm_conf():
    need("slurmctld")
    command = [ROOT / "scripts/local-slurm", "sh", "-c", "echo $SLURM_CONF; read line"]
    with psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as slurm:
        conf = slurm.stdout.readline().strip()
        assert listening(slurm) == {"127.0.0.1"}
        yield conf


@pytest.fixture
def slurm(slurm_conf, monkeypatch, dopt_command):
    monkeypatch.setenv("SLURM_CONF", slurm_conf)
    yield
    subprocess.run(["scancel", "--partition=main"], check=True)


def queued():
    return subprocess.run(["squeue", "-h", "-o", "%i"], capture_output=True, text=True, check=True).stdout.split()


def write_config(cluster, **sections):
    config = {"data": {"example": "ridge", "n": 1000}, "cluster": CLUSTER | cluster, "output": str(OUT)}
    Path("c.yaml").write_text(json.dumps(config | sections))


def test_a_submitted_fit_outlives_a_cancelled_worker(slurm, dopt_command):
    x = store_rows("rows.zarr", 3_000_000, 2)
    write_config({}, data={"path": "rows.zarr"}, fit={"chunk_rows": 100_000, "task_rows": 50_000}, smooth={"blocks": 6})
    job = dopt_command("submit", "c.yaml").out.strip()
    assert "Another run is writing" in dopt_command("submit", "c.yaml").err
    Path("c.yaml").write_text("an edit that must not reach the job")
    until(lambda: status_of(OUT).get("workers") and len(status_of(OUT)["jobs"]) == 2)
    facts, shown = status_of(OUT), dopt_command("status", OUT).out
    assert all(word in shown for word in ("running", f"job   {job}", " ".join(facts["jobs"]), "ssh -N -L"))
    script = subprocess.run(
        ["scontrol", "write", "batch_script", facts["jobs"][0], "-"], capture_output=True, text=True
    )
    assert " tls://127.0.0.1:" in script.stdout
    pids = re.findall(r"^\d+", subprocess.run(["scontrol", "listpids"], capture_output=True, text=True).stdout, re.M)
    assert set().union(*(listening(psutil.Process(int(pid))) for pid in pids if psutil.pid_exists(int(pid)))) == {
        "127.0.0.1"
    }
    until(lambda: list(OUT.glob(".work/**/*-shuffle.done")))
    assert not (OUT / "model.zarr").exists()
    subprocess.run(["scancel", facts["jobs"][0]], check=True)
    until(lambda: not queued())
    assert status_of(OUT)["state"] == "done"
    ours, theirs = dopt.load(OUT / "model.zarr")._cube, dopt.smooth(dopt.fit(x), blocks=6)._cube
    np.testing.assert_array_equal(ours.tree.rows, theirs.tree.rows)
    assert theirs.mesh.integrals().sum(axis=0) @ np.abs(ours.values - theirs.values) < 1e-4
    assert (OUT / "performance.html").exists()
    assert not [*OUT.glob(".*"), *OUT.glob("logs/.*")]


def test_a_job_that_ends_is_replaced_and_cancelling_the_driver_ends_them_all(slurm, dopt_command):
    write_config({"workers": 1}, data={"example": "normal4", "n": 5000}, fit={"method": "depth-first", "max_depth": 11})
    job = dopt_command("submit", "c.yaml").out.strip()
    (first,) = until(lambda: status_of(OUT).get("workers") and status_of(OUT)["jobs"])
    subprocess.run(["scancel", first], check=True)
    until(lambda: first not in status_of(OUT)["jobs"] and status_of(OUT)["workers"])
    subprocess.run(["scancel", job], check=True)
    until(lambda: not queued())
    assert status_of(OUT)["state"] == "interrupted"


@pytest.mark.parametrize(
    ("command", "cluster", "words"),
    [
        (
            "submit",
            {"queue": "nowhere", "driver": {"queue": "main"}},
            "rejected the job dopt-worker.*invalid partition",
        ),
        ("run", {"queue": "nowhere"}, "rejected the job dopt-worker.*invalid partition"),
        ("run", {"options": {"python": "/no/python"}}, "ended before its worker joined.*/no/python: No such file"),
        (
            "run",
            {"wait": 3, "options": {"job_extra_directives": ["--hold"]}},
            "No worker came in 3 s: job .* is PENDING",
        ),
    ],
)
def test_workers_that_cannot_come_are_a_prompt_error(slurm, dopt_command, command, cluster, words):
    write_config(cluster)
    outcome = dopt_command(command, "c.yaml")
    assert outcome.status == 2
    assert re.search(words, outcome.err, re.DOTALL)
    assert "Traceback" not in outcome.err
    until(lambda: not queued())


def test_a_run_in_the_foreground_with_more_jobs_to_hand(slurm, dopt_command):
    write_config({"workers": 1, "max_workers": 3, "tls": False})
    assert dopt_command("run", "c.yaml").status == 0
    assert_same(dopt.load(OUT / "model.zarr"), dopt.fit(dopt.examples.get("ridge").sample(1000, 0)))


@pytest.mark.parametrize(
    ("kind", "directive"),
    [("slurm", "#SBATCH -A"), ("pbs", "#PBS -A"), ("sge", "#$ -P"), ("lsf", "#BSUB -P"), ("htcondor", "")],
)
def test_job_scripts_quote_their_paths(dopt_command, tmp_path, kind, directive):
    (python := tmp_path / "my python").write_text('#!/bin/sh\nprintf "%s\\n" "$@"')
    python.chmod(0o755)
    site = {"python": str(python), "local_directory": "$PWD/spill", "job_script_prologue": ["echo ready"]}
    write_config({"kind": kind, "options": site} | ({"account": "lab"} if directive else {}))
    driver, worker = dopt_command("submit", "c.yaml", "--dry-run").out.split("# Each worker's job")
    assert not OUT.exists()
    for script, expected in ((driver, f"--output={tmp_path / OUT}"), (worker, f"{tmp_path}/spill")):
        assert directive in script
        if kind == "htcondor":  # its own quoting: a quote inside quotes is doubled
            script = re.search(r"""Arguments = "-c '(.*)'"\n""", script)[1].replace("''", "'").replace('""', '"')
        words = subprocess.run(["sh", "-c", script], capture_output=True, text=True).stdout.splitlines()
        assert (words[0], expected in words) == ("ready", True)
    assert "--tls-key=KEY" in shlex.split(worker.replace("'", "").replace('"', ""))


@pytest.mark.parametrize(
    ("cluster", "words"),
    [
        ({"queue": "a\n#SBATCH --exclusive"}, "queue must be a name with no spaces"),
        ({"options": {"processes": 4}}, "use `threads`"),
        ({"options": {"jobs_extra": []}}, "no option 'jobs_extra'"),
        ({"driver": {"memroy": "1GB"}}, "Did you mean 'memory'"),
        ({"kind": "local"}, "host belongs to a batch queue"),
        ({"memory": "4"}, "memory must be a size"),
    ],
)
def test_a_bad_cluster_section_is_named(dopt_command, cluster, words):
    write_config(cluster)
    outcome = dopt_command("submit", "c.yaml", "--dry-run")
    assert (outcome.status, words in outcome.err) == (2, True), outcome.err


def test_a_folder_with_a_jobs_id_in_its_name_is_not_its_log(tmp_path):
    (tmp_path / ".keys-ekf9").mkdir()
    (tmp_path / "dopt-worker-9.err").write_text("no Python")
    assert log_tail(tmp_path, "9").endswith("ends:\nno Python")
