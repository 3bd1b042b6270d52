import numpy as np
import pytest

from dopt.models.regression.forest import Forest
from dopt.models.regression.growing import (
    BinnedRows,
    GrowthWorkspace,
    best_cut,
    fill_histogram,
    grow,
    round_derivatives,
)
from dopt.models.regression.hyperparameters import TreeHyperparameters

PARAMS = TreeHyperparameters(
    0.5, 4, n_candidates=256, feature_fraction=1.0, node_fraction=1.0, sparsity_penalty=0.0, min_hessian=3.0
)


def problem(seed, n=403):
    """With each row's weighted derivatives. Bin 0 is hidden: the first feature has none, and skips every other bin."""
    rng = np.random.default_rng(seed)
    bins = np.array([2 * rng.integers(1, 9, n), rng.integers(0, 12, n), rng.integers(0, 3, n)], np.uint8)
    effects = [bins[0] > 6, (bins[1] == 0) | (bins[1] > 7), bins[1] > 4, bins[2] == 0]
    gradients = rng.normal(2.0 * effects[seed % 4] - 1)
    hessians, weights = rng.uniform(0.1, 1, (2, n))
    rows = BinnedRows.of(bins)
    work = GrowthWorkspace.of(rows, PARAMS.max_depth, seed)
    work.order[:n] = np.arange(n)
    work.costs[:] = 0
    round_derivatives(work, n, gradients, hessians, weights, False)
    return rows, work, weights * gradients, weights * hessians


@pytest.mark.parametrize("count", [0, 3, 4, 201])
def test_a_histogram_has_the_sums_of_each_bin(count):
    rows, work, g, h = problem(0)
    members, histogram = np.arange(0, 2 * count, 2, dtype=np.uint32), work.histograms[0]
    total = fill_histogram(rows.places, work.features, work.sums, members, histogram)
    for bins, own in zip(rows.bins, np.split(histogram, rows.starts[1:-1]), strict=True):
        assert own.sum() == total
        for found, of_rows in (((own >> 32) * work.units[0], g), (own % 2**32 * work.units[1], h)):
            np.testing.assert_allclose(found, np.bincount(bins[members], of_rows[members], len(own)), atol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_best_cut_is_that_of_brute_force(seed):
    rows, work, g, h = problem(seed)

    def gain(feature, shift, threshold):
        bins = rows.bins[feature]
        is_high = np.where(bins == 0, shift == 1, bins > threshold + shift)
        if min(h[is_high].sum(), h[~is_high].sum()) < PARAMS.min_hessian:
            return -np.inf
        low, high, whole = (g[own].sum() ** 2 / (h[own].sum() + PARAMS.ridge) for own in (~is_high, is_high, ...))
        return (low + high - whole) / 2

    total = fill_histogram(rows.places, work.features, work.sums, work.order[: len(g)], work.histograms[0])
    cut = np.zeros(4, np.uint8)
    found, _ = best_cut(work, rows.starts, work.features, work.histograms[0], total, PARAMS, cut)
    assert found == pytest.approx(max(gain(*own) for own in np.ndindex(3, 2, 17)), rel=1e-4)
    assert found == pytest.approx(gain(*cut[1:].tolist()), rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_each_leaf_takes_the_newton_step_of_the_rows_that_walk_to_it(seed):
    rows, work, g, h = problem(seed)
    cuts, values = np.zeros((16, 4), np.uint8), np.zeros(16, np.float32)
    size = grow(rows, work, len(g), PARAMS, cuts, values)
    assert size > 1
    numbered = Forest(cuts[:size], np.arange(size + 1, dtype=np.float32), np.uint8([size]), np.uint8([0]))
    leaves = numbered.predict(rows.bins).astype(int)
    steps = np.bincount(leaves, g) / (np.bincount(leaves, h) + PARAMS.ridge)
    np.testing.assert_allclose(values[: size + 1], PARAMS.learning_rate * steps.clip(-3, 3), atol=1e-4)
