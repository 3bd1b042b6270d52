"""The report of `monitor`: the size over time, which columns moved when, and each batch's regions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from dopt.comparison.drift.gate import Gate
from dopt.comparison.drift.monitoring import column_sizes, summary_of
from dopt.comparison.result.comparison import Comparison, sentences_of
from dopt.comparison.result.plots import COLOURS
from dopt.comparison.result.region import as_percentage
from dopt.io.filesystems.outputs import Place
from dopt.plotting.figures import as_base64, new_panels
from dopt.plotting.pages import write_page
from dopt.plotting.ticks import AS_TEXT, plain
from dopt.runs.comparison_page import regions_of
from dopt.support.version import __version__

_REGIONS = 5  # of each batch
_PICTURED = 12  # batches
_COLUMNS = 15
_LABELS = 40  # along an axis


def write_monitor(path: Place, found: Sequence[tuple[Any, Comparison]], gate: Gate, title: Any = None) -> None:
    names = [str(name) for name, _ in found]
    comparisons = [comparison for _, comparison in found]
    failures = gate.failures(found)
    is_marked = [
        bool(name in failures or own.info["unusual"] or own.schema_changes)
        for name, own in zip(names, comparisons, strict=True)
    ]
    pictured = sorted(np.flatnonzero(is_marked), key=lambda k: -comparisons[k].size)[:_PICTURED]
    batches = [
        {
            "name": name,
            "rows": own.info["rows"][1],
            "size": as_percentage(own.size),
            "unusual": own.info["unusual"],
            "schema": own.schema_changes,
            "failure": failures.get(name),
            "is_marked": is_marked[k],
            "sentences": sentences_of(own),
            "regions": regions_of(own, int(k in pictured))[:_REGIONS],
        }
        for k, (name, own) in enumerate(zip(names, comparisons, strict=True))
    ]
    reference = comparisons[0].info["tables"][0].rstrip("/").rpartition("/")[2]
    write_page(
        path,
        "monitor.html",
        title=title or f"{len(found):,} batch{'es' * (len(found) != 1)} against {reference}",
        reference=reference,
        summary=summary_of(found),
        gate=gate.in_words(found),
        sizes=_sizes(names, comparisons, is_marked, gate.fail_above),
        moves=_moves(names, comparisons),
        batches=batches,
        version=__version__,
    )


def _sizes(
    names: Sequence[str], comparisons: Sequence[Comparison], is_marked: Sequence[bool], level: float | None
) -> str:
    figure, (ax,) = new_panels(1, 1, 10, 3.6)
    sizes = [own.size for own in comparisons]
    ax.bar(range(len(names)), sizes, color=[COLOURS[own] for own in is_marked])
    ax.axhline(np.median(sizes), color="grey", linewidth=1, label="the median")
    if level is not None:
        ax.axhline(level, color="firebrick", linestyle="--", linewidth=1, label="the gate's level")
    ax.set(ylim=(0, max(1.1 * max(*sizes, level or 0), 0.05)), ylabel="rows that would have to change")
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    ax.spines[["top", "right"]].set_visible(False)
    _label_batches(ax, names)
    return as_base64(figure)


def _moves(names: Sequence[str], comparisons: Sequence[Comparison]) -> str | None:
    sizes = {name: own for name, own in column_sizes(comparisons).items() if own.max() > 0}
    shown = sorted(sizes, key=lambda name: -sizes[name].max())[:_COLUMNS]
    if not shown:
        return None
    figure, (ax,) = new_panels(1, 1, 10, 1.8 + 0.3 * len(shown))
    values = np.array([sizes[name] for name in shown])
    image = ax.imshow(values, cmap="Oranges", vmin=0, vmax=max(values.max(), 0.05), aspect="auto", interpolation="none")
    for k, own in enumerate(comparisons):
        for j in [j for j, name in enumerate(shown) if name in own.info["unusual"]]:
            ax.plot(k, j, "o", color="white", markeredgecolor="black")
    ax.set_yticks(range(len(shown)), [plain(name)[:30] for name in shown], **AS_TEXT)
    figure.colorbar(image, ax=ax, format=PercentFormatter(1, decimals=0), pad=0.01)
    _label_batches(ax, names)
    return as_base64(figure)


def _label_batches(ax: Any, names: Sequence[str]) -> None:
    places = range(0, len(names), len(names) // _LABELS + 1)
    labels = [plain(names[k])[-24:] for k in places]
    ax.set_xticks(places, labels, rotation=40, ha="right", rotation_mode="anchor", **AS_TEXT)
