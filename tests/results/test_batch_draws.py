from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr


@pytest.fixture(autouse=True)
def small_batches(monkeypatch, of_orders, dopt_command):
    monkeypatch.setattr("dopt.results.batch_draws._MOST_ROWS", 400)
    of_orders.save("model")


@pytest.mark.parametrize(("suffix", "read"), [("csv", pd.read_csv), ("parquet", pd.read_parquet)])
def test_the_parts_that_workers_write_are_the_rows_of_one_file(suffix, read, client, dopt_command):
    draw = "synthesize", "model", "-n", 1000, "--seed", 1
    dopt_command(*draw, "-o", f"one.{suffix}")
    for more in [], ["--force"]:
        assert (
            dopt_command(*draw, *more, "--parts", "-o", f"all.{suffix}", "--scheduler", client.scheduler.address).status
            == 0
        )
    parts = [read(file) for file in sorted(Path(f"all.{suffix}").iterdir())]
    assert list(map(len, parts)) == [400, 400, 200]
    assert not parts[0].equals(parts[1])
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), read(f"one.{suffix}"))


def test_the_driver_writes_zarr_for_workers_that_cannot_see_it(client, monkeypatch, dopt_command):
    draw = "synthesize", "model", "-n", 1000, "--seed", 1, "--scheduler", client.scheduler.address
    dopt_command(*draw, "-o", "seen.zarr")
    monkeypatch.setattr("dopt.cluster.workers.blind_to", lambda *_: ["a worker"])
    dopt_command(*draw, "-o", "unseen.zarr")
    assert zarr.open_array("seen.zarr").shape == (1000, 7)
    np.testing.assert_array_equal(zarr.open_array("unseen.zarr")[:], zarr.open_array("seen.zarr")[:])


def test_parts_need_a_folder_and_replace_no_other(dopt_command):
    assert "--parts needs a folder" in dopt_command("synthesize", "model", "--parts").err
    Path("mine.csv").mkdir()
    Path("mine.csv/notes.txt").write_text("keep")
    assert dopt_command("synthesize", "model", "--parts", "--force", "-o", "mine.csv").status == 2
    assert Path("mine.csv/notes.txt").read_text() == "keep"
