"""An experiment's results as tables of means and standard deviations."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from dopt.experiments.schedule import Records
from dopt.experiments.study import Study

TITLES = {
    "hellinger": "Hellinger distance",
    "log_likelihood": "Held-out log likelihood, nats a row",
    "seconds": "Seconds to fit",
    "memory": "Peak memory of the fit, MB",
    "leaves": "Leaves",
}


class ResultCell(NamedTuple):
    ours: str
    published: str | None


class ResultTable(NamedTuple):
    metric: str
    title: str
    header: list[str]
    rows: list[tuple[list[str], list[ResultCell]]]


def values_of(replicates: list[dict[str, Any]], metric: str) -> list[float]:
    return [record[metric] for record in replicates if record.get(metric) is not None]


def make_tables(study: Study, records: Records) -> list[ResultTable]:
    tables = []
    for metric in study.metrics:
        rows = [
            (
                [f"{int(value):,}" if value.isdecimal() else value for _, value in point],
                [
                    ResultCell(_summary(records[point, name], metric), study.published.get((point, name, metric)))
                    for name in study.estimators
                ],
            )
            for point in study.points
        ]
        tables.append(ResultTable(metric, TITLES[metric], [*study.options.sweep, *study.estimators], rows))
    return tables


def _summary(replicates: list[dict[str, Any]], metric: str) -> str:
    values = values_of(replicates, metric)
    ended = Counter(record["status"] for record in replicates)
    words = {status: status if status == "failed" else f"stopped at {status}" for status in ended if status != "ok"}
    if not values:
        return ", ".join(words.values()) or "–"
    mean = float(np.mean(values))
    if not np.isfinite(mean):
        return "−∞"
    digits = (
        3 if metric == "log_likelihood" else max(2 - int(np.floor(np.log10(abs(mean) or 1))), 0) * (metric != "leaves")
    )
    digits = min(digits, 3) if metric == "seconds" else digits
    text = f"{mean:,.{digits}f}" + (f" ({np.std(values, ddof=1):,.{digits}f})" if len(values) > 1 else "")
    return "; ".join([text, *(f"{ended[status]} {said}" for status, said in words.items())])
