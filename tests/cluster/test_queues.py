"""A real one-node Slurm, and the scripts for the other queues."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import psutil
import pytest
from helpers import ROOT, assert_same, checkpoints_of, listening, months_of_sales, need, status_of, store_rows, until

import dopt
from dopt.cluster.queues.kinds import KINDS
from dopt.cluster.queues.logs import log_tail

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
    until(lambda: not queued())  # or the next test would see these jobs as they end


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
    hosts = set()
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            hosts |= listening(psutil.Process(int(pid)))
    assert hosts == {"127.0.0.1"}
    until(lambda: checkpoints_of("encode", OUT))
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
    write_config({"workers": 1}, data={"example": "normal4", "n": 5000}, fit={"method": "depth-first", "max_depth": 16})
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
            {"wait": 15, "options": {"job_extra_directives": ["--hold"]}},
            "No worker came in 15 s: job .* is PENDING",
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


def wrap(monkeypatch, program, script):
    """Put a site's own script in front of a program."""
    path = Path("bin", program).absolute()
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\nreal={shutil.which(program)}\n{script}\n")
    path.chmod(0o755)
    monkeypatch.setenv("PATH", f"{path.parent}:{os.environ['PATH']}")


def test_cancel_ends_a_runs_own_jobs_though_the_site_prints_a_banner(slurm, dopt_command, monkeypatch):
    other = subprocess.check_output(["sbatch", "--parsable", "--hold", "--wrap", "true"], text=True).strip()
    wrap(monkeypatch, "sbatch", f'echo "You have used {other} of 900 hours"; echo {other}; exec $real "$@"')
    write_config({"workers": 1}, data={"example": "normal4", "n": 5000}, fit={"method": "depth-first", "max_depth": 16})
    job = dopt_command("submit", "c.yaml").out.strip()
    until(lambda: status_of(OUT).get("workers"))
    assert sorted(queued()) == sorted([other, job, *status_of(OUT)["jobs"]])
    host, port = status_of(OUT)["dashboard_at"]
    assert f"-L {port}:{host}:{port} " in dopt_command("status", OUT).out
    assert urlopen(status_of(OUT)["dashboard"]).status == 200
    assert "Dask dashboard" in dopt_command("logs", OUT, "--job", job).out
    assert "Cancelled" in dopt_command("cancel", OUT).err
    until(lambda: queued() == [other])
    assert status_of(OUT)["state"] == "interrupted"
    assert "already ended" in dopt_command("cancel", OUT).err


def test_a_run_that_is_still_queued_can_be_cancelled_and_sent_again(slurm, dopt_command):
    write_config({"options": {"job_extra_directives": ["--hold"]}})
    for _ in range(2):
        assert dopt_command("submit", "c.yaml").status == 0
        assert dopt_command("cancel", OUT).status == 0
        assert (queued(), status_of(OUT)["state"]) == ([], "interrupted")


def test_a_job_that_ends_before_its_worker_joins_is_replaced_with_a_word(slurm, dopt_command, tmp_path):
    fails_once = f'case $SLURM_JOB_NAME in *worker) mkdir {tmp_path}/once && echo "bad node" && exit 1;; esac'
    slow = {"data": {"example": "normal4", "n": 5000}, "fit": {"method": "depth-first", "max_depth": 16}}
    write_config({"options": {"job_script_prologue": [fails_once]}}, **slow)
    dopt_command("submit", "c.yaml")
    until(lambda: status_of(OUT).get("workers") == 2)
    assert re.search(
        "ended before its worker joined.*bad node.*It is replaced", dopt_command("logs", OUT).out, re.DOTALL
    )
    dopt_command("cancel", OUT)


