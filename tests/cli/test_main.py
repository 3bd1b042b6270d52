import io
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same, clusters, real_data, until

import dopt
from dopt.support import progress

ROWS = clusters(np.random.default_rng(0), 2000, 2)


@pytest.fixture
def run(dopt_command):
    """In a folder with rows.csv, and model.zarr fitted to it."""
    Path("rows.csv").write_text("a,name,b\n" + "".join(f"{a!r},row,{b!r}\n" for a, b in ROWS.tolist()))
    dopt.fit("rows.csv", transform="linear").save("model.zarr")
    return dopt_command


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_flags_are_the_options_of_fit(run):
    flags = "--columns b,a --bounds a=0:1,b=-1: --resolution a=0.01,b=none --lookahead 2 --min-samples 1e1 --rho .3"
    done = run("fit", "rows.csv", "-o", "new/m.zarr", "--transform", "linear", *flags.split())
    assert (done.status, done.out) == (0, "")
    options = {"bounds": [(-1, None), (0, 1)], "resolution": {0: None, 1: 0.01}, "lookahead": 2, "min_samples": 10}
    assert_same(dopt.load("new/m.zarr"), dopt.fit(ROWS[:, ::-1], transform="linear", rho=0.3, **options))


def test_it_says_which_columns_it_used(run):
    assert (
        run("fit", "rows.csv", "-o", "m.zarr").err.count("Using columns 'a', 'b'. Left out, as not numeric: 'name'")
        == 1
    )


def test_show(run):
    facts = json.loads(run("show", "model.zarr", "--json").out)
    assert (facts["columns"], facts["n_samples"]) == (["a", "b"], 2000)
    assert re.search(rf"leaves +{len(dopt.load('model.zarr').partition())}\n", run("show", "model.zarr").out)


def test_score_and_sample_in_each_format(run):
    density = dopt.load("model.zarr")
    scores, sample = density.logpdf(ROWS), density.sample(50, seed=1)
    np.testing.assert_array_equal(
        np.loadtxt(io.StringIO(run("score", "model.zarr", "rows.csv").out), skiprows=1), scores
    )
    for name in ("out.csv", "out.npy", "out.zarr"):
        assert run("sample", "model.zarr", "-n", "50", "--seed", "1", "-o", name).status == 0
        assert run("score", "model.zarr", name, "-o", "scores.npy", "--force").status == 0
        np.testing.assert_array_equal(np.load("scores.npy"), density.logpdf(sample))


def test_import_keeps_rows_and_names(run):
    assert run("import", "rows.csv", "rows.zarr").status == 0
    assert_same(density := dopt.fit("rows.zarr", transform="linear"), dopt.load("model.zarr"))
    assert density.columns == ["a", "b"]
    Path("rows.zarr/c/0/0").unlink()
    assert "chunks are missing" in run("fit", "rows.zarr", "-o", "m.zarr").err


