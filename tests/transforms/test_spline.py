import numpy as np
import pytest

from dopt.transforms.space import Space
from dopt.transforms.spline import Spline


@pytest.mark.parametrize("seed", range(5))
def test_stretching_scales_each_part_of_a_spline(seed):
    rng = np.random.default_rng(seed)
    spline = Spline(np.cumsum(rng.lognormal(0, 1, 8)), np.sort(rng.random(8)), rng.lognormal(-2, 1, 8))
    places, x = np.array([spline.x[2], spline.x[4:6].mean()]), rng.uniform(spline.x[0] - 3, spline.x[-1] + 3, 500)
    stretched = Spline.from_table(spline.stretched(places, np.array([0.25, 0.5])).table())
    old, new = np.r_[0, spline.to_unit(places), 1], [0, 0.25, 0.5, 1]
    np.testing.assert_allclose(
        stretched.to_unit(np.r_[places, spline.x]), np.r_[0.25, 0.5, np.interp(spline.u, old, new)]
    )
    x = x[spline.x.searchsorted(x) != spline.x.searchsorted(places[1])]  # the piece that is divided bends a little
    np.testing.assert_allclose(stretched.to_unit(x), np.interp(spline.to_unit(x), old, new), atol=1e-7)
    before, after = (Space("copula", ("x",), (curve,)).log_jacobian(x[None]) for curve in (spline, stretched))
    np.testing.assert_allclose(after - before, np.log(np.diff(new) / np.diff(old))[places.searchsorted(x)], atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_a_spline_inverts_and_its_slope_is_its_continuous_derivative(seed):
    rng = np.random.default_rng(seed)
    x, u = np.cumsum(rng.lognormal(0, 1, 8)), np.sort(rng.random(8))
    spline = Spline(x, u, rng.lognormal(-2, 1.5, 8))
    log_slope = lambda x: Space("copula", ("x",), (spline,)).log_jacobian(x[None])  # noqa: E731
    points = np.sort(np.r_[rng.uniform(x[0] - 5, x[-1] + 5, 500), x])
    np.testing.assert_allclose(spline.from_unit(spline.to_unit(points)), points, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(spline.to_unit(x), u)
    np.testing.assert_allclose(log_slope(x - 1e-10), log_slope(x + 1e-10), atol=1e-5)
    slopes = (spline.to_unit(points + 1e-7) - spline.to_unit(points - 1e-7)) / 2e-7
    np.testing.assert_allclose(np.exp(log_slope(points)), slopes, rtol=1e-3, atol=1e-8)
    assert spline.from_unit(np.array([0.0, 1.0])).tolist() == [-np.inf, np.inf]
