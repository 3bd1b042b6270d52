"""Draw the distributions of a few rows: curves, or bars for labels and for a few whole values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dopt.conditional.profiles import Profiles
from dopt.data.types import DAY
from dopt.density.measures import Measures
from dopt.density.ticks import bars, is_on_calendar, mark_dates, mark_levels, plain

_MOST_BARS = 24
_MOST_STEPS = 60  # that are drawn as bars
_MOST_NAMED = 10
_UNSEEN = 0.003  # of each row's mass, at each end
_CELLS = 300
_PILE = 0.03  # of a row's mass, at one value


def plot_profiles(measures: Measures, profiles: Profiles, names: Sequence[str], ax: Any) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(7, 4), layout="constrained").add_subplot()
    own = measures.own.type
    if own.is_category:
        bar_of = bars(own, profiles.masses.sum(axis=0), _MOST_BARS)
        _bars(
            np.arange(bar_of.max() + 1), 1, np.array([np.bincount(bar_of, row) for row in profiles.masses]), names, ax
        )
        mark_levels(ax.xaxis, own, bar_of, _MOST_BARS, labelled=True)
    else:
        _numbers(measures, profiles, names, ax)
    ax.set_xlabel(plain(measures.space.columns[0]), parse_math=False)
    ax.set_ylim(bottom=0)
    if len(names) <= _MOST_NAMED:
        ax.legend(frameon=False)
    return ax


def _bars(places: np.ndarray, step: float, masses: np.ndarray, names: Sequence[str], ax: Any) -> None:
    width = 0.8 * step / len(names)
    for k, (own, name) in enumerate(zip(masses, names, strict=True)):
        ax.bar(places + width * (k - (len(names) - 1) / 2), own, width, label=name)
    ax.set_ylabel("probability")


def _numbers(measures: Measures, profiles: Profiles, names: Sequence[str], ax: Any) -> None:
    own, grid, circle, _ = measures.own
    ends = measures.quantile(profiles, np.array([[_UNSEEN, 1 - _UNSEEN]]))
    low, high = (circle.low, circle.high) if circle else (np.nanmin(ends), np.nanmax(ends))
    unit = DAY if is_on_calendar(own) else 1
    origin = measures.space.origins[0]
    step = grid.step * measures.space.recording.is_whole
    if step and high - low <= _MOST_STEPS * step:
        values = low + step * np.arange(-1, round((high - low) / step) + 1)
        _bars((values[1:] + origin) / unit, step / unit, np.diff(measures.cdf(profiles, values[None])), names, ax)
    else:
        margin = 0 if circle else (high - low or 1) / 20
        width = (high - low + 2 * margin) / _CELLS
        width = step * np.ceil(width / step) if step else width
        edges = np.arange(low - margin, high + margin + width / 2, width)
        masses = np.diff(measures.cdf(profiles, edges[None]))
        _curves((edges[:-1] + width / 2 + origin) / unit, masses, width / unit, names, ax)
        ax.set_ylabel("density" + ", per day" * (unit > 1))
    if unit > 1:
        mark_dates(ax.xaxis, own, labelled=True)


def _curves(x: np.ndarray, masses: np.ndarray, width: float, names: Sequence[str], ax: Any) -> None:
    """A pile would flatten the rest, so it is a mark with its share beside it."""
    beside = np.pad(masses, ((0, 0), (2, 2)))
    is_pile = (masses > _PILE) & (masses > 10 * np.maximum(beside[:, :-4], beside[:, 4:]))
    for k, (own, piles, name) in enumerate(zip(masses, is_pile, names, strict=True)):
        (line,) = ax.plot(x[~piles], own[~piles] / width, label=name)
        for place, mass in zip(x[piles], own[piles], strict=True):
            ax.axvline(place, color="0.6", linewidth=0.8)
            at = {"xycoords": ("data", "axes fraction"), "xytext": (4, -12 * (k + 1)), "textcoords": "offset points"}
            ax.annotate(f"{mass:.0%} here", (place, 1), color=line.get_color(), fontsize=9, **at)
