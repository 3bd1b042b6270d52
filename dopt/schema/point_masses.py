"""A *point mass* is one value that holds far more rows than its neighbours, such as an exact zero or a cap."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dopt.schema.rounding import interquartile_range

FEW_VALUES = 20  # a column with no more is discrete: each of its values is a point mass
ROWS_OF_EACH = 8  # on average, which those values need

_NARROW = 1e-3
_FEWEST_ROWS = 4
_RATIO = 8  # times the usual count of the neighbouring values
_NEIGHBOURS = 8  # on each side


def usual_counts(counts: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The median count around some of the distinct values."""
    padded = np.pad(counts, _NEIGHBOURS, constant_values=1)
    return np.median(sliding_window_view(padded, 2 * _NEIGHBOURS + 1)[positions], axis=1)


def find_point_masses(counts: np.ndarray) -> np.ndarray:
    """Their positions among the distinct values."""
    heavy = np.flatnonzero(counts >= _FEWEST_ROWS)
    return heavy[counts[heavy] >= _RATIO * usual_counts(counts, heavy)]


def point_mass_widths(values: np.ndarray, point_masses: np.ndarray, span: float) -> np.ndarray:
    """For point masses among values that have no step: so narrow that next to no other row shares them.

    That is a thousandth of the values' spread, or less where they crowd. A point mass that stands apart from the
    others, or at their end, takes a thousandth of the way to the hundredth part of them.
    """
    narrow = _NARROW * (interquartile_range(values) or span)
    padded = np.r_[-np.inf, values, np.inf]

    def reach(fraction: float) -> tuple[np.ndarray, np.ndarray]:
        """How far this fraction of the values reaches below each point mass, and above it."""
        count = max(int(fraction * len(values)), 1)
        below, above = (
            padded.take(point_masses + 1 - count, mode="clip"),
            padded.take(point_masses + 1 + count, mode="clip"),
        )
        return values[point_masses] - below, above - values[point_masses]

    is_amid = np.maximum(*reach(0)) < narrow
    apart = np.minimum(_NARROW * np.minimum(*reach(0.01)), np.minimum(*reach(0)))
    widths = np.minimum(np.where(is_amid, np.minimum(*reach(0.001)), apart), narrow)
    return np.maximum(widths, 1024 * np.spacing(np.abs(values[point_masses]))).clip(1e-280)
