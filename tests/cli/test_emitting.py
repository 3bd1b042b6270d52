"""Output that does not fit is an error. A limit on the size of files stands for a full disk."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import NORMAL_ROWS

import dopt

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    density = dopt.fit(NORMAL_ROWS)
    density.sample(10)  # so that no kernel is cached under the limit
    density.save("model")


def limit_files():
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))


def run(*arguments, unbuffered="1", before=limit_files):
    with Path("stdout").open("wb") as out:
        return subprocess.run(
            [sys.executable, "-B", "-m", "dopt", *arguments],
            stdout=out,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            preexec_fn=before,
        )


@pytest.mark.parametrize("unbuffered", ["1", ""])
@pytest.mark.parametrize("command", [["sample", "model", "-n", "20"], ["show", "model", "--json"]])
def test_a_short_write_to_standard_output_is_one_error(command, unbuffered):
    done = run(*command, unbuffered=unbuffered)
    assert (done.returncode, done.stderr.count("File too large")) == (1, 1)


def test_a_closed_standard_output_is_an_error():
    done = run("show", "model", before=lambda: os.close(1))
    assert (done.returncode, "Bad file descriptor" in done.stderr) == (1, True)


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet", "rows.npy", "rows.zarr"])
def test_a_file_that_does_not_fit_is_not_left_behind(name):
    done = run("sample", "model", "-o", name)
    assert (done.returncode, f"Cannot write {name}" in done.stderr) == (1, True)
    assert sorted(path.name for path in Path().iterdir()) == ["model", "stdout"]


@pytest.mark.parametrize("command", [["fit", "rows.npy", "-o", "new.zarr"], ["plot", "model", "-o", "new.svg"]])
def test_a_model_or_a_picture_that_does_not_fit_is_not_left_behind(command):
    np.save("rows.npy", NORMAL_ROWS)
    done = run(*command)
    assert (done.returncode, "File too large" in done.stderr) == (1, True)
    assert not Path(command[-1]).exists()
