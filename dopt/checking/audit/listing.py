"""The worst rows of an audit, as a list that someone can act on."""

from typing import Any, NamedTuple

import numpy as np

from dopt.checking.audit.scores import Judged, Jury, halves
from dopt.io.source import Source
from dopt.io.write.export import Columns
from dopt.models.rules.text import as_text, digits
from dopt.queries.column_statistics import ColumnStatistics
from dopt.queries.rows import in_cube
from dopt.queries.rules import is_broken

_PIECE_ROWS = 1 << 16


class AuditList(NamedTuple):
    lines: dict[str, list[Any]]  # by heading
    summary: str
    notes: list[str]


def code_in_words(value: float) -> str:
    return f"{digits(value)} is likely a code for a missing value"


def lines_of(jury: Jury, judged: Judged, keys: dict[str, list[Any]]) -> dict[str, list[Any]]:
    space = jury.judges[0].space
    values, expected, rules = ([None] * len(judged.numbers) for _ in range(3))
    blamed = jury.blamed(judged.numbers, judged.rows)
    judge_of = 1 - halves(judged.numbers)
    for half, j in {*zip(judge_of.tolist(), blamed.tolist(), strict=True)}:
        places = np.flatnonzero((judge_of == half) & (blamed == j))
        each = _of_cells(jury, half, j, judged.rows[places])
        for k, *cells in zip(places.tolist(), *each, strict=True):
            values[k], expected[k], rules[k] = cells
    names = [space.columns[j] for j in blamed]
    found = {"score": judged.scores.tolist(), "column": names, "value": values, "expected": expected, "rule": rules}
    return {"row": judged.numbers.tolist()} | keys | found


def _of_cells(jury: Jury, half: int, j: int, rows: np.ndarray) -> tuple[list[Any], list[Any], list[Any]]:
    """What each holds, what was expected there, and a rule that its row breaks: one that has the cell, if any does."""
    judge = jury.judges[half]
    space = judge.space
    measures = ColumnStatistics(space.select([j]))
    is_code = jury.is_code(rows)
    predictive = judge.predictive(in_cube(space, np.where(is_code, np.nan, rows)), j)
    texts: list[Any] = [None] * len(rows)
    listed = [rule for own in (jury.judges[1 - half], judge) for rule in own.cube.rules if rule.is_listed]
    for rule in sorted(listed, key=lambda rule: space.columns[j] in rule.columns):
        texts = np.where(is_broken(space, rule, rows), as_text(rule.expression), np.array(texts, object)).tolist()
    texts = [
        code_in_words(x + space.origins[j]) if own else text
        for x, own, text in zip(rows[:, j], is_code[:, j], texts, strict=True)
    ]
    return (
        _shown(measures, rows[:, j]),
        _shown(measures, measures.recorded(measures.centre(predictive), always=True)),
        texts,
    )


def _shown(measures: ColumnStatistics, x: np.ndarray) -> list[Any]:
    space = measures.space
    if space.types[0].has_numbers and not space.types[0].is_category and (x % 1).any():
        return (x + space.origins[0]).tolist()
    return Columns(space.columns, space.types, space.origins).arrow(x[:, None]).column(0).to_pylist()


def keys_of(source: Source, position: int, numbers: np.ndarray) -> list[Any]:
    """The cells of one column in some rows, as the table has them."""
    from dopt.io.values.labels import as_arrow

    found: dict[int, Any] = {}
    first = 0
    for (cells,) in source.pieces([position], _PIECE_ROWS):
        own = numbers[(numbers >= first) & (numbers < first + len(cells))]
        found |= dict(zip(own.tolist(), as_arrow(cells).take(own - first).to_pylist(), strict=True))
        first += len(cells)
    return [found[number] for number in numbers.tolist()]


def summary_of(judged: Judged) -> str:
    very = int(judged.odd[-1])
    by_chance = judged.total / 10_000
    if very <= by_chance + 3 * np.sqrt(by_chance):
        return f"No row of {judged.total:,} stands out more than chance would explain."
    return f"{very:,} of {judged.total:,} rows are very unusual (a score above 4). Chance would give {by_chance:,.0f}."
