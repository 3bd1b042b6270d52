import numpy as np
import pandas as pd
import pytest
from helpers import orders

import dopt

TABLE = orders(4000)


@pytest.mark.parametrize(
    "estimator", [dopt.fit, lambda rows: dopt.smooth(dopt.fit(rows)), dopt.boost, dopt.estimate], ids=range(4)
)
def test_means_are_those_of_the_normals_that_made_the_rows(estimator):
    rng = np.random.default_rng(0)
    stars = rng.integers(1, 6, 5000)
    density = estimator({"stars": stars, "x": rng.normal(stars, 1)})
    assert density.mean("x") == pytest.approx(3, abs=0.08)
    by_stars = density.mean("x", by="stars")
    assert by_stars == pytest.approx({k: k for k in range(1, 6)}, abs=0.25)
    assert {type(key) for key in by_stars} == {int}
    assert density.mean("x", given={"stars": slice(4, None)}) == pytest.approx(4.5, abs=0.15)


def test_means_by_a_category_are_the_tables(of_orders):
    assert of_orders.mean("items") == pytest.approx(TABLE["items"].mean(), abs=0.06)
    for by in "shop", "size", "paid":
        expected = TABLE.groupby(by, observed=True)["items"].mean().to_dict()
        assert of_orders.mean("items", by=by) == pytest.approx(expected, abs=0.15)
    expected = TABLE[TABLE["items"] >= 2].groupby("shop")["items"].mean().to_dict()
    assert of_orders.mean("items", "shop", {"items": slice(2, None)}) == pytest.approx(expected, abs=0.15)


def test_a_condition_on_the_groups_narrows_them(of_orders):
    whole = of_orders.mean("tip", by="items")
    assert set(range(9)) <= set(whole) <= set(range(TABLE["items"].max() + 2))
    for condition, keys in (slice(1, 3), [1, 2, 3]), ([0, 4], [0, 4]), (2, [2]):
        expected = {key: whole[key] for key in keys}
        assert of_orders.mean("tip", "items", {"items": condition}) == pytest.approx(expected, rel=0.05)
    assert list(of_orders.mean("tip", "size", {"size": slice("M", None)})) == ["M", "L"]
    assert of_orders.mean("tip", "items", {"items": slice(40, 50)}) == {}
    days = of_orders.mean("items", "day", {"day": slice("2024-03-01", "2024-03-03")})
    assert list(map(pd.Timestamp, days)) == list(pd.date_range("2024-03-01", periods=3))


def test_unevenly_spaced_groups_are_the_tables_own():
    rng = np.random.default_rng(0)
    dose = rng.choice([0.5, 1, 2.5, 10], 2000)
    density = dopt.estimate({"dose": dose, "x": rng.normal(dose), "arm": rng.choice(["a", "b"], 2000)}, effort="quick")
    assert density.mean("x", by="dose") == pytest.approx({k: k for k in (0.5, 1, 2.5, 10)}, abs=0.2)


def test_the_mean_of_a_time_is_a_time(of_orders):
    assert abs(of_orders.mean("day") - TABLE["day"].mean()) < pd.Timedelta(days=5)
    late = of_orders.mean("day", by="shop")["$web$"]
    assert abs(late - TABLE["day"][TABLE["shop"] == "$web$"].mean()) < pd.Timedelta(days=8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("shop",), "'shop' is a category, so it has no mean"),
        (("items", "price"), "at most 100 values, and 'price' is neither"),
        (("items", "tip"), "at most 100 values, and 'tip' is neither"),
        (("items", "items"), "another column than 'items'"),
        (("items", None, {"items": 2}), "'items' is given as 2"),
        (("items", "price", {"price": None}), "'price' is given as missing"),
    ],
)
def test_a_mean_that_has_no_meaning_is_refused(of_orders, arguments, message):
    with pytest.raises(dopt.OptionError, match=message):
        of_orders.mean(*arguments)
