import dask
import dask.array as da
import numpy as np
import pytest
from scipy import stats

import dopt


def inside(part, x):
    return ((x[:, None] >= part.lower) & (x[:, None] < part.upper)).all(axis=2)


def test_pdf_is_the_mass_over_the_volume_of_the_leaf(density):
    part, x = density.partition(), density.sample(2000, seed=1)
    np.testing.assert_allclose(
        density.pdf(x), inside(part, x) @ (part.mass / (part.upper - part.lower).prod(axis=1)), 1e-6
    )


def test_samples_follow_the_masses(density):
    part = density.partition()
    counts = inside(part, density.sample(50_000, seed=1)).sum(axis=0)
    assert stats.binom.sf(counts - 1, 50_000, part.mass).min() > 1e-6
    assert stats.binom.cdf(counts, 50_000, part.mass).min() > 1e-6
    np.testing.assert_array_equal(density.sample(9, seed=2), density.sample(9, seed=2))
    assert density.sample(0).shape == (0, 3)


def test_odd_points(density):
    good = density.sample(1, seed=0)[0]
    scores = density.logpdf([good, [np.nan, 0, 7], [np.inf, 0, 7], [1e308, -1e308, 7], good])
    np.testing.assert_array_equal(scores[1:], [np.nan, -np.inf, -np.inf, density.logpdf(good)[0]])
    assert density.logpdf(np.empty((0, 3))).shape == (0,)
    with pytest.raises(dopt.DataError, match="3 column"):
        density.logpdf(np.zeros((4, 2)))


def test_a_dask_array_stays_lazy(density):
    x = density.sample(100, seed=1)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = density.pdf(da.from_array(x, chunks=(30, 2)))
    np.testing.assert_array_equal(lazy.compute(), density.pdf(x))
