import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from tables import assert_reads, counted, parsed

import dopt
from dopt.io.inputs import open_source

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

RNG = np.random.default_rng(0)
VALUES = np.where(RNG.random((200, 2)) < 0.1, np.nan, RNG.integers(0, 200, (200, 2)))
ENCODINGS = {
    "scaled": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 80.0, "_FillValue": -9999},
    "mapped": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1, "compressors": None, "chunks": (70, 2)},
    "filled integers": {"dtype": "int32", "_FillValue": -9999},
    "filled floats": {"dtype": "float32", "_FillValue": -999.9},
    "missing value": {"dtype": "float32", "missing_value": 1e20, "_FillValue": None},
    "unsigned": {"dtype": "int8", "_Unsigned": "true", "_FillValue": -1},
    "plain": {},
}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("packing", ENCODINGS)
def test_packed_values_are_what_xarray_was_given(packing, version):
    variable = xr.Variable(("row", "column"), VALUES, encoding=dict(ENCODINGS[packing]))
    xr.Dataset({"t": variable}).to_zarr("t.zarr", zarr_format=version)
    shutil.make_archive("t", "zip", "t.zarr")
    sent = pickle.loads(pickle.dumps(dopt.read("t.zarr")))
    zipped = zarr.open(zarr.storage.ZipStore("t.zip"), mode="r")
    for data in ("t.zarr", "t.zarr/t", "t.zip", sent, zarr.open("t.zarr"), zarr.open("t.zarr")["t"], zipped):
        np.testing.assert_allclose(parsed(data)[1], VALUES, atol=1e-12)


@pytest.mark.parametrize("version", [2, 3])
def test_zarrs_own_fill_value_is_no_gap(version):
    zarr.create_array("t.zarr", data=np.arange(3), fill_value=0, zarr_format=version)
    assert_reads("t.zarr", ["x0"], [[0], [1], [2]])


def test_large_integers_with_gaps_keep_their_differences():
    zarr.create_array("t.zarr", data=np.array([-1, -1, 2**60 + 1]), attributes={"missing_value": [-1, 0.5, 1e30]})
    origins, rows = counted("t.zarr")
    assert origins == (2**60,)
    np.testing.assert_array_equal(rows[:, 0], [np.nan, np.nan, 1])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("encoding", [{}, {"units": "days since 2000-01-01", "dtype": "float64"}])
def test_xarrays_times_count_in_seconds(encoding, version):
    times = pd.to_datetime([1_600_041_600, None, 1_600_063_200], unit="s")
    variables = {"when": ("row", times), "wait": ("row", times - times[0])}
    xr.Dataset(variables).to_zarr("t.zarr", zarr_format=version, encoding={"when": encoding})
    assert_reads("t.zarr/when", ["x0"], [[1_600_041_600], [np.nan], [1_600_063_200]])
    assert_reads("t.zarr/wait", ["x0"], [[0], [np.nan], [21_600]])


def test_units_of_time_as_other_programs_write_them():
    array = zarr.create_array("t.zarr", data=np.array([1], "i2"))
    for units, seconds in {"hours since 1970-1-1 0:0:0.5 -6:00": 7 * 3600 + 0.5, "days": 1, "m s-1": 1}.items():
        array.attrs["units"] = units
        assert_reads("t.zarr", ["x0"], [[seconds]])
    array.attrs.update({"units": "days since 2000-01-01", "calendar": "360_day"})
    with pytest.warns(dopt.DoptWarning, match="360_day"):
        assert_reads("t.zarr", ["x0"], [[1]])


@pytest.mark.parametrize("attributes", [{"scale_factor": [1, 2]}, {"add_offset": "much"}, {"_FillValue": "none"}])
def test_an_attribute_that_makes_no_sense_is_named(attributes):
    zarr.create_array("t.zarr", data=VALUES, attributes=attributes)
    with pytest.raises(dopt.DataError, match=f"attribute {min(attributes)} of t.zarr"):
        dopt.read("t.zarr")


@pytest.mark.parametrize("version", [2, 3])
def test_rows_appended_after_consolidation_are_read(version):
    array = zarr.create_group("c.zarr", zarr_format=version).create_array("x", data=VALUES[:20])
    zarr.consolidate_metadata("c.zarr")
    array.append(VALUES[20:])
    shutil.make_archive("c", "zip", "c.zarr")
    for data in ("c.zarr", "c.zarr/x", "c.zip", "c.zip/x", zarr.open("c.zarr"), zarr.open("c.zarr")["x"]):
        assert_reads(data, ["x0", "x1"], VALUES)


def test_zstd_chunks_read_as_zarr_reads_them_even_if_absent_or_damaged(tmp_path):
    x = np.random.default_rng(0).random((1050, 3)).astype(np.float32)
    x[200:300] = 0  # zarr writes no file for these
    zarr.create_array(tmp_path / "rows.zarr", data=x, chunks=(100, 3))
    source = open_source(tmp_path / "rows.zarr")
    for start, stop in (0, 100), (30, 170), (150, 420), (990, 2000), (70, 70):
        np.testing.assert_array_equal(source.read(start, stop, range(3)), x[start:stop])
    file = tmp_path / "rows.zarr/c/0/0"
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(dopt.DataError, match="rows.zarr"):
        source.read(0, 100, range(3))
