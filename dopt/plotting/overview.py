"""How a density shows itself in a notebook: a line for each column, from seeded draws."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dopt.errors import OptionError
from dopt.models.rules.text import share_in_words
from dopt.queries.synthesis import Synthesizer
from dopt.support import markup

_DRAWS = 4000
_BARS = 24
_NAMED_LEVELS = 3
_QUANTILES = 0.05, 0.5, 0.95
_PARTS = {"classes": "class", "components": "component", "trees": "tree", "leaves": "leaf", "simplices": "simplex"}


def parts_in_words(facts: Mapping[str, Any]) -> str:
    """From what `Density.describe` gives."""
    return " and ".join(
        f"{facts[key]:,} {one if facts[key] == 1 else key}" for key, one in _PARTS.items() if facts.get(key)
    )


def overview(facts: Mapping[str, Any], synthesizer: Synthesizer) -> str:
    what = f"{facts['target']!r} given the other columns" if "target" in facts else f"{len(facts['columns'])} column(s)"
    title = f"The density of {what}, fitted to {facts['n_samples']:,} rows"
    parts = parts_in_words(facts)
    size = f"It has {parts}. " if parts else ""
    listed = [[own["rule"], share_in_words(own["share"])] for own in facts.get("rules", ())]
    rules = [markup.table(["Rule", "Rows that obey it"], listed)] if listed else []
    try:
        rows = synthesizer.rows(_DRAWS, np.random.default_rng(0))
    except OptionError:  # it cannot draw
        return markup.card(title, markup.table(["Column", "Type"], facts["types"].items()), *rules, markup.remark(size))
    header = ["Column", "Type", "Shape", "Median (5% to 95%), or commonest levels", "Missing"]
    more = (
        f"{size}These figures are the model's, from random draws. Try .plot(), .outlier_score(table) or .synthesize(n)."
    )
    return markup.card(title, markup.table(header, _lines(rows, synthesizer)), *rules, markup.remark(more))


def _lines(rows: np.ndarray, synthesizer: Synthesizer) -> list[list[object]]:
    columns = synthesizer.written
    present = [np.sort(values[~np.isnan(values)]) for values in rows.T]
    marks = [np.quantile(x, _QUANTILES, method="nearest") if len(x) else np.full(3, np.nan) for x in present]
    shown = columns.arrow(np.transpose(marks)).columns
    lines: list[list[object]] = []
    for name, type_, values, cells in zip(columns.names, columns.types, present, shown, strict=True):
        if not len(values):
            summary: Sequence[object] = ["", ""]
        elif type_.is_category:
            summary = _of_levels(values, type_.labels)
        else:
            low, middle, high = _in_words(cells)
            summary = [_histogram(values), f"{middle} ({low} to {high})"]
        missing = 1 - len(values) / len(rows)
        lines.append([name, type_.kind, *summary, f"{missing:.1%}" if missing else ""])
    return lines


def _of_levels(codes: np.ndarray, labels: Sequence[Any]) -> list[object]:
    fractions = np.bincount(codes.astype(np.int64), minlength=len(labels)) / len(codes)
    order = np.argsort(-fractions, kind="stable")
    named = ", ".join(f"{labels[k]} {fractions[k]:.0%}" for k in order[:_NAMED_LEVELS])
    rest = f", and {len(labels) - _NAMED_LEVELS:,} more" if len(labels) > _NAMED_LEVELS else ""
    return [markup.bars(fractions[order[:_BARS]].tolist()), named + rest]


def _histogram(values: np.ndarray) -> markup.Html:
    """Of all but the outer hundredths. Rounded values get a whole number of steps in each bar."""
    inner = values[len(values) // 100 : len(values) - len(values) // 100]
    places = (inner - inner[0]) / (np.ptp(inner) or 1)
    step = max(np.diff(np.unique(places)).min(initial=1), 1e-9)
    return markup.bars(np.bincount(np.rint(places / step).astype(np.int64) // int(1 / step / _BARS + 1)).tolist())


def _in_words(cells: Any) -> list[str]:
    """Rising values, with the digits that tell the first from the last."""
    import pyarrow as pa

    if pa.types.is_temporal(cells.type):
        return [str(cell).partition(".")[0] if pa.types.is_timestamp(cells.type) else str(cell) for cell in cells]
    values = cells.to_pylist()
    if not pa.types.is_floating(cells.type):
        return list(map(str, values))
    size = max(abs(values[0]), abs(values[-1]))
    digits = 3 + max(int(math.log10(size / (values[-1] - values[0] or size))), 0) if size else 1
    return [f"{float(f'{value:.{digits}g}'):,.15g}" for value in values]
