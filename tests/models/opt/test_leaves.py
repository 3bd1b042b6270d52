import numpy as np
from helpers import CUBE, clusters, midpoints

import dopt


def test_shortcuts_lead_to_the_same_leaves():
    density, x = dopt.fit(clusters(np.random.default_rng(0), 50_000, 3), **CUBE), midpoints(32, 3)
    part = density.partition()
    points = np.vstack([x, part.lower, part.upper])
    np.testing.assert_array_equal(
        density.logpdf(points), np.concatenate([density.logpdf(few) for few in np.array_split(points, 50)])
    )
