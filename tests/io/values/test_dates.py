import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import as_estimate_reads
from pyarrow import parquet

import dopt
from dopt.io.types import ColumnType
from dopt.io.values.dates import TimeReader, find_dates
from dopt.io.write.spelling import Speller

TIMES = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.random.default_rng(0).integers(0, 10**6, 300), unit="min")


def seconds(words, order=None):
    found = find_dates(words, order)
    return TimeReader("t", found, 0)(np.array(words, object)), found


@pytest.mark.parametrize(
    "day",
    ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y"],
)
@pytest.mark.parametrize("clock", ["", " %H:%M", "T%H:%M:%S.000", " %I:%M:%S %p"])
def test_each_spelling_gives_the_same_instants(day, clock):
    times = TIMES if clock else TIMES.normalize()
    np.testing.assert_array_equal(seconds(list(times.strftime(day + clock)))[0], times.as_unit("s").asi8)


@pytest.mark.parametrize(
    ("words", "zone"),
    [
        (["2024-01-01T12:00:00Z", "2024-01-01 13:00 UTC"], "UTC"),
        (["2024-01-01T17:30:00+05:30", "1 Jan 2024 18:30 +0530"], "+05:30"),
        (["2024-01-01 07:00-05", "2024-01-01 14:00+01:00"], "UTC"),
    ],
)
def test_offsets_are_taken_away(words, zone):
    found, own = seconds(words)
    assert (found.tolist(), own.zone) == ([1704110400, 1704114000], zone)


@pytest.mark.parametrize("text", ["2024-07-01 14:00", "1 July 2024, 2:00 pm"])
def test_a_time_with_no_zone_is_in_that_of_its_column(text):
    reader = TimeReader("t", ColumnType("time", "timestamp[s]", zone="Europe/Paris"), 0)
    assert reader(np.array([text], object))[0] == pd.Timestamp("2024-07-01 12:00Z").timestamp()


@pytest.mark.parametrize(
    "words", [["1.2.10", "1.2.11"], ["May", "June"], ["10.0.0.1"], ["12", "20240101"], ["40/40/40"]]
)
def test_other_text_is_no_time(words):
    assert find_dates(words, None) is None


