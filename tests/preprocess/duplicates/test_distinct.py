import numpy as np

from dopt.preprocess.duplicates.distinct import DistinctRows


def test_a_tally_is_what_numpy_finds():
    rows = np.random.default_rng(0).integers(-2, 3, (2000, 3)) * np.array([1.0, -1.0, 0.5])
    tally = DistinctRows.join([DistinctRows.of(part, 3, None) for part in np.array_split(rows, 7)])
    distinct, times = np.unique(rows + 0.0, axis=0, return_counts=True)
    order = np.lexsort(tally.rows[::-1])
    np.testing.assert_array_equal(tally.rows.T[order], distinct)
    np.testing.assert_array_equal(tally.times[order], times)
