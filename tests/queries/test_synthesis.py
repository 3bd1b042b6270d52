import datetime as dt
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import orders
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import cross_val_score

import dopt

RNG = np.random.default_rng(0)
N = 3000


def test_a_classifier_cannot_tell_the_rows_from_fresh_ones(of_orders):
    both = pd.concat([orders(4000, seed=1), of_orders.synthesize(4000, seed=1)], ignore_index=True)
    both = both.assign(day=both["day"].dt.day_of_year, shop=both["shop"].astype("category"))
    is_real = np.arange(8000) < 4000
    assert (
        cross_val_score(HistGradientBoostingClassifier(max_iter=40), both, is_real, cv=2, scoring="roc_auc").mean()
        < 0.55
    )


def test_gaps_fall_where_the_table_has_them(of_orders):
    drawn = of_orders.synthesize(20_000, seed=1)
    shares = drawn["price"].isna().groupby(drawn["shop"]).mean()
    assert shares.to_dict() == pytest.approx({"$web$": 0.02, "north": 0.02, "south": 0.5}, abs=0.04)
    assert drawn.drop(columns="price").notna().all(axis=None)


def test_columns_that_go_missing_together_do_so_again():
    x = RNG.normal(size=(N, 3))
    x[x[:, 0] > 0.5, 1:] = np.nan
    drawn = dopt.estimate(x).synthesize(5000, seed=0)
    assert (drawn["x1"].isna() == drawn["x2"].isna()).all()
    assert (drawn["x1"].isna() == (drawn["x0"] > 0.5)).mean() > 0.98


def test_no_rows_are_copied_even_from_a_table_of_copies():
    table = orders(500).query("tip > 0")
    drawn = dopt.estimate(pd.concat([table] * 6)).synthesize(5000, seed=0)
    assert not drawn["tip"].isin(table["tip"]).any()


