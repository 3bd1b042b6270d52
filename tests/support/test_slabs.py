import numpy as np
import pytest

from dopt.support.slabs import extremes


@pytest.mark.parametrize("dtype", ["f4", "f8", ">f8"])
@pytest.mark.parametrize("shape", [(1, 1), (31, 3), (33, 7), (1000, 30)])
def test_extremes_are_numpys_and_show_any_gap(shape, dtype):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=shape).astype(dtype)
    np.testing.assert_array_equal(extremes(rows), [rows.min(axis=0), rows.max(axis=0)])
    for gap in (np.nan, np.inf, -np.inf):
        for row in (0, len(rows) // 2, -1):
            (spoilt := rows.copy())[row, column := rng.integers(shape[1])] = gap
            assert np.flatnonzero(~np.isfinite(extremes(spoilt)).all(axis=0)).tolist() == [column]