@pytest.mark.parametrize(
    "command",
    ["fit rows.csv -o out.zarr", "import rows.csv out.zarr", "sample model.zarr -o out.csv"]
    + [f"plot model.zarr -o out.{suffix}" for suffix in ("png", "svg", "pdf")],
)
def test_a_result_is_replaced_only_by_force(run, command):
    assert run(*command.split()).status == 0
    again = run(*command.split())
    assert again.status == 2
    assert "--force" in again.err
    assert run(*command.split(), "--force").status == 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit none.csv -o model.zarr --force", "none.csv: No such file"),
        ("fit empty.csv -o m.zarr", "no rows"),
        ("fit rows.csv --columns a,z -o model.zarr --force", "no column 'z'"),
        ("fit rows.csv --bounds 0:0.5 -o model.zarr --force", "outside the bounds"),
        ("fit rows.csv --bounds 0,1 -o m.zarr", "LOW:HIGH"),
        ("fit rows.csv --lookahead many -o m.zarr", "lookahead must be"),
        ("fit rows.csv --lookahead 30 --workers 2 -o m.zarr", "lattice"),
        ("fit rows.csv --workers 0 -o m.zarr", "workers must be"),
        ("fit rows.csv --workers 1 --scheduler tcp://127.0.0.1:1 -o m.zarr", "only one of"),
        ("fit rows.csv --nonsense -o m.zarr", "--nonsense"),
        ("fit rows.csv", "--output"),
        ("fit rows.csv -o rows.csv --force", "not a dopt model"),
        ("fit rows.csv -o . --force", "not a dopt model"),
        ("fit rows.csv -o rows.csv/m.zarr", "not a folder"),
        ("fit model.zarr -o m.zarr", "zarr array"),
        ("import rows.csv model.zarr --force", "not a table"),
        ("score model.zarr rows.csv -o rows.csv --force", "also the input"),
        ("sample model.zarr -o rows.csv --force", "not an earlier result"),
        ("sample model.zarr -n -1", "-n must be"),
        ("plot model.zarr -o mine.png --force", "not a picture that dopt drew"),
        ("plot model.zarr -o out.doc", ".png"),
        ("show rows.csv", "not a dopt model"),
        ("show none.zarr", "no model at none.zarr"),
    ],
)
def test_a_mistake_gets_one_message_and_changes_nothing(run, command, message):
    Path("empty.csv").write_text("a,b\n")
    Path("mine.png").write_text("a photograph")
    before = contents()
    done = run(*command.split())
    *notes, error = done.err.splitlines()
    assert (done.status, done.out) == (2, "")
    assert error.startswith("Error: ")
    assert message in error
    assert all(note.startswith("Using columns") for note in notes)
    assert contents() == before


def test_joining_a_scheduler(run, client):
    address = client.scheduler.address
    assert (
        run(
            "fit", "rows.csv", "--transform", "linear", "--scheduler", address, "--task-rows", 300, "-o", "m.zarr"
        ).status
        == 0
    )
    assert_same(dopt.load("m.zarr"), dopt.load("model.zarr"))
    run("import", "rows.csv", "rows.zarr")
    for data in ("rows.csv", "rows.zarr"):
        assert run("score", "m.zarr", data, "--scheduler", address).out == run("score", "m.zarr", data).out


@pytest.mark.slow
def test_the_installed_command_maps_earthquakes_on_a_local_cluster(tmp_path):
    command = [Path(sys.executable).with_name("dopt"), "fit", real_data("earthquakes.csv"), "--workers", "2"]
    command += ["--columns", "longitude,latitude,magnitude", "-o", tmp_path / "quakes.zarr"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Dask dashboard: http://127.0.0.1:" in done.stderr
    trench, open_sea = dopt.load(tmp_path / "quakes.zarr").pdf([[142, 38, 4.5], [148, 28, 4.5]])
    assert trench > 1000 * open_sea


def test_help_loads_no_heavy_library():
    heavy = "{'numba', 'dask', 'zarr'}"
    check = f"import sys, dopt.cli.main as m; m.execute(['fit', '--help']); print({heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, text=True).stdout.endswith("set()\n")


def test_long_work_shows_progress(capfd, monkeypatch):
    monkeypatch.setattr("dopt.support.progress.QUIET_SECONDS", 0)
    monkeypatch.setattr("dopt.support.progress._logged", {})
    with progress.phase("subtree", 4) as phase:
        phase.advance(1)
        until(lambda: "Growing the tree (subtree): 25% after" in capfd.readouterr().err)


def test_advice_names_the_flags_of_the_command(dopt_command):
    Path("ids.csv").write_text("id,x\n" + "".join(f"user-{k},{np.sin(k)}\n" for k in range(200)))
    assert "give its type in --types." in dopt_command("estimate", "ids.csv", "-o", "model").err


def test_a_lack_of_memory_is_named(dopt_command, monkeypatch):
    def load(path):
        raise MemoryError

    monkeypatch.setattr("dopt.loading.load", load)
    failed = dopt_command("show", "model.zarr")
    assert (failed.status, failed.err) == (1, "Error: out of memory\n")
