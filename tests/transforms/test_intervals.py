import numpy as np
import pytest

from dopt.transforms.intervals import locate, make_index


@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 7, 8, 9, 100, 3000])
@pytest.mark.parametrize("crowding", [1, 5, 40])
def test_the_intervals_are_those_of_a_binary_search(count, crowding):
    rng = np.random.default_rng([count, crowding])
    edges = np.sort(rng.random(count) ** crowding)
    x = np.r_[edges, np.nextafter(edges, -1), rng.random(999) ** crowding, -np.inf, -1e300, 1e300, np.inf]
    for below in np.linspace(0, 1, count), np.zeros(count), np.sort(rng.random(count)) ** 9:
        np.testing.assert_array_equal(locate(make_index(edges, below), x), np.searchsorted(edges, x, "right"))
