import numpy as np
import pandas as pd
import pytest

import dopt
from dopt.data.dates import TimeReader, find_dates
from dopt.data.types import ColumnType

TIMES = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.random.default_rng(0).integers(0, 10**6, 300), unit="min")


def seconds(words, order=None):
    found, _ = find_dates(words, order)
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


def test_a_bad_date_is_named(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("day,n\n" + "".join(f"2024-02-{k:02},{k % 7}\n" for k in range(1, 31)))
    with pytest.raises(dopt.DataError, match="'day' holds times, but '2024-02-30' is not one"):
        dopt.estimate(path)
