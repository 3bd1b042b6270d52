import datetime as dt
import logging
import subprocess
import sys
from collections import namedtuple
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from helpers import CUBE, assert_same, clusters
from pyarrow import dataset, parquet
from tables import assert_reads, parsed

import dopt
from dopt.io.filesystems.location import Location
from dopt.io.formats.parquet import ParquetSource
from dopt.io.inputs import open_source
from dopt.io.sources.per_row import per_row
from dopt.io.table import TableView
from dopt.results.batch_scores import stream_scores

ROWS = clusters(np.random.default_rng(0), 300, 3)
FRAME = pd.DataFrame(ROWS, columns=list("abc"))
NAN = np.nan

ARROW_DOORS = {
    "pandas": lambda table: table.to_pandas(),
    "pandas on Arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
    "table": lambda table: pa.concat_tables([table[:1], table[:0], table[1:]]),
    "batch": lambda table: table.to_batches()[0],
    "reader": lambda table: table.to_reader(2),
    "dataset": lambda table: dataset.dataset(table.to_batches(2)),
    "scanner": lambda table: dataset.dataset(table).scanner(),
    "dask": lambda table: dd.from_pandas(table.to_pandas(types_mapper=pd.ArrowDtype), npartitions=3),
    "dict of Arrow": lambda table: dict(zip(table.column_names, table.columns, strict=True)),
    "dict of lists": lambda table: table.to_pydict(),
    "list of dicts": lambda table: table.to_pylist(),
}
DOORS = ARROW_DOORS | {
    "records": lambda table: table.to_pandas().to_records(index=False),
    "xarray dataset": lambda table: table.to_pandas().to_xarray(),
    "xarray array": lambda table: xr.DataArray(table.to_pandas()),
}


@pytest.fixture(scope="module")
def density():
    return dopt.fit(FRAME, **CUBE)


@pytest.mark.parametrize("door", DOORS)
def test_every_frame_is_fitted_and_scored_by_name(door, density):
    table = pa.table(FRAME)
    fitted = dopt.fit(DOORS[door](table), **CUBE)
    assert fitted.columns == list("abc")
    assert_same(fitted, density)
    np.testing.assert_array_equal(density.logpdf(DOORS[door](table.select(list("cab")))), density.logpdf(ROWS))
    with pytest.raises(dopt.DataError, match="no column 'b'"):
        density.logpdf(DOORS[door](table.rename_columns(list("adc"))))


@pytest.mark.parametrize("door", ARROW_DOORS)
def test_every_frame_keeps_its_nulls_decimals_and_times(door):
    table = pa.table(
        {
            "whole": [None, None, 3],
            "half": pa.array(np.array([0.5, 1, 2], np.float16)),
            "cost": [Decimal("0.07"), None, Decimal("1.10")],
            "spelled": ["2.5", "NA", None],
            "who": ["A", None, "B"],
            "flag": [True, None, False],
            "when": pa.array([1500, None, -500], pa.timestamp("ms", "Asia/Tokyo")),
            "day": [dt.date(1970, 1, 2), None, dt.date(1969, 12, 31)],
            "wait": pa.array([250, None, 0], pa.duration("us")),
            "hour": [dt.time(1), None, dt.time(0, 0, 1)],
        }
    )
    numbers = [[NAN, 0.5, 0.07, 2.5], [NAN, 1, NAN, NAN], [3, 2, 1.1, NAN]]
    assert_reads(ARROW_DOORS[door](table), ["whole", "half", "cost", "spelled"], numbers)
    rows = parsed(ARROW_DOORS[door](table), ["flag", "when", "day", "wait", "hour"])[1]
    np.testing.assert_array_equal(rows, [[1, 1.5, 86400, 0.00025, 3600], [NAN] * 5, [0, -0.5, -86400, 0, 1]])
    with pytest.raises(dopt.DataError, match="Row 1 of column 'who'.*'A' is not a number"):
        parsed(ARROW_DOORS[door](table), "who")


@pytest.mark.parametrize("door", ["pandas", "polars", "lazy", "table", "dataset", "dict of lists"])
def test_a_frame_with_no_rows_has_no_scores_and_no_fit(door, density):
    table = pa.table(FRAME)[:0]
    empty = dataset.dataset(table) if door == "dataset" else DOORS[door](table)
    assert density.logpdf(empty).shape == (0,)
    with pytest.raises(dopt.DataError, match="no rows"):
        dopt.fit(empty)


