import numpy as np
import pytest
from helpers import CUBE, clusters, midpoints
from scipy import stats

import dopt


@pytest.mark.parametrize("masses", ["posterior", "empirical"])
def test_a_point_that_scored_finitely_still_does(masses):
    steps = dopt.fit(dopt.examples.get("semibeta").sample(20_000, seed=1), masses=masses, **CUBE)
    part = steps.partition()
    assert np.isfinite(dopt.smooth(steps).logpdf(np.vstack([midpoints(300, 2), part.lower, part.upper]))).all()


def test_samples_leaves_and_rasters_follow_the_density():
    x = clusters(np.random.default_rng(0), 300, 2) * [4, 1e-3]
    density = dopt.smooth(dopt.fit(x, transform="linear", bounds=[(0, 4), (0, 1e-3)], max_depth=4))
    cells = density.pdf(midpoints(1024, 2) * [4, 1e-3]).reshape(16, 64, 16, 64).mean(axis=(1, 3)) * 4e-3 / 256
    drawn, part = density.sample(400_000, seed=1), density.partition()
    counts = np.histogram2d(*drawn.T, 16, [(0, 4), (0, 1e-3)])[0]
    assert stats.chisquare(counts.ravel(), cells.ravel() / cells.sum() * 400_000).pvalue > 1e-3
    inside = ((part.lower[:, None] <= drawn) & (drawn < part.upper[:, None])).all(axis=2)
    np.testing.assert_allclose(inside.mean(axis=1), part.mass, atol=0.003)
    np.testing.assert_allclose(density._cube.raster([1], [np.linspace(0, 1, 17)]), cells.sum(axis=0), rtol=0.02)


@pytest.mark.slow
def test_a_saved_one_scores_and_samples_the_same_and_smooths_anew(tmp_path):
    x = clusters(np.random.default_rng(0), 3000, 3)
    steps = dopt.fit(x, **CUBE)
    (density := dopt.smooth(steps, blocks=3)).save(tmp_path / "m.zarr")
    loaded = dopt.load(tmp_path / "m.zarr")
    np.testing.assert_array_equal(loaded.logpdf(x), density.logpdf(x))
    np.testing.assert_array_equal(loaded.sample(50, seed=1), density.sample(50, seed=1))
    np.testing.assert_array_equal(dopt.smooth(loaded, penalty=3).logpdf(x), dopt.smooth(steps, penalty=3).logpdf(x))
    assert loaded.plot().shape == (3, 3)


def test_one_leaf_stays_uniform(tmp_path):
    dopt.smooth(dopt.fit([[0.2, 0.3], [0.6, 0.9]], **CUBE), blocks=5).save(tmp_path / "m.zarr")
    np.testing.assert_allclose(dopt.load(tmp_path / "m.zarr").pdf(midpoints(4, 2)), 1, rtol=1e-4)
