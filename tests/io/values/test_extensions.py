import decimal
import subprocess
import sys
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import as_estimate_reads
from pyarrow import parquet

import dopt

RNG = np.random.default_rng(5)
X = RNG.normal(size=300)


@pytest.mark.parametrize("freq", ["M", "Q-MAR", "Y", "W-WED", "D", "2h", "min", "ms", "ns"])
def test_periods_come_back_as_periods(freq):
    periods = pd.period_range("2015-01-01", periods=40, freq=freq)
    table = pd.DataFrame({"p": periods[RNG.integers(0, 40, 300)], "x": X})
    table.loc[:9, "p"] = pd.NaT
    density = dopt.estimate(table, effort="quick")
    drawn = density.synthesize(2000, seed=0)["p"]
    assert (density.types["p"], drawn.dtype) == ("time", periods.dtype)
    assert set(drawn.dropna()) == set(periods)
    assert drawn.isna().any()
    score = density.logpdf(table)[20]
    for value in (table["p"][20], str(table["p"][20]), table["p"][20].start_time):
        assert density.logpdf({"p": value, "x": X[20]}) == pytest.approx(score)


def test_periods_outside_the_reach_of_nanoseconds():
    years = pd.period_range("1500", periods=20, freq="Y")
    drawn = dopt.estimate({"p": pd.Series(years.repeat(15)), "x": X}, effort="quick").synthesize(500, seed=0)
    assert set(drawn["p"]) == set(years)


def test_a_period_may_be_given_or_end_a_range():
    months = pd.period_range("2020-01", periods=10, freq="M")
    density = dopt.estimate(pd.DataFrame({"p": months.repeat(30), "x": X}), effort="quick")
    assert density.probability({"p": months[0]}, {"p": months[1]}) == pytest.approx(0.2, abs=0.03)
    assert density.synthesize(2, seed=0, given={"p": months[3]})["p"].tolist() == [months[3]] * 2


@pytest.mark.parametrize("cells", [pd.cut(X, 3), pd.period_range("2020", periods=3, freq="M").repeat(100).astype("O")])
def test_filled_bins_and_periods_are_like_the_others(cells):
    table = pd.DataFrame({"c": pd.Series(cells, dtype=cells.dtype), "x": X})
    table.loc[:9, "c"] = None
    filled = dopt.estimate(table, effort="quick").impute(table)["c"]
    assert set(filled) == set(cells)


def test_periods_may_be_labels():
    table = pd.DataFrame({"p": pd.period_range("2020Q1", periods=3, freq="Q").repeat(100), "x": X})
    for data, types in ((table, {"p": "category"}), (table.astype({"p": "category"}), None)):
        density = dopt.estimate(data, types=types, effort="quick")
        assert density.levels == {"p": ["2020Q1", "2020Q2", "2020Q3"]}
        np.testing.assert_array_equal(density.logpdf(table), density.logpdf(table.astype({"p": str})))


@pytest.mark.slow
def test_periods_in_parquet_are_times_before_pandas_is_imported(tmp_path):
    pd.DataFrame({"p": pd.period_range("2020-01", periods=3, freq="M")}).to_parquet(tmp_path / "t.parquet")
    code = "import dopt, sys; print(next(dopt.read(sys.argv[1]).batches([0]))[0, 0])"
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "t.parquet"])
    assert float(printed) == pd.Timestamp("2020-01-01").timestamp()


@pytest.mark.parametrize("as_data", [pd.DataFrame, pa.table, lambda table: table.astype({"band": "interval"})])
def test_bins_keep_their_names(as_data):
    table = pd.DataFrame({"x": X, "band": pd.cut(X, [-9, -1, 1, 9])})
    density = dopt.estimate(as_data(table), effort="quick")
    assert set(density.levels["band"]) == {"(-9, -1]", "(-1, 1]", "(1, 9]"}
    for band in (pd.Interval(-1, 1), "(-1, 1]"):
        assert density.probability({"band": [band]}) == pytest.approx(np.mean(np.abs(X) < 1), abs=0.02)
    np.testing.assert_array_equal(density.logpdf(table), density.logpdf(table.astype({"band": str})))


def test_a_model_that_named_bins_as_records_still_knows_them():
    table = pd.DataFrame({"x": X, "band": pd.cut(X, [-9.5, 0, 9.5])})
    records = table.assign(band=[str({"left": float(own.left), "right": float(own.right)}) for own in table["band"]])
    density = dopt.estimate(records, effort="quick")
    np.testing.assert_array_equal(density.logpdf(table), density.logpdf(records))


def test_extension_columns_in_parquet(tmp_path):
    keys = [uuid.UUID(int=1), uuid.UUID(int=2)]
    columns = {
        "key": pa.array([key.bytes for key in keys] * 5, pa.uuid()),
        "json": pa.array(["{}", "[]"] * 5, pa.json_()),
        "amount": pa.array([decimal.Decimal("1.125"), None] * 5, pa.decimal64(12, 3)),
        "flag": pa.array([1, 0] * 5, pa.bool8()),
        "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((10, 2))),
    }
    parquet.write_table(pa.table(columns), tmp_path / "t.parquet")
    for data in (tmp_path / "t.parquet", pa.table(columns)):
        with pytest.warns(dopt.DoptWarning, match="records or complex numbers: 'tensor'"):
            types, rows = as_estimate_reads(data)
        assert [own.levels[-2:] for own in types] == [tuple(map(str, keys)), ("{}", "[]"), (), ("True", "False")]
        np.testing.assert_array_equal(rows[:2, 2], [1.125, np.nan])
