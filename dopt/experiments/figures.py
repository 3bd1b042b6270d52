"""The figures of an experiment's report."""

import re
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

import dopt
from dopt.experiments.schedule import Records
from dopt.experiments.sections import FigureOptions
from dopt.experiments.study import Point, Study
from dopt.experiments.tables import TITLES, values_of
from dopt.experiments.trial import material
from dopt.plotting.figures import INK, as_png, new_panels
from dopt.runs.figures import MOST_COLUMNS, draw_outlines, rectangles

_MOST_PANELS = 36
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 10,
}

Panel = tuple[str, dict[str, Any]]  # a title, and a trial's record


def _across(ends: list[float], count: int) -> np.ndarray:
    return np.linspace(ends[0], ends[1], count)


def draw_study(study: Study, options: FigureOptions, records: Records) -> tuple[str, bytes]:
    """A figure's heading and picture."""
    with matplotlib.rc_context(_STYLE):
        if options.kind == "curve":
            x, y = options.x or next(iter(study.options.sweep)), options.y or study.metrics[0]
            return options.title or f"{TITLES[y]}, by {x}", as_png(_curves(study, options, x, y, records))
        cells = [cell for cell in study.cells if study.draws(options, *cell)][:_MOST_PANELS]
        panels = [(_label(name, point), records[point, name][0]) for point, name in cells]
        examples = {study.cells[cell][0].data.example for cell in cells}
        seen = [record for _, record in panels if "window" in record]
        truth = None
        if len(examples) == 1 and (example := examples.pop()) and seen and options.kind in ("density", "marginals"):
            true = dopt.examples.get(example)
            if true.columns == seen[0]["columns"]:
                truth = seen[0] | {options.kind: material(options.kind, true, np.array(seen[0]["window"]))}
        draw = _marginals if options.kind == "marginals" else _maps
        return options.title or options.kind.capitalize(), as_png(draw(options.kind, panels, truth))


def _label(name: str, point: Point) -> str:
    return ", ".join([name, *(f"{key.rpartition('.')[2]} = {value}" for key, value in point)])


def _number(text: str) -> float:
    return float(match[0]) if (match := re.match(r"-?[0-9]*\.?[0-9]+(e[-+]?[0-9]+)?(?= \(|$)", text)) else np.nan


def _curves(study: Study, options: FigureOptions, x: str, y: str, records: Records) -> Figure:
    figure, (ax,) = new_panels(1, 1, 8.5, 4.6)
    series = dict[str, list[tuple[Point, str]]]()
    for point, name in study.cells:
        if study.draws(options, point, name):
            series.setdefault(_label(name, tuple(pair for pair in point if pair[0] != x)), []).append((point, name))
    ticks = list(dict.fromkeys(dict(point)[x] for point in study.points))
    places = np.array([_number(tick) for tick in ticks])
    places = np.arange(len(ticks), dtype=float) if np.isnan(places).any() else places
    order = np.argsort(places)
    lines = {}
    heights = []
    for label, cells in series.items():
        values = [[value for value in values_of(records[cell], y) if np.isfinite(value)] or [np.nan] for cell in cells]
        mean, std = (np.array([summary(replicates) for replicates in values])[order] for summary in (np.mean, np.std))
        theirs = np.array([_number(study.published.get((*cell, y), "")) for cell in cells])[order]
        (lines[label],) = ax.plot(places[order], mean, "o-", markersize=4)
        ax.vlines(
            places[order],
            np.where(mean > 0, np.maximum(mean - std, mean / 3), mean - std),
            mean + std,
            lines[label].get_color(),
        )
        if np.isfinite(theirs).any():
            ax.plot(places[order], theirs, "o:", color=lines[label].get_color(), markerfacecolor="none", alpha=0.7)
        heights += [*mean, *theirs]
    if any(key[2] == y for key in study.published):
        (lines["published"],) = ax.plot([], [], "o:", color="grey", markerfacecolor="none")
    for axis, scale, shown in ((ax.xaxis, ax.set_xscale, places), (ax.yaxis, ax.set_yscale, np.array(heights))):
        shown = shown[np.isfinite(shown)]
        if len(shown) and shown.max() > 15 * shown.min() > 0:
            scale("log")
            axis.set_major_formatter(lambda value, _: f"{value:,g}")
            axis.set_minor_formatter("")
    ax.set_xticks(places, [f"{int(tick):,}" if tick.isdecimal() else tick for tick in ticks])
    ax.set(xlabel=x, ylabel=TITLES[y])
    ax.grid(alpha=0.25)
    figure.legend(lines.values(), lines, loc="outside right upper", frameon=False)
    return figure


def _maps(kind: str, panels: list[Panel], truth: dict[str, Any] | None) -> Figure:
    is_flat = any(len(record.get("window", "ab")) == 1 for _, record in panels)
    panels = [("truth", truth), *panels] if truth and not is_flat else panels
    figure, axes = new_panels(
        len(panels), 3 if len(panels) in (5, 6, 9) else 4, 3.6 if is_flat else 3.2, 2.8 if is_flat else 3.3
    )
    top = max(
        (np.quantile(record[kind], 0.999) for _, record in panels if kind == "density" and kind in record), default=1
    )
    for ax, (title, record) in zip(axes, panels, strict=True):
        ax.set_title(title, fontsize=10)
        if kind not in record:
            ax.text(0.5, 0.5, record["status"], ha="center")
            ax.set_axis_off()
            continue
        window = record["window"]
        drawn = np.array(record[kind])
        ax.set(xlim=window[0], xlabel=record["columns"][0])
        if len(window) == 1:
            if truth:
                ax.plot(
                    _across(truth["window"][0], len(drawn)),
                    truth[kind],
                    color="#d7301f",
                    linewidth=0.9,
                    label="truth",
                )
                ax.legend(frameon=False)
            ax.plot(_across(window[0], len(drawn)), drawn, color=INK)
            ax.set_ylim(0, 1.1 * top)
            continue
        ax.set(ylim=window[1], ylabel=record["columns"][1], box_aspect=1)
        if kind == "density":
            ax.imshow(drawn, origin="lower", extent=np.ravel(window), aspect="auto", norm=PowerNorm(0.5, 0, top))
        else:
            draw_outlines(ax, rectangles(*drawn) if kind == "partition" else drawn)
    return figure


def _marginals(kind: str, panels: list[Panel], truth: dict[str, Any] | None) -> Figure:
    p = min(max(len(record.get("window", "a")) for _, record in panels), MOST_COLUMNS)
    figure, axes = new_panels(p * len(panels), p, 2.4, 2)
    for row, (title, record) in enumerate(panels):
        axes[row * p].set_ylabel(title if kind in record else f"{title}: {record['status']}", fontsize=9)
        for j, ax in enumerate(axes[row * p : row * p + len(record.get(kind, ()))][:p]):
            counts = record[kind][j]
            ax.stairs(counts, _across(record["window"][j], len(counts) + 1), fill=True, color=INK, alpha=0.5)
            if truth:
                ax.stairs(truth[kind][j], _across(truth["window"][j], len(counts) + 1), color="#d7301f", label="truth")
            ax.set(xlabel=record["columns"][j], yticks=[])
    if truth and axes[0].patches:
        axes[0].legend(frameon=False)
    return figure