def test_an_order_that_cannot_be_told_is_warned_of_and_can_be_stated(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("day,n\n" + "".join(f"0{1 + k % 3}/0{4 + k % 5}/2024,{k % 7}\n" for k in range(60)))
    with pytest.warns(dopt.DoptWarning, match="'day'.*several orders"):
        dopt.estimate(path)
    for order, months in (("dmy", {4, 5, 6, 7, 8}), ("mdy", {1, 2, 3})):
        drawn = dopt.estimate(dopt.read(path, dates=order)).synthesize(50, seed=0)
        assert set(drawn["day"].dt.month) == months


def read_dates(**columns):
    """The first column, as `estimate` reads it."""
    return as_estimate_reads(pd.DataFrame(columns))[1][:, 0].tolist()


@pytest.mark.parametrize("spelling", ["%m/%d/%Y", "%d/%m/%Y", "%d.%m.%y"])
@pytest.mark.parametrize(("step", "periods"), [("MS", 12), ("MS", 36), ("QS", 4), ("QS", 20), ("D", 5), ("6h", 48)])
def test_firsts_of_months_are_told_from_days_of_january(spelling, step, periods):
    times = pd.date_range("2021-01-01", periods=periods, freq=step)
    with pytest.warns(dopt.DoptWarning, match="'t'.*several orders"):
        assert read_dates(t=times.strftime(spelling + " %H:%M" * (step == "6h"))) == since_1970(times)


@pytest.mark.parametrize(("start", "step"), [("2015-01-31", "ME"), ("2001-03-01", "D")])
def test_a_short_year_is_not_put_first(start, step):
    times = pd.date_range(start, periods=100, freq=step)
    with pytest.warns(dopt.DoptWarning, match="'t'.*several orders"):
        assert read_dates(t=times.strftime("%d.%m.%y")) == since_1970(times)


STARTS = pd.date_range("2024-01-01", periods=6, freq="MS")
ENDS = STARTS + pd.offsets.MonthEnd()


@pytest.mark.parametrize("spelling", ["%m/%d/%Y", "%d/%m/%Y"])
def test_a_column_settles_the_order_of_the_others(spelling):
    assert read_dates(start=STARTS.strftime(spelling), end=ENDS.strftime(spelling)) == since_1970(STARTS)


@pytest.mark.parametrize("spellings", [["%m.%d.%Y"], ["%m/%d/%Y", "%d/%m/%Y"]])
def test_columns_of_another_form_or_that_disagree_settle_nothing(spellings):
    with pytest.warns(dopt.DoptWarning, match="'start'.*several orders"):
        read_dates(start=STARTS.strftime("%m/%d/%Y"), **{own: ENDS.strftime(own) for own in spellings})


@pytest.mark.parametrize("step", [1, -1])
def test_one_table_settles_the_order_of_the_other(step):
    days = list(STARTS.strftime("%m/%d/%Y")) * 40
    a, b = [{"t": days}, {"t": [*days, "01/15/2024"]}][::step]
    assert dopt.compare(a, b, columns=["t"]).p_value > 0.5


@pytest.mark.parametrize("last", [2011, 2012])
def test_fiscal_years_are_labels(last):
    years = [f"{year}-{year - 1999:02}" for year in range(2001, last + 1)]
    (column,), rows = as_estimate_reads({"year": years * 9})
    assert [column.levels[int(code)] for code in rows[:, 0]] == years * 9
    assert read_dates(t=["2011-11", "2011-12"]) == since_1970(pd.to_datetime(["2011-11-01", "2011-12-01"]))
    with pytest.warns(dopt.DoptWarning, match="'2011-12' in 't' is taken as a month"):
        read_dates(t=["2011-12"] * 9)


def test_a_date_of_unknown_order_is_called_so():
    with pytest.raises(dopt.DataError, match="'t' has the date '03/04/2024', but the order"):
        TimeReader("t", ColumnType("time", "timestamp[s]"), 0)(pa.array(["03/04/2024"]))


@pytest.mark.slow
def test_polars_gets_the_instants_of_an_offset_that_it_lacks():
    times = [f"2024-01-0{day}T10:00:00+05:30" for day in (1, 2, 3)]
    density = dopt.estimate({"t": times * 40, "n": np.arange(120) % 7}, effort="quick")
    drawn = density.synthesize(20, seed=0, frame="polars")["t"].to_list()
    filled = density.impute(pl.DataFrame({"t": [None], "n": [1]}))["t"].to_list()
    assert set(drawn + filled) <= set(map(dt.datetime.fromisoformat, times))


@pytest.mark.parametrize(
    ("cells", "fill"),
    [
        (["09:45", "24:00"], "10:30"),
        (["9:45 AM", "11:15 PM"], "1:30 PM"),
        (["09:45:10.250", "11:15:00.000"], "10:30:00.125"),
        (["2024-03-29T01:00:00+01:00", "2024-04-02T01:00:00+02:00"], "2024-03-31T10:00:00+00:00"),
        (["2024-03-29 01:00+0530"], "2024-03-31 10:00+0530"),
        (["2024-03-29 01:00:00 UTC"], "2024-03-31 10:00:00 UTC"),
    ],
)
def test_a_filled_time_is_spelled_like_its_neighbours(cells, fill):
    (*known, wanted), column = seconds([*cells, fill])
    numbers, fills = np.array([*known, np.nan]), np.array([np.nan] * len(cells) + [wanted])
    assert Speller(column, 0)(pa.array([*cells, None]), numbers, fills)[-1].as_py() == fill


def test_a_bad_date_is_named(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("day,n\n" + "".join(f"2024-02-{k:02},{k % 7}\n" for k in range(1, 31)))
    with pytest.raises(dopt.DataError, match="'day' holds times, but '2024-02-30' is not one"):
        dopt.estimate(path)


def since_1970(times):
    return [(time - dt.datetime(1970, 1, 1)).total_seconds() for time in times]


FAR = [dt.datetime(2024, 1, day) for day in range(1, 30)] + [dt.datetime(9999, 12, 31), dt.datetime(1500, 6, 1)]


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ"])
def test_iso_text_beyond_the_reach_of_nanoseconds(spelling):
    assert as_estimate_reads({"at": [time.strftime(spelling) for time in FAR]})[1][:, 0].tolist() == since_1970(FAR)


def test_sparks_times_do_not_wrap(tmp_path):
    table = pa.table({"until": pa.array(FAR, pa.timestamp("us"))})
    parquet.write_table(table, tmp_path / "t.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert as_estimate_reads(tmp_path / "t.parquet")[1][:, 0].tolist() == since_1970(FAR)


@pytest.mark.parametrize("text", ["2024-01-05 05:30", "5 Jan 2024 5:30 am"])
def test_a_time_with_no_zone_takes_the_offset_of_its_column(text):
    _, own = seconds([f"2024-01-{day:02}T10:00:00+05:30" for day in range(1, 30)])
    assert TimeReader("at", own, 0)(pa.array([text])).tolist() == since_1970([dt.datetime(2024, 1, 5)])


@pytest.mark.parametrize("place", [0, 7])
def test_a_date_among_datetimes_leaves_them_their_clocks(place):
    times = [dt.datetime(2024, 1, 2, hour, 30) for hour in range(24)]
    times[place] = dt.datetime(2024, 1, 1)
    cells = pd.Series([*times[:place], dt.date(2024, 1, 1), *times[place + 1 :]], dtype=object)
    assert as_estimate_reads(pd.DataFrame({"at": cells}))[1][:, 0].tolist() == since_1970(times)