def test_a_series_of_any_library_is_one_column():
    values, rows = [1, None, 3], [[1], [NAN], [3]]
    nullable = pd.array(values, "Int64")
    for named in (pl.Series("v", values), pd.Index(nullable, name="v"), xr.DataArray([1, NAN, 3], name="v")):
        assert_reads(named, "v", rows)
    assert_reads(dd.from_pandas(pd.Series(nullable, name="v"), npartitions=2), "v", rows)
    arrows = pa.array(values), pa.chunked_array([values[:1], values[1:]]), pa.array(values).dictionary_encode()
    others = pl.Series(values), pl.Series(values, dtype=pl.Int128), pd.Categorical(values), [1, pd.NA, 3]
    for unnamed in (*arrows, *others, nullable, pd.Series([1, NAN, 3], dtype="Sparse[float]")):
        assert_reads(unnamed, ["x0"], rows)


def test_masks_hold_in_every_container():
    masked = np.ma.masked_equal([[1, -9], [3, 4], [-9, 6]], -9)
    rows = [[1, NAN], [3, 4], [NAN, 6]]
    for data in (list(masked), masked.astype(object), da.from_array(masked, chunks=1)):
        assert_reads(data, ["x0", "x1"], rows)
    assert_reads(list(masked[:, 1]), ["x0"], [[NAN], [4], [6]])
    assert_reads({"a": masked[:, 0], "b": masked[:, 1]}, "ab", rows)
    assert_reads(masked.view([("a", int), ("b", int)])[:, 0], "ab", rows)
    density = dopt.fit(np.random.default_rng(0).uniform(0, 9, (50, 2)))
    np.testing.assert_array_equal(density.logpdf(da.from_array(masked, chunks=1)).compute(), density.logpdf(rows))


def test_a_mask_in_only_some_chunks_survives_rechunking():
    parts = np.array([1, 2]), np.ma.masked_equal([3, -9], -9)
    table = TableView(open_source(da.concatenate([da.from_array(part) for part in parts])), (0,))
    np.testing.assert_array_equal(table.chunked().rechunk(4).compute()[:, 0], [1, 2, 3, NAN])


def test_rows_and_names_of_unusual_kinds():
    assert_reads(list(FRAME.to_records(index=False)), "abc", ROWS)
    assert_reads([[np.timedelta64(1, "ms"), 5]], ["x0", "x1"], [[0.001, 5]])
    assert_reads(pl.LazyFrame({"^a.*$": [1], "ab": [2]}), ["^a.*$", "ab"], [[1, 2]])
    with pytest.raises(dopt.DataError, match="several values in each row"):
        parsed(np.zeros(2, [("v", float, 3)]), "v")


def test_pandas_labels_may_repeat_and_be_of_any_type():
    for labels, names in (([7, "a", "a"], ["7", "a", "a"]), ([("p", 1), ("p", 2), ("q", "")], ["p.1", "p.2", "q"])):
        assert_reads(FRAME.set_axis(labels, axis=1), names, ROWS)
    numbered = dd.from_pandas(FRAME.set_axis([2, 0, 1], axis=1), npartitions=2)
    np.testing.assert_array_equal(parsed(numbered, ["1", "2"])[1], ROWS[:, [2, 0]])


def test_a_dask_frame_is_computed_a_partition_at_a_time():
    made = []

    def part(k):
        made.append(k)
        return FRAME[100 * k : 100 * k + 100]

    frame = dd.from_delayed([dask.delayed(part)(k) for k in range(3)], meta=FRAME[:0])
    np.testing.assert_array_equal(next(open_source(frame).batches([2])), ROWS[:100, 2:])
    assert made == [0]


def test_a_column_whose_values_start_late_is_used():
    table = pa.table({"late": [None] * 5000 + [1.5], "never": pa.nulls(5001, pa.float64()), "a": np.ones(5001)})
    for data in (table.to_reader(700), pl.from_arrow(table).lazy(), dd.from_pandas(table.to_pandas(), npartitions=9)):
        assert_reads(data, ["late", "a"], [[NAN, 1]] * 5000 + [[1.5, 1]])


