"""Nothing fits latent classes any more, so these tests ask a stored model of `orders`.

Its `items` has a period of 20, and its `tip` a step of 0.01.
"""

import datetime as dt
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, orders

import dopt

SHOPS = ["$web$", "north", "south"]


@pytest.fixture(scope="module")
def stored():
    return dopt.load(ROOT / "tests/stored/2/models/classes.zarr")


@pytest.fixture(scope="module")
def draws(stored):
    return pd.DataFrame(stored.sample(400_000, seed=1), columns=stored.columns)


@pytest.fixture
def incomplete():
    rows = orders(30, seed=2)
    return rows.assign(shop=rows["shop"].mask(rows.index % 3 == 0), tip=rows["tip"].mask(rows.index % 4 == 0))


def test_categories_and_integers_have_probabilities_that_sum_to_one(stored):
    cells = pd.DataFrame(product(SHOPS, "SML", [False, True]), columns=["shop", "size", "paid"])
    assert stored.marginal(list(cells)).pdf(cells).sum() == pytest.approx(1, abs=1e-9)
    assert stored.marginal("items").pdf(np.arange(20)).sum() == pytest.approx(1, abs=1e-4)


def test_a_gap_is_summed_or_integrated_out(stored):
    row = orders(1).iloc[0].to_dict() | {"price": 5.0}
    over_shops = stored.pdf([row | {"shop": shop} for shop in SHOPS]).sum()
    assert stored.pdf(row | {"shop": None})[0] == pytest.approx(over_shops)
    prices = np.linspace(-20, 150, 40_001)
    over_prices = np.trapezoid(stored.pdf(pd.DataFrame(row | {"price": prices})), prices)
    assert stored.pdf(row | {"price": np.nan})[0] == pytest.approx(over_prices, rel=1e-3)
    assert stored.logpdf(dict.fromkeys(row))[0] == pytest.approx(0, abs=1e-9)


def test_far_rows_have_finite_scores_that_keep_falling(stored):
    scores = stored.logpdf(pd.DataFrame(orders(1).iloc[0].to_dict() | {"price": [1e3, 1e6, 1e12, 1e100]}))
    assert np.isfinite(scores).all()
    assert (np.diff(scores) < 0).all()


@pytest.mark.parametrize(
    ("lower", "upper", "query"),
    [
        ({"shop": "south"}, {"shop": "south"}, "shop == 2"),
        ({"shop": ["north", "$web$"], "paid": True}, None, "shop < 2 and paid == 1"),
        ({"size": "M"}, None, "size >= 1"),
        ({"items": 2}, {"size": "M", "items": 3}, "size <= 1 and 1.5 < items < 3.5"),
        (None, {"tip": 0}, "tip < 0.005"),
        ({"tip": 0.5, "price": 3}, {"price": 8}, "tip > 0.5 and 2.995 < price < 8.005"),
        (
            {"price": 10, "shop": "$web$"},
            {"tip": 0.9, "day": "2024-10-31"},
            "price > 9.995 and shop == 0 and tip < 0.9 and day < 1730376000",
        ),
        ({"day": dt.date(2024, 3, 1)}, {"day": np.datetime64("2024-03-31")}, "1709208000 < day < 1711886400"),
    ],
)
def test_the_mass_of_a_box_is_the_share_of_the_draws(stored, draws, lower, upper, query):
    share = len(draws.query(query)) / len(draws)
    assert stored.probability(lower, upper) == pytest.approx(share, abs=4 * (share / len(draws)) ** 0.5, rel=0.01)


def test_a_conditional_is_the_ratio_of_two_densities(stored, tmp_path):
    rows = orders(50, seed=1).assign(shop="south", price=7.5, tip=0.0)
    given = {"shop": "south", "price": 7.5, "tip": 0}
    stored.conditional(given).save(tmp_path / "m.zarr")
    density = dopt.load(tmp_path / "m.zarr")
    assert (density.columns, density.info["given"]) == (["size", "paid", "items", "day"], given)
    np.testing.assert_allclose(
        density.logpdf(rows), stored.logpdf(rows) - stored.marginal(list(given)).logpdf(given), atol=1e-6
    )
    either = stored.conditional({"shop": ["north", "south"]}).probability({"paid": True})
    both = stored.probability({"shop": ["north", "south"], "paid": True})
    assert either == pytest.approx(both / stored.probability({"shop": ["north", "south"]}))


def test_it_draws_rows(stored):
    assert stored.describe()["kind"] == "classes"
    assert np.isfinite(stored.logpdf(stored.sample(100, seed=0))).all()
    drawn = stored.synthesize(100, seed=0, given={"shop": "south", "price": slice(5, 9)})
    assert set(drawn["shop"]) == {"south"}
    assert drawn["price"].between(5, 9).all()


def test_its_means_and_entropy_are_those_of_its_draws(stored, draws):
    assert stored.mean("price") == pytest.approx(draws["price"].mean(), rel=0.02)
    south = draws.query("shop == 2")["price"].mean()
    assert stored.mean("price", given={"shop": "south"}) == pytest.approx(south, rel=0.02)
    assert stored.entropy() == pytest.approx(-stored.logpdf(draws.to_numpy()[:50_000]).mean(), abs=0.1)


@pytest.mark.parametrize(("column", "tolerance"), [("shop", 1e-4), ("size", 1e-4), ("price", 0.1)])
def test_a_prediction_is_the_ratio_of_two_densities(stored, incomplete, column, tolerance):
    rows = incomplete.dropna(subset=column)
    others = rows.drop(columns=column)
    ratio = stored.logpdf(rows) - stored.marginal(list(others)).logpdf(others)
    np.testing.assert_allclose(stored.predict(column, others).logpdf(rows[column]), ratio, atol=tolerance)


def test_it_imputes(stored, incomplete):
    for filled in (stored.impute(incomplete), *stored.impute(incomplete, draws=2, seed=0)):
        assert not filled.isna().any(axis=None)
        np.testing.assert_array_equal(filled["tip"][incomplete["tip"].notna()], incomplete["tip"].dropna())


def test_it_scores_and_explains_outliers_that_miss_cells(stored, incomplete):
    incomplete.loc[0, "price"] = 1e4
    scores = np.asarray(stored.outlier_score(incomplete))
    assert np.isfinite(scores).all()
    assert scores.argmax() == 0
    assert len(stored.explain(incomplete)) == len(incomplete)


def test_it_is_plotted(stored):
    bars = [bar.get_height() for bar in stored.plot("size").patches]
    np.testing.assert_allclose(bars, stored.marginal("size").pdf(["S", "M", "L"]))
    stored.plot(["shop", "day", "tip"])[0, 0].figure.canvas.draw()
