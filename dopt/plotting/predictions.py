"""Draw the distributions of a few rows: curves, or bars for labels and for a few whole values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dopt.io.types import DAY
from dopt.models.conditional.predictive import Predictive
from dopt.plotting.ticks import bars, is_on_calendar, mark_dates, mark_levels, plain
from dopt.queries.column_statistics import ColumnStatistics

_MOST_BARS = 24
_MOST_STEPS = 60  # that are drawn as bars
_MOST_NAMED = 10
_UNSEEN = 0.003  # of each row's mass, at each end
_CELLS = 120
_DECADES = 100  # times the lowest value: rows that reach so far are drawn by decades
_POINT_MASS = 0.03  # of a row's mass, at one value


def plot_predictive(measures: ColumnStatistics, predictive: Predictive, names: Sequence[str], ax: Any) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(7, 4), layout="constrained").add_subplot()
    type_ = measures.column.type
    if type_.is_category:
        bar_of = bars(type_, predictive.masses.sum(axis=0), _MOST_BARS)
        _bars(
            np.arange(bar_of.max() + 1), 1, np.array([np.bincount(bar_of, row) for row in predictive.masses]), names, ax
        )
        mark_levels(ax.xaxis, type_, bar_of, _MOST_BARS, labelled=True)
    else:
        _numbers(measures, predictive, names, ax)
    ax.set_xlabel(plain(measures.space.columns[0]), parse_math=False)
    ax.set_ylim(bottom=0)
    if len(names) <= _MOST_NAMED:
        ax.legend(frameon=False)
    return ax


def _bars(places: np.ndarray, step: float, masses: np.ndarray, names: Sequence[str], ax: Any) -> None:
    width = 0.8 * step / len(names)
    for k, (heights, name) in enumerate(zip(masses, names, strict=True)):
        ax.bar(places + width * (k - (len(names) - 1) / 2), heights, width, label=name)
    ax.set_ylabel("probability")


def _numbers(measures: ColumnStatistics, predictive: Predictive, names: Sequence[str], ax: Any) -> None:
    """Each curve has its own stretch of the axis, so that a narrow one is as fine as a wide one."""
    type_, grid, circle, _ = measures.column
    ends = measures.quantile(predictive, np.array([[_UNSEEN, 1 - _UNSEEN]]))
    ends = np.tile([circle.low, circle.high], (len(ends), 1)) if circle else ends
    low, high = np.nanmin(ends), np.nanmax(ends)
    unit = DAY if is_on_calendar(type_) else 1
    origin = measures.space.origins[0]
    step = grid.step * measures.space.schema.is_whole
    if step and high - low <= _MOST_STEPS * step:
        values = low + step * np.arange(-1, round((high - low) / step) + 1)
        _bars((values[1:] + origin) / unit, step / unit, np.diff(measures.cdf(predictive, values[None])), names, ax)
    else:
        is_log = not origin and unit == 1 and low > 0 and high > _DECADES * low
        for k, name in enumerate(names):
            edges = _edges(ends[k, 0], ends[k, 1], step, is_log, 0 if circle else 0.03)
            masses = np.diff(measures.cdf(predictive.rows(slice(k, k + 1)), edges[None]))[0]
            widths = np.diff(np.log10(edges)) if is_log else np.diff(edges) / unit
            _curve((edges[:-1] + np.diff(edges) / 2 + step / 2 + origin) / unit, masses, widths, k, name, ax)
        ax.set_ylabel("density" + ", per day" * (unit > 1) + ", per decade" * bool(is_log))
        if is_log:
            ax.set_xscale("log")
    if unit > 1:
        mark_dates(ax.xaxis, type_, labelled=True)


def _edges(low: float, high: float, step: float, is_log: bool, margin: float) -> np.ndarray:
    """They lie whole steps from the low end, or else cells would hold unequal numbers of steps."""
    fractions = np.linspace(-margin, 1 + margin, _CELLS)
    edges = low * (high / low) ** fractions if is_log else low + (high - low or abs(low) / 100 or 1) * fractions
    if not step:
        return edges
    edges = np.unique(low + step * np.r_[-1, 0, np.floor((edges - low) / step)])
    return edges[edges > 0] if is_log else edges


def _curve(x: np.ndarray, masses: np.ndarray, widths: np.ndarray, k: int, name: str, ax: Any) -> None:
    """A point mass would flatten the rest, so it is a mark with its probability beside it."""
    heights = masses / widths
    beside = np.pad(heights, 2)
    is_point_mass = (masses > _POINT_MASS) & (heights > 10 * np.maximum(beside[:-4], beside[4:]))
    (line,) = ax.plot(x[~is_point_mass], heights[~is_point_mass], label=name)
    for place, mass in zip(x[is_point_mass], masses[is_point_mass], strict=True):
        ax.axvline(place, color="0.6", linewidth=0.8)
        at = {"xycoords": ("data", "axes fraction"), "xytext": (4, -12 * (k + 1)), "textcoords": "offset points"}
        ax.annotate(f"{mass:.0%}", (place, 1), color=line.get_color(), fontsize=9, **at)
