"""Pictures of a comparison: both tables' fractions along a column, or how they differ over two columns."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import PercentFormatter

from dopt.comparison.result.region import Region, as_percentages
from dopt.comparison.result.verdict import SURE
from dopt.plotting.ticks import AS_TEXT, plain

COLOURS = "#31688e", "#e07b39"  # of a and of b

_PANELS = 4
_LONGEST = 44  # characters of a label


def plot(columns: Sequence[str], facts: Mapping[str, Any], regions: Sequence[Region], ax: Any) -> Any:
    shown = [
        (stored["picture"], f"{region.where}: {' of a, '.join(as_percentages(*stored['shares']))} of b")
        for stored, region in zip(facts["regions"], regions, strict=True)
        if region.probability >= SURE
    ]
    nearest = sorted(range(len(columns)), key=lambda j: -facts["shares"][j])
    shown = (shown or [(facts["columns"][j]["picture"], "") for j in nearest])[: _PANELS if ax is None else 1]
    axes = [ax]
    if ax is None:
        from matplotlib import pyplot

        across, down = min(len(shown), 2), (len(shown) + 1) // 2
        figure = pyplot.figure(figsize=(6.5 * across, 4.8 * down), layout="constrained")
        axes = [figure.add_subplot(down, across, k + 1) for k in range(len(shown))]
    for panel, (picture, title) in zip(axes, shown, strict=True):
        draw(panel, columns, picture)
        panel.set_title(textwrap.fill(plain(title), 64, max_lines=3), fontsize=10, **AS_TEXT)
    return axes[0] if len(axes) == 1 else np.array(axes)


def draw(ax: Any, columns: Sequence[str], picture: Mapping[str, Any]) -> None:
    fractions = np.array(picture["shares"])
    *across, down = picture["axes"]
    _label(ax.yaxis, columns, down)
    if across:
        _label(ax.xaxis, columns, across[0], rotation=40, ha="right", rotation_mode="anchor")
        _map(ax, fractions, np.outer(across[0]["inside"], down["inside"]))
    else:
        _bars(ax, fractions, down["inside"])


def _label(ticks: Any, columns: Sequence[str], axis: Mapping[str, Any], **style: Any) -> None:
    labels = [label if len(label) <= _LONGEST else f"{label[: _LONGEST - 1]}…" for label in axis["labels"]]
    ticks.set_ticks(range(len(labels)), labels, fontsize=9, **style, **AS_TEXT)
    ticks.set_label_text(plain(columns[axis["column"]])[:_LONGEST], **AS_TEXT)


def _bars(ax: Any, fractions: np.ndarray, inside: Sequence[bool]) -> None:
    for name, of_table, colour, offset in zip("ab", fractions, COLOURS, (-0.2, 0.2), strict=True):
        ax.barh(np.arange(len(of_table)) + offset, of_table, 0.4, color=colour, label=name)
    for k, place in enumerate(np.flatnonzero(inside)):
        ax.axhspan(place - 0.5, place + 0.5, color="#fff0b3", lw=0, zorder=0, label=None if k else "these rows")
    ax.set(ylim=(len(inside) - 0.5, -0.5), xlabel="share of the table's rows")
    ax.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)


def _map(ax: Any, fractions: np.ndarray, inside: np.ndarray) -> None:
    """The colour is the difference over its noise, so that a small cell shows as well as a large one. No rows: grey."""
    change = (fractions[1] - fractions[0]) / np.ma.masked_equal(np.sqrt(fractions.sum(axis=0)), 0)
    reach = float(np.abs(change).filled(0).max()) or 1.0
    colours = LinearSegmentedColormap.from_list("ab", [COLOURS[0], "white", COLOURS[1]]).with_extremes(bad="#e6e6e6")
    image = ax.imshow(change.T, colours, vmin=-reach, vmax=reach, origin="lower", aspect="auto")
    ax.figure.colorbar(image, ax=ax).set_ticks([-reach, 0, reach], labels=["more of a", "alike", "more of b"])
    padded = np.pad(inside, 1)
    upright = [[(x - 0.5, y - 1.5), (x - 0.5, y - 0.5)] for x, y in np.argwhere(np.diff(padded, axis=0))]
    level = [[(x - 1.5, y - 0.5), (x - 0.5, y - 0.5)] for x, y in np.argwhere(np.diff(padded, axis=1))]
    outline = LineCollection(upright + level, colors="black", linewidths=2, capstyle="projecting", clip_on=False)
    ax.add_collection(outline, autolim=False)