@pytest.mark.parametrize(
    ("kind", "printed", "job"),
    [
        ("slurm", "3 nodes are down\nSubmitted batch job 41 on cluster gpu\nThank you\n", "41@gpu"),
        ("slurm", "3 nodes are down\n41;gpu\n", "41@gpu"),
        ("pbs", "Quota: 3 of 9\n41.server-1\n", "41.server-1"),
        ("pbs", "41.3f2a9c1d\n2.5\n", "41.3f2a9c1d"),
        ("pbs", "41.10.0.0.5\n", "41.10.0.0.5"),
        ("pbs", "41.402817365912\n", "41.402817365912"),
        ("pbs", "41.server\n2.5GB\n900\n", "41.server"),
        ("pbs", "41\n2.5\n", "41"),
        ("sge", '3 nodes are down\nYour job 41 ("dopt-worker") has been submitted\n', "41"),
        ("lsf", "3 nodes are down\nJob <41> is submitted to default queue <normal>.\n", "41"),
        ("htcondor", "Submitting job(s).\n1 job(s) submitted to cluster 41.\n", "41.0"),
    ],
)
def test_a_jobs_id_is_never_guessed(kind, printed, job):
    assert KINDS[kind].job_id(printed) == job
    with pytest.raises(dopt.ClusterError, match="3 nodes"):
        KINDS[kind].job_id("3 nodes are down\n")


def test_each_queue_is_asked_and_understood_in_its_own_way():
    assert KINDS["slurm"].ask_command("41@gpu")[-2:] == KINDS["slurm"].cancel_command("41@gpu")[1:]
    assert KINDS["slurm"].cancel_command("41@gpu") == ["scancel", "41", "--clusters=gpu"]
    assert KINDS["slurm"].read_state("CLUSTER: gpu") is None
    assert KINDS["htcondor"].ask_command("41.0") == ["condor_q", "41.0", "-af", "JobStatus"]
    answers = [f"Job Id: 41.server\n    job_state = {letter}\n" for letter in "RC"]
    assert list(map(KINDS["pbs"].read_state, answers)) == ["running", None]


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["-name", "ada@far"], "-name ada@far"),
        (["-spool", "-r", "far", "-pool", "head:9618"], "-name far -pool head:9618"),
        (["-addr", "<127.0.0.1:9618?sock=a>", "-a", "x=1"], "-addr <127.0.0.1:9618?sock=a>"),
    ],
)
def test_a_job_is_followed_and_cancelled_on_the_schedd_that_took_it(dopt_command, monkeypatch, tmp_path, flags, named):
    removed = tmp_path / "removed"
    wrap(monkeypatch, "condor_submit", "echo '1 job(s) submitted to cluster 77.'")
    wrap(monkeypatch, "condor_q", f'[ -e {removed} ] || [ "$*" != "{named} 77.0 -af JobStatus" ] || echo 1')
    wrap(monkeypatch, "condor_rm", f'echo "$*" > {removed}')
    write_config({"kind": "htcondor", "options": {"submit_command_extra": flags}})
    job = dopt_command("submit", "c.yaml").out.strip()
    assert "queued: idle" in dopt_command("status", OUT).out
    assert "Cancelled" in dopt_command("cancel", OUT).err
    assert removed.read_text() == f"{named} 77.0\n"
    KINDS["htcondor"].cancel(job, "-forcex", "-name", "far")  # as for a worker, with cancel_command_extra
    assert removed.read_text() == f"-forcex {named} 77.0\n"


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["#SBATCH -t 1-02:30:20", "--cpus-per-task=8"]),
        ("pbs", ["walltime=26:30:20", "ncpus=8"]),
        ("sge", ["h_rt=26:30:20", "#$ -pe smp 8"]),
        ("lsf", ["#BSUB -W 26:31\n", "#BSUB -n 8"]),
        ("htcondor", ["EnteredCurrentStatus > 95420", "DaskWorkerCores = 8"]),
    ],
)
def test_wall_times_and_threads_are_asked_for_in_each_queues_words(dopt_command, kind, lines):
    write_config({"kind": kind, "walltime": "1-02:30:20", "threads": 8})
    worker = dopt_command("submit", "c.yaml", "--dry-run").out.partition("# Each worker's job")[2]
    assert [line for line in lines if line not in worker] == []


