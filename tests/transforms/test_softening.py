import numpy as np

import dopt


def test_a_rounded_column_is_no_staircase_and_its_cells_keep_their_mass():
    x = np.random.default_rng(0).exponential(0.45, 40_000).round(1) + 2.5
    density = dopt.estimate(x)
    heights = density.logpdf(np.arange(2.7, 4, 0.002))
    assert np.abs(np.diff(heights)).max() < 0.04  # a step of the staircase would be 0.22
    for value in (2.5, 2.6, 3.0, 3.5):
        share = np.isclose(x, value).mean()
        assert abs(density.probability(value - 0.05, value + 0.05) - share) < 4 * np.sqrt(share / len(x))
