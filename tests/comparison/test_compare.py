import datetime as dt

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import orders

import dopt


def normals(n, p, seed=0):
    return np.random.default_rng(seed).normal(size=(2, n, p))


def inside(region, table):
    is_inside = np.ones(len(table), bool)
    for name in region.columns:
        x = table[name]
        own = x.isin(region.levels[name]) if name in region.levels else x.notna() & (not region.missing.get(name))
        own &= (x >= region.lower[name]) if name in region.lower else True
        own &= (x < region.upper[name]) if name in region.upper else True
        is_inside &= own | (x.isna() & region.missing.get(name, False))
    return is_inside


def changed_orders(n):
    table = orders(n, 1)
    table.loc[(table["shop"] == "north") & (table["items"] > 1), "price"] = np.nan
    table.loc[table["day"] >= "2024-12-01", "paid"] = False
    return table


@pytest.mark.parametrize("n", [3000, pytest.param(80_000, marks=pytest.mark.slow)])
def test_each_region_has_the_shares_that_its_bounds_select(n):
    a, b = orders(n), changed_orders(n)
    found = dopt.compare(a, b, permutations=19)
    assert len(found.regions()) >= 2
    for region in found.regions(0):
        assert (region.share_a, region.share_b) == pytest.approx((inside(region, a).mean(), inside(region, b).mean()))
    words = str(found)
    assert "shop is 'north' and items is at least 2 and price is" in words
    assert "paid is" in words
    assert any(
        abs(own.lower.get("day", dt.datetime.min) - dt.datetime(2024, 12, 1)).days < 3 for own in found.regions()
    )
    assert sum(found.shares.values()) == pytest.approx(1)
    assert found.shares["price"] > 5 * found.shares["size"]


@pytest.mark.parametrize("method", ["scan", "coupled"])
def test_a_shift_is_found_and_its_absence_is_not(method):
    a, b = normals(1000, 3)
    assert dopt.compare(a, b, method=method, permutations=0).log_bayes_factor < 3
    found = dopt.compare(a, b + np.array([0, 0.5, 0]), method=method, permutations=39)
    assert (found.p_value, found.regions()[0].columns) == (1 / 40, ["x1"])
    assert found.log_bayes_factor > 10


def test_the_order_of_the_rows_and_of_the_tables_does_not_matter():
    a, b = orders(700), changed_orders(500)
    one, other = dopt.compare(a, b, permutations=19), dopt.compare(b[::-1], a.sort_values("tip"), permutations=19)
    assert one.log_bayes_factor == pytest.approx(other.log_bayes_factor, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2000, 70_000])
