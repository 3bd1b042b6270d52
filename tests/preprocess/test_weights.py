import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import CUBE, assert_same, clusters
from scipy import stats

import dopt

ROWS = clusters(np.random.default_rng(0), 3000, 2)
WEIGHTS = np.random.default_rng(1).lognormal(size=3000)


@pytest.mark.parametrize("size", [1e-200, 1, 7, 1e200])
def test_equal_weights_give_the_unweighted_model(size):
    assert_same(dopt.fit(ROWS.round(2), weights=np.full(3000, size)), dopt.fit(ROWS.round(2)))


def test_weights_in_every_form_agree(dopt_command):
    frame, expected = pd.DataFrame({"a": ROWS[:, 0], "w": WEIGHTS, "b": ROWS[:, 1]}), dopt.fit(ROWS, weights=WEIGHTS)
    frame.to_csv("t.csv", index=False, float_format="%.17g")
    assert dopt_command("fit", "t.csv", "--weights", "W", "-o", "m.zarr").status == 0
    assert_same(dopt.load("m.zarr"), expected)
    assert_same(dopt.fit(frame, weights="w"), expected)
    assert_same(dopt.fit(frame.to_numpy(), weights=1), expected)
    for weights in (WEIGHTS.tolist(), frame["w"], da.from_array(WEIGHTS, 700), WEIGHTS * 2.0**40):
        for chunk_rows in (None, 450):
            assert_same(dopt.fit(ROWS, weights=weights, chunk_rows=chunk_rows), expected)


def test_a_row_of_weight_zero_is_left_out():
    rows, weights = np.insert(ROWS.round(2), [0, 50], 1e9, axis=0), np.insert(WEIGHTS, [0, 50], 0)
    assert_same(dopt.fit(rows, weights=weights, bounds=(0, 1)), dopt.fit(ROWS.round(2), weights=WEIGHTS, bounds=(0, 1)))


@pytest.mark.parametrize("method", ["lookahead", "exact"])
def test_leaves_hold_their_share_of_the_effective_sample(method):
    density = dopt.fit(ROWS, weights=WEIGHTS, method=method, masses="empirical", **CUBE)
    part = density.partition()
    inside = ((part.lower[:, None] <= ROWS) & (part.upper[:, None] > ROWS)).all(axis=2)
    np.testing.assert_allclose(part.mass, inside @ WEIGHTS / WEIGHTS.sum(), rtol=1e-6)
    np.testing.assert_array_equal(part.count, inside.sum(axis=1))
    assert density._cube.tree.weight[0] == pytest.approx(WEIGHTS.sum() ** 2 / (WEIGHTS**2).sum())


@pytest.mark.parametrize("transform", ["copula", "linear"])
def test_importance_weights_recover_their_target(transform):
    wide, target = stats.multivariate_normal([0, 0], 4), stats.multivariate_normal([1, 0], [[1, 0.7], [0.7, 1]])
    x, fresh = wide.rvs(200_000, random_state=1), target.rvs(20_000, random_state=2)
    density = dopt.fit(x, weights=target.pdf(x) / wide.pdf(x), transform=transform)
    assert np.mean(target.logpdf(fresh) - density.logpdf(fresh)) < 0.03


@pytest.mark.parametrize("weight", [30, 300, 3000, 1e4, 1e9])
@pytest.mark.parametrize("transform", ["copula", "linear"])
def test_a_heavy_row_makes_no_spike(weight, transform):
    x, weights = np.random.default_rng(0).normal(size=(50_000, 2)), np.r_[weight, np.ones(49_999)]
    assert dopt.fit(x, weights=weights, transform=transform).pdf(x[0])[0] < 15 * stats.norm.pdf(x[0]).prod()


def test_cross_validation_reads_a_column_of_weights():
    table = np.column_stack([ROWS, WEIGHTS])
    assert len(dopt.smooth(dopt.fit(table, weights=2), penalty="cv", data=table).info["penalties_tried"]) == 5
    with pytest.raises(dopt.OptionError, match="must be a column"):
        dopt.smooth(dopt.fit(ROWS, weights=WEIGHTS), penalty="cv", data=ROWS)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": np.r_[1, -2, WEIGHTS[2:]]}, "Row 2 .* negative weight, -2"),
        ({"weights": np.zeros(3000)}, "weight of 0"),
        ({"weights": WEIGHTS[1:]}, "2,999 weights for 3,000 rows"),
        ({"weights": ROWS}, "one number for each row"),
        ({"weights": "w"}, "no column 'w'"),
        ({"weights": 0.5}, "weights must be"),
        ({"weights": 1, "columns": [0, 1]}, "holds the weights"),
        ({"weights": np.r_[np.nan, WEIGHTS[1:]], "missing": "error"}, "Row 1 .* 'weights'"),
    ],
)
def test_bad_weights_are_named(options, words):
    with pytest.raises(dopt.DoptError, match=words):
        dopt.fit(ROWS, **options)
