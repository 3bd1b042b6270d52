import numba
import numpy as np
from scipy.special import ndtr

from dopt.support.vector import bell, exp, normal_below


@numba.njit
def both(x):
    return [exp(value) for value in x], [normal_below(value, bell(value)) for value in x]


def test_they_agree_with_the_libraries():
    x = np.r_[np.linspace(-299, 700, 5001), np.linspace(-9, 9, 5001)]
    exponentials, masses = both(x)
    np.testing.assert_allclose(exponentials, np.exp(x), rtol=1e-13)
    np.testing.assert_allclose(masses, ndtr(x), rtol=0, atol=1e-14)
    assert both(np.array([-np.inf, -1e200])) == ([0, 0], [0, 0])
