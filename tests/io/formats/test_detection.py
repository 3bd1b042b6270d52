import gzip
import os
import pickle
import shutil
import uuid
import zipfile
from decimal import Decimal
from pathlib import Path

import dask.array as da
import flowio
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from helpers import CUBE, assert_same, clusters, real_data
from pyarrow import parquet
from tables import assert_reads, parsed

import dopt
from dopt.results.batch_scores import stream_scores

ROWS = clusters(np.random.default_rng(0), 300, 3).astype(np.float32).astype(np.float64)
FRAME = pd.DataFrame(ROWS, columns=list("abc"))
UNNAMED = ["x0", "x1", "x2"]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_npy(path, rows=ROWS):
    with Path(path).open("wb") as file:
        np.save(file, rows)


def write_fcs(path):
    with Path(path).open("wb") as file:
        flowio.create_fcs(file, ROWS.ravel().tolist(), list("abc"))


def write_store(path, version=3, name=None):
    attributes = {"columns": list("abc")}
    zarr.create_array(path, name=name, data=ROWS, chunks=(70, 2), zarr_format=version, attributes=attributes)


def write_zip(path, name=None):
    with zarr.storage.ZipStore(path, mode="w") as store:
        write_store(store, name=name)


def write_zipped_folder(path):
    write_store("inner.zarr")
    Path(shutil.make_archive("inner", "zip", ".", "inner.zarr")).rename(path)


def write_parts(path):
    Path(path).mkdir()
    for k, part in ((1, FRAME[:100]), (2, FRAME[:0]), (3, FRAME[100:200][["c", "a", "b"]]), (10, FRAME[200:])):
        part.to_parquet(f"{path}/part-{k}.parquet")
    Path(path, "_SUCCESS").touch()


WRITERS = {
    "csv": FRAME.to_csv,
    "parquet": lambda path: FRAME.set_axis(np.arange(300) ** 2).to_parquet(path, row_group_size=70),
    "parts": write_parts,
    "fcs": write_fcs,
    "npy": lambda path: write_npy(path, ROWS.astype(">f4")),
    "npy by column": lambda path: write_npy(path, np.asfortranarray(ROWS)),
    "zarr 2": lambda path: write_store(path, 2),
    "zarr 3": write_store,
    "group": lambda path: write_store(path, name="deep/rows"),
    "zip": write_zip,
    "zipped group": lambda path: write_zip(path, "rows"),
    "zipped folder": write_zipped_folder,
}


@pytest.fixture
def upload():
    """Copies a file or a folder to a URL in this process's memory."""
    system, root = fsspec.filesystem("memory"), f"/{uuid.uuid4().hex}"

    def put(name):
        system.put(name, f"{root}/{name}", recursive=True)
        return f"memory:/{root}/{name}"

    yield put
    system.rm(root, recursive=True)


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_is_found_by_content_here_and_at_a_url(form, upload):
    WRITERS[form]("table")
    url = upload("table")
    for name in ("table", Path("table").absolute().as_uri(), url, url[:-1] + "*"):
        source = dopt.read(name)
        for data in (source, source, pickle.loads(pickle.dumps(source))):
            assert_reads(data, UNNAMED if "npy" in form else "abc", ROWS)
    assert getattr(dopt.read(url), "path", None) is None
    assert_same(dopt.fit(url, chunk_rows=110, **CUBE), dopt.fit(ROWS, **CUBE))


def test_workers_read_stores_themselves(client, upload):
    density = dopt.fit(ROWS, **CUBE)
    for form in ("fcs", "npy", "zipped group", "zarr 2"):
        WRITERS[form](form)
        source = dopt.read(form)
        assert source.path == Path(form).absolute()
        np.testing.assert_array_equal(
            np.concatenate(list(stream_scores(density, source, client))), density.logpdf(ROWS)
        )
    with pytest.raises(dopt.DataError, match="Cannot read memory:"):  # and not zeros
        list(stream_scores(density, dopt.read(upload("zarr 2")), client))


def test_an_array_in_a_group_is_named_in_the_path():
    write_store("store.zarr", name="rows")
    zarr.create_array("store.zarr", name="other", data=ROWS[:, 0])
    shutil.make_archive("store", "zip", "store.zarr")
    for store in ("store.zarr", "store.zip"):
        assert_reads(f"{store}/rows", "abc", ROWS)
        assert_reads(f"{store}/other", ["x0"], ROWS[:, :1])
        with pytest.raises(dopt.DataError, match="several arrays .*'other', 'rows'"):
            dopt.read(store)
        with pytest.raises(dopt.DataError, match="No such file|Did you mean 'rows'"):
            dopt.read(f"{store}/rowz")


