"""The pictures of a check: real rows beside synthetic ones, in the same bins."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import PowerNorm

from dopt.io.types import TIME
from dopt.io.write.export import Columns
from dopt.plotting.figures import INK, as_base64, new_panels
from dopt.plotting.ticks import AS_TEXT, plain

_MODELLED = "#e8843c"
_MOST_LABELS = 12
_MOST_VALUES = 32  # that get a bar each
_BINS = 30
_TICKS = 4
_SKEWED = 12  # times the median's distance from the low end: a column that reaches so far gets bins that widen


class Bars(NamedTuple):
    """One column's bins. A row that is in none, as its value is missing, far out or a rare label, has −1."""

    name: str
    real: np.ndarray
    synthetic: np.ndarray
    size: int
    ticks: dict[float, str]
    is_labels: bool = False

    @classmethod
    def of(cls, columns: Columns, j: int, real: np.ndarray, synthetic: np.ndarray) -> "Bars":
        both, type_ = np.r_[real[:, j], synthetic[:, j]], columns.types[j]
        name, present = _short(columns.names[j], 28), both[~np.isnan(both)]
        values, counts = np.unique(present, return_counts=True)
        if type_.is_category:
            shown = values[np.argsort(-counts, kind="stable")[:_MOST_LABELS]]
            name += f" ({len(shown)} of {len(values):,} labels)" * (len(shown) < len(values))
            bins = np.where(np.isin(both, shown), (both[:, None] == shown).argmax(axis=1), -1)
            ticks = {float(k): _short(type_.levels[int(value)], 14) for k, value in enumerate(shown)}
            return cls(name, bins[: len(real)], bins[len(real) :], len(shown), ticks, True)
        edges, marks = _edges(present, values)
        bins = np.where((both >= edges[0]) & (both <= edges[-1]), edges[1:-1].searchsorted(both, "right"), -1)
        places = np.unique(np.linspace(0, len(marks) - 1, _TICKS - (type_.kind == TIME)).round().astype(int))
        ticks = dict(zip(places.astype(float), _in_words(columns, j, marks[places]), strict=True))
        return cls(name, bins[: len(real)], bins[len(real) :], len(edges) - 1, ticks)

    def mark(self, axis: Any) -> None:
        turned = {"rotation": 45, "ha": "right"} if self.is_labels and axis.axis_name == "x" else {}
        axis.set_ticks(list(self.ticks), list(self.ticks.values()), fontsize=8, **turned, **AS_TEXT)


def _edges(present: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And a value for each bin. Rounded values get whole steps in each."""
    if len(values) <= _MOST_VALUES:
        values = values if len(values) else np.zeros(1)
        return np.r_[values[0] - 1, values[:-1] + np.diff(values) / 2, values[-1] + 1], values
    low, middle, high = np.quantile(present, [0.003, 0.5, 0.997])
    low, high = (low, high) if low < high else values[[0, -1]]
    step = float(np.median(np.diff(values)))
    if high - low > _SKEWED * (middle - low):
        knee = max(middle - low, (high - low) / 100) / 2
        edges = low + knee * np.sinh(np.linspace(0, np.arcsinh((high - low) / knee), _BINS))
        edges = np.unique(low + step * (np.rint((edges - low) / step) - 0.5))
    else:
        width = step * np.ceil((high - low) / _BINS / step)
        edges = np.arange(low - step / 2, high + width, width)
    rising = np.sort(present)
    starts = rising.searchsorted(edges)
    medians = rising.take((starts[:-1] + starts[1:]) // 2, mode="clip")
    return edges, np.where(np.diff(starts) > 0, medians, edges[:-1] + np.diff(edges) / 2)


def _in_words(columns: Columns, j: int, values: np.ndarray) -> list[str]:
    if columns.types[j].kind != TIME:
        exact = values + float(columns.origins[j])
        return [
            f"{value:,.0f}".replace(",", "\u2009") if 1000 <= abs(value) < 1e9 else f"{value:.3g}" for value in exact
        ]
    (cells,) = Columns(["time"], [columns.types[j]], [columns.origins[j]]).arrow(values[:, None]).columns
    has_dates = columns.types[j].is_dated and np.ptp(values) > 3 * 86400
    return [str(cell)[: 10 if has_dates else 16] for cell in cells]


def _short(text: str, most: int) -> str:
    return plain(text if len(text) <= most else text[: most - 1] + "…")


def of_columns(each: Sequence[Bars]) -> str:
    figure, panels = new_panels(len(each), 4, 2.9, 2.3)
    for bars, ax in zip(each, panels, strict=True):
        real, modelled = (np.bincount(own[own >= 0], minlength=bars.size) / len(own) for own in bars[1:3])
        ax.bar(range(bars.size), real, 0.85, color=INK, alpha=0.55, label="real")
        ax.hlines(modelled, np.arange(bars.size) - 0.5, np.arange(bars.size) + 0.5, _MODELLED, lw=2, label="model")
        ax.set_title(bars.name, fontsize=10, **AS_TEXT)
        bars.mark(ax.xaxis)
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
        ax.tick_params(axis="y", labelsize=8)
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper left", ncols=2, frameon=False)
    return as_base64(figure)


def of_dependence(names: Sequence[str], maps: np.ndarray) -> str:
    """Each on the scale of a correlation."""
    side = 2.6 + 0.17 * len(names)
    figure, panels = new_panels(2, 2, side + 0.8, side)
    labels = [_short(name, 20) for name in names]
    for ax, information, title in zip(panels, maps, ("Real", "Model"), strict=True):
        colours = ax.imshow(strength(information), vmin=0, vmax=1, cmap="Blues")
        ax.set_title(title)
        ax.set_xticks(range(len(names)), labels, rotation=90, fontsize=8, **AS_TEXT)
        ax.set_yticks(range(len(names)), labels if ax is panels[0] else [""] * len(names), fontsize=8, **AS_TEXT)
    figure.colorbar(colours, ax=panels, shrink=0.7, label="strength")
    return as_base64(figure)


def strength(information: np.ndarray) -> np.ndarray:
    """The correlation of two normal columns with this mutual information (Linfoot, 1957)."""
    return np.sqrt(-np.expm1(-2 * information))


def of_pairs(pairs: Sequence[tuple[Bars, Bars]]) -> str:
    figure, panels = new_panels(2 * len(pairs), 4, 2.9, 2.8)
    for k, (across, up) in enumerate(pairs):
        tables = [
            np.histogram2d(a, b, [np.arange(own.size + 1) for own in (up, across)])[0] / len(a)
            for a, b in ((up.real, across.real), (up.synthetic, across.synthetic))
        ]
        scale = PowerNorm(0.4, 0, np.max(tables) or 1)
        for ax, table, title, colours in zip(
            panels[2 * k :], tables, ("Real", "Model"), ("Blues", "Oranges"), strict=False
        ):
            ax.imshow(table, origin="lower", aspect="auto", norm=scale, cmap=colours)
            ax.set_title(title, fontsize=10)
            ax.set_xlabel(across.name, fontsize=9, **AS_TEXT)
            across.mark(ax.xaxis)
            if title == "Real":
                ax.set_ylabel(up.name, fontsize=9, **AS_TEXT)
                up.mark(ax.yaxis)
            else:
                ax.set_yticks([])
    return as_base64(figure)
