import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import as_estimate_reads
from pyarrow import parquet

import dopt
from dopt.schema import type_inference


@pytest.fixture(autouse=True)
def short_head(monkeypatch):
    monkeypatch.setattr(type_inference, "_HEAD_ROWS", 50)


def log(start, end, spelling, path):
    times = pd.date_range(start, end, freq="20min", unit="s")
    pd.DataFrame({"at": times.strftime(spelling), "n": np.arange(len(times)) % 7}).to_csv(path, index=False)
    return times.asi8


@pytest.mark.parametrize("spelling", ["%m/%d/%Y %H:%M", "%d/%m/%Y %H:%M", "%a %m-%d-%Y %H:%M"])
@pytest.mark.parametrize("start", ["2024-01-01", "2024-01-02"])
def test_later_rows_settle_the_order_of_dates(start, spelling, tmp_path):
    seconds = log(start, "2024-01-14", spelling, tmp_path / "t.csv")
    for data in (tmp_path / "t.csv", pd.read_csv(tmp_path / "t.csv")):
        np.testing.assert_array_equal(as_estimate_reads(data)[1][:, 0], seconds)


def test_an_order_that_later_rows_leave_open_is_the_shortest_and_is_warned_of(tmp_path):
    seconds = log("2024-01-01", "2024-01-05", "%m/%d/%Y %H:%M", tmp_path / "t.csv")
    with pytest.warns(dopt.DoptWarning, match="'at'.*taken as month, day, year"):
        np.testing.assert_array_equal(as_estimate_reads(tmp_path / "t.csv")[1][:, 0], seconds)


def test_a_leading_zero_far_down_makes_codes():
    (own,), rows = as_estimate_reads({"zip": ["94110", "60614"] * 100 + ["02134"]})
    assert [own.levels[int(code)] for code in rows[-3:, 0]] == ["94110", "60614", "02134"]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("as_text", [False, True])
def test_a_file_with_no_zone_is_in_utc_wherever_it_is_listed(step, as_text, tmp_path):
    for name, zone in ("zoned", "Asia/Tokyo"), ("plain", None):
        table = pa.table({"at": pa.array([1_700_000_000], pa.timestamp("s", zone))})
        if as_text:
            table.to_pandas().to_csv(tmp_path / name, index=False)
        else:
            parquet.write_table(table, tmp_path / name)
    with pytest.warns(dopt.DoptWarning, match="'at' has a time zone in only some"):
        _, rows = as_estimate_reads([tmp_path / "zoned", tmp_path / "plain"][::step])
    assert rows.tolist() == [[1_700_000_000]] * 2
