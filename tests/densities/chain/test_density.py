import datetime as dt
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import orders

import dopt
from dopt.results.density import cube_of, space_of

SHOPS = ["$web$", "north", "south"]


@pytest.fixture(scope="module")
def draws(of_orders):
    return pd.DataFrame(of_orders.sample(400_000, seed=1), columns=of_orders.columns)


def test_categories_and_integers_have_probabilities_that_sum_to_one(of_orders):
    cells = pd.DataFrame(product(SHOPS, "SML", [False, True]), columns=["shop", "size", "paid"])
    assert of_orders.marginal(list(cells)).pdf(cells).sum() == pytest.approx(1, abs=1e-9)
    assert of_orders.marginal("items").pdf(np.arange(-5, 40)).sum() == pytest.approx(1, abs=1e-4)
    seen = orders(4000)["shop"].value_counts(normalize=True)[SHOPS]
    np.testing.assert_allclose(of_orders.marginal("shop").pdf(SHOPS), seen, atol=0.003)


def test_a_missing_value_is_summed_or_integrated_out(of_orders):
    rows = orders(300, 1).dropna()
    over_shops = np.sum([of_orders.pdf(rows.assign(shop=shop)) for shop in SHOPS], axis=0)
    np.testing.assert_allclose(of_orders.pdf(rows.assign(shop=None)), over_shops, rtol=1e-9)
    row = rows.iloc[0].to_dict()
    days = pd.date_range("2023-01-01", "2026-01-01", freq="h")
    over_days = of_orders.pdf(pd.DataFrame(row | {"day": days})).sum() * 3600
    assert of_orders.pdf(row | {"day": None})[0] == pytest.approx(over_days, rel=2e-3)
    assert of_orders.logpdf(dict.fromkeys(row))[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("hidden", [[], ["shop"], ["paid", "items", "tip"], ["shop", "size", "items"]])
def test_any_pattern_has_a_true_density(of_orders, hidden):
    row = orders(1).iloc[0].to_dict() | {"day": None, "tip": None} | dict.fromkeys(hidden)
    prices = np.linspace(-20, 150, 40_001)
    over_prices = np.trapezoid(of_orders.pdf(pd.DataFrame(row | {"price": prices})), prices)
    assert of_orders.pdf(row | {"price": np.nan})[0] == pytest.approx(over_prices, rel=1e-3)


def test_a_new_label_gets_a_small_probability(of_orders):
    row = orders(1).iloc[0].to_dict()
    ratio = of_orders.pdf(row | {"shop": "east"})[0] / of_orders.pdf(row | {"shop": None})[0]
    with pytest.warns(dopt.DoptWarning, match="never 'east'"):
        assert ratio == pytest.approx(0.5 / 4001) == of_orders.probability({"shop": "east"})
    with pytest.warns(dopt.DoptWarning, match="Did you mean 'north'"):
        of_orders.conditional({"shop": "nrth"})


def test_far_rows_have_finite_scores_that_keep_falling(of_orders):
    scores = of_orders.logpdf(pd.DataFrame(orders(1).iloc[0].to_dict() | {"price": [1e3, 1e6, 1e12, 1e100]}))
    assert np.isfinite(scores).all()
    assert (np.diff(scores) < 0).all()


def test_a_row_may_be_a_list_of_labels_or_of_positions(of_orders):
    by_position = of_orders.logpdf([1, 2, 0, 3, 4.5, 0, pd.Timestamp("2024-05-01").timestamp()])
    assert of_orders.logpdf(["north", "L", False, 3, 4.5, 0, "2024-05-01"]) == by_position
    with pytest.raises(dopt.DataError, match="'shop' has the number 7"):
        of_orders.logpdf([7, 2, 0, 3, 4.5, 0, 0])


@pytest.mark.parametrize(
    ("lower", "upper", "query"),
    [
        ({"shop": "south"}, {"shop": "south"}, "shop == 2"),
        ({"shop": ["north", "$web$"], "paid": True}, None, "shop < 2 and paid == 1"),
        ({"size": "M"}, None, "size >= 1"),
        ({"items": 2}, {"size": "M", "items": 3}, "size <= 1 and 1.5 < items < 3.5"),
        (None, {"tip": 0}, "tip < 1e-4"),
        ({"tip": 0.5, "price": 3}, {"price": 8}, "tip > 0.5 and 2.995 < price < 8.005"),
        (
            {"price": 10, "shop": "$web$"},
            {"tip": 0.9, "day": "2024-10-31"},
            "price > 9.995 and shop == 0 and tip < 0.9 and day < 1730376000",
        ),
        ({"day": dt.date(2024, 3, 1)}, {"day": np.datetime64("2024-03-31")}, "1709208000 < day < 1711886400"),
    ],
)
def test_the_mass_of_a_box_is_the_share_of_the_draws(of_orders, draws, lower, upper, query):
    share = len(draws.query(query)) / len(draws)
    assert of_orders.probability(lower, upper) == pytest.approx(share, abs=4 * (share / len(draws)) ** 0.5, rel=0.01)


def test_a_conditional_is_the_ratio_of_two_densities(of_orders, tmp_path):
    rows = orders(50, seed=1).assign(shop="south", price=7.5, tip=0.0)
    given = {"shop": "south", "price": 7.5, "tip": 0}
    of_orders.conditional(given).save(tmp_path / "m.zarr")
    density = dopt.load(tmp_path / "m.zarr")
    assert (density.columns, density.info["given"]) == (["size", "paid", "items", "day"], given)
    log_scales = of_orders.logpdf(rows) - density.logpdf(rows)
    assert np.ptp(log_scales) < 1e-6
    near = of_orders.probability(given | {"price": 7.4}, given | {"price": 7.6}) / 0.21
    width = of_orders.probability({"tip": 0}, {"tip": 0}) / of_orders.marginal("tip").pdf(0)[0]
    assert np.exp(log_scales[0]) * width == pytest.approx(near, rel=0.05)
    either = of_orders.conditional({"shop": ["north", "south"]}).probability({"paid": True})
    both = of_orders.probability({"shop": ["north", "south"], "paid": True})
    assert either == pytest.approx(both / of_orders.probability({"shop": ["north", "south"]}), rel=0.02)
    assert of_orders.conditional({"day": "2024-02-01"}).probability({"shop": "north"}) > 0.95


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ({"shop": "north"}, {"shop": "south"}, "no range"),
        ({"size": "L"}, {"size": "S"}, "at most upper"),
        ({"size": "XL"}, None, "no place in the order"),
        ({"day": "soon"}, None, "must be a time"),
    ],
)
def test_a_box_that_means_nothing_is_refused(of_orders, lower, upper, message):
    with pytest.raises(dopt.OptionError, match=message):
        of_orders.probability(lower, upper)


