import numpy as np
import pytest

import dopt
from dopt.models.mixture.columns.warps import ASINH, LOG, Points, Warp
from dopt.results.density import space_of


@pytest.mark.parametrize(
    "warp",
    [
        Warp(),
        Warp(mean=1.0, std=3.0, low_break=0.2, high_break=0.9),
        Warp(ASINH, 0.3, 0.5, 0.1, 2.0),
        Warp(LOG, 0.0, 0.2, 0.1, 2.0),
        Warp(LOG, 0.0, -0.2, 0.1, -2.0),
    ],
)
def test_a_warp_rises_at_its_stated_slope_and_is_undone(warp):
    marginals = space_of(dopt.fit(np.random.default_rng(0).normal(size=2000))).marginals
    u = np.linspace(0.01, 0.99, 200)[None]
    z, log_slope = warp.apply(Points.from_cube(marginals, u), 0)
    rise = warp.apply(Points.from_cube(marginals, u + 1e-7), 0)[0] - z
    np.testing.assert_allclose(np.log(rise / 1e-7), log_slope, atol=1e-3)
    np.testing.assert_allclose(warp.to_cube(marginals[0], z), u[0], atol=1e-9)
