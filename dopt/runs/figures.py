"""The figures of a single fit's report."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection

import dopt
from dopt.io.types import DAY
from dopt.plotting.figures import INK, as_png, new_panels
from dopt.plotting.ticks import is_on_calendar
from dopt.queries.dependence import most_telling
from dopt.results.density import space_of

MOST_COLUMNS = 6
_MOST_LEAVES = 3000


def draw_fit(density: dopt.Density) -> dict[str, bytes]:
    """A single fit's corner plot and partition, by their headings."""
    weights = {f"{k}. {own['kind']}": own["weight"] for k, own in enumerate(density.info.get("members", ()), 1)}
    of_members = {"Each member's weight": _bars(weights)} if weights else {}
    if "target" in density.info:
        return of_members
    p = len(density.columns)
    shown = most_telling(density.dependence(), MOST_COLUMNS) if p > MOST_COLUMNS else list(range(p))
    columns = [density.columns[j] for j in shown]
    side = 2.1 * len(columns) + 1
    whole, (frame,) = new_panels(1, 1, *{1: (7, 4), 2: (8, 6.5)}.get(p, (side, side)))
    axes = np.ravel(density.plot(list(columns), frame))
    figure, (ax,) = new_panels(1, 1, 7, 6.5 if p > 1 else 3)
    heading = "Density" + (f", of the {len(columns)} most telling columns" if p > len(columns) else "")
    if shares := density.info.get("gain_shares"):
        return {heading: as_png(whole), "Each column's share of the gain": _bars(shares)}
    if "members" in density.info:
        return {heading: as_png(whole)} | of_members
    across = axes[0 if p < 3 else len(columns)]
    down = across.yaxis
    ax.set(xscale=across.get_xscale(), xlim=across.get_xlim())
    ax.set_xlabel(columns[0], parse_math=False)
    part = density.partition()
    units = [DAY if is_on_calendar(own) else 1 for own in space_of(density).types]
    part = replace(part, lower=part.lower / units, upper=part.upper / units)
    heaviest = np.argsort(-part.mass)[:_MOST_LEAVES]
    if p == 1:
        ax.vlines(part.upper[heaviest, 0].clip(*across.get_xlim()), 0, 1, color=INK, linewidth=0.5)
        ax.set_yticks([])
    else:
        ax.set(yscale=down.get_scale(), ylim=down.get_view_interval())
        ax.set_ylabel(columns[1], parse_math=False)
        window = np.array([across.get_xlim(), down.get_view_interval()])
        draw_outlines(
            ax,
            rectangles(*np.clip([part.lower[heaviest][:, shown[:2]], part.upper[heaviest][:, shown[:2]]], *window.T)),
        )
    some = (
        f"the {len(heaviest):,} heaviest of {len(part):,} leaves"
        if len(heaviest) < len(part)
        else f"{len(part):,} {'leaf' if len(part) == 1 else 'leaves'}"
    )
    return {
        heading: as_png(whole),
        f"Partition: {some}" + (", seen along the other columns" if p > 2 else ""): as_png(figure),
    }


def _bars(shares: dict[str, float]) -> bytes:
    figure, (ax,) = new_panels(1, 1, 7, 1 + 0.25 * len(shares))
    ax.barh(range(len(shares)), list(shares.values()), color=INK)
    ax.set_yticks(range(len(shares)), list(shares), parse_math=False)
    ax.invert_yaxis()
    return as_png(figure)


def rectangles(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.stack([np.where(corner, upper, lower) for corner in ([0, 0], [1, 0], [1, 1], [0, 1])], axis=1)


def draw_outlines(ax: Any, polygons: Any) -> None:
    width = float(np.clip(10 / np.sqrt(len(polygons)), 0.15, 0.7))
    ax.add_collection(
        PolyCollection(list(polygons), facecolors="none", edgecolors=INK, linewidths=width), autolim=False
    )
