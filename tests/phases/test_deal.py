import numpy as np
import pytest

from dopt.phases.deal import Hand


@pytest.mark.parametrize("of", [1, 2, 7])
def test_hands_share_out_every_row_once_whatever_the_chunks(of):
    starts = [0, 1, 5, 500, 503, 1000]
    dealt = []
    for hand in (Hand(number, of) for number in range(of)):
        pieces = [start + hand.rows(start, size) for start, size in zip(starts, np.diff(starts), strict=False)]
        np.testing.assert_array_equal(np.concatenate(pieces), hand.rows(0, 1000))
        assert [hand.count_before(start) for start in starts[1:]] == np.cumsum(list(map(len, pieces))).tolist()
        rest = hand._replace(is_rest=True)
        assert sorted([*hand.rows(5, 495), *rest.rows(5, 495)]) == list(range(495))
        assert rest.count_before(503) == 503 - hand.count_before(503)
        dealt += pieces
    assert sorted(np.concatenate(dealt)) == list(range(1000))
