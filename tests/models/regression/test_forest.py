import numpy as np
import pytest

from dopt.models.regression.forest import BLOCK, Forest

FEATURES = 5


def random_forest(rng, sizes, fold=0):
    cuts = [
        (rng.integers(k + 1), rng.integers(FEATURES), rng.integers(2), rng.integers(255))
        for size in sizes
        for k in range(size)
    ]
    values = rng.normal(size=sum(sizes) + len(sizes)).astype(np.float32)
    folds = np.full(len(sizes), fold, np.uint8)
    return Forest(np.array(cuts, np.uint8).reshape(-1, 4), values, np.array(sizes, np.uint8), folds)


def walk(forest, row):
    cuts, values = iter(forest.cuts.tolist()), iter(forest.values.tolist())
    total = 0.0
    for size in forest.sizes.tolist():
        own = 0
        for new in range(1, size + 1):
            leaf, feature, shift, threshold = next(cuts)
            goes_on = row[feature] > threshold + shift if row[feature] else shift
            own = new if own == leaf and goes_on else own
        total += [next(values) for _ in range(size + 1)][own]
    return total


def random_bins(rng, n):
    return (rng.integers(256, size=(FEATURES, n)) * (rng.random((FEATURES, n)) < 0.8)).astype(np.uint8)


@pytest.mark.parametrize("n", [0, 1, BLOCK, BLOCK + 37])
def test_rows_end_where_a_naive_walk_takes_them(n):
    rng = np.random.default_rng(0)
    forest, bins = random_forest(rng, [3, 0, 255, 1, 20]), random_bins(rng, n)
    np.testing.assert_allclose(forest.predict(bins), [walk(forest, row) for row in bins.T.tolist()])


def test_an_average_is_that_of_its_folds_and_gives_each_back():
    rng = np.random.default_rng(0)
    folds, bins = [random_forest(rng, [4, 0, 9 + fold], fold) for fold in range(3)], random_bins(rng, 50)
    each = np.array([fold.predict(bins) for fold in folds])
    average = Forest.average(folds)
    np.testing.assert_allclose(average.predict(bins), each.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(average.first(3).predict(bins), each[0] / 3, atol=1e-6)
    errors = np.array([np.abs(average.of_one_fold(rng).predict(bins) - each).max(axis=1) for _ in range(30)])
    assert errors.min(axis=1).max() < 1e-5
    assert set(errors.argmin(axis=1)) == {0, 1, 2}
