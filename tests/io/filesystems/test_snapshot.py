"""An input that changes while it is read is an error."""

import gzip
import os
import shutil
from dataclasses import replace
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr

import dopt
from dopt.io.filesystems.location import Location
from dopt.io.formats.zarr_tables import write_zarr

ROWS = np.random.default_rng(0).integers(100, 999, (600, 2)).astype(float)
FILES = {
    "t.csv": "t.csv",
    "t.csv.gz": "t.csv.gz",
    "t.parquet": "t.parquet",
    "t.npy": "t.npy",
    "t.zarr": "t.zarr/c/2/0",
    "raw.zarr": "raw.zarr/c/2/0",
    "v2.zarr": "v2.zarr/2.1",
    "shards.zarr": "shards.zarr/c/1/0",
    "store.zip": "store.zip",
    "parts": "parts/1.parquet",
    "parts/*.parquet": "parts/1.parquet",
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dopt.io.source.CHUNK_VALUES", 400)
    monkeypatch.setattr("dopt.io.text.decoding.BLOCK", 2000)
    frame = pd.DataFrame(ROWS, columns=["x0", "x1"])
    frame.to_csv("t.csv", index=False)
    Path("t.csv.gz").write_bytes(gzip.compress(Path("t.csv").read_bytes()))
    frame.to_parquet("t.parquet", row_group_size=200)
    np.save("t.npy", ROWS)
    zarr.create_array("t.zarr", data=ROWS, chunks=(200, 2))
    zarr.create_array("raw.zarr", data=ROWS, chunks=(200, 2), compressors=None)
    zarr.create_array("v2.zarr", data=ROWS, chunks=(200, 1), zarr_format=2)
    zarr.create_array("shards.zarr", data=ROWS, chunks=(100, 2), shards=(300, 2))
    shutil.make_archive("store", "zip", "t.zarr")
    Path("parts").mkdir()
    for k in range(2):
        frame[300 * k : 300 * k + 300].to_parquet(f"parts/{k}.parquet")


def cut(path):
    content = path.read_bytes()
    os.truncate(path, content.rfind(b"\n", 0, len(content) // 2) + 1)


def grow(path):
    with path.open("ab") as file:
        file.write(b"1,2\n")


def rewrite(path):
    """With the same size and the same time of modification."""
    before = path.stat()
    content = path.read_bytes()
    while path.stat().st_ctime_ns == before.st_ctime_ns:  # the clock of files has coarse ticks
        path.write_bytes(content[:-4] + bytes([content[-4] ^ 1]) + content[-3:])
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def swap(path):
    other = Path(shutil.copy2(path, "other"))
    rewrite(other)
    other.replace(path)


@pytest.mark.parametrize("change", [cut, grow, rewrite, swap, Path.unlink])
@pytest.mark.parametrize("name", FILES)
def test_a_change_within_a_pass_or_between_two_is_an_error(name, change):
    source = dopt.read(name)
    np.testing.assert_array_equal(np.concatenate(list(source.batches([0, 1]))), ROWS)
    batches = source.batches([0, 1])
    assert len(next(batches)) < len(ROWS)
    change(Path(FILES[name]))
    for rest in (batches, source.batches([0, 1])):
        with pytest.raises(dopt.DataError, match=r"changed or was removed|cannot see"):
            list(rest)


def test_rows_that_are_appended_to_an_open_zarr_array_are_a_change():
    from dopt.io.inputs import open_source

    array = zarr.open_array("t.zarr")
    source = open_source(array)
    array.append(np.tile(ROWS, (2, 1)))
    with pytest.raises(dopt.DataError, match="changed"):
        list(source.batches([0]))


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.npy", "t.zarr"])
def test_workers_notice_a_change(name, client):
    source = dopt.read(name)

    def count(own):
        return sum(map(len, own.batches([0])))

    assert client.submit(count, source, pure=False).result() == len(ROWS)
    rewrite(Path(FILES[name]))
    with pytest.raises(dopt.DataError, match="changed"):
        client.submit(count, source, pure=False).result()


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.npy", "t.zarr", "parts"])
def test_a_change_at_a_url_is_an_error(name, tmp_path):
    store = fsspec.filesystem("memory")
    root = f"memory://{tmp_path.name}"
    store.put(name, f"{root}/{name}", recursive=True)
    source = dopt.read(f"{root}/{name}")
    np.testing.assert_array_equal(np.concatenate(list(source.batches([0, 1]))), ROWS)
    rewrite(Path(FILES[name]))
    store.pipe_file(f"{root}/{FILES[name]}", Path(FILES[name]).read_bytes())
    with pytest.raises(dopt.DataError, match="changed"):
        list(source.batches([0, 1]))
    store.rm(root, recursive=True)


def test_another_machine_may_read_its_own_earlier_copy():
    first = Location.of("t.csv").pinned()
    swap(Path("t.csv"))
    moment = Path("t.csv").stat().st_ctime_ns
    elsewhere = replace(first, snapshot=replace(first.snapshot, host="another machine", taken=moment))
    with elsewhere.open() as file:
        assert file.read(2) == b"x0"
    rewrite(Path("t.csv"))
    with pytest.raises(dopt.DataError, match="changed"):
        elsewhere.check_unchanged()


@pytest.mark.parametrize("command", ["score", "impute", "outliers"])
def test_a_command_whose_input_is_cut_fails_and_writes_nothing(command, dopt_command, monkeypatch):
    dopt.fit(ROWS).save("model")
    monkeypatch.setattr("dopt.support.progress.Phase.advance", lambda *_: cut(Path("t.csv")))
    done = dopt_command(command, "model", "t.csv", "-o", "out.csv")
    assert (done.status, "t.csv: it changed" in done.err, Path("out.csv").exists()) == (2, True, False)


@pytest.mark.parametrize("form", ["url", "zip", "opened"])
def test_an_imported_table_that_lacks_a_chunk_is_refused_wherever_it_is(form, tmp_path):
    write_zarr(Path("own.zarr"), ["a", "b"], [ROWS])
    Path("own.zarr/c/1/0").unlink()
    url = f"memory://{tmp_path.name}/own.zarr"
    fsspec.filesystem("memory").put("own.zarr", url, recursive=True)
    given = {"url": url, "zip": shutil.make_archive("own", "zip", "own.zarr"), "opened": zarr.open(url, mode="r")}
    with pytest.raises(dopt.DataError, match="chunks are missing"):
        dopt.fit(given[form])
