import csv
import io

import numpy as np

from dopt.io.types import CATEGORY, ColumnType
from dopt.io.write.export import Columns, encoder_for


def test_one_column_of_csv_keeps_its_missing_values_and_the_blank_lines_in_its_labels():
    columns = Columns(["note"], [ColumnType(CATEGORY, "string", ('a "b"\n\nc', "d"))], [0])
    lines = encoder_for(".csv", columns)(np.array([np.nan, 0, np.nan, np.nan, 1])).content
    assert list(csv.reader(io.StringIO(lines.decode()))) == [[""], ['a "b"\n\nc'], [""], [""], ["d"]]