def test_a_stream_is_not_read_twice_in_silence():
    source = open_source(pa.table(FRAME).to_reader())
    assert_reads(source, "abc", ROWS)
    with pytest.raises(dopt.DataError, match="only once"):
        parsed(source)


def test_one_point_may_name_its_values(density):
    point = namedtuple("Point", "c a b")(*ROWS[0, [2, 0, 1]])
    row = FRAME.iloc[0, ::-1]
    for named in (point, [point], point._asdict(), row, [row], FRAME[list("cab")].to_records(index=False)[0]):
        np.testing.assert_array_equal(density.logpdf(named), density.logpdf(ROWS[0]))
    for unnamed in (pl.Series(ROWS[0]), pa.array(ROWS[0]), xr.DataArray(ROWS[0])):
        np.testing.assert_array_equal(density.logpdf(unnamed), density.logpdf(ROWS[0]))
    assert density.probability(upper=point) == density.probability(upper=ROWS[0])


def test_names_like_the_default_ones_are_names(tmp_path, caplog):
    frame = pd.DataFrame(ROWS[:, :2], columns=["x1", "x0"])
    density = dopt.fit(frame, **CUBE)
    expected = dopt.fit(ROWS[:, :2], **CUBE).logpdf(ROWS[:, :2])
    for data in (frame, frame[["x0", "x1"]], pl.from_pandas(frame[["x0", "x1"]])):
        np.testing.assert_array_equal(density.logpdf(data), expected)
        np.testing.assert_array_equal(np.concatenate(list(stream_scores(density, open_source(data), None))), expected)
    assert not [record for record in caplog.records if record.levelname != "INFO"]
    density.logpdf(ROWS[:, :2])
    assert "taken to be 'x0', 'x1'" in caplog.text
    with pytest.raises(dopt.DataError, match="no column 'x2'"):
        dopt.fit(ROWS, columns=[1, 2], **CUBE).logpdf(frame[["x0", "x1"]])
    frame[:100].to_parquet(tmp_path / "1.parquet")
    frame[100:][["x0", "x1"]].to_parquet(tmp_path / "2.parquet")
    assert_reads(tmp_path, ["x1", "x0"], ROWS[:, :2])


class Homemade:
    columns = ("c", "b", "a")


class Convertible(Homemade):
    def __array__(self, dtype=None, copy=None):
        return ROWS[:, ::-1]


def test_an_unknown_table_keeps_its_names():
    assert_reads(Convertible(), "cba", ROWS[:, ::-1])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Homemade(), "named columns that dopt cannot read"),
        ({"a": [1, 2], "b": [1]}, "'b' has 1 value"),
        ({"a": ROWS}, "'a' has the shape"),
        ({"a": FRAME.a, "b": FRAME.b[::-1]}, "different indexes"),
        (xr.Dataset({"a": ("i", [1, 2]), "b": ("j", [1, 2])}), "different dimensions"),
        ([FRAME.iloc[0], FRAME.iloc[1, ::-1]], "name their values differently"),
        (np.array([1, 2], "m8[M]"), "no fixed length"),
    ],
)
def test_a_doubtful_table_is_refused(data, message):
    with pytest.raises(dopt.DataError, match=message):
        parsed(data)


def test_columns_are_never_left_out_in_silence(tmp_path, caplog):
    frame = pd.DataFrame({"a": [1.0, 2.0], "who": ["A", "B"], "sex": pd.Categorical(["F", "M"])})
    parsed(frame)
    assert caplog.record_tuples[-1][1:] == (
        logging.WARNING,
        "Using columns 'a'. Left out, as not numeric: 'who', 'sex'.",
    )
    frame.assign(v=["1.5", "2"]).to_parquet(tmp_path / "text.parquet")
    frame.assign(v=pd.Categorical(["1", "2"])).to_parquet(tmp_path / "levels.parquet")
    frame.assign(v=[[1, 2], [3]]).to_parquet(tmp_path / "lists.parquet")
    others = [frame.assign(v=v) for v in (pd.Categorical([3, 4]), pd.Categorical([3, "4"]), 1j, ["2 kg", "3 kg"])]
    levels = pl.from_pandas(frame).with_columns(v=pl.Series(["1", "2"], dtype=pl.Categorical))
    for data in (*tmp_path.iterdir(), *others, levels):
        caplog.clear()
        assert_reads(data, "a", [[1], [2]])
        assert caplog.records[0].levelno == logging.WARNING
        assert caplog.text.endswith(": 'v'.\n")


