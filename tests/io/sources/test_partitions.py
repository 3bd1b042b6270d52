"""Dask frames whose rows come in another order each time."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import dopt
from dopt.preprocess.selection import select
from dopt.support.options import FitOptions

RNG = np.random.default_rng(0)
LEFT = pd.DataFrame({"k": RNG.integers(0, 50, 2000), "x": 1 + RNG.random(2000)})
RIGHT = pd.DataFrame({"k": range(50), "z": RNG.random(50)})


@pytest.fixture(autouse=True)
def two_threads():
    with dask.config.set(num_workers=2):
        yield


def merged():
    return dd.from_pandas(LEFT, npartitions=4).merge(dd.from_pandas(RIGHT, npartitions=4), on="k")


def rows_and_weights(data, weights):
    chosen = select(data, FitOptions.check({"columns": ["x"], "weights": weights}))
    return np.concatenate(list(chosen.source.batches(chosen.positions)))[:, 0], chosen.per_row["weights"].array


def test_weights_and_counts_come_from_one_computation():
    frame = merged()
    chosen = select(frame, FitOptions.check({"weights": frame["x"], "counts": frame["k"]}))
    k, x, _ = np.concatenate(list(chosen.source.batches(chosen.positions))).T
    np.testing.assert_array_equal([own.array for own in chosen.per_row.values()], [x, k])


def test_a_comparison_keeps_the_weights_of_a_merge():
    frame = merged()
    weights = (frame["x"] > 1.5) * 1.0
    comparison = dopt.compare(frame[["x"]], LEFT.loc[LEFT["x"] > 1.5, ["x"]], weights=[weights, None])
    assert len(comparison.regions()) == 0


@pytest.mark.parametrize("part", [lambda own: own, lambda own: own[["x"]], lambda own: own["x"]])
def test_weights_stay_with_their_rows_after_a_merge(part):
    frame = merged()
    x, weights = rows_and_weights(part(frame), frame["x"] * 2)
    np.testing.assert_array_equal(np.sort(x), np.sort(LEFT["x"]))
    np.testing.assert_array_equal(weights, 2 * x)


def test_weights_from_elsewhere_are_matched_by_the_labels_of_a_shuffled_frame():
    x, weights = rows_and_weights(dd.from_pandas(LEFT, npartitions=4).shuffle("k"), 2 * LEFT["x"])
    np.testing.assert_array_equal(weights, 2 * x)


def test_a_weighted_fit_of_a_merge_has_the_weighted_mean():
    frame = merged()
    density = dopt.fit(frame, columns=["x"], weights=(frame["x"] > 1.5) * 1.0)
    assert density.sample(4000, seed=0).mean() == pytest.approx(1.75, abs=0.02)


def test_weights_by_position_get_a_warning():
    with pytest.warns(dopt.DoptWarning, match="weights may not be beside"):
        rows_and_weights(merged(), np.ones(len(LEFT)))


@pytest.mark.parametrize("ask", ["logpdf", "outlier_score", "explain"])
def test_answers_warn_unless_the_order_is_fixed(ask):
    answer = getattr(dopt.fit(LEFT[["x"]]), ask)
    for frame in (merged(), pl.from_pandas(LEFT).lazy().join(pl.from_pandas(RIGHT).lazy(), on="k")):
        with pytest.warns(dopt.DoptWarning, match="may not be beside"):
            answer(frame)
    fixed = merged().persist()
    np.testing.assert_allclose(np.asarray(answer(fixed)), answer(fixed.compute()), atol=1e-12)


@pytest.mark.parametrize("step", [lambda own: own.shuffle("k"), lambda own: own - own.mean(), lambda own: own.cumsum()])
def test_an_input_that_all_partitions_need_is_made_once(step):
    calls = []
    frame = dd.from_pandas(LEFT, npartitions=8)
    frame = step(frame.map_partitions(lambda own: calls.append(1) or own, meta=frame._meta))
    assert dopt.fit(frame, columns=["x"]).n_samples == len(LEFT)
    assert len(calls) == 8


@pytest.mark.parametrize("is_default", [False, True])
def test_weights_stay_with_their_rows_on_a_cluster(client, is_default):
    with dask.config.set({"scheduler": client} if is_default else {}):
        frame = merged()
        density = dopt.fit(frame, columns=["x"], weights=(frame["x"] > 1.5) * 1.0, client=client)
    assert density.sample(4000, seed=0).mean() == pytest.approx(1.75, abs=0.02)
