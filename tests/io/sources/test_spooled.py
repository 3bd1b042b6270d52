import numpy as np
import pyarrow as pa

from dopt.io.options import ReadOptions
from dopt.io.sources.spooled import SpooledSource


def test_a_mark_of_missing_values_is_found_in_floats_of_either_width():
    table = pa.table({str(kind): pa.array([-999.9, 1.5], kind) for kind in (pa.float32(), pa.float64())})
    (rows,) = SpooledSource([table], "the table", ReadOptions(missing_values=[-999.9])).batches([0, 1])
    np.testing.assert_array_equal(rows, [[np.nan, np.nan], [1.5, 1.5]])
