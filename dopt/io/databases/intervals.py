"""SQL's intervals, as durations."""

import numpy as np
import pyarrow as pa

from dopt.io.types import DAY

_PARTS = np.dtype([("months", np.int32), ("days", np.int32), ("nanoseconds", np.int64)])
_DAYS_IN_A_MONTH = 30  # as PostgreSQL and DuckDB count when they compare intervals


def with_durations(table: pa.Table) -> pa.Table:
    for j, field in enumerate(table.schema):
        if field.type == pa.month_day_nano_interval():
            table = table.set_column(j, field.name, _durations(table.column(j).combine_chunks()))
    return table


def _durations(intervals: pa.Array) -> pa.Array:
    parts = np.frombuffer(intervals.buffers()[1] or b"", _PARTS, len(intervals), _PARTS.itemsize * intervals.offset)
    days = _DAYS_IN_A_MONTH * parts["months"].astype(np.int64) + parts["days"]
    ticks = days * DAY * 10**6 + parts["nanoseconds"] // 1000
    return pa.array(ticks, pa.duration("us"), mask=np.asarray(intervals.is_null()))