def test_a_category_is_drawn_as_bars_with_plain_labels(of_orders):
    ax = of_orders.plot("shop")
    labels = ax.get_xticklabels()
    assert [label.get_text() for label in labels] == ["north", "south", "$web$"]
    assert not any(label.get_parse_math() for label in labels)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], [0.5, 0.3, 0.2], atol=0.02)
    assert [label.get_text() for label in of_orders.plot("size").get_xticklabels()] == ["S", "M", "L"]


def test_a_time_is_drawn_with_dates(of_orders):
    ax = of_orders.plot("day")
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.01)
    ax.figure.canvas.draw()
    assert {"2024", "Jul"} <= {label.get_text() for label in ax.get_xticklabels()}
    of_orders.plot(["shop", "day", "tip"])[0, 0].figure.canvas.draw()


@pytest.mark.parametrize(
    "given", [{"x": slice(1, None), "y": slice(0, None)}, {"k": slice(2, 3), "y": slice(-1, None)}]
)
def test_a_mean_counts_a_range_of_its_own_columns_once(given, monkeypatch):
    monkeypatch.setattr("dopt.densities.chain.sampling._MOST_DRAWS", 0)  # a mean needs no exact probability
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    y = rng.normal(0.9 * x, 0.44)
    density = dopt.estimate(
        {"x": x, "y": y, "k": rng.poisson(np.exp(y / 2)), "coin": x > rng.normal(size=2000)}, effort="quick"
    )
    drawn = density.synthesize(4000, seed=1, given=given)
    assert density.mean("x", given=given) == pytest.approx(drawn["x"].mean(), abs=0.06)
    assert density.mean("x", by="k", given=given)[2] == pytest.approx(drawn["x"][drawn["k"] == 2].mean(), abs=0.1)


def test_the_order_of_ranges_does_not_matter(of_orders):
    """A saved view does not keep it."""
    rows = orders(20, seed=1)
    view = of_orders.conditional({"price": slice(3, None), "items": slice(1, None)}).marginal("tip")
    cube = cube_of(view)
    restrictions = dict(reversed(cube.condition.restrictions.items()))
    other = replace(cube, condition=cube.condition._replace(restrictions=restrictions))
    u = space_of(view).to_unit(rows[["tip"]].to_numpy().T)
    np.testing.assert_array_equal(other.logpdf(u), cube.logpdf(u))
