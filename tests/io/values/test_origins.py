import datetime as dt
from dataclasses import replace
from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import zarr
from tables import assert_reads, counted

import dopt
from dopt.io.inputs import open_source
from dopt.io.table import load_table
from dopt.io.values.origins import as_number, distances
from dopt.queries.conditions import corners
from dopt.results.batch_scores import stream_scores

BASE = 1_700_000_000_000_000_000  # exactly a float64, whose neighbours are 256 away
STEPS = np.random.default_rng(0).integers(-100, 100, 1500)
TICKS = BASE + STEPS


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("value", "origin", "distance"),
    [
        (BASE + 1, BASE, 1),
        (np.uint64(2**64 - 1), 2**64, -1),
        (np.int64(-(2**63)), 2**63, -(2.0**64)),
        (10**40 + 3, 10**40, 3),
        (Decimal("1" + "0" * 40 + ".25"), 10**40, 0.25),
        (float(BASE), BASE + 1, -1),
        (np.float32(0.5), 1, -0.5),
        (-np.inf, BASE, -np.inf),
        (dt.datetime(1970, 1, 1, 9, tzinfo=dt.timezone(dt.timedelta(hours=9))), 0, 0),
        (dt.datetime(1970, 1, 1, 0, 0, 5, 250000), 5, 0.25),
        (dt.date(1970, 1, 2), 0, 86400),
        (np.datetime64("1970-02"), 0, 31 * 86400),
        (np.datetime64(BASE + 1, "ns"), BASE // 10**9, 1e-9),
        (pd.Timestamp(BASE + 1, tz="Asia/Tokyo"), BASE // 10**9, 1e-9),
        (dt.timedelta(minutes=-1), 0, -60),
        (pd.Timedelta(3, "ns"), 0, 3e-9),
        (np.timedelta64(2, "h"), 0, 7200),
        *[(gap, BASE, np.nan) for gap in (pd.NaT, pd.NA, None, np.datetime64("NaT"), Decimal("NaN"))],
    ],
)
def test_a_value_counts_exactly_from_an_origin(value, origin, distance):
    np.testing.assert_array_equal(as_number(value, origin), distance)


@pytest.mark.parametrize("dtype", ["i1", "u4", ">i8", "i8", "u8"])
@pytest.mark.parametrize("origin", [1, -(2**63), 2**63 - 5, 2**64, BASE + 1, -(10**30)])
def test_integers_round_once_and_never_overflow(dtype, origin):
    limits = np.iinfo(dtype)
    values = [limits.min, limits.min + 1, 0, limits.max // 3, limits.max - 1, limits.max]
    assert distances(np.array(values, dtype), origin).tolist() == [float(value - origin) for value in values]


def test_large_integers_keep_their_differences_in_every_input():
    frame = pd.DataFrame({"t": TICKS})
    np.save("t.npy", TICKS)
    zarr.create_array("t.zarr", data=TICKS, chunks=(400,))
    frame.to_parquet("t.parquet")
    frame[:700].to_parquet("part1.parquet")
    frame[700:].to_parquet("part2.parquet")
    arrays = TICKS, TICKS.astype("u8"), TICKS.tolist(), TICKS.astype(object), da.from_array(TICKS, chunks=400)
    frames = frame, frame.astype(str), pl.from_pandas(frame).lazy(), dd.from_pandas(frame, npartitions=4)
    decimals = [Decimal(tick) for tick in TICKS.tolist()]
    for data in (*arrays, *frames, decimals, pa.array(decimals), "t.npy", "t.zarr", "t.parquet", "part*"):
        origins, rows = counted(data)
        assert origins == (BASE,)
        np.testing.assert_array_equal(rows[:, 0], STEPS)


def test_each_column_has_its_own_origin_whatever_its_gaps():
    late = [None] * 3000 + [-BASE + 1, -BASE - 1]
    columns = {"late": late, "small": list(range(3002)), "real": [1e30] * 3002}
    listed = [list(row) for row in zip(*columns.values(), strict=True)]
    nullable = pd.DataFrame(columns | {"late": pd.array(late, "Int64")})
    for data in (columns, listed, nullable, pa.table(columns).to_reader(500), pl.DataFrame(columns)):
        origins, rows = counted(data)
        assert origins == (-BASE, 0, 0)
        np.testing.assert_array_equal(rows[-3:], [[np.nan, 2999, 1e30], [1, 3000, 1e30], [-1, 3001, 1e30]])
    assert counted([[BASE + 1, 0.5]])[1].tolist() == [[1, 0.5]]
    assert counted(np.ma.masked_equal([0, 0, 0, BASE + 1], 0))[0] == (BASE,)
    assert counted(np.array([1, 2, BASE]))[0] == (0,)


def test_floats_are_not_copied_unless_they_are_shifted():
    rows = np.full((3, 2), float(BASE))
    source = open_source(rows)
    assert source.origins([0, 1]) == (0, 0)
    assert np.shares_memory(source.read(0, 3, [0, 1], (0, 0)), rows)
    assert source.read(0, 1, [1, 0], (BASE + 1, 0)).tolist() == [[-1, BASE]]
    assert (rows == BASE).all()


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_times_count_in_seconds_in_every_unit_and_input(unit):
    milliseconds = np.r_[np.random.default_rng(0).integers(-2e12, 2e12, 200), 1100, -1]
    times = np.append(milliseconds.astype("M8[ms]"), np.datetime64("NaT")).astype(f"M8[{unit}]")
    seconds = np.append(milliseconds / 1000, np.nan)
    zoned = pd.Series(times).dt.tz_localize("UTC").dt.tz_convert("America/Lima")
    np.save("t.npy", times)
    zarr.create_array("t.zarr", data=times)
    zoned.to_frame("t").to_parquet("t.parquet")
    arrays = times, list(times), da.from_array(times, chunks=70), times - np.datetime64(0, "s")
    for data in (*arrays, zoned, list(zoned), pd.Index(zoned), pl.Series(times), "t.npy", "t.zarr", "t.parquet"):
        origins, rows = counted(data)
        assert origins == (0,)
        np.testing.assert_array_equal(rows[:, 0], seconds)


def test_a_fit_drops_missing_times_and_answers_for_times():
    times = pd.to_datetime(np.random.default_rng(0).integers(1.6e9, 1.7e9, 1000), unit="s")
    with pytest.warns(dopt.DoptWarning, match="Dropped 10 of 1,000"):
        density = dopt.fit(times.where(np.arange(1000) >= 10))
    moment = pd.Timestamp(1.65e9, unit="s")
    for given in (moment, moment.to_pydatetime(), moment.as_unit("ns").asm8, np.array([moment], "M8[ns]")):
        assert density.logpdf(given) == density.logpdf(1.65e9)
        assert density.probability(upper=given) == density.probability(upper=1.65e9)


def test_a_nanosecond_clock_counts_from_a_whole_second():
    times = (TICKS + 500).astype("M8[ns]")
    for data in (times, pd.Series(times), pl.Series(times)):
        origins, rows = counted(data)
        assert origins == (BASE // 10**9,)
        np.testing.assert_array_equal(rows[:, 0], (STEPS + 500) / 1e9)


def test_a_table_is_shifted_once_wherever_it_is_held(tmp_path, monkeypatch):
    monkeypatch.setattr("dopt.io.table.CHUNK_VALUES", 100)
    np.save("t.npy", TICKS)
    for data in (TICKS, "t.npy", da.from_array(TICKS, chunks=400), pd.Series(TICKS), pl.LazyFrame({"t": TICKS})):
        table = load_table(open_source(data), [0], lambda: tmp_path, (BASE,))
        chunks = table.chunked(350)
        assert chunks.dtype == np.float64
        for rows in (table.whole(), chunks.compute()):
            np.testing.assert_array_equal(rows[:, 0], STEPS)


def test_import_keeps_the_differences(dopt_command):
    pd.DataFrame({"v": STEPS / 2, "t": TICKS}).to_parquet("t.parquet")
    assert dopt_command("import", "t.parquet", "t.zarr").status == 0
    assert dopt_command("import", "t.zarr", "again.zarr", "--columns", "t,v").status == 0
    assert dopt_command("import", "t.zarr", "plain.zarr", "--columns", "v").status == 0
    assert zarr.open("t.zarr").attrs.asdict().items() >= {"version": 2, "origins": [0, BASE]}.items()
    assert zarr.open("plain.zarr").attrs.asdict() == {"format": "dopt-table", "version": 1, "columns": ["v"]}
    origins, rows = counted("again.zarr")
    assert origins == (BASE, 0)
    np.testing.assert_array_equal(rows, np.c_[STEPS, STEPS / 2])
    assert_reads("t.zarr", "vt", np.c_[STEPS / 2, TICKS])
    np.testing.assert_array_equal(dopt.read("t.zarr").read(0, 1500, [1], [BASE + 7])[:, 0], STEPS - 7)
    zarr.open("t.zarr").attrs["origins"] = [0]
    with pytest.raises(dopt.DataError, match="damaged"):
        dopt.read("t.zarr")


def test_scores_and_corners_count_from_the_models_origins():
    density = dopt.fit(STEPS)
    expected = density.logpdf(STEPS)
    density._space = replace(density._space, origins=(BASE,))
    np.save("t.npy", TICKS)
    for data in (TICKS, TICKS.tolist(), pl.Series(TICKS), da.from_array(TICKS, chunks=400), "t.npy"):
        np.testing.assert_array_equal(density.logpdf(data), expected)
        np.testing.assert_array_equal(np.concatenate(list(stream_scores(density, open_source(data), None))), expected)
    assert density.logpdf(int(TICKS[0])) == expected[0]
    assert np.ravel(corners(density._space, BASE - 3, {"x0": np.int64(BASE + 5)})).tolist() == [-3, 5]


@pytest.mark.parametrize("estimate", [dopt.fit, dopt.boost, lambda rows: dopt.smooth(dopt.fit(rows))])
def test_a_model_keeps_the_differences_of_huge_integers(estimate, tmp_path):
    ticks = BASE + np.random.default_rng(0).integers(0, 2000, 20_000)
    table = {"tick": ticks, "late": (ticks - BASE) / 2000 + np.random.default_rng(1).normal(0, 0.1, 20_000)}
    estimate(table).save(tmp_path / "m.zarr")
    density = dopt.load(tmp_path / "m.zarr")
    assert density.marginal("tick").pdf(ticks[:300]).mean() == pytest.approx(1 / 2000, rel=0.1)
    assert density.probability({"tick": BASE + 10}, {"tick": BASE + 110}) == pytest.approx(0.05, abs=0.01)
    assert np.median(density.conditional({"tick": BASE + 500}).sample(999, seed=0)) == pytest.approx(0.25, abs=0.05)
    assert np.mean(density.pdf(table) > density.level(0.9)) == pytest.approx(0.9, abs=0.03)
    assert np.median(density.sample(999, seed=0)[:, 0]) - BASE == pytest.approx(1000, abs=300)


def test_bounds_count_from_the_origin():
    density = dopt.fit(BASE + np.arange(5, 96), bounds=(BASE + 1, BASE + 101), transform="linear")
    np.testing.assert_allclose(density.pdf([BASE, BASE + 1, BASE + 101, BASE + 102]), [0, 0.01, 0.01, 0])


@pytest.mark.slow
@pytest.mark.parametrize("constant", [2**53 + 1, 2**63 - 5, 5 - 2**63, 2**64 - 5])
@pytest.mark.parametrize("in_file", [False, True])
def test_a_large_constant_keeps_its_digits(constant, in_file, tmp_path):
    frame = pd.DataFrame({"k": constant, "x": np.random.default_rng(0).normal(size=200)})
    frame.to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(dopt.DoptWarning, match="constant: 'k'"):
        dopt.fit(tmp_path / "t.csv" if in_file else frame).save(tmp_path / "m.zarr")
    density = dopt.load(tmp_path / "m.zarr")
    assert density.info["constant"] == {"k": constant}
    assert density.synthesize(3, frame="arrow")["k"].to_pylist() == [constant] * 3
    assert density.impute({"k": [constant - 1, None], "x": [0.0, 0.0]})["k"] == [constant - 1, constant]
    rows = [[constant - 1, 0.0], [np.nan, 0.0]]
    assert [row[0] for row in density.impute(rows)] == [constant - 1, constant]
