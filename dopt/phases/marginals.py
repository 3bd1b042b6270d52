"""The phase `marginals`: count each column's histogram, and fit the copula's space to them."""

from functools import partial

import numpy as np

from dopt.cluster.runner import add_each
from dopt.phases.scan import Scanned, Scanner
from dopt.space.borders import find_borders
from dopt.space.encoding import Cleaner
from dopt.space.histogram import count_cells, guide_to
from dopt.space.marginals import copula_space, histogram_edges
from dopt.space.space import Space
from dopt.space.weights import evenly_weighted


def fit_marginals(
    scanner: Scanner, table: Scanned, cleaner: Cleaner, unit: float, effective: float
) -> tuple[Space, list[np.ndarray]]:
    """The copula's space, and the borders in its columns."""
    summary = table.summary
    columns = scanner.selection.columns
    p = scanner.p
    sample = cleaner.spread_copy(summary.sample)
    typical = evenly_weighted(sample)[:p] if cleaner.weights else sample[:p]
    edges = histogram_edges(summary, columns, cleaner, [sample, typical] if cleaner.weights else [sample])
    guides = [guide_to(along, values) for along, values in zip(edges, sample, strict=False)]
    counts = scanner.runner.reduce("marginals", table.chunks, partial(count_cells, guides, cleaner), add_each)
    space = copula_space(summary, columns, cleaner, edges, counts, unit)
    if p == 1 or scanner.options.max_depth == 0:
        return space, [np.empty(0)] * p
    jumps = [ties.edges(summary.low[j], summary.high[j]) for j, ties in enumerate(cleaner.ties)]
    is_discrete = all(ties.has_few_steps(summary.low[j], summary.high[j]) for j, ties in enumerate(cleaner.ties))
    return space, find_borders(space, edges, jumps, typical, effective, is_discrete)