def test_the_result_is_the_same_for_every_chunking_and_on_a_cluster(client, tmp_path, n):
    a, b = (table.assign(w=1 + table["paid"]) for table in (orders(n), changed_orders(n)))
    a, b = a.assign(tip=a["tip"].mask(a["items"] == 5)), pd.concat([b, b[: n // 3]])
    options = {"weights": "w", "permutations": 9, "scratch": tmp_path}
    ways = [{}, {"chunk_rows": n // 7}, {"chunk_rows": n // 3, "client": client}]
    one, *others = (dopt.compare(a, b, **options, **way).describe() for way in ways)
    assert one["regions"]
    assert others == [one, one]
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_rare_bump_is_named_by_its_own_columns_from_all_the_rows(client):
    a, b = normals(300_000, 5)
    b[:600, [1, 3]] = 0.04 * b[:600, [1, 3]] + [0.7, 0]
    found = dopt.compare(a, b, permutations=19)
    (region,) = found.regions()
    assert region.columns == ["x1", "x3"]
    assert inside(region, pd.DataFrame(b[:600], columns=found.columns)).mean() > 0.6
    assert found.p_value < 1e-6
    assert found.log_ratio([0, 0.7, 0, 0, 0]) > 0.5
    lazily = dopt.compare(da.from_array(a, (70_000, 2)), da.from_array(b, 41_000), permutations=19, client=client)
    assert lazily.describe() | {"tables": None} == found.describe() | {"tables": None}


def test_a_small_shift_of_many_columns_is_found_and_said_to_be_broad():
    a, b = normals(1000, 30)
    found = dopt.compare(a, b + 0.07 * (-1) ** np.arange(30), permutations=0)
    assert found.log_bayes_factor > 8
    assert max(found.shares.values()) < 0.25


def copies(rng, n):
    return rng.normal(size=(n, 3))[rng.integers(n, size=3 * n)]


def gappy(rows):
    return np.where(np.abs(rows) < 0.2, np.nan, rows)


def reweighted(rng):
    a, b = rng.normal(size=(400, 2)), 1.5 * rng.normal(size=(900, 2))
    return a, b, {"weights": (None, np.exp(-(b**2).sum(axis=1) / 2 * (1 - 1 / 1.5**2)))}


def counted(rng):
    values, counts = np.unique(rng.poisson(3, (5000, 2)), axis=0, return_counts=True)
    return values, rng.poisson(3, (300, 2)), {"counts": (counts, None)}


NULLS = {
    "sorted ties": lambda rng: (np.sort(rng.poisson(2, 300)), rng.poisson(2, 200), {}),
    "copies": lambda rng: (copies(rng, 200), copies(rng, 200), {}),
    "copies with gaps": lambda rng: (gappy(copies(rng, 200)), gappy(rng.normal(size=(300, 3))), {}),
    "precision": lambda rng: (rng.normal(size=400).round(1).astype("f4"), rng.normal(size=400).round(1), {}),
    "weights": reweighted,
    "counts": counted,
    "angles": lambda rng: (rng.uniform(0, 360, 200), rng.uniform(-180, 180, 200), {"periodic": {0: (0, 360)}}),
    "few against many": lambda rng: (rng.lognormal(size=(20, 2)), rng.lognormal(size=(40_000, 2)), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NULLS)
def test_the_form_of_the_data_raises_no_alarm(name):
    pairs = (NULLS[name](np.random.default_rng(seed)) for seed in range(30))
    found = [dopt.compare(a, b, permutations=19, **options) for a, b, options in pairs]
    assert sum(own.p_value <= 0.1 for own in found) <= 9  # which chance would pass once in 2,000 times
    assert np.median([own.log_bayes_factor for own in found]) < 0
    assert sum(bool(own.regions()) for own in found) <= 2


def test_weights_and_a_pile_on_one_side_are_differences():
    a, b = normals(2000, 2)
    assert dopt.compare(a, b, weights=(None, 1 + (b[:, 0] > 0)), permutations=0).regions()[0].columns == ["x0"]
    b[:200] = 0.5
    region = dopt.compare(np.repeat(a, 2, axis=0), np.repeat(b, 2, axis=0), permutations=0).regions()[0]
    assert region.share_b - region.share_a == pytest.approx(0.1, abs=0.03)


def test_columns_are_matched_by_name_and_what_one_table_lacks_is_reported(tmp_path):
    a, b = orders(600), orders(600, 1)
    b.loc[:59, "shop"] = "east"
    b.rename(columns={"tip": "TIP"}).drop(columns="items").assign(fee=1.5).iloc[:, ::-1].to_csv(tmp_path / "b.csv")
    with pytest.warns(dopt.DoptWarning, match="Only [ab] .* '(items|fee)'"):
        found = dopt.compare(a, tmp_path / "b.csv", permutations=0)
    assert found.columns == ("shop", "size", "paid", "price", "tip", "day")
    assert found.info["only_in_a"] == {"columns": ["items"], "levels": {}}
    assert found.info["only_in_b"] == {"columns": ["fee"], "levels": {"shop": {"east": pytest.approx(0.1)}}}
    assert [(own.levels, own.share_a, own.share_b) for own in found.regions()] == [({"shop": ["east"]}, 0, 0.1)]


@pytest.mark.parametrize("name", ["shop", "size", "paid", "price", "day"])
def test_a_column_that_one_table_left_empty_is_a_difference(name):
    full, empty = orders(300), orders(300, 1).assign(**{name: None})
    for a, b in (full, empty), (empty, full):
        region = dopt.compare(a, b, permutations=0).regions()[0]
        assert name in region.missing
        assert abs(region.share_a - region.share_b) > 0.75


def test_times_of_two_periods_are_left_out_unless_they_are_named():
    a, b = orders(400), orders(400, 1)
    b["day"] += pd.Timedelta(days=366)
    with pytest.warns(dopt.DoptWarning, match="separate periods: 'day'"):
        assert not dopt.compare(a, b, permutations=0).regions()
    assert dopt.compare(a, b, columns=["day", "tip"], permutations=0).regions()[0].columns == ["day"]


def test_the_gaps_of_periods_that_nearly_follow_each_other_still_count():
    a, b = orders(400), orders(400, 1)
    b["day"] = (b["day"] + pd.Timedelta(days=300)).mask(b.index % 2 == 0)
    with pytest.warns(dopt.DoptWarning, match="separate periods: 'day'"):
        (region,) = dopt.compare(a, b, permutations=0).regions()
    assert (region.missing, region.share_b) == ({"day": True}, 0.5)


def test_a_few_rows_with_many_copies_are_noted_and_merging_them_warns():
    a, b = normals(1000, 2)
    a[:100] = a[0]
    assert "10% of a is rows that repeat many times" in str(dopt.compare(a, b, permutations=0))
    with pytest.warns(dopt.DoptWarning, match="duplicates in the array a are so uneven"):
        dopt.compare(a, b, repeats="merge", permutations=0)


def test_numbers_that_were_once_single_raise_no_alarm():
    a, b = normals(2000, 1).round(1)
    assert dopt.compare(a.astype("f4").astype("f8"), b, permutations=0).log_bayes_factor < 3


def test_rows_with_gaps_may_be_dropped():
    a, b = normals(500, 2)
    b[:200, 0] = np.nan
    assert dopt.compare(a, b, permutations=0).regions()[0].missing == {"x0": True}
    with pytest.warns(dopt.DoptWarning, match="Dropped 200"):
        assert dopt.compare(a, b, missing="drop", permutations=0).info["rows_used"] == [500, 300]


@pytest.mark.parametrize(("a", "b"), [([1], [2]), ([1, 1, 1], [1, 1]), ([["x", 1]], [["y", 2], ["x", 3]])])
def test_tiny_and_constant_tables_show_no_difference(a, b):
    found = dopt.compare(a, b)
    assert found.p_value > 0.3
    assert abs(found.log_bayes_factor) < 2
    assert np.all(found.log_ratio(a) == 0)


@pytest.mark.parametrize(
    ("a", "b", "options", "message"),
    [
        (np.ones((5, 2)), np.ones((5, 3)), {}, "a has 2 column.* b has 3"),
        ({"x": [1, 2]}, {"y": [1, 2]}, {}, "no column in common"),
        ({"x": [1, 2], "y": [1, 2]}, {"y": [1, 2]}, {"columns": "x"}, "'x': it must be in both"),
        (np.ones((0, 2)), np.ones((5, 2)), {}, "no rows"),
        ({"t": ["2024-01-01", "2024-01-05"]}, {"t": [1.5, 2]}, {}, "holds times in a"),
        ([1, 2, 3], [1, 2, 3], {"weights": np.ones(3)}, "a pair"),
        ([1, 2, 3], [1, 2, 3], {"weights": ([1, 2], None)}, "2 weights for 3 rows"),
        ([1, 2, 3], [1, 2, 3], {"weights": ([1, -2, 1], None)}, "negative weight"),
        ([1, 2, 3], [1, 2, 3], {"weights": "w"}, "no column 'w'"),
        ([1, 2, 3], [1, 2, 3], {"permutation": 9}, "Did you mean 'permutations'"),
        ([1, np.nan], [1, 2], {"missing": "error"}, "Row 2"),
    ],
)
def test_a_mistake_is_named(a, b, options, message):
    with pytest.raises(dopt.DoptError, match=message):
        dopt.compare(a, b, **options)
