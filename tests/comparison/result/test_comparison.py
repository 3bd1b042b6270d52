import json

import dask.array as da
import numpy as np
import pytest
from helpers import orders

import dopt
from dopt.comparison.result.region import as_percentages


@pytest.fixture(scope="module")
def of_shops():
    b = orders(2000, 1)
    return dopt.compare(orders(2000), b[(b["shop"] != "$web$") | b["paid"]], permutations=19)


def test_the_log_ratio_is_near_its_closed_form():
    a, b, fresh = np.random.default_rng(0).normal(size=(3, 10_000, 3))
    shift = np.array([0.6, -0.4, 0])
    found = dopt.compare(a, b[:4000] + shift, permutations=0)
    truth = fresh @ shift - shift @ shift / 2
    assert np.std(truth) > 0.7
    assert np.sqrt(np.mean((found.log_ratio(fresh) - truth) ** 2)) < 0.25
    np.testing.assert_array_equal(found.log_ratio(da.from_array(fresh, 3000)).compute(), found.log_ratio(fresh))


def test_a_row_that_neither_table_could_have_has_no_ratio(of_shops):
    rows = orders(4).assign(shop=["$web$", "north", "moon", "north"], paid=False, tip=[0, 0, 0, np.nan], price=np.nan)
    ratios = of_shops.log_ratio(rows)
    assert ratios[0] < -1 < ratios[1]
    assert np.isnan(ratios[2:]).all()


def test_it_is_the_same_after_saving(of_shops, tmp_path, dopt_command):
    of_shops.save(tmp_path / "c.zarr")
    again = dopt.load(tmp_path / "c.zarr")
    assert (str(again), again.regions(0), again.describe()) == (str(of_shops), of_shops.regions(0), of_shops.describe())
    np.testing.assert_array_equal(again.log_ratio(orders(50)), of_shops.log_ratio(orders(50)))
    assert json.loads(dopt_command("show", "c.zarr", "--json").out) == of_shops.describe()
    refused = dopt_command("sample", "c.zarr")
    assert (refused.status, "is a comparison" in refused.err) == (2, True)


def test_a_plot_names_the_region_or_else_a_column(of_shops):
    ax = np.ravel(of_shops.plot())[0]
    ax.figure.canvas.draw()
    assert "$web$" in ax.get_title()
    assert {ax.get_xlabel(), ax.get_ylabel()} == {"shop", "paid"}
    alike = dopt.compare(orders(200), orders(200), permutations=0)
    assert alike.plot(ax.figure.add_subplot()).get_ylabel() in alike.columns


def test_a_level_is_a_probability(of_shops):
    with pytest.raises(dopt.OptionError, match="level must be from 0 to 1"):
        of_shops.regions(95)


@pytest.mark.parametrize(
    ("a", "b", "words"),
    [
        (0.12, 0.45, ("12%", "45%")),
        (0.5001, 0.5004, ("50.01%", "50.04%")),
        (0, 3e-6, ("0%", "0.0003%")),
        (0.999, 0.2, ("99.9%", "20%")),
    ],
)
def test_shares_have_the_digits_that_tell_them_apart(a, b, words):
    assert as_percentages(a, b) == words
