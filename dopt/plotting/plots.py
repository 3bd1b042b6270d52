"""Curves, maps and corner plots, in the data's units."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from scipy.ndimage import gaussian_filter

from dopt.densities.cube import Cube
from dopt.io.columns import find_columns
from dopt.plotting.axes import PlotAxis
from dopt.plotting.discrete import draw_bars, draw_violins
from dopt.plotting.figures import INK
from dopt.plotting.ticks import is_on_calendar
from dopt.queries import dependence
from dopt.support.options import Column
from dopt.transforms.space import Space

_WIDE = 16  # columns, beyond which only the most telling are drawn
_TELLING = 8
_FLAT = 1.25  # the ratio of the heights between which a flat map has most of its mass
_COLOURED_MASS = 0.999  # the colour scale spans the cells that hold this much
_CONTOURS = ("#d7301f", "#fc8d59", "#f768a1", "#969696")


def plot(space: Space, cube: Cube, columns: Column | Sequence[Column] | None, ax: Any, contours: np.ndarray) -> Any:
    numbers = (
        list(range(len(space.columns))) if columns is None else find_columns(columns, space.columns, "the density")
    )
    if columns is None and len(numbers) > _WIDE:
        numbers = dependence.most_telling(dependence.of_density(space, cube), _TELLING)
    axes = [PlotAxis.of(space, cube, j, 24 if len(numbers) <= 2 else 10) for j in numbers]
    if ax is None:
        from matplotlib import pyplot

        side = min(2.6 * len(axes) + 1, 24)
        size = {1: (7, 4), 2: (8, 6.5)}.get(len(axes), (side, side))
        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    if len(axes) > 2:
        return _corner(cube, axes, ax, contours)
    label = "probability" if all(axis.is_discrete for axis in axes) else "density"
    label += ", per decade" * any(axis.is_log for axis in axes)
    label += ", per day" * any(is_on_calendar(axis.type) for axis in axes)
    axes[0].frame(ax, "x")
    if len(axes) == 1:
        _curve(cube, axes[0], ax, 2048)
        ax.set_ylabel(label)
        return ax
    axes[1].frame(ax, "y")
    if _violins(cube, axes, ax, 160):
        return ax
    axes = [axis.with_thin_point_masses() for axis in axes]
    colours, lines = _map(cube, axes, ax, 768, 3, contours)
    ax.figure.colorbar(
        colours, ax=ax, label=label, extend="max" if any(len(axis.point_masses) for axis in axes) else "neither"
    )
    _mark_point_masses(cube, axes, ax)
    if lines:
        key = {"ncols": len(lines), "frameon": False, "fontsize": 9, "borderaxespad": 0, "handlelength": 2.5}
        ax.legend(lines.values(), lines, loc="lower right", bbox_to_anchor=(1, 1), **key)
    if len(space.columns) == 2 and not any(axis.circle for axis in axes) and (jumps := cube.jumps()):
        _outline(jumps, axes, ax)
    return ax


def _grid(cube: Cube, axes: Sequence[PlotAxis], cells: int) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The edges of a grid over some axes, and the mass and mean density of each cell."""
    edges, in_cube, drawn_in = map(list, zip(*(axis.cells(cells) for axis in axes), strict=True))
    mass = np.zeros([len(along) - 1 for along in edges])
    np.add.at(mass, np.ix_(*drawn_in), cube.raster([axis.number for axis in axes], in_cube))
    sizes = [np.diff(axis.scaled(along)).clip(1e-300) for axis, along in zip(axes, edges, strict=True)]
    return edges, mass, mass / (sizes[0] if len(axes) == 1 else np.outer(*sizes))


