"""Pictures of a column with few values: bars alone, and violins beside a number."""

from typing import Any

import numpy as np

from dopt.plotting.axes import PlotAxis
from dopt.plotting.figures import INK

_SWAMPS = 1.5  # times the next highest bar
_WIDTH = 0.42  # of half a violin


def draw_bars(axis: PlotAxis, mass: np.ndarray, ax: Any) -> None:
    """The bar of all the other labels is cut short if it would dwarf the rest."""
    if axis.bar_of is None:
        ax.bar(axis.values, mass, 0.8 * axis.step, color=INK)
        return
    bars = ax.bar(np.arange(len(mass)), mass, color=INK)
    if np.sum(axis.bar_of == len(mass) - 1) > 1:
        bars[-1].set_color("#aab4be")
        if mass[-1] > _SWAMPS * mass[:-1].max():
            ax.set_ylim(0, 1.2 * mass[:-1].max())
            place = len(mass) - 1, 1.17 * mass[:-1].max()
            ax.annotate(f"{mass[-1]:.0%} →", place, ha="center", va="top", rotation=90, fontsize=9)


def draw_violins(places: np.ndarray, mass: np.ndarray, height: np.ndarray, is_upright: bool, ax: Any) -> None:
    """A violin for each row of the masses and densities between some places, with its quartiles and its median."""
    middles = places[:-1] + np.diff(places) / 2
    for k in np.flatnonzero(mass.sum(axis=1) > 0):
        below = np.r_[0, np.cumsum(mass[k])] / mass[k].sum()
        first, low, median, high, last = np.interp([0.002, 0.25, 0.5, 0.75, 0.998], below, places)
        is_shown = (places[1:] >= first) & (places[:-1] <= last)
        widest = min(height[k].max(), 4 * np.quantile(height[k, is_shown], 0.9)) or height[k].max()
        width = _WIDTH * (height[k] / widest).clip(max=1)  # a point mass would leave nothing else to see
        fill = ax.fill_betweenx if is_upright else ax.fill_between
        fill(middles, k - width, k + width, where=is_shown, color=INK, alpha=0.45, linewidth=0, step="mid")
        order = slice(None, None, 1 if is_upright else -1)
        ax.plot(*([k, k], [low, high])[order], color="#1f2328", linewidth=3, solid_capstyle="butt")
        ax.plot(*([k], [median])[order], "o", color="white", markeredgecolor="#1f2328", markersize=5)
