"""What the calendar adds to the steps of a column of times: days of the week that never occur, and local midnights."""

from dataclasses import replace

import numpy as np

from dopt.io.types import DAY, ColumnType

_ENOUGH_DAYS = 60  # different ones: by chance they would miss one day of the week once in 1,500 tables


def weekdays(seconds: np.ndarray) -> np.ndarray:
    """Monday is 0."""
    return (seconds // DAY + 3) % 7


def with_calendar(own: ColumnType, seconds: np.ndarray) -> ColumnType:
    """From a sample of the column."""
    if own.zone and len(seconds) and not (seconds % 900).any():
        import pyarrow as pa
        from pyarrow import compute

        local = compute.local_timestamp(pa.array(seconds.astype(np.int64), pa.timestamp("s", own.zone)))
        return replace(own, is_midnight=not (local.cast(pa.int64()).to_numpy() % DAY).any())
    if own.zone or len(np.unique(seconds // DAY)) < _ENOUGH_DAYS:
        return own
    return replace(own, days_off=tuple(np.setdiff1d(np.arange(7), weekdays(seconds)).tolist()))
