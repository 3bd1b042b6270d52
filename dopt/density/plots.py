"""Curves, maps and corner plots, in the data's units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from dopt.data.columns import find_columns
from dopt.density.cube import Cube
from dopt.density.steps import Steps
from dopt.options import Column
from dopt.space.space import Space

_INK = "#31688e"
_COLOURED_MASS = 0.999  # the colour scale spans the cells that hold this much


def plot(space: Space, cube: Cube, columns: Column | Sequence[Column] | None, ax: Any) -> Any:
    axes = list(range(len(space.columns))) if columns is None else find_columns(columns, space.columns, "the density")
    if ax is None:
        from matplotlib import pyplot

        side = min(2.6 * len(axes) + 1, 24)
        size = {1: (7, 4), 2: (8, 6.5)}.get(len(axes), (side, side))
        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    if len(axes) > 2:
        return _corner(space, cube, axes, ax)
    if len(axes) == 1:
        _curve(space, cube, axes[0], ax, 2048)
        ax.set_ylabel("density")
    else:
        ax.figure.colorbar(_map(space, cube, axes, ax, 768), ax=ax, label="density")
        if len(space.columns) == 2 and isinstance(cube, Steps):
            _outline(space, cube, axes, ax)
        ax.set_ylabel(space.columns[axes[1]], parse_math=False)
    ax.set_xlabel(space.columns[axes[0]], parse_math=False)
    return ax


def _grid(space: Space, cube: Cube, axes: Sequence[int], cells: int) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The edges of a grid over some axes, and the mass and mean density of each cell."""
    edges = [space.marginals[j].from_unit(np.linspace(0, 1, cells + 1)) for j in axes]
    mass = cube.raster(axes, [space.marginals[j].to_unit(along) for j, along in zip(axes, edges, strict=True)])
    sizes = [np.diff(along) for along in edges]
    return edges, mass, mass / (sizes[0] if len(axes) == 1 else np.outer(*sizes))


def _curve(space: Space, cube: Cube, axis: int, ax: Any, cells: int) -> None:
    (edges,), _, height = _grid(space, cube, [axis], cells)
    ax.stairs(height, edges, fill=True, color=_INK, alpha=0.25, linewidth=0)
    ax.stairs(height, edges, color=_INK, baseline=None)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, None))


def _map(space: Space, cube: Cube, axes: Sequence[int], ax: Any, cells: int) -> Any:
    edges, mass, height = _grid(space, cube, axes, cells)
    order = np.argsort(height, axis=None)[::-1]
    held = np.cumsum(mass.ravel()[order]) / mass.sum()
    top, floor = height.ravel()[order[np.searchsorted(held, [0.005, _COLOURED_MASS])]]
    scale = LogNorm(min(floor, top / 10), top, clip=True)
    return ax.pcolormesh(*edges, np.maximum(height.T, floor / 10), norm=scale, cmap="viridis", rasterized=True)


def _outline(space: Space, cube: Steps, axes: Sequence[int], ax: Any) -> None:
    """The cuts of the partition: fainter the more there are."""
    tree = cube.tree
    cut = np.flatnonzero(~tree.is_leaf)
    ends = tree.boxes[0][tree.child[cut] + 1], tree.boxes[1][tree.child[cut]]
    lines = np.stack([space.from_unit(end.T).T[:, axes] for end in ends], axis=1)
    alpha = float(np.clip(12 / np.sqrt(len(cut) + 1), 0.1, 0.7))
    ax.add_collection(LineCollection(list(lines), colors="white", linewidths=0.35, alpha=alpha), autolim=False)


def _corner(space: Space, cube: Cube, axes: Sequence[int], frame: Any) -> np.ndarray:
    """Each column's curve on the diagonal and each pair's map below it, in the place of one Axes."""
    k = len(axes)
    panels = frame.get_subplotspec().subgridspec(k, k, wspace=0.01, hspace=0.01).subplots(squeeze=False)
    frame.remove()
    for (row, column), ax in np.ndenumerate(panels):
        if column > row:
            ax.set_visible(False)
            continue
        if column == row:
            _curve(space, cube, axes[row], ax, 512)
            ax.set_yticks([])
            ax.spines[["left", "top", "right"]].set_visible(False)
        else:
            _map(space, cube, [axes[column], axes[row]], ax, 384 if k <= 4 else 128)
        ax.tick_params(labelbottom=row == k - 1, labelleft=column == 0, labelsize=8)
        if row == k - 1:
            ax.set_xlabel(space.columns[axes[column]], parse_math=False)
        if column == 0 and row > 0:
            ax.set_ylabel(space.columns[axes[row]], parse_math=False)
    return panels
