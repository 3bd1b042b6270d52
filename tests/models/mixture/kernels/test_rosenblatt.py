import numpy as np
import pytest
from naive import mixture_draws, mixture_parts
from scipy import stats

from dopt.models.mixture.kernels.rosenblatt import Rosenblatt
from dopt.models.mixture.model import Mixture


def ends(mixture, low=-np.inf, high=np.inf):
    return np.full(mixture.p, low), np.full(mixture.p, high)


def test_its_jacobian_is_the_mixture_and_it_makes_draws_uniform(mixture):
    z = mixture_draws(mixture, 20_001, np.random.default_rng(0))
    u, logs, lift = Rosenblatt.of(mixture, *ends(mixture)).forward(z)
    np.testing.assert_allclose(logs, np.log(mixture_parts(mixture, z).sum(axis=0)), atol=1e-9)
    assert not lift.any()
    cells = np.histogramdd(u, 3, [(0, 1)] * mixture.p)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 1e-4


@pytest.mark.parametrize("limits", [(), (-1.0, 2.0)])
def test_it_is_undone_and_its_jacobian_is_its_slope(mixture, limits):
    map_ = Rosenblatt.of(mixture, *ends(mixture, *limits))
    u = np.random.default_rng(0).uniform(1e-3, 1 - 1e-3, (300, mixture.p))
    z = map_.back(u)
    again, logs, _ = map_.forward(z)
    np.testing.assert_allclose(again, u, atol=1e-6)
    slopes = [(map_.forward(z + step[:, None])[0] - again) @ step / 1e-14 for step in 1e-7 * np.eye(mixture.p)]
    np.testing.assert_allclose(np.log(slopes).sum(axis=0), logs, atol=0.01)
    assert ((map_.low[0] <= z) & (z <= map_.high[0])).all()


def test_a_thin_component_far_from_the_origin_keeps_its_precision():
    thin = Mixture(np.ones(1), np.full((1, 2), 1e3), np.array([[[1, 1], [1, 1 + 2.0**-34]]]))
    z = np.array([[1e3 + 0.5], [1e3 + 0.5 + 2.0**-17]])
    u, logs, _ = Rosenblatt.of(thin, *ends(thin)).forward(z)
    np.testing.assert_allclose(u[0], stats.norm.cdf([0.5, 1]), atol=1e-6)
    np.testing.assert_allclose(logs, stats.norm.logpdf([0.5, 1]).sum() + 17 * np.log(2), atol=1e-6)
