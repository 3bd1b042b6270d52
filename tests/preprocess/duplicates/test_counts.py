from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, correlated

import dopt
from dopt.sklearn import OPTDensity

VOTES = pd.DataFrame({"rating": [1, 2, 3, 4, 5], "votes": [500, 300, 700, 1500, 7000]})


def masses(density):
    return [density.probability(k - 0.5, k + 0.5) for k in range(1, 6)]


@pytest.mark.parametrize("digits", [0, 1, 12])
def test_counts_give_the_model_of_the_expanded_table(digits, client):
    rng = np.random.default_rng(0)
    rows = np.unique(correlated(rng, 2000).round(digits), axis=0)
    counts, weights = rng.poisson(6, len(rows)), rng.lognormal(size=len(rows))
    expanded = np.repeat(rows, counts, axis=0)
    expected = dopt.fit(expanded)
    assert_same(dopt.fit(rows, counts=counts), expected)
    assert_same(dopt.fit(da.from_array(np.c_[counts, rows], (17, 3)), counts=0, client=client), expected)
    weighted = dopt.fit(expanded, weights=np.repeat(weights, counts))
    assert_same(dopt.fit(np.c_[rows, counts], counts=2, weights=weights), weighted)
    assert_same(dopt.fit(np.c_[rows, weights], counts=counts, weights=2, chunk_rows=25), weighted)


def test_every_way_in_takes_counts(dopt_command):
    VOTES.to_csv("t.csv", index=False)
    Path("c.yaml").write_text("data: {path: t.csv}\nfit: {counts: votes}\noutput: run")
    assert dopt_command("fit", "t.csv", "--counts", "votes", "-o", "m.zarr").status == 0
    assert dopt_command("run", "c.yaml").status == 0
    steps = dopt.fit(VOTES, counts="votes")
    for density in (
        dopt.load("m.zarr"),
        dopt.load("run/model.zarr"),
        dopt.boost(VOTES, counts="votes"),
        dopt.smooth(steps, penalty="cv", data=VOTES),
        dopt.posterior(VOTES, counts="votes").hmap(),
    ):
        assert (density.columns, density.n_samples) == (["rating"], 10_000)
        np.testing.assert_allclose(masses(density), VOTES.votes / 10_000, atol=0.004)


def test_counts_past_memory_keep_their_shares():
    density = dopt.fit(VOTES.rating, counts=VOTES.votes * 10**9)
    assert density.n_samples == 10**13
    np.testing.assert_allclose(masses(density), VOTES.votes / 10_000, atol=0.001)


@pytest.mark.parametrize("scale", [1, 1e-4, 0.37])
def test_a_frequency_table_of_weights_is_taken_as_counts(scale):
    weights = VOTES.votes * scale / 3 ** (scale != 1)
    estimator = OPTDensity().fit(VOTES[["rating"]], sample_weight=weights)
    for density in (dopt.fit(VOTES.rating, weights=weights), estimator.density_):
        np.testing.assert_allclose(masses(density), VOTES.votes / 10_000, atol=0.004)


def test_a_two_way_table_of_weights_is_too():
    rows = correlated(np.random.default_rng(0), 50_000).round()
    cells, counts = np.unique(rows, axis=0, return_counts=True)
    share = np.mean((rows == 0).all(axis=1))
    assert dopt.fit(cells, weights=counts).probability(-0.5, 0.5) == pytest.approx(share, abs=0.01)


def test_weights_that_may_be_counts_get_a_warning():
    with pytest.warns(dopt.DoptWarning, match="pass them as `counts`"):
        dopt.fit([5, 12.7, 21, 30.1, 44, 67], weights=[120, 300, 410, 260, 90, 20])


def test_whole_survey_weights_stay_weights():
    rng = np.random.default_rng(0)
    for rows in (correlated(rng, 3000), rng.integers(2, size=(3000, 30)), correlated(rng, 3000).round()):
        density = dopt.fit(rows, weights=rng.integers(1000, 9000, 3000))
        assert density.partition().count.sum() == 3000


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"counts": [1, 2, -3, 4, 5]}, "Row 3 .* negative count, -3"),
        ({"counts": [1, 2, 2.5, 4, 5]}, "whole numbers.* 2.5"),
        ({"counts": [0] * 5}, "count of 0"),
        ({"counts": [1, 2]}, "2 counts for 5 rows"),
        ({"counts": "votes", "weights": "votes"}, "both the weights and the counts"),
        ({"counts": "votes", "columns": ["rating", "votes"]}, "holds the counts"),
    ],
)
def test_bad_counts_are_named(options, words):
    with pytest.raises(dopt.DoptError, match=words):
        dopt.fit(VOTES, **options)


@pytest.mark.parametrize("rows", [60, 300])
def test_a_long_frequency_table_with_a_heavy_row_warns(rows):
    prices = np.random.default_rng(0).lognormal(3, 1, rows)
    with pytest.warns(dopt.DoptWarning, match="pass them as `counts`"):
        dopt.fit(prices, weights=np.ceil(3000 / np.arange(1, rows + 1) ** 1.2))
