import numpy as np
import pandas as pd
import pytest

import dopt
from dopt.densities.ensemble.numeric import TreeEnsemble
from dopt.results.density import cube_of
from dopt.support.randomness import shuffled

N = 2000


def blobs(rng, n):
    shapes = np.random.default_rng(0)
    centres, roots = shapes.normal(0, 3, (8, 4)), shapes.normal(0, 0.4, (8, 4, 4))
    which = rng.integers(8, size=n)
    rows = centres[which] + np.einsum("nij,nj->ni", roots[which], rng.normal(size=(n, 4)))
    return pd.DataFrame(rows, columns=[*"abcd"])


TABLE, FRESH = blobs(np.random.default_rng(1), N), blobs(np.random.default_rng(2), 5000)
CHANGES = {
    "coin": lambda: TABLE.assign(coin=np.random.default_rng(3).choice(["heads", "tails"], N)),
    "missing cell": lambda: TABLE.assign(b=TABLE["b"].mask(TABLE.index == 7)),
}


@pytest.fixture(scope="module")
def plain():
    return dopt.estimate(TABLE, effort="quick")


def test_blobs_get_the_block(plain):
    assert isinstance(cube_of(plain), TreeEnsemble)


@pytest.mark.parametrize("change", CHANGES)
def test_blobs_keep_the_block_and_their_score_beside_a_trifle(plain, change):
    density = dopt.estimate(CHANGES[change](), effort="quick")
    assert cube_of(density).joint.in_block == [0, 1, 2, 3]
    assert density.marginal([*"abcd"]).logpdf(FRESH).mean() > plain.logpdf(FRESH).mean() - 0.03


def test_scored_rows_count_by_their_weights(monkeypatch):
    """The block is far better on light rows, and the links a little on those that have nearly all the weight."""

    def scores(sample, numbers, block, cells, runner, seed):
        return np.where(cells.x[0] > 0, -1.0, 5.0) if block else np.zeros(len(cells))

    monkeypatch.setattr("dopt.tasks.estimate.trial._log_densities", scores)
    x, y = np.random.default_rng(0).normal(size=(2, 400))
    density = dopt.estimate({"x": x, "y": y, "w": np.where(x > 0, 1, 0.01)}, weights="w", effort="quick")
    assert density.describe()["kind"] == "chain"


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_pilots_may_lack_the_row_that_has_nearly_all_the_weight():
    rows = np.random.default_rng(0).normal(size=(200, 2))
    weights = np.ones(len(rows))
    weights[shuffled(len(rows), "sample order", 0)[-1]] = 3000.5
    assert np.isfinite(dopt.estimate(rows, weights=weights, effort="quick").logpdf(rows)).all()