def test_a_glob_joins_files_in_natural_order_by_name(caplog):
    FRAME[:0].to_csv("day0.csv", index=False)
    Path("day1.csv").touch()
    FRAME[:100].to_csv("day2.csv", index=False)
    FRAME[100:200][["c", "b", "a"]].rename(columns=str.upper).assign(more=1).to_csv("day9.csv", sep=";", decimal=",")
    FRAME[200:].to_parquet("day10.parquet")
    assert_reads("day*", "abc", ROWS)
    assert "not in every file: 'more'" in caplog.text
    assert_reads(["day10.parquet", Path("day2.csv")], "abc", np.vstack([ROWS[200:], ROWS[:100]]))
    with pytest.raises(dopt.DataError, match="no column 'more' in day2.csv"):
        parsed("day*", ["more"])
    Path("day11.csv").write_text("a,b,c\n1,2,oops\n")
    with pytest.raises(dopt.DataError, match="Line 2 of day11.csv"):
        parsed("day*")


def test_a_name_that_exists_is_not_a_pattern():
    write_npy("run[1].npy")
    write_npy("run1.npy", ROWS[:5])
    assert_reads("run[1].npy", UNNAMED, ROWS)
    assert_reads("run[12].npy", UNNAMED, ROWS[:5])
    write_npy("run2.npy", ROWS[:, :2])
    with pytest.raises(dopt.DataError, match="run2.npy has 2 column"):
        dopt.read("run[12].npy")


def test_parquet_types_gaps_and_empty_row_groups():
    late = [None] * 2999 + [2**60]
    table = pa.table({"late": late, "cost": [Decimal("0.07")] * 3000, "who": ["A"] * 3000, "none": [np.nan] * 3000})
    with parquet.ParquetWriter("rows.parquet", table.schema) as writer:
        for part in (table[:0], table[:2000], table[:0], table[2000:]):
            writer.write_table(part)
    assert_reads("rows.parquet", ["late", "cost"], [[value, 0.07] for value in late])
    with pytest.raises(dopt.DataError, match="'who' .* not numbers"):
        parsed("rows.parquet", "who")


def test_the_keys_of_a_partitioned_folder_can_be_chosen():
    FRAME.assign(year=(years := np.repeat([9, 10], 150))).to_parquet("parts", partition_cols=["year"])
    assert_reads("parts", "abc", ROWS)
    assert_reads("parts", ["year"], years[:, None], columns="year")


@pytest.mark.parametrize("name", ["cytometry-4.fcs", "cytometry-11.fcs", "cytometry-12.fcs"])
def test_real_fcs_files_give_flowios_raw_values(name):
    flow = flowio.FlowData(real_data(name))
    assert_reads(real_data(name), flow.pnn_labels, flow.as_array(preprocess=False))


def test_fcs_integers_of_several_widths_are_masked_to_their_range():
    text = "/$BYTEORD/4,3,2,1/$DATATYPE/I/$MODE/L/$PAR/2/$TOT/2/$P1N/a/$P1B/16/$P1R/1000/$P2N/b/$P2B/8/$P2R/256/"
    header = "FCS2.0    " + "".join(f"{at:8}" for at in (58, 57 + len(text), 58 + len(text), 63 + len(text), 0, 0))
    Path("old.fcs").write_bytes((header + text).encode() + bytes([0x83, 0xFF, 200, 0, 5, 7]))
    assert_reads("old.fcs", "ab", [[1023, 200], [5, 7]])


@pytest.mark.parametrize("form", ["fcs", "npy", "parquet", "zip"])
@pytest.mark.parametrize("kept", [20, 300, -30])
def test_a_file_that_is_cut_short_is_refused(form, kept):
    WRITERS[form]("table")
    Path("table").write_bytes(Path("table").read_bytes()[:kept])
    with pytest.raises(dopt.DataError, match="table"):
        parsed("table")


