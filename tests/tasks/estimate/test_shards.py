import numpy as np
import pytest

from dopt.tasks.estimate.shards import Shard


@pytest.mark.parametrize("of", [1, 2, 7])
def test_shards_hold_every_row_once_whatever_the_chunks(of):
    starts = [0, 1, 5, 500, 503, 1000]
    dealt = []
    for shard in (Shard(number, of) for number in range(of)):
        pieces = [start + shard.rows(start, size) for start, size in zip(starts, np.diff(starts), strict=False)]
        np.testing.assert_array_equal(np.concatenate(pieces), shard.rows(0, 1000))
        assert [shard.count_before(start) for start in starts[1:]] == np.cumsum(list(map(len, pieces))).tolist()
        rest = shard._replace(is_rest=True)
        assert sorted([*shard.rows(5, 495), *rest.rows(5, 495)]) == list(range(495))
        assert rest.count_before(503) == 503 - shard.count_before(503)
        dealt += pieces
    assert sorted(np.concatenate(dealt)) == list(range(1000))
