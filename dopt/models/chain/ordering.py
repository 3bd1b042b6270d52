"""The order of a chain's columns, and the jobs that fit its links."""

from collections.abc import Sequence

import numpy as np

from dopt.models.calendar.parts import PARTS
from dopt.models.chain.sample import ChainSample, ConditionalJob
from dopt.models.regression.hyperparameters import Budget

_TELLING = 15.0  # nats


def chain_order(sample: ChainSample, first: Sequence[int] = ()) -> np.ndarray:
    """Leading times, then columns of states by their number, then numbers as the table has them. Indicators come last.

    A label shifts a number more simply than a number picks a label, and an hour picks a label more simply than a label
    shifts a calendar. Before a column come those that give it, which a number calls forward and a label waits for.
    One that a rule gives follows at once, so that every later link sees it.
    """
    structure = sample.structure
    times = _leading_times(sample)

    def rank(j: int) -> float:
        axis = sample.columns[j].axis
        return 0 if j in times else np.inf if axis.has_number else len(axis.cells)

    targets = structure.numbers([rule.target for rule in structure.rules if rule.target])
    given = sorted(set(targets) & structure.parents.keys())
    order = list(first)
    waiting = sorted((j for j in range(sample.p) if j not in first), key=rank)

    def place(j: int) -> None:
        if j in waiting:
            waiting.remove(j)
            for parent in structure.parents.get(j, ()):
                place(parent)
            order.append(j)
            for k in given:
                if k in waiting and set(structure.parents[k]) <= set(order):
                    place(k)

    while waiting:
        place(next(j for j in waiting if rank(j) == np.inf or {*waiting}.isdisjoint(structure.parents.get(j, ()))))
    return np.array([*order, *range(sample.p, len(sample.owners))])


def _leading_times(sample: ChainSample) -> set[int]:
    """Those that have a calendar, or a part such as a weekday that gives another column or tells of one."""
    structure = sample.structure
    parts = [rule.expression.arguments[1] for rule in structure.rules if rule.target]
    for k, feature in enumerate(structure.features, structure.first_derived):
        has_calendar = structure.recorders[structure.operands[k][0]].calendar
        others = [j for j in range(sample.p) if j not in structure.operands[k]]
        parts += [feature] * bool(has_calendar or sample.screen.evidence(k, others) > _TELLING)
    names = [own.columns[0] for own in parts if own.operation in PARTS and len(own.columns) == 1]
    return set(structure.numbers(names)) - structure.parents.keys()


def block_columns(sample: ChainSample) -> list[int]:
    """The numbers that a block may have. It comes first, and knows no calendar, no offset and no rule.

    Columns that are parts of a time could not depend on it, so a table with such columns has none.
    """
    structure = sample.structure
    if any(rule.target and rule.expression.arguments[1].operation in PARTS for rule in structure.rules):
        return []
    order = chain_order(sample).tolist()
    ruled = {max(structure.numbers(rule.columns), key=order.index) for rule in structure.rules if rule.is_imposed}
    on_calendars = {j for j, own in enumerate(structure.recorders) if own.calendar}
    apart = ruled | structure.parents.keys() | on_calendars
    return [j for j in range(sample.p) if sample.columns[j].axis.has_number and j not in apart]


def link_jobs(sample: ChainSample, order: np.ndarray, start: int, budget: Budget) -> list[ConditionalJob]:
    """From a place in the order on. The last come first, as they take longest."""
    structure = sample.structure
    columns = order.tolist()
    return [
        ConditionalJob(structure.linked(j), () if j in structure.determined else columns[:k], budget)
        for k, j in enumerate(columns)
    ][start:][::-1]