ON_GRID_ENGINE = """
import json, subprocess, sys
from helpers import months_of_sales, status_of, until

def dopt(*arguments):
    return subprocess.run([sys.executable, "-m", "dopt", *arguments], capture_output=True, text=True, check=True)

def queued():
    return [line.split() for line in subprocess.check_output(["qstat"], text=True).splitlines()[2:]]

dopt("submit", "c.yaml", "-o", "done")
until(lambda: status_of("done")["state"] not in ("queued", "running") and not queued())
dopt("submit", "c.yaml", "-o", "ended", "--set", "fit={method: depth-first, max_depth: 16}")
until(lambda: status_of("ended").get("workers"))
slots = sorted(job[-1] for job in queued())
logs = dopt("logs", "ended").stdout
dopt("cancel", "ended")
until(lambda: not queued())
print(json.dumps([slots, logs]))
"""

IN_ERROR_ON_GRID_ENGINE = """
import json, subprocess, sys
from helpers import months_of_sales, until

def dopt(*arguments):
    done = subprocess.run([sys.executable, "-m", "dopt", *arguments], capture_output=True, text=True)
    return done.stdout + done.stderr

said = [dopt("run", "c.yaml", "-o", "run")]
until(lambda: not subprocess.check_output(["qstat"]))
dopt("submit", "c.yaml", "-o", "sent")
until(lambda: b"Eqw" in subprocess.check_output(["qstat"]))
said += [dopt("status", "sent"), dopt("cancel", "sent")]
until(lambda: not subprocess.check_output(["qstat"]))
print(json.dumps(said))
"""


def on_grid_engine(script):
    """What a Python script prints, as JSON."""
    need("sge_qmaster")
    if os.geteuid() or subprocess.run(["unshare", "--net", "--uts", "--mount", "true"]).returncode:
        pytest.skip("keeping Grid Engine on loopback needs root")
    command = [ROOT / "scripts/local-sge", sys.executable, "-c", script]
    paths = os.pathsep.join(map(str, [ROOT, ROOT / "tests"]))
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths}))


@pytest.mark.slow
def test_a_job_that_grid_engine_cannot_start_is_named_with_the_reason(dopt_command):
    options = {"job_extra_directives": ["-V", "-i /no/such/input"]}
    write_config({"kind": "sge", "workers": 1, "wait": 120, "options": options})
    run, status, cancel = on_grid_engine(IN_ERROR_ON_GRID_ENGINE)
    assert re.search(r"Error: Job \d+ could not start.*Eqw.*/no/such/input", run), run
    assert re.search("Eqw.*/no/such/input.*dopt cancel", status, re.DOTALL), status
    assert "Cancelled" in cancel


@pytest.mark.slow
def test_a_real_grid_engine_runs_a_fit_and_cancels_another(dopt_command):
    cluster = {"kind": "sge", "workers": 1, "threads": 2, "options": {"job_extra_directives": ["-V"]}}
    write_config(cluster, data={"example": "normal4", "n": 5000})
    slots, logs = on_grid_engine(ON_GRID_ENGINE)
    assert (slots, "Dask dashboard" in logs) == (["1", "2"], True)
    assert_same(dopt.load("done/model.zarr"), dopt.fit(dopt.examples.get("normal4").sample(5000, 0)))
    assert status_of("ended")["state"] == "interrupted"


def test_a_submitted_monitor_leaves_its_page_and_fails_its_gate(slurm, dopt_command):
    months_of_sales(Path("months"))[0].to_csv("reference.csv", index=False)
    monitor = {"reference": "reference.csv", "batches": "months", "fail_above": 0.1}
    Path("c.yaml").write_text(json.dumps({"monitor": monitor, "cluster": CLUSTER, "output": str(OUT)}))
    assert dopt_command("submit", "c.yaml").status == 0
    until(lambda: not queued())
    assert re.search(r"state +done\ngate +failed \(2024-04.csv: the size", dopt_command("status", OUT).out)
    assert "These stand out: 2024-04.csv (price)" in (OUT / "report.html").read_text("utf-8")


def test_a_dry_run_warns_of_what_would_be_refused(dopt_command):
    Path("c.yaml").write_text("data: {path: absent.csv}\ncluster: {kind: slurm, workers: 1, memory: 1GB}\noutput: out")
    outcome = dopt_command("submit", "c.yaml", "--dry-run")
    assert (outcome.status, "#SBATCH" in outcome.out) == (0, True)
    assert "would be refused" in outcome.err and "absent.csv" in outcome.err
    assert not Path("out").exists()
