import numpy as np
import pytest

from dopt.models.opt.lookahead.counting import WORDS
from dopt.models.opt.lookahead.splitting import count_high, split_rows

SIZES = [0, 1, 15, 16, 63, 64, 65, 511, 513, 4096, 4097, 9000]


@pytest.mark.parametrize("n", SIZES)
def test_a_split_is_stable_and_touches_nothing_else(n):
    codes = np.random.default_rng(n).integers(0, 2**32, (3, n + 40), np.uint32)
    target, inside = np.full_like(codes, 7), codes[:, 5 : n + 5]
    expected = target.copy()
    expected[:, 5 : n + 5] = inside[:, np.argsort((inside[1] >> 29) & 1, kind="stable")]
    middle = n + 5 - count_high(codes, 5, n + 5, 1, 2)
    split_rows(codes, target, 5, n + 5, (5, middle, middle), 1, 2, np.empty(WORDS, np.int64))
    np.testing.assert_array_equal(target, expected)