def _curve(cube: Cube, axis: PlotAxis, ax: Any, cells: int) -> None:
    (edges,), mass, height = _grid(cube, [axis], cells)
    if axis.is_discrete:
        draw_bars(axis, mass, ax)
        return
    ax.stairs(height, axis.shown(edges), fill=True, color=INK, alpha=0.25, linewidth=0)
    ax.stairs(height, axis.shown(edges), color=INK, baseline=None)
    at_point_masses = axis.at_point_masses(edges)
    others = height[~at_point_masses.any(axis=0)]
    top = height.max()
    bulk = np.quantile(others, 0.99) if len(others) else 0
    top = 1.5 * bulk if 0 < 5 * bulk < top else top  # a point mass runs off the top, or nothing else would show
    ax.set_ylim(0, 1.05 * top or 1)
    for (low, high), cells in zip(axis.point_masses, at_point_masses, strict=True):
        if height[cells].max(initial=0) > top:
            is_left = cells[: len(cells) // 2].any()
            text = {"xytext": (4 if is_left else -4, -3), "textcoords": "offset points", "fontsize": 9, "va": "top"}
            place = axis.shown(high if is_left else low), 1.05 * top
            label = f"{100 * mass[cells].sum():.3g}% of the mass"
            ax.annotate(label, place, ha="left" if is_left else "right", in_layout=False, **text)


def _violins(cube: Cube, axes: Sequence[PlotAxis], ax: Any, cells: int) -> bool:
    """Whether it drew them, as it does for a category and a number."""
    is_upright, is_lying = (axis.type.is_category for axis in axes)
    if is_upright == is_lying:
        return False
    edges, mass, height = _grid(cube, axes, cells)
    places = axes[is_upright].shown(edges[is_upright])
    draw_violins(places, *((mass, height) if is_upright else (mass.T, height.T)), is_upright, ax)
    return True


def _map(
    cube: Cube, axes: Sequence[PlotAxis], ax: Any, cells: int, blur: float, contours: np.ndarray
) -> tuple[Any, dict[str, Any]]:
    """The colours, and a sample of each contour line by its label."""
    edges, mass, height = _grid(cube, axes, cells)
    across, up = (axis.at_point_masses(along).sum(axis=0) for axis, along in zip(axes, edges, strict=True))
    is_clear = across[:, None] + up == 0
    shown = mass * is_clear if (mass * is_clear).sum() > 1e-4 else mass  # point masses would take up all the colours
    top, floor = _levels(height, shown, shown.sum() * np.array([0.005, _COLOURED_MASS])).clip(1e-300)
    scale = LogNorm(min(floor, top / 10), top, clip=True)
    edges = [axis.shown(along) for axis, along in zip(axes, edges, strict=True)]
    colours = ax.pcolormesh(*edges, np.maximum(height.T, floor / 10), norm=scale, cmap="viridis", rasterized=True)
    if any(axis.is_discrete for axis in axes):
        return colours, {}
    # The lines follow a slightly blurred picture, or they would trace every leaf. They still hold the true masses.
    blurred = gaussian_filter(height, blur)
    highest, lowest = _levels(gaussian_filter(height, 4 * blur), mass, np.array([0.05, 0.7]) * mass.sum())
    masses = np.unique(contours) if highest > _FLAT * lowest else np.empty(0)  # on a flat map they would trace noise
    lines = {}
    middles = [along[:-1] + np.diff(along) / 2 for along in edges]
    for enclosed, level, colour in zip(masses, _levels(blurred, mass, masses), cycle(_CONTOURS), strict=False):
        if blurred.min() * 1.001 < level < blurred.max():
            drawn = ax.contour(*middles, blurred.T, [level * (1 - 1e-9)], colors=colour, linewidths=0.8)
            lines[f"{100 * enclosed:g}% of the mass"] = drawn.legend_elements()[0][0]
    return colours, lines


def _mark_point_masses(cube: Cube, axes: Sequence[PlotAxis], ax: Any) -> None:
    """A point mass is too thin for the colours, so it gets a line and a label with its mass."""
    style = {"color": "black", "fontsize": 9, "bbox": {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 2}}
    for axis, is_across in zip(axes, (True, False), strict=True):
        (edges,), mass, _ = _grid(cube, [axis], 2048)
        for ends, cells in zip(axis.point_masses, axis.at_point_masses(edges), strict=True):
            place = axis.shown(ends.mean())
            text = f"{100 * mass[cells].sum():.3g}% of the mass"
            inward = 6 if cells[: len(cells) // 2].any() else -6
            if is_across:
                ax.axvline(place, color="white", linewidth=1, linestyle=":")
                anchor = {"xy": (place, 0.98), "xycoords": ("data", "axes fraction"), "xytext": (inward, 0)}
                align = {"ha": "left" if inward > 0 else "right", "va": "top", "rotation": 90}
            else:
                ax.axhline(place, color="white", linewidth=1, linestyle=":")
                anchor = {"xy": (0.98, place), "xycoords": ("axes fraction", "data"), "xytext": (0, inward)}
                align = {"ha": "right", "va": "bottom" if inward > 0 else "top"}
            ax.annotate(text, textcoords="offset points", **anchor, **align, **style)


def _levels(height: np.ndarray, mass: np.ndarray, masses: np.ndarray) -> np.ndarray:
    order = np.argsort(height, axis=None)[::-1]
    return height.ravel()[order[np.searchsorted(np.cumsum(mass.ravel()[order]), masses).clip(max=len(order) - 1)]]


def _outline(ends: tuple[np.ndarray, np.ndarray], axes: Sequence[PlotAxis], ax: Any) -> None:
    """The cuts of the partition: fainter the more there are."""
    along = [
        [axis.shown(axis.marginal.from_unit(end[:, axis.number]).clip(axis.low, axis.high)) for axis in axes]
        for end in ends
    ]
    lines = np.transpose(along, (2, 0, 1))
    alpha = float(np.clip(12 / np.sqrt(len(lines) + 1), 0.1, 0.7))
    ax.add_collection(LineCollection(list(lines), colors="white", linewidths=0.35, alpha=alpha), autolim=False)


def _corner(cube: Cube, axes: Sequence[PlotAxis], frame: Any, contours: np.ndarray) -> np.ndarray:
    """Each column's curve on the diagonal and each pair's map below it, in the place of one Axes."""
    k = len(axes)
    panels = frame.get_subplotspec().subgridspec(k, k, wspace=0.01, hspace=0.01).subplots(squeeze=False)
    size = 5 if k > 12 else float(np.clip(0.65 * frame.figure.bbox.width / frame.figure.dpi, 8, 12 if k <= 8 else 9))
    frame.remove()
    for (row, column), ax in np.ndenumerate(panels):
        if column > row:
            ax.set_visible(False)
            continue
        axes[column].frame(ax, "x", labelled=row == k - 1)
        if not (axes[column].is_log or axes[column].type.is_category or is_on_calendar(axes[column].type)):
            ax.locator_params(axis="x", nbins=4 if k <= 8 else 2)
        if column == row:
            _curve(cube, axes[row], ax, 512)
            ax.set_yticks([])
            ax.spines[["left", "top", "right"]].set_visible(False)
        else:
            axes[row].frame(ax, "y", labelled=column == 0)
            cells = 384 if k <= 4 else 128
            if not _violins(cube, [axes[column], axes[row]], ax, 64):
                _map(cube, [axes[j].with_thin_point_masses() for j in (column, row)], ax, cells, cells / 96, contours)
        ax.tick_params(which="both", labelbottom=row == k - 1, labelleft=column == 0, labelsize=size)
        for text in (ax.xaxis.label, ax.yaxis.label, *(ax.texts if k > 12 else ())):
            text.set_fontsize(1.25 * size)
    return panels
