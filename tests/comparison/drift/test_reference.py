import numpy as np
import pandas as pd
import pytest
from helpers import orders

import dopt

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Left out:dopt.DoptWarning")]


def year(number, rows=4000):
    rng = np.random.default_rng(number)
    shop = rng.choice(["north", "web"], rows)
    return pd.DataFrame(
        {
            "order_id": np.arange(rows) + 10**4 * number,
            "ticket": np.arange(rows) + 5000 * number,
            "day": pd.Timestamp(f"{2020 + number}-01-01") + pd.to_timedelta(rng.integers(0, 364, rows), "D"),
            "shop": shop,
            "price": [f"${value:.2f}" for value in rng.lognormal(3 + (shop == "web"), 0.4)],
        }
    )


def test_a_model_stands_for_its_rows(dopt_command):
    model = dopt.estimate(year(1), effort="quick")
    found = [dopt.compare(model, year(number)) for number in (2, 3, 4, 5)]
    assert all(own.log_bayes_factor < 3 and own.size < 0.03 and not own.schema_changes for own in found)
    changed = year(2).assign(shop=lambda table: table["shop"].mask(table.index % 5 == 0, "phone"))
    model.save("model.zarr")
    for reference in (model, "model.zarr"):
        assert dopt.compare(reference, changed).size == pytest.approx(0.2, abs=0.04)
    changed.to_csv("changed.csv")
    year(2).drop(columns="shop").to_csv("lost.csv")
    assert dopt_command("compare", "model.zarr", "changed.csv", "--fail-above", 0.1).status == 3
    assert "'shop' was lost" in dopt_command("monitor", "model.zarr", "lost.csv").out
    found[0].save("comparison.zarr")
    assert "is a comparison" in dopt_command("compare", "comparison.zarr", "changed.csv").err


def test_a_model_of_some_numbers_knows_nothing_of_the_other_columns():
    a, b = np.random.default_rng(0).normal(size=(2, 2000, 2))
    found = dopt.compare(dopt.fit({"u": a[:, 0], "v": a[:, 1]}), {"u": b[:, 0], "v": b[:, 1], "w": ["k"] * 2000})
    assert (found.schema_changes, found.log_bayes_factor < 3) == ([], True)


def test_a_column_that_a_marginal_dropped_is_not_added(of_orders):
    found = dopt.compare(of_orders.marginal(["shop", "items"]), orders(300, seed=3), permutations=0)
    assert (found.columns, found.schema_changes) == (("shop", "items"), [])
