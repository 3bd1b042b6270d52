import numpy as np
import pytest
from helpers import CUBE, NORMAL_ROWS, clusters, midpoints
from scipy import stats

import dopt


@pytest.mark.parametrize("rows", [clusters(np.random.default_rng(0), 5000, 2), stats.norm.cdf(NORMAL_ROWS[:, :2])])
def test_it_integrates_to_one_and_samples_follow_it(rows):
    density = dopt.boost(rows, models=2, **CUBE)
    cells = density.pdf(midpoints(768, 2)).reshape(8, 96, 8, 96).mean(axis=(1, 3)) / 64
    assert cells.sum() == pytest.approx(1, abs=0.003)
    counts = np.histogram2d(*density.sample(100_000, seed=1).T, 8, [(0, 1)] * 2)[0]
    assert (np.abs(counts - 1e5 * cells) < 4.5 * np.sqrt(1e5 * cells) + 0.01 * counts + 2).all()


def test_queries_are_near_the_closed_forms(boosted):
    assert boosted.probability(upper={0: 0, 1: 0}) == pytest.approx(0.25 + np.arcsin(0.95) / 2 / np.pi, abs=0.02)
    drawn = boosted.conditional({0: 1}).marginal("x1").sample(20_000, seed=1)
    assert (drawn.mean(), drawn.std()) == pytest.approx((0.95, np.sqrt(1 - 0.95**2)), abs=0.05)
    assert np.corrcoef(boosted.marginal([2, 0]).sample(20_000, seed=1).T)[0, 1] == pytest.approx(0.3, abs=0.06)
    assert np.mean(boosted.pdf(boosted.sample(5000, seed=3)) > boosted.level(0.8)) == pytest.approx(0.8, abs=0.02)


def test_a_model_with_no_tree_saves(tmp_path):
    (flat := dopt.boost(np.arange(20.0), models=2)).save(tmp_path / "m.zarr")
    assert dopt.load(tmp_path / "m.zarr").pdf(3) == flat.pdf(3)
