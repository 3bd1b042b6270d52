import numpy as np
import pytest
from scipy import stats

from dopt.models.conditional.normals import WarpedNormals, blend
from dopt.models.conditional.predictive import Predictive, gathered, mixed, of_stretches
from dopt.models.mixture.kernels.univariate import UnivariateMixtures


def random_profiles(rng, rows, cells):
    edges = np.sort(np.column_stack([np.zeros(rows), rng.integers(20, size=(rows, cells - 1)) / 20, np.ones(rows)]))
    return Predictive.of(edges, rng.random((rows, cells)) + 0.01)


@pytest.mark.parametrize("seed", range(3))
def test_masses_and_places_match_numpys_interpolation(seed):
    rng = np.random.default_rng(seed)
    predictive = random_profiles(rng, 20, 12)
    u = rng.random((20, 30))
    running = np.pad(np.cumsum(predictive.masses, axis=1), ((0, 0), (1, 0)))
    np.testing.assert_allclose(predictive.below(u), list(map(np.interp, u, predictive.edges, running)), atol=1e-12)
    np.testing.assert_allclose(predictive.at(predictive.below(u)), u, atol=1e-9)
    np.testing.assert_array_equal(predictive.cell(u), np.array(list(map(np.searchsorted, predictive.edges, u))) - 1)


def test_an_average_and_a_gathering_keep_the_masses():
    rng = np.random.default_rng(0)
    first, second = random_profiles(rng, 5, 8), random_profiles(rng, 5, 3)
    u = rng.random((1, 40))
    expected = 0.25 * first.below(u) + 0.75 * second.below(u)
    np.testing.assert_allclose(mixed([first, second], [0.25, 0.75]).below(u), expected, atol=1e-12)
    both = gathered([first, second], [np.arange(0, 10, 2), np.arange(1, 10, 2)])
    np.testing.assert_allclose(both.below(u)[1::2], second.below(u), atol=1e-12)


def test_stretches_that_overlap_add_up():
    profile = of_stretches(np.array([0, 0.25]), np.array([0.5, 1]), np.array([1.0, 3.0]))
    np.testing.assert_allclose(profile.below(np.array([[0.25, 0.5]])), [[1 / 8, 1 / 2]])


def test_a_blend_follows_a_small_thin_mode():
    weights, means, spreads = [0.97, 0.03], [-0.5, 2.0], [0.5, 0.001]
    line = UnivariateMixtures(*(np.array([part]) for part in (weights, means, spreads)))
    profile = blend([WarpedNormals(line, stats.norm.ppf, stats.norm.cdf)], np.zeros(1), 112)
    z = np.r_[np.linspace(-2, 1, 30), np.linspace(1.997, 2.003, 30)]
    expected = stats.norm(means, spreads).cdf(z[:, None]) @ weights
    np.testing.assert_allclose(profile.below(stats.norm.cdf(z)[None])[0], expected, atol=0.002)


def test_the_low_face_is_in_the_first_cell_that_has_a_width():
    """A point mass on a bound repeats that edge."""
    predictive = Predictive.of(np.array([0, 0, 0, 0.25, 1, 1]), np.array([[0, 0, 0.5, 0.5, 0]]))
    np.testing.assert_allclose(predictive.height_at(np.array([[0.0, 1.0]])), [[2, 2 / 3]])
