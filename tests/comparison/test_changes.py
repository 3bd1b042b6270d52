import datetime as dt

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import orders

import dopt

pytestmark = pytest.mark.slow


def series(n=20_000, seed=0):
    return np.random.default_rng(seed).normal(size=(n, 3))


def test_changes_are_placed_and_explained_whatever_the_chunks(client):
    x = series()
    x[4321:, 0] += 0.8
    x[13_579:, 2] *= 2
    found = dopt.changes(x)
    assert [change.at for change in found] == pytest.approx([4321, 13_579], abs=40)
    assert [change.comparison.regions()[0].columns for change in found] == [["x0"], ["x2"]]
    assert found[1].comparison.info["rows"] == [found[1].at - found[0].at, len(x) - found[1].at]
    lazily = dopt.changes(da.from_array(x, (3000, 3)), client=client)
    assert [(own.at, own.comparison.regions()) for own in lazily] == [
        (own.at, own.comparison.regions()) for own in found
    ]


def test_a_sharp_change_inside_a_block_is_one_change_and_a_burst_is_two():
    x = series()
    x[5040:, 0] += 10
    x[12_000:12_300, 1] = np.nan
    assert [change.at for change in dopt.changes(x)] == pytest.approx([5040, 12_000, 12_300], abs=2)


def test_a_steady_series_has_none_though_it_has_a_clock():
    table = orders(5000).assign(time=pd.date_range("2024-01-01", periods=5000, freq="h"))
    with pytest.warns(dopt.DoptWarning, match="order of the rows: 'time'"):
        assert dopt.changes(table) == []


@pytest.mark.parametrize("options", [{}, {"chunk_rows": 1000}])
def test_rows_in_any_order_are_ordered_by_a_column(options):
    rng = np.random.default_rng(0)
    table = orders(6000).assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(200, size=6000), "D"))
    table.loc[(table["day"] >= "2024-03-15") & (table["shop"] == "south"), "shop"] = "east"
    (change,) = dopt.changes(table, by="day", **options)
    assert change.at == dt.datetime(2024, 3, 15)
    assert list(change.comparison.info["only_in_b"]["levels"]["shop"]) == ["east"]
    assert "day" not in change.comparison.columns


def test_a_window_bounds_the_rows_that_are_compared():
    x = series(6000)
    x[2500:, 1] += 3
    (change,) = dopt.changes(x, window=300)
    assert change.at == pytest.approx(2500, abs=3)
    assert change.comparison.info["rows"] == [300, 300]


@pytest.mark.parametrize("n", [1, 3, 30])
def test_a_short_series_has_none(n):
    assert dopt.changes(series(n)) == []


def test_copies_of_rows_are_no_changes_and_hide_none():
    x = series(1000).repeat(5, axis=0)
    assert dopt.changes(x) == []
    x[3000:, 0] += 3
    assert [change.at for change in dopt.changes(x)] == pytest.approx([3000], abs=15)


@pytest.mark.parametrize(("by", "message"), [("shop", "'shop' has labels"), ("dya", "for by"), ("one", "too few")])
def test_a_column_that_cannot_order_the_rows_is_named(by, message):
    with pytest.raises(dopt.DoptError, match=message):
        dopt.changes(orders(100).assign(one=1), by=by)


@pytest.mark.parametrize("start", [900, 1203])
def test_a_short_episode_is_two_changes(start):
    x = series(2000)
    x[start : start + 18, 0] += 10
    assert [change.at for change in dopt.changes(x)] == pytest.approx([start, start + 18], abs=2)


@pytest.mark.filterwarnings("ignore:Left out:dopt.DoptWarning")
@pytest.mark.parametrize("how", ["by", "in order", "no time"])
def test_cycles_are_no_changes_and_hide_no_outage(how):
    time = pd.date_range("2023-01-01 07:00", periods=24 * 364, freq="h")
    load = 3 * np.sin(time.hour / 24 * 2 * np.pi) - 4 * (time.day_of_week > 4) + series(len(time))[:, 0]
    table = pd.DataFrame({"time": time, "month": time.month, "load": load})
    table = table[["load"]].copy() if how == "no time" else table
    options = {"by": "time"} if how == "by" else {}
    assert dopt.changes(table, **options) == []
    table.loc[4000 : 4000 + 14 * 24 - 1, "load"] = 0
    found = [change.at for change in dopt.changes(table, **options)]
    rows = time.get_indexer(found) if how == "by" else found
    assert list(rows) == pytest.approx([4000, 4000 + 14 * 24], abs=6)


@pytest.mark.parametrize("seed", [2, 6, 7])
def test_a_block_that_straddles_a_change_is_no_episode(seed):
    x = series(seed=seed)
    x[5040:, 0] += 10
    x[12_000:12_300, 1] = np.nan
    assert len(dopt.changes(x)) == 3