def test_every_type_comes_back():
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(0, 10**7, N), unit="s")
    table = pd.DataFrame(
        {
            "text": RNG.choice(["a", "b"], N),
            "unused": pd.Categorical(RNG.choice([3, 7], N), [3, 5, 7]),
            "ordered": pd.Categorical(RNG.choice(["lo", "hi"], N), ["lo", "hi"], ordered=True),
            "flag": RNG.random(N) < 0.3,
            "maybe": pd.array(RNG.choice([True, False, None], N), "boolean"),
            "byte": RNG.integers(0, 256, N).astype(np.uint8),
            "one": 1,
            "count": pd.array(np.where(RNG.random(N) < 0.2, None, RNG.poisson(40, N)), "Int32"),
            "whole": RNG.poisson(40, N).astype(float),
            "single": RNG.normal(size=N).astype(np.float32),
            "huge": 2**60 + RNG.integers(0, 500, N),
            "zoned": times.tz_localize("UTC").tz_convert("Asia/Tokyo"),
            "fine": pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(0, 10**6, N), unit="ns"),
            "date": times.date,
            "clock": times.time,
            "wait": pd.to_timedelta(RNG.poisson(30, N), unit="min"),
        }
    )
    with pytest.warns(dopt.DoptWarning, match="constant: 'one'"):
        density = dopt.estimate(table, effort="quick")
    drawn = density.synthesize(N, seed=0)
    pd.testing.assert_series_equal(drawn.dtypes, table.dtypes)
    assert (type(drawn["date"][0]), type(drawn["clock"][0])) == (dt.date, dt.time)
    for name in ("byte", "one", "count", "huge", "zoned", "fine", "date", "clock", "wait"):
        low, middle, high = table[name].dropna().sort_values().iloc[[N // 3, N // 2 - 200, 2 * N // 3]]
        assert low <= sorted(drawn[name].dropna())[N // 2 - 200] <= high, (name, middle)
    assert np.isfinite(density.logpdf(drawn)).all()
    assert density.synthesize(5, frame="arrow").schema.field("zoned").type.tz == "Asia/Tokyo"
    assert density.synthesize(5, frame="polars").schema["ordered"] == pl.Enum(["lo", "hi"])
    assert density.synthesize(0).dtypes.equals(drawn.dtypes)


def test_polars_and_arrow_get_their_schemas_back():
    table = pl.from_pandas(orders(300)).with_columns(
        pl.col("day").dt.date(), pl.col("size").cast(pl.Enum(["S", "M", "L"]))
    )
    assert dopt.estimate(table).synthesize(9, frame="polars").schema == table.schema
    arrow = pa.table(
        {"code": pa.array([5, 9] * 50).dictionary_encode(), "x": pa.array(RNG.normal(size=100), pa.float32())}
    )
    assert dopt.estimate(arrow).synthesize(9, frame="arrow").schema == arrow.schema


ESTIMATORS = {
    "fit": dopt.fit,
    "smooth": lambda table: dopt.smooth(dopt.fit(table[["price", "tip"]])),
    "boost": lambda table: dopt.boost(table, models=1),
    "estimate": dopt.estimate,
    "classes": lambda table: dopt.estimate(table.assign(shop=np.resize(["a", "b"], len(table)))),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_steps_piles_and_signs_are_kept(name, tmp_path):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "price": np.round(rng.exponential(3, N) * 20) / 20,
            "tip": np.where(rng.random(N) < 0.3, 0, rng.exponential(size=N)),
            "value": np.minimum(100 * rng.normal(3000, 1000, N).clip(100).astype(int), 400_001),
        }
    )
    ESTIMATORS[name](table).save(tmp_path / "m.zarr")
    drawn = dopt.load(tmp_path / "m.zarr").synthesize(20_000, seed=0)
    assert (drawn[["price", "tip"]] >= 0).all(axis=None)
    assert (drawn["price"] == np.round(drawn["price"] * 20) / 20).all()
    assert (drawn["tip"] == 0).mean() == pytest.approx((table["tip"] == 0).mean(), abs=0.02)
    if "value" in drawn:
        assert (drawn["value"].dtype, drawn["value"].max()) == (np.int64, 400_001)
        assert (drawn["value"] == 400_001).mean() == pytest.approx((table["value"] == 400_001).mean(), abs=0.02)
        assert set(drawn["value"] % 100) == {0, 1}


def test_given_columns_stay_and_steer_the_rest(of_orders):
    drawn = of_orders.synthesize(3000, seed=0, given={"price": 25.0, "size": ["M", "L"]})
    assert (list(drawn), set(drawn["price"]), set(drawn["size"])) == (of_orders.columns, {25.0}, {"M", "L"})
    assert (drawn["shop"] == "$web$").mean() > 0.9
    assert drawn.equals(of_orders.synthesize(3000, seed=0, given={"price": 25.0, "size": ["M", "L"]}))
    with pytest.warns(dopt.DoptWarning), pytest.raises(dopt.OptionError, match="never seen"):
        of_orders.synthesize(1, given={"shop": "east"})


def test_a_frame_that_is_unknown_or_absent_is_named(of_orders, monkeypatch):
    with pytest.raises(dopt.OptionError, match="frame must be"):
        of_orders.synthesize(1, frame="numpy")
    monkeypatch.setitem(sys.modules, "polars", None)
    with pytest.raises(dopt.OptionError, match="needs polars"):
        of_orders.synthesize(1, frame="polars")


def test_dates_keep_to_working_days_and_to_local_midnight():
    days = pd.DatetimeIndex(np.random.default_rng(0).choice(pd.bdate_range("2015-01-01", periods=1000), N))
    drawn = dopt.estimate({"plain": days, "zoned": days[::-1].tz_localize("Europe/Paris")}).synthesize(2000, seed=0)
    assert set(drawn["plain"].dt.day_of_week) == {0, 1, 2, 3, 4}
    assert set(drawn["zoned"].dt.hour) == {0}


def test_a_mark_beside_gaps_is_no_constant():
    x = np.random.default_rng(0).normal(size=N)
    drawn = dopt.estimate({"x": x, "mark": np.where(x > 1, 1, np.nan)}).synthesize(2000, seed=0)
    assert ((drawn["mark"] == 1) == (drawn["x"] > 1)).mean() > 0.98


def test_dates_that_come_in_batches_stay_whole_days():
    rng = np.random.default_rng(0)
    batches = np.r_[rng.choice(rng.integers(0, 400, 40) * 7, N), rng.integers(2800, 4000, 300)]
    days = pd.Timestamp("2010-01-01") + pd.to_timedelta(batches, unit="D")
    drawn = dopt.estimate({"day": days, "shop": rng.choice(["a", "b"], len(days))}).synthesize(3000, seed=0)["day"]
    assert (drawn == drawn.dt.normalize()).all()


@pytest.mark.parametrize("estimator", [dopt.fit, dopt.estimate])
@pytest.mark.parametrize("n", [5, 300])
def test_values_that_never_repeat_keep_their_steps(estimator, n):
    rng = np.random.default_rng(0)
    table = {"day": pd.date_range("2024-01-01", periods=n), "price": 50 * rng.permutation(10_000)[:n]}
    drawn = estimator(table, columns=list(table)).synthesize(500, seed=0)
    assert (drawn["day"] == drawn["day"].dt.normalize()).all()
    assert (drawn["price"] % 50 == 0).all() == (n > 5)


@pytest.mark.slow
def test_a_rule_that_no_row_breaks_is_kept_unless_it_is_given_otherwise():
    rng = np.random.default_rng(0)
    net, postage = rng.lognormal(4, 1, 120).round(2), rng.choice([0, 4.95], 120)
    density = dopt.estimate({"net": net, "postage": postage, "total": (net + postage).round(2)}, effort="quick")
    rows = density.synthesize(30_000, seed=1)
    assert np.abs(rows["net"] + rows["postage"] - rows["total"]).max() < 0.011
    assert density.synthesize(2, given={"net": 10, "postage": 0, "total": 99})["total"].tolist() == [99, 99]


@pytest.mark.slow
def test_a_blank_that_counts_as_zero_in_a_sum_stays_so():
    rng = np.random.default_rng(0)
    wage = rng.lognormal(8, 0.3, 800).round(2)
    bonus = np.where(rng.random(800) < 0.3, 50 * np.ceil(rng.lognormal(2, 0.7, 800)), np.nan)
    density = dopt.estimate({"wage": wage, "bonus": bonus, "pay": (wage + np.nan_to_num(bonus)).round(2)})
    rows = density.synthesize(5000, seed=1)
    assert np.abs(rows["wage"] + rows["bonus"].fillna(0) - rows["pay"]).max() < 0.011
    assert abs(rows["bonus"].isna().mean() - np.isnan(bonus).mean()) < 0.03
    assert (rows["bonus"] <= 50).mean() < 0.01
    assert density.rules[0].holds({"wage": [10, 10], "bonus": [None, None], "pay": [10, 60]}).tolist() == [True, False]


@pytest.mark.slow
def test_two_dates_that_few_rows_have_keep_their_order():
    rng = np.random.default_rng(0)
    hired = rng.integers(0, 5000, 800)
    left = np.where(np.arange(800) < 90, hired + (5200 - hired) * rng.uniform(0.05, 1, 800), np.nan).round()
    table = pd.DataFrame({"hired": hired, "left": left}).apply(pd.to_datetime, unit="D")
    rows = dopt.estimate(table, effort="quick").synthesize(3000, seed=1)
    assert rows["left"].notna().any() and not (rows["left"] < rows["hired"]).any()
