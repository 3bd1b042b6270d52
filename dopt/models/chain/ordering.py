"""The order of a chain's columns, and the jobs that fit its links."""

from collections.abc import Sequence

import numpy as np

from dopt.models.chain.sample import ChainSample, ConditionalJob
from dopt.models.regression.hyperparameters import Budget


def chain_order(sample: ChainSample, first: Sequence[int] = ()) -> np.ndarray:
    """Columns of states by their number, and then numbers as the table has them. Indicators come last.

    A label shifts a number more simply than a number picks a label.
    """
    axes = [column.axis for column in sample.columns[: sample.p]]
    rest = [j for j in range(sample.p) if j not in first]
    rest.sort(key=lambda j: np.inf if axes[j].has_number else len(axes[j].cells))
    return np.array([*first, *rest, *range(sample.p, len(sample.columns))])


def link_jobs(order: np.ndarray, start: int, budget: Budget) -> list[ConditionalJob]:
    """From a place in the order on. The last come first, as they take longest."""
    columns = order.tolist()
    return [ConditionalJob(j, columns[:k], budget) for k, j in enumerate(columns)][start:][::-1]