def test_other_files_are_named_for_what_they_are():
    with zipfile.ZipFile("book", "w") as book:
        book.writestr("[Content_Types].xml", "")
    np.savez("arrays.npz", np.array([{}]))
    write_fcs("cells")
    os.mkfifo("pipe")
    Path("folder").mkdir()
    Path("cells.gz").write_bytes(gzip.compress(Path("cells").read_bytes()))
    Path("h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    Path("raw").write_bytes(ROWS.tobytes())
    causes = {"book": "Excel", "arrays.npz": "plain arrays", "cells.gz": "gzipped", "h5": "HDF5", "raw": "binary"}
    causes |= {"pipe": "pipe", "folder": "folder", "*.tsv": "none matches", "nope://a": "Protocol", "": "empty"}
    for name, cause in causes.items():
        with pytest.raises(dopt.DataError, match=cause):
            dopt.read(name)
    with pytest.raises(dopt.OptionError, match="missing_values is an option for text"):
        dopt.read("cells", missing_values=[0])


def test_frames_of_every_dtype():
    frame = pd.DataFrame(
        {
            "n": pd.array([1, None], "Int64"),
            2020: pd.array([None, 0.5], "float32[pyarrow]"),
            ("a", "b"): pd.array([Decimal("1.5"), pd.NA], object),
            "spelled": [" 2.5", "NA"],
            "who": ["A", None],
            "when": pd.to_datetime(["2020-01-01", None]),
            "flag": [True, False],
            "kind": pd.Categorical([3, 4]),
            "none": np.nan,
        }
    )
    assert_reads(frame, ["n", "2020", "a.b", "spelled"], [[1, np.nan, 1.5, 2.5], [np.nan, 0.5, np.nan, np.nan]])
    assert_reads(frame, ["flag", "kind"], [[1, 3], [0, 4]], columns=["flag", "kind"])
    assert_reads(FRAME["b"], "b", ROWS[:, 1:2])
    assert_reads(pd.Series([1, 2]), ["x0"], [[1], [2]])
    assert_reads(frame, ["when"], [[1577836800], [np.nan]], columns="when")
    with pytest.raises(dopt.DataError, match="not real numbers"):
        parsed(frame.assign(wave=1j), "wave")
    with pytest.raises(dopt.DataError, match="Row 2 .*'oops'"):
        parsed(pd.Series([1, "oops", 2.5]))


@pytest.mark.parametrize("labels", [["a", "b", "c"], ["x1", "x2", "x3"], [2, 0, 1]])
def test_a_frame_is_scored_by_column_name(labels):
    frame = FRAME.set_axis(labels, axis=1)
    density = dopt.fit(frame, **CUBE)
    shuffled = frame.iloc[:, ::-1].rename(columns=lambda label: str(label).upper())
    np.testing.assert_array_equal(density.logpdf(shuffled), density.logpdf(ROWS))
    with pytest.raises(dopt.DataError, match="no column"):
        density.logpdf(frame.rename(columns={labels[1]: "other"}))


@pytest.mark.parametrize("dtype", ["u1", ">i4", "<f4", ">f8"])
@pytest.mark.parametrize("shape", [(200,), (200, 2), (3, 5)])
def test_arrays_of_any_dtype_shape_and_chunks(dtype, shape):
    rows = np.random.default_rng(1).integers(250, size=shape).astype(dtype)
    expected = dopt.fit(rows.astype(float), transform="linear")
    write_npy("rows.npy", rows)
    for data in (rows, "rows.npy", da.from_array(rows, ((0, 2, 0, len(rows) - 2, 0), *shape[1:]))):
        assert_same(density := dopt.fit(data, transform="linear"), expected)
        np.testing.assert_array_equal(density.logpdf(data), expected.logpdf(rows))


def test_commands_and_configs_take_globs_and_options_for_reading(dopt_command):
    Path("study [1]").mkdir()
    for k, part in enumerate((FRAME[:100], FRAME[100:])):
        Path(f"study [1]/{k}.csv").write_text("1:2:3\n" + part.to_csv(sep=":", index=False))
    reading, expected = ["--delimiter", ":", "--skip-rows", "1"], dopt.fit(ROWS, transform="linear")
    Path("study [1]/run.yaml").write_text(
        "data: {path: '*.csv', delimiter: ':', skip_rows: 1, header: true}\nfit: {transform: linear}\noutput: out"
    )
    assert dopt_command("run", "study [1]/run.yaml").status == 0
    assert_same(dopt.load("study [1]/out/model.zarr"), expected)
    files = ["study [1]/0.csv", "study [1]/1.csv"]
    assert dopt_command("fit", *files, *reading, "--transform", "linear", "-o", "m.zarr").status == 0
    assert_same(dopt.load("m.zarr"), expected)
    assert dopt_command("import", "study [1]/*.csv", "rows.zarr", *reading).status == 0
    assert_reads("rows.zarr", "abc", ROWS)
    assert dopt_command("score", "m.zarr", *files, *reading, "-o", "scores.npy").status == 0
    np.testing.assert_array_equal(np.load("scores.npy"), expected.logpdf(ROWS))
    assert "also the input" in dopt_command("score", "m.zarr", "*.npy", "-o", "scores.npy", "--force").err
    assert "belongs to --data" in dopt_command("smooth", "m.zarr", "-o", "s.zarr", *reading).err
