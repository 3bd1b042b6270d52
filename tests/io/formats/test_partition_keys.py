from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dopt


@pytest.fixture
def sales(dopt_command):
    """Also as the folder `sales`, with a model of that in `sales.zarr`."""
    rng = np.random.default_rng(0)
    shop = np.repeat(["north", "web"], 200)
    table = pd.DataFrame({"price": rng.normal(3 * (shop == "web")), "shop": shop})
    table.to_parquet("sales", partition_cols=["shop"])
    assert dopt_command("estimate", "sales", "--effort", "quick", "-o", "sales.zarr").status == 0
    return table


@pytest.mark.parametrize("path", ["sales/shop=web", "sales/shop=web/*.parquet"])
def test_a_partition_has_its_key_for_a_model_that_needs_it(sales, dopt_command, path):
    model = dopt.load("sales.zarr")
    assert (model.columns, dopt.read(path).names) == (["price", "shop"], ("price",))
    for answer in model.logpdf, model.outlier_score:
        assert np.array_equal(answer(path), answer(sales[200:]))
    assert dopt_command("score", "sales.zarr", path, "-o", "scores.csv").status == 0
    assert np.allclose(pd.read_csv("scores.csv")["log_density"], model.logpdf(sales[200:]))


def test_a_key_in_a_partitions_path_is_no_lost_column(sales, dopt_command):
    gate = "--permutations", 0, "--fail-on-schema"
    assert dopt_command("compare", "sales.zarr", "sales/shop=web", *gate).status == 0
    Path("sales/shop=web").rename("web")
    assert dopt_command("compare", "sales.zarr", "web", *gate).status == 3
