"""Conditions on a table of every type, through the public interface. The oracle is the table, or filtered draws."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, orders

import dopt

TABLE = orders(4000)


@pytest.fixture(scope="module")
def many(of_orders):
    return of_orders.synthesize(100_000, seed=0)


def shares(column):
    return column.value_counts(normalize=True).reindex(["north", "south", "$web$"], fill_value=0).to_numpy()


@pytest.mark.parametrize(
    ("given", "holds"),
    [
        ({"items": slice(2, 4)}, lambda t: t["items"].between(2, 4)),
        ({"items": slice(1.5, 3.5)}, lambda t: t["items"].between(2, 3)),
        ({"items": slice(None, 0)}, lambda t: t["items"] == 0),
        ({"items": [0, 5]}, lambda t: t["items"].isin([0, 5])),
        ({"tip": slice(0, 0)}, lambda t: t["tip"] == 0),
        ({"tip": slice(None, 0.5)}, lambda t: t["tip"].between(0, 0.5)),
        ({"size": slice("M", None)}, lambda t: t["size"] >= "M"),
        ({"day": slice("2024-04-01", "2024-04-30")}, lambda t: t["day"].dt.month == 4),
        ({"day": ["2024-02-01", "2024-11-01"]}, lambda t: t["day"].isin(pd.to_datetime(["2024-02-01", "2024-11-01"]))),
        ({"items": slice(3, None), "paid": True}, lambda t: (t["items"] >= 3) & t["paid"]),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_rows_meet_a_condition_and_are_like_filtered_ones(of_orders, many, given, holds):
    drawn = of_orders.synthesize(4000, seed=1, given=given)
    assert holds(drawn).all()
    expected = shares(many["shop"][holds(many)])
    np.testing.assert_allclose(shares(drawn["shop"]), expected, atol=0.06)
    part = of_orders.conditional(given)
    assert part.columns == [name for name in of_orders.columns if name not in given]
    assert part.probability({"shop": "north"}) == pytest.approx(expected[0], abs=0.06)
    shop = part.marginal(["shop", "paid" if "paid" in part.columns else "size"]).predict("shop", [None])
    assert shop.probabilities[0, shop.levels.index("north")] == pytest.approx(expected[0], abs=0.06)


@pytest.mark.parametrize("estimator", [dopt.fit, dopt.estimate])
def test_a_rounded_range_holds_its_end_cells_whole(estimator):
    density = estimator({"die": np.arange(3000) % 6 + 1, "x": np.random.default_rng(0).normal(size=3000)})
    counts = density.synthesize(3000, seed=1, given={"die": slice(2, 4)})["die"].value_counts(normalize=True)
    assert counts.to_dict() == pytest.approx({2: 1 / 3, 3: 1 / 3, 4: 1 / 3}, abs=0.04)


@pytest.mark.parametrize("estimator", [dopt.fit, dopt.estimate])
@pytest.mark.parametrize("decimals", [0, 9])
def test_a_periodic_range_may_wrap(estimator, decimals):
    rng = np.random.default_rng(0)
    hour = rng.uniform(0, 24, 4000).round(decimals) % 24
    table = pd.DataFrame({"hour": hour, "light": rng.normal(-np.cos(hour * np.pi / 12), 0.2)})
    density = estimator(table, periodic={"hour": (0, 24)})
    for low, high in (22, 2), (10, 14), (14, 10):
        drawn = density.synthesize(2000, seed=1, given={"hour": slice(low, high)})
        assert ((drawn["hour"] - low) % 24 <= (high - low) % 24).all()
        expected = table["light"][(hour - low) % 24 <= (high - low) % 24].mean()
        assert drawn["light"].mean() == pytest.approx(expected, abs=0.08)
    assert set(density.synthesize(200, seed=1, given={"hour": [24, 12]})["hour"]) == {0, 12}


def test_a_missing_value_tells_of_the_other_columns(of_orders):
    drawn = of_orders.synthesize(3000, seed=1, given={"price": None})
    assert drawn["price"].isna().all()
    np.testing.assert_allclose(shares(drawn["shop"]), shares(TABLE["shop"][TABLE["price"].isna()]), atol=0.06)
    drawn = of_orders.synthesize(200, seed=1, given={"price": None, "items": slice(1, 2), "shop": "north"})
    assert (drawn["price"].isna() & drawn["items"].between(1, 2) & (drawn["shop"] == "north")).all()


@pytest.mark.parametrize("name", ["items", "shop", "paid", "day"])
def test_a_column_that_was_never_missing_tells_nothing(of_orders, many, name):
    with pytest.warns(dopt.DoptWarning, match=f"'{name}' was never missing"):
        drawn = of_orders.synthesize(3000, seed=1, given={name: None})
    assert drawn[name].isna().all()
    assert np.mean(drawn["size"] == "S") == pytest.approx(np.mean(many["size"] == "S"), abs=0.04)
    with pytest.warns(dopt.DoptWarning, match="never missing"):
        assert name not in of_orders.conditional({name: None}).columns


def test_a_missing_value_tells_in_probabilities_and_means_too(of_orders):
    table = orders(4000)
    expected = table["shop"][table["price"].isna()].value_counts(normalize=True)["south"]
    assert of_orders.conditional({"price": None}).probability({"shop": "south"}) == pytest.approx(expected, abs=0.03)
    assert of_orders.mean("items", given={"price": None}) == pytest.approx(
        table["items"][table["price"].isna()].mean(), abs=0.15
    )


def test_a_model_that_knows_missing_values_only_in_synthesis_says_so():
    density = dopt.load(ROOT / "tests/stored/2/models/classes.zarr")
    with pytest.warns(dopt.DoptWarning, match="'price' is missing only in `synthesize`"):
        assert density.mean("items", given={"price": None}) == pytest.approx(density.mean("items"))


def test_a_constant_takes_its_own_value_alone():
    x = np.random.default_rng(0).normal(size=(2, 300))
    with pytest.warns(dopt.DoptWarning, match="constant"):
        density = dopt.estimate(pd.DataFrame({"year": 2024, "x": x[0], "y": x[1], "at": pd.Timestamp("2024-05-01")}))
    for given in {"year": 2024}, {"year": [2023, 2024]}, {"year": slice(2020, None)}, {"at": "2024-05-01"}:
        assert density.synthesize(5, seed=1, given=given).equals(density.synthesize(5, seed=1))
    assert density.conditional({"year": 2024, "x": 0}).columns == ["y"]
    for given in {"year": 2023}, {"year": slice(None, 2020)}, {"year": None}, {"at": "2024-05-01 00:01"}:
        with pytest.raises(dopt.OptionError, match=f"'{next(iter(given))}' was always"):
            density.synthesize(5, given=given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"items": slice(4, 2)}, "range of 'items' must rise"),
        ({"items": slice(1, 5, 2)}, "range of 'items' is slice.*no step"),
        ({"items": slice("few", None)}, "end of a range of 'items' must be a number"),
        ({"items": slice(np.nan, 3)}, "end of a range of 'items' must be a number"),
        ({"items": slice(1.2, 1.8)}, "'items' is recorded in steps of 1, so it is never from 1.2 to 1.8"),
        ({"items": [1, 2.5]}, "'items' is recorded in steps of 1, so it is never 2.5"),
        ({"items": [1, "two"]}, "'items' must be a finite number, not 'two'"),
        ({"items": []}, "for 'items': its list is empty"),
        ({"price": [1, None]}, "list for 'price' takes only values"),
        ({"day": slice("soon", None)}, "'day' must be a time"),
        ({"shop": slice("north", "south")}, "'shop' has no order"),
        ({"size": slice("L", "S")}, "'size' has 'L' and 'S'"),
        ({"size": slice("XS", None)}, "'XS' has no place in the order of 'size'"),
    ],
)
def test_a_bad_condition_names_its_column(of_orders, given, message):
    with pytest.raises(dopt.OptionError, match=message):
        of_orders.conditional(given)


def test_a_range_outside_the_bounds_is_refused(density):
    with pytest.raises(dopt.OptionError, match="density is 0 wherever {'x0'"):
        density.conditional({"x0": slice(7, 8)})
