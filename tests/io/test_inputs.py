import gc
import inspect
import re
import uuid
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import pytest
import zarr
from arrivals import WRITERS, cells, sales
from helpers import CUBE, assert_same, clusters

import dopt

ROWS = clusters(np.random.default_rng(0), 3000, 3)


def write_csv(path, rows=ROWS, header="a,b,c"):
    np.savetxt(path, rows, fmt="%.17g", delimiter=",", header=header, comments="")
    return path


def test_every_input_gives_the_same_model(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    store = zarr.create_array(tmp_path / "rows.zarr", data=ROWS, chunks=(700, 2))
    unknown_sizes = (lazy := da.from_array(ROWS, chunks=900))[lazy[:, 0] >= 0]
    paths = [tmp_path / "rows.npy", str(tmp_path / "rows.zarr"), write_csv(tmp_path / "rows.csv")]
    expected = dopt.fit(ROWS[:, [2, 0]], **CUBE)
    for data in (ROWS, ROWS.tolist(), np.asfortranarray(ROWS), lazy, unknown_sizes, store, *paths):
        assert_same(density := dopt.fit(data, columns=[2, 0], **CUBE), expected)
        np.testing.assert_array_equal(density.logpdf(data), expected.logpdf(ROWS[:, [2, 0]]))


def test_a_large_file_goes_through_zarr_in_scratch(tmp_path, monkeypatch):
    monkeypatch.setattr("dopt.io.source.CHUNK_VALUES", 2100)
    monkeypatch.setattr("dopt.io.table.CHUNK_VALUES", 2100)
    density = dopt.fit(write_csv(tmp_path / "rows.csv"), **CUBE, scratch=tmp_path / "scratch")
    assert_same(density, dopt.fit(ROWS, **CUBE))
    assert not list((tmp_path / "scratch").iterdir())


def test_files_are_scored_by_column_name(tmp_path):
    density = dopt.fit(write_csv(tmp_path / "rows.csv"), columns=["c", "a"], **CUBE)
    swapped = write_csv(tmp_path / "swapped.csv", ROWS[:, [0, 2]], "a,c")
    np.testing.assert_array_equal(density.logpdf(swapped), density.logpdf(ROWS[:, [2, 0]]))
    with pytest.raises(dopt.DataError, match="no column 'c'"):
        density.logpdf(write_csv(tmp_path / "other.csv", ROWS[:, :2], "a,b"))


def test_bounds_in_each_form():
    for bounds in ([(-1, 2), None, (0, np.inf)], {"x0": (-1, 2), 2: (0, None)}):
        part = dopt.fit(ROWS, transform="linear", bounds=bounds).partition()
        assert part.lower.min(axis=0).tolist() == [-1, ROWS[:, 1].min(), 0]
        assert part.upper.max(axis=0).tolist() == [2, *ROWS[:, 1:].max(axis=0)]


def test_missing_rows_are_dropped_with_a_warning():
    gappy = np.insert(ROWS, [5, 5, 2000], [[np.nan, 0, 0], [0, np.inf, 9], [0, np.nan, 0]], axis=0)
    for data in (gappy, np.ma.masked_invalid(gappy)):
        with pytest.warns(dopt.DoptWarning, match="Dropped 3 of 3,003 rows.*'x1' \\(2\\)"):
            assert_same(dopt.fit(data, **CUBE), dopt.fit(ROWS, **CUBE))
    with pytest.raises(dopt.DataError, match="Row 6 .* column 'x0'"):
        dopt.fit(gappy, missing="error")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("nowhere.csv", {}, "nowhere.csv: No such file"),
        (np.empty((0, 2)), {}, "no rows"),
        (np.full((4, 2), np.nan), {}, "Every row"),
        (np.zeros((2, 2, 2)), {}, "shape"),
        (np.zeros((2, 5000)), {}, "transpose"),
        (np.array(["a", "b"]), {}, "not real numbers"),
        (ROWS * 1j, {}, "not real numbers"),
        ([[1, 2], [3]], {}, "not a table of numbers"),
        ([[1, 2], [1, 3]], {"columns": [0, 1]}, "'x0' is constant"),
        ([[1, 2], [1, 2]], {}, "'x0' is constant"),
        ([0, 1e308], {}, "beyond ±1e300"),
        ([0.5, 0.7, 1.5], {"bounds": (0, 1), "chunk_rows": 2}, "Row 3 .* 1.5, not in \\[0, 1\\]"),
        (ROWS, {"columns": ["x1", "x11"]}, "no column 'x11'.*Did you mean 'x1'"),
        (ROWS, {"columns": [3]}, "from 0 to 2"),
        (ROWS, {"columns": [0, "x0"]}, "named twice"),
        (ROWS, {"bounds": (1, 0)}, "low below high"),
        (ROWS, {"bounds": (0, np.nan)}, "low below high"),
        (ROWS, {"bounds": [(0, 1)] * 2}, "2 pair"),
        (ROWS, {"resolution": {"z": 1}}, "no column 'z'"),
        (ROWS, {"resolution": -1}, "resolution must be"),
        (ROWS, {"lookahaed": 2}, "Did you mean 'lookahead'"),
        (ROWS, {"lookahead": True}, "lookahead must be"),
        (ROWS, {"lookahead": 2.5}, "lookahead must be"),
        (ROWS, {"lookahead": 40}, "lattice of .* Use lookahead=15"),
        (ROWS, {"lookahead": 2, "commit": 3}, "commit must be at most"),
        (ROWS, {"rho": 1}, "rho must be"),
        (ROWS, {"alpha": np.nan}, "alpha must be"),
        (ROWS, {"client": "here"}, "client must be"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(dopt.DoptError, match=message) as raised:
        dopt.fit(data, **options)
    assert isinstance(raised.value, ValueError)


def test_help_shows_the_options():
    assert inspect.signature(dopt.fit).parameters["rho"].default == 0.5
    assert "rho : a number between 0 and 1" in dopt.fit.__doc__


@pytest.mark.parametrize(
    ("chunks", "endian"), [((700, 3), "little"), ((700, 3), "big"), ((700, 2), "little"), ((9, 3), "little")]
)
def test_an_uncompressed_store_reads_as_zarr_reads_it(tmp_path, chunks, endian):
    rows, raw = ROWS.copy(), {"compressors": None, "serializer": zarr.codecs.BytesCodec(endian=endian)}
    rows[700:1400] = 0  # a chunk that zarr does not write
    zarr.create_group(tmp_path / "g.zarr").create_array("rows", data=rows, chunks=chunks, **raw)
    source = dopt.read(tmp_path / "g.zarr")
    for start, stop in ((0, 700), (5, 20), (600, 1500), (1400, 9999), (2999, 3000), (3000, 3700)):
        np.testing.assert_array_equal(source.read(start, stop, [0, 1, 2]), rows[start:stop])


@pytest.fixture(scope="module")
def of_sales():
    return dopt.estimate(sales(), effort="quick")


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_the_same_table_gives_the_same_model_from_every_source(name, of_sales, tmp_path):
    WRITERS[name](sales(), str(tmp_path / name))
    path = (tmp_path / name).rename(tmp_path / "table")  # the content tells the format
    density = dopt.estimate(path, effort="quick")
    assert (density.types, density.levels) == (of_sales.types, of_sales.levels)
    np.testing.assert_allclose(density.logpdf(sales()), of_sales.logpdf(sales()), rtol=1e-9)
    np.testing.assert_allclose(of_sales.logpdf(path), of_sales.logpdf(sales()), rtol=1e-9)
    with pytest.warns(dopt.DoptWarning, match="Dropped 22 of 300 rows"):
        assert dopt.fit(path).columns == ["items", "price"]


@pytest.mark.parametrize("name", WRITERS)
def test_every_source_is_read_at_a_url_and_refused_when_cut_short(name, tmp_path):
    WRITERS[name](sales(), str(tmp_path / name))
    data = (tmp_path / name).read_bytes()
    url = f"memory://{uuid.uuid4().hex}/{name}"
    fsspec.filesystem("memory").pipe(url, data)
    assert cells(url)["shop"] == list(sales()["shop"])
    (tmp_path / name).write_bytes(data[: len(data) // 2 + 1])
    with pytest.raises(dopt.DataError, match=re.escape(name)):
        cells(tmp_path / name)


@pytest.mark.parametrize("name", ["rows.sqlite", "rows.feather", "rows.nc", "classic.nc", "compound.h5", "rows.jsonl"])
def test_workers_read_their_own_parts(name, tmp_path, client, monkeypatch):
    monkeypatch.setattr("dopt.io.source.CHUNK_VALUES", 200)
    monkeypatch.setattr("dopt.io.databases.sqlite.BATCH_CELLS", 200)
    monkeypatch.setattr("dopt.io.text.decoding.BLOCK", 4000)
    WRITERS[name](sales(), str(tmp_path / name))
    source = dopt.read(tmp_path / name)
    parts = source.divided([1, 2], None)
    assert source.is_large(2) and len(parts) > 2
    read = [client.submit(lambda part: np.vstack([*part.source.batches(part.positions)]), own) for own in parts]
    np.testing.assert_array_equal(np.vstack(client.gather(read)), sales()[["items", "price"]])


def test_an_option_of_another_format_is_refused(tmp_path):
    sales().to_csv(tmp_path / "rows.csv")
    for option in ("sheet", "table", "query", "group"):
        with pytest.raises(dopt.OptionError, match=f"{option} is an option for"):
            dopt.read(tmp_path / "rows.csv", **{option: "a"})
    with pytest.raises(dopt.OptionError, match="not both"):
        dopt.read(tmp_path / "rows.csv", table="a", query="b")


def test_temporary_files_go_with_their_source(tmp_path):
    for name in ("rows.sqlite", "openpyxl.xlsx"):
        WRITERS[name](sales(), str(tmp_path / name))
        source = dopt.read(tmp_path / name)
        path = Path(str(source.local_file()))
        assert path.stat().st_mode & 0o077 == 0
        del source
        gc.collect()
        assert not path.exists()
