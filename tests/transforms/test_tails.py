import numpy as np
import pytest
from scipy import stats

import dopt


def nested_samples(rng):
    volume = np.exp(-np.cumsum(rng.exponential(1 / 500, 10_500)))
    radius = 100 * np.cbrt(volume)
    return stats.uniform_direction(3).rvs(10_500, rng) * radius[:, None], volume * np.exp(-(radius**2) / 2)


@pytest.mark.parametrize(
    ("estimate", "options"),
    [(dopt.fit, {}), (dopt.fit, {"bounds": (-100, 100)}), (dopt.fit, {"transform": "linear"}), (dopt.boost, {})],
)
def test_rows_of_almost_no_weight_do_not_stretch_the_tails(estimate, options):
    rows, weights = nested_samples(np.random.default_rng(0))
    density = estimate(rows, weights=weights, **options)
    assert density.n_samples == np.count_nonzero(weights)
    np.testing.assert_allclose(density.sample(40_000, seed=1).std(axis=0), 1.05, atol=0.15)


def test_far_bounds_draw_no_mass_to_themselves_and_still_hold():
    density = dopt.fit(np.random.default_rng(0).normal(size=1000), bounds=(-1e4, 1e9))
    assert density.probability(-20, 20) > 0.9999
    assert density.probability(-1e4, 1e9) == pytest.approx(1, abs=1e-12)
    assert np.isfinite(density.logpdf([-1e4, 1e6, 1e9])).all()
    assert np.isneginf(density.logpdf([-1e4 - 1, 1e9 + 1])).all()
