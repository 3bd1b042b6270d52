import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import NORMAL, NORMAL_ROWS, orders

import dopt

FRESH = NORMAL.rvs(1000, random_state=1)
KINDS = {
    "average": lambda: dopt.estimate(NORMAL_ROWS),
    "classes": lambda: dopt.estimate(hidden(NORMAL_ROWS)),
    "steps": lambda: dopt.fit(NORMAL_ROWS),
    "boosted": lambda: dopt.boost(NORMAL_ROWS),
    "view": lambda: dopt.estimate(NORMAL_ROWS).marginal([0, 1, 2][::-1]).marginal(["x0", "x1", "x2"]),
}


def hidden(table, share=0.2):
    is_gap = np.random.default_rng(0).random(table.shape) < share
    return table.mask(is_gap) if isinstance(table, pd.DataFrame) else np.where(is_gap, np.nan, table)


@pytest.fixture(scope="module", params=KINDS)
def density(request):
    return KINDS[request.param]()


@pytest.fixture(scope="module")
def table():
    whole = orders(200, 1).astype({"items": "Int64", "paid": "boolean"}).set_axis(range(400, 0, -2))
    return hidden(whole).assign(note=[f"n{k}" if k % 3 else None for k in range(200)])


def test_a_gap_gets_its_conditional_median(density):
    x = hidden(FRESH[:200])
    before = x.copy()
    filled = density.impute(x)
    np.testing.assert_array_equal(x, before)
    np.testing.assert_array_equal(filled[~np.isnan(x)], x[~np.isnan(x)])
    rows = np.isnan(x[:, 1])
    np.testing.assert_allclose(filled[rows, 1], density.predict(1, x[rows]).median())


def test_draws_are_joint_and_follow_the_seed(density):
    x = np.where([True, True, False], np.nan, FRESH)
    first, second = density.impute(x, draws=2, seed=1)
    np.testing.assert_allclose(np.cov(first.T), NORMAL.cov, atol=0.15)
    assert np.corrcoef(first[:, 0], second[:, 0])[0, 1] < 0.25
    np.testing.assert_array_equal(density.impute(x, draws=1, seed=1), [first])


def test_intervals_from_draws_cover(of_orders):
    truth = orders(600, 2).dropna()
    draws = [own["price"] for own in of_orders.impute(truth.assign(price=np.nan), draws=39, seed=0)]
    low, high = np.sort(draws, axis=0)[[1, -2]]
    assert np.mean((low <= truth["price"]) & (truth["price"] <= high)) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("draws", [None, 1])
def test_a_pandas_frame_keeps_its_index_types_and_other_cells(of_orders, table, draws):
    filled = of_orders.impute(table, draws, seed=0)
    filled = filled[0] if draws else filled
    pd.testing.assert_frame_equal(filled.mask(table.isna()), table)
    assert list(filled.columns[filled.isna().any()]) == ["note"]
    assert (filled["price"] == filled["price"].round(2)).all()
    assert (filled["tip"] >= 0).all()
    assert (filled["day"] == filled["day"].dt.normalize()).all()


FORMS = {
    "polars": (pl.from_pandas, lambda own: own.to_pandas()),
    "lazy": (lambda own: pl.from_pandas(own).lazy(), lambda own: own.collect().to_pandas()),
    "arrow": (lambda own: pa.table(own.reset_index(drop=True)), lambda own: own.to_pandas()),
    "dict": (lambda own: pa.table(own.reset_index(drop=True)).to_pydict(), pd.DataFrame),
    "series": (dict, pd.DataFrame),
    "records": (lambda own: pa.table(own.reset_index(drop=True)).to_pylist(), pd.DataFrame),
    "dask": (lambda own: dd.from_pandas(own, npartitions=3, sort=False), lambda own: own.compute()),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_kind_of_table_comes_back_as_that_kind(of_orders, table, form):
    there, back = FORMS[form]
    given = there(table)
    filled = of_orders.impute(given)
    assert type(filled) is type(given)
    assert getattr(filled, "schema", None) == getattr(given, "schema", None) if form != "lazy" else True
    expected = of_orders.impute(table)
    for name in of_orders.columns:
        assert back(filled)[name].tolist() == expected[name].tolist()


def test_a_file_gives_a_frame(of_orders, table, tmp_path):
    table.to_csv(tmp_path / "a.csv", index=False)
    filled = of_orders.impute(tmp_path / "a.csv")
    assert list(filled.columns) == list(table.columns)
    for name in ("shop", "items", "price", "day"):
        assert filled[name].tolist() == of_orders.impute(table)[name].tolist()


def test_arrays_lists_and_single_rows():
    density = dopt.fit(NORMAL_ROWS)
    x = hidden(FRESH[:50])
    expected = density.impute(x)
    assert density.impute(x.astype(np.float32)).dtype == np.float32
    assert density.impute([[None if np.isnan(cell) else cell for cell in row] for row in x]) == expected.tolist()
    np.testing.assert_array_equal(density.impute(np.ma.array(np.nan_to_num(x), mask=np.isnan(x))).filled(9), expected)
    np.testing.assert_array_equal(density.impute(da.from_array(x, chunks=(20, 2))).compute(), expected)
    row = int(np.isnan(x).any(axis=1).argmax())
    np.testing.assert_array_equal(density.impute(x[row]), expected[row])
    assert density.impute(pd.Series(x[row], density.columns)).tolist() == expected[row].tolist()
    assert density.marginal(0).impute(pd.Series([np.nan, 1.0], name="x0"))[0] == pytest.approx(0, abs=0.05)


def test_a_label_that_was_never_seen_stays(of_orders):
    filled = of_orders.impute(orders(1).assign(shop="moon", price=np.nan))
    assert filled["shop"][0] == "moon"
    assert filled["price"][0] > 0


def test_a_constant_column_gets_its_value():
    with pytest.warns(dopt.DoptWarning, match="constant"):
        density = dopt.fit(np.insert(NORMAL_ROWS, 1, 7, axis=1))
    assert density.impute([[0.0, np.nan, 0.0, 0.0]]) == [[0, 7, 0, 0]]


def test_masked_integers_widen_if_their_fills_are_not_whole():
    density = dopt.fit(NORMAL_ROWS)
    expected = density.impute([[np.nan, 1, 0]])
    np.testing.assert_array_equal(density.impute(np.ma.masked_equal([[-9, 1, 0]], -9)).filled(9), expected)
    columns = {"x0": np.ma.masked_equal([-9], -9), "x1": [1], "x2": [0]}
    assert density.impute(columns)["x0"][0] == expected[0][0]


def test_the_partitions_of_a_draw_share_one_plausible_model(of_orders, monkeypatch):
    kind, states = type(of_orders._cube), []
    plausible = kind.plausible
    monkeypatch.setattr(kind, "plausible", lambda cube, rng: states.append(rng.random()) or plausible(cube, rng))
    frame = dd.from_pandas(orders(1).loc[[0] * 60].reset_index(drop=True).assign(price=np.nan), npartitions=3)
    (filled,) = of_orders.impute(frame, draws=1, seed=1)
    prices = filled.compute(scheduler="sync")["price"].to_numpy().reshape(3, 20)
    assert (len(states), len(set(states))) == (3, 1)
    assert len(np.unique(prices, axis=0)) == 3