def test_text_is_judged_by_rows_that_no_stride_picks():
    cells = np.tile(np.array(["NA", "1.5"], object), 750)
    assert parsed(pd.DataFrame({"a": 1.0, "v": pd.Series(cells, dtype=object)}))[0] == ["a", "v"]


@pytest.mark.parametrize("keys", [["id"], ["id", "run"]])
def test_the_index_that_pandas_wrote_is_no_default_column(keys, tmp_path):
    frame = FRAME.assign(**dict.fromkeys(keys, np.arange(300) ** 2)).set_index(keys)
    frame.to_parquet(path := tmp_path / "rows.parquet")
    for data in (path, parquet.read_table(path), dataset.dataset(path)):
        assert_reads(data, "abc", ROWS)
        np.testing.assert_array_equal(parsed(data, "id")[1][:, 0], np.arange(300) ** 2)
    with pytest.raises(dopt.DataError, match="has 3"):
        dopt.fit(clusters(np.random.default_rng(0), 50, 3 + len(keys)), **CUBE).logpdf(path)


def test_a_null_key_of_a_folder_is_missing(tmp_path):
    FRAME.to_parquet(path := tmp_path / "part.parquet")
    source = ParquetSource(Location.of(path), {"site": None, "year": "2024"})
    np.testing.assert_array_equal(parsed(source, ["site", "year"])[1], [[NAN, 2024]] * 300)
    assert source.origins([3, 4]) == (0, 0)


def test_plain_arrays_import_no_library_of_frames():
    code = "import sys, dopt.io.inputs as o; o.open_source([[1.0]]); print({'narwhals', 'pandas'} & {*sys.modules})"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def weights_for(given, data):
    weights = per_row(given, open_source(data), "weights")
    return np.concatenate(list(weights.batches([0])))[:, 0].tolist()


def test_weights_of_any_kind_are_one_column():
    values = [1, None, 3]
    masked = np.ma.masked_equal([1, 0, 3], 0)
    series = pd.Series(values, dtype="Int64")
    lazy = da.from_array(masked, chunks=2), dd.from_pandas(series, npartitions=2)
    for given in (values, masked, series, pl.Series(values), pa.array(values), *lazy):
        np.testing.assert_array_equal(weights_for(given, FRAME[:3]), [1, NAN, 3])
    for given in (ROWS, FRAME[["a"]], 2.0):
        with pytest.raises(dopt.OptionError, match="weights must have one number for each row"):
            weights_for(given, FRAME)


def test_a_series_of_weights_is_aligned_by_its_index():
    weights = pd.Series([10, 11, 12])
    shuffled = FRAME.loc[[2, 0, 1]]
    for data in (shuffled, shuffled.a, dd.from_pandas(shuffled, npartitions=2, sort=False)):
        assert weights_for(weights, data) == [12, 10, 11]
    assert weights_for(xr.DataArray([10, 11, 12]), shuffled) == [10, 11, 12]
    assert weights_for(weights, FRAME.loc[[2, 2]]) == [12, 12]
    assert weights_for(weights[::-1], ROWS[:3]) == [12, 11, 10]
    assert weights_for(weights.set_axis([5, 5, 1]), FRAME.loc[[5, 5, 1]]) == [10, 11, 12]
    levels = pd.MultiIndex.from_tuples([(0, 1), (1, 0), (1, 1)], names=["i", "j"])
    assert weights_for(weights.set_axis(levels).swaplevel(), FRAME[:3].set_axis(levels)) == [10, 11, 12]
    for index in ([7, 0, 1], list("pqr"), levels):
        with pytest.warns(dopt.DoptWarning, match="by position"):
            assert weights_for(weights, FRAME[:3].set_axis(index)) == [10, 11, 12]


@pytest.mark.parametrize(
    ("labels", "wanted", "message"),
    [
        ([0, 1, 3], [0, 1, 2], "lacks .* '2'"),
        ([0, 1, 1], [1, 0, 1], "repeats"),
        ([0, 1, 2], [0, 1, 0], "or by position"),
    ],
)
def test_weights_whose_labels_leave_doubt_are_refused(labels, wanted, message):
    with pytest.raises(dopt.OptionError, match=message):
        weights_for(pd.Series([1, 2, 3], labels), FRAME.loc[wanted])
